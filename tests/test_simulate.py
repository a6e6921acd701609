import h5py
import numpy as np
import pytest
from support import build, run, sets

import kszhpc
from kszhpc.sky.flat.power import FlatBandPowers, harmonics


def contents(path):
    with h5py.File(path) as file:
        names = []
        file.visit(names.append)
        return {name: file[name][()] for name in names if isinstance(file[name], h5py.Dataset)}


@pytest.mark.parametrize("galaxies", ["gaussian", "poisson"])
def test_mock_fields_have_the_models_spectra(tiny, galaxies):
    keys = ("simulate.pixels=384", "simulate.store_electrons=true", f"simulate.galaxies={galaxies}")
    parts = build(tiny, *keys, "simulate.electron_correlation=0.7", "simulate.feedback_mpc=0.2")
    dataset = parts.dataset
    patch, tracers = dataset.header.patch, parts.spectra.tracers
    bands, index = FlatBandPowers(patch, np.array([1000, 3000, 6000])), patch.ell_index()
    ratios = []
    for a in range(5):
        g, e = (harmonics(m, patch.area_sr) for m in (dataset.galaxies(a), dataset.electrons(a)))
        pairs = (
            (g, g, tracers.gg[a] + parts.spectra.shot_noise[a]),
            (g, e, tracers.ge[a]),
            (e, e, tracers.ee[a]),
        )
        ratios.append([bands.cross(x, y) / bands.mean(cl[index]) for x, y, cl in pairs])
    np.testing.assert_allclose(np.mean(ratios, axis=0), 1, atol=0.1)
    if galaxies == "poisson":
        counts = (1 + dataset.galaxies(0)) * dataset.header.number_density[0] * patch.pixel_sr
        np.testing.assert_allclose(counts, np.rint(counts), atol=1e-3)


def test_a_receding_cloud_makes_a_cold_spot(tiny):
    dataset = build(tiny, "survey.bins=1", "survey.z_max=0.55", "simulate.pixels=64").dataset
    ksz, velocity = dataset.read("truth/ksz"), dataset.read("truth/velocity")[0]
    assert velocity.shape == (8, 8)
    assert (np.sign(ksz[::8, ::8]) == -np.sign(velocity)).all()


def test_the_same_seed_gives_the_same_mock_on_any_ranks(tiny):
    keys = ("survey.sigma_z=0.01", "simulate.periodic=false", "simulate.holes=2")
    expected = contents(kszhpc.make_dataset(kszhpc.load_config(tiny, keys)))
    status, output = run(
        ["kszhpc-simulate", tiny, *sets(*keys, "data.path=three.h5")], tiny.parent, ranks=3
    )
    assert status == 0, output
    np.testing.assert_equal(contents(tiny.parent / "three.h5"), expected)
    other = kszhpc.make_dataset(
        kszhpc.load_config(tiny, [*keys, "simulate.seed=4"]), overwrite=True
    )
    assert not np.allclose(contents(other)["truth/velocity"], expected["truth/velocity"])


def test_a_mock_without_ksz_is_a_sound_dataset(tiny):
    path = kszhpc.make_dataset(kszhpc.load_config(tiny, ["simulate.velocity_bias=0"]))
    with h5py.File(path) as file:
        assert not file["truth/ksz"][()].any()
        assert np.isfinite(file["cmb/temperature"]).all()
