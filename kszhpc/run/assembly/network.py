"""Putting a trained network to use on a dataset."""

import logging
from pathlib import Path

import numpy as np

from kszhpc.cluster.world import World
from kszhpc.data.dataset import Dataset
from kszhpc.data.network import read_network
from kszhpc.errors import InputError
from kszhpc.inference.electrons.learnt import LearntElectrons
from kszhpc.inference.model.tracers import Tracers
from kszhpc.sky.patch import Array

log = logging.getLogger(__name__)

TOLERATED_RATIO = 1.3


def learnt_electrons(
    world: World, path: Path, dataset: Dataset, tracers: Tracers
) -> LearntElectrons:
    stored, spectra = world.once(lambda: read_network(path)), tracers.spectra
    measured, header, band = stored.validation, dataset.header, tracers.sky.band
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
        return np.asarray(
            np.apply_along_axis(lambda column: np.interp(z, measured["z"], column), 0, values)
        )

    regression, r2 = (
        np.array(
            [
                np.interp(np.arange(tracers.sky.length), measured["ell"], row)
                for row in at_bins(measured[name])
            ]
        )
        for name in ("regression", "network_r2")
    )
    electrons = LearntElectrons(tracers, stored.weights, regression, r2)
    purity = at_bins(measured.get("purity", np.ones(len(measured["z"]))))
    levels = {
        "shot noise": spectra.shot_noise / np.exp(at_bins(np.log(measured["shot_noise"]))),
        "electron rms": np.exp(
            electrons.input.contexts[:, 0] - at_bins(measured["contexts"])[:, 0]
        ),
        "share of galaxies that photo-z errors leave in place": np.diag(spectra.mixing.inner)
        / purity,
    }
    for name, ratio in levels.items():
        worst = int(np.argmax(np.abs(np.log(ratio))))
        if not 1 / TOLERATED_RATIO < ratio[worst] < TOLERATED_RATIO:
            log.warning(
                "%s: the %s of bin %d is %.2g times what the network was trained on, so its "
                "calibration may not hold. Train it on mocks like these data",
                *(path, name, worst, ratio[worst]),
            )
    return electrons
