"""The job of `kszhpc-fit`."""

import json
import logging
import time
from typing import Any

import numpy as np

from kszhpc.cluster import devices
from kszhpc.config.schema import Config
from kszhpc.data.result import FIT, read_fit
from kszhpc.data.stored import stamp
from kszhpc.errors import InputError
from kszhpc.inference import estimation
from kszhpc.inference.fisher import NOISE
from kszhpc.inference.nulls import null_tests
from kszhpc.inference.problem import Problem
from kszhpc.inference.quadratic import quadratic_estimate
from kszhpc.run import constraints, directory, model, products, sanity
from kszhpc.run.datasets import open_dataset
from kszhpc.run.identity import differences, inspect
from kszhpc.run.job import Job
from kszhpc.run.journal import Journal
from kszhpc.run.search import Search, base_setting

log = logging.getLogger(__name__)

JOURNAL = "fit-journal"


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
        if not dataset.header.periodic and set(config.fit.parameters) - {"velocity_bias"}:
            log.warning(
                "on a patch that is not periodic only velocity_bias is calibrated; see "
                "docs/parameters.md"
            )
        spectra, shells = model.build_spectra(world, config, dataset, geometry)
        problem = model.build_problem(world, config, dataset, geometry, spectra)
        sanity.check_all(problem, moments, str(dataset.path), config.data.check_power, fitting=True)
        density = problem.galaxy_term[1] if spectra.linear else np.zeros(0)
        setting = base_setting(
            config, problem.budget, shells.chi_mpc, density, _sky_fraction(problem)
        )
        record = Search(config, problem, setting, journal, priors).run(start)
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
