import pickle
from collections import Counter

import h5py
import healpy as hp
import numpy as np
import pytest
from astropy.table import Table

from kszhpc import InputError
from kszhpc.cluster.world import World
from kszhpc.config.survey_files import Catalogue, Prepare
from kszhpc.prepare.binning import Binner
from kszhpc.prepare.masks import GalaxyMasks
from kszhpc.prepare.rows import RowReader
from kszhpc.prepare.target import Target, projection_for
from kszhpc.readers import columns, columns_text, fitsfile
from kszhpc.sky.patch import Band

COLUMNS = {"RA": [359.5, 0.25, 10.0], "DEC": [-1.5, 0.5, 2.25], "Z": [0.55, 0.65, 0.75]}
CSV = "RA,DEC,Z\n359.5,-1.5,0.55\n0.25,0.5,0.65\n10.0,2.25,7.5e-01\n"


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(columns, "CHUNK_ROWS", 5000)
    monkeypatch.setattr(fitsfile, "CHUNK_BYTES", 100_000)
    monkeypatch.setattr(columns_text, "CHUNK_BYTES", 20)


def rows(path, **settings):
    parts = list(RowReader(path, Catalogue(paths=[path], **settings), None, False).rows(Counter()))
    return np.concatenate([[*part.positions[:2], part.z] for part in parts], axis=1)


def hdf5_columns(path):
    with h5py.File(path, "w") as file:
        file.update({f"survey/{name.lower()}": values for name, values in COLUMNS.items()})


def records(path):
    with h5py.File(path, "w") as file:
        file["galaxies"] = Table(COLUMNS).as_array()


def in_radians(form):
    table = Table(COLUMNS, units={"RA": "rad", "DEC": "rad"})
    table["RA"][:], table["DEC"][:] = np.radians([COLUMNS["RA"], COLUMNS["DEC"]])
    return lambda path: table.write(path, format=form)


WRITERS = {
    "a.fits": lambda path: Table(COLUMNS).write(path),
    "a.fits.gz": lambda path: Table(COLUMNS).write(path),
    "radians.fits": in_radians("fits"),
    "radians.ecsv": in_radians("ascii.ecsv"),
    "a.ecsv": lambda path: Table(COLUMNS | {"name": ["a b", "c", "d"]}).write(path),
    "columns.h5": hdf5_columns,
    "records.h5": records,
    "a.npz": lambda path: np.savez_compressed(
        path, totra=COLUMNS["RA"], totdec=COLUMNS["DEC"], totz=COLUMNS["Z"]
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_rows(tmp_path, name):
    WRITERS[name](tmp_path / name)
    np.testing.assert_allclose(rows(tmp_path / name), list(COLUMNS.values()))


@pytest.mark.parametrize(
    "content",
    [
        CSV.encode("utf-8-sig"),
        CSV.encode("utf-16"),
        CSV.replace("Z\n", "Z\n[deg],[deg],\n").encode(),
        CSV.replace("\n", "\r\n").encode(),
        CSV.replace(",", ";").encode(),
        CSV.replace(",", "\t").encode(),
        ("# " + CSV.replace(",", "  ")).encode(),
        CSV.replace("\n", "\n,,\n\n").encode(),
        CSV.lower().replace("e-01", "D-01").encode(),
        ("My survey, 2026,\nexported by Zoë\n\n" + CSV).encode("cp1252"),
        CSV.replace("RA,", '"RA", ').replace("0.25", '"0.25"').encode(),
    ],
)
def test_text_as_people_save_it(tmp_path, content):
    (tmp_path / "a.csv").write_bytes(content)
    np.testing.assert_allclose(rows(tmp_path / "a.csv"), list(COLUMNS.values()))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CSV.replace(",", ";").replace(".", ",").encode(), "decimal points"),
        (CSV.replace("0.65", "0,65").encode(), "line 3: 4 values for 3 columns"),
        (CSV.replace("0.25", "00:01:00").encode(), "line 3: RA is `00:01:00`"),
        ((CSV + "Total,1.25,1.95\n").encode(), "row of totals"),
        (CSV[9:].encode(), "needs a header"),
        (CSV.replace("Z", "zz").encode(), r"prepare\.catalogue\.z"),
        (b"ra,dec,z,redshift\n10,20,300,0.5\n", "several columns"),
        (b"ra,dec,z\n6.1,-0.5,0.5\n", "radians"),
        (pickle.dumps(COLUMNS), "pickle"),
    ],
)
def test_doubtful_catalogues_are_refused(tmp_path, content, message):
    (tmp_path / "a.csv").write_bytes(content)
    with pytest.raises(InputError, match=message):
        rows(tmp_path / "a.csv")


