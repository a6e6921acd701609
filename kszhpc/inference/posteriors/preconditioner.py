"""A preconditioner for the largest scales, which know where the survey ends.

The whitening assumes that the whole box is observed. That is most wrong for the few modes of high
signal-to-noise, and their Hessian under the footprint is small enough for every rank to invert.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from kszhpc.cluster.world import World
from kszhpc.inference.model.cmb_power import Response
from kszhpc.inference.posteriors.whitening import Whitening
from kszhpc.inference.solvers.interface import Tree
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

    def product(self, u: jax.Array) -> jax.Array:
        fields = jnp.einsum("rab,brw->arw", self.scaled, u, precision=HIGHEST).reshape(len(u), -1)
        lost = jnp.dot(fields[:, self.places], self.unseen, precision=HIGHEST)
        lost = jnp.zeros_like(fields).at[:, self.places].set(lost).reshape(u.shape)
        return u - jnp.einsum("rab,arw->brw", self.scaled, lost, precision=HIGHEST)

    def apply(self, residual: Tree) -> Tree:
        return residual | {"velocity": self.solve(residual["velocity"])}

    def solve(self, residual: jax.Array) -> jax.Array:
        """A fixed, positive polynomial in H, as conjugate gradients need (Saad 2003, §12.3)."""
        centre, radius = (1.01 + LEAST_CURVATURE) / 2, (1.01 - LEAST_CURVATURE) / 2
        rhs = residual[:, : len(self.scaled)]

        def advance(_: int, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            x, step, rho = carry
            new = 1 / (2 * centre / radius - rho)
            step = new * rho * step + 2 * new / radius * (rhs - self.product(x))
            return x + step, step, new

        start = (rhs / centre, rhs / centre, jnp.float32(radius / centre))
        lowest = jax.lax.fori_loop(1, DEGREE, advance, start)[0]
        return residual.at[:, : len(self.scaled)].set(lowest)


class MeanPreconditioner(NamedTuple):
    """A bin's mean velocity and its mean foreground cancel in the CMB map, so only the prior holds
    their difference. This adds the inverse curvature along those directions.
    """

    inner: MaskPreconditioner | None
    velocities: jax.Array  # u of each direction, on the lowest rings: (bins, rows, rings, width)
    foregrounds: jax.Array  # (bins, amplitudes)
    inverse: jax.Array  # of the curvature between them

    @classmethod
    def build(
        cls,
        world: World,
        modes: Modes,
        whitening: Whitening,
        means: jax.Array,
        inner: MaskPreconditioner | None,
    ) -> "MeanPreconditioner":
        """`means` are the whitened amplitudes that mimic 1 km/s in each bin.

        Beyond the footprint the velocity need not be constant, which `inner` makes use of.
        """
        factor, precision = (
            whitening.whole(world, m[:1])[0].astype(float)
            for m in (whitening.factor, whitening.precision)
        )
        step = len(whitening.names)
        constant = np.linalg.inv(factor)[:, step - 1 :: step].T * modes.area_sr**0.5
        u, force = np.zeros(
            (2, len(constant), whitening.size, len(inner.scaled) if inner else 1, modes.shape[1]),
            np.float32,
        )
        u[..., 0, 0], force[..., 0, 0] = constant, constant @ precision
        curvature = constant @ precision @ constant.T
        if inner:
            change, curved = map(np.asarray, _relaxed(inner, force))
            flat = change.reshape(len(u), -1).astype(float)
            gained = flat @ (force - curved / 2).reshape(len(u), -1).T
            u, curvature = u - change, curvature - gained - gained.T
        return cls(inner, jnp.asarray(u), -means, jnp.float32(np.linalg.inv(curvature)))

    def apply(self, residual: Tree) -> Tree:
        guess = self.inner.apply(residual) if self.inner else residual
        shape, rings = residual["velocity"].shape, self.velocities.shape[2]
        low = residual["velocity"].reshape(-1, *shape[-2:])[:, :rings]
        along = jnp.sum(self.velocities * low, (1, 2, 3)) + jnp.sum(
            self.foregrounds * residual["foregrounds"], 1
        )
        amounts = jnp.dot(self.inverse, along, precision=HIGHEST)
        velocity, foregrounds = (
            jnp.tensordot(amounts, z, 1, precision=HIGHEST)
            for z in (self.velocities, self.foregrounds)
        )
        velocity = jnp.pad(velocity, ((0, 0), (0, shape[-2] - rings), (0, 0))).reshape(shape)
        return guess | {
            "velocity": guess["velocity"] + velocity,
            "foregrounds": guess["foregrounds"] + foregrounds,
        }


@jax.jit
def _relaxed(inner: MaskPreconditioner, forces: jax.Array) -> tuple[jax.Array, jax.Array]:
    """About H⁻¹ × each force, and H × that."""
    change = jax.lax.map(inner.solve, forces, batch_size=min(len(forces), 8))
    return change, jax.lax.map(inner.product, change)
