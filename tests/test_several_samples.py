"""Catalogues as they come: joined files, each galaxy's redshift error, and several samples."""

import numpy as np
import pytest
from astropy.table import Table
from scipy.stats import norm
from support import call, run, sets, slope
from survey import CATALOGUE, CONFIG, DEC, RA, Survey, points

from kszhpc.cli import datasets

SAMPLES = """
[[prepare.samples]]
paths = "red.fits"
bias = 3.0
[[prepare.samples]]
paths = "blue.fits"
bias = 1.0
mask = "north.fits"
"""
PER_SR = 1 / np.radians(6) ** 2  # for each row of `points`


@pytest.fixture
def survey(tmp_path):
    return Survey(tmp_path)


def test_joined_files_are_read_as_one_table_is(survey):
    random, folder = np.random.default_rng(0), survey.folder
    for name, table in (("cat", survey.galaxies), ("ran", points(60000, 1)["RA", "DEC"])):
        more = Table({"FLAG": np.int16(table["RA"] < 29), "W": random.uniform(0.5, 2, len(table))})
        table["DEPTH"] = random.uniform(0, 1, len(table))
        table.write(folder / f"{name}.fits", overwrite=True)
        more.write(folder / f"{name}-more.fits.gz")
        table.update(more)
        table.write(folder / f"{name}-whole.fits")
    survey.config.write_text(
        CONFIG + CATALOGUE + 'weight = "W"\nrandoms_weight = []\ncuts = { FLAG = [0, 0] }\n'
    )

    def made(**keys):
        return survey.prepare(*(f"prepare.catalogue.{key}={value}" for key, value in keys.items()))

    files = {
        "randoms": "ran.fits",
        "joined": "cat-more.fits.gz",
        "randoms_joined": "ran-more.fits.gz",
    }
    whole = made(paths="cat-whole.fits", randoms="ran-whole.fits")
    np.testing.assert_equal(made(**files), whole)
    assert np.mean(whole["galaxies/mask"] == 0) == pytest.approx(0.25, abs=0.05)
    thinned = made(**files, randoms_cuts="{DEPTH=[0,0.5]}")
    assert (thinned["galaxies/mask"] != whole["galaxies/mask"]).any()
    assert thinned["galaxies/number_density"] == pytest.approx(
        whole["galaxies/number_density"], rel=0.1
    )


@pytest.mark.parametrize("rows", [11999, 12001])
def test_a_joined_file_of_another_length_is_refused(survey, capsys, rows):
    Table({"W": np.ones(rows)}).write(survey.folder / "more.fits")
    keys = sets("prepare.catalogue.joined=more.fits", "prepare.catalogue.weight=W")
    assert "more.fits: it must have one row" in call(
        datasets.prepare_main, capsys, survey.config, *keys, status=2
    )


def test_each_galaxys_error_sets_its_weight_and_the_bins_redshifts(survey):
    galaxies, plain = survey.galaxies, survey.prepare()
    galaxies["SIGMA"] = np.where(np.arange(len(galaxies)) % 2, 0.02, 0.12)
    galaxies.write(survey.folder / "cat.fits", overwrite=True)
    found = survey.prepare("prepare.catalogue.z_error=SIGMA")
    z, sigma = (np.array(galaxies[name])[galaxies["Z"] < 0.6] for name in ("Z", "SIGMA"))
    weights = np.exp(-((sigma / (1 + z) / 0.05) ** 2) / 2)
    kept = found["galaxies/number_density"][0] / plain["galaxies/number_density"][0]
    assert kept == pytest.approx(weights.mean() ** 2 / np.mean(weights**2), rel=0.02)
    nz, grid = found["galaxies/nz"][0], found["galaxies/nz_redshift"]
    for edge in (0.4, 0.5, 0.58, 0.65):
        expected = np.average(norm.cdf(edge, z, sigma), weights=weights)
        assert nz[grid < edge].sum() / nz.sum() == pytest.approx(expected, abs=0.015)


def test_pixels_noisier_than_the_limit_are_left_out(survey):
    survey.write_map("ivar.fits", np.where(RA > 31, 4 / 100, 4 / 10) ** 2)
    found = survey.prepare("prepare.ivar.path=ivar.fits", "prepare.ivar.most_noise_uk_arcmin=70")
    seen = (found["cmb/ivar"] > 0) & (found.get("cmb/mask", 1) > 0)
    assert seen.mean() == pytest.approx(0.75, abs=0.05)