def test_pickles_inside_an_npz_are_never_loaded(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").touch, ()

    np.savez(tmp_path / "a.npz", ra=np.array([Trap()]), dec=[0.0], z=[0.5])
    with pytest.raises(InputError, match="never loaded"):
        rows(tmp_path / "a.npz")
    assert not (tmp_path / "sprung").exists()


def scatter(count, seed):
    """Uniform over 4° × 4° about (0, 0)."""
    random = np.random.default_rng(seed)
    return {
        "ra": random.uniform(-2, 2, count) % 360,
        "dec": random.uniform(-2, 2, count),
        "z": random.uniform(0.5, 0.7, count),
    }


def binned(path, mask=None, **settings):
    source = Catalogue(paths=[path], **settings)
    prepare = Prepare(centre_deg=[0, 0], pixels=[60, 90], pixel_arcmin=2, galaxy_mask=mask)
    target = Target(projection_for(prepare), Band(700, 5000))
    binner = Binner(
        source, GalaxyMasks(prepare, target, 2), target, np.array([0.5, 0.6, 0.7]), range(2)
    )
    binner.run(lambda: None)
    return binner


def test_binning_matches_a_histogram_and_reports_what_it_drops(tmp_path):
    table = scatter(60_000, 0) | {"mag": np.arange(60_000) % 10}
    table["z"][:4] = [np.nan, -1, 2, 3]
    Table(table).write(tmp_path / "a.fits")
    binner = binned(tmp_path / "a.fits", cuts={"MAG": [0, 8]})
    x, y = binner.target.area.wcs.world_to_pixel_values(table["ra"], table["dec"])
    keep = table["mag"] <= 8
    edges = ([0.5, 0.6, 0.7], np.arange(61) - 0.5, np.arange(91) - 0.5)
    counts = np.histogramdd((table["z"][keep], y[keep], x[keep]), edges)[0]
    for index, expected in enumerate(counts):
        cut = binner.cut(index)
        np.testing.assert_allclose(cut.overdensity, expected / expected.mean() - 1, atol=1e-5)
        assert cut.density_per_sr == pytest.approx(expected.sum() / np.radians(1) ** 2 / 6)
    report = binner.report(World())
    for part in (
        f"kept {counts.sum():.0f} of 60000",
        "6000 cut on mag",
        "2 with a negative or missing",
        "2 outside the redshift",
    ):
        assert part in report


def test_mass_weights_from_another_file_set_the_shot_noise(tmp_path):
    np.savez(tmp_path / "a.npz", **scatter(200_000, 1))
    Table({"M200": 1e13 * np.random.default_rng(2).lognormal(0, 0.5, 200_000)}).write(
        tmp_path / "w.fits"
    )
    binner = binned(
        tmp_path / "a.npz", weight="m200", weight_power=2, weight_paths=[tmp_path / "w.fits"]
    )
    cut = binner.cut(0)
    assert cut.overdensity.var() * binner.target.patch.pixel_sr == pytest.approx(
        1 / cut.density_per_sr, rel=0.1
    )
    assert cut.density_per_sr == pytest.approx(1e5 / np.radians(4) ** 2 / np.e, rel=0.1)


def test_a_footprint_must_be_given_by_randoms_or_a_mask(tmp_path):
    for name, table in (("a", scatter(300_000, 3)), ("randoms", scatter(3_000_000, 4))):
        np.savez(
            tmp_path / name,
            **{k: v[table["dec"] > 0] for k, v in table.items() if name == "a" or k != "z"},
        )
    with pytest.raises(InputError, match="has no galaxies at all"):
        binned(tmp_path / "a.npz").cut(0)
    north = hp.pix2vec(512, np.arange(12 * 512**2))[2] > 0
    hp.write_map(tmp_path / "mask.fits", north.astype("f4"), coord="C")
    for given in (
        {"randoms": [tmp_path / "randoms.npz"]},
        {"mask": {"path": tmp_path / "mask.fits"}},
    ):
        cut = binned(tmp_path / "a.npz", **given).cut(0)
        assert (cut.completeness[:28] == 0).all() and cut.completeness[34:].mean() > 0.9
        assert abs(cut.overdensity[34:].mean()) < 0.03
        assert cut.density_per_sr == pytest.approx(1.5e5 / np.radians(4) ** 2, rel=0.06)
