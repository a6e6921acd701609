"""The search for the parameters at which the score vanishes."""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from kszhpc.config.schema import Config
from kszhpc.errors import KszError
from kszhpc.inference import estimation
from kszhpc.inference.estimation import Priors
from kszhpc.inference.fisher import NOISE, Average, Setting, noise_budget
from kszhpc.inference.galaxy_prior import JointRings
from kszhpc.inference.marginal import Scorer
from kszhpc.inference.parameters import Physics
from kszhpc.inference.problem import Problem
from kszhpc.inference.spectra import Budget
from kszhpc.run import constraints
from kszhpc.run.journal import Journal
from kszhpc.sky.patch import Array
from kszhpc.theory.galaxies import gas_profile

log = logging.getLogger(__name__)

SOLVES = (50, 300)  # for one parameter and for more, at the default number of probes
PROBES = (22, 48)
PROBES_BATCH = 5  # between two saves
ANCHORINGS, FAR = 2, 5.0  # the noise follows θ for two steps, and after any longer than 5 σ
# An edge mixes the electrons above l_max into the templates, and their kSZ into the band. At its
# physical variance that kSZ raises the amplitude, by 1.2% on a patch of 3.7°; at this many times
# that, by 0.2%. A map does without it, since it doubles the steps of a masked solve.
DISTRUST_ABOVE_BAND = 20


def recurring_probes(probes: int) -> int:
    """Those that go with the search. The others are solved once, near its end."""
    return max(2, probes // 11)


def base_setting(
    config: Config, budget: Budget, chi_mpc: Array, density: Array, sky_fraction: float
) -> Setting:
    """Its CMB noise and reference bias are placeholders until it is `anchored`."""
    geometry, linear, bins = budget.geometry, budget.spectra.linear, len(chi_mpc)
    base = Physics(
        chi_mpc=chi_mpc,
        model_profile=gas_profile(geometry.length, chi_mpc, config.model.feedback_mpc),
        amplitude=np.ones(bins),
        profile=np.ones((bins, geometry.length)),
        bias=linear.bias if linear else np.ones(bins),
        f_nl=0.0,
    )
    joint = JointRings(geometry, linear) if linear else None
    names = constraints.parameter_names(config)
    return Setting(names, base, budget, np.zeros(0), joint, density, base.bias, sky_fraction)


def anchored(
    setting: Setting, theta: Array, inverse: Callable[[Array], Array]
) -> tuple[Setting, Array]:
    """With the CMB map's covariance, also returned, taken from θ and then held fixed.

    The map's total power thus says nothing about the parameters; foregrounds would spoil it.
    """
    physics = setting.physics(theta)
    map_cl = noise_budget(setting.budget, physics).given_templates()
    setting = replace(setting, inverse_cl=inverse(map_cl), reference_bias=physics.bias)
    map_cl[setting.budget.geometry.band.l_max + 1 :] *= DISTRUST_ABOVE_BAND
    return setting, map_cl


class Search:
    """Each evaluation is kept in a journal."""

    def __init__(
        self, config: Config, problem: Problem, setting: Setting, journal: Journal, priors: Priors
    ) -> None:
        several = len(config.fit.parameters) > 1
        self.problem, self.setting, self.priors, self._journal = problem, setting, priors, journal
        self.probes = config.fit.probes or PROBES[several]
        self.scorer = Scorer(problem, recurring_probes(self.probes), config.fit.seed)
        recurring = recurring_probes(PROBES[several])
        evaluations = (SOLVES[several] - PROBES[several] + recurring) // (recurring + 1)
        self.max_steps = config.fit.max_steps or evaluations - 2 * len(setting.names)
        self.solves, self.iterations = 0, 0

    def _anchor(self, theta: Array) -> None:
        self.setting, map_cl = anchored(self.setting, theta, self.problem.inverse)
        self._observation = self.problem.likelihood(map_cl, self.problem.excess)

    def _solve(self, stage: str, theta: Array, numbers: range | None = None) -> dict[str, Array]:
        """By default the data and the recurring probes."""

        def compute() -> dict[str, Array]:
            chosen = numbers or range(self.scorer.recurring + 1)
            found = self.scorer.score(Average(self.setting, theta), self._observation, chosen)
            found = self.problem.world.broadcast(found)
            if not np.isfinite(found["terms"]).all():
                raise KszError(
                    "the fit gave NaN. Check the units of the maps, and narrow fit.priors."
                )
            return found

        found = self._journal.piece(f"{stage}-from-solve-{self.solves}", compute)
        self.solves += len(found["terms"])
        self.iterations += int(found["steps"])
        return found

    def _step(self, label: str, theta: Array, found: dict[str, Array]) -> dict[str, Array]:
        """The next `point`, its `distance` in σ, and the expected information `fisher`."""

        def compute() -> dict[str, Array]:
            average = Average(self.setting, theta)
            fisher, stand_in = average.fisher(), average.stand_in(found["force"])
            point, distance = estimation.next_point(
                theta, _score(found), stand_in, fisher, self.priors
            )
            return {"point": point, "distance": np.array(distance), "fisher": fisher}

        name = f"{label.replace(' ', '-')}-after-solve-{self.solves}"
        step = self._journal.piece(name, lambda: self.problem.world.once(compute))
        pairs = zip(self.setting.names, step["point"], strict=True)
        values = "  ".join(f"{name} {value:.4g}" for name, value in pairs)
        log.info("%s  %s  (moved %.2g σ)", label, values, step["distance"])
        return step

    def run(self, point: Array) -> dict[str, Any]:
        names, distance = self.setting.names, np.inf
        for number in range(1, self.max_steps + 1):
            theta = point
            if number <= ANCHORINGS or distance > FAR:
                theta = np.where(np.array(names) == NOISE, 0.0, theta)
                self._anchor(theta)
            found = self._solve("search", theta)
            step = self._step(f"step {number}", theta, found)
            point, distance = step["point"], float(step["distance"])
            if distance < estimation.SETTLED:
                break
        while (first := len(found["terms"])) <= self.probes:
            numbers = range(first, min(first + PROBES_BATCH, self.probes + 1))
            log.info("probes %d to %d of %d", first, numbers[-1], self.probes)
            more = self._solve(f"probes-of-step-{number}", theta, numbers)
            found["terms"] = np.vstack([found["terms"], more["terms"]])
        step = self._step("with all probes", theta, found)
        log.info("measuring the curvature")
        observed = estimation.observed_information(
            lambda at: _score(self._solve(f"curvature-of-step-{number}", at)),
            step["point"],
            step["fisher"],
            self.priors,
        )
        information = step["fisher"] if observed is None else observed
        noise = np.atleast_2d(np.cov(found["terms"][1:].T)) / self.probes
        return constraints.constraints(names, step["point"], information, self.priors, noise) | {
            "converged": distance < 3 * estimation.SETTLED,
            "errors_from": "expected information" if observed is None else "observed information",
            "solves": self.solves,
            "iterations": self.iterations,
        }


def _score(found: dict[str, Array]) -> Array:
    return np.asarray(found["terms"][0] - found["terms"][1:].mean(0))
