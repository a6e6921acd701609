"""The rows of a catalogue that are usable, and a tally of those that are not."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy import units

from kszhpc.config.survey_files import Catalogue
from kszhpc.data.catalogue import Table, find_column, numbers, open_catalogue
from kszhpc.errors import InputError
from kszhpc.sky.patch import Array
from kszhpc.sky.projection import Positions

SPELLINGS = {
    "degree": "deg",
    "degrees": "deg",
    "radians": "rad",
    "h": "hourangle",
    "hours": "hourangle",
}
READ = "read"


@dataclass(frozen=True)
class Rows:
    positions: Positions
    z: Array
    weights: Array


def _degrees_per_unit(table: Table, column: str, configured: str | None) -> float | None:
    """None where neither the config nor the file gives a unit."""
    stated = (configured or table.units.get(column, "")).strip().lower()
    if not stated:
        return None
    try:
        return float(units.Unit(SPELLINGS.get(stated, stated)).to("deg"))
    except ValueError:
        raise InputError(
            f"{table.path}: {column} is in `{stated}`, which is no angle. Set prepare.catalogue.angle_unit."
        ) from None


def _joined(chunks: Iterator[list[Array]], weights: Table, column: str) -> Iterator[list[Array]]:
    """Each chunk with the matching rows of a column from another file."""
    source, held = numbers(weights, [column]), np.zeros(0)
    mismatch = InputError(f"{weights.path}: it must have one row for each row of its catalogue.")
    for chunk in chunks:
        while len(held) < len(chunk[0]):
            if (more := next(source, None)) is None:
                raise mismatch
            held = np.concatenate([held, more[0]])
        yield [*chunk, held[: len(chunk[0])]]
        held = held[len(chunk[0]) :]
    if len(held) or any(len(more[0]) for more in source):
        raise mismatch


class RowReader:
    """One file. Making it checks the columns; `rows` streams it.

    Randoms have no redshifts, and of the cuts they take those whose columns they have.
    """

    def __init__(
        self, path: Path, settings: Catalogue, weight_path: Path | None, randoms: bool
    ) -> None:
        self.settings, self.randoms = settings, randoms
        table = self.table = open_catalogue(path, None if randoms else settings.table)
        known = {name.lower() for name in table.names}

        def column(key: str) -> str:
            wanted = getattr(settings, key)
            return find_column(
                table, key, None if randoms and str(wanted).lower() not in known else wanted
            )

        self._names = [column(key) for key in (("ra", "dec") if randoms else ("ra", "dec", "z"))]
        self._scales = [
            _degrees_per_unit(table, name, settings.angle_unit) for name in self._names[:2]
        ]
        self._cuts = {
            find_column(table, "cuts", name): limits
            for name, limits in settings.cuts.items()
            if not randoms
            or (name.lower() in known and name.lower() != str(settings.z or "z").lower())
        }
        key = "randoms_weight" if randoms else "weight"
        self._weights = open_catalogue(weight_path) if weight_path else table
        self._weight = getattr(settings, key) and find_column(
            self._weights, key, getattr(settings, key)
        )

    def _chunks(self) -> Iterator[list[Array]]:
        names = [*self._names, *self._cuts]
        if self._weight and self._weights is not self.table:
            return _joined(numbers(self.table, names), self._weights, self._weight)
        return numbers(self.table, names + [self._weight] * bool(self._weight))

    def rows(self, tally: Counter[str]) -> Iterator[Rows]:
        """`tally` counts the rows read, and each dropped row under its first reason."""
        widest, power = np.zeros(2), 1.0 if self.randoms else self.settings.weight_power
        for chunk in self._chunks():
            lon, lat = (c * (scale or 1) for c, scale in zip(chunk[:2], self._scales, strict=True))
            z = np.zeros(len(lon)) if self.randoms else chunk[2]
            weights = chunk[-1] if self._weight else np.ones(len(lon))
            tests = {
                "with no valid position": (np.abs(lon) <= 720) & (np.abs(lat) <= 90),
                "with a negative or missing redshift": z >= 0,
                "with no positive weight": np.isfinite(weights) & (weights > 0),
            }
            for (name, (low, high)), values in zip(
                self._cuts.items(), chunk[len(self._names) :], strict=False
            ):
                tests[f"cut on {name}"] = (values >= low) & (values <= high)
            keep = np.ones(len(lon), bool)
            tally[READ] += len(lon)
            for reason, passed in tests.items():
                tally[reason] += int(np.count_nonzero(keep & ~passed))
                keep &= passed
            widest = np.maximum(widest, [np.abs(v[keep]).max(initial=0) for v in (lon, lat)])
            if keep.any():
                yield Rows(
                    Positions(lon[keep], lat[keep], self.settings.frame),
                    z[keep],
                    weights[keep] ** power,
                )
        if None in self._scales and 0 < widest[0] <= 2 * math.pi and widest[1] <= math.pi / 2:
            raise InputError(
                f"{self.table.path}: every angle is small enough to be in radians, and the file "
                'gives no unit. Set prepare.catalogue.angle_unit to "rad" or "deg".'
            )
