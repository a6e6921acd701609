"""CSV and ECSV catalogues, streamed."""

import csv
import itertools
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from kszhpc.data.tables import parse_number
from kszhpc.errors import InputError
from kszhpc.sky.patch import Array
from kszhpc.text import open_text

ROLE = "a CSV or ECSV catalogue"
CHUNK_BYTES = 2**23
MAX_HEADER_LINES, MAX_LINE = 5000, 2**20
MISSING = {"", "na", "n/a", "#n/a", "null", "none", "--", "-"}
ANGLES = {"deg", "degree", "degrees", "rad", "radians"}
FLAGS = {"true": 1.0, "false": 0.0}


def _split(line: str, separator: str | None) -> list[str]:
    line = line if separator else line.strip().replace("\t", " ")
    cells = next(csv.reader([line], delimiter=separator or " ", skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


class TextCatalogue:
    """The names are in the last line before the first row that holds two numbers."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.units: dict[str, str] = {}
        above: list[str] = []
        with open_text(path, ROLE) as stream:
            for line in itertools.islice(
                iter(lambda: stream.readline(MAX_LINE), ""), MAX_HEADER_LINES
            ):
                if len(line) >= MAX_LINE:
                    raise InputError(f"{path}: a line is over {MAX_LINE} characters, the limit.")
                if self._is_first_row(line, above):
                    break
                above.append(line)
            else:
                raise InputError(
                    f"{path}: found no line of column names followed by rows of numbers. A "
                    "catalogue needs a header such as `ra,dec,z`."
                )
        self._skipped = len(above)
        if above[0].startswith("# %ECSV"):
            self._read_units(above)

    def _is_first_row(self, line: str, above: list[str]) -> bool:
        headers = [text.lstrip("# ") for text in above if text.strip(' \t\n,;|"-')]
        if not headers or line.lstrip().startswith("#"):
            return False
        self._separator = next((s for s in "\t;|," if s in headers[-1]), None)
        self.names, self.units = _split(headers[-1], self._separator), {}
        units = [cell.strip("[]()").lower() for cell in self.names]
        if len(headers) > 1 and sum(unit in ANGLES for unit in units) >= 2:
            self.names = _split(headers[-2], self._separator)  # the row of units is under the names
            self.units = dict(zip(self.names, units, strict=False))
        numbers = [parse_number(cell.replace(",", ".")) for cell in _split(line, self._separator)]
        named = sum(parse_number(name) is None for name in self.names if name)
        return named >= 2 and sum(n is not None for n in numbers) >= 2

    def _read_units(self, header: list[str]) -> None:
        from astropy.table.meta import YamlParseError, get_header_from_yaml

        try:
            meta = get_header_from_yaml(
                [line[2:].rstrip() for line in header[1:] if line[:1] == "#"]
            )
            self.units = {c["name"]: str(c["unit"]) for c in meta["datatype"] if "unit" in c}
        except (YamlParseError, KeyError, TypeError):
            raise InputError(
                f"{self.path}: its ECSV header is not valid. Write it again."
            ) from None

    def chunks(self, names: list[str]) -> Iterator[list[Array]]:
        wanted, first = [self.names.index(name) for name in names], self._skipped + 1
        with open_text(self.path, ROLE) as stream:
            for _ in range(self._skipped):
                stream.readline()
            while lines := stream.readlines(CHUNK_BYTES):
                if re.search(r"^\W*(grand )?(totals?|sum)\W", "".join(lines[-3:]), re.I | re.M):
                    raise InputError(f"{self.path}: it ends with a row of totals. Delete that row.")
                table = self._quickly(lines, wanted)
                yield list((self._carefully(lines, wanted, first) if table is None else table).T)
                first += len(lines)

    def _quickly(self, lines: list[str], wanted: list[int]) -> Array | None:
        """NumPy's parser, for rows that are plain and all of the right length."""
        text = "".join(lines)
        cells = text.count(self._separator) + len(lines) if self._separator else len(text.split())
        if cells != len(lines) * len(self.names) or '"' in text or "#" in text:
            return None
        try:
            with warnings.catch_warnings(action="ignore"):
                return np.loadtxt(lines, delimiter=self._separator, usecols=wanted, ndmin=2)
        except ValueError:
            return None

    def _carefully(self, lines: list[str], wanted: list[int], first: int) -> Array:
        rows = []
        for number, line in enumerate(lines, first):
            cells = _split(line.rstrip("\x1a"), self._separator)
            if not any(cells) or (cells[0].startswith("#") and cells[0].lower() not in MISSING):
                continue
            if any(cells[len(self.names) :]) or any(self.names[len(cells) :]):
                raise InputError(
                    f"{self.path}, line {number}: {len(cells)} values for {len(self.names)} "
                    "columns. Mend the row; numbers need decimal points, not commas."
                )
            rows.append([self._number(cells[column], number, column) for column in wanted])
        return np.array(rows, float).reshape(-1, len(wanted))

    def _number(self, cell: str, line: int, column: int) -> float:
        value = np.nan if cell.lower() in MISSING else FLAGS.get(cell.lower(), parse_number(cell))
        if value is None:
            mend = (
                "Use decimal points, not commas." if "," in cell else "Mend it, or leave it empty."
            )
            raise InputError(
                f"{self.path}, line {line}: {self.names[column]} is `{cell[:40]}`, which is not a "
                f"number. {mend}"
            )
        return value
