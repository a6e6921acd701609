"""Large-scale modes to a full-size map and back, for a fraction of a 2-D FFT."""

from dataclasses import dataclass, field
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kszhpc.sky.modes import Modes
from kszhpc.sky.patch import Array, Patch

TAPS = 4  # with more, the rows that are read at once no longer fit the cache's associativity
OVERSAMPLING = 2.0  # of the transformed rows; the error is then about 4e-4
MAX_STRIDE = 8  # likewise


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Synthesis:
    """The linear map from coefficients of `Modes` to pixels, and its transpose.

    Only the columns that hold modes are transformed along y, and only every `stride`-th row
    along x. The rows between come from a short Kaiser-Bessel filter whose response is divided
    out beforehand, and XLA fuses that filter with whatever multiplies the map.
    Maps have the shape `rows`: (ny / stride, stride, nx).
    """

    slot: jax.Array
    place: jax.Array
    used: jax.Array
    norm: jax.Array
    rows: tuple[int, int, int] = field(metadata={"static": True})
    box: tuple[int, int] = field(metadata={"static": True})  # transformed rows, and columns

    @classmethod
    def build(cls, modes: Modes, grid: Patch) -> "Synthesis":
        """For maps on `grid`, which starts at the corner of the modes' box."""
        box = modes.box
        stride = max(
            s
            for s in range(1, MAX_STRIDE + 1)
            if s == 1
            or (box.ny % s == grid.ny % s == 0 and box.ny // s >= OVERSAMPLING * len(modes.ly))
        )
        taps, offset = _interpolator(stride)
        phase = modes.ly[:, None, None] * box.pixel_rad * stride * offset
        response = (taps * np.cos(phase)).sum((1, 2)) / stride
        return cls(
            slot=jax.device_put(modes.slot),
            place=jax.device_put(modes.place),
            used=jax.device_put(modes.used),
            norm=jax.device_put((modes.norm / response[:, None]).astype(np.float32)),
            rows=(grid.ny // stride, stride, grid.nx),
            box=(box.ny // stride, box.nx),
        )

    @property
    def taps(self) -> Array:
        """(stride, taps). As constants, they let XLA vectorise the filter."""
        return _interpolator(self.rows[1])[0]

    def _row_numbers(self) -> tuple[Array, Array]:
        """Where the modes sit in the y transform, and which of its rows the filter reads."""
        reach, count = self.slot.shape[1] // 2, self.taps.shape[1]
        read = np.arange(self.rows[0] + count - 1) - (count - 1) // 2
        return np.arange(-reach, reach + 1) % self.box[0], read % self.box[0]

    @jax.jit
    def to_map(self, coefficients: jax.Array) -> jax.Array:
        """Σ c φ(x) at every pixel."""
        return self.interpolate(self.sparse_rows(coefficients))

    def sparse_rows(self, coefficients: jax.Array) -> jax.Array:
        """The transformed rows, from which `interpolate` makes the map."""
        held, read = self._row_numbers()
        cosine, sine = coefficients.ravel()[self.slot] * self.norm
        half = jnp.zeros((self.box[0], cosine.shape[1]), jnp.complex64)
        half = half.at[held].set(jax.lax.complex(cosine, -sine), unique_indices=True)
        mixed = jnp.fft.ifft(half, axis=0)[read] * (self.box[0] * self.box[1] / 2)
        # A real transform counts its first column once, and wants it real.
        mixed = mixed.at[:, 0].set(2 * mixed[:, 0].real)
        return jnp.fft.irfft(mixed, self.box[1])[:, None, : self.rows[2]]

    def interpolate(self, sparse: jax.Array) -> jax.Array:
        terms = [
            self.taps[:, j, None] * sparse[j : j + self.rows[0]] for j in range(self.taps.shape[1])
        ]
        return jnp.asarray(sum(terms[1:], terms[0]))

    @jax.jit
    def from_map(self, pixels: jax.Array) -> jax.Array:
        """Σ_x map(x) φ(x) for every mode: the transpose of `to_map`."""
        held, read = self._row_numbers()
        taps = self.taps
        stride, rim = len(taps), taps.shape[1] - 1

        def decimate(block: jax.Array) -> jax.Array:
            count, _, nx = block.shape
            terms = [  # `lax` traces several times faster than indexing, which a small job feels
                lax.mul(taps[p, j], lax.slice(block, (rim - j, p, 0), (count - j, p + 1, nx)))
                for j in range(rim + 1)
                for p in range(stride)
            ]
            return jnp.fft.rfft(reduce(lax.add, terms)[:, 0], self.box[1])[:, : self.slot.shape[2]]

        def padded(block: jax.Array, before: int, after: int) -> jax.Array:
            return jnp.pad(block, ((before, after), (0, 0), (0, 0)))

        if 0 < rim < len(pixels):
            # Padding would stop the filter from vectorising, so the two ends go separately.
            ends = jnp.concatenate([padded(pixels[-rim:], 0, rim), pixels[:rim]])
            ends = decimate(ends)
            mixed = jnp.concatenate([ends[rim:], decimate(pixels), ends[:rim]])
        else:
            mixed = decimate(padded(pixels, rim, rim))
        half = jnp.zeros((self.box[0], mixed.shape[1]), mixed.dtype).at[read].add(mixed)
        half = jnp.fft.fft(half, axis=0)[held]
        planes = jnp.stack([half.real, -half.imag]) * self.norm
        return jnp.where(self.used, planes.ravel()[self.place], 0.0)


def _interpolator(stride: int) -> tuple[Array, Array]:
    """Kaiser-Bessel taps (Beatty, Nishimura & Pauly 2005), and their offsets in rows."""
    if stride == 1:
        return np.ones((1, 1), np.float32), np.zeros((1, 1))
    beta = np.pi * np.sqrt((TAPS * (1 - 0.5 / OVERSAMPLING)) ** 2 - 0.8)
    offset = np.arange(stride)[:, None] / stride + (TAPS - 1) // 2 - np.arange(TAPS)
    taps = np.i0(beta * np.sqrt(np.maximum(1 - (2 * offset / TAPS) ** 2, 0))) / np.i0(beta)
    return taps.astype(np.float32), offset
