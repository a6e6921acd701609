"""A preconditioner for the largest scales, which know where the survey ends.

The whitening assumes that the whole box is observed. That is most wrong for the few modes of high
signal-to-noise, and their Hessian under the footprint is small enough for every rank to invert.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from kszhpc.inference.model.cmb_power import Response
from kszhpc.sky.modes import Modes
from kszhpc.sky.patch import Array
from kszhpc.sky.primitives import HIGHEST

MOST_MODES, L_SHARE = 2048, 0.3  # of l_split
DEGREE, LEAST_CURVATURE = 10, 0.02  # of the Chebyshev polynomial that stands for the inverse


class MaskPreconditioner(NamedTuple):
    """H ≈ 1 - Aᵀ (1 - Ω) A on the lowest rings, where A = R^½ L and Ω projects on the footprint."""

    scaled: jax.Array  # A: (rings, bins, bins)
    unseen: jax.Array  # 1 - Ω between their coefficients
    places: jax.Array  # of those coefficients, in (rings × width)

    @classmethod
    def build(
        cls, modes: Modes, l_split: int, factor: Array, response: Response, seen: Array
    ) -> "MaskPreconditioner":
        """`factor` is L for all bins, and `seen` is from 0 to 1 on the grid."""
        few = np.cumsum(modes.used.sum(1)) <= MOST_MODES
        allowed = few & (modes.ring_ell <= L_SHARE * l_split)
        rings = max(1, int(allowed.sum()))
        values, vectors = np.linalg.eigh(response.matrices(slice(rings)))
        scaled = np.sqrt(values.clip(0))[..., None] * (vectors.swapaxes(1, 2) @ factor[:rings])
        used = modes.used[:rings]
        unseen = np.eye(used.sum()) - modes.overlaps(rings, seen)
        return cls(jnp.float32(scaled), jnp.float32(unseen), jnp.int32(np.flatnonzero(used)))

    def _product(self, u: jax.Array) -> jax.Array:
        fields = jnp.einsum("rab,brw->arw", self.scaled, u, precision=HIGHEST).reshape(len(u), -1)
        lost = jnp.dot(fields[:, self.places], self.unseen, precision=HIGHEST)
        lost = jnp.zeros_like(fields).at[:, self.places].set(lost).reshape(u.shape)
        return u - jnp.einsum("rab,arw->brw", self.scaled, lost, precision=HIGHEST)

    def solve(self, residual: jax.Array) -> jax.Array:
        """A fixed, positive polynomial in H, as conjugate gradients need (Saad 2003, §12.3)."""
        centre, radius = (1.01 + LEAST_CURVATURE) / 2, (1.01 - LEAST_CURVATURE) / 2
        rhs = residual[:, : len(self.scaled)]

        def advance(_: int, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            x, step, rho = carry
            new = 1 / (2 * centre / radius - rho)
            step = new * rho * step + 2 * new / radius * (rhs - self._product(x))
            return x + step, step, new

        start = (rhs / centre, rhs / centre, jnp.float32(radius / centre))
        lowest = jax.lax.fori_loop(1, DEGREE, advance, start)[0]
        return residual.at[:, : len(self.scaled)].set(lowest)
