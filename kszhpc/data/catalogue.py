"""Catalogues in FITS, HDF5, npz, CSV or ECSV, as streams of columns."""

import difflib
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, Protocol

import h5py
import numpy as np
from astropy.io import fits

from kszhpc.cluster.hdf5 import open_file
from kszhpc.data.catalogue_text import TextCatalogue
from kszhpc.data.fitsfile import choose_hdu, is_healpix, open_fits, table_chunks
from kszhpc.data.stored import attribute, reading
from kszhpc.errors import InputError
from kszhpc.sky.patch import Array
from kszhpc.text import describe

CHUNK_ROWS = 2**18
USUAL_NAMES = {
    "ra": ("ra", "radeg", "ra_deg", "raj2000", "alpha_j2000", "coord_ra", "target_ra", "totra"),
    "dec": (
        *("dec", "decdeg", "dec_deg", "dej2000", "decj2000", "delta_j2000", "coord_dec"),
        *("target_dec", "totdec"),
    ),
    "z": ("z", "redshift", "zred", "z_phot_median", "z_phot", "zphot", "photo_z", "totz"),
}


class Table(Protocol):
    path: Path
    names: list[str]
    units: dict[str, str]

    def chunks(self, names: list[str]) -> Iterator[list[Array]]: ...


class FitsCatalogue:
    def __init__(self, path: Path, extension: str | int | None) -> None:
        self.path, self._extension = path, extension
        with open_fits(path, "a catalogue") as hdus:
            hdu = choose_hdu(hdus, extension, path)
            self.names, self.units = [], {}
            if isinstance(hdu, fits.BinTableHDU | fits.TableHDU):
                self.names = list(hdu.columns.names)
                self.units = {column.name: column.unit for column in hdu.columns if column.unit}
            placed = any(name.lower() in USUAL_NAMES["ra"] for name in self.names)
            if not self.names or (is_healpix(hdu) and not placed):
                kind = "a HEALPix map" if self.names else "an image"
                raise InputError(
                    f"{path}: this is {kind}, not a catalogue. Maps go in [prepare.galaxies]."
                )

    def chunks(self, names: list[str]) -> Iterator[list[Array]]:
        with open_fits(self.path, "a catalogue") as hdus:
            yield from table_chunks(choose_hdu(hdus, self._extension, self.path), names)


class Hdf5Catalogue:
    """A group with an array for each column, or one array of records."""

    def __init__(self, path: Path, group: str | int | None) -> None:
        self.path = path
        with reading(path), open_file(path) as file:
            if str(attribute(file, "format")).startswith("kszhpc-"):
                raise InputError(f"{path}: this is a {attribute(file, 'format')}, not a catalogue.")
            entries = {"/": file}
            file.visititems(lambda name, entry: entries.update({name: entry}))
            tables = {
                name: found
                for name, e in entries.items()
                if len(found := _columns(e)) > (group is None)
            }
            self._name = (
                str(group).strip("/") or "/" if group is not None else next(iter(tables), "")
            )
            if self._name not in tables or (group is None and len(tables) > 1):
                raise InputError(f"{path}: set prepare.catalogue.table to one of {list(tables)}.")
            self.names, entry = tables[self._name], file[self._name]
            stated = {
                name: attribute(entry[name], "unit") or attribute(entry[name], "units")
                for name in (self.names if isinstance(entry, h5py.Group) else ())
            }
            self.units = {name: str(unit) for name, unit in stated.items() if unit}

    def chunks(self, names: list[str]) -> Iterator[list[Array]]:
        with reading(self.path), open_file(self.path) as file:
            entry = file[self._name]
            columns = [
                entry[n] if isinstance(entry, h5py.Group) else entry.fields(n) for n in names
            ]
            for first in range(0, max(map(len, columns)), CHUNK_ROWS):
                yield [column[first : first + CHUNK_ROWS] for column in columns]


def _columns(entry: Any) -> list[str]:
    if isinstance(entry, h5py.Dataset):
        return list(entry.dtype.names or ())
    arrays = entry.items() if isinstance(entry, h5py.Group) else ()
    return [n for n, a in arrays if isinstance(a, h5py.Dataset) and a.ndim and not a.dtype.names]


