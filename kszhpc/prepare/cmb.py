"""The CMB map, its mask and its inverse variance on the patch."""

import logging
import math

import numpy as np

from kszhpc.config.survey_files import CmbMap, Prepare
from kszhpc.data.fitsfile import settle
from kszhpc.data.skymap import (
    MICROKELVIN,
    Region,
    open_region,
    read_values,
    sample,
    temperature_unit,
)
from kszhpc.errors import InputError
from kszhpc.prepare.masks import read_weights
from kszhpc.prepare.target import Target
from kszhpc.sky.filling import erode, fill_gaps
from kszhpc.sky.patch import Array
from kszhpc.sky.windows import MARGIN_PIXELS, pixel_window

log = logging.getLogger(__name__)

PLAUSIBLE_RMS_UK = (1.0, 3000.0)


class CmbCutter:
    """Making one checks the headers. `cut` does the work."""

    def __init__(self, settings: Prepare, source: CmbMap, target: Target) -> None:
        self.settings, self.source, self.target = settings, source, target
        self.region = open_region(source, "prepare.cmb", target.projection)
        target.require_resolution(self.region, source.path)
        stated = self.region.unit(self.region.default_plane())
        if source.unit and not temperature_unit(source.unit):
            raise InputError(f'prepare.cmb.unit = "{source.unit}": use "K", "mK" or "uK".')
        choices = '"K", "mK" or "uK"' + (
            f" (the header's `{stated}` is none of them)" if stated else ""
        )
        self.unit = settle(
            source.path,
            "prepare.cmb.unit",
            temperature_unit(stated),
            temperature_unit(source.unit),
            choices,
        )
        self._mask, self._ivar = (
            given and open_region(given, f"prepare.{name}", target.projection)
            for name, given in (("cmb_mask", settings.cmb_mask), ("ivar", settings.ivar))
        )

    def window(self) -> Array:
        """What the map's pixels add to the beam."""
        if not self.source.pixel_window:
            return np.ones(self.target.length)
        return np.abs(pixel_window(self.target.length, *self.region.pixel_rad))

    def cut(self, check_units: bool) -> dict[str, Array]:
        region, target, arrays = self.region, self.target, {}
        values = read_values(region) * np.float32(MICROKELVIN[self.unit])
        good = np.isfinite(values)
        if self._mask and self.settings.cmb_mask:
            good &= (
                sample(
                    self._mask, read_weights(self._mask, self.settings.cmb_mask), region.positions()
                )
                > 0
            )
        if self._ivar and self.settings.ivar:
            weights = read_weights(self._ivar, self.settings.ivar)
            good &= sample(self._ivar, weights, region.positions()) > 0
            arrays["cmb/ivar"] = self._scaled_ivar(self._ivar, weights)
        if (zeros := np.count_nonzero(good & (values == 0))) > 1e-3 * good.sum():
            log.info(
                "%s: %d pixels are exactly 0, and count as unobserved", self.source.path, zeros
            )
            good &= values != 0

        # Resampling mixes each pixel with its neighbours, so the mask grows by that reach.
        ratio = max(1.0, target.patch.pixel_rad / min(region.pixel_rad))
        safe = erode(good, math.ceil(1.5 * ratio), region.neighbours)
        observed = sample(region, safe, target.projection.positions)
        if not observed.any():
            raise InputError(
                f"{self.source.path}: no observed pixel falls in the patch. Check "
                "prepare.centre_deg, the frames and the masks."
            )
        values -= values[good].mean(dtype=float)
        if check_units:
            self._check_rms(float(values[good].std(dtype=float)))
        filled = fill_gaps(values, good, math.ceil(MARGIN_PIXELS * ratio), region.neighbours)
        arrays["cmb/temperature"] = target.resample(region, filled) * observed
        if not observed.all():
            log.info("the CMB map covers %.1f%% of the patch", 100 * observed.mean())
            arrays["cmb/mask"] = observed.astype(np.float32)
        return arrays

    def _scaled_ivar(self, region: Region, weights: Array) -> Array:
        """Inverse variance adds over area, so it is resampled as a density."""
        density = weights / np.maximum(region.areas_sr(), 1e-20) / MICROKELVIN[self.unit] ** 2
        return (self.target.average(region, density) * self.target.patch.pixel_sr).astype(
            np.float32
        )

    def _check_rms(self, rms: float) -> None:
        if PLAUSIBLE_RMS_UK[0] < rms < PLAUSIBLE_RMS_UK[1]:
            return
        raw = max(rms / MICROKELVIN[self.unit], 1e-30)
        likely = min(MICROKELVIN, key=lambda unit: abs(math.log(raw * MICROKELVIN[unit] / 80)))
        mend = "Is it a CMB map, with its bright sources masked?"
        if likely != self.unit:
            mend = f'It looks like {likely}: set prepare.cmb.unit = "{likely}".'
        raise InputError(
            f"{self.source.path}: read as {self.unit}, the map's rms is {rms:.3g} µK, where the "
            f"CMB's is about 100. {mend} Set data.check_power = false to go on regardless."
        )
