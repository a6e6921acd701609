"""Gaussians of doubling width, each on a grid that is just fine enough for it."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.fft import next_fast_len
from scipy.ndimage import gaussian_filter

from kszhpc.sky.patch import Array, Patch

REACH = 4  # of a Gaussian's width in l, where it has fallen to 3e-4
LEAST_SIDE = 8


class Smoother(NamedTuple):
    """From the modes of a padded map to samples of its smoothed self, and the transpose."""

    kernel: jax.Array  # at the modes of the samples' grid

    def samples(self, modes: jax.Array, shape: tuple[int, ...]) -> jax.Array:
        rows, columns = self.kernel.shape
        top, bottom = (rows + 1) // 2, modes.shape[-2] - rows // 2
        kept = jnp.concatenate([modes[..., :top, :columns], modes[..., bottom:, :columns]], axis=-2)
        return jnp.fft.irfft2(self.kernel * kept, shape, norm="ortho")

    def spread(self, samples: jax.Array, modes: jax.Array) -> jax.Array:
        """Added to `modes`."""
        rows, columns = self.kernel.shape
        top, bottom = (rows + 1) // 2, modes.shape[-2] - rows // 2
        small = self.kernel * jnp.fft.rfft2(samples, norm="ortho")
        modes = modes.at[..., :top, :columns].add(small[..., :top, :])
        return modes.at[..., bottom:, :columns].add(small[..., top:, :])


class Scale:
    def __init__(self, grid: Patch, width_l: float) -> None:
        self._grid, self._width = grid, width_l
        wanted = (max(LEAST_SIDE, int(2 * REACH * width_l / step)) for step in grid.l_step)
        self.shape = tuple(
            min(n, next_fast_len(m, True)) for n, m in zip(grid.shape, wanted, strict=True)
        )

    def power_weights(self) -> Array:
        """The share of the Gaussian's squared norm at each l."""
        ell = np.arange(self._grid.l_corner + 1)
        weights = ell * np.exp(-((ell / self._width) ** 2)) * (ell <= self._grid.nyquist)
        return np.asarray(weights / weights.sum())

    def smoother(self) -> Smoother:
        (my, mx), (step_y, step_x) = self.shape, self._grid.l_step
        ell = np.hypot(
            np.fft.fftfreq(my, 1 / my)[:, None] * step_y, np.arange(mx // 2 + 1) * step_x
        )
        inside = ell < 0.999 * min(my * step_y, mx * step_x) / 2
        return Smoother(jnp.float32(np.exp(-((ell / self._width) ** 2) / 2) * inside))

    def local_mean(self, field: Array) -> Array:
        """Of a padded map, under the square of the Gaussian at each sample."""
        for axis, (n, m) in enumerate(zip(self._grid.shape, self.shape, strict=True)):
            starts = np.arange(m) * n // m
            sums = np.add.reduceat(np.roll(field, n // m // 2, axis), starts, axis, float)
            field = sums / np.expand_dims(np.diff(starts, append=n), 1 - axis)
        cells = np.divide(self.shape, self._grid.shape) / (
            2**0.5 * self._width * self._grid.pixel_rad
        )
        return np.asarray(gaussian_filter(field, cells, mode="wrap", truncate=6))


def scales(grid: Patch) -> Iterator[Scale]:
    width = grid.nyquist / 2
    while width > 2 * min(grid.l_step):
        yield Scale(grid, width)
        width /= 2
