"""The flat sky: everything that the inference asks of the maps' geometry."""

import math
from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
from scipy.fft import next_fast_len

from kszhpc.sky import windows
from kszhpc.sky.cells import Cells
from kszhpc.sky.coarse import CoarseSpectra
from kszhpc.sky.convolution import Convolution
from kszhpc.sky.harmonics import BandCoordinates, Filter, SortedModes, Transform
from kszhpc.sky.modes import Modes, coarse_points
from kszhpc.sky.patch import Array, Band, Patch, multiplicity
from kszhpc.sky.power import BandPowers, convolve
from kszhpc.sky.scales import Scale, scales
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
        """Maps of the data, with zeros around them."""
        margins = [(0, 0)] * (field.ndim - 2) + self.grid.margins(self.patch)
        return field if self.periodic else np.pad(field, margins)

    def crop(self, field: Array | jax.Array) -> Array:
        return np.asarray(field).reshape(self.shape)[: self.patch.ny, : self.patch.nx]

    def inner_taper(self, seen: Array, width_pixels: float) -> Array:
        """A padded window that is 0 at the rim of what is `seen`, too."""
        distant = self.taper(self.crop(seen), width_pixels + 1.0)
        return self.pad((distant**2).astype(np.float32))

    def widened(self, chosen: Array, arcmin: float) -> Array:
        from scipy.ndimage import distance_transform_edt

        return np.asarray(distance_transform_edt(~chosen) * self.patch.pixel_arcmin <= arcmin)

    @staticmethod
    def halves(footprint: Array) -> list[Array]:
        """Two parts of equal area, cut across its longer extent."""
        places = np.mgrid[: footprint.shape[0], : footprint.shape[1]]
        along = places[np.argmax(places[:, footprint].std(1))]
        first = along < np.median(along[footprint])
        return [footprint & first, footprint & ~first]

    def white_level(self, field: Array, seen: Array | None) -> float:
        """Roughly the C_l of an unpadded map at its smallest scales."""
        rough = np.diff(
            np.diff(field if seen is None else np.where(seen, field, np.nan), 2, 0), 2, 1
        )
        rough = rough[np.isfinite(rough)]
        return (
            float((np.median(np.abs(rough)) / 0.6745 / 6) ** 2 * self.pixel_sr)
            if rough.size
            else 0.0
        )

    def nudged(self, field: Array, steps: tuple[int, int]) -> Array:
        """A padded map moved by steps of two cells."""
        return np.roll(field.reshape(self.shape), np.multiply(steps, 2 * self.cells.side), (0, 1))

    @cached_property
    def cells(self) -> Cells:
        return Cells(self.patch, self.band.l_split)

    @property
    def lowest_l(self) -> float:
        """Of the data's patch, along its shorter side."""
        return max(self.patch.l_step)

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

    def mode_sample(self, most: int) -> tuple[Array, Array, Array]:
        """Places among the modes of `transform` in the band, their l, and how many each stands for."""
        every = np.flatnonzero(self.band.contains(self._index))
        places = np.sort(np.random.default_rng(0).permutation(every)[:most])
        counts = (
            multiplicity(self.grid.nx)[places % self._index.shape[1]] * len(every) / len(places)
        )
        return places.astype(np.int32), self._index.ravel()[places], counts

    def scales(self) -> list[Scale]:
        return list(scales(self.grid))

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

    def large_scales(self, field: Array) -> Array:
        """A padded map's coefficients."""
        rows = np.asarray(field, np.float32).reshape(self.synthesis.rows)
        return np.asarray(self.synthesis.from_map(rows)) * self.pixel_sr

    def smoothed(self, field: Array) -> Array:
        """The same on the coarse grid."""
        mean = np.mean(field) if self.periodic else 0  # which a periodic patch's modes leave out
        return np.asarray(self.coarse_maps(self.large_scales(field)[None])[0] + mean)

    def coarse_spectra(self, footprint: Array) -> CoarseSpectra:
        return CoarseSpectra(self.patch, self.band.l_split, footprint, self.periodic)
