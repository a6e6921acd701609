"""Large-scale modes to a full-size map and back, and their products with the templates."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import jax
import jax.numpy as jnp

from kszhpc.sky.primitives import entry
from kszhpc.sky.row_split import RowSplit


class Order(Protocol):
    """In which the bins and their pixels are visited, for the two functions of these names."""

    def superpose(self, synthesis: Any, templates: jax.Array, velocity: jax.Array) -> jax.Array: ...

    def correlate(self, synthesis: Any, templates: jax.Array, pull: jax.Array) -> jax.Array: ...


class Synthesis(Protocol):
    """The linear map from coefficients of `Modes` to pixels, by way of a coarse map."""

    @property
    def split(self) -> RowSplit: ...

    @property
    def order(self) -> Order: ...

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

    def from_maps(self, make: Callable[[Any], jax.Array], items: Any) -> jax.Array:
        """The same for the map that is made of each item, holding one map at a time."""

    def weighted(self, pixels: jax.Array, power: float = 1.0) -> jax.Array:
        """As `Sky.weighted`, for a map of shape `rows`."""


@dataclass(frozen=True)
class ByBins:
    """One whole map at a time."""

    def superpose(
        self, synthesis: Synthesis, templates: jax.Array, velocity: jax.Array
    ) -> jax.Array:
        def add(a: jax.Array, total: jax.Array) -> jax.Array:
            return total + entry(templates, a) * synthesis.to_map(entry(velocity, a))

        return jnp.asarray(jax.lax.fori_loop(0, len(velocity), add, jnp.zeros(synthesis.rows)))

    def correlate(self, synthesis: Synthesis, templates: jax.Array, pull: jax.Array) -> jax.Array:
        return synthesis.from_maps(lambda tau: tau * pull, templates)


@jax.jit
def superpose(synthesis: Synthesis, templates: jax.Array, velocity: jax.Array) -> jax.Array:
    """Σ_a τ_a v_a over the slab."""
    return synthesis.order.superpose(synthesis, templates, velocity)


@jax.jit
def correlate(synthesis: Synthesis, templates: jax.Array, pull: jax.Array) -> jax.Array:
    """Its transpose: τ_aᵀ × a map, as coefficients for each bin of the slab."""
    return synthesis.order.correlate(synthesis, templates, pull.reshape(synthesis.rows))
