"""Opening a file of columns by its content, and finding the columns of a catalogue."""

import difflib
from collections.abc import Collection
from pathlib import Path

from kszhpc import files
from kszhpc.errors import InputError
from kszhpc.readers.columns import Columns, short_name
from kszhpc.readers.columns_fits import FitsColumns
from kszhpc.readers.columns_hdf5 import Hdf5Columns
from kszhpc.readers.columns_numpy import NumpyColumns
from kszhpc.readers.columns_parquet import ParquetColumns
from kszhpc.readers.columns_text import TextColumns


def open_columns(
    path: Path,
    part: str | int | None = None,
    key: str = "prepare.catalogue.table",
    role: str = "a catalogue",
    hints: Collection[str] = (),
) -> Columns:
    """`part` is the FITS extension or HDF5 group, and `key` is where the config names it."""
    with files.unpacked(path) as (_, kind):
        if kind == files.FITS:
            return FitsColumns(path, part, key, role)
        if kind == files.HDF5:
            return Hdf5Columns(path, part, key)
        if kind in (files.ZIP, files.NPY):
            return NumpyColumns(path)
        if kind in (files.PARQUET, files.FOLDER):
            return ParquetColumns(path)
        if kind == files.TEXT:
            return TextColumns(path, hints)
    raise InputError(
        f"{path}: this is {kind}, but {role} must be FITS, HDF5, Parquet, NumPy or text."
    )


def matching_columns(table: Columns, choices: Collection[str]) -> list[str]:
    """Those named as one of the choices: exactly, else in any case, else in any group."""
    lowered = {choice.strip().strip("/").lower() for choice in choices}
    return (
        [name for name in table.names if len(choices) == 1 and name in choices]
        or [name for name in table.names if name.strip().lower() in lowered]
        or [name for name in table.names if short_name(name) in lowered]
    )


def find_column(table: Columns, key: str, choices: Collection[str]) -> str:
    """The one column among the choices. `key` names it in [prepare.catalogue]."""
    if len(found := matching_columns(table, choices)) == 1:
        return found[0]
    wanted = next(iter(choices))
    close = found or difflib.get_close_matches(wanted, table.names, 4, 0.5) or table.names[:12]
    problem = "several columns could be" if found else "no column is"
    raise InputError(
        f"{table.path}: {problem} {wanted}. Set prepare.catalogue.{key} to one of its columns, "
        f"such as {close}."
    )
