"""Coordinates u in which the velocity's posterior is nearly a unit Gaussian: v = L u."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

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

Fields = dict[str, jax.Array]  # coefficients of this rank's bins: (slab, rings, width)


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
    """S and K⁻¹, where C_v = S Sᵀ and 1 + Sᵀ R S = K Kᵀ.

    Then L = S K⁻ᵀ and Q = K⁻¹ K⁻ᵀ, so the ill-conditioned C_v is never inverted.
    """
    root, unit = cholesky(covariance), np.eye(len(covariance))
    factor = np.linalg.cholesky(unit + root.T @ response @ root)
    return root, solve_triangular(factor, unit, lower=True, check_finite=False)


def _products(root: Array, inverse: Array, rows: slice = slice(None)) -> Array:
    """Rows of L and of Q."""
    return np.array([root[rows] @ inverse.T, inverse[rows] @ inverse.T], np.float32)


def _rows(bins: range, fields: int) -> slice:
    return slice(fields * bins.start, fields * bins.stop)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Whitening:
    """A rank's rows of L and of Q = Lᵀ C⁻¹ L, one matrix for each ring.

    L Lᵀ = (C⁻¹ + R)⁻¹ approximates the posterior covariance. Every rank holds the whole of u, of
    shape (bins, rings, width), or (bins, fields, rings, width) where v is not the only field.
    """

    factor: jax.Array  # (rings, slab × fields, bins × fields)
    precision: jax.Array
    bins: range = field(metadata={"static": True})
    names: tuple[str, ...] = field(default=("velocity",), metadata={"static": True})

    @classmethod
    def build(
        cls,
        world: World,
        matrices: Callable[[int], tuple[Array, Array]],
        shape: tuple[int, ...],
        names: tuple[str, ...],
    ) -> "Whitening":
        """From C and R in each ring. The ranks share out the rings, and exchange their rows."""
        rings, bins = shape
        slabs = [slab(bins, world.size, rank) for rank in range(world.size)]
        own, size = slab(rings, world.size, world.rank), len(names)
        shares = [np.empty((2, len(own), size * len(s), size * bins), np.float32) for s in slabs]
        for index, ring in enumerate(own):
            whole = _products(*ring_factors(*matrices(ring)))
            for share, theirs in zip(shares, slabs, strict=True):
                share[:, index] = whole[:, _rows(theirs, size)]
        factor, precision = jax.device_put(tuple(np.concatenate(world.exchange(shares), axis=1)))
        return cls(factor, precision, slabs[world.rank], names)

    @classmethod
    def from_factors(
        cls, factors: Iterable[tuple[Array, Array]], bins: range, names: tuple[str, ...]
    ) -> "Whitening":
        """From every ring's `ring_factors`."""
        own = [_products(*pair, _rows(bins, len(names))) for pair in factors]
        factor, precision = jax.device_put(tuple(np.stack(own, axis=1)))
        return cls(factor, precision, bins, names)

    @property
    def size(self) -> int:
        """Bins × fields."""
        return self.factor.shape[2]

    def shaped(self, rows: Any) -> Any:
        """u, from its rows: (bins × fields, rings, width)."""
        return rows if len(self.names) == 1 else rows.reshape(-1, len(self.names), *rows.shape[1:])

    def flat(self, u: Any) -> Any:
        return u.reshape(-1, *u.shape[-2:])

    @jax.jit
    def fields(self, u: jax.Array) -> Fields:
        """This rank's bins of L u."""
        rows = _times(self.factor, self.flat(u))
        return {name: rows[index :: len(self.names)] for index, name in enumerate(self.names)}

    @jax.jit
    def pull_back(self, forces: Fields) -> jax.Array:
        """This rank's share of Lᵀ × the forces on the fields; the shares add up over ranks."""
        rows = self.flat(jnp.stack([forces[name] for name in self.names], axis=1))
        return jnp.asarray(self.shaped(_times(self.factor, rows, axis=0)))

    def prior(self, u: jax.Array) -> jax.Array:
        """This rank's share of uᵀ Q u."""
        own = self.flat(u)[_rows(self.bins, len(self.names))]
        return jnp.sum(_times(self.precision, self.flat(u)) * own)

    def gradient(self, u: jax.Array, forces: Fields) -> jax.Array:
        """This rank's share of Q u - Lᵀ × the forces."""
        rows = _rows(self.bins, len(self.names))
        margins = ((rows.start, self.size - rows.stop), (0, 0), (0, 0))
        own = jnp.pad(_times(self.precision, self.flat(u)), margins)
        return own.reshape(u.shape) - jnp.asarray(self.pull_back(forces))

    def whole(self, world: World, rows: jax.Array) -> Array:
        """`factor` or `precision`, with the rows of all ranks."""
        return world.all_bins(np.asarray(rows).swapaxes(0, 1)).swapaxes(0, 1)

    @property
    def velocity_factor(self) -> Array:
        return np.asarray(self.factor, float)[:, len(self.names) - 1 :: len(self.names)]

    def error_power(self) -> Array:
        """The diagonal of L Lᵀ for this rank's bins of v: (slab, rings)."""
        return np.asarray(np.square(self.velocity_factor).sum(-1).T)