class NpzCatalogue:
    """An array for each column, or arrays of records. Nothing is ever unpickled."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._members: dict[str, str] = {}
        self.units: dict[str, str] = {}
        with self._archive() as archive:
            for member in archive.namelist():
                if member.endswith(".npy"):
                    with archive.open(member) as stream:
                        fields = _npy_header(stream)[1].names or [member.removesuffix(".npy")]
                    self._members |= dict.fromkeys(fields, member)
        self.names = list(self._members)
        if not self.names:
            raise InputError(
                f"{path}: this zip archive holds no NumPy arrays. Save a spreadsheet as CSV."
            )

    @contextmanager
    def _archive(self) -> Iterator[zipfile.ZipFile]:
        try:
            with zipfile.ZipFile(self.path) as archive:
                yield archive
        except (zipfile.BadZipFile, zlib.error, ValueError, EOFError) as error:
            raise InputError(
                f"{self.path}: the archive is damaged ({error}). Copy it again."
            ) from None

    def chunks(self, names: list[str]) -> Iterator[list[Array]]:
        with self._archive() as archive, ExitStack() as stack:
            streams = [stack.enter_context(archive.open(self._members[name])) for name in names]
            headers = [_npy_header(stream) for stream in streams]
            for name, (shape, dtype) in zip(names, headers, strict=True):
                if dtype.hasobject or len(shape) != 1:
                    what = (
                        "pickled objects, which are never loaded"
                        if dtype.hasobject
                        else f"shape {shape}"
                    )
                    raise InputError(
                        f"{self.path}: {name} has {what}. Save one number for each row."
                    )
            for _ in range(0, max(shape[0] for shape, _ in headers), CHUNK_ROWS):
                blocks = (
                    np.frombuffer(stream.read(CHUNK_ROWS * dtype.itemsize), dtype)
                    for stream, (_, dtype) in zip(streams, headers, strict=True)
                )
                yield [
                    b[name] if b.dtype.names else b for name, b in zip(names, blocks, strict=True)
                ]


def _npy_header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    formats = np.lib.format
    old = formats.read_magic(stream) == (1, 0)
    shape, _, dtype = (formats.read_array_header_1_0 if old else formats.read_array_header_2_0)(
        stream
    )
    return shape, dtype


def open_catalogue(path: Path, table: str | int | None = None) -> Table:
    """By the file's content, whatever its name."""
    kind = describe(path)
    if kind in ("a FITS file", "a gzip file"):
        return FitsCatalogue(path, table)
    if kind == "an HDF5 file":
        return Hdf5Catalogue(path, table)
    if kind.startswith("a zip archive"):
        return NpzCatalogue(path)
    if kind == "a text file":
        return TextCatalogue(path)
    raise InputError(f"{path}: this is {kind}. A catalogue must be FITS, HDF5, npz, CSV or ECSV.")


def find_column(table: Table, key: str, wanted: str | None) -> str:
    """The column that the config names, in any letter case, or else the one with a usual name."""
    choices = (wanted.strip().lower(),) if wanted else USUAL_NAMES[key]
    found = [name for name in table.names if name.strip().lower() in choices]
    if wanted and found.count(wanted) == 1:
        return wanted
    if len(found) == 1:
        return found[0]
    close = (
        found or difflib.get_close_matches(wanted or key, table.names, 4, 0.5) or table.names[:12]
    )
    problem = "several columns could be" if found else "no column is"
    raise InputError(
        f"{table.path}: {problem} {wanted or key}. Set prepare.catalogue.{key} to one of its "
        f"columns, such as {close}."
    )


def numbers(table: Table, names: list[str]) -> Iterator[list[Array]]:
    """Chunks of columns of equal length, as float64."""
    for chunk in table.chunks(names):
        for name, column in zip(names, chunk, strict=True):
            if column.ndim != 1 or column.dtype.kind not in "fiub":
                raise InputError(
                    f"{table.path}: column {name} does not hold one number for each row."
                )
            if len(column) != len(chunk[0]):
                raise InputError(f"{table.path}: columns {names[0]} and {name} differ in length.")
        yield [column.astype(float) for column in chunk]