@pytest.fixture
def samples(survey):
    """Both follow one wave. The blue ones are four times as dense, in the north and the far bin."""
    for name, count, bias in (("red", 200_000, 3), ("blue", 800_000, 1)):
        table, random = points(2 * count, bias), np.random.default_rng(bias + 10)
        kept = random.uniform(0, 2, len(table)) < 1 + 0.15 * bias * np.cos(
            2 * np.pi * (table["RA"] - 30)
        )
        kept &= (name == "red") | ((table["DEC"] > 0) & (table["Z"] > 0.6))
        table[kept].write(survey.folder / f"{name}.fits")
    survey.write_map("north.fits", DEC > 0)
    survey.config.write_text(CONFIG.replace("bias = 2.0\n", "") + SAMPLES)
    return survey


def test_samples_make_one_tracer_with_the_bias_and_noise_that_it_states(samples):
    found = samples.prepare()
    red, blue = 9 * 1e5 * PER_SR, 4e5 * PER_SR  # n b²
    bias = (red + blue / 2) / (red / 3 + blue / 2)
    assert found["galaxies/bias"] == pytest.approx([3, bias], rel=0.01)
    wave = (
        0.15 * np.cos(2 * np.pi * (np.arange(48) - 23.5) / 12) * np.sinc(1 / 12) * np.ones((22, 1))
    )
    for rows, signal in ((np.s_[:22], red), (np.s_[26:], red + blue)):
        density = found["galaxies/number_density"][1] * found["galaxies/mask"][1, rows].mean()
        assert density * bias**2 == pytest.approx(signal, rel=0.03)
        overdensity = found["galaxies/overdensity"][1, rows]
        assert slope(overdensity, wave) == pytest.approx(bias, rel=0.06)
        variance = np.var(overdensity - bias * wave) * np.radians(5 / 60) ** 2
        assert variance * density == pytest.approx(1, abs=0.13)
    assert "galaxies/nz" not in found


def test_photometric_and_spectroscopic_samples_share_their_redshifts(samples, capsys):
    samples.config.write_text(
        samples.config.read_text().replace("bias = 3.0", "bias = 3.0\nsigma_z = 0.05")
    )
    assert "varies by about" in call(datasets.prepare_main, capsys, samples.config)
    found = samples.prepare()
    nz, z = found["galaxies/nz"][1], found["galaxies/nz_redshift"]
    photometric = np.mean(
        np.diff(norm.cdf([[0.6], [0.7]], at := np.linspace(0.6, 0.7), 0.05 * (1 + at)), axis=0)
    )
    assert nz[(z > 0.6) & (z < 0.7)].sum() / nz.sum() == pytest.approx(
        (9 * photometric + 2) / 11, abs=0.02
    )


@pytest.mark.slow
def test_two_ranks_combine_samples_as_one_does(samples):
    import h5py

    expected = samples.prepare()
    status, output = run(["kszhpc-prepare", samples.config, "--overwrite"], samples.folder, 2)
    assert status == 0, output
    with h5py.File(samples.folder / "d.h5") as file:
        for name in ("bias", "number_density", "mask", "overdensity"):
            np.testing.assert_allclose(file["galaxies"][name], expected[f"galaxies/{name}"], 1e-5)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[survey]", "[survey]\nbias = 2", "survey.bias is set"),
        ("bias = 1.0", "bias = [1, 2, 3]", "prepare.samples.1.bias has 3 values"),
        ("bias = 1.0", 'bias = 1.0\nz = "NONE"', "prepare.samples.1.z"),
        (
            '"blue.fits"\nbias = 1.0\nmask = "north.fits"',
            '"red.fits"\nbias = 1.0',
            "an earlier sample",
        ),
        ('mask = "north.fits"', "", "has no galaxies at all"),
        (
            "bias = 1.0",
            "bias = 1.0\ngalaxy_cuts = { Z = [2, 3] }",
            "blue.fits: none of its galaxies",
        ),
    ],
)
def test_mistaken_samples_are_refused(samples, capsys, old, new, message):
    samples.config.write_text(samples.config.read_text().replace(old, new))
    assert message in call(datasets.prepare_main, capsys, samples.config, status=2)
