"""Galaxies that are already binned on a HEALPix or rectangular map."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from kszhpc.config.survey_files import GalaxyMaps, SkyMap
from kszhpc.errors import InputError
from kszhpc.prepare.footprint_checks import FootprintCheck
from kszhpc.prepare.masks import LEAST_COMPLETENESS, GalaxyMasks
from kszhpc.prepare.target import Target
from kszhpc.readers.skymap import Region, open_region, read_values, sample
from kszhpc.readers.units import in_units_of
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
        self._first, self._bins = self._open(0), bins
        count = self._first.planes if len(source.paths) == 1 and bins > 1 else len(source.paths)
        if count != bins:
            raise InputError(
                f"{KEY}.paths holds {count} maps, but [survey] has {bins} bins. Set survey.z_edges."
            )
        self.pixel_rad = self._first.pixel_rad if source.pixel_window else None
        self.check = FootprintCheck(source.paths[0], target.patch.shape, "prepare.galaxy_mask")
        self._shared: tuple[Array, Array | None] | None = None

    def _open(self, index: int) -> Region:
        given = self.source
        one = SkyMap(path=given.paths[index], frame=given.frame, ordering=given.ordering)
        region = open_region(one, KEY, self.target.projection)
        self.target.require_resolution(region, one.path)
        return region

    def _read(self, index: int) -> tuple[Region, Array]:
        if len(self.source.paths) == 1:
            plane = index if self._first.planes == self._bins else self._first.default_plane()
            return self._first, self._values(self._first, plane, self.source.paths[0])
        region = self._open(index)
        if region.pixel_rad != self._first.pixel_rad or region.frame != self._first.frame:
            raise InputError(f"{self.source.paths[index]}: its pixels differ from the first bin's.")
        return region, self._values(region, region.default_plane(), self.source.paths[index])

    def _values(self, region: Region, plane: int, path: Path) -> Array:
        """In each pixel, even if the file has galaxies per unit of area."""
        values, unit = read_values(region, plane), region.unit(plane)
        per_sr = unit and in_units_of(unit, "1/sr")
        if unit and (
            in_units_of(unit, "K") or "Jy" in unit or (per_sr and self.source.kind != "counts")
        ):
            raise InputError(
                f'{path}: it is in {unit}, which {KEY}.kind = "{self.source.kind}" is not.'
            )
        if per_sr:
            return (values * per_sr * region.areas_sr()).astype(np.float32)
        return values * np.float32((unit and in_units_of(unit, "")) or 1)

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
    def _places(self) -> Array:
        return self.target.projection.places(self._first.positions())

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
        if self._places.shape != values.shape or np.isnan(values[weights > 0]).any():
            raise InputError(
                f"{path}: bin {index} lacks pixels that the first bin has. Cover them with "
                "prepare.galaxy_mask, or give prepare.galaxy_masks."
            )
        values = np.where(weights > 0, values, 0)
        inside = self._places >= 0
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
        # Unobserved sky is written as no galaxies or as the mean: 0 in counts, and -1 or 0 in δ.
        occupied = inside & (values != 0) & (np.abs(values + 1) > 1e-6)
        counted = np.bincount(self._places[occupied], minlength=overdensity.size)
        self.check.add(index, counted.reshape(overdensity.shape), overdensity, completeness)
        return Bin(overdensity, completeness, density)
