"""The dataset file: a CMB map and binned galaxies on one patch. See docs/files.md."""

import difflib
import logging
import math
import re
import time
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from kszhpc.config.section import MAX_BINS, MAX_REDSHIFT, MAX_SIDE
from kszhpc.data.stored import attribute, missing_values, open_stored, reading, stamp, stated_unit
from kszhpc.errors import InputError
from kszhpc.sky.patch import Array, Band, Patch, extend
from kszhpc.theory.galaxies import TracerSpectra
from kszhpc.theory.instrument import Instrument
from kszhpc.theory.photoz import RedshiftDistributions

log = logging.getLogger(__name__)

OVERDENSITY = "galaxies/overdensity"
SPECTRA = {"gg": "spectra/P_gg", "ge": "spectra/P_ge", "ee": "spectra/P_ee"}
ENTRIES = {
    "cmb": [
        *("temperature", "noise_cl", "beam", "extra_cl", "mask", "ivar", "galaxy_noise_cl"),
        *("frequency_ghz", "modulations"),
    ],
    "galaxies": [
        *("overdensity", "z_edges", "number_density", "bias", "mask", "window", "alias_cl"),
        *("nz", "nz_redshift"),
    ],
    "spectra": ["P_gg", "P_ge", "P_ee"],
}
UNITS = {
    "cmb/temperature": ["uK"],
    "cmb/ivar": ["uK-2"],
    "cmb/frequency_ghz": ["GHz"],
    "cmb/noise_cl": ["uK2 sr", "uK2"],
    "cmb/extra_cl": ["uK2 sr", "uK2"],
    "galaxies/number_density": ["sr-1"],
    "truth/velocity": ["km/s"],
}
LARGEST_VALUE = 1e20  # beyond it a number is a marker such as HEALPix's UNSEEN


@dataclass(frozen=True)
class Header:
    """What a dataset says about itself, besides its maps and spectra."""

    patch: Patch
    periodic: bool
    z_edges: Array
    number_density: Array
    bias: Array
    photo_z: RedshiftDistributions | None = None
    wcs: str | None = None  # FITS header cards
    made_from: str | None = None  # its inputs and keys, as JSON
    recipe: str | None = None  # in its place, in the files of release 0.1.0
    frequency_ghz: Array | None = None  # of each CMB map, if they have an axis of channels

    @property
    def channels(self) -> int:
        return 1 if self.frequency_ghz is None else len(self.frequency_ghz)

    @property
    def bins(self) -> int:
        return len(self.z_edges) - 1

    def contents(self, instrument: Instrument) -> tuple[dict[str, Any], dict[str, Any]]:
        """The arrays and attributes to store."""
        arrays = {
            "cmb/noise_cl": instrument.noise_cl,
            "cmb/beam": instrument.beam,
            "cmb/extra_cl": instrument.extra_cl,
            "galaxies/z_edges": self.z_edges,
            "galaxies/number_density": self.number_density,
            "galaxies/bias": self.bias,
        }
        if not instrument.noise_cl.any():
            del arrays["cmb/noise_cl"]
        if self.frequency_ghz is not None:
            arrays["cmb/frequency_ghz"] = self.frequency_ghz
        if self.channels > 1 and not instrument.extra_cl.any():
            del arrays["cmb/extra_cl"]
        if self.photo_z:
            arrays |= {"galaxies/nz": self.photo_z.nz, "galaxies/nz_redshift": self.photo_z.z}
        attributes = {"pixel_arcmin": self.patch.pixel_arcmin, "periodic": self.periodic}
        optional = {"wcs": self.wcs, "made_from": self.made_from}
        return arrays, stamp("dataset") | attributes | {k: v for k, v in optional.items() if v}


