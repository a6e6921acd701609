"""Templates when photo-z errors mix the bins: each is a Wiener estimate from all of them."""

import math
from collections.abc import Iterable, Iterator

import numpy as np
import scipy.fft

from kszhpc.cluster.world import World
from kszhpc.inference.geometry import Geometry
from kszhpc.inference.spectra import Spectra, TemplatePower
from kszhpc.sky.patch import Array, Band
from kszhpc.theory.photoz import Mixing

STEP = 1.015  # the filter is constant over this ratio in l


class MixedFilter:
    """δ̂e = A g, with A = ⟨δe gᵀ⟩ ⟨g gᵀ⟩⁻¹ a bins × bins matrix in each narrow band of l."""

    def __init__(self, spectra: Spectra, mixing: Mixing, band: Band) -> None:
        count = math.ceil(math.log(band.l_max / band.l_split, STEP)) + 1
        self.edges = np.unique(np.rint(np.geomspace(band.l_split, band.l_max, count)).astype(int))
        self._middle = (self.edges[1:] + self.edges[:-1] + 1) // 2
        self._spectra, self._band = spectra, band
        filters, powers = [], []
        for ell in self._middle:
            shells = spectra.tracers.gg[mixing.nearest_bin, ell]
            observed = (mixing.weights * shells) @ mixing.weights.T + np.diag(spectra.shot_noise)
            cross = mixing.inner * spectra.tracers.ge[:, ell]
            filters.append(np.linalg.solve(observed, cross).T)
            powers.append(filters[-1] @ cross)
        self._filters, self._powers = np.array(filters, np.float32), np.array(powers)

    def power(self) -> TemplatePower:
        """Unknown fields are independent between bins, so that no rank needs another's.

        They take the largest share of the unresolved galaxies for which that holds; the rest
        has no unknown of its own, and its kSZ counts as noise.
        """
        tracers = self._spectra.tracers
        traced = tracers.ge**2 / np.maximum(tracers.gg, np.finfo(float).tiny)
        resolved, free = np.zeros_like(traced), np.zeros_like(traced)
        for power, ell, low, high in zip(
            self._powers, self._middle, self.edges[:-1], self.edges[1:], strict=True
        ):
            unresolved = np.diag(traced[:, ell]) - power
            sigma = np.sqrt(np.maximum(np.diag(unresolved), np.finfo(float).tiny))
            share = max(0.0, np.linalg.eigvalsh(unresolved / np.outer(sigma, sigma))[0])
            resolved[:, low + 1 : high + 1] = np.diag(power)[:, None]
            free[:, low + 1 : high + 1] = share * sigma[:, None] ** 2
        untraced = self._band.restrict(np.maximum(tracers.ee - traced, 0))
        return TemplatePower(resolved, np.array([free, untraced]), (self._powers, self.edges))

    def templates(
        self, world: World, galaxies: Iterable[Array], geometry: Geometry, bins: range
    ) -> Iterator[Array]:
        """τ_a for this rank's bins. Ranks exchange one narrow band of modes at a time."""
        ell = geometry.ell_index.ravel()
        order = np.flatnonzero(self._band.contains(ell))
        order = order[np.argsort(ell[order], kind="stable")]
        cuts = np.searchsorted(ell[order], self.edges, "right")
        modes = [scipy.fft.rfft2(np.asarray(field)).ravel()[order] for field in galaxies]
        for matrix, low, high in zip(self._filters, cuts[:-1], cuts[1:], strict=True):
            every = world.all_bins(np.array([row[low:high] for row in modes]))
            mixed = (matrix[bins] @ every.view(np.float32)).view(np.complex64)
            for row, new in zip(modes, mixed, strict=True):
                row[low:high] = new
        for a in bins:
            plane = np.zeros(geometry.ell_index.shape, np.complex64)
            plane.ravel()[order] = modes.pop(0) * np.float32(self._spectra.ksz_amplitude[a])
            yield scipy.fft.irfft2(plane, geometry.grid.shape)
