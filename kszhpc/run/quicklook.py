"""A first look at a dataset, without solving it."""

from dataclasses import dataclass

import numpy as np

from kszhpc.cluster.world import World
from kszhpc.config.schema import Config, Errors, Solver
from kszhpc.data.dataset import Dataset
from kszhpc.data.header import Header
from kszhpc.run.assembly import sanity
from kszhpc.run.assembly.problem import observe
from kszhpc.run.assembly.spectra import dataset_spectra
from kszhpc.run.job.plan import plan_of
from kszhpc.sky.patch import Array


@dataclass(frozen=True)
class Look:
    header: Header
    temperature: Array  # NaN where unobserved, as in `galaxies`
    cmb_powers: dict[str, dict[str, Array]]  # of each channel; the first is drawn
    bin: int
    galaxies: Array
    galaxy_power: dict[str, Array]


def look_at(config: Config) -> Look:
    """On one rank. The spectra are compared with theory whatever the model will use."""
    plain = {"posterior": "velocity", "spectra": "auto", "electrons": "template", "network": None}
    config = config.changed(model=plain | {"correlated_noise": False, "galaxy_prior": False})
    config = config.changed(solver=Solver(), errors=Errors())
    with Dataset(config.data.path) as dataset:
        header, sky = dataset.header, (plan := plan_of(config, dataset)).sky
        spectra, index = dataset_spectra(World(), config, dataset, sky)[0], header.bins // 2
        weights = dataset.completeness(index)
        weights = np.ones(header.patch.shape, np.float32) if weights is None else weights
        galaxies = dataset.galaxies(index)
        bands = sky.band_powers(np.geomspace(sky.band.l_split, sky.band.l_max, 13))
        modes = bands.modes(galaxies, weights)
        shot = np.full(
            len(bands.ell), spectra.shot_noise[index] * weights.mean() / np.mean(weights**2)
        )
        observed, (temperature, seen, _) = (
            observe(World(), plan, dataset, spectra),
            dataset.channel(0),
        )
        labels = sanity.labels(observed, str(dataset.path))
        return Look(
            header=header,
            temperature=np.where(True if seen is None else seen, temperature, np.nan),
            cmb_powers=dict(zip(labels, sanity.stated_powers(observed), strict=True)),
            bin=index,
            galaxies=np.where(weights > 0, galaxies, np.nan),
            galaxy_power={
                "ell": bands.ell,
                "measured_cl": bands.cross(modes, modes),
                "model_cl": spectra.observed_gg[index, bands.ell.astype(int)] + shot,
                "noise_cl": shot,
            },
        )
