"""The maps that a reconstruction reads, and the noise across them."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from kszhpc.inference.geometry import Geometry
from kszhpc.sky.patch import Array
from kszhpc.sky.windows import taper


class Maps(Protocol):
    """Maps of the patch, with zeros where they are not observed. None means everywhere, evenly."""

    @property
    def temperature(self) -> Array: ...

    @property
    def observed(self) -> Array | None: ...

    @property
    def ivar(self) -> Array | None: ...

    @property
    def mask_per_bin(self) -> bool: ...

    def galaxies(self, index: int) -> Array: ...

    def completeness(self, index: int) -> Array | None: ...


def typical_variance(ivar: Array) -> float:
    """The mean variance of observed pixels, without letting a ragged edge dominate it."""
    variance = 1 / ivar[ivar > 0].astype(float)
    return float(np.minimum(variance, 10 * np.median(variance)).mean())


@dataclass(frozen=True)
class Noise:
    """The CMB map's noise as an even part and an uneven one, and the taper if it is apodised."""

    even_cl: Array
    excess: Array | None  # µK² in each pixel of the grid; infinite where unobserved
    taper: Array | None

    @classmethod
    def of(
        cls, maps: Maps, noise_cl: Array, geometry: Geometry, taper_arcmin: float | None
    ) -> "Noise":
        """An ivar map gives the white noise of each pixel. Whatever `noise_cl` has beyond the
        mean of that, such as atmosphere and foregrounds, is taken to be the same everywhere.
        """
        patch = geometry.patch
        if maps.observed is None and maps.ivar is None and geometry.periodic:
            return cls(noise_cl, None, None)
        observed = np.ones(patch.shape, bool) if maps.observed is None else maps.observed
        variance, typical = np.zeros(patch.shape, np.float32), 0.0
        if maps.ivar is not None:
            np.divide(1, maps.ivar, out=variance, where=observed)
            typical = typical_variance(maps.ivar)
        rest = np.maximum(noise_cl - typical * patch.pixel_sr, 0)
        if taper_arcmin is not None:
            window = taper(observed, taper_arcmin / patch.pixel_arcmin, geometry.periodic)
            return cls(rest + typical * patch.pixel_sr, None, geometry.pad(window))
        least = variance[observed].min()
        excess = np.where(geometry.pad(observed), geometry.pad(variance - least), np.inf)
        return cls(rest + float(least) * patch.pixel_sr, excess, None)

    def mean_inverse(self, map_cl: Array, pixel_sr: float) -> Array:
        """1 / C averaged over the observed pixels."""
        if self.excess is None:
            return np.asarray(1 / map_cl)
        sample = self.excess[np.isfinite(self.excess)]
        levels = np.quantile(sample[:: 1 + len(sample) // 100_003], (np.arange(32) + 0.5) / 32)
        return np.asarray(np.mean(1 / (map_cl + levels[:, None] * pixel_sr), axis=0))

    def relative_response(self, map_cl: Array, weights: Array, pixel_sr: float) -> Array | None:
        """The information in each pixel over its mean, for a signal with `weights` in l."""
        if self.excess is None:
            return None if self.taper is None else self.taper**2
        levels = np.concatenate([[0], np.geomspace(1e-3, 1e4, 100) * map_cl.min() / pixel_sr])
        response = (map_cl / (map_cl + levels[:, None] * pixel_sr)) @ weights
        mean = (map_cl * self.mean_inverse(map_cl, pixel_sr)) @ weights
        return np.interp(self.excess, levels, response / mean, right=0)
