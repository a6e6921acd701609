"""Coordinates u in which the velocity's posterior is nearly a unit Gaussian: v = L u."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.linalg import solve_triangular

from kszhpc.cluster.world import World, slab
from kszhpc.sky.patch import Array
from kszhpc.sky.primitives import HIGHEST, contract, entry, with_entry
from kszhpc.theory.velocity import cholesky

LARGE = 2**20  # numbers in u. Past this, a CPU spends more on transposing u than on multiplying it


def _times(matrices: jax.Array, fields: jax.Array, axis: int = 1) -> jax.Array:
    """Each ring's matrix times that ring of (bins, rings, width), summed over the matrix's `axis`."""
    rings, width = fields.shape[1:]

    def at_once() -> jax.Array:
        numbers = (((1 + axis,), (0,)), ((0,), (1,)))
        return lax.transpose(lax.dot_general(matrices, fields, numbers, HIGHEST), (1, 0, 2))

    def one_ring(ring: jax.Array, product: jax.Array) -> jax.Array:
        part = contract(entry(matrices, ring), entry(fields, ring, 1), (axis, 0))
        return with_entry(product, ring, part, 1)

    def by_ring() -> jax.Array:
        empty = lax.full((matrices.shape[2 - axis], rings, width), 0, fields.dtype)
        return jnp.asarray(lax.fori_loop(0, rings, one_ring, empty))

    if matrices.shape[2] * rings * width <= LARGE:
        return at_once()
    return jnp.asarray(lax.platform_dependent(cpu=by_ring, default=at_once))


def ring_factors(covariance: Array, response: Array) -> tuple[Array, Array]:
    """S and K⁻¹, where C_v = S Sᵀ and 1 + Sᵀ R S = K Kᵀ. `response` is R or its diagonal.

    Then L = S K⁻ᵀ and Q = K⁻¹ K⁻ᵀ, so the ill-conditioned C_v is never inverted.
    """
    root, unit = cholesky(covariance), np.eye(len(covariance))
    pulled = response @ root if response.ndim == 2 else response[:, None] * root
    return root, solve_triangular(
        np.linalg.cholesky(unit + root.T @ pulled), unit, lower=True, check_finite=False
    )


def _rows(root: Array, inverse: Array, bins: range) -> Array:
    """Of L and of Q."""
    rows = slice(bins.start, bins.stop)
    return np.array([root[rows] @ inverse.T, inverse[rows] @ inverse.T], np.float32)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Whitening:
    """A rank's rows of L and of Q = Lᵀ C_v⁻¹ L, one matrix for each ring.

    L Lᵀ = (C_v⁻¹ + R)⁻¹ approximates the posterior covariance. Every rank holds the whole of u,
    of shape (bins, rings, width), and its own bins of v.
    """

    factor: jax.Array  # (rings, slab, bins)
    precision: jax.Array
    bins: range = field(metadata={"static": True})

    @classmethod
    def build(
        cls, world: World, covariance: Callable[[int], Array], response: Array, bins: range
    ) -> "Whitening":
        """From C_v and R in each ring. The ranks share out the rings, and exchange their rows."""
        slabs, size = world.gather(bins), response.shape[1]
        rings = slab(len(response), world.size, world.rank)
        shares = [np.empty((2, len(rings), len(rows), size), np.float32) for rows in slabs]
        for index, ring in enumerate(rings):
            whole = _rows(*ring_factors(covariance(ring), response[ring]), range(size))
            for share, rows in zip(shares, slabs, strict=True):
                share[:, index] = whole[:, rows.start : rows.stop]
        factor, precision = np.concatenate(world.exchange(shares), axis=1)
        return cls(jax.device_put(factor), jax.device_put(precision), bins)

    @classmethod
    def from_factors(cls, factors: Iterable[tuple[Array, Array]], bins: range) -> "Whitening":
        """From every ring's `ring_factors`."""
        factor, precision = np.stack([_rows(*pair, bins) for pair in factors], axis=1)
        return cls(jax.device_put(factor), jax.device_put(precision), bins)

    @jax.jit
    def velocity(self, u: jax.Array) -> jax.Array:
        """This rank's bins of v = L u."""
        return _times(self.factor, u)

    @jax.jit
    def pull_back(self, force: jax.Array) -> jax.Array:
        """This rank's share of Lᵀ g; the shares add up over ranks."""
        return _times(self.factor, force, axis=0)

    def _own_precision(self, u: jax.Array) -> jax.Array:
        return _times(self.precision, u)

    def prior(self, u: jax.Array) -> jax.Array:
        """This rank's share of vᵀ C_v⁻¹ v."""
        return jnp.sum(self._own_precision(u) * u[self.bins.start : self.bins.stop])

    @partial(jax.jit, static_argnums=3)
    def gradient(self, u: jax.Array, force: jax.Array, with_data: bool) -> jax.Array:
        """This rank's share of Q u - Lᵀ × the kSZ's force on v. This prior holds no data."""
        margins = ((self.bins.start, len(u) - self.bins.stop), (0, 0), (0, 0))
        return jnp.pad(self._own_precision(u), margins) - jnp.asarray(self.pull_back(force))

    def error_power(self) -> Array:
        """The diagonal of L Lᵀ for this rank's bins: (slab, rings)."""
        return np.square(np.asarray(self.factor), dtype=float).sum(-1).T
