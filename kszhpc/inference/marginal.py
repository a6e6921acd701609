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

from kszhpc.data.dataset import checksum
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


def _bilinear(first: Array, matrices: list[Array], second: Array) -> Array:
    """Σ over modes of firstᵀ M second for each M, with vectors of shape (rings, fields, width)."""
    return np.array([np.sum(first * (matrix @ second)) for matrix in matrices])


class Scorer:
    """Solve 0 is the data's and the others are the probes'.

    The first `recurring` probes and the data start each solve from their last solution.
    The CMB map joins the probes' seed, so that their error averages out over a suite of mocks.
    """

    def __init__(self, problem: Problem, recurring: int, seed: int) -> None:
        self.problem, self.recurring = problem, recurring
        self._seeds = [checksum(problem.maps.temperature), seed]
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
        factors = list(map(ring_factors, model.covariance, model.response))
        whitening = Whitening.from_factors(factors, rows)
        to_force = [np.linalg.solve(root.T, inverse.T) for root, inverse in factors]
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

    def _signs(self, number: int, fields: int) -> Array:
        used = self.problem.geometry.modes.used
        random = np.random.default_rng([*self._seeds, number])
        return np.asarray(
            random.choice([-1.0, 1.0], (len(used), fields, used.shape[1])) * used[:, None]
        )

    def _shape_terms(
        self, posterior: Posterior, shapes: list[jax.Array | None], left: jax.Array, velocity: Array
    ) -> Array:
        """What each change in the templates' shape adds, given the filtered residual `left`."""
        sums = [
            0.0
            if s is None
            else np.sum(np.asarray(correlate(posterior.synthesis, s, left), float) * velocity)
            for s in shapes
        ]
        return 2 * self.problem.world.sum(np.array(sums))

    def score(
        self, model: Average, observation: tuple[Likelihood, Observation], numbers: range
    ) -> dict[str, Array]:
        """`terms` has a row for each solve, and the score is the data's less the probes' mean.

        With the data comes their `force`.
        """
        world, setting, used = self.problem.world, model.setting, self.problem.geometry.modes.used
        posterior, to_force = self._posterior(model, observation)
        changes = [change for change, _ in model.derivatives]
        shapes = [
            shape if shape is None else self._refiltered(model.physics.profile * shape)
            for _, shape in model.derivatives
        ]
        root = np.linalg.cholesky(model.total)
        known = np.array([used.sum(1) @ np.einsum("rab,rab->r", model.weight, c) for c in changes])
        found, rows, steps = {}, [], 0
        for number in numbers:
            if number:
                signs = self._signs(number, root.shape[1])
                pull, truth = self._probe_pull(posterior, model, root @ signs)
            else:
                pull, truth = posterior.at_zero()[1], np.zeros(1, np.float32)
            position, taken = solve_across(
                world, posterior, pull, start=self._last.get(number), residual=RESIDUAL
            )
            steps += taken
            if number <= self.recurring:
                self._last[number] = position
            u = np.asarray(position["velocity"]).reshape(-1, *used.shape)
            force = to_force @ u.swapaxes(0, 1)
            if number:
                other = np.linalg.solve(root.swapaxes(1, 2), signs)  # Σ⁻¹ × the probe, on average
                share = setting.sky_fraction
                row = _bilinear(force - share * other, changes, other) + share * known
            else:
                other = found["force"] = force
                row = _bilinear(force, changes, force)
            if any(shape is not None for shape in shapes):
                error = posterior.velocity(position) - truth
                ksz = world.device_sum(superpose(posterior.synthesis, posterior.templates, error))
                data = None if number else posterior.data
                left = posterior.likelihood.misfit(data, ksz, position.get("gaps")).pull
                velocity = self._own(model.covariance @ other, setting.rows)
                row += self._shape_terms(posterior, shapes, left, velocity)
            rows.append(row / 2)
        return found | {"terms": np.array(rows), "steps": np.array(steps)}
