"""Putting a trained network to use on a dataset."""

import logging

import numpy as np

from kszhpc.cluster.world import World
from kszhpc.config.schema import Config
from kszhpc.data.dataset import Dataset
from kszhpc.data.network import read_network
from kszhpc.errors import InputError
from kszhpc.inference import network
from kszhpc.inference.geometry import Geometry
from kszhpc.inference.network_problem import NetworkProblem
from kszhpc.inference.spectra import Spectra
from kszhpc.sky.patch import Array

log = logging.getLogger(__name__)

TOLERATED_RATIO = 1.3


def network_problem(
    world: World, config: Config, dataset: Dataset, geometry: Geometry, spectra: Spectra
) -> NetworkProblem:
    path = config.model.network
    assert path
    stored = world.once(lambda: read_network(path))
    measured, header, band = stored.validation, dataset.header, geometry.band
    if spectra.mixing:
        raise InputError(
            "model.network treats each bin alone, so it cannot model photo-z errors. Drop it."
        )
    if abs(stored.pixel_arcmin / header.patch.pixel_arcmin - 1) > 0.01:
        raise InputError(
            f"{path} was trained on {stored.pixel_arcmin:g}′ pixels, but {dataset.path} has "
            f"{header.patch.pixel_arcmin:g}′. Train it at this resolution."
        )
    if band.l_split < measured["l_range"][0] or band.l_max > measured["l_range"][1]:
        raise InputError(
            f"{path} is calibrated for l = {measured['l_range'][0]} to {measured['l_range'][1]} "
            "only. Train it with this model.l_split and model.l_max."
        )
    z = (header.z_edges[1:] + header.z_edges[:-1]) / 2

    def at_bins(values: Array) -> Array:
        return np.array([np.interp(z, measured["z"], column) for column in values.T]).T

    levels = {
        "shot noise": spectra.shot_noise
        / np.exp(at_bins(np.log(measured["shot_noise"])[:, None])[:, 0]),
        "electron rms": np.exp(
            network.contexts(spectra, geometry)[:, 0] - at_bins(measured["contexts"])[:, 0]
        ),
    }
    for name, ratio in levels.items():
        worst = int(np.argmax(np.abs(np.log(ratio))))
        if not 1 / TOLERATED_RATIO < ratio[worst] < TOLERATED_RATIO:
            log.warning(
                "%s: the %s of bin %d is %.2g times what the network was trained on, so its "
                "calibration may not hold. Train it on mocks like these data",
                *(path, name, worst, ratio[worst]),
            )
    every = np.arange(geometry.length)
    regression, resolved = (
        np.array([np.interp(every, measured["ell"], row) for row in at_bins(measured[name])])
        for name in ("regression", "network_r2")
    )
    problem = (world, config.model, geometry, spectra, dataset, config.solver.filter_tolerance)
    return NetworkProblem(stored.weights, regression, resolved, *problem)
