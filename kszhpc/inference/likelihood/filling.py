"""Preconditioners for filling a map's gaps.

Under a mask the curvature is the map's inverse variance, which is 10⁴ times smaller on large scales
than on small ones. `curvature` is that over its bound, as (l, channels, channels).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from kszhpc.inference.likelihood.matrices import matrix_power, times
from kszhpc.sky.flat import Sky
from kszhpc.sky.harmonics import Transform
from kszhpc.sky.patch import Array
from kszhpc.sky.scales import Smoother

GAIN, LEAST_CURVATURE, STIFF = 3.0, 1e-7, 0.3


class ManyScales(NamedTuple):
    """A Gaussian of each width at each place, over its own curvature (Bramble, Pasciak & Xu 1990).

    That is the map's inverse variance at its scale, plus its overlap with the observed pixels.
    """

    sky: Transform
    levels: tuple[tuple[Smoother, jax.Array], ...]
    # The error of the filled map's χ² is about this many times the preconditioned residual.
    error_share: float = 64.0

    @classmethod
    def build(cls, sky: Sky, curvature: Array, keep: Array) -> "ManyScales":
        levels, unit = [], np.eye(len(keep), dtype=np.float32)
        for scale in sky.scales():
            even = np.tensordot(scale.power_weights(), curvature, 1) + LEAST_CURVATURE * unit
            if np.linalg.eigvalsh(even)[0] < STIFF:
                held = np.stack([scale.local_mean(own) for own in keep], axis=-1)[..., None] * unit
                local = even + GAIN * held
                inverse = np.linalg.inv(local) if len(unit) > 1 else 1 / local
                levels.append((scale.smoother(), jnp.float32(GAIN * inverse.transpose(2, 3, 0, 1))))
        return cls(sky.transform, tuple(levels))

    def apply(self, residual: jax.Array) -> jax.Array:
        modes = self.sky.to_modes(residual)
        total = jnp.zeros_like(modes)
        for smoother, weights in self.levels:
            total = smoother.spread(
                times(weights, smoother.samples(modes, weights.shape[2:])), total
            )
        return residual + self.sky.to_pixels(total)


class OneScale(NamedTuple):
    """That of 0.1.0: a power of the covariance, on the masked pixels. The checkpoints of that
    release count their gaps from the fill that it gives.
    """

    sky: Transform
    boost: jax.Array
    hidden: jax.Array
    error_share: float = 1.0

    @classmethod
    def build(cls, sky: Sky, curvature: Array, keep: Array) -> "OneScale":
        boost = sky.on_modes(matrix_power(curvature, -0.4).transpose(1, 2, 0))
        return cls(sky.transform, jnp.asarray(boost), jnp.asarray(keep == 0))

    def apply(self, residual: jax.Array) -> jax.Array:
        boosted = self.sky.to_pixels(times(self.boost, self.sky.to_modes(residual * self.hidden)))
        return jnp.where(self.hidden, boosted, residual)


Filler = ManyScales | OneScale
