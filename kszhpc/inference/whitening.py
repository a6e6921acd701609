"""Coordinates u in which the velocity's posterior is nearly a unit Gaussian: v = L u."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import solve_triangular

from kszhpc.sky.modes import Modes
from kszhpc.sky.patch import Array
from kszhpc.theory.velocity import VelocityCovariance

HIGHEST = jax.lax.Precision.HIGHEST  # GPUs otherwise multiply with ten bits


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
        cls, modes: Modes, prior: VelocityCovariance, response: Array, bins: range
    ) -> "Whitening":
        """`response[ring]` is R: its diagonal, or the whole matrix.

        With C_v = S Sᵀ and 1 + Sᵀ R S = K Kᵀ, L = S K⁻ᵀ and Q = K⁻¹ K⁻ᵀ, so the ill-conditioned
        C_v is never inverted.
        """
        rings, count = response.shape[:2]
        factor, precision = np.empty((2, rings, len(bins), count), np.float32)
        unit = np.eye(count)
        for ring, r in enumerate(response):
            s = prior.factor(modes, ring)
            k = np.linalg.cholesky(unit + s.T @ (r @ s if r.ndim == 2 else r[:, None] * s))
            inverse = solve_triangular(k, unit, lower=True, check_finite=False)
            factor[ring] = s[bins] @ inverse.T
            precision[ring] = inverse[bins] @ inverse.T
        return cls(jax.device_put(factor), jax.device_put(precision), bins)

    @jax.jit
    def velocity(self, u: jax.Array) -> jax.Array:
        """This rank's bins of v = L u."""
        return jnp.einsum("rab,brw->arw", self.factor, u, precision=HIGHEST)

    @jax.jit
    def pull_back(self, slab: jax.Array) -> jax.Array:
        """This rank's share of Lᵀ g; the shares add up over ranks."""
        return jnp.einsum("rab,arw->brw", self.factor, slab, precision=HIGHEST)

    def prior(self, u: jax.Array) -> tuple[jax.Array, jax.Array]:
        """This rank's shares of vᵀ C_v⁻¹ v and of half its gradient."""
        own = jnp.einsum("rab,brw->arw", self.precision, u, precision=HIGHEST)
        first, stop = self.bins.start, self.bins.stop
        return jnp.sum(own * u[first:stop]), jnp.pad(own, ((first, len(u) - stop), (0, 0), (0, 0)))

    @jax.jit
    def gradient(self, u: jax.Array, force: jax.Array) -> jax.Array:
        """This rank's share of Q u - Lᵀ × the data's force on v."""
        return self.prior(u)[1] - jnp.asarray(self.pull_back(force))

    def error_power(self) -> Array:
        """The diagonal of L Lᵀ for this rank's bins: (slab, rings)."""
        return np.square(np.asarray(self.factor), dtype=float).sum(-1).T
