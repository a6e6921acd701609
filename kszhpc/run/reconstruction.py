"""The job of `kszhpc-map`."""

import json
import logging
import statistics
import time
from dataclasses import dataclass
from importlib import metadata
from typing import Any

import jax
import numpy as np

from kszhpc import __version__
from kszhpc.cluster import compilation, devices, memory
from kszhpc.cluster.hdf5 import uses_mpio, write_shared
from kszhpc.data.dataset import Dataset
from kszhpc.data.result import RESULT, SUMMARY
from kszhpc.data.stored import stamp
from kszhpc.inference.nulls import null_tests
from kszhpc.inference.pixel_posterior import PixelPosterior
from kszhpc.inference.problem import Problem
from kszhpc.inference.quadratic import quadratic_estimate
from kszhpc.inference.solver import Tree
from kszhpc.run import directory, model, products, sanity, uncertainty
from kszhpc.run.capacity import Capacity, capacity_for, planned_capacity
from kszhpc.run.datasets import open_dataset
from kszhpc.run.identity import Identity, inspect
from kszhpc.run.job import Job
from kszhpc.run.journal import Journal
from kszhpc.run.solving import Solve, solver_for
from kszhpc.sky.patch import Array

log = logging.getLogger(__name__)

DEFAULT_MAX_STEPS, DEFAULT_MASKED_MAX_STEPS = 60, 200
DEFAULT_NULL_TESTS = 2


def reconstruct(job: Job) -> dict[str, Any]:
    """Run or resume the job, and return its summary."""
    world, config, watch = job.world, job.config, job.watch()
    platform = devices.start_jax(world, config.cluster)
    if (config.simulate or config.prepare) and not world.once(config.data.path.exists):
        planned_capacity(config).require(world, job.placement, platform == "gpu")
    with (
        directory.claimed(world, config.output.directory),
        open_dataset(world, config, watch.interrupt) as dataset,
    ):
        header = dataset.header
        world.slab(header.bins)
        capacity = capacity_for(config, dataset)
        capacity.require(world, job.placement, platform == "gpu")
        dataset.instrument(capacity.geometry.band)
        identity, moments = inspect(world, config, dataset, model.maps_for(config, dataset))
        default = DEFAULT_MASKED_MAX_STEPS if capacity.masked else DEFAULT_MAX_STEPS
        solve = Solve(
            world, config, watch, identity, header.bins, config.solver.max_steps or default
        )
        if summary := world.once(lambda: directory.finished(config, identity, solve.max_steps)):
            log.info(
                "%s already holds this job's result; pass --overwrite to run it again",
                config.output.directory,
            )
            return summary
        log.info(
            "%s by %s: %d bins of %d × %d on %d %s rank%s",
            *(config.model.posterior, config.method, header.bins, *header.patch.shape),
            *(world.size, platform.upper(), "s" * (world.size > 1)),
        )
        return _Reconstruction(job, dataset, solve, platform).run(capacity, identity, moments)


