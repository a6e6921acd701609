"""Survey files that are whole, but are not what they were given as."""

import h5py
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import vstack
from support import relative, run
from survey import DEC, FROM_CENTRE, RA, SHAPE, Survey, points

from kszhpc import InputError

TAPER = 0.5 - 0.5 * np.cos(np.pi * np.clip(FROM_CENTRE - 0.3, 0, 1))
RANDOMS = 'prepare.catalogue.randoms="randoms.fits"'


@pytest.fixture
def survey(tmp_path):
    return Survey(tmp_path)


def test_an_ordinary_survey_gets_no_warning(survey, caplog):
    points(100_000, 1).write(survey.folder / "randoms.fits")
    survey.write_map("mask.fits", FROM_CENTRE > 0.6)
    survey.prepare(RANDOMS, "prepare.cmb_mask.path=mask.fits")
    assert not caplog.text


@pytest.mark.parametrize(("kind", "fill"), [("counts", 0), ("overdensity", -1), ("overdensity", 0)])
def test_empty_sky_in_a_galaxy_map_needs_a_mask(survey, kind, fill):
    counts = np.random.default_rng(0).poisson(0.8, (2, *SHAPE))
    survey.use_galaxy_maps(
        np.where(RA < 30, counts if kind == "counts" else counts / 0.8 - 1, fill), kind
    )
    with pytest.raises(InputError, match=r"no galaxies at all.*galaxy_mask"):
        survey.prepare()
    survey.write_map("mask.fits", RA < 30)
    arrays = survey.prepare("prepare.galaxy_mask.path=mask.fits")
    assert abs(arrays["galaxies/overdensity"][:, arrays["galaxies/mask"] > 0].mean()) < 0.1


def test_a_galaxy_map_per_unit_area_is_converted(survey):
    counts = np.random.default_rng(0).poisson(0.8, (2, *SHAPE))
    survey.use_galaxy_maps(counts, "counts")
    expected = survey.prepare()["galaxies/number_density"]
    survey.use_galaxy_maps(counts * 15**2, "counts", BUNIT="deg-2")
    np.testing.assert_allclose(survey.prepare()["galaxies/number_density"], expected, rtol=2e-3)
    survey.use_galaxy_maps(counts, "counts", BUNIT="uK")
    with pytest.raises(InputError, match="is in uK"):
        survey.prepare()


@pytest.mark.parametrize("fill", [0, -3.25, -999, 1e30])
def test_any_constant_fill_of_the_cmb_map_is_unobserved(survey, fill):
    survey.write_map("cmb.fits", np.where(DEC > 1, fill, survey.cmb))
    mask = survey.prepare()["cmb/mask"]
    assert mask[:30].all() and not mask[37:].any()


@pytest.mark.parametrize("keys", [(), ("prepare.cmb_mask.path=taper.fits",)])
def test_an_apodised_cmb_map_is_refused(survey, keys):
    survey.write_map("taper.fits", TAPER)
    survey.write_map("cmb.fits", survey.cmb * TAPER)
    with pytest.raises(InputError, match="apodised already"):
        survey.prepare(*keys)
    survey.write_map("taper.fits", TAPER == 1)
    assert 0.5 < survey.prepare("prepare.cmb_mask.path=taper.fits")["cmb/mask"].mean() < 0.7


def test_a_unit_that_is_overridden_gets_a_warning(survey, caplog):
    survey.write_map("cmb.fits", survey.cmb, BUNIT="uK_RJ")
    survey.prepare()
    assert "says uK_RJ, but prepare.cmb.unit = uK is used" in caplog.text


def test_an_inverse_variance_goes_by_its_own_unit(survey):
    expected, key = (5 / 10) ** 2, "prepare.ivar.path=ivar.fits"
    for value, unit in ((0.16, "uK^-2"), (0.16e12, "1/K^2"), (0.01, "uK-2 arcmin-2")):
        survey.write_map("ivar.fits", np.full(SHAPE, value), BUNIT=unit)
        np.testing.assert_allclose(survey.prepare(key)["cmb/ivar"], expected, rtol=2e-3)
    survey.write_map("ivar.fits", np.full(SHAPE, 6.25), BUNIT="uK^2")
    with pytest.raises(InputError, match=r"uK\^2, not of an inverse variance"):
        survey.prepare(key)


@pytest.mark.slow
def test_a_taper_is_no_completeness(survey, caplog):
    survey.write_map("mask.fits", TAPER)
    survey.prepare("prepare.galaxy_mask.path=mask.fits")
    assert "do not follow the completeness" in caplog.text
    caplog.clear()
    distance = np.hypot(survey.galaxies["RA"] - 30, survey.galaxies["DEC"])
    chance = 0.5 - 0.5 * np.cos(np.pi * np.clip(distance - 0.3, 0, 1))
    observed = survey.galaxies[np.random.default_rng(1).random(len(chance)) < chance]
    observed.write(survey.folder / "cat.fits", overwrite=True)
    survey.prepare("prepare.galaxy_mask.path=mask.fits")
    assert not caplog.text


