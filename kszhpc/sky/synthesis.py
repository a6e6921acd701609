"""Large-scale modes to a full-size map and back, and their products with the templates."""

from typing import Any, Protocol

import jax
import jax.numpy as jnp

from kszhpc.sky.primitives import entry
from kszhpc.sky.row_split import RowSplit


class Synthesis(Protocol):
    """The linear map from coefficients of `Modes` to pixels, by way of a coarse map."""

    @property
    def split(self) -> RowSplit: ...

    @property
    def rows(self) -> tuple[int, int, int]:
        """The shape of a map: (ny / stride, stride, nx)."""

    def samples(self, coefficients: jax.Array) -> jax.Array:
        """The coarse map from which `interpolate` makes the full one."""

    def interpolate(self, samples: jax.Array) -> jax.Array: ...

    def to_map(self, coefficients: Any) -> jax.Array:
        """Σ c φ(x) at every pixel."""

    def from_map(self, pixels: Any) -> jax.Array:
        """Σ_x map(x) φ(x) for every mode: the transpose of `to_map`."""

    def weighted(self, pixels: jax.Array, power: float = 1.0) -> jax.Array:
        """As `Sky.weighted`, for a map of shape `rows`."""


@jax.jit
def superpose(synthesis: Synthesis, templates: jax.Array, velocity: jax.Array) -> jax.Array:
    """Σ_a τ_a v_a over the slab."""

    def add(a: jax.Array, total: jax.Array) -> jax.Array:
        return total + entry(templates, a) * synthesis.to_map(entry(velocity, a))

    return jnp.asarray(jax.lax.fori_loop(0, len(velocity), add, jnp.zeros(synthesis.rows)))


@jax.jit
def correlate(synthesis: Synthesis, templates: jax.Array, pull: jax.Array) -> jax.Array:
    """Its transpose: τ_aᵀ × a map, as coefficients for each bin of the slab."""
    rows = pull.reshape(synthesis.rows)
    return jnp.asarray(jax.lax.map(lambda tau: synthesis.from_map(tau * rows), templates))
