"""The patch that survey files are put on."""

import logging
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kszhpc.config.survey_files import Prepare
from kszhpc.errors import InputError
from kszhpc.readers.skymap import Region, sample
from kszhpc.sky.patch import Array, Band, Patch
from kszhpc.sky.projection import Projection

log = logging.getLogger(__name__)

NOTABLE_DISTORTION = 0.02


def projection_for(settings: Prepare) -> Projection:
    patch = Patch(settings.pixels[0], settings.pixels[1], settings.pixel_arcmin)
    projection = Projection.centred(
        patch, settings.centre_deg[0], settings.centre_deg[1], settings.frame
    )
    radius = math.degrees(projection.radius_rad)
    if radius > 90:
        raise InputError(
            f"prepare.pixels: the patch's corners are {radius:.0f}° from its centre; the limit is "
            "90°. Use fewer or smaller pixels."
        )
    if projection.distortion > NOTABLE_DISTORTION:
        log.warning(
            "the patch is large for the flat sky: its corners are %.0f° from the centre, where "
            "lengths and multipoles are distorted by %.1f%% (areas are exact)",
            *(radius, 100 * projection.distortion),
        )
    return projection


@dataclass(frozen=True)
class Target:
    projection: Projection
    band: Band

    @property
    def patch(self) -> Patch:
        return self.projection.patch

    @property
    def length(self) -> int:
        return self.patch.l_corner + 1

    def require_resolution(self, region: Region, path: Path) -> None:
        if region.l_limit * 1.001 < self.band.l_max:
            raise InputError(
                f"{path}: its pixels hold multipoles up to {region.l_limit:.0f}, short of "
                f"model.l_max = {self.band.l_max}. Use a finer map, or lower model.l_max."
            )

    def resample(self, region: Region, values: Array) -> Array:
        """A map on the patch, with the band intact and nothing aliased into it."""
        return region.interpolate(
            values, self.projection.positions, self.band.l_max, self.patch.nyquist
        )

    def average(self, region: Region, values: Array) -> Array:
        """The mean over each of the patch's pixels, for masks and weights."""
        count = min(4, math.ceil(1.5 * self.patch.pixel_rad / min(region.pixel_rad)))
        offsets = (np.arange(count) + 0.5) / count - 0.5
        total = np.zeros(self.patch.shape)
        for dy in offsets:
            for dx in offsets:
                total += sample(region, values, self.projection.grid(dy, dx))
        return (total / count**2).astype(np.float32)