class Dataset:
    """An open dataset. Opening checks its shapes; a map is read and checked when asked for."""

    def __init__(self, path: Path, in_memory: h5py.File | None = None) -> None:
        self.path, self.seconds_reading = path, 0.0
        self._file = open_stored(path, "dataset") if in_memory is None else in_memory
        try:
            with reading(path):
                self._check_names()
                self._check_units()
                self.header = self._read_header()
        except InputError:
            self.close()
            raise

    def close(self) -> None:
        self._file.close()

    def __enter__(self) -> "Dataset":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __contains__(self, name: str) -> bool:
        return name in self._file

    def error(self, message: str) -> InputError:
        return InputError(f"{self.path}: {message}")

    def _check_names(self) -> None:
        """A misspelt optional entry would otherwise be ignored, and change the result."""
        for group, known in ENTRIES.items():
            found = self._file.get(group)
            for name in set(found if isinstance(found, h5py.Group) else ()) - set(known):
                close = difflib.get_close_matches(name, known, 1, 0.55)
                hint = f"did you mean {group}/{close[0]}?" if close else f"known are {known}"
                if close and close[0] not in found:
                    raise self.error(f"unknown entry {group}/{name}: {hint}")
                log.warning("%s: %s/%s is ignored: %s", self.path, group, name, hint)

    def _check_units(self) -> None:
        """Those that the file's writer noted in an attribute."""
        for name, wanted in UNITS.items():
            entry = self._file.get(name)
            if entry is not None and (unit := stated_unit(entry)):
                from kszhpc.readers.units import in_units_of, stated

                sizes = (in_units_of(unit, choice) or 0.0 for choice in wanted)
                if stated(unit) and not any(abs(size - 1) < 1e-6 for size in sizes):
                    raise self.error(
                        f"{name} says that it is in {unit}, but it must be in {wanted[0]}. "
                        "Convert it, or mend its attribute."
                    )

    def shape(self, name: str, *allowed: tuple[int | None, ...]) -> tuple[int, ...]:
        """An entry's shape, which must match one of `allowed`; None matches any length."""
        entry = self._file.get(name)
        if not isinstance(entry, h5py.Dataset):
            raise self.error(f"{name} is missing. docs/files.md lists what a dataset holds.")
        if entry.dtype.kind not in "fiub":
            raise self.error(f"{name} holds {entry.dtype}; store it as real numbers.")
        shape: tuple[int, ...] = entry.shape or ()
        if allowed and not any(
            len(shape) == len(wanted)
            and all(w in (None, n) for n, w in zip(shape, wanted, strict=True))
            for wanted in allowed
        ):
            wanted = " or ".join(str(w).replace("None", "any") for w in allowed)
            raise self.error(f"{name} has shape {shape}, but the other entries need {wanted}.")
        return shape

    def read(self, name: str, index: int | None = None, dtype: type = np.float32) -> Array:
        started = time.perf_counter()
        with reading(self.path), np.errstate(over="ignore"):
            entry = self._file[name]
            stored = np.asarray(entry[() if index is None else index])
            values: Array = np.asarray(missing_values(entry, stored), dtype)
        self.seconds_reading += time.perf_counter() - started
        return values

    def _values(self, name: str, shape: tuple[int | None, ...], positive: bool) -> Array:
        self.shape(name, shape)
        values = self.read(name, dtype=float)
        if (bad := ~np.isfinite(values) | (values <= 0 if positive else values < 0)).any():
            where = np.argwhere(bad)[0]
            need = "positive" if positive else "zero or more"
            raise self.error(f"{name}{where.tolist()} is {values[*where]}; it must be {need}.")
        return values

    def _read_header(self) -> Header:
        pixel, periodic = attribute(self._file, "pixel_arcmin"), attribute(self._file, "periodic")
        if not isinstance(pixel, int | float) or not 0.05 <= pixel <= 600:
            raise self.error(f"attribute pixel_arcmin is {pixel!r}; give 0.05 to 600 arcminutes.")
        if isinstance(periodic, str | np.ndarray) or periodic not in (True, False):
            raise self.error(f"attribute periodic is {periodic!r}; store True or False.")
        *stacked, ny, nx = self.shape("cmb/temperature", (None, None), (None, None, None))
        frequencies = self._frequencies(stacked)
        self._stacked = tuple(stacked)
        bins = self.shape(OVERDENSITY, (None, ny, nx))[0]
        if not (1 <= bins <= MAX_BINS and 4 <= min(ny, nx) <= max(ny, nx) <= MAX_SIDE):
            raise self.error(
                f"{bins} bins of {ny} × {nx} pixels; the limits are 1 to {MAX_BINS} bins and "
                f"4 to {MAX_SIDE} pixels a side."
            )
        if "cmb/noise_cl" in self or attribute(self._file, "version") == 1:
            self.shape("cmb/noise_cl", (*stacked, None))
        for name in ("cmb/mask", "cmb/ivar"):
            if name in self:
                self.shape(name, *{(ny, nx), (*stacked, ny, nx)})
        if "cmb/modulations" in self:
            self.shape("cmb/modulations", (None, ny, nx))
        if "galaxies/mask" in self:
            self.shape("galaxies/mask", (ny, nx), (bins, ny, nx))
        edges = self._values("galaxies/z_edges", (bins + 1,), positive=False)
        if (np.diff(edges) <= 0).any() or edges[-1] > MAX_REDSHIFT:
            raise self.error(f"galaxies/z_edges must be rising redshifts up to {MAX_REDSHIFT:g}.")
        photo_z = None
        if "galaxies/nz" in self:
            z = self._values("galaxies/nz_redshift", (None,), positive=False)
            nz = self._values("galaxies/nz", (bins, len(z)), positive=False)
            photo_z = RedshiftDistributions.checked(z, nz, f"{self.path}: galaxies/nz")
        return Header(
            patch=Patch(ny, nx, float(pixel)),
            periodic=bool(periodic),
            z_edges=edges,
            number_density=self._values("galaxies/number_density", (bins,), positive=True),
            bias=self._values("galaxies/bias", (bins,), positive=True),
            photo_z=photo_z,
            wcs=attribute(self._file, "wcs"),
            made_from=attribute(self._file, "made_from"),
            recipe=attribute(self._file, "recipe"),
            frequency_ghz=frequencies,
        )

    def _frequencies(self, stacked: list[int]) -> Array | None:
        if not stacked and "cmb/frequency_ghz" not in self:
            return None
        if "cmb/frequency_ghz" not in self or stacked == [0]:
            raise self.error(
                f"cmb/temperature has shape {self.shape('cmb/temperature')}. Store one map as "
                "(ny, nx), or give cmb/frequency_ghz for each of its channels."
            )
        values = self._values("cmb/frequency_ghz", tuple(stacked or [1]), positive=True)
        if not 10 <= values.min() <= values.max() <= 1000:
            raise self.error(f"cmb/frequency_ghz is {values.tolist()}; give 10 to 1000 GHz.")
        return values

    def spectrum(
        self, name: str, band: Band, least: float = 0.0, rows: tuple[int, ...] = ()
    ) -> Array:
        """Spectra over all of the grid's l. Inside the band they must be given, and ≥ `least`."""
        length = self.shape(name, (*rows, None))[-1]
        if length <= band.l_max:
            raise self.error(
                f"{name} ends at l = {length - 1}, short of model.l_max = {band.l_max}. "
                "Extend it, or lower model.l_max."
            )
        cl = self.read(name, dtype=float)
        bad = ~np.isfinite(cl) | (cl < least)
        if (inside := np.argwhere(bad & band.contains(np.arange(length)))).size:
            raise self.error(
                f"{name} is {cl[*inside[0]]} at l = {inside[0][-1]}, between model.l_split and "
                f"model.l_max, where it must be {'positive' if least > 0 else 'a power'}. "
                "Mend it, or narrow that range."
            )
        # Outside the band, gaps take the value at the band's nearer edge.
        edge = cl[..., np.clip(np.arange(length), band.l_split + 1, band.l_max)]
        return extend(np.where(bad, edge, cl), self.header.patch.l_corner + 1)

    def optional_spectrum(self, name: str, band: Band, default: float, least: float = 0.0) -> Array:
        if name in self:
            return self.spectrum(name, band, least)
        return np.full(self.header.patch.l_corner + 1, default)

    def instrument(self, band: Band) -> Instrument:
        """With several channels, they come first. Noise that is not stated is 0."""
        tiny, rows, length = (
            float(np.finfo(float).tiny),
            self._stacked,
            self.header.patch.l_corner + 1,
        )
        noise, beam = (
            self.spectrum(name, band, tiny, rows)
            if name in self
            else np.full((*rows, length), absent)
            for name, absent in (("cmb/noise_cl", 0.0), ("cmb/beam", 1.0))
        )
        if rows and "cmb/extra_cl" in self and len(self.shape("cmb/extra_cl")) > 1:
            extra = self.spectrum("cmb/extra_cl", band, -math.inf, 2 * rows)
            values = np.linalg.eigvalsh(extra.T)
            if (values[:, 0] < -1e-5 * values[:, -1]).any() or not np.allclose(
                extra, extra.swapaxes(0, 1), 1e-4, 0
            ):
                raise self.error("cmb/extra_cl must be a symmetric, positive matrix at each l.")
        else:
            extra = self.optional_spectrum("cmb/extra_cl", band, 0.0)
        if self.header.channels == 1:
            return Instrument(noise.ravel(), beam.ravel(), extra.ravel())
        return Instrument(noise, np.maximum(beam, 1e-8), extra)

    def tracer_spectra(self, band: Band) -> TracerSpectra | None:
        if not any(name in self for name in SPECTRA.values()):
            return None
        gg, ge, ee = (
            self.spectrum(name, band, -math.inf if part == "ge" else 0.0, (self.header.bins,))
            for part, name in SPECTRA.items()
        )
        if (band.restrict(ge**2 - 1.01 * gg * ee) > 0).any():
            raise self.error(
                "spectra/P_ge² exceeds P_gg × P_ee, which no two fields can do. Check that the "
                "three are raw C_l in the same units."
            )
        return TracerSpectra(gg, ge, np.maximum(ee, ge**2 / np.maximum(gg, np.finfo(float).tiny)))

    def field(self, name: str, index: int | None, seen: Array | None) -> Array:
        """A map with zeros wherever it is not `seen`, and checked everywhere else."""
        values = self.read(name, index)
        if seen is not None:
            values = np.where(seen, values, np.float32(0))
        if not -LARGEST_VALUE < values.min() <= values.max() < LARGEST_VALUE:
            bad = np.argwhere(~(np.abs(values) < LARGEST_VALUE))
            label = (
                name
                if index is None
                else f"{name}, {'bin' if name.startswith(('galaxies', 'truth')) else 'channel'} {index},"
            )
            raise self.error(
                f"{label} has {len(bad)} NaN, infinite or UNSEEN pixels, the first at "
                f"{tuple(bad[0].tolist())}. Mend them, or give them 0 in the mask."
            )
        return values

    def _weights(self, name: str, index: int | None = None, seen: Array | None = None) -> Array:
        weights = self.field(name, index, seen)
        if weights.min() < 0 or weights.max(axis=(-2, -1)).min() <= 0:
            raise self.error(f"{name} must be positive where observed, and 0 elsewhere.")
        return weights

    @cached_property
    def _cmb_mask(self) -> Array | None:
        return self._weights("cmb/mask") > 0 if "cmb/mask" in self else None

    @cached_property
    def ivar(self) -> Array | None:
        return self._weights("cmb/ivar", seen=self._cmb_mask) if "cmb/ivar" in self else None

    @cached_property
    def observed(self) -> Array | None:
        """Where the CMB map has data; None for everywhere."""
        seen = self._cmb_mask if self.ivar is None else self.ivar > 0
        return None if seen is None or seen.all() else seen

    @cached_property
    def temperature(self) -> Array:
        return self.field("cmb/temperature", None, self.observed)

    def channel(self, index: int) -> tuple[Array, Array | None, Array | None]:
        """One CMB map, where it is observed (None for everywhere), and its ivar."""
        maps = (self.temperature, self.observed, self.ivar)
        temperature, seen, ivar = (m if m is None or m.ndim == 2 else m[index] for m in maps)
        assert temperature is not None
        return temperature, None if seen is None or seen.all() else seen, ivar

    @property
    def observed_at_all(self) -> Array | None:
        """In any channel."""
        seen = self.observed
        return seen if seen is None or seen.ndim == 2 else np.asarray(seen.any(0))

    def modulations(self) -> Array:
        if "cmb/modulations" not in self:
            return np.zeros((0, *self.header.patch.shape), np.float32)
        return self.field("cmb/modulations", None, self.observed_at_all)

    def mock_has(self, feature: str) -> bool | None:
        """Whether kszhpc made it with "foregrounds" or "unresolved_velocity"; None if it is no mock."""
        made = self.header.made_from or self.header.recipe or ""
        if re.search(r'"(prepare\.)?agora[".]', made):
            return feature == "unresolved_velocity"
        is_mock = "large_scale_galaxies" in self._file.attrs and made
        return bool(attribute(self._file, feature, False)) if is_mock else None

    @property
    def lacks_large_scales(self) -> bool:
        """True of a mock whose large-scale galaxies are unrelated to its velocity."""
        return not attribute(self._file, "large_scale_galaxies", True)

    @property
    def mask_per_bin(self) -> bool:
        return "galaxies/mask" in self and self._file["galaxies/mask"].ndim == 3

    def _completeness(self, index: int | None) -> Array:
        weights = self._weights("galaxies/mask", index)
        if weights.max() > 1.001:
            raise self.error(
                f"galaxies/mask reaches {weights.max():g}. It is a completeness: scale it to 0–1."
            )
        return np.minimum(weights, 1)

    @cached_property
    def _shared_completeness(self) -> Array | None:
        weights = self._completeness(None) if "galaxies/mask" in self else None
        return None if weights is None or weights.min() == 1 else weights

    def completeness(self, index: int) -> Array | None:
        """The share of a bin's galaxies that is observed; None for all, everywhere."""
        return self._completeness(index) if self.mask_per_bin else self._shared_completeness

    def galaxies(self, index: int) -> Array:
        weights = self.completeness(index)
        return self.field(OVERDENSITY, index, None if weights is None else weights > 0)

    def electrons(self, index: int) -> Array:
        """The true δe of a mock."""
        if "truth/electrons" not in self:
            raise self.error(
                "truth/electrons is missing. A mock stores it with simulate.store_electrons = true."
            )
        self.shape("truth/electrons", (self.header.bins, *self.header.patch.shape))
        return self.field("truth/electrons", index, None)
