"""Every published file in ../shared/samples, read for its role and checked by another reader."""

from collections import Counter

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from pixell import enmap

from kszhpc import InputError
from kszhpc.config.survey_files import Catalogue, SkyMap
from kszhpc.prepare.rows import RowReader
from kszhpc.readers.catalogue import open_columns
from kszhpc.readers.skymap import open_region, read_values, sample
from kszhpc.readers.tables import read_beam, read_spectrum
from kszhpc.sky.flat.projection import Projection
from kszhpc.sky.patch import Patch

WMAP = "wmap_band_iqumap_r9_7yr_W_v4_udgraded32"


def sampled(path, centre, arcmin, **keys):
    projection = Projection.centred(Patch(30, 40, arcmin), *centre, "equatorial")
    region = open_region(SkyMap(path=path, **keys), "map", projection)
    return sample(region, read_values(region), projection.positions), projection.positions


@pytest.mark.parametrize(
    ("name", "frame"),
    [
        (WMAP, "galactic"),
        (f"{WMAP}_masked", "galactic"),
        ("wmap_temperature_analysis_mask_r9_7yr_v4_udgraded32", "galactic"),
        ("sel_quaia", "equatorial"),
    ],
)
def test_healpix_samples(shared, name, frame):
    path = shared / f"samples/maps/{name}.fits"
    found, (lon, lat, _) = sampled(path, (280, -20), 90, frame=frame)
    if frame == "galactic":
        lon, lat = hp.Rotator(coord="CG")(lon.ravel(), lat.ravel(), lonlat=True)
    whole = hp.read_map(path)
    expected = whole[hp.ang2pix(hp.get_nside(whole), lon, lat, lonlat=True)].reshape(found.shape)
    assert expected.std() > 0
    np.testing.assert_allclose(found, np.where(hp.mask_bad(expected), 0, expected), rtol=1e-6)
    with pytest.raises(InputError, match="does not give the frame"):
        sampled(path, (0, 0), 90)


def test_a_table_of_good_pixels(shared):
    path = shared / "samples/maps/test_dr8_mask.fit"
    table = fits.getdata(path)
    centre = np.mean(hp.pix2ang(2048, table["HPIX"], lonlat=True), axis=1)
    found, (lon, lat, _) = sampled(path, centre, 5, frame="equatorial")
    listed = dict(zip(table["HPIX"], table["FRACGOOD"], strict=True))
    expected = [listed.get(pixel, 0) for pixel in hp.ang2pix(2048, lon, lat, lonlat=True).ravel()]
    assert 0.1 < np.mean(expected) < 0.9
    np.testing.assert_array_equal(found.ravel(), expected)


@pytest.mark.parametrize(
    ("name", "centre", "keys", "plane"),
    [
        ("MM_lensed_071123", (181, 30), {}, 0),
        ("MM_lensed_071123", (0, -60), {"field": 2}, 2),
        ("mps_flat", (2, -49), {"hdu": 1}, ...),
    ],
)
def test_rectangular_samples(shared, name, centre, keys, plane):
    path = shared / f"samples/maps/{name}.fits"
    found, (lon, lat, _) = sampled(path, centre, 37, **keys)
    whole = enmap.read_map(str(path), hdu=keys.get("hdu"))[plane]
    y, x = np.rint(whole.sky2pix(np.radians([lat, lon]), safe=False)).astype(int)
    np.testing.assert_allclose(found, np.asarray(whole)[y, x % whole.shape[1]], rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "columns"),
    [
        ("E-D56Clusters.fits", ("RADeg", "decDeg", "z")),
        ("test_dr8_gals_with_zred.fit", ("RA", "DEC", "ZRED")),
    ],
)
def test_catalogue_samples(shared, name, columns):
    path, tally = shared / f"samples/catalogues/{name}", Counter()
    (rows,) = RowReader(path, Catalogue(paths=[path]), None, False).rows(tally)
    table = fits.getdata(path)
    good = table[columns[2]] >= 0
    np.testing.assert_array_equal([*rows.positions[:2], rows.z], [table[c][good] for c in columns])
    assert tally["with a negative or missing redshift"] == np.count_nonzero(~good)


@pytest.mark.parametrize("prefix", ["S4_", "SO_", "hd_", "s4_deep", "cosmo2017", "act_"])
def test_table_samples(shared, prefix):
    (path,) = (shared / "samples/tables").glob(f"{prefix}*")
    ell, expected = np.loadtxt(path)[:, :2].T
    if prefix == "act_":
        found = read_beam(path, (700, 6000))
    else:
        found = read_spectrum(
            path, "noise", 1, "dl" if prefix == "cosmo2017" else "cl", (700, 6000), True
        )
    if prefix == "cosmo2017":
        expected = expected * 2 * np.pi / (ell * (ell + 1))
    used = (ell >= 2) & (ell <= 6000)
    np.testing.assert_allclose(found[ell[used].astype(int)], expected[used], rtol=1e-9)
    assert (found > 0).all()


def test_files_of_the_wrong_kind_are_told_apart(shared):
    samples = shared / "samples"
    (table,) = samples.glob("tables/SO_*")
    attempts = {
        "such as a catalogue": lambda: sampled(
            samples / "catalogues/E-D56Clusters.fits", (0, 0), 5
        ),
        "a text file, but map must be a FITS": lambda: sampled(table, (0, 0), 5),
        "a HEALPix map, not a catalogue": lambda: open_columns(samples / "maps/sel_quaia.fits"),
        "an image, not a catalogue": lambda: open_columns(samples / "maps/mps_flat.fits"),
        "a map, not the beam table": lambda: read_beam(samples / "maps/mps_flat.fits", (700, 6000)),
        "no beam": lambda: read_beam(
            samples / "tables/cosmo2017_10K_acc3_lensedCls.dat", (700, 6000)
        ),
    }
    for message, attempt in attempts.items():
        with pytest.raises(InputError, match=message):
            attempt()
