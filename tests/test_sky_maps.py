"""One low-resolution sky in every form that users bring."""

import gzip
import shutil

import h5py
import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from curved_sky import draw
from pixell import curvedsky, enmap
from support import relative, run

import kszhpc

NSIDE, L_MAX = 128, 200
CONFIG = """
[data]
path = "dataset.h5"
[model]
l_split = 30
l_max = 200
[experiment]
noise_uk_arcmin = 10
beam_arcmin = 0
[survey]
z_edges = [0.5, 0.6]
bias = 2
per_arcmin2 = 1
[prepare]
centre_deg = [355, -40]
pixels = [40, 56]
pixel_arcmin = 30
[prepare.cmb]
path = "map.fits"
unit = "uK"
[prepare.galaxies]
paths = "galaxies.fits"
kind = "overdensity"
"""
ALM = draw(np.full(L_MAX + 1, 2.0), np.random.default_rng(0)).astype(complex)
RING = hp.alm2map(ALM, NSIDE)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "config.toml").write_text(CONFIG)
    hp.write_map(tmp_path / "galaxies.fits", RING / 400, coord="C")
    return tmp_path


def prepare(folder, *keys):
    path = kszhpc.make_dataset(kszhpc.load_config(folder / "config.toml", keys), overwrite=True)
    with h5py.File(path) as file:
        arrays = {f"{g}/{name}": file[g][name][()] for g in ("cmb", "galaxies") for name in file[g]}
        return arrays, WCS(fits.Header.fromstring(file.attrs["wcs"]))


def exact(wcs, alm=ALM):
    y, x = np.indices((40, 56))
    sky = wcs.pixel_to_world(x, y).icrs
    return np.asarray(curvedsky.alm2map_pos(alm, np.array([sky.dec.rad, sky.ra.rad])))


def assert_is_the_sky(found, expected, tolerance=2e-3):
    assert relative(found - found.mean(), expected - expected.mean()) < tolerance


def car(arcmin=24):
    return curvedsky.alm2map(ALM, enmap.zeros(*enmap.fullsky_geometry(res=np.radians(arcmin / 60))))


def projected(kind):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.cdelt = [f"RA---{kind}", f"DEC--{kind}"], [-0.3, 0.25]
    wcs.wcs.crval, wcs.wcs.crpix = (
        ([355, -40], [110, 110]) if kind == "TAN" else ([0, 0], [110, 225])
    )
    sky = wcs.pixel_to_world(*np.indices((220, 220))[::-1])
    return enmap.enmap(curvedsky.alm2map_pos(ALM, np.array([sky.dec.rad, sky.ra.rad])), wcs)


def gzipped(path):
    hp.write_map(path.with_name("plain.fits"), RING, coord="C")
    path.write_bytes(gzip.compress(path.with_name("plain.fits").read_bytes(), 1))


def partial(path, nest=False):
    near = hp.ang2vec(355, -40, lonlat=True) @ hp.pix2vec(NSIDE, np.arange(len(RING))) > np.cos(
        np.radians(40)
    )
    values = np.where(near, RING, hp.UNSEEN)
    hp.write_map(
        path, hp.reorder(values, r2n=True) if nest else values, nest=nest, partial=True, coord="C"
    )


WRITERS = {
    "ring": lambda path: hp.write_map(path, RING, coord="C"),
    "nested": lambda path: hp.write_map(
        path, hp.reorder(RING, r2n=True), nest=True, coord="C", dtype="f4"
    ),
    "gzipped": gzipped,
    "partial": partial,
    "partial nested": lambda path: partial(path, nest=True),
    "second column": lambda path: hp.write_map(
        path, [0 * RING, RING], column_names=["HITS", "TEMPERATURE"], coord="C"
    ),
    "galactic": lambda path: hp.write_map(
        path, hp.alm2map(hp.Rotator(coord="CG").rotate_alm(ALM), NSIDE), coord="G"
    ),
    "car": lambda path: enmap.write_map(str(path), car()),
    "car, fine": lambda path: enmap.write_map(str(path), car(10)),
    "car, x flipped": lambda path: enmap.write_map(str(path), car()[:, ::-1]),
    "car, y flipped": lambda path: enmap.write_map(str(path), car()[::-1]),
    "car, IQU": lambda path: enmap.write_map(str(path), car() * np.array([1, 0, 0])[:, None, None]),
    "cea": lambda path: enmap.write_map(str(path), projected("CEA")),
    "tan": lambda path: enmap.write_map(str(path), projected("TAN")),
}


@pytest.mark.parametrize("form", WRITERS)
def test_every_form_gives_the_same_patch(folder, form):
    WRITERS[form](folder / "map.fits")
    arrays, wcs = prepare(folder)
    assert_is_the_sky(arrays["cmb/temperature"], exact(wcs))
    assert_is_the_sky(arrays["galaxies/overdensity"][0] * 400, exact(wcs))
    assert "cmb/mask" not in arrays and "galaxies/mask" not in arrays


@pytest.mark.parametrize("form", ["ring", "car"])
@pytest.mark.parametrize(
    "place",
    [
        ("[10, 90]", "equatorial"),
        ("[180, -83]", "equatorial"),
        ("[180.1, 5]", "equatorial"),
        ("[200, 60]", "galactic"),
    ],
)
def test_any_centre_and_frame(folder, form, place):
    WRITERS[form](folder / "map.fits")
    arrays, wcs = prepare(folder, f"prepare.centre_deg={place[0]}", f"prepare.frame={place[1]}")
    assert_is_the_sky(arrays["cmb/temperature"], exact(wcs), 1e-2)


