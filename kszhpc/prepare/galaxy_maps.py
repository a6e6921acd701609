"""Galaxies that are already binned on a HEALPix or rectangular map."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kszhpc.config.survey_files import GalaxyMaps, SkyMap
from kszhpc.data.skymap import Region, open_region, read_values, sample
from kszhpc.errors import InputError
from kszhpc.prepare.masks import LEAST_COMPLETENESS, GalaxyMasks
from kszhpc.prepare.target import Target
from kszhpc.sky.patch import Array

KEY = "prepare.galaxies"


@dataclass(frozen=True)
class Bin:
    """One bin on the patch."""

    overdensity: Array
    completeness: Array | None
    density_per_sr: float | None  # where the input tells it


class MapCutter:
    def __init__(self, source: GalaxyMaps, masks: GalaxyMasks, target: Target, bins: int) -> None:
        self.source, self.masks, self.target = source, masks, target
        self._first = self._open(0)
        count = self._first.planes if len(source.paths) == 1 and bins > 1 else len(source.paths)
        if count != bins:
            raise InputError(
                f"{KEY}.paths holds {count} maps, but [survey] has {bins} bins. Set survey.z_edges."
            )
        self.pixel_rad = self._first.pixel_rad if source.pixel_window else None
        self._shared: tuple[Array, Array | None] | None = None

    def _open(self, index: int) -> Region:
        given = self.source
        one = SkyMap(path=given.paths[index], frame=given.frame, ordering=given.ordering)
        region = open_region(one, KEY, self.target.projection)
        self.target.require_resolution(region, one.path)
        return region

    def _read(self, index: int) -> tuple[Region, Array]:
        if len(self.source.paths) == 1:
            return self._first, read_values(self._first, index)
        region = self._open(index)
        if region.pixel_rad != self._first.pixel_rad or region.frame != self._first.frame:
            raise InputError(f"{self.source.paths[index]}: its pixels differ from the first bin's.")
        return region, read_values(region)

    def _weights(self, region: Region, values: Array, index: int) -> tuple[Array, Array | None]:
        """Completeness on the map's pixels, and on the patch's unless it is 1 there."""
        weights = np.isfinite(values).astype(np.float32)
        for mask in filter(None, (self.masks.shared, self.masks.own(index))):
            weights *= sample(*mask, region.positions())
        nearest = sample(region, weights, self.target.projection.positions)
        if nearest.min() == 1:
            return weights, None
        smooth = np.minimum(1 - self.target.resample(region, 1 - weights), 1)
        return weights, np.where(
            (nearest > 0) & (smooth > LEAST_COMPLETENESS), smooth, np.float32(0)
        )

    @cached_property
    def _inside(self) -> Array:
        return self.target.projection.places(self._first.positions()) >= 0

    def shared_completeness(self) -> Array | None:
        """Without a mask for each bin, the first bin's gaps stand for those of all."""
        self._shared = self._shared or self._weights(*self._read(0), 0)
        return self._shared[1]

    def cut(self, index: int) -> Bin:
        region, values = self._read(index)
        path = self.source.paths[min(index, len(self.source.paths) - 1)]
        if not self.masks.per_bin:
            self.shared_completeness()
        weights, completeness = self._shared or self._weights(region, values, index)
        if self._inside.shape != values.shape or np.isnan(values[weights > 0]).any():
            raise InputError(
                f"{path}: bin {index} lacks pixels that the first bin has. Cover them with "
                "prepare.galaxy_mask, or give prepare.galaxy_masks."
            )
        values = np.where(weights > 0, values, 0)
        inside = self._inside
        if not (values[inside] != 0).any():
            raise InputError(
                f"{path}: bin {index} is empty in the patch. Check prepare.centre_deg."
            )
        density = None
        if self.source.kind == "counts":
            if values.min() < 0:
                raise InputError(f'{path}: it has negative pixels. Set {KEY}.kind = "overdensity".')
            areas = region.areas_sr()
            density = float(
                values[inside].sum(dtype=float) / (weights * areas)[inside].sum(dtype=float)
            )
            weighted = values / np.maximum(density * areas, 1e-20) - weights
        elif values.min() >= 0:
            raise InputError(
                f'{path}: it is never negative, so it is no overdensity. Set {KEY}.kind = "counts".'
            )
        else:
            weighted = values * weights
        overdensity = self.target.resample(region, weighted)
        if completeness is not None:
            overdensity = overdensity / np.where(completeness > 0, completeness, np.inf)
        return Bin(overdensity, completeness, density)
