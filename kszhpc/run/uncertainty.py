"""The error bars that a config asks for, beyond the preconditioner's."""

from functools import partial

import numpy as np

from kszhpc.config.schema import Config
from kszhpc.inference import hessian
from kszhpc.inference.problem import Problem
from kszhpc.inference.residuals import Simulator, Tally
from kszhpc.inference.scores import CoarseSpectra
from kszhpc.run.journal import Journal
from kszhpc.run.products import by_multipole
from kszhpc.run.progress import Progress
from kszhpc.sky.patch import Array

LOOSEST_TOLERANCE = 1e-3


def sampled_errors(
    problem: Problem,
    config: Config,
    journal: Journal,
    spectra: CoarseSpectra,
    arrays: dict[str, Array],
) -> dict[str, Array]:
    """For this rank's bins. `errors/velocity_cl` keeps its shape within a band, and takes the
    simulations' power in each.
    """
    simulator = Simulator(problem, config.errors.seed, LOOSEST_TOLERANCE)
    tally = Tally(problem, spectra, arrays["velocity"])
    with Progress("error sample", config.errors.samples) as progress:
        for index in range(config.errors.samples):
            solved = journal.piece(
                f"sample-{config.errors.seed}-{index}", partial(simulator.solve, index)
            )
            tally.add(*simulator.maps(index, solved))
            progress.advance()
    found, approximate = tally.arrays(), arrays["errors/velocity_cl"]
    band_of = np.minimum(
        np.searchsorted(spectra.bands.upper, np.arange(approximate.shape[1])),
        len(spectra.bands.ell) - 1,
    )
    scale = found["errors/band_cl"] / spectra.band_means(approximate)
    found["power/theory_cl"] = spectra.band_means(arrays["theory/velocity_cl"])
    return found | {"errors/velocity_cl": approximate * scale[:, band_of]}


def hessian_errors(problem: Problem, config: Config, journal: Journal) -> Array:
    """This rank's bins' error power at each l, with NaN past errors.hessian_l_max."""
    bands = hessian.hessian_bands(problem, config.errors.hessian_l_max, config.errors.hessian_block)
    rings = problem.whitening.error_power()
    with Progress("Hessian band", len(bands)) as progress:
        for band in bands:
            piece = journal.piece(
                f"hessian-{band.start}-{band.stop}",
                partial(lambda band: {"power": hessian.band_errors(problem, band)}, band),
            )
            rings[:, band] = piece["power"][problem.bins]
            progress.advance()
    power = by_multipole(problem, rings)
    power[:, config.errors.hessian_l_max + 1 :] = np.nan
    return power
