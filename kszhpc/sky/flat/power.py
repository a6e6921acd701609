"""Measured power spectra, and Gaussian fields of a given spectrum."""

import numpy as np
import scipy.fft

from kszhpc.sky.patch import Array, Patch, multiplicity
from kszhpc.sky.power import STENCIL_PIXELS, BandPowers


class Bands:
    """Averages over the modes of `rfft2` with edges[i] < l ≤ edges[i + 1].

    Bands that hold no mode are dropped; `ell` and `count` describe those that remain.
    """

    def __init__(self, ell: Array, nx: int, edges: Array) -> None:
        # Along a row l only rises, so a band is one run in each row: no mode needs an index.
        starts = [
            row * ell.shape[1] + np.searchsorted(ell[row], edges, "right")
            for row in range(len(ell))
        ]
        self._starts, self._weight = np.array(starts), multiplicity(nx).astype(np.float32)
        count = self._sums(np.ones(ell.shape, np.float32))
        self._kept = np.flatnonzero(count)
        self.count = count[self._kept]
        self.lower, self.upper = edges[self._kept], edges[self._kept + 1]
        self.ell = self.mean(ell)

    def _sums(self, values: Array) -> Array:
        weighted = np.zeros(values.size + 1, np.result_type(values, np.float32))
        np.multiply(values, self._weight, out=weighted[:-1].reshape(values.shape))
        runs = np.add.reduceat(weighted, self._starts.ravel()).reshape(self._starts.shape)[:, :-1]
        return np.asarray(np.sum(runs, axis=0, where=np.diff(self._starts) > 0, dtype=float))

    def mean(self, values: Array) -> Array:
        return np.asarray(self._sums(values)[self._kept] / self.count)

    def cross(self, first: Array, second: Array) -> Array:
        """C_l of two outputs of `harmonics`."""
        return self.mean(first.real * second.real + first.imag * second.imag)


class FlatBandPowers(Bands, BandPowers):
    """Those of a patch's maps. `index` is the l at which each mode looks up a spectrum."""

    def __init__(self, patch: Patch, edges: Array, index: Array | None = None) -> None:
        super().__init__(patch.ell(), patch.nx, edges)
        self.length = patch.l_corner + 1
        self._patch, self._index = patch, patch.ell_index() if index is None else index

    def modes(self, field: Array, window: Array | None = None) -> Array:
        return harmonics(field, self._patch.area_sr, window)

    def of_spectrum(self, cl: Array) -> Array:
        return self.mean(cl[self._index])

    def steep_modes(self, field: Array, window: Array) -> Array:
        impulse = np.zeros(field.shape)
        impulse[0, 0] = 1
        transfer = np.maximum(np.fft.rfft2(_flattened(impulse)).real, 1e-12)
        return np.asarray(self.modes(_flattened(field), window) / transfer)


def _flattened(field: Array) -> Array:
    """The Laplacian, twice."""
    for _ in range(STENCIL_PIXELS):
        field = sum(np.roll(field, s, axis) for s in (1, -1) for axis in (0, 1)) - 4 * field
    return field


def harmonics(field: Array, area_sr: float, window: Array | None = None) -> Array:
    """Modes whose mean square is C_l, with the power lost to a window restored."""
    if window is not None:
        field = (field - np.average(field, weights=window)) * window / np.sqrt(np.mean(window**2))
    return np.asarray(scipy.fft.rfft2(field) * (area_sr**0.5 / field.size))


def convolve(field: Array, transfer: Array) -> Array:
    """A map filtered by a function given on the modes of `rfft2`."""
    return np.asarray(scipy.fft.irfft2(scipy.fft.rfft2(field) * transfer, field.shape))


def gaussian_field(patch: Patch, power: Array, random: np.random.Generator) -> Array:
    """A periodic Gaussian map whose C_l is `power` on the modes of `rfft2`."""
    white = random.standard_normal(patch.shape, np.float32)
    return convolve(white, np.sqrt(power / patch.pixel_sr).astype(np.float32))
