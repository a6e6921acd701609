"""How close an estimate of the velocity is to a mock's truth."""

from dataclasses import dataclass

import numpy as np

from kszhpc.sky.patch import Array, Patch, multiplicity
from kszhpc.sky.power import Bands, harmonics
from kszhpc.sky.windows import taper

BAND_EDGES = (0, 10, 20, 30, 45, 60, 80, 110, 150, 200, 270, 360, 500, 700, 1000, 1500)
GAIN_RANGE = (10, 150)
COVERED = 0.5  # a coarse pixel counts as observed above this relative response


class CoarseSpectra:
    """Band powers of maps on the result's coarse grid, inside a footprint."""

    def __init__(self, patch: Patch, l_split: int, footprint: Array, periodic: bool) -> None:
        my, mx = footprint.shape
        ly = np.fft.fftfreq(my, 1 / my) * patch.l_step[0]
        lx = np.arange(mx // 2 + 1) * patch.l_step[1]
        edges = np.array([*(edge for edge in BAND_EDGES if edge < l_split), l_split])
        self._ell = np.hypot(ly[:, None], lx)
        self.bands = Bands(self._ell, mx, edges)
        self.footprint, self._area_sr = footprint, patch.area_sr
        whole = periodic and footprint.all()
        self._window = None if whole else taper(footprint, 2.0, periodic)

    def cross(self, first: Array, second: Array) -> Array:
        """C_l of each bin: (bins, bands)."""
        modes = self._harmonics(first)
        pairs = zip(modes, modes if second is first else self._harmonics(second), strict=True)
        return np.array([self.bands.cross(a, b) for a, b in pairs])

    def _harmonics(self, maps: Array) -> Array:
        return np.array([harmonics(field, self._area_sr, self._window) for field in maps])

    def matrix(self, first: Array, second: Array) -> Array:
        """C_l between every pair of bins: (first's bins, second's bins, bands)."""
        weighted = self._harmonics(first) * multiplicity(first.shape[-1])
        other, bands = self._harmonics(second).conj(), self.bands
        chosen = (
            (self._ell > low) & (self._ell <= high)
            for low, high in zip(bands.lower, bands.upper, strict=True)
        )
        return np.asarray(
            np.stack([(weighted[:, c] @ other[:, c].T).real for c in chosen], -1) / bands.count
        )

    def band_means(self, cl: Array) -> Array:
        """Spectra indexed by l, averaged over each band's modes."""
        every = np.arange(cl.shape[1])
        return np.array([self.bands.mean(np.interp(self._ell, every, row)) for row in cl])


def footprint_of(coverage: Array) -> Array:
    """The coarse pixels to score: those observed, or the best there are."""
    return np.asarray(coverage >= min(COVERED, coverage.max()))


def compare(spectra: CoarseSpectra, truth: Array, estimates: dict[str, Array]) -> dict[str, Array]:
    """For each bin, band powers and mean products inside the footprint."""
    inside = spectra.footprint
    scores = {
        "truth/cl": spectra.cross(truth, truth),
        "truth/square": np.mean(truth[:, inside].astype(float) ** 2, axis=1),
    }
    for name, maps in estimates.items():
        seen = maps[:, inside].astype(float)
        scores |= {
            f"{name}/cl": spectra.cross(maps, maps),
            f"{name}/cross_cl": spectra.cross(maps, truth),
            f"{name}/square": np.mean(seen**2, axis=1),
            f"{name}/product": np.mean(seen * truth[:, inside], axis=1),
        }
    return scores


@dataclass(frozen=True)
class Scores:
    """Figures of merit from the arrays of `compare`, with `ell` and `modes` for the bands."""

    arrays: dict[str, Array]

    def error_cl(self, name: str) -> Array:
        a = self.arrays
        return np.asarray(a["truth/cl"] + a[f"{name}/cl"] - 2 * a[f"{name}/cross_cl"])

    def correlation(self, name: str, bins: Array) -> Array:
        """r(l), pooled over `bins`."""
        a = self.arrays
        auto = a["truth/cl"][bins].sum(0) * a[f"{name}/cl"][bins].sum(0)
        return np.asarray(a[f"{name}/cross_cl"][bins].sum(0) / np.sqrt(np.maximum(auto, 1e-300)))

    def slope(self, name: str, bins: Array) -> float:
        """The regression of the truth on the estimate: 1 when it is calibrated."""
        square = self.arrays[f"{name}/square"][bins].sum()
        return float(self.arrays[f"{name}/product"][bins].sum() / max(square, 1e-300))

    def squared_error(self, name: str, bins: Array) -> float:
        a = self.arrays
        return float(
            (a["truth/square"] + a[f"{name}/square"] - 2 * a[f"{name}/product"])[bins].mean()
        )

    def gain(self, over: str, bins: Array, l_range: tuple[int, int] = GAIN_RANGE) -> float:
        """The error power of `over` by the MAP's, on `l_range` or else the lowest band."""
        ell = self.arrays["ell"]
        chosen = (ell > l_range[0]) & (ell <= l_range[1])
        weights = self.arrays["modes"] * (chosen if chosen.any() else ell == ell[0])
        return float(
            (self.error_cl(over)[bins] @ weights).sum()
            / (self.error_cl("map")[bins] @ weights).sum()
        )

    def summary(self, z: Array) -> dict[str, object]:
        def figures(bins: Array) -> dict[str, float]:
            return {
                "slope": self.slope("map", bins),
                "rms_error_kms": self.squared_error("map", bins) ** 0.5,
                "gain_over_qe": self.gain("qe", bins),
                "gain_over_filtered_qe": self.gain("qe_filtered", bins),
            }

        every = np.arange(len(z))
        thirds = [part for part in np.array_split(every, 3) if part.size]
        return {
            **figures(every),
            "thirds": [{"z": float(z[part].mean()), **figures(part)} for part in thirds],
        }


def resample(maps: Array, shape: tuple[int, ...]) -> Array:
    """Periodic maps on another grid over the same patch, by their common Fourier modes."""
    my, mx = (min(n, m) for n, m in zip(maps.shape[-2:], shape, strict=True))
    rows, columns = np.arange(-((my - 1) // 2), (my - 1) // 2 + 1), (mx + 1) // 2
    modes = np.zeros((*maps.shape[:-2], shape[0], shape[1] // 2 + 1), complex)
    modes[..., rows, :columns] = np.fft.rfft2(maps, norm="forward")[..., rows, :columns]
    return np.fft.irfft2(modes, shape, norm="forward")
