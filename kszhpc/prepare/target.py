"""The pixels that survey files are put on."""

import logging
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import TypeVar

import numpy as np

from kszhpc.config.survey_files import Prepare
from kszhpc.errors import EmptyArea, InputError
from kszhpc.prepare.pieces import Arrays, Pieces
from kszhpc.readers.skymap import Region
from kszhpc.sky.flat.projection import Projection
from kszhpc.sky.grid import Grid
from kszhpc.sky.patch import Array, Band, Patch
from kszhpc.sky.positions import Area

log = logging.getLogger(__name__)

NOTABLE_DISTORTION = 0.02
NOT_KEPT = Pieces()
T = TypeVar("T")


def projection_for(settings: Prepare) -> Projection:
    assert settings.pixels and settings.centre_deg
    patch = Patch(settings.pixels[0], settings.pixels[1], settings.pixel_arcmin)
    projection = Projection.centred(
        patch, settings.centre_deg[0], settings.centre_deg[1], settings.frame
    )
    radius = math.degrees(projection.radius_rad)
    if radius > 90:
        raise InputError(
            f"prepare.pixels: the patch's corners are {radius:.0f}° from its centre; the limit is "
            '90°. Use fewer or smaller pixels, or prepare.sky = "curved".'
        )
    if projection.distortion > NOTABLE_DISTORTION:
        log.warning(
            "the patch is large for the flat sky: its corners are %.0f° from the centre, where "
            "lengths and multipoles are distorted by %.1f%% (areas are exact). "
            'prepare.sky = "curved" has no such error',
            *(radius, 100 * projection.distortion),
        )
    return projection


@dataclass(frozen=True, eq=False)
class Target:
    """A survey's maps are read one tile of it at a time. A flat patch is one tile."""

    area: Area
    band: Band
    pieces: Pieces = NOT_KEPT

    @property
    def patch(self) -> Grid:
        return self.area.patch

    @property
    def length(self) -> int:
        return self.patch.l_corner + 1

    @cached_property
    def tiles(self) -> list[tuple[slice, "Target"]]:
        return [(rows, Target(area, self.band)) for rows, area in self.area.tiles()]

    def first_found(self, look: Callable[["Target"], T]) -> T:
        """In a tile that the map reaches, from the middle outwards."""
        order = sorted(range(len(self.tiles)), key=lambda i: abs(i - len(self.tiles) // 2))
        for index in order[:-1]:
            with suppress(EmptyArea):
                return look(self.tiles[index][1])
        return look(self.tiles[order[-1]][1])

    def tile(self, index: int, compute: Callable[["Target"], Arrays], name: str | None) -> Arrays:
        """Nothing where a map is empty. With a `name` it is kept, for a restart or another rank."""

        def attempt() -> Arrays:
            with suppress(EmptyArea):
                return compute(self.tiles[index][1])
            return {}

        if len(self.tiles) == 1:
            attempt = partial(compute, self.tiles[0][1])
        return self.pieces.keep(f"{name}-tile-{index}", attempt) if name else attempt()

    def stitched(self, compute: Callable[["Target"], Arrays], name: str | None = None) -> Arrays:
        """Maps of all pixels from those of each tile, with 0 in the empty ones."""
        maps: Arrays = {}
        for index, (rows, _) in enumerate(self.tiles):
            for key, values in self.tile(index, compute, name).items():
                maps.setdefault(key, np.zeros(self.patch.shape, values.dtype))[rows] = values
        return maps or compute(self.tiles[len(self.tiles) // 2][1])  # which raises its own error

    def require_resolution(self, region: Region, path: Path) -> None:
        if region.l_limit * 1.001 < self.band.l_max:
            raise InputError(
                f"{path}: its pixels hold multipoles up to {region.l_limit:.0f}, short of "
                f"model.l_max = {self.band.l_max}. Use a finer map, or lower model.l_max."
            )

    def resample(self, region: Region, values: Array) -> Array:
        """A map on the pixels, with the band intact and nothing aliased into it."""
        l_max = self.band.l_max
        return region.interpolate(values, self.area.positions, l_max, self.area.l_stop(l_max))

    def average(self, region: Region, values: Array) -> Array:
        """The mean over each pixel, for masks and weights."""
        count = min(4, math.ceil(1.5 * self.patch.pixel_rad / min(region.pixel_rad)))
        offsets = (np.arange(count) + 0.5) / count - 0.5
        total, known = np.zeros(self.patch.shape), np.append(np.nan_to_num(values), np.float32(0))
        for dy in offsets:
            for dx in offsets:
                total += known[region.nearest(self.area.grid(dy, dx))]
        return (total / count**2).astype(np.float32)
