"""The flat sky: everything that the inference asks of the maps' geometry."""

import math
from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
from scipy.fft import next_fast_len

from kszhpc.sky import windows
from kszhpc.sky.coarse import CoarseSpectra
from kszhpc.sky.convolution import Convolution
from kszhpc.sky.harmonics import BandCoordinates, Filter, SortedModes, Transform
from kszhpc.sky.modes import Modes, coarse_points
from kszhpc.sky.patch import Array, Band, Patch
from kszhpc.sky.power import BandPowers, convolve
from kszhpc.sky.synthesis import Synthesis
from kszhpc.sky.upsampling import MAX_STRIDE, OVERSAMPLING

MAP_PADDING_ARCMIN = 60.0  # about the coherence length of the CMB


@dataclass(frozen=True)
class Sky:
    """Three nested rectangles with one corner in common; they coincide if `periodic`.

    The data cover `patch`. Maps are transformed on `grid`, which adds enough unobserved pixels
    to part the patch's opposite edges. The velocity is coherent over far larger angles, so it
    lives on the larger `box`, of which only its few modes are ever stored.
    """

    patch: Patch
    grid: Patch
    box: Patch
    band: Band
    periodic: bool

    @classmethod
    def around(cls, patch: Patch, band: Band, periodic: bool, padding_deg: float) -> "Sky":
        if periodic:
            return cls(patch, patch, patch, band, periodic)
        stride = 2 ** int(math.log2(max(1, 0.95 * patch.nyquist / OVERSAMPLING / band.l_split)))
        stride = min(max(stride, 2), MAX_STRIDE)

        def grown(least: Patch, arcmin: float, most: int) -> Patch:
            wanted = (n + min(most * n, arcmin / patch.pixel_arcmin) for n in patch.shape)
            fast = [stride * next_fast_len(math.ceil(n / stride), True) for n in wanted]
            return Patch(max(least.ny, fast[0]), max(least.nx, fast[1]), patch.pixel_arcmin)

        grid = grown(patch, MAP_PADDING_ARCMIN, 1)
        return cls(patch, grid, grown(grid, 60 * padding_deg, 3), band, periodic)

    def __str__(self) -> str:
        padded = "" if self.periodic else f", padded to {self.grid.ny} × {self.grid.nx}"
        return f"{self.patch.ny} × {self.patch.nx}{padded}"

    @property
    def length(self) -> int:
        """How many multipoles a spectrum needs to cover the maps."""
        return self.patch.l_corner + 1

    @property
    def shape(self) -> tuple[int, int]:
        """Of a padded map."""
        return self.grid.shape

    @property
    def pixel_sr(self) -> float:
        return self.grid.pixel_sr

    @property
    def data_share(self) -> float:
        """How much of the velocity's domain the data's pixels cover."""
        return self.patch.area_sr / self.box.area_sr

    def pad(self, field: Array) -> Array:
        """A map of the data, with zeros around it."""
        return field if self.periodic else np.pad(field, self.grid.margins(self.patch))

    def crop(self, field: Array | jax.Array) -> Array:
        return np.asarray(field).reshape(self.shape)[: self.patch.ny, : self.patch.nx]

    def taper(self, observed: Array, width_pixels: float) -> Array:
        return windows.taper(observed, width_pixels, self.periodic)

    @staticmethod
    def shifted(field: Array, fractions: Array) -> Array:
        """A map moved by two fractions of its extent, to part it from its own sky."""
        return np.roll(field, np.rint(fractions * field.shape).astype(int), (0, 1))

    # The small scales

    @cached_property
    def _index(self) -> Array:
        """Looks up a spectrum on the grid without blurring the band's edges."""
        return self.band.index(self.grid.ell())

    @property
    def transform(self) -> Transform:
        return Transform(self.shape)

    def on_modes(self, cl: Array) -> Array:
        """Functions of l, at the modes of `transform`."""
        return cl.astype(np.float32)[..., self._index]

    def device_filter(self) -> Filter:
        return Filter(jax.device_put(self._index))

    def filtered(self, field: Array, transfer: Array) -> Array:
        """A padded map filtered by a function of l, on the host."""
        return convolve(field.reshape(self.shape), self.on_modes(transfer))

    def band_coordinates(self) -> BandCoordinates:
        index = self._index[:, : self._band_columns].copy()
        return BandCoordinates(jax.device_put(index), self.shape)

    @property
    def band_unknowns(self) -> int:
        """How many numbers `band_coordinates` keeps for a field."""
        return 2 * self.grid.ny * self._band_columns

    @property
    def _band_columns(self) -> int:
        return min(int(self.band.l_max / self.grid.l_step[1]), self.grid.nx // 2) + 1

    def sorted_modes(self, edges: Array) -> SortedModes:
        return SortedModes(self._index, self.shape, edges)

    def pixel_variance(self, cl: Array) -> Array:
        """Of maps with those spectra."""
        modes = np.bincount(self._index.ravel(), minlength=self.length)
        return np.asarray(cl @ modes / modes.sum() / self.pixel_sr)

    def band_powers(self, edges: Array, padded: bool = False) -> BandPowers:
        """For maps of the data's pixels, or for padded ones."""
        return (
            BandPowers(self.grid, edges, self._index) if padded else BandPowers(self.patch, edges)
        )

    # The large scales

    @cached_property
    def modes(self) -> Modes:
        return Modes(self.box, self.band.l_split, with_mean=not self.periodic)

    @cached_property
    def synthesis(self) -> Synthesis:
        return Synthesis.build(self.modes, self.grid)

    @cached_property
    def convolve(self) -> Convolution:
        return Convolution(self.grid, self.band, self.modes)

    def coarse_maps(self, coefficients: Array | jax.Array) -> Array:
        """Bins of coefficients as maps on the result's coarse grid."""
        waves = self.modes.waves(*coarse_points(self.patch, self.band.l_split))
        return np.array(
            [self.modes.evaluate(c, waves) for c in np.asarray(coefficients)], np.float32
        )

    def smoothed(self, field: Array) -> Array:
        """A padded map's large scales, on the coarse grid."""
        coefficients = self.synthesis.from_map(field.reshape(self.synthesis.rows))
        mean = np.mean(field) if self.periodic else 0  # which a periodic patch's modes leave out
        return np.asarray(
            self.coarse_maps(np.asarray(coefficients)[None] * self.pixel_sr)[0] + mean
        )

    def coarse_spectra(self, footprint: Array) -> CoarseSpectra:
        return CoarseSpectra(self.patch, self.band.l_split, footprint, self.periodic)
