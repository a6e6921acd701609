"""Large-scale modes to a full-size map and back, for a fraction of a 2-D FFT."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax import lax

from kszhpc.cluster.devices import cpu_threads
from kszhpc.sky.flat.modes import Waves
from kszhpc.sky.flat.tiles import order_for
from kszhpc.sky.flat.upsampling import ColumnFilter, RowFilter
from kszhpc.sky.patch import Patch
from kszhpc.sky.primitives import fitted, take, with_zeros
from kszhpc.sky.row_split import RowSplit
from kszhpc.sky.synthesis import Order


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class WaveSynthesis:
    """The waves are transformed on a coarse grid, and filters give the pixels between."""

    slot: jax.Array  # the coefficient in each place of the coarse half plane: (parts, l_x, l_y)
    norm: jax.Array
    place: jax.Array  # the reverse
    weight: jax.Array
    along_x: ColumnFilter
    along_y: RowFilter = field(metadata={"static": True})
    order: Order = field(metadata={"static": True})

    @classmethod
    def build(cls, modes: Waves, grid: Patch) -> "WaveSynthesis":
        """For maps on `grid`, which starts at the corner of the modes' box."""
        box, ly, lx = modes.box, modes.ly, modes.lx
        along_y = RowFilter.of(box.ny, grid.ny, len(ly))
        along_x = ColumnFilter.of(box.nx, grid.nx, 2 * len(lx) - 1)
        response = np.outer(
            along_y.response(ly * box.pixel_rad), along_x.response(lx * box.pixel_rad)
        )
        norm = modes.norm / np.array([response, -response])

        shape = (2, len(lx), along_y.coarse)
        held = (np.arange(len(ly)) - len(ly) // 2) % along_y.coarse
        part, row, column = np.unravel_index(modes.place, norm.shape)
        place = np.ravel_multi_index((part, column, held[row]), shape).astype(np.int32)
        weight = (norm.ravel()[modes.place] * modes.used).astype(np.float32)

        slots, norms = np.zeros(shape, np.int32), np.zeros(shape, np.float32)
        slots[..., held] = modes.slot.swapaxes(1, 2)
        norms[..., held] = norm.swapaxes(1, 2) * (along_y.coarse * along_x.coarse / 2)
        # A real transform wants the conjugate half of l_x = 0 too.
        mirror = -np.arange(along_y.coarse)
        slots[:, 0] = np.maximum(slots[:, 0], slots[:, 0, mirror])
        norms[:, 0] += norms[:, 0, mirror] * [[1], [-1]]
        slots, norms, place, weight = jax.device_put((slots, norms, place, weight))
        order = order_for((along_y.count, along_y.stride, grid.nx), along_x.coarse, cpu_threads())
        return cls(slots, norms, place, weight, along_x, along_y, order)

    @property
    def split(self) -> RowSplit:
        return RowSplit.alone(self.along_y.count * self.along_y.stride)

    @property
    def rows(self) -> tuple[int, int, int]:
        return self.along_y.count, self.along_y.stride, self.along_x.pixels

    @property
    def samples_shape(self) -> tuple[int, int]:
        return self.along_y.rows_needed, self.along_x.coarse

    @jax.jit
    def to_map(self, coefficients: jax.Array) -> jax.Array:
        return self.interpolate(self.samples(coefficients))

    def samples(self, coefficients: jax.Array) -> jax.Array:
        parts = lax.mul(take(coefficients, self.slot), self.norm)
        half = lax.complex(*(lax.index_in_dim(parts, i, keepdims=False) for i in range(2)))
        # One axis at a time, since most values of l_x hold no wave.
        columns = lax.fft(half, lax.FftType.IFFT, (self.along_y.coarse,))
        rows = with_zeros(self.along_y.needed(columns.T), self.along_x.coarse // 2 + 1)
        return lax.fft(rows, lax.FftType.IRFFT, (self.along_x.coarse,))

    def interpolate(self, samples: jax.Array) -> jax.Array:
        return self.along_y.apply(self.along_x.apply(samples))

    @jax.jit
    def from_map(self, pixels: jax.Array) -> jax.Array:
        return self.from_samples(self.spread(pixels))

    def from_maps(self, make: Callable[[Any], jax.Array], items: Any) -> jax.Array:
        return jax.numpy.asarray(lax.map(lambda item: self.from_map(make(item)), items))

    def spread(self, pixels: jax.Array) -> jax.Array:
        """The transpose of `interpolate`."""
        return self.along_x.transpose(self.along_y.transpose(pixels))

    def from_samples(self, samples: jax.Array) -> jax.Array:
        """The transpose of `samples`."""
        rows = lax.fft(samples, lax.FftType.RFFT, (self.along_x.coarse,))
        columns = self.along_y.restore(fitted(rows, self.norm.shape[1])).T
        half = lax.fft(columns, lax.FftType.FFT, (self.along_y.coarse,))
        parts = lax.concatenate([lax.real(half), lax.imag(half)], 0)
        return lax.mul(take(parts, self.place), self.weight)

    def weighted(self, pixels: jax.Array, power: float = 1.0) -> jax.Array:
        return pixels
