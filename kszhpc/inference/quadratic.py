"""The quadratic estimator, raw and Wiener-filtered."""

from dataclasses import dataclass

import numpy as np

from kszhpc.inference.posterior import correlate
from kszhpc.inference.problem import Problem
from kszhpc.sky.patch import Array

LEAST_RESPONSE = 0.25  # below this share of the typical response, the raw estimate is left at 0


@dataclass(frozen=True)
class QuadraticEstimate:
    """For this rank's bins. Maps are on the result's coarse grid."""

    coefficients: Array  # normalised as if the whole box were observed
    filtered_coefficients: Array
    raw: Array
    filtered: Array
    noise: Array  # N_QE: (slab, rings)
    response: Array  # of each coarse pixel, relative to a typical observed one
    pull: Array  # B C⁻¹ T on the grid
    norm: Array  # what each coefficient was divided by
    overlap: Array | None  # the correlation of the noise between bins


def quadratic_estimate(problem: Problem) -> QuadraticEstimate:
    """v̂_a = τ_aᵀ B C⁻¹ T / R_a[P_t], with the total power of T for C, and N = 1 / R.

    Where photo-z errors make templates overlap, v̂_a measures a window over the bins whose
    weights add up to one. Under masks the map is divided by the local response.
    """
    geometry, world, bins = problem.geometry, problem.world, problem.bins
    total_cl = problem.budget.total()
    likelihood, data = problem.total_likelihood
    filtered = likelihood.misfit(data, None, None).pull
    pull = correlate(geometry.synthesis, problem.templates, filtered)
    response = problem.response(total_cl)
    window = np.ones((len(bins), 1))
    if response.correlation is not None:
        window = (response.rings.sum(2) / np.einsum("raa->ra", response.rings)).T[bins]
    norm = np.where(geometry.modes.used, response.diagonal * window[..., None], np.inf)
    coefficients = np.asarray(pull) / norm

    whitening = problem.whiten(response.rings)
    wiener = np.asarray(whitening.velocity(world.sum(np.array(whitening.pull_back(pull)))))
    raw, local = geometry.coarse_maps(coefficients), _local_response(problem, total_cl)
    if local is not None:
        raw = np.where(local > LEAST_RESPONSE, raw / np.maximum(local, LEAST_RESPONSE), 0)
    return QuadraticEstimate(
        coefficients=coefficients,
        filtered_coefficients=wiener,
        raw=raw,
        filtered=geometry.coarse_maps(wiener),
        noise=geometry.modes.ring_mean(1 / norm) / window,
        response=np.ones_like(raw) if local is None else local,
        pull=np.asarray(filtered),
        norm=norm,
        overlap=response.correlation,
    )


def _local_response(problem: Problem, total_cl: Array) -> Array | None:
    geometry, budget = problem.geometry, problem.budget
    weights = budget.mode_weights(problem.inverse(total_cl))
    signal = weights * (problem.spectra.ksz_amplitude**2 @ budget.template.resolved)
    cmb = problem.noise.relative_response(total_cl, signal, geometry.grid.pixel_sr)
    coefficients = []
    if cmb is None and not problem.maps.mask_per_bin and problem.maps.completeness(0) is None:
        return None
    cmb = np.ones(geometry.grid.shape, np.float32) if cmb is None else cmb.astype(np.float32)
    for share in problem.template_share(weights):
        local = cmb if share is None else cmb * share
        coefficients.append(geometry.synthesis.from_map(local.reshape(geometry.synthesis.rows)))
    maps = geometry.coarse_maps(np.array(coefficients) * geometry.grid.pixel_sr)
    if geometry.periodic:  # whose modes leave out the mean
        means = [np.mean(cmb if s is None else cmb * s) for s in problem.template_share(weights)]
        maps += np.array(means, np.float32)[:, None, None]
    return maps