@dataclass
class _Reconstruction:
    job: Job
    dataset: Dataset
    solve: Solve
    platform: str

    def _clock(self) -> float:
        """Seconds, not counting those spent reading the dataset."""
        return time.monotonic() - self.dataset.seconds_reading

    def run(self, capacity: Capacity, identity: Identity, moments: Array) -> dict[str, Any]:
        world, config, dataset, solve = self.job.world, self.job.config, self.dataset, self.solve
        candidates = world.once(
            lambda: directory.resumable(config.output.directory, identity, config.output.overwrite)
        )
        spectra, shells = model.build_spectra(world, config, dataset, capacity.geometry)
        solve.watch.check_signals()

        began = self._clock()
        problem = model.build_problem(world, config, dataset, capacity.geometry, spectra)
        power = sanity.check_all(problem, moments, str(dataset.path), config.data.check_power)
        posterior: Any
        if config.solver.coordinates == "pixel":
            posterior = PixelPosterior.build(problem)
        else:
            posterior = problem.posterior()
        solve.watch.check_signals()
        position = solve.run(solver_for(config, problem.masked), posterior, candidates)["position"]
        coefficients = np.asarray(posterior.velocity(position))
        solve_seconds = self._clock() - began

        journal = Journal(solve.watch, config.output.directory / directory.JOURNAL, identity)
        binned, shared = self._products(problem, posterior, position, coefficients, journal)
        shared |= products.under("cmb_power", power)
        shared |= {
            "z": shells.z,
            "z_edges": dataset.header.z_edges,
            "history": np.array(solve.history),
        }
        summary = self._summary(solve_seconds) | products.figures_of_merit(world, binned, shared)
        self._write(problem, posterior, position, binned, shared, summary)
        journal.discard()
        world.once(lambda: (config.output.directory / directory.REPLACED).unlink(missing_ok=True))
        if not solve.converged and config.solver.tolerance > 0:
            log.warning(
                "not converged after %d steps (%.1e against a tolerance of %.1e). Raise "
                "solver.max_steps and run again to continue",
                *(len(solve.history), solve.history[-1][1], config.solver.tolerance),
            )
        return summary

    def _products(
        self,
        problem: Problem,
        posterior: Any,
        position: Tree,
        coefficients: Array,
        journal: Journal,
    ) -> tuple[dict[str, Array], dict[str, Array]]:
        """The arrays with a row for each of this rank's bins, and the others."""
        memory.release_freed()
        shared = products.cmb_arrays(problem, self.dataset, posterior, position, coefficients)
        memory.release_freed()
        config, qe = self.job.config, quadratic_estimate(problem)
        binned = products.velocity_arrays(problem, coefficients, qe)
        coarse = products.coarse_spectra(problem, binned["coverage"])
        binned |= products.score_arrays(problem, self.dataset, coarse, binned)
        for short, name in (("map", "velocity"), ("qe", "velocity_qe")):
            binned[f"power/{short}_cl"] = coarse.cross(binned[name], binned[name])
        if config.errors.samples:
            binned |= uncertainty.sampled_errors(problem, config, journal, coarse, binned)
        if config.errors.hessian_l_max:
            binned["errors/hessian_cl"] = uncertainty.hessian_errors(problem, config, journal)
        shifts = config.errors.null_tests
        if shifts is None:
            shifts = 0 if "truth/velocity" in binned else DEFAULT_NULL_TESTS
        if shifts:
            shared |= products.under("null", null_tests(problem, qe, coarse, shifts))
        bands = coarse.bands
        shared |= products.under(
            "bands",
            {"ell": bands.ell, "lower": bands.lower, "upper": bands.upper, "modes": bands.count},
        )
        return binned, shared | {"footprint": coarse.footprint.astype(np.uint8)}

    def _summary(self, solve_seconds: float) -> dict[str, Any]:
        job, solve, header = self.job, self.solve, self.dataset.header
        placements = job.world.gather(job.placement)
        return {
            "converged": solve.converged,
            "steps": len(solve.history),
            "convergence": solve.history[-1][1],
            "minus_2_ln_p": solve.history[-1][0],
            "resumed_from_step": solve.resumed_from,
            "posterior": job.config.model.posterior,
            "method": job.config.method,
            "bins": header.bins,
            "pixels": list(header.patch.shape),
            "ranks": job.world.size,
            "nodes": len({placement.host for placement in placements}),
            "device": self.platform,
            "threads": job.placement.threads,
            "oversubscribed": any(placement.oversubscribed for placement in placements),
            "hdf5": "mpio" if uses_mpio(job.world) else "serial",
            "seconds": {
                "solve": solve_seconds,
                "step": statistics.median(solve.step_seconds[1:] or solve.step_seconds or [0.0]),
                "compiling": compilation.seconds_compiling(),
                "checkpoints": sum(solve.checkpoint_seconds),
                "reading": self.dataset.seconds_reading,
            },
        }

    def _close(self, summary: dict[str, Any]) -> None:
        summary["peak_memory_gb"] = max(self.job.world.gather(memory.peak_gb()))
        summary["seconds"]["total"] = time.monotonic() - self.job.started

    def _write(
        self,
        problem: Problem,
        posterior: Any,
        position: Tree,
        binned: dict[str, Array],
        shared: dict[str, Array],
        summary: dict[str, Any],
    ) -> None:
        world, config, header = self.job.world, self.job.config, self.dataset.header
        layout = {name: (values.shape[1:], values.dtype) for name, values in binned.items()}
        if config.output.densities:
            layout["electrons"] = (header.patch.shape, np.dtype(np.float32))
        electrons = jax.jit(type(posterior).electrons)

        def produce(index: int) -> dict[str, Array]:
            row = index - problem.bins.start
            arrays = {name: values[row] for name, values in binned.items()}
            if config.output.densities:
                tau = problem.geometry.crop(electrons(posterior, position, row))
                arrays["electrons"] = tau / np.float32(problem.spectra.ksz_amplitude[index])
            return arrays

        def finish() -> tuple[dict[str, Array], dict[str, Any]]:
            self._close(summary)
            world.once(lambda: directory.make_way(config))
            packages = ("jax", "jaxlib", "optax", "numpy", "camb", "h5py")
            records = {
                "config": config.model_dump(mode="json"),
                "identity": self.solve.identity,
                "summary": summary,
                "versions": {"kszhpc": __version__} | {n: metadata.version(n) for n in packages},
            }
            attributes = stamp("result") | {name: json.dumps(r) for name, r in records.items()}
            attributes |= {
                "pixels": header.patch.shape,
                "pixel_arcmin": header.patch.pixel_arcmin,
                "periodic": header.periodic,
                "l_split": config.model.l_split,
                "velocity@unit": "km/s",
                "errors/velocity_cl@method": f"{config.errors.samples} simulated residuals"
                if config.errors.samples
                else "preconditioner approximation",
            }
            return shared, attributes | ({"wcs": header.wcs} if header.wcs else {})

        write_shared(world, config.output.directory / RESULT, header.bins, layout, produce, finish)
        self._close(summary)
        world.once(lambda: directory.write_json(config.output.directory / SUMMARY, summary))
