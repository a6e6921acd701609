"""Convolutions of isotropic spectra."""

import numpy as np

from kszhpc.sky.modes import Modes
from kszhpc.sky.patch import Array, Band, Patch, multiplicity

EXACT_PIXELS = 512


class Convolution:
    """(X ∗ Y)(L) = ∫ d²l/(2π)² X(l) Y(|L - l|) at the large-scale modes.

    The integral is the sum over the grid's modes, aliasing included, and is taken as a product
    of correlation functions. That product is compact, so a side longer than EXACT_PIXELS is
    cut to that length, and both spectra are even, so one quadrant is enough.
    """

    def __init__(self, grid: Patch, band: Band, modes: Modes) -> None:
        box = Patch(min(grid.ny, EXACT_PIXELS), min(grid.nx, EXACT_PIXELS), grid.pixel_arcmin)
        self._modes = modes
        self._index = band.index(box.ell()[: box.ny // 2 + 1])
        self._to_lags, self._to_modes = [], []
        for n, ell in ((box.ny, modes.ly), (box.nx, modes.lx)):
            k = np.arange(n // 2 + 1)
            weight = multiplicity(n)
            self._to_lags.append(
                np.cos(np.outer(k, k) * 2 * np.pi / n) * weight / n / box.pixel_rad
            )
            self._to_modes.append(np.cos(np.outer(ell, k * box.pixel_rad)) * weight * box.pixel_rad)

    def _correlation(self, cl: Array) -> Array:
        along_y, along_x = self._to_lags
        return np.asarray(along_y @ cl[self._index] @ along_x.T)

    def __call__(self, spectra: Array, other: Array) -> Array:
        """Each of `spectra` convolved with `other`: (spectra, rings, width)."""
        kernel = self._correlation(other)
        along_y, along_x = self._to_modes
        planes = (along_y @ (self._correlation(cl) * kernel) @ along_x.T for cl in spectra)
        return np.stack([self._modes.from_half_plane(plane) for plane in planes])


def smear(cl: Array, modes: Modes, ring_power: Array) -> Array:
    """The spectrum of a small-scale field times a large-scale one of unit variance.

    For l ≫ L, |l - L| = l - L cos φ, so the convolution is one-dimensional.
    """
    angles = (np.arange(64) + 0.5) * np.pi / 64
    shifts = np.rint(np.outer(modes.ring_ell, np.cos(angles))).astype(int)
    reach = int(np.abs(shifts).max())
    weights = np.repeat(ring_power * modes.used.sum(-1), len(angles))
    kernel = np.bincount(shifts.ravel() + reach, weights, 2 * reach + 1)
    return np.convolve(np.pad(cl, reach, mode="edge"), kernel / kernel.sum(), "valid")
