"""Coordinates u in which the velocity's posterior is nearly a unit Gaussian: v = L u."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import solve_triangular

from kszhpc.sky.patch import Array
from kszhpc.theory.velocity import cholesky

HIGHEST = jax.lax.Precision.HIGHEST  # GPUs otherwise multiply with ten bits
MANY_BINS = 100  # past this, transposing all rings at once is a large part of a step on a CPU


def _times(matrices: jax.Array, fields: jax.Array, transposed: bool = False) -> jax.Array:
    """Each ring's matrix, or its transpose, times that ring of fields of shape (bins, rings, width)."""
    indices, rows = ("ab,a...->b...", 2) if transposed else ("ab,b...->a...", 1)

    def at_once() -> jax.Array:
        batched = "rab,arw->brw" if transposed else "rab,brw->arw"
        return jnp.einsum(batched, matrices, fields, precision=HIGHEST)

    def one_ring(ring: jax.Array, product: jax.Array) -> jax.Array:
        return product.at[:, ring].set(
            jnp.einsum(indices, matrices[ring], fields[:, ring], precision=HIGHEST)
        )

    def by_ring() -> jax.Array:
        empty = jnp.zeros((matrices.shape[rows], *fields.shape[1:]), fields.dtype)
        return jnp.asarray(jax.lax.fori_loop(0, len(matrices), one_ring, empty))

    if matrices.shape[2] <= MANY_BINS:
        return at_once()
    return jnp.asarray(jax.lax.platform_dependent(cpu=by_ring, default=at_once))


def ring_factors(covariance: Array, response: Array) -> tuple[Array, Array]:
    """S and K⁻¹, where C_v = S Sᵀ and 1 + Sᵀ R S = K Kᵀ. `response` is R or its diagonal.

    Then L = S K⁻ᵀ and Q = K⁻¹ K⁻ᵀ, so the ill-conditioned C_v is never inverted.
    """
    root, unit = cholesky(covariance), np.eye(len(covariance))
    pulled = response @ root if response.ndim == 2 else response[:, None] * root
    return root, solve_triangular(
        np.linalg.cholesky(unit + root.T @ pulled), unit, lower=True, check_finite=False
    )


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
    def build(cls, covariances: Iterable[Array], response: Array, bins: range) -> "Whitening":
        """From C_v and R in each ring."""
        return cls.from_factors(map(ring_factors, covariances, response), bins)

    @classmethod
    def from_factors(cls, factors: Iterable[tuple[Array, Array]], bins: range) -> "Whitening":
        """From each ring's `ring_factors`."""
        rows = [
            (np.float32(root[bins] @ inverse.T), np.float32(inverse[bins] @ inverse.T))
            for root, inverse in factors
        ]
        factor, precision = (jax.device_put(np.array(part)) for part in zip(*rows, strict=True))
        return cls(factor, precision, bins)

    @jax.jit
    def velocity(self, u: jax.Array) -> jax.Array:
        """This rank's bins of v = L u."""
        return _times(self.factor, u)

    @jax.jit
    def pull_back(self, slab: jax.Array) -> jax.Array:
        """This rank's share of Lᵀ g; the shares add up over ranks."""
        return _times(self.factor, slab, transposed=True)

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
