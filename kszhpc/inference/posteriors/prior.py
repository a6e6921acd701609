"""The Gaussian prior of the fields on l ≤ l_split: a matrix over bins and fields for each ring.

Its rows go bin by bin, and v is the last field of each.
"""

from functools import cached_property
from typing import Protocol

import jax
import numpy as np

from kszhpc.cluster.world import World
from kszhpc.inference.model.cmb_power import Response
from kszhpc.inference.posteriors.whitening import Whitening
from kszhpc.sky.modes import Modes
from kszhpc.sky.patch import Array
from kszhpc.theory.velocity import VelocityCovariance


class Term(Protocol):
    """Other data on one of those fields, x, which add x · (response(x) - 2 observed) to -2 ln P."""

    @property
    def field(self) -> str: ...

    @property
    def observed(self) -> jax.Array: ...

    def response(self, coefficients: jax.Array) -> jax.Array: ...

    def noise(self, seeds: list[int]) -> jax.Array:
        """A draw of `observed` for x = 0."""


class VelocityPrior:
    fields: tuple[str, ...] = ("velocity",)
    terms: tuple[Term, ...] = ()

    def __init__(self, modes: Modes, velocity: VelocityCovariance, bias: Array) -> None:
        self._modes, self._velocity, self.bias = modes, velocity, bias

    def rows(self, field: str = "velocity") -> slice:
        return slice(self.fields.index(field), None, len(self.fields))

    def of_ring(self, ring: int) -> Array:
        return self._velocity.of_ring(self._modes, ring)

    @cached_property
    def _rings(self) -> Array:
        return np.array(list(self._velocity.rings(self._modes)))

    def covariance(self, bias: Array, f_nl: float, reference_bias: Array) -> Array:
        """Of every ring, for any large-scale bias and f_NL."""
        return self._rings

    def curvature(self, ksz: Array) -> Array:
        """What all data are expected to give the fields, from what the kSZ gives v."""
        return ksz

    def whitening(
        self, world: World, response: Response, stiffer: Array | float = 0.0
    ) -> Whitening:
        """`stiffer` is more curvature for each ring and bin."""
        more = np.broadcast_to(stiffer, response.rings.shape)

        def matrices(ring: int) -> tuple[Array, Array]:
            return self.of_ring(ring), self.curvature(response.matrices(ring) + np.diag(more[ring]))

        return Whitening.build(world, matrices, response.rings.shape, self.fields)
