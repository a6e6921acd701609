"""Opening a FITS sky map of either kind."""

import re
from typing import Protocol

import numpy as np
from astropy.io import fits

from kszhpc.config.survey_files import SkyMap
from kszhpc.data.dataset import LARGEST_VALUE
from kszhpc.data.fitsfile import choose_hdu, is_healpix, open_fits
from kszhpc.data.healpix import HealpixRegion
from kszhpc.data.rectangular import RectangularRegion
from kszhpc.errors import InputError
from kszhpc.sky.patch import Array
from kszhpc.sky.projection import Positions, Projection

MICROKELVIN = {"K": 1e6, "mK": 1e3, "uK": 1.0}


class Region(Protocol):
    """The pixels of a map around a patch, as a flat list. A place of -1 is outside it."""

    frame: str
    planes: int
    pixel_rad: tuple[float, float]  # typical height and width
    l_limit: float  # the highest multipole that the pixels hold

    def default_plane(self) -> int: ...

    def unit(self, plane: int) -> str | None: ...

    def read(self, plane: int) -> Array: ...

    def positions(self) -> Positions: ...

    def areas_sr(self) -> Array: ...

    def neighbours(self, places: Array) -> Array: ...

    def nearest(self, positions: Positions) -> Array: ...

    def interpolate(
        self, values: Array, positions: Positions, l_pass: float, l_stop: float
    ) -> Array:
        """Band-limited interpolation: unchanged up to l_pass, and nothing from l_stop."""


def open_region(source: SkyMap, key: str, projection: Projection) -> Region:
    """Reads the header alone. `key` is the config section, for messages."""
    with open_fits(source.path, key) as hdus:
        hdu = choose_hdu(hdus, source.hdu, source.path)
        if is_healpix(hdu):
            return HealpixRegion(source, key, hdu, projection)
        if isinstance(hdu, fits.BinTableHDU | fits.TableHDU):
            raise InputError(
                f"{source.path}: this is a table with columns {hdu.columns.names[:6]} and no "
                f"HEALPix header, such as a catalogue; {key} needs a map."
            )
        if len(hdu.shape) < 2:
            raise InputError(f"{source.path}: extension {source.hdu} holds no image.")
        return RectangularRegion(source, key, hdu, projection)


def read_values(region: Region, plane: int | None = None) -> Array:
    """With NaN for UNSEEN and for whatever the file lacks."""
    with np.errstate(over="ignore"):
        values = region.read(region.default_plane() if plane is None else plane)
    values[~(np.abs(values) < LARGEST_VALUE)] = np.nan
    return values


def sample(region: Region, values: Array, positions: Positions) -> Array:
    """The value of the pixel that each position falls in, or 0 where there is none."""
    return np.asarray(
        np.append(np.nan_to_num(values), values.dtype.type(0))[region.nearest(positions)]
    )


def temperature_unit(text: str | None) -> str | None:
    """`K`, `mK` or `uK` from the ways that headers spell them, or None."""
    spelt = re.sub(r"[\s_,\\{}$-]|cmb|thermodynamic|thermo", "", (text or "").lower())
    prefix = re.fullmatch(r"(|m|milli|u|µ|μ|mu|micro)k(elvin)?", spelt)
    return prefix and {"": "K", "m": "mK", "milli": "mK"}.get(prefix[1], "uK")
