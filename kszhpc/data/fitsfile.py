"""What the FITS readers share."""

import logging
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from kszhpc.errors import InputError
from kszhpc.sky.patch import Array
from kszhpc.text import describe

log = logging.getLogger(__name__)

CHUNK_BYTES = 2**24


@contextmanager
def open_fits(path: Path, role: str) -> Iterator[fits.HDUList]:
    kind = describe(path)
    if kind not in ("a FITS file", "a gzip file"):
        raise InputError(f"{path}: this is {kind}, but {role} must be a FITS file.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyWarning)
        warnings.filterwarnings("error", "File may have been truncated")
        try:
            with fits.open(path, memmap=False) as hdus:
                yield hdus
        except (OSError, EOFError, zlib.error, AstropyWarning, fits.VerifyError) as error:
            reason = str(error).split(". ")[0]
            raise InputError(
                f"{path}: {role} is not a whole FITS file ({reason}). Copy it again."
            ) from None


def choose_hdu(hdus: fits.HDUList, wanted: int | str | None, path: Path) -> Any:
    """The named extension, else the first that holds data."""
    if wanted is not None:
        try:
            return hdus[wanted]
        except (KeyError, IndexError):
            names = [hdu.name for hdu in hdus]
            raise InputError(f"{path}: there is no extension {wanted!r}; it has {names}.") from None
    for hdu in hdus:
        if hdu.header.get("NAXIS", 0) >= 2:
            return hdu
    raise InputError(f"{path}: this FITS file holds no image or table.")


def is_healpix(hdu: Any) -> bool:
    header = hdu.header
    marked = str(header.get("PIXTYPE", "")).upper() == "HEALPIX" or "NSIDE" in header
    return isinstance(hdu, fits.BinTableHDU) and (marked or "ORDERING" in header)


def table_chunks(hdu: Any, names: list[str]) -> Iterator[list[Array]]:
    """Columns of a table in native byte order, a few megabytes of rows at a time."""
    if not isinstance(hdu, fits.BinTableHDU):
        yield [np.asarray(hdu.data[name]) for name in names]
        return
    layout, info = hdu.columns.dtype.newbyteorder(">"), hdu.fileinfo()
    total, step = hdu.header["NAXIS2"], max(1, CHUNK_BYTES // layout.itemsize)
    info["file"].seek(info["datLoc"])
    for first in range(0, total, step):
        size = min(step, total - first) * layout.itemsize
        block = info["file"].read(size)
        if len(block) < size:
            raise EOFError("it ends inside its table")
        rows = np.frombuffer(block, layout)
        yield [_physical(rows[name], hdu.columns[name]) for name in names]


def _physical(raw: Array, column: fits.Column) -> Array:
    if column.format.endswith("L"):
        return np.asarray(raw == ord("T"))
    values = raw.astype(raw.dtype.newbyteorder("="))
    if column.null is not None and values.dtype.kind in "iu":
        values = np.where(values == column.null, np.nan, values)
    if column.bscale not in (None, 1) or column.bzero not in (None, 0):
        values = values.astype(float) * (column.bscale or 1) + (column.bzero or 0)
    return values


def settle(path: Path, key: str, stated: str | None, configured: str | None, choices: str) -> str:
    """A property that the header or the config must give. The config wins, but not silently."""
    if stated and configured and stated != configured:
        log.warning("%s: the header says %s, but %s = %s is used", path, stated, key, configured)
    chosen = configured or stated
    if chosen is None:
        what = key.rpartition(".")[2]
        raise InputError(f"{path}: the header does not give the {what}. Set {key} to {choices}.")
    return chosen
