"""The CMB map, its mask and its inverse variance on the patch."""

import logging
import math
import re

import numpy as np

from kszhpc.config.survey_files import CmbMap, IvarMap, Prepare, SkyMap
from kszhpc.errors import InputError
from kszhpc.prepare import cmb_checks
from kszhpc.prepare.holes import Holes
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


def _ivar_scale(region: Region, source: IvarMap, section: str, cmb_unit: str) -> Array | float:
    """What turns the map's values into 1/µK² per steradian."""
    key, plane = f"{section}.unit", region.default_plane()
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

    def __init__(
        self,
        section: str,
        source: CmbMap,
        ivar: IvarMap | None,
        masks: dict[str, SkyMap | None],
        holes: Holes,
        target: Target,
    ) -> None:
        """`section` and the keys of `masks` name them in the config."""
        self.source, self.target, self._holes, projection = source, target, holes, target.projection
        self.region = open_region(source, section, projection)
        target.require_resolution(self.region, source.path)
        plane, key = self.region.default_plane(), f"{section}.unit"
        stated = temperature_unit(self.region.unit(plane))
        self.unit = settle(source.path, key, stated, _configured_unit(source, key), MICROKELVIN)
        self._masks = [
            (open_region(m, name, projection, is_mask=True), m) for name, m in masks.items() if m
        ]
        key = section.removesuffix(".cmb") + ".ivar"
        self._ivar = ivar and (open_region(ivar, key, projection), ivar)
        self._ivar_scale = _ivar_scale(*self._ivar, key, self.unit) if self._ivar else 1.0

    def window(self) -> Array:
        """What the map's pixels add to the beam."""
        if not self.source.pixel_window:
            return np.ones(self.target.length)
        return np.abs(pixel_window(self.target.length, *self.region.pixel_rad))

    def cut(self, check_values: bool) -> dict[str, Array]:
        region, target, arrays = self.region, self.target, {}
        values = read_values(region) * np.float32(MICROKELVIN[self.unit])
        good = np.isfinite(values)
        for mask in self._masks:
            good &= self._unmasked(*mask)
        good &= ~self._holes.covering(region)
        if self._ivar:
            weights, pixels = read_weights(*self._ivar), self._ivar[0]
            good &= sample(pixels, weights, region.positions()) > 0
            # Inverse variance adds over area, so it is resampled as a density.
            density = target.average(pixels, weights * self._ivar_scale)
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


class CmbMaps:
    """All that [prepare] puts in a dataset's group `cmb`. Making one checks the headers."""

    def __init__(self, settings: Prepare, target: Target) -> None:
        self.settings, self.target, holes = settings, target, Holes(settings.sources)
        shared = {"prepare.cmb_mask": settings.cmb_mask}
        self.cutters = []
        if settings.cmb:
            self.cutters.append(
                CmbCutter("prepare.cmb", settings.cmb, settings.ivar, shared, holes, target)
            )
        for index, channel in enumerate(settings.channels):
            name = f"prepare.channels.{index}"
            masks = shared | {f"{name}.mask": channel.mask}
            self.cutters.append(CmbCutter(name, channel, channel.ivar, masks, holes, target))
        self._modulations = [
            (open_region(source, f"prepare.modulations.{index}", target.projection), source)
            for index, source in enumerate(settings.modulations)
        ]

    def cut(self, check_values: bool, noise_cl: Array) -> dict[str, Array]:
        """`noise_cl` stands in for a channel's ivar where only others have one."""
        cuts = [cutter.cut(check_values) for cutter in self.cutters]
        arrays = _stacked(cuts, noise_cl, self.target) if self.settings.channels else dict(*cuts)
        if self._modulations:
            arrays["cmb/modulations"] = np.array([self._modulation(*m) for m in self._modulations])
        return arrays

    def _modulation(self, region: Region, source: SkyMap) -> Array:
        """Where it has no value, it takes its mean."""
        values = read_values(region)
        known = values[np.isfinite(values)]
        if not known.size or known.min() == known.max():
            raise InputError(
                f"{source.path}: it is empty or constant over the patch, so it is no use. Check its frame."
            )
        return self.target.average(
            region, (values - known.mean(dtype=float)) / known.std(dtype=float)
        )


def _stacked(cuts: list[dict[str, Array]], noise_cl: Array, target: Target) -> dict[str, Array]:
    patch, arrays = target.patch, {}
    for cut, noise in zip(cuts, noise_cl, strict=True):
        if any("cmb/mask" in other for other in cuts):
            cut.setdefault("cmb/mask", np.ones(patch.shape))
        if "cmb/ivar" not in cut and any("cmb/ivar" in other for other in cuts):
            if not noise.any():
                raise InputError(
                    "give an ivar for all of [[prepare.channels]] or for none, or else give their noise."
                )
            level = noise[target.band.l_split + 1 : target.band.l_max + 1].min()
            cut["cmb/ivar"] = np.full(patch.shape, patch.pixel_sr / level)
    for name in cuts[0]:
        arrays[name] = np.array([cut[name] for cut in cuts], np.float32)
    return arrays
