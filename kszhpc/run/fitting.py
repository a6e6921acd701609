"""The job of `kszhpc-fit`."""

import json
import logging
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from kszhpc.cluster import devices
from kszhpc.config.schema import Config
from kszhpc.data.result import FIT, read_fit
from kszhpc.data.stored import stamp
from kszhpc.errors import InputError, KszError
from kszhpc.inference import estimation
from kszhpc.inference.estimation import Priors
from kszhpc.inference.fisher import NOISE, Average, Setting, noise_budget
from kszhpc.inference.galaxy_prior import JointRings
from kszhpc.inference.marginal import Scorer
from kszhpc.inference.nulls import null_tests
from kszhpc.inference.parameters import Physics
from kszhpc.inference.problem import Problem
from kszhpc.inference.quadratic import quadratic_estimate
from kszhpc.inference.spectra import Budget
from kszhpc.run import constraints, directory, model, products, sanity
from kszhpc.run.datasets import open_dataset
from kszhpc.run.identity import differences, inspect
from kszhpc.run.job import Job
from kszhpc.run.journal import Journal
from kszhpc.sky.patch import Array
from kszhpc.theory.galaxies import gas_profile

log = logging.getLogger(__name__)

JOURNAL = "fit-journal"
SOLVES = (50, 300)  # for one parameter and for more, at the default number of probes
PROBES = (4, 11)
ANCHORINGS, FAR = 2, 5.0  # the noise follows θ for two steps, and after any longer than 5 σ


def fit_config(config: Config) -> Config:
    """The fit always uses the `velocity` posterior. Fitting the gas profile needs theory's spectra."""
    changes = {"posterior": "velocity", "galaxy_prior": config.fit.large_scale_galaxies}
    if "feedback_scale" in config.fit.parameters and config.model.spectra == "auto":
        changes["spectra"] = "theory"
    if config.model.masking == "apodise":
        raise InputError(
            'kszhpc-fit needs model.masking = "exact": a taper would bias its likelihood.'
        )
    solver = config.solver.model_copy(update={"method": None, "coordinates": "whitened"})
    mock = config.simulate
    if mock and mock.large_scale_galaxies is None:
        mock = mock.model_copy(
            update={
                "large_scale_galaxies": config.wants_large_scales or config.fit.large_scale_galaxies
            }
        )
    return config.model_copy(
        update={
            "model": config.model.model_copy(update=changes),
            "solver": solver,
            "simulate": mock,
        }
    )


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
    return replace(setting, inverse_cl=inverse(map_cl), reference_bias=physics.bias), map_cl


class Search:
    """The search for the score's zero, with each evaluation kept in a journal."""

    def __init__(
        self, config: Config, problem: Problem, setting: Setting, journal: Journal
    ) -> None:
        several = len(config.fit.parameters) > 1
        self.problem, self.setting, self._journal = problem, setting, journal
        self.scorer = Scorer(problem, config.fit.probes or PROBES[several], config.fit.seed)
        affordable = SOLVES[several] // (PROBES[several] + 1) - 2 * len(setting.names)
        self.max_steps = config.fit.max_steps or affordable
        self.evaluations, self.iterations = 0, 0

    def _anchor(self, theta: Array) -> None:
        self.setting, self.map_cl = anchored(self.setting, theta, self.problem.inverse)
        self._observation = self.problem.likelihood(self.map_cl, self.problem.excess)

    def _evaluate(self, theta: Array, priors: Priors | None = None) -> dict[str, Array]:
        """With `priors`, also the point to try next."""
        world = self.problem.world

        def compute() -> dict[str, Array]:
            average = Average(self.setting, theta)
            found = world.broadcast(self.scorer.score(average, self._observation))
            if not np.isfinite(found["score"]).all():
                raise KszError(
                    "the fit gave NaN. Check the units of the maps, and narrow fit.priors."
                )
            force = found.pop("force")

            def step(priors: Priors) -> dict[str, Array]:
                fisher = average.fisher()
                point, length = estimation.next_point(
                    theta, found["score"], average.stand_in(force), fisher, priors
                )
                return {"fisher": fisher, "next": point, "length": np.array(length)}

            return found | (world.once(lambda: step(priors)) if priors else {})

        name = (
            f"evaluation-{self.evaluations}"
            if priors
            else f"curvature-{self.evaluations}-of-{self.max_steps}"
        )
        found = self._journal.piece(name, compute)
        self.evaluations, self.iterations = (
            self.evaluations + 1,
            self.iterations + int(found["steps"]),
        )
        return found

    def run(self, theta: Array, priors: Priors) -> dict[str, Any]:
        names, length = self.setting.names, np.inf
        for number in range(self.max_steps):
            if number < ANCHORINGS or length > FAR:
                theta = np.where(np.array(names) == NOISE, 0.0, theta)
                self._anchor(theta)
            found = self._evaluate(theta, priors)
            theta, length = found["next"], float(found["length"])
            values = "  ".join(
                f"{name} {value:.4g}" for name, value in zip(names, theta, strict=True)
            )
            log.info("step %d  %s  (moved %.2g σ)", number + 1, values, length)
            if length < estimation.SETTLED:
                break
        log.info("measuring the curvature")
        observed = estimation.observed_information(
            lambda at: self._evaluate(at)["score"], theta, found["fisher"], priors
        )
        noise = np.atleast_2d(np.cov(found["traces"].T)) / self.scorer.probes
        record = constraints.constraints(
            names, theta, found["fisher"] if observed is None else observed, priors, noise
        )
        return record | {
            "converged": bool(length < 3 * estimation.SETTLED),
            "errors_from": "expected information" if observed is None else "observed information",
            "solves": self.evaluations * (self.scorer.probes + 1),
            "iterations": self.iterations,
        }


