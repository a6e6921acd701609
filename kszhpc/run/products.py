"""From a solved posterior to the arrays of result.h5."""

import logging
from typing import Any

import jax
import numpy as np

from kszhpc.data.dataset import Dataset
from kszhpc.inference import scores
from kszhpc.inference.problem import Problem
from kszhpc.inference.quadratic import QuadraticEstimate
from kszhpc.inference.solver import Tree
from kszhpc.sky.patch import Array
from kszhpc.sky.power import convolve
from kszhpc.sky.synthesis import Synthesis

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


def cmb_arrays(
    problem: Problem, posterior: Any, position: Tree, coefficients: Array
) -> dict[str, Array]:
    """The kSZ map, Σ f_a (1 + δe_a) v_a, and the CMB map with it taken out."""
    geometry, maps = problem.geometry, problem.maps
    small = jax.jit(type(posterior).ksz)(posterior, position)
    bulk = np.tensordot(problem.spectra.ksz_amplitude[problem.bins], coefficients, 1)
    bulk = problem.world.sum(bulk).astype(np.float32)
    large = jax.jit(Synthesis.to_map)(geometry.synthesis, bulk)
    ksz = np.asarray(small) + np.asarray(large).reshape(geometry.grid.shape)
    seen = convolve(ksz, problem.spectra.beam.astype(np.float32)[geometry.ell_index])
    cleaned = maps.temperature - geometry.crop(seen)
    return {
        "ksz": geometry.crop(ksz),
        "cmb_cleaned": cleaned if maps.observed is None else cleaned * maps.observed,
    }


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
    return {"truth/velocity": truth} | {f"scores/{name}": value for name, value in compared.items()}
