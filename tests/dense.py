"""The paper's analytic MAP estimator with dense matrices in pixel space.

It takes the model's spectra from a problem, and shares none of its operators.
"""

import numpy as np
import scipy.linalg


def multipoles(patch):
    ly, lx = (2 * np.pi * np.fft.fftfreq(n, patch.pixel_rad) for n in patch.shape)
    return np.hypot(ly[:, None], lx)


def circulant(eigenvalues, shape=None):
    """The pixel matrix of a filter on a periodic grid, or its corner of `shape` pixels."""
    kernel = np.fft.ifft2(eigenvalues).real
    ny, nx = shape or kernel.shape
    # Entry (y, x, y', x') is kernel[y - y', x - x'].
    windows = np.lib.stride_tricks.sliding_window_view(np.tile(kernel, (2, 2)), kernel.shape)
    return np.array(windows[1:, 1:, ::-1, ::-1][:ny, :nx, :ny, :nx]).reshape(ny * nx, -1)


class DenseModel:
    """T = Σ_a B τ_a v_a + noise, over the observed pixels or else the modes of the band."""

    def __init__(self, problem, dataset):
        self.problem, self.dataset = problem, dataset
        geometry, self.spectra = problem.geometry, problem.spectra
        self.grid, self.band = geometry.grid, geometry.band
        ell = multipoles(self.grid)
        self.index, self.used = self.band.index(ell), self.band.contains(ell)
        self.bins = dataset.header.bins
        self.templates = self._templates()
        self.basis, self.prior = self._velocity_modes()

    def filter(self, cl):
        return circulant(cl[self.index] * self.used)

    def _templates(self):
        """τ_a = f_a ⟨δe gᵀ⟩ ⟨g gᵀ⟩⁻¹ g over the observed galaxies."""
        tracers, geometry = self.spectra.tracers, self.problem.geometry
        templates = []
        for a in range(self.bins):
            weights = self.problem.maps.completeness(a)
            weights = np.ones(geometry.patch.shape) if weights is None else weights
            weights = geometry.pad(weights).ravel()
            seen = weights > 0
            covariance = circulant(tracers.gg[a][self.index])[np.ix_(seen, seen)]
            covariance += np.diag(self.spectra.shot_noise[a] / weights[seen])
            galaxies = geometry.pad(self.problem.maps.galaxies(a)).ravel()[seen]
            weighted = np.zeros(len(seen))
            weighted[seen] = scipy.linalg.cho_solve(scipy.linalg.cho_factor(covariance), galaxies)
            estimate = self.filter(tracers.ge[a]) @ weighted
            templates.append(self.spectra.ksz_amplitude[a] * estimate)
        return templates

    def _velocity_modes(self):
        """Sines and cosines with l ≤ l_split, and the covariance of their amplitudes."""
        box, velocity = self.problem.geometry.box, self.spectra.velocity
        self.waves, blocks = [], []
        for j in range(-box.ny // 2, box.ny // 2):
            for i in range(box.nx // 2):
                ly, lx = j * box.l_step[0], i * box.l_step[1]
                if (i > 0 or j > 0) and np.hypot(ly, lx) <= self.band.l_split:
                    self.waves += [(ly, lx, 0), (ly, lx, np.pi / 2)]
                    blocks += [2 * velocity.at(np.hypot(ly, lx))] * 2
        if not self.dataset.header.periodic:
            self.waves.append((0, 0, 0))
            blocks.append(velocity.of_ring(self.problem.geometry.modes, 0))
        prior = np.einsum("mab,mn->ambn", np.array(blocks) / box.area_sr, np.eye(len(blocks)))
        y, x = np.indices(self.grid.shape).reshape(2, -1) * box.pixel_rad
        return self.at(y, x), prior.reshape(self.bins * len(blocks), -1)

    def at(self, y, x):
        return np.array([np.cos(ly * y + lx * x - phase) for ly, lx, phase in self.waves]).T

    def inverse_noise(self):
        map_cl, excess = self.problem.budget.given_templates(), self.problem.excess
        if excess is None:
            return self.filter(self.grid.pixel_sr / map_cl)
        # Outside the band the variance never falls below its value nearer the band.
        map_cl = map_cl.copy()
        for ell in range(self.band.l_max + 1, len(map_cl)):
            map_cl[ell] = max(map_cl[ell], map_cl[ell - 1])
        for ell in range(self.band.l_split, -1, -1):
            map_cl[ell] = max(map_cl[ell], map_cl[ell + 1])
        seen = np.isfinite(excess.ravel())
        covariance = circulant(map_cl[self.index] / self.grid.pixel_sr)[np.ix_(seen, seen)]
        inverse = np.zeros((len(seen), len(seen)))
        inverse[np.ix_(seen, seen)] = np.linalg.inv(covariance + np.diag(excess.ravel()[seen]))
        return inverse

    def design(self):
        return self.filter(self.spectra.beam) @ np.hstack(
            [t[:, None] * self.basis for t in self.templates]
        )

    def data(self):
        temperature, seen = self.dataset.temperature.astype(float), self.dataset.observed
        mean = temperature.mean() if seen is None else temperature[seen].mean()
        return self.problem.geometry.pad(temperature - mean).ravel()

    def posterior(self):
        """The mean and covariance of the amplitudes."""
        design, inverse = self.design(), self.inverse_noise()
        covariance = np.linalg.inv(np.linalg.inv(self.prior) + design.T @ inverse @ design)
        return covariance @ design.T @ inverse @ self.data(), covariance

    def coarse(self, amplitudes, shape):
        patch = self.dataset.header.patch
        y, x = (
            np.indices(shape).reshape(2, -1)
            * np.divide(patch.shape, shape)[:, None]
            * patch.pixel_rad
        )
        return (amplitudes.reshape(self.bins, -1) @ self.at(y, x).T).reshape(-1, *shape)
