"""A first look at a dataset, without solving it."""

from dataclasses import dataclass

import numpy as np

from kszhpc.cluster.world import World
from kszhpc.config.schema import Config
from kszhpc.data.dataset import Dataset, Header
from kszhpc.run import model, sanity
from kszhpc.sky.patch import Array
from kszhpc.sky.power import Bands, harmonics


@dataclass(frozen=True)
class Look:
    header: Header
    temperature: Array  # NaN where unobserved, as in `galaxies`
    cmb_power: dict[str, Array]
    bin: int
    galaxies: Array
    galaxy_power: dict[str, Array]


def look_at(config: Config) -> Look:
    """On one rank. The spectra are compared with theory whatever the model will use."""
    plain = {"posterior": "velocity", "spectra": "auto", "electrons": "template"}
    config = config.model_copy(update={"model": config.model.model_copy(update=plain)})
    with Dataset(config.data.path) as dataset:
        header, geometry = dataset.header, model.geometry_for(config, dataset)
        spectra, _ = model.build_spectra(World(), config, dataset, geometry)
        problem = model.build_problem(World(), config, dataset, geometry, spectra)
        index, band = header.bins // 2, geometry.band
        weights = dataset.completeness(index)
        weights = np.ones(header.patch.shape, np.float32) if weights is None else weights
        galaxies = dataset.galaxies(index)
        bands = Bands.on(header.patch, np.geomspace(band.l_split, band.l_max, 13))
        modes = harmonics(galaxies, header.patch.area_sr, weights)
        shot = np.full(
            len(bands.ell), spectra.shot_noise[index] * weights.mean() / np.mean(weights**2)
        )
        seen = True if dataset.observed is None else dataset.observed
        return Look(
            header=header,
            temperature=np.where(seen, dataset.temperature, np.nan),
            cmb_power=sanity.cmb_power(problem),
            bin=index,
            galaxies=np.where(weights > 0, galaxies, np.nan),
            galaxy_power={
                "ell": bands.ell,
                "measured_cl": bands.cross(modes, modes),
                "model_cl": spectra.observed_gg[index, bands.ell.astype(int)] + shot,
                "noise_cl": shot,
            },
        )