def _detection(problem: Problem, record: dict[str, Any]) -> dict[str, Any]:
    qe = quadratic_estimate(problem)
    data, *shifted = null_tests(problem, qe, products.coarse_spectra(problem, qe.response), 2)[
        "significance"
    ].tolist()
    detection = {"sigma": data, "excess_power_sigma": data, "shifted_galaxies_sigma": shifted}
    if problem.spectra.linear and (amplitude := record.get("velocity_bias")) and amplitude["sigma"]:
        # With no kSZ the gas profile means nothing, so the other parameters are held fixed.
        names = [name for name in record["parameters"] if record[name]["sigma"]]
        kept = [record["parameters"].index(name) for name in names]
        information = estimation.invert(np.array(record["covariance"], float)[np.ix_(kept, kept)])
        weight = float(np.diag(information)[names.index("velocity_bias")])
        detection["sigma"] = detection["large_scale_sigma"] = amplitude["mean"] * weight**0.5
    return detection


def _sky_fraction(problem: Problem) -> float:
    geometry, seen = problem.geometry, problem.maps.observed
    return (
        geometry.patch.area_sr
        / geometry.box.area_sr
        * (1.0 if seen is None else float(seen.mean()))
    )


def fit(job: Job) -> dict[str, Any]:
    """Run or resume the fit, and return what it writes to fit.json."""
    world, config, watch = job.world, fit_config(job.config), job.watch()
    start, priors = constraints.start_and_priors(config)
    devices.start_jax(world, config.cluster)
    folder = config.output.directory
    with directory.claimed(world, folder), open_dataset(world, config, watch.interrupt) as dataset:
        world.slab(dataset.header.bins)
        geometry = model.geometry_for(config, dataset)
        identity, moments = inspect(world, config, dataset, model.maps_for(config, dataset))
        identity |= {
            f"fit.{k}": v
            for k, v in config.fit.model_dump(exclude={"max_steps"}, exclude_defaults=True).items()
        }
        journal = Journal(watch, folder / JOURNAL, identity)
        if not config.output.overwrite and (before := world.once(lambda: read_fit(folder))):
            if changed := "; ".join(differences(before["identity"], identity)):
                raise InputError(f"{folder / FIT} is another fit: {changed}. {directory.MEND}")
            if before["converged"] or not config.fit.max_steps:
                log.info("%s already holds this fit; pass --overwrite to run it again", folder)
                return before
        if not dataset.header.periodic:
            log.warning(
                "fits on a patch that is not periodic are not calibrated; see docs/parameters.md"
            )
        spectra, shells = model.build_spectra(world, config, dataset, geometry)
        problem = model.build_problem(world, config, dataset, geometry, spectra)
        sanity.check_all(problem, moments, str(dataset.path), config.data.check_power, fitting=True)
        density = problem.galaxy_term[1] if spectra.linear else np.zeros(0)
        setting = base_setting(
            config, problem.budget, shells.chi_mpc, density, _sky_fraction(problem)
        )
        record = Search(config, problem, setting, journal).run(start, priors)
        record["detection"] = _detection(problem, record)
        record |= {
            "large_scale_galaxies": bool(spectra.linear),
            "ranks": world.size,
            "seconds": time.monotonic() - job.started,
        }
        record = json.loads(json.dumps(record | stamp("fit") | {"identity": identity}))
        world.once(lambda: directory.write_json(folder / FIT, record))
        journal.discard()
    if NOISE in record and abs(record[NOISE]["mean"]) > np.log(sanity.TOLERATED):
        log.warning(
            "the CMB map has %.2g times the expected noise. Check the noise and beam",
            np.exp(record[NOISE]["mean"]),
        )
    if not record["converged"]:
        log.warning(
            "the fit has not settled. Raise fit.max_steps and run again, or give fit.start or fit.priors"
        )
    return record
