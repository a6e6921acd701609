"""Maps in every container: what they mark as missing, and what they say of their frame."""

import bz2
import gzip
import lzma
import sys
import zipfile

import healpy as hp
import healsparse
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from pixell import curvedsky, enmap
from survey import DEC, RA, WCS

from kszhpc import InputError
from kszhpc.config.survey_files import SkyMap
from kszhpc.readers.skymap import open_region, read_values
from kszhpc.sky.flat.projection import Projection
from kszhpc.sky.patch import Patch

NSIDE = 64
PATCH = Projection.centred(Patch(20, 20, 12.0), 30, 0, "equatorial")
PIXELS = np.arange(12 * NSIDE**2)
LON, LAT = hp.pix2ang(NSIDE, PIXELS, lonlat=True)
GAP, IMAGE_GAP = LAT > 0.5, DEC > 0.5


def read(path, is_mask=False, **keys):
    """At the patch's pixels, with NaN where there is no value."""
    region = open_region(SkyMap(path=path, **keys), "prepare.cmb", PATCH, is_mask)
    return read_values(region)[region.nearest(PATCH.positions)]


def healpix(path, values, first=None, **cards):
    hdu = fits.table_to_hdu(Table({"T": values}))
    hdu.header.update(
        {"PIXTYPE": "HEALPIX", "ORDERING": "RING", "NSIDE": NSIDE, "COORDSYS": "C"} | cards
    )
    fits.HDUList([fits.PrimaryHDU(header=fits.Header(first or {})), hdu]).writeto(path)


def image(path, values, kind=fits.PrimaryHDU, **cards):
    hdu = kind(np.asarray(values), WCS.to_header())
    hdu.header.update(cards)
    hdu.writeto(path, output_verify="ignore")


def sparse(path, dtype, value, nside=NSIDE, sentinel=None, **options):
    sky = healsparse.HealSparseMap.make_empty(8, nside, dtype, sentinel=sentinel)
    near = hp.query_disc(nside, hp.ang2vec(30, 0, lonlat=True), np.radians(4), nest=True)
    sky[near[hp.pix2ang(nside, near, True, True)[1] <= 0.5]] = value
    sky.write(str(path), **options)


def masked_column(path):
    table = Table({"T": MaskedColumn(np.full(len(GAP), 7.0), mask=GAP)}, meta={"NSIDE": NSIDE})
    table.meta.update(ORDERING="RING", COORDSYS="C")
    table.write(path, format="fits", serialize_method="data_mask")


def pixell_hdf5(path):
    enmap.write_map(str(path), enmap.enmap(np.where(IMAGE_GAP, np.nan, 7), WCS), fmt="hdf")


GAPPED = {
    "UNSEEN": lambda p: healpix(p, np.where(GAP, hp.UNSEEN, 7)),
    "BAD_DATA": lambda p: healpix(p, np.where(GAP, -5.0, 7), BAD_DATA=-5.0),
    "TNULL": lambda p: healpix(p, MaskedColumn(np.full(len(GAP), 7, "i2"), mask=GAP, fill_value=3)),
    "mask column": masked_column,
    "-9999": lambda p: healpix(p, np.where(GAP, -9999.0, 7)),
    "image NaN": lambda p: image(p, np.where(IMAGE_GAP, np.nan, 7)),
    "image -999": lambda p: image(p, np.where(IMAGE_GAP, -999.0, 7)),
    "image BAD_DATA": lambda p: image(p, np.where(IMAGE_GAP, -5.0, 7), BAD_DATA=-5.0),
    "BLANK": lambda p: image(p, np.where(IMAGE_GAP, 3, 7).astype("i2"), BLANK=3),
    "unsigned BLANK": lambda p: image(p, np.where(IMAGE_GAP, 0, 7).astype("u2"), BLANK=-32768),
    "tiled": lambda p: image(p, np.where(IMAGE_GAP, 3, 7).astype("i4"), fits.CompImageHDU, BLANK=3),
    "pixell HDF5": pixell_hdf5,
    "HealSparse": lambda p: sparse(p, np.float32, 7.0),
    "HealSparse sentinel": lambda p: sparse(p, np.int16, 7, sentinel=3),
    "HealSparse HDF5": lambda p: sparse(p, np.float64, 7.0, format="hdf5"),
    "HealSparse Parquet": lambda p: sparse(p, np.float64, 7.0, format="parquet"),
}


@pytest.mark.parametrize("form", GAPPED)
def test_what_a_file_marks_as_missing_is_missing(tmp_path, form):
    GAPPED[form](tmp_path / "map")
    found, lat = read(tmp_path / "map"), PATCH.positions.lat_deg
    assert np.isnan(found[lat > 1.3]).all() and (found[lat < -0.3] == 7).all()


def test_a_healsparse_mask_past_the_largest_nside_is_averaged_down(tmp_path):
    sky = healsparse.HealSparseMap.make_empty(256, 16384, np.bool_, bit_packed=True)
    near = hp.query_disc(8192, hp.ang2vec(30, 0, lonlat=True), np.radians(0.3), nest=True)
    sky[(4 * near[:, None] + np.arange(3)).ravel()] = True
    sky.write(str(tmp_path / "mask.hsp"))
    small = Projection.centred(Patch(8, 8, 1.0), 30, 0, "equatorial")
    region = open_region(SkyMap(path=tmp_path / "mask.hsp"), "mask", small, is_mask=True)
    assert (read_values(region)[region.nearest(small.positions)] == 0.75).all()


