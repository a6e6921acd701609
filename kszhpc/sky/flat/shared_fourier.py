"""The Fourier transform of a flat map whose rows are shared among ranks."""

from collections.abc import Iterator
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from kszhpc.sky.patch import Array, Patch, multiplicity
from kszhpc.sky.row_split import RowSplit


@jax.tree_util.register_static
@dataclass(frozen=True)
class SharedFourier:
    """Each rank transforms its rows along x, and after one exchange some columns along y.

    Its modes are (columns, ny). The last ranks' are filled up with columns of zeros.
    """

    split: RowSplit
    nx: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.split.count, self.nx

    @property
    def _width(self) -> int:
        return -(-(self.nx // 2 + 1) // self.split.world.size)

    @property
    def _columns(self) -> Array:
        return np.minimum(
            self.split.world.rank * self._width + np.arange(self._width), self.nx // 2
        )

    def ell(self, grid: Patch) -> Iterator[Array]:
        ly = np.fft.fftfreq(grid.ny) * 2 * grid.nyquist
        lx = np.fft.rfftfreq(grid.nx)[self._columns] * 2 * grid.nyquist
        return (np.sqrt(ly**2 + some[:, None] ** 2) for some in np.array_split(lx, 16))

    def to_modes(self, pixels: jax.Array) -> jax.Array:
        split, leading = self.split, pixels.shape[:-2]
        ranks, waves = split.world.size, jnp.fft.rfft(pixels)
        spare = [(0, split.most - split.count), (0, ranks * self._width - waves.shape[-1])]
        waves = jnp.pad(waves, [(0, 0)] * len(leading) + spare)
        blocks = jnp.moveaxis(waves.reshape(*leading, split.most, ranks, self._width), -2, 0)
        rows = jnp.moveaxis(split.world.device_swap(blocks), 0, -3)
        rows = split.joined(rows.reshape(*leading, -1, self._width))
        return jnp.fft.fft(rows.swapaxes(-1, -2)) * np.float32((split.total * self.nx) ** -0.5)

    def to_pixels(self, modes: jax.Array) -> jax.Array:
        split, leading = self.split, modes.shape[:-2]
        rows = split.parted(jnp.fft.ifft(modes).swapaxes(-1, -2))
        blocks = jnp.moveaxis(rows.reshape(*leading, -1, split.most, self._width), -3, 0)
        waves = jnp.moveaxis(split.world.device_swap(blocks), 0, -2).reshape(
            *leading, split.most, -1
        )
        waves = waves[..., : split.count, : self.nx // 2 + 1]
        return jnp.fft.irfft(waves * np.float32((split.total * self.nx) ** 0.5), self.nx)

    def inner(self, first: jax.Array, second: jax.Array) -> jax.Array:
        products = jnp.sum(first.real * second.real + first.imag * second.imag, axis=-1)
        own = jnp.sum(products * multiplicity(self.nx)[self._columns].astype(np.float32))
        return self.split.world.device_sum(own)

    def filtered(self, pixels: jax.Array, factors: jax.Array) -> jax.Array:
        return self.to_pixels(self.to_modes(pixels) * factors)

    def host_modes(self, pixels: Array) -> Array:
        return np.array(self.to_modes(jnp.asarray(pixels)))

    def host_pixels(self, modes: Array) -> Array:
        return np.array(self.to_pixels(jnp.asarray(modes)))

    def multiplicity(self, places: Array) -> Array:
        return np.asarray(multiplicity(self.nx)[self._columns[places // self.split.total]])
