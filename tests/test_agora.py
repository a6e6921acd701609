"""Files made to Agora's documented layout, at a low resolution."""

import h5py
import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from curved_sky import draw
from support import relative, solve

import kszhpc
from kszhpc.config.schema import Cosmology
from kszhpc.theory import boltzmann, shells

NSIDE, MEAN_COUNT = 256, 40.0
CONFIG = """
[data]
path = "dataset.h5"
[model]
l_split = 60
l_max = 400
spectra = "measured"
[prepare]
centre_deg = [30, 10]
pixels = 96
pixel_arcmin = 18
[prepare.agora]
directory = "."
first_shell = 53
last_shell = 56
velocity = "momentum"
"""


def write_shells(folder, convention):
    """Returns each pair of shells' density, velocity and kSZ amplitude."""
    random, cosmology = np.random.default_rng(1), Cosmology()
    edges = boltzmann.Universe(cosmology, 1).redshift(
        np.array([1325, 1375, 1425]) * 100 / cosmology.H0
    )
    theory, pairs = shells.shells(cosmology, edges, 60, 401), []
    for pair in range(2):
        velocity = hp.alm2map(
            draw(theory.velocity.diagonal(np.arange(31))[:, pair], random).astype(complex), NSIDE
        )
        total = 0
        for number in (53 + 2 * pair, 54 + 2 * pair):
            counts = MEAN_COUNT * np.exp(
                hp.alm2map(draw(2 * theory.matter_cl[pair], random).astype(complex), NSIDE)
            )
            stored = (
                velocity / (25 * number + 12.5) ** 2 * (counts if convention == "momentum" else 1)
            )
            for kind, values in (("density", counts), ("vlos", stored)):
                hp.write_map(
                    folder / f"mdpl2_{kind}_{number}_{25 * number}_{25 * number + 25}.fits",
                    values,
                    dtype="f4",
                )
            total = total + counts
        pairs.append((total / total.mean(), velocity, theory.ksz_amplitude(1)[pair]))
    (folder / "config.toml").write_text(CONFIG)
    return pairs


@pytest.mark.slow
@pytest.mark.parametrize(("convention", "other"), [("momentum", "mean"), ("mean", "momentum")])
def test_shells_become_a_dataset_with_its_truth(tmp_path, convention, other):
    pairs, config = write_shells(tmp_path, convention), tmp_path / "config.toml"
    with pytest.raises(
        kszhpc.InputError,
        match=f'velocity = "{convention}" with distance = "comoving mpc/h"',
    ):
        kszhpc.make_dataset(kszhpc.load_config(config, [f"prepare.agora.velocity={other}"]))
    keys = [f"prepare.agora.velocity={convention}"]
    if convention == "mean":
        random = np.random.default_rng(0)
        halos = random.uniform([10, -10, 0.5, 1e12], [50, 30, 0.56, 1e14], (300_000, 4)).T
        np.savez(
            tmp_path / "halos.npz",
            **dict(zip(("totra", "totdec", "totz", "totm200"), halos, strict=True)),
        )
        keys += [
            "prepare.catalogue.paths=halos.npz",
            "prepare.catalogue.weight=totm200",
            "survey.bias=2",
        ]
    with h5py.File(kszhpc.make_dataset(kszhpc.load_config(config, keys))) as file:
        wcs = WCS(fits.Header.fromstring(file.attrs["wcs"]))

        def at(values, count):
            y, x = np.indices((count, count)) * 96 / count
            return hp.get_interp_val(values, *wcs.pixel_to_world_values(x, y), lonlat=True)

        truth = file["truth/velocity"][1]
        # Smoothed momentum over smoothed density is the velocity only up to δ² at the cut.
        assert relative(truth, at(pairs[1][1], len(truth))) < 0.15
        assert relative(file["truth/ksz"][()], at(sum(f * d * v for d, v, f in pairs), 96)) < 0.1
        assert (
            np.corrcoef(file["truth/electrons"][0].ravel(), at(pairs[0][0], 96).ravel())[0, 1]
            > 0.98
        )
    assert "scores" in solve(config, *keys, "model.posterior=velocity").record("summary")
