"""What the readers of text share."""

import re
from collections.abc import Iterable, Iterator

MISSING = {"", "na", "n/a", "#n/a", "null", "none", "--", "-", "<na>", "\\n"}

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|nan|inf(inity)?)", re.IGNORECASE)
_BARE_EXPONENT = re.compile(r"([+-]?\d*\.\d+)([+-]\d{3})")  # Fortran drops the E before 3 digits


def parse_number(cell: str) -> float | None:
    """A number as Python or Fortran writes it, or None."""
    cell = cell.strip().strip("\"'").strip().replace("\u2212", "-")
    if bare := _BARE_EXPONENT.fullmatch(cell):
        cell = f"{bare[1]}e{bare[2]}"
    return float(cell.lower().replace("d", "e")) if _NUMBER.fullmatch(cell) else None


def remarks(lines: Iterable[str]) -> Iterator[tuple[str, str]]:
    """The keys and values of lines such as `# equinox = B1950` or `units: K^2`."""
    for line in lines:
        if found := re.fullmatch(r"[#%!\\\s]*(\w+)\s*[:=]\s*(.+?)[\s,;]*", line):
            yield found[1].upper(), found[2].strip("'\"")