def test_units_come_from_the_header_or_the_config_and_are_checked(folder):
    (folder / "config.toml").write_text(CONFIG.replace('unit = "uK"\n', ""))
    hp.write_map(folder / "map.fits", RING * 1e-6, coord="C", column_units="K_CMB")
    arrays, wcs = prepare(folder)
    assert_is_the_sky(arrays["cmb/temperature"], exact(wcs))
    hp.write_map(folder / "map.fits", RING * 1e-6, overwrite=True)
    with pytest.raises(kszhpc.InputError, match=r"Set prepare\.cmb\.frame"):
        prepare(folder)
    with pytest.raises(kszhpc.InputError, match=r"Set prepare\.cmb\.unit"):
        prepare(folder, "prepare.cmb.frame=equatorial")
    with pytest.raises(kszhpc.InputError, match="It looks like K"):
        prepare(folder, "prepare.cmb.frame=equatorial", "prepare.cmb.unit=uK")


@pytest.mark.parametrize("form", ["ring", "car"])
def test_what_a_mask_hides_never_reaches_the_patch(folder, form):
    smooth = hp.almxfl(ALM, 60 / (10 + np.arange(L_MAX + 1.0)))
    hole = np.ones(len(RING))
    hole[hp.query_disc(NSIDE, hp.ang2vec(358, -38, lonlat=True), np.radians(3))] = 0
    hp.write_map(folder / "mask.fits", hole, coord="C")
    found = []
    for junk in (np.nan, 1e9):
        if form == "ring":
            values = np.where(hole > 0, hp.alm2map(smooth, NSIDE), junk)
            hp.write_map(folder / "map.fits", values, coord="C", overwrite=True)
        else:
            values = curvedsky.alm2map(smooth, car())
            dec, ra = values.posmap()
            values[hole[hp.ang2pix(NSIDE, np.pi / 2 - dec, ra)] == 0] = junk
            enmap.write_map(str(folder / "map.fits"), values)
        arrays, wcs = prepare(folder, "prepare.cmb_mask.path=mask.fits")
        found.append(arrays["cmb/temperature"])
    np.testing.assert_array_equal(*found)
    seen = arrays["cmb/mask"] > 0
    assert np.pi * 3**2 < np.count_nonzero(~seen) / 4 < np.pi * 4.7**2
    assert_is_the_sky(found[0][seen], exact(wcs, smooth)[seen], 0.02)


def test_inverse_variance_adds_over_area(folder):
    sky = car()
    enmap.write_map(str(folder / "map.fits"), sky / 1e3)
    enmap.write_map(
        str(folder / "ivar.fits"), sky.pixsizemap() / np.radians(0.01 / 60) ** 2
    )  # 10 µK′, in mK
    arrays, _ = prepare(folder, "prepare.cmb.unit=mK", "prepare.ivar.path=ivar.fits")
    np.testing.assert_allclose(arrays["cmb/ivar"], 30**2 / 10**2, rtol=1e-3)


@pytest.mark.slow
def test_counts_and_completeness_give_overdensity_and_density_on_two_ranks(folder):
    WRITERS["ring"](folder / "map.fits")
    weights = 0.75 + 0.25 * hp.pix2vec(NSIDE, np.arange(len(RING)))[1]
    area = hp.nside2pixarea(NSIDE)
    hp.write_map(folder / "mask.fits", weights, coord="C")
    hp.write_map(
        folder / "counts.fits",
        [n * area * weights * (1 + RING / 800) for n in (1e6, 3e6)],
        coord="C",
    )
    text = (
        CONFIG.replace("per_arcmin2 = 1\n", "")
        .replace("0.6]", "0.6, 0.7]")
        .replace("galaxies.fits", "counts.fits")
    )
    (folder / "config.toml").write_text(text + '[prepare.galaxy_mask]\npath = "mask.fits"\n')
    with pytest.raises(kszhpc.InputError, match="never negative"):
        prepare(folder, "survey.per_arcmin2=1")
    arrays, wcs = prepare(folder, "prepare.galaxies.kind=counts")
    np.testing.assert_allclose(arrays["galaxies/number_density"], [1e6, 3e6], rtol=0.02)
    assert_is_the_sky(arrays["galaxies/overdensity"][1] * 800, exact(wcs), 0.03)
    assert 0.6 < arrays["galaxies/mask"].min() < arrays["galaxies/mask"].max() < 0.9

    keys = ["prepare.galaxies.kind=counts", 'prepare.galaxy_masks=["mask.fits", "mask.fits"]']
    arrays, _ = prepare(folder, *keys)
    shutil.move(folder / "dataset.h5", folder / "alone.h5")
    status, output = run(
        [
            "kszhpc-prepare",
            "config.toml",
            *(f"--set={k}" for k in [*keys, "data.check_power=false"]),
        ],
        folder,
        2,
    )
    assert status == 0, output
    with h5py.File(folder / "dataset.h5") as file:
        np.testing.assert_equal({name: file[name][()] for name in arrays}, arrays)


def test_a_large_patch_warns_and_a_coarse_map_is_refused(folder, caplog):
    WRITERS["ring"](folder / "map.fits")
    prepare(folder, "prepare.pixels=140")
    assert "distorted by 10.9%" in caplog.text
    with pytest.raises(kszhpc.InputError, match="multipoles up to 383"):
        prepare(folder, "model.l_max=500", "model.l_split=50", "prepare.pixel_arcmin=10")
    (folder / "map.fits").write_bytes((folder / "map.fits").read_bytes()[:50000])
    with pytest.raises(kszhpc.InputError, match="not a whole FITS file"):
        prepare(folder)
