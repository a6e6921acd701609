"""The score of the likelihood with every field integrated out.

The `velocity` posterior is linear and Gaussian, so for data d of covariance Σ(θ),

    ∂ ln L = ½ dᵀ Σ⁻¹ ∂Σ Σ⁻¹ d - ½ tr(Σ⁻¹ ∂Σ).

Σ⁻¹ d is the force at the MAP: one solve. The trace is Hutchinson's, with one solve for each probe.
The same probes go through the `Average` model, whose trace is known, so only the difference
between the two is left to chance.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from kszhpc.inference.cg import solve_across
from kszhpc.inference.fisher import Average
from kszhpc.inference.galaxy_prior import GalaxyWhitening
from kszhpc.inference.likelihood import Gaps, Likelihood, Observation
from kszhpc.inference.posterior import Posterior, correlate, superpose
from kszhpc.inference.problem import Problem
from kszhpc.inference.solver import Tree
from kszhpc.inference.templates import filtered, stack_bins
from kszhpc.inference.whitening import Whitening, ring_factors
from kszhpc.sky.patch import Array

STREAM = 0xF17  # so that a mock with the same seed shares no random numbers with the probes
RESIDUAL = 0.03  # the most that a solve leaves, in units of the posterior's width


@jax.jit
def _noisier(
    likelihood: Likelihood, data: Observation, factor: float
) -> tuple[Likelihood, Observation]:
    root, gaps = factor**0.5, likelihood.gaps
    gaps = gaps and Gaps(gaps.keep, gaps.reach * root, gaps.stiffness / factor)
    return replace(likelihood, root=likelihood.root / root, gaps=gaps), jax.tree.map(
        lambda x: x / root, data
    )


def _bilinear(first: Array, matrices: Array, second: Array) -> float:
    """Σ over modes of firstᵀ M second, for vectors of shape (rings, fields, width)."""
    return float(np.sum(first * (matrices @ second)))


class Scorer:
    """Keeps each solve's last solution to start the next from."""

    def __init__(self, problem: Problem, probes: int, seed: int) -> None:
        self.problem, self.probes, self.seed = problem, probes, seed
        self._last: dict[int, Tree] = {}

    def _refiltered(self, transfer: Array) -> jax.Array:
        problem, geometry = self.problem, self.problem.geometry
        if (transfer == 1).all():
            return problem.templates
        index, shape = jax.device_put(geometry.ell_index), geometry.grid.shape
        rows = transfer[problem.bins].astype(np.float32)
        maps = (
            filtered(problem.templates[a].reshape(shape), row, index) for a, row in enumerate(rows)
        )
        return stack_bins(maps, problem.templates.shape)

    def _posterior(
        self, model: Average, observation: tuple[Likelihood, Observation]
    ) -> tuple[Posterior, Array]:
        """Also returns C⁻¹ L for each ring, which turns the MAP into the force on it."""
        problem, fields = self.problem, 2 if model.setting.joint else 1
        rows = range(fields * problem.bins.start, fields * problem.bins.stop)
        whitening = Whitening.build(model.covariance, model.response, rows)
        to_force = []
        for covariance, response in zip(model.covariance, model.response, strict=True):
            root, inverse = ring_factors(covariance, response)
            to_force.append(np.linalg.solve(root.T, inverse.T))
        likelihood, data = _noisier(*observation, model.noise)
        posterior = Posterior(
            synthesis=problem.geometry.synthesis,
            whitening=GalaxyWhitening(whitening, problem.galaxy_term[0])
            if fields == 2
            else whitening,
            templates=self._refiltered(model.physics.profile),
            likelihood=likelihood,
            data=data,
            world=problem.world,
        )
        return posterior, np.array(to_force)

    def _own(self, fields: Array, rows: slice) -> Array:
        """This rank's bins, first, of a vector of shape (rings, fields, width)."""
        return fields[:, rows][:, self.problem.bins].swapaxes(0, 1).astype(np.float32)

    def _probe_pull(self, posterior: Posterior, model: Average, probe: Array) -> tuple[Tree, Array]:
        """For noiseless data whose fields are the probe. Also returns its velocity."""
        world, velocity = self.problem.world, self._own(probe, model.setting.rows)
        ksz = world.device_sum(superpose(posterior.synthesis, posterior.templates, -velocity))
        gaps = posterior.likelihood.gaps and jnp.zeros(posterior.likelihood.shape)
        misfit = posterior.likelihood.misfit(None, ksz, gaps)
        forces = [correlate(posterior.synthesis, posterior.templates, misfit.pull)]
        if isinstance(posterior.whitening, GalaxyWhitening):
            forces.append(posterior.whitening.term.response(self._own(probe, np.s_[::2])))
        pull = {"velocity": world.device_sum(posterior.whitening.pull_back(*forces))}
        return pull if gaps is None else pull | {"gaps": -misfit.gap_gradient}, velocity

    def score(
        self, model: Average, observation: tuple[Likelihood, Observation]
    ) -> dict[str, Array]:
        """With each probe's value of the trace, the data's force, and the steps that all took."""
        world, setting, used = self.problem.world, model.setting, self.problem.geometry.modes.used
        posterior, to_force = self._posterior(model, observation)
        shapes = [
            shape if shape is None else self._refiltered(model.physics.profile * shape)
            for _, shape in model.derivatives
        ]
        root, counts = np.linalg.cholesky(model.total), used.sum(1)
        known = [
            counts @ np.einsum("rab,rab->r", model.weight, change)
            for change, _ in model.derivatives
        ]
        rows, steps = [], 0
        for number in range(self.probes + 1):
            if number:
                signs = np.random.default_rng([STREAM, self.seed, number]).choice(
                    [-1.0, 1.0], (*root.shape[:2], used.shape[1])
                )
                signs *= used[:, None]
                other = np.linalg.solve(root.swapaxes(1, 2), signs)  # Σ⁻¹ × the probe, on average
                pull, truth = self._probe_pull(posterior, model, root @ signs)
            else:
                pull, truth = posterior.at_zero()[1], np.zeros(1, np.float32)
            position, taken = solve_across(
                world, posterior, pull, start=self._last.get(number), residual=RESIDUAL
            )
            self._last[number], steps = position, steps + taken
            force = to_force @ np.asarray(position["velocity"]).reshape(-1, *used.shape).swapaxes(
                0, 1
            )
            if not number:
                other = data_force = force
            row = np.array([_bilinear(force, change, other) for change, _ in model.derivatives])
            if number:
                average = np.array(
                    [_bilinear(other, change, other) for change, _ in model.derivatives]
                )
                row += setting.sky_fraction * (known - average)
            if any(shape is not None for shape in shapes):
                ksz = world.device_sum(
                    superpose(
                        posterior.synthesis,
                        posterior.templates,
                        posterior.velocity(position) - truth,
                    )
                )
                left = posterior.likelihood.misfit(
                    None if number else posterior.data, ksz, position.get("gaps")
                ).pull
                velocity = self._own(model.covariance @ other, setting.rows)
                sums = [
                    0.0
                    if s is None
                    else np.sum(
                        np.asarray(correlate(posterior.synthesis, s, left), float) * velocity
                    )
                    for s in shapes
                ]
                row += 2 * world.sum(np.array(sums))
            rows.append(row / 2)
        traces = np.array(rows[1:])
        return {
            "score": rows[0] - traces.mean(0),
            "traces": traces,
            "force": data_force,
            "steps": np.array(steps),
        }
