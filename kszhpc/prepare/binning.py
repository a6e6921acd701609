"""Counting a catalogue's rows in pixels and redshift bins."""

import logging
import math
from collections import Counter
from collections.abc import Callable

import numpy as np
from scipy.ndimage import gaussian_filter

from kszhpc.config.survey_files import Catalogue
from kszhpc.errors import InputError
from kszhpc.prepare.galaxy_maps import Bin
from kszhpc.prepare.masks import LEAST_COMPLETENESS, GalaxyMasks
from kszhpc.prepare.rows import READ, RowReader
from kszhpc.prepare.target import Target
from kszhpc.sky.patch import Array
from kszhpc.sky.projection import Positions

log = logging.getLogger(__name__)

RANDOMS_PER_KERNEL = 400
FOOTPRINT_LEVEL = 0.5  # smoothed randoms fall to half their density at a survey's edge
SURELY_OCCUPIED = 60  # a block that expects this many galaxies is not empty by chance
KEPT = "kept"


class Binner:
    """Every rank streams the whole catalogue, and keeps the rows of its own bins."""

    def __init__(
        self, settings: Catalogue, masks: GalaxyMasks, target: Target, z_edges: Array, bins: range
    ) -> None:
        self.settings, self.masks, self.target = settings, masks, target
        self.z_edges, self.bins = z_edges, bins
        self.pixel_rad: tuple[float, float] | None = (target.patch.pixel_rad,) * 2
        weights = [*(settings.weight_paths or (None for _ in settings.paths))]
        if len(weights) != len(settings.paths) or (settings.weight_paths and not settings.weight):
            raise InputError(
                "prepare.catalogue.weight_paths needs one file for each of its paths, and "
                "prepare.catalogue.weight to name the column."
            )
        self._readers = [
            RowReader(path, settings, other, randoms=False)
            for path, other in zip(settings.paths, weights, strict=True)
        ]
        self._randoms = [
            RowReader(path, settings, None, randoms=True) for path in settings.randoms or ()
        ]
        self.everywhere: Counter[str] = Counter()  # the same on all ranks
        self.here: Counter[str] = Counter()  # of this rank's bins

    def _from_randoms(self) -> Array:
        """Their density relative to where the survey is deepest; shot noise takes it past 1."""
        patch, tally = self.target.patch, Counter[str]()
        density, count = np.zeros(patch.ny * patch.nx), 0
        for reader in self._randoms:
            for rows in reader.rows(tally):
                places = self.target.projection.places(rows.positions)
                np.add.at(density, places[places >= 0], rows.weights[places >= 0])
                count += int(np.count_nonzero(places >= 0))
        if count < RANDOMS_PER_KERNEL:
            raise InputError(
                f"prepare.catalogue.randoms: only {count} of {tally[READ]} fall in the patch, too "
                "few for a footprint. Check prepare.centre_deg, or give prepare.galaxy_mask."
            )
        density = density.reshape(patch.shape)

        def smooth(sigma: float) -> tuple[Array, Array]:
            field = gaussian_filter(density, sigma)
            return field, field > FOOTPRINT_LEVEL * np.sum(field**2) / np.sum(field)

        # The width follows from the density, and so from the area that the randoms cover.
        inside = np.ones(patch.shape, bool)
        for _ in range(2):
            sigma = math.sqrt(max(RANDOMS_PER_KERNEL * inside.sum() / count - 1, 0) / (4 * math.pi))
            if self.settings.randoms_smoothing_arcmin is not None:
                sigma = self.settings.randoms_smoothing_arcmin / patch.pixel_arcmin
            field, inside = smooth(sigma)
        log.info("%d randoms in the patch, smoothed over %.1f′", count, sigma * patch.pixel_arcmin)
        return np.asarray(inside * field / np.percentile(field[inside], 75), np.float32)

    def _selection(self) -> Array | None:
        selection = self.target.average(*self.masks.shared) if self.masks.shared else None
        if self._randoms:
            selection = self._from_randoms() * (True if selection is None else selection > 0)
        return selection

    def run(self, interrupt: Callable[[], None]) -> None:
        patch, bins = self.target.patch, self.bins
        self._shared = self._selection()
        self._counts = np.zeros((len(bins), patch.ny * patch.nx), np.float32)
        self._sums = np.zeros((2, len(bins)))
        seen = None
        if self._shared is not None or self.masks.per_bin:
            selections = map(self._bin_selection, bins if self.masks.per_bin else bins[:1])
            seen = np.array([np.ravel(selection) > 0 for selection in selections])  # type: ignore[arg-type]
        scale = None  # keeps masses and their squares within range
        for reader in self._readers:
            for rows in reader.rows(self.everywhere):
                interrupt()
                scale = scale or float(rows.weights.mean())
                index = np.searchsorted(self.z_edges, rows.z, "right") - 1
                outside = (index < 0) | (index >= len(self.z_edges) - 1)
                self.everywhere["outside the redshift range"] += int(outside.sum())
                own = (index >= bins.start) & (index < bins.stop)
                if not own.any():
                    continue
                lon, lat, frame = rows.positions
                places = self.target.projection.places(Positions(lon[own], lat[own], frame))
                index, weights, keep = (
                    index[own] - bins.start,
                    rows.weights[own] / scale,
                    places >= 0,
                )
                self.here["outside the patch"] += int((~keep).sum())
                if seen is not None:
                    masked = keep & ~seen[index % len(seen), places]
                    self.here["masked"] += int(masked.sum())
                    keep &= ~masked
                index, places, weights = index[keep], places[keep], weights[keep]
                self.here[KEPT] += len(index)
                np.add.at(
                    self._counts.ravel(),
                    index * self._counts.shape[1] + places,
                    weights.astype(np.float32),
                )
                self._sums += [np.bincount(index, weights**n, len(bins)) for n in (1, 2)]

    def _bin_selection(self, index: int) -> Array | None:
        selection, own = self._shared, self.masks.own(index)
        if own:
            selection = self.target.average(*own) * (1 if selection is None else selection)
        return None if selection is None else selection * (selection > LEAST_COMPLETENESS)

    def report(self, ranks: list[Counter[str]]) -> str:
        """What became of the rows, given every rank's `here`."""
        tally = sum(ranks, self.everywhere.copy())
        read, kept = tally.pop(READ, 0), tally.pop(KEPT, 0)
        dropped = ", ".join(f"{count} {reason}" for reason, count in tally.most_common())
        return f"kept {kept} of {read} rows" + (f"; dropped {dropped}" if dropped else "")

    def shared_completeness(self) -> Array | None:
        selection = self._bin_selection(self.bins.start)
        return None if selection is None or selection.min() >= 1 else np.minimum(selection, 1)

    def cut(self, index: int) -> Bin:
        """δ = n / (n̄ w) - 1. The shot noise of weights u is that of (Σu)² / Σu² galaxies."""
        patch, row = self.target.patch, index - self.bins.start
        total, squares = self._sums[:, row]
        if total == 0:
            raise InputError(
                f"{self.settings.paths[0]}: no galaxy of the patch is in bin {index} (z = "
                f"{self.z_edges[index]:.3f} to {self.z_edges[index + 1]:.3f}). Check [survey], "
                "prepare.centre_deg and the cuts."
            )
        counts, selection = self._counts[row].reshape(patch.shape), self._bin_selection(index)
        weights = np.ones(patch.shape, np.float32) if selection is None else selection
        area = weights.sum(dtype=float)
        self._require_covered(counts, weights * (total**2 / squares / area), index)
        overdensity = counts / np.where(weights > 0, weights * (total / area), np.inf) - (
            weights > 0
        )
        completeness = None if selection is None else np.minimum(selection, 1)
        return Bin(overdensity, completeness, total**2 / squares / (area * patch.pixel_sr))

    def _require_covered(self, counts: Array, expected: Array, index: int) -> None:
        """Unobserved sky that no mask covers would be read as a deep void."""
        side = max(8, math.ceil(math.sqrt(2 * SURELY_OCCUPIED / expected.max())))

        def blocks(field: Array) -> Array:
            for axis in (0, 1):
                field = np.add.reduceat(field, np.arange(0, field.shape[axis], side), axis)
            return field

        sure = blocks(expected) > SURELY_OCCUPIED
        if (empty := np.count_nonzero(sure & (blocks(counts) == 0))) > 0.03 * sure.sum():
            raise InputError(
                f"{self.settings.paths[0]}: in bin {index}, {empty / sure.sum():.0%} of the patch "
                "has no galaxies at all. Give the footprint with prepare.galaxy_mask or "
                "prepare.catalogue.randoms, or use a smaller patch."
            )
