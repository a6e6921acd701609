"""Errors from simulated residuals, for any mask and with the real templates."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from kszhpc.inference.cg import solve_across
from kszhpc.inference.likelihood import Likelihood, Observation, to_modes, to_pixels
from kszhpc.inference.problem import Problem
from kszhpc.inference.scores import CoarseSpectra
from kszhpc.sky.patch import Array

KEPT_SAMPLES = 16
STREAM = 0xE44045  # so that a mock with the same seed shares no random numbers with its errors


@jax.jit
def _noise(likelihood: Likelihood, white: jax.Array) -> Observation:
    """The observation of a map that is noise alone, from two white maps."""
    modes, root = to_modes(white[0]), likelihood.root
    if likelihood.taper is not None:
        coloured = to_pixels(jnp.where(root > 0, modes / root, 0), likelihood.shape)
        modes = root * to_modes(likelihood.taper * coloured)
    return Observation(modes, None if likelihood.gaps is None else white[1])


class Simulator:
    """Reconstructs skies drawn from the `velocity` posterior's own model.

    The estimate is linear, so its error has two parts that are solved apart: the part of the
    truth that the prior suppresses, H⁻¹ Q u, and the noise that gets through, H⁻¹ Jᵀ n.
    """

    def __init__(self, problem: Problem, seed: int, tolerance: float) -> None:
        self.problem, self.seed, self.tolerance = problem, seed, tolerance
        rows = np.asarray(problem.ksz_whitening.precision, float).swapaxes(0, 1)
        self._root = np.linalg.cholesky(problem.world.all_bins(rows).swapaxes(0, 1))

    def _white(self, index: int) -> Array:
        rings, bins, _ = self._root.shape
        used = self.problem.geometry.modes.used
        random = np.random.default_rng([STREAM, self.seed, index, 0])
        return np.asarray(random.standard_normal((rings, bins, used.shape[1])) * used[:, None])

    def solve(self, index: int) -> dict[str, Array]:
        """Both parts in whitened coordinates, which every rank holds whole."""
        world, posterior = self.problem.world, self.problem.linear
        random = np.random.default_rng([STREAM, self.seed, index, 1])
        white = random.standard_normal((2, *posterior.likelihood.shape), np.float32)
        noise = replace(posterior, data=_noise(posterior.likelihood, white)).at_zero()[1]
        prior = jax.tree.map(jnp.zeros_like, noise)
        prior["velocity"] = (self._root @ self._white(index)).swapaxes(0, 1).astype(np.float32)
        return {
            name: np.asarray(solve_across(world, posterior, pull, self.tolerance)[0]["velocity"])
            for name, pull in (("noise", noise), ("lost", prior))
        }

    def maps(self, index: int, solved: dict[str, Array]) -> list[Array]:
        """The truth, the lost part and the noise on the coarse grid, for this rank's bins."""
        truth = np.linalg.solve(self._root.swapaxes(1, 2), self._white(index)).swapaxes(0, 1)
        parts = (truth.astype(np.float32), solved["lost"], solved["noise"])
        velocities = (self.problem.whitening.velocity(u) for u in parts)
        return [self.problem.geometry.coarse_maps(np.asarray(v)) for v in velocities]


class Tally:
    """Statistics of the simulations so far, for this rank's bins."""

    def __init__(self, problem: Problem, spectra: CoarseSpectra, estimate: Array) -> None:
        self.world, self.spectra, self.estimate = problem.world, spectra, estimate
        self._bins = problem.bins
        self._sums: dict[str, Array] = {}
        self._powers: list[Array] = []
        self._transfers: list[Array] = []
        self._samples: list[Array] = []

    def add(self, truth: Array, lost: Array, noise: Array) -> None:
        residual, signal, cross = noise - lost, truth - lost, self.spectra.cross
        terms = {
            "square": residual.astype(float) ** 2,
            "covariance": self.spectra.matrix(residual, self.world.all_bins(residual)),
            "noise": cross(noise, noise),
        }
        self._sums = {name: self._sums.get(name, 0) + term for name, term in terms.items()}
        self._transfers.append(np.array([cross(truth, truth), cross(signal, signal)]))
        self._powers.append(cross(signal + noise, signal + noise))
        if len(self._samples) < KEPT_SAMPLES:
            self._samples.append(self.estimate + residual)

    def arrays(self) -> dict[str, Array]:
        """The spectrum is (estimate's power - noise power) / transfer, in each band."""
        count = len(self._powers)
        mean = {name: total / count for name, total in self._sums.items()}
        truth, signal = np.swapaxes(self._transfers, 0, 1)
        mean["signal"], inverse = signal.mean(0), truth.sum(0) / signal.sum(0)
        if count > 1:  # a ratio of noisy sums is biased, which the jackknife undoes
            others = np.mean((truth.sum(0) - truth) / (signal.sum(0) - signal), axis=0)
            inverse = np.maximum(count * inverse - (count - 1) * others, inverse / 4)
        transfer = 1 / inverse
        power = self.spectra.cross(self.estimate, self.estimate)
        # A band's relative scatter hardly depends on the bin, so all bins measure it together.
        if count > 1:
            powers = np.array(self._powers)
            squares = self.world.all_bins(powers.var(0, ddof=1)).sum(0)
            pairs = (powers.sum(0) ** 2 - (powers**2).sum(0)) / (count * (count - 1))
            relative = squares / self.world.all_bins(pairs).sum(0)
        else:
            relative = 2 / (self.spectra.bands.count * self.spectra.footprint.mean())
        variance = relative * ((mean["signal"] + mean["noise"]) ** 2 + mean["noise"] ** 2 / count)
        return {
            "velocity_samples": np.stack(self._samples, axis=1),
            "errors/velocity_rms": np.sqrt(mean["square"]).astype(np.float32),
            "errors/covariance_cl": mean["covariance"],
            "errors/band_cl": mean["covariance"][np.arange(len(self._bins)), self._bins],
            "power/velocity_cl": (power - mean["noise"]) / transfer,
            "power/sigma": np.sqrt(variance) / transfer,
            "power/transfer": transfer,
        }
