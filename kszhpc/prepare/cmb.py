"""The CMB map, its mask and its inverse variance on the patch."""

import logging
import math
import re

import numpy as np

from kszhpc.config.survey_files import CmbMap, IvarMap, Prepare, SkyMap
from kszhpc.errors import InputError
from kszhpc.prepare import cmb_checks
from kszhpc.prepare.masks import read_weights
from kszhpc.prepare.target import Target
from kszhpc.readers.frames import settle
from kszhpc.readers.skymap import Region, open_region, read_values, sample
from kszhpc.readers.units import MICROKELVIN, in_units_of, temperature_unit
from kszhpc.sky.filling import erode, fill_gaps
from kszhpc.sky.patch import Array
from kszhpc.sky.windows import MARGIN_PIXELS, pixel_window

log = logging.getLogger(__name__)

NOT_INVERSE = r"(?i)(ii_?|tt_?)?(cov\w*|var(iance)?|rms|sigma|std|err(or)?|hits?|n_?obs)"


def _configured_unit(source: CmbMap | IvarMap, key: str) -> str | None:
    if (unit := temperature_unit(source.unit)) not in (None, *MICROKELVIN):
        raise InputError(f'{key} = "{source.unit}": use "K", "mK" or "uK".')
    return unit


def _ivar_scale(region: Region, source: IvarMap, cmb_unit: str) -> Array | float:
    """What turns the map's values into 1/µK² per steradian."""
    key, plane = "prepare.ivar.unit", region.default_plane()
    stated, configured = region.unit(plane), _configured_unit(source, key)
    if stated and not configured and (per_sr := in_units_of(stated, "1/(uK2 sr)")):
        return per_sr
    if stated and (size := in_units_of(stated, "uK-2")):
        stated = temperature_unit(f"{size**-0.5} uK")
    elif stated or re.fullmatch(NOT_INVERSE, region.name(plane)):
        stated = f"{stated or f'that of {region.name(plane)}'}, not of an inverse variance"
    unit = settle(source.path, key, stated or configured or cmb_unit, configured, MICROKELVIN)
    return np.asarray(MICROKELVIN[unit] ** -2 / np.maximum(region.areas_sr(), 1e-20))


class CmbCutter:
    """Making one checks the headers. `cut` does the work."""

    def __init__(self, settings: Prepare, source: CmbMap, target: Target) -> None:
        self.settings, self.source, self.target = settings, source, target
        self.region = open_region(source, "prepare.cmb", target.projection)
        target.require_resolution(self.region, source.path)
        plane, key = self.region.default_plane(), "prepare.cmb.unit"
        stated = temperature_unit(self.region.unit(plane))
        self.unit = settle(source.path, key, stated, _configured_unit(source, key), MICROKELVIN)
        mask, ivar, projection = settings.cmb_mask, settings.ivar, target.projection
        self._mask = mask and open_region(mask, "prepare.cmb_mask", projection, is_mask=True)
        self._ivar = ivar and open_region(ivar, "prepare.ivar", projection)
        self._ivar_scale = _ivar_scale(self._ivar, ivar, self.unit) if ivar and self._ivar else 1.0

    def window(self) -> Array:
        """What the map's pixels add to the beam."""
        if not self.source.pixel_window:
            return np.ones(self.target.length)
        return np.abs(pixel_window(self.target.length, *self.region.pixel_rad))

    def cut(self, check_values: bool) -> dict[str, Array]:
        region, target, arrays = self.region, self.target, {}
        values = read_values(region) * np.float32(MICROKELVIN[self.unit])
        good = np.isfinite(values)
        if self._mask and self.settings.cmb_mask:
            good &= self._unmasked(self._mask, self.settings.cmb_mask)
        if self._ivar and self.settings.ivar:
            weights = read_weights(self._ivar, self.settings.ivar)
            good &= sample(self._ivar, weights, region.positions()) > 0
            # Inverse variance adds over area, so it is resampled as a density.
            density = target.average(self._ivar, weights * self._ivar_scale)
            arrays["cmb/ivar"] = (density * target.patch.pixel_sr).astype(np.float32)
        if (fill := cmb_checks.constant_fill(values, good, self.source.path)) is not None:
            good &= values != fill

        # Resampling mixes each pixel with its neighbours, so the mask grows by that reach.
        ratio = max(1.0, target.patch.pixel_rad / min(region.pixel_rad))
        safe = erode(good, math.ceil(1.5 * ratio), region.neighbours)
        observed = sample(region, safe, target.projection.positions)
        if not observed.any():
            raise InputError(
                f"{self.source.path}: no observed pixel falls in the patch. Check "
                "prepare.centre_deg, the frames and the masks."
            )
        if check_values:
            cmb_checks.check_rms(float(values[good].std(dtype=float)), self.unit, self.source.path)
            cmb_checks.check_not_apodised(region, values, good, fill or 0.0, self.source.path)
        values -= values[good].mean(dtype=float)
        filled = fill_gaps(values, good, math.ceil(MARGIN_PIXELS * ratio), region.neighbours)
        arrays["cmb/temperature"] = target.resample(region, filled) * observed
        if not observed.all():
            log.info("the CMB map covers %.1f%% of the patch", 100 * observed.mean())
            arrays["cmb/mask"] = observed.astype(np.float32)
        return arrays

    def _unmasked(self, mask: Region, source: SkyMap) -> Array:
        weights = read_weights(mask, source)
        if weights.max() > 1.001:
            log.warning(
                "%s: it reaches %.3g, and every pixel above 0 counts as observed. If it holds flags "
                "of bad pixels, make a mask of it that is 1 where they are 0",
                *(source.path, weights.max()),
            )
        return np.asarray(sample(mask, weights, self.region.positions()) > 0)