def test_a_missing_library_is_named(tmp_path, monkeypatch):
    sparse(tmp_path / "mask.hsp", np.float32, 1.0)
    monkeypatch.setitem(sys.modules, "healsparse", None)
    with pytest.raises(InputError, match="pip install healsparse"):
        read(tmp_path / "mask.hsp")


def zipped(path, content):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("inner", content)


PACKERS = [
    *(lambda p, content, m=m: p.write_bytes(m.compress(content)) for m in (gzip, bz2, lzma)),
    zipped,
]


@pytest.mark.parametrize("pack", PACKERS, ids=["gzip", "bzip2", "xz", "zip"])
@pytest.mark.parametrize("form", ["UNSEEN", "image NaN", "pixell HDF5", "HealSparse"])
def test_a_compressed_map_equals_the_plain_one(tmp_path, form, pack):
    GAPPED[form](tmp_path / "map")
    pack(tmp_path / "packed", (tmp_path / "map").read_bytes())
    np.testing.assert_array_equal(read(tmp_path / "packed"), read(tmp_path / "map"))


def test_a_compressed_map_is_unpacked_once(tmp_path, monkeypatch):
    image(tmp_path / "map.fits.gz", np.asarray(RA))
    rewinds, rewind = [], gzip._GzipReader._rewind
    monkeypatch.setattr(gzip._GzipReader, "_rewind", lambda self: rewinds.append(rewind(self)))
    assert np.isfinite(read(tmp_path / "map.fits.gz")).all() and not rewinds


@pytest.mark.parametrize(
    ("write", "named"),
    [
        (lambda p: healpix(p, LON, COORDSYS="E"), "ecliptic"),
        (lambda p: healpix(p, LON, EQUINOX=1950.0), "EQUINOX = 1950"),
        (lambda p: healpix(p, LON, COORDSYS="SUPERGALACTIC"), "SUPERGALACTIC"),
        (lambda p: healpix(p, LON, {"RADESYS": "FK4"}), "RADESYS = FK4"),
        (lambda p: image(p, RA, RADESYS="FK4"), "RADESYS = FK4"),
        (lambda p: image(p, RA, RADESYS="FK5", EQUINOX=1975.0), "EQUINOX = 1975"),
        (lambda p: image(p, RA, COORDSYS="G"), "COORDSYS = G"),
        (lambda p: image(p, RA, CTYPE1="ELON-CAR", CTYPE2="ELAT-CAR"), "ecliptic"),
    ],
)
def test_another_frame_is_refused_by_name_or_overridden_with_a_warning(
    tmp_path, caplog, write, named
):
    write(tmp_path / "map")
    with pytest.raises(InputError, match=named):
        read(tmp_path / "map")
    found = read(tmp_path / "map", frame="equatorial")
    assert named in caplog.text and np.abs(found - PATCH.positions.lon_deg).max() < 1


@pytest.mark.parametrize(
    ("cards", "named"),
    [
        ({"ORDERING": "NUNIQ"}, "MOC"),
        ({"NEST": 1}, "RING, but NEST = 1"),
        ({"ORDERING": "ZIGZAG"}, "ZIGZAG"),
        ({"NSIDE": "many"}, "many"),
    ],
)
def test_a_doubtful_ordering_is_refused(tmp_path, cards, named):
    healpix(tmp_path / "map", LON, **cards)
    with pytest.raises(InputError, match=named):
        read(tmp_path / "map")


def test_nested_needs_a_power_of_two(tmp_path):
    healpix(tmp_path / "map", np.ones(12 * 24**2), NSIDE=24, ORDERING="NESTED")
    with pytest.raises(InputError, match="power of two"):
        read(tmp_path / "map")


@pytest.mark.parametrize("variant", ["cc", "fejer1"])
@pytest.mark.parametrize("centre", [(10, 90), (100, -86.0), (200, 76.0)])
def test_car_is_resampled_exactly_at_a_pole(tmp_path, variant, centre):
    np.random.seed(0)
    alm, geometry = (
        hp.synalm(np.ones(251)),
        enmap.fullsky_geometry(np.radians(0.4), variant=variant),
    )
    enmap.write_map(str(tmp_path / "map.fits"), curvedsky.alm2map(alm, enmap.zeros(*geometry)))
    patch = Projection.centred(Patch(48, 48, 30.0), *centre, "equatorial")
    region = open_region(SkyMap(path=tmp_path / "map.fits"), "map", patch)
    found = region.interpolate(read_values(region), patch.positions, 250, patch.patch.nyquist)
    lon, lat, _ = patch.positions
    exact = np.asarray(curvedsky.alm2map_pos(alm, np.radians([lat, lon])))
    assert np.abs(found - exact)[np.abs(lat) > 87].max() < 0.01 * exact.std()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("form", ["TNULL", "BLANK", "tiled", "HealSparse sentinel"])
def test_no_damage_gives_a_traceback(tmp_path, form):
    GAPPED[form](tmp_path / "map")
    whole, random, refused = (tmp_path / "map").read_bytes(), np.random.default_rng(0), 0
    for trial in range(40):
        content = bytearray(whole[: random.integers(len(whole))] if trial % 4 == 0 else whole)
        for place in random.integers(min(len(content), 4400), size=30):
            content[place] = random.choice(list(b"0123456789-.'AE "))
        (tmp_path / "damaged").write_bytes(content)
        try:
            read(tmp_path / "damaged")
        except InputError as error:
            refused += "damaged" in str(error)
    assert refused > 10
