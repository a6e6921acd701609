"""The grids of one reconstruction."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.fft import next_fast_len

from kszhpc.sky.convolution import Convolution
from kszhpc.sky.modes import Modes, coarse_points
from kszhpc.sky.patch import Array, Band, Patch
from kszhpc.sky.synthesis import Synthesis
from kszhpc.sky.upsampling import MAX_STRIDE, OVERSAMPLING

MAP_PADDING_ARCMIN = 60.0  # about the coherence length of the CMB


@dataclass(frozen=True)
class Geometry:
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
    def around(cls, patch: Patch, band: Band, periodic: bool, padding_deg: float) -> "Geometry":
        if periodic:
            return cls(patch, patch, patch, band, periodic)
        stride = 2 ** int(math.log2(max(1, 0.95 * patch.nyquist / OVERSAMPLING / band.l_split)))
        stride = min(max(stride, 2), MAX_STRIDE)

        def grown(least: Patch, arcmin: float, most: int) -> Patch:
            extra = arcmin / patch.pixel_arcmin
            ny, nx = (
                max(
                    floor,
                    stride * next_fast_len(math.ceil((n + min(most * n, extra)) / stride), True),
                )
                for n, floor in zip(patch.shape, least.shape, strict=True)
            )
            return Patch(ny, nx, patch.pixel_arcmin)

        grid = grown(patch, MAP_PADDING_ARCMIN, 1)
        return cls(patch, grid, grown(grid, 60 * padding_deg, 3), band, periodic)

    @property
    def length(self) -> int:
        """How many multipoles a spectrum needs to cover the grid."""
        return self.patch.l_corner + 1

    @cached_property
    def modes(self) -> Modes:
        return Modes(self.box, self.band.l_split, with_mean=not self.periodic)

    @cached_property
    def synthesis(self) -> Synthesis:
        return Synthesis.build(self.modes, self.grid)

    @cached_property
    def convolve(self) -> Convolution:
        return Convolution(self.grid, self.band, self.modes)

    @cached_property
    def ell(self) -> Array:
        return self.grid.ell()

    @cached_property
    def ell_index(self) -> Array:
        """Looks up a spectrum on the grid without blurring the band's edges."""
        return self.band.index(self.ell)

    def pad(self, field: Array) -> Array:
        """A map of the patch on the grid, with zeros around it."""
        if field.shape == self.grid.shape:
            return field
        return np.pad(field, ((0, self.grid.ny - self.patch.ny), (0, self.grid.nx - self.patch.nx)))

    def crop(self, field: Array) -> Array:
        return np.asarray(field).reshape(self.grid.shape)[: self.patch.ny, : self.patch.nx]

    def coarse_maps(self, coefficients: Array) -> Array:
        """Bins of coefficients as maps on the result's coarse grid."""
        waves = self.modes.waves(*coarse_points(self.patch, self.band.l_split))
        return np.array([self.modes.evaluate(c, waves) for c in coefficients], np.float32)
