"""From a solved posterior to the arrays of result.h5."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np

from kszhpc.cluster import memory
from kszhpc.cluster.world import World
from kszhpc.config.schema import Config
from kszhpc.data.dataset import Dataset
from kszhpc.inference.model.problem import Problem
from kszhpc.inference.posteriors.velocity import emitted
from kszhpc.inference.products import accuracy
from kszhpc.inference.products.band_powers import cmb_band_powers
from kszhpc.inference.products.cleaning import cleaning_test
from kszhpc.inference.products.consistency import consistency_tests
from kszhpc.inference.products.foregrounds import foreground_products
from kszhpc.inference.products.nulls import null_tests
from kszhpc.inference.products.quadratic import footprint_spectra, quadratic_estimate
from kszhpc.inference.solvers.interface import Tree
from kszhpc.run.assembly import sanity
from kszhpc.run.assembly.posterior import Assembly
from kszhpc.run.job.journal import Keep
from kszhpc.run.map.uncertainty import by_multipole, error_arrays
from kszhpc.sky.coarse import CoarseSpectra
from kszhpc.sky.patch import Array
from kszhpc.sky.synthesis import superpose

log = logging.getLogger(__name__)

DEFAULT_NULL_TESTS = 2

Arrays = dict[str, Any]  # arrays, or blocks of full-size maps


def under(group: str, arrays: Arrays) -> Arrays:
    return {f"{group}/{name}": values for name, values in arrays.items()}


@dataclass(frozen=True)
class Products:
    world: World
    config: Config
    dataset: Dataset
    problem: Problem

    def of_quadratic_estimator(self) -> tuple[Arrays, Arrays, CoarseSpectra, dict[str, Any]]:
        """The arrays with a row for each of this rank's bins, the others, the bands, and
        findings for the summary.
        """
        world, problem = self.world, self.problem
        qe = quadratic_estimate(world, problem)
        coarse = footprint_spectra(world, problem, qe)
        binned = {
            "velocity_qe": qe.raw,
            "velocity_qe_filtered": qe.filtered,
            "coverage": qe.coverage,
            "errors/qe_noise_cl": by_multipole(problem, qe.noise),
            "theory/velocity_cl": by_multipole(problem, problem.power.ring_power.T[problem.bins]),
            "power/qe_cl": coarse.cross(qe.raw, qe.raw),
        }
        binned |= problem.sky.harmonic_arrays(qe.coefficients)
        if (unresolved := problem.prior.unresolved[:, problem.prior.rows()]).any():
            binned["theory/unresolved_cl"] = by_multipole(problem, unresolved.T[problem.bins])
        bands, shifts = coarse.bands, self.config.errors.null_tests
        edges = {"ell": bands.ell, "lower": bands.lower, "upper": bands.upper, "modes": bands.count}
        shared = under("bands", edges) | {"footprint": coarse.footprint.astype(np.uint8)}
        plain_mock = (
            "truth/velocity" in self.dataset
            and not problem.subtracted
            and len(problem.channels) == 1
        )
        rows, others, findings = foreground_products(problem)
        if shifts is None:
            shifts = 0 if plain_mock else DEFAULT_NULL_TESTS
        if shifts:
            shared |= under("null", null_tests(world, problem, qe, coarse, shifts))
            findings["null_tests"] = consistency_tests(world, problem, qe, coarse)
            sanity.check_null_tests(findings["null_tests"])
        return binned | rows, shared | others, coarse, findings

    def of_solution(
        self, assembly: Assembly, position: Tree, keep: Keep
    ) -> tuple[Arrays, Arrays, dict[str, Any]]:
        """All of them, in the same groups. `keep` stores the pieces of the error bars."""
        problem, coefficients = self.problem, np.asarray(assembly.posterior.velocity(position))
        memory.release_freed()
        maps = self._cmb_arrays(assembly, position, coefficients)
        memory.release_freed()
        binned, shared, coarse, findings = self.of_quadratic_estimator()
        coefficients = problem.prior.resolved(self.world, assembly.posterior.fields(position))
        velocity = binned["velocity"] = problem.sky.coarse_maps(coefficients)
        binned |= problem.sky.harmonic_arrays({"velocity": coefficients})
        binned["power/map_cl"] = coarse.cross(velocity, velocity)
        binned |= self._against_truth(coarse, binned)
        binned |= error_arrays(self.world, self.config.errors, problem, keep, coarse, binned)
        return binned, shared | maps, findings

    def _cmb_arrays(self, assembly: Assembly, position: Tree, coefficients: Array) -> Arrays:
        """The kSZ map, Σ f_a (1 + δe_a) v_a, the CMB map with it taken out, and tests of both.

        Only the first slab gets them.
        """
        world, problem, sky, dataset = self.world, self.problem, self.problem.sky, self.dataset
        slabs = world.slabs
        resolved = slabs.device_sum(superpose(sky.synthesis, problem.templates, coefficients))
        fitted, beam = assembly.posterior.ksz(position, resolved), problem.spectra.beam
        bulk = slabs.sum(np.tensordot(problem.spectra.ksz_amplitude[problem.bins], coefficients, 1))
        explained = resolved
        if problem.subtracted:
            explained = slabs.device_sum(
                emitted(sky.synthesis, problem.templates, problem.nuisance, coefficients, position)
            )
        arrays: Arrays = {}
        tested = {}
        with world.together():
            if slabs.rank in (0, slabs.size - 1):  # which share the two tests
                large = np.reshape(sky.synthesis.to_map(bulk.astype(np.float32)), sky.shape)
                large = sky.weighted(np.asarray(large))
                ksz = np.reshape(fitted, sky.shape) + large
                seen = np.array([sky.extract(sky.filtered(ksz, c.beam)) for c in problem.channels])
                cleaned = dataset.temperature - seen.reshape(dataset.temperature.shape)
                arrays["ksz"] = sky.extract(ksz)
                arrays["cmb_cleaned"] = (
                    cleaned if dataset.observed is None else cleaned * dataset.observed
                )
            if (
                slabs.is_root
            ):  # unknown fields are fitted to the noise too, so they stay out of this
                left = problem.noise.combined(np.asarray(assembly.temperature))
                left = left - sky.filtered(
                    np.asarray(explained).reshape(sky.shape) + np.asarray(large), beam
                )
                powers = cmb_band_powers(
                    problem.power, problem.noise, left, problem.power.given_templates
                )
                arrays |= under("residual_power", powers)
            if slabs.rank == slabs.size - 1 and dataset.temperature.ndim == 2:
                tested = self._cleaning(arrays)
        maps = ("ksz", "cmb_cleaned")
        arrays = {
            n: sky.data_split.block(a) if n in maps else a
            for n, a in arrays.items()
            if slabs.is_root
        }
        return arrays | under("cleaning", world.broadcast(tested, world.size - 1))

    def _cleaning(self, arrays: Arrays) -> Arrays:
        dataset, truths = self.dataset, {"cmb": "truth/cmb", "true_ksz": "truth/ksz"}
        if not all(
            n in dataset and dataset.shape(n) == dataset.header.patch.shape for n in truths.values()
        ):
            return {}
        maps = {short: dataset.rows(name) for short, name in truths.items()}
        maps |= {"observed": dataset.temperature, "cleaned": arrays["cmb_cleaned"]}
        maps["ksz"] = arrays["ksz"]
        return cleaning_test(self.problem.sky, dataset.observed, maps)

    def _against_truth(self, spectra: CoarseSpectra, arrays: Arrays) -> Arrays:
        """A mock's velocity on the coarse grid, and the scores against it."""
        dataset, name, header = self.dataset, "truth/velocity", self.dataset.header
        if name not in dataset:
            return {}
        with self.world.together():
            fits = dataset.shape(name)[:1] == (header.bins,)
            stored = (dataset.read(name, a) for a in self.problem.bins if fits)
            maps = [self.problem.sky.to_coarse(field) for field in stored]
        usable = fits and all(m is not None and np.isfinite(m).all() for m in maps)
        if not all(self.world.gather(usable)):
            log.warning("%s fits neither grid or is not finite, so there are no scores", name)
            return {}
        names = {"map": "velocity", "qe": "velocity_qe", "qe_filtered": "velocity_qe_filtered"}
        truth, estimates = np.array(maps), {short: arrays[long] for short, long in names.items()}
        return {name: truth} | under("scores", accuracy.compare(spectra, truth, estimates))


def figures_of_merit(world: World, binned: Arrays, shared: Arrays) -> dict[str, Any]:
    """For the summary."""
    figures: dict[str, Any] = {}
    if world.is_root:
        ratio = shared["residual_power/measured_cl"] / shared["residual_power/model_cl"]
        figures["chi2_per_mode"] = float(np.average(ratio, weights=shared["residual_power/modes"]))
    if "null/significance" in shared:
        data, *shifted = shared["null/significance"].tolist()
        figures["excess_power_sigma"] = {"data": data, "shifted": shifted}
    scored = {
        n.removeprefix("scores/"): world.all_bins(v) for n, v in binned.items() if "scores/" in n
    }
    if scored:
        bands = {name: shared[f"bands/{name}"] for name in ("ell", "modes")}
        figures["scores"] = accuracy.Accuracy(scored | bands).summary(shared["z"])
    return world.broadcast(figures)
