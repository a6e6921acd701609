"""Text tables of numbers: noise curves, beams, spectra and n(z)."""

import logging
import re
from pathlib import Path

import numpy as np

from kszhpc.errors import InputError
from kszhpc.sky.patch import Array
from kszhpc.text import read_text

log = logging.getLogger(__name__)

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|nan|inf(inity)?)", re.IGNORECASE)
_BARE_EXPONENT = re.compile(r"([+-]?\d*\.\d+)([+-]\d{3})")  # Fortran drops the E before 3 digits


def parse_number(cell: str) -> float | None:
    """A number as Python or Fortran writes it, or None."""
    cell = cell.strip().strip("\"'").strip().replace("\u2212", "-")
    if bare := _BARE_EXPONENT.fullmatch(cell):
        cell = f"{bare[1]}e{bare[2]}"
    return float(cell.lower().replace("d", "e")) if _NUMBER.fullmatch(cell) else None


def _cells(line: str) -> list[str]:
    """Split a row. Beside semicolons or tabs, a comma is a decimal mark, not a separator."""
    line = line.partition("#")[0].strip()
    for separator in ";|\t":
        if separator in line:
            cells = (
                line.split() if separator == "\t" and "\t\t" not in line else line.split(separator)
            )
            break
    else:
        spaced = re.search(r"[^,\s]\s+[^,\s]", line)
        cells = line.split(",") if "," in line and not spaced else line.split()
    cells = [cell.strip().strip('"') for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    while cells and not cells[0] and "|" in line:
        cells.pop(0)
    return cells


def read_table(path: Path, role: str) -> Array:
    """Rows × columns, with a first column that rises. Titles above the numbers are skipped."""
    rows: list[list[float]] = []
    for number, line in enumerate(read_text(path, role).rstrip("\x1a").splitlines(), 1):
        cells = _cells(line)
        values = [parse_number(cell) for cell in cells]
        if not cells or line.lstrip().startswith(("%", "!")):
            continue
        if any(re.fullmatch(r"[+-]?[\d.]+,\d+([eEdD][+-]?\d+)?", cell) for cell in cells):
            raise InputError(
                f"{path}, line {number}: `{line.strip()[:60]}` has a comma inside a number. Save "
                "the table with decimal points and no thousands separators."
            )
        numbers = [value for value in values if value is not None]
        lead = re.split(r"[\s,;|]+", line.strip(" \t|"))[:2]
        if not rows and (len(lead) < 2 or None in map(parse_number, lead)):
            continue  # a title or a row of names
        if len(numbers) < len(cells) or (rows and len(numbers) != len(rows[0])):
            raise InputError(
                f"{path}, line {number}: `{line.strip()[:60]}` is not a row of "
                f"{len(rows[0]) if rows else 'plain'} numbers. Mend it, or start it with #."
            )
        rows.append(numbers)
    if len(rows) < 2:
        raise InputError(f"{path}: {role} needs at least two columns and two rows of numbers.")
    table = np.array(rows)
    if not np.isfinite(table[:, 0]).all() or table[0, 0] < 0 or (np.diff(table[:, 0]) <= 0).any():
        raise InputError(
            f"{path}: the first column of {role} must rise from row to row, from 0 up."
        )
    counted = table.shape[1] > 2 and (np.diff(table[:, 0]) == 1).all()
    if counted and (np.diff(table[:, 1]) >= 1).all() and (table[:, 1] % 1 == 0).all():
        raise InputError(f"{path}: the first column looks like row numbers. Delete it.")
    return table


def _columns(path: Path, role: str, columns: range, l_max: int) -> tuple[Array, Array]:
    table = read_table(path, role)
    if table.shape[1] < columns.stop:
        raise InputError(
            f"{path}: {role} needs {columns.stop} columns, l first, but has {table.shape[1]}."
        )
    if table[-1, 0] < l_max:
        raise InputError(
            f"{path}: {role} ends at l = {table[-1, 0]:g}, short of model.l_max = {l_max}. "
            "Extend it, or lower model.l_max."
        )
    return table[:, 0], table[:, columns].T


def read_spectrum(
    path: Path, role: str, column: int, form: str, l_range: tuple[int, int], positive: bool
) -> Array:
    """C_l at every l up to the table's last good row, which must cover `l_range`.

    Rows that are missing, or not `positive` when they have to be, take their neighbours' values
    outside that range, and are an error inside it.
    """
    ell, (cl,) = _columns(path, role, range(column, column + 1), l_range[1])
    good = np.isfinite(cl) & (cl > 0 if positive else cl >= 0)
    if form == "dl":
        good &= ell > 0
        cl = cl * 2 * np.pi / np.maximum(ell * (ell + 1), 1)
    inside = (ell > l_range[0]) & (ell <= l_range[1])
    if (bad := np.flatnonzero(inside & ~good)).size:
        raise InputError(
            f"{path}: {role} is {cl[bad[0]]:g} at l = {ell[bad[0]]:g}, where it is needed. Mend "
            "the row, or move model.l_split or model.l_max past it."
        )
    ell, cl = ell[good], cl[good]
    if not ell.size or ell[0] > l_range[0] + 1 or ell[-1] < l_range[1]:
        raise InputError(
            f"{path}: {role} must have values from model.l_split = {l_range[0]} to model.l_max = "
            f"{l_range[1]}. Extend it, or narrow that range."
        )
    every = np.arange(min(int(ell[-1]), 10**6) + 1)
    if not positive:
        return np.interp(every, ell, cl)
    return np.asarray(np.exp(np.interp(every, ell, np.log(cl))))


def read_beam(path: Path, l_range: tuple[int, int]) -> Array:
    """B_l from the second column, normalised to 1 at the first row."""
    beam = read_spectrum(path, "the beam table", 1, "cl", l_range, positive=True)
    if beam.max() > 1.2 * beam[0] or beam[min(10, len(beam) - 1)] < 0.9 * beam[0]:
        raise InputError(
            f"{path}: this does not fall gently with l, so it is no beam. Check experiment.beam_table."
        )
    if abs(beam[0] - 1) > 1e-3:
        log.info("%s: dividing the beam by its first value, %g", path, beam[0])
    return np.asarray(beam / beam[0])


def read_bin_spectra(path: Path, role: str, bins: int, l_max: int) -> Array:
    """One C_l for each bin, at every l: (bins, l)."""
    ell, columns = _columns(path, role, range(1, bins + 1), l_max)
    every = np.arange(min(int(ell[-1]), 10**6) + 1)
    return np.array([np.interp(every, ell, cl) for cl in columns])
