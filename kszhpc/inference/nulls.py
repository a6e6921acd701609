"""Null tests: the quadratic estimator with the galaxies shifted against the CMB."""

import numpy as np

from kszhpc.inference.posterior import correlate
from kszhpc.inference.problem import Problem
from kszhpc.inference.quadratic import QuadraticEstimate
from kszhpc.inference.scores import CoarseSpectra
from kszhpc.sky.patch import Array

SIGNAL_L_MAX = 150


def null_tests(
    problem: Problem, qe: QuadraticEstimate, spectra: CoarseSpectra, count: int
) -> dict[str, Array]:
    """Band powers over N_QE, pooled over bins: row 0 for the data, then one for each shift.

    Each row is scaled to 1 above l_split / 3, where there is no signal, so that a slightly wrong
    noise model does not count. `significance` is the excess on l ≤ 150 in standard deviations.
    """
    geometry, bands = problem.geometry, spectra.bands
    noise = np.array([np.interp(bands.ell, geometry.modes.ring_ell, row) for row in qe.noise])
    # A window leaks part of the last band's power past l_split, so that band is left out.
    top = bands.ell[max(0, len(bands.ell) - 2)]
    high = (bands.ell >= min(geometry.band.l_split / 3, top)) & (bands.ell <= top)
    low = bands.ell <= max(SIGNAL_L_MAX * geometry.band.l_split / 700, bands.ell[0])
    bins = len(problem.spectra.shot_noise)
    independent = bins if qe.overlap is None else bins**2 / np.sum(qe.overlap**2)
    pull, random = geometry.crop(qe.pull), np.random.default_rng(0)
    ratios, significance = [], []
    for index in range(count + 1):
        fraction = random.uniform(0.15, 0.85, 2) * (index > 0)
        shifted = np.roll(pull, np.rint(fraction * pull.shape).astype(int), (0, 1))
        coefficients = qe.coefficients
        if index:
            coefficients = (
                correlate(geometry.synthesis, problem.templates, geometry.pad(shifted)) / qe.norm
            )
        maps = geometry.coarse_maps(np.asarray(coefficients))
        ratio = problem.world.sum((spectra.cross(maps, maps) / noise).sum(0))
        ratio /= np.average(ratio[high], weights=bands.count[high])
        moved = np.roll(spectra.footprint, np.rint(fraction * maps.shape[1:]).astype(int), (0, 1))
        modes = bands.count * independent * max(np.mean(spectra.footprint & moved), 1e-3)
        excess = np.average(ratio[low], weights=modes[low]) - 1
        ratios.append(ratio)
        significance.append(excess / np.sqrt(2 / modes[low].sum() + 2 / modes[high].sum()))
    return {"ratio": np.array(ratios), "significance": np.array(significance)}
