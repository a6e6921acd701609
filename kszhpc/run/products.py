"""From a solved posterior to the arrays of result.h5."""

import logging
from typing import Any

import jax
import numpy as np

from kszhpc.cluster.world import World
from kszhpc.data.dataset import Dataset
from kszhpc.inference import scores
from kszhpc.inference.cleaning import cleaning_test
from kszhpc.inference.posterior import superpose
from kszhpc.inference.problem import Problem
from kszhpc.inference.quadratic import QuadraticEstimate
from kszhpc.inference.solver import Tree
from kszhpc.run import sanity
from kszhpc.sky.patch import Array
from kszhpc.sky.power import convolve

log = logging.getLogger(__name__)


def by_multipole(problem: Problem, rings: Array) -> Array:
    """A power for each ring, as one for each l from 0 to l_split."""
    ring_ell, every = problem.geometry.modes.ring_ell, np.arange(problem.geometry.band.l_split + 1)
    logs = np.log(np.maximum(rings, 1e-300))
    return np.exp([np.interp(np.log1p(every), np.log1p(ring_ell), row) for row in logs])


def velocity_arrays(
    problem: Problem, coefficients: Array, qe: QuadraticEstimate
) -> dict[str, Array]:
    """The arrays that have a row for each bin, for this rank's bins."""
    return {
        "velocity": problem.geometry.coarse_maps(coefficients),
        "velocity_qe": qe.raw,
        "velocity_qe_filtered": qe.filtered,
        "coverage": qe.response,
        "errors/velocity_cl": by_multipole(problem, problem.whitening.error_power()),
        "errors/qe_noise_cl": by_multipole(problem, qe.noise),
        "theory/velocity_cl": by_multipole(problem, problem.budget.ring_power.T[problem.bins]),
    }


def under(group: str, arrays: dict[str, Array]) -> dict[str, Array]:
    return {f"{group}/{name}": values for name, values in arrays.items()}


def cmb_arrays(
    problem: Problem, dataset: Dataset, posterior: Any, position: Tree, coefficients: Array
) -> dict[str, Array]:
    """The kSZ map, Σ f_a (1 + δe_a) v_a, the CMB map with it taken out, and tests of both.

    Only the first rank gets them.
    """
    geometry, world, maps = problem.geometry, problem.world, problem.maps
    resolved = ksz = world.sum(
        np.array(superpose(geometry.synthesis, problem.templates, coefficients))
    )
    if problem.model.posterior != "velocity":
        ksz = world.sum(np.asarray(jax.jit(type(posterior).slab_ksz)(posterior, position)))
    bulk = world.sum(np.tensordot(problem.spectra.ksz_amplitude[problem.bins], coefficients, 1))
    arrays, tested = {}, {}
    with world.together():
        if world.rank in (0, world.size - 1):  # which share the two tests
            large = geometry.synthesis.to_map(bulk.astype(np.float32))
            ksz = ksz.reshape(geometry.grid.shape) + np.reshape(large, geometry.grid.shape)
            beam = problem.spectra.beam.astype(np.float32)[geometry.ell_index]
            seen = convolve(ksz, beam)
            cleaned = maps.temperature - geometry.crop(seen)
            arrays["ksz"] = geometry.crop(ksz)
            arrays["cmb_cleaned"] = cleaned if maps.observed is None else cleaned * maps.observed
        if world.is_root:
            if problem.model.posterior != "velocity":
                seen = convolve(resolved.reshape(geometry.grid.shape), beam)
            arrays |= under("residual_power", sanity.cmb_power(problem, seen))
        if world.rank == world.size - 1:
            tested = _cleaning(problem, dataset, arrays)
    return arrays | under("cleaning", world.broadcast(tested, world.size - 1))


def _cleaning(problem: Problem, dataset: Dataset, arrays: dict[str, Array]) -> dict[str, Array]:
    truths = {"cmb": "truth/cmb", "true_ksz": "truth/ksz"}
    if not all(
        name in dataset and dataset.shape(name) == arrays["ksz"].shape for name in truths.values()
    ):
        return {}
    maps = {short: dataset.read(name) for short, name in truths.items()}
    maps |= {
        "observed": dataset.temperature,
        "cleaned": arrays["cmb_cleaned"],
        "ksz": arrays["ksz"],
    }
    return cleaning_test(problem.geometry, dataset.observed, maps)


def figures_of_merit(
    world: World, binned: dict[str, Array], shared: dict[str, Array]
) -> dict[str, Any]:
    """For the summary."""
    figures: dict[str, Any] = {}
    if world.is_root:
        ratio = shared["residual_power/measured_cl"] / shared["residual_power/model_cl"]
        figures["chi2_per_mode"] = float(np.average(ratio, weights=shared["residual_power/modes"]))
    if "null/significance" in shared:
        data, *shifted = shared["null/significance"].tolist()
        figures["excess_power_sigma"] = {"data": data, "shifted": shifted}
    scored = {
        n.partition("/")[2]: world.all_bins(v) for n, v in binned.items() if n.startswith("scores/")
    }
    if scored:
        bands = {name: shared[f"bands/{name}"] for name in ("ell", "modes")}
        figures["scores"] = scores.Scores(scored | bands).summary(shared["z"])
    return world.broadcast(figures)


def true_velocity(dataset: Dataset, bins: range, shape: tuple[int, ...]) -> Array | None:
    """A mock's velocity on the coarse grid, if it has one that can be put there."""
    name, header = "truth/velocity", dataset.header
    if name not in dataset:
        return None
    stored = dataset.shape(name)
    if stored == (header.bins, *shape):
        return np.array([dataset.read(name, a) for a in bins])
    if len(stored) == 3 and stored[0] == header.bins and header.periodic:
        return np.array([scores.resample(dataset.read(name, a), shape) for a in bins], np.float32)
    if stored == (header.bins, *header.patch.shape):
        from scipy.ndimage import map_coordinates

        points = np.indices(shape) * np.divide(stored[1:], shape)[:, None, None]
        return np.array(
            [map_coordinates(dataset.read(name, a), points, mode="nearest") for a in bins]
        )
    log.warning("%s has shape %s, which fits neither grid, so there are no scores", name, stored)
    return None


def coarse_spectra(problem: Problem, coverage: Array) -> scores.CoarseSpectra:
    """Band powers inside the footprint that the bins have in common."""
    geometry, world = problem.geometry, problem.world
    mean = world.sum(coverage.sum(0, dtype=float)) / len(problem.spectra.shot_noise)
    footprint = scores.footprint_of(mean.round(5))
    return scores.CoarseSpectra(geometry.patch, geometry.band.l_split, footprint, geometry.periodic)


def score_arrays(
    problem: Problem, dataset: Dataset, spectra: scores.CoarseSpectra, arrays: dict[str, Array]
) -> dict[str, Array]:
    """The truth and the scores against it, for this rank's bins."""
    with problem.world.together():
        truth = true_velocity(dataset, problem.bins, arrays["velocity"].shape[1:])
    if not all(problem.world.gather(truth is not None and bool(np.isfinite(truth).all()))):
        return {}
    assert truth is not None
    names = {"map": "velocity", "qe": "velocity_qe", "qe_filtered": "velocity_qe_filtered"}
    compared = scores.compare(
        spectra, truth, {short: arrays[name] for short, name in names.items()}
    )
    return {"truth/velocity": truth} | under("scores", compared)