@pytest.mark.slow
def test_a_taper_is_no_completeness_of_count_maps_on_two_ranks(survey):
    survey.use_galaxy_maps(np.random.default_rng(0).poisson(0.8, (2, *SHAPE)), "counts")
    survey.write_map("mask.fits", TAPER)
    survey.write_map("own.fits", np.full(SHAPE, 0.99), BUNIT="mK")
    keys = ["prepare.galaxy_mask.path=mask.fits", 'prepare.galaxy_masks=["mask.fits","own.fits"]']
    command = ["kszhpc-prepare", survey.config, *(f"--set={key}" for key in keys)]
    status, output = run([*command, "--set=data.check_power=false"], survey.folder, ranks=2)
    assert status == 0 and output.count("do not follow the completeness") == 1, output
    assert "own.fits: it is in mK" in output  # which only the second rank reads


def test_galaxies_count_once(survey, caplog):
    with pytest.raises(InputError, match="twice"):
        survey.prepare('prepare.catalogue.paths=["cat.fits", "./cat.fits"]')
    survey.galaxies[::2].write(
        survey.folder / "half.csv", formats=dict.fromkeys(("RA", "DEC", "Z"), "%.7f")
    )
    with pytest.raises(InputError, match="rows in common"):
        survey.prepare('prepare.catalogue.paths=["cat.fits", "half.csv"]')
    points(5000, 2).write(survey.folder / "other.fits")
    survey.prepare('prepare.catalogue.paths=["cat.fits", "other.fits"]')
    assert not caplog.text
    vstack([survey.galaxies] * 2).write(survey.folder / "cat.fits", overwrite=True)
    survey.prepare()
    assert "50% of its rows repeat" in caplog.text


def test_a_cut_that_the_randoms_lack_is_named(survey, caplog):
    galaxies, randoms = survey.galaxies, points(100_000, 1)
    galaxies["MAG"] = np.random.default_rng(3).uniform(20, 22, len(galaxies))
    for table in (galaxies, randoms):
        table["BITS"] = np.hypot(table["RA"] - 30, table["DEC"]) < 0.7
    galaxies.write(survey.folder / "cat.fits", overwrite=True)
    randoms["RA", "DEC"].write(survey.folder / "randoms.fits")
    with pytest.raises(InputError, match=r"cut on BITS.*randoms\.fits"):
        survey.prepare(RANDOMS, "prepare.catalogue.cuts={BITS=[0,0]}")
    randoms.write(survey.folder / "randoms.fits", overwrite=True)
    warned = survey.prepare(RANDOMS, "prepare.catalogue.cuts={BITS=[0,0],MAG=[0,21]}")
    assert "randoms.fits has no column MAG" in caplog.text
    caplog.clear()
    cuts = ("prepare.catalogue.cuts={BITS=[0,0]}", "prepare.catalogue.galaxy_cuts={MAG=[0,21]}")
    np.testing.assert_equal(survey.prepare(RANDOMS, *cuts), warned)
    assert not caplog.text and not warned["galaxies/mask"][21:27, 21:27].any()


def test_weights_that_the_randoms_have_too_are_not_left_off_in_silence(survey, caplog):
    for name, table in (("cat.fits", survey.galaxies), ("randoms.fits", points(50_000, 1))):
        table["FKP"] = np.ones(len(table))
        table.write(survey.folder / name, overwrite=True)
    survey.prepare(RANDOMS, "prepare.catalogue.weight=FKP", "prepare.catalogue.randoms_weight=[]")
    assert not caplog.text
    survey.prepare(RANDOMS, "prepare.catalogue.weight=FKP")
    assert "randoms_weight" in caplog.text


def test_a_footprint_from_randoms_is_level_up_to_its_edge(survey):
    for name, table in (("cat.fits", points(400_000)), ("randoms.fits", points(30_000, 1))):
        table[table["DEC"] < 0].write(survey.folder / name, overwrite=True)
    arrays = survey.prepare(RANDOMS)
    assert abs(arrays["galaxies/overdensity"][:, 21:23].mean()) < 0.1


@pytest.mark.parametrize("name", ["both.fits", "both.h5"])
def test_galaxies_are_never_their_own_randoms(survey, name):
    tables = {"DATA": survey.galaxies, "RANDOMS": points(100_000, 1)}
    tables["RANDOMS"].write(survey.folder / "randoms.fits")
    hdus = [fits.BinTableHDU(table, name=label) for label, table in tables.items()]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(survey.folder / "both.fits")
    with h5py.File(survey.folder / "both.h5", "w") as file:
        file.update({label: table.as_array() for label, table in tables.items()})
    keys = [
        f"prepare.catalogue.{key}" for key in (f"paths={name}", "table=DATA", f"randoms={name}")
    ]
    for wrong in (keys, [*keys, "prepare.catalogue.randoms_table=DATA"], [keys[2]]):
        with pytest.raises(InputError, match="randoms_table"):
            survey.prepare(*wrong)
    named = survey.prepare(*keys, "prepare.catalogue.randoms_table=RANDOMS")
    assert relative(named["galaxies/mask"], survey.prepare(RANDOMS)["galaxies/mask"]) == 0


def test_a_mocks_density_factor_leaves_a_real_density_alone(survey, caplog):
    arrays = survey.prepare("survey.per_arcmin2=0.3", "survey.density_factor=10")
    np.testing.assert_allclose(arrays["galaxies/number_density"] * (np.pi / 10800) ** 2, 0.3)
    assert "survey.density_factor has no effect on real galaxies" in caplog.text
