"""Catalogues in every container: what they mark as missing, and what they say of themselves."""

import gzip
import sys
from collections import Counter

import h5py
import numpy as np
import pyarrow
import pyarrow.parquet
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from survey import points

from kszhpc import InputError
from kszhpc.config.survey_files import Catalogue
from kszhpc.prepare.rows import RowReader

TABLE = points(40)
TABLE["W"] = np.arange(1, 41)
GONE = np.arange(40) % 4 == 0
ASTROPY = {
    "fits": {"format": "fits"},
    "hdf5": {"format": "hdf5", "path": "a/b", "serialize_meta": True},
    "ecsv": {"format": "ascii.ecsv"},
    "parquet": {"format": "parquet"},
}


def rows(path, randoms=False, **settings):
    reader = RowReader(path, Catalogue(paths=[path], **settings), None, randoms)
    parts = list(reader.rows(Counter()))
    found = np.concatenate([[*p.positions[:2], p.z, p.weights] for p in parts], axis=1)
    return found, parts[0].positions.frame


def assert_rows(path, keep=slice(None), **settings):
    expected = [TABLE[name][keep] for name in ("RA", "DEC", "Z", "W")]
    np.testing.assert_allclose(rows(path, **{"weight": "W"} | settings)[0], expected, rtol=1e-6)


def by_hdf5(path, name, marker, fillvalue=None, **attributes):
    with h5py.File(path, "w") as file:
        file.update({other: TABLE[other] for other in TABLE.colnames if other != name})
        values = np.where(GONE, marker, TABLE[name])
        file.create_dataset(name, data=values, fillvalue=fillvalue).attrs.update(attributes)


def by_astropy(path, name, /, **options):
    table = TABLE.copy()
    table[name] = MaskedColumn(table[name], mask=GONE)
    table.write(path, **options)


def by_arrow(path, name):
    arrays = {n: pyarrow.array(TABLE[n].data, mask=GONE & (n == name)) for n in TABLE.colnames}
    pyarrow.parquet.write_table(pyarrow.table(arrays), path, row_group_size=16)


def by_ascii_fits(path, name):
    listed = [
        fits.Column(
            n, "E20.12", array=np.where(GONE & (n == name), 5, TABLE[n]), null="5.000000000000E+00"
        )
        for n in TABLE.colnames
    ]
    fits.TableHDU.from_columns(listed).writeto(path)


def by_npz(path, name):
    with open(path, "wb") as stream:
        np.savez(stream, **TABLE.columns, **{f"{name}.mask": GONE})


GAPPED = {
    **{form: lambda p, n, o=options: by_astropy(p, n, **o) for form, options in ASTROPY.items()},
    **{
        f"{form} mask column": lambda p, n, f=form: by_astropy(
            p, n, **ASTROPY[f], serialize_method="data_mask"
        )
        for form in ("fits", "ecsv")
    },
    "csv": lambda p, n: by_astropy(p, n, format="ascii.csv"),
    "_FillValue": lambda p, n: by_hdf5(p, n, 5.5, _FillValue=5.5),
    "missing_value": lambda p, n: by_hdf5(p, n, 5.5, missing_value=5.5),
    "fillvalue": lambda p, n: by_hdf5(p, n, 300.5, fillvalue=300.5),
    "filled": lambda p, n: by_hdf5(p, n, 1e20),
    "nulls": by_arrow,
    "ASCII FITS": by_ascii_fits,
    "npz": by_npz,
}


@pytest.mark.parametrize("name", ["RA", "Z", "W"])
@pytest.mark.parametrize("form", GAPPED)
def test_rows_that_a_file_marks_as_missing_are_dropped(tmp_path, form, name):
    GAPPED[form](tmp_path / "cat", name)
    assert_rows(tmp_path / "cat", ~GONE)


def with_user_block(path):
    with h5py.File(path, "w", userblock_size=1024) as file:
        file.update(TABLE.columns)
    with open(path, "r+b") as stream:
        stream.write(b"made by the pipeline\n".ljust(1024))


def linked(path, virtual=False):
    with h5py.File(path.with_name("other.h5"), "w") as file:
        file["deep/z"] = TABLE["Z"]
    with h5py.File(path, "w") as file:
        file.update({"store/a": TABLE["RA"], "cat/dec": TABLE["DEC"], "cat/W": TABLE["W"]})
        file["cat/ra"], file["cat/loop"] = h5py.SoftLink("/store/a"), h5py.SoftLink("/cat")
        if virtual:
            layout = h5py.VirtualLayout((40,), float)
            layout[:] = h5py.VirtualSource("other.h5", "deep/z", (40,))
            file.create_virtual_dataset("cat/z", layout)
        else:
            file["cat/z"] = h5py.ExternalLink("other.h5", "deep/z")


def nested(path):
    with h5py.File(path, "w") as file:
        file.update({"sky/ra": TABLE["RA"], "sky/dec": TABLE["DEC"], "photo/best/z": TABLE["Z"]})
        file["photo/W"] = TABLE["W"]


def parquet_folder(path):
    path.mkdir()
    for part in range(2):
        TABLE[20 * part : 20 * part + 20].write(path / f"part-{part}.parquet")


def text(header, row="{} {} {} {}", pack=bytes):
    body = "".join(row.format(*values) + "\n" for values in TABLE)
    return lambda path: path.write_bytes(pack((header + body).encode()))


def npy(path):
    with open(path, "wb") as stream:
        np.save(stream, TABLE.as_array())


CONTAINERS = {
    "user block": with_user_block,
    "links": linked,
    "virtual": lambda path: linked(path, virtual=True),
    "nested": nested,
    "Parquet folder": parquet_folder,
    "npy": npy,
    "gzipped CSV": text("RA,DEC,Z,W\n", "{},{},{},{}", gzip.compress),
    "commas in the names only": text("# RA, DEC, Z, W\n"),
    "a remark after the names": text("# RA DEC Z W\n# made by run twelve\n"),
    "a remark about the columns": text("# RA and DEC are in degrees\nRA DEC Z W\n-- --- - -\n"),
    "units in the names": text("RA [deg]  DEC [deg]  Z  W\n"),
    "a quoted newline": text("RA,DEC,Z,W,note\n", '{},{},{},{},"seen twice,\nby ""us"""'),
    "an inch mark": text("RA,DEC,Z,W,note\n", '{},{},{},{},5" away'),
}


@pytest.mark.parametrize("form", CONTAINERS)
def test_ordinary_containers_are_read(tmp_path, form, monkeypatch):
    monkeypatch.setattr("kszhpc.readers.columns_text.CHUNK_BYTES", 150)
    CONTAINERS[form](tmp_path / "cat")
    assert_rows(tmp_path / "cat")


@pytest.mark.parametrize("virtual", [False, True])
def test_a_broken_link_is_named(tmp_path, virtual):
    linked(tmp_path / "cat", virtual)
    (tmp_path / "other.h5").unlink()
    with pytest.raises(InputError, match=r"links to .*other\.h5"):
        rows(tmp_path / "cat")


def test_a_missing_library_is_named(tmp_path, monkeypatch):
    TABLE.write(tmp_path / "cat.parquet")
    monkeypatch.setitem(sys.modules, "pyarrow.dataset", None)
    with pytest.raises(InputError, match="pip install pyarrow"):
        rows(tmp_path / "cat.parquet")


@pytest.mark.parametrize("form", ASTROPY)
def test_units_are_used_and_an_override_warns(tmp_path, form, caplog):
    table = TABLE.copy()
    table["RA"], table["DEC"] = (
        np.radians(TABLE["RA"]) * units.rad,
        TABLE["DEC"] * 60 * units.arcmin,
    )
    table["Z"] = TABLE["Z"] * 299792.458 * units.km / units.s
    table.write(tmp_path / "cat", **ASTROPY[form])
    assert_rows(tmp_path / "cat")
    assert not caplog.text
    with pytest.raises(InputError, match="beyond 90°"):
        rows(tmp_path / "cat", angle_unit="deg")
    assert "DEC is in arcmin, but prepare.catalogue.angle_unit = deg" in caplog.text


@pytest.mark.parametrize("form", ASTROPY)
@pytest.mark.parametrize("how", ["meta", "SkyCoord", "names"])
def test_another_equinox_is_refused_by_name(tmp_path, form, how, caplog):
    table, keys = TABLE.copy(), {}
    if how == "meta":
        table.meta["EQUINOX"] = 1950.0
    elif how == "SkyCoord":
        table["place"] = SkyCoord(table["RA"], table["DEC"], unit="deg", frame="fk4")
        del table["RA", "DEC"]
    else:
        keys = {"ra": "RAB1950", "dec": "DEB1950"}
        table.rename_columns(["RA", "DEC"], list(keys.values()))
    table.write(tmp_path / "cat", **ASTROPY[form])
    with pytest.raises(InputError, match=r"1950|FK4"):
        rows(tmp_path / "cat", **keys)
    assert_rows(tmp_path / "cat", frame="equatorial", **keys)
    assert "frame = equatorial is used" in caplog.text


def test_galactic_columns_need_the_frame_and_randoms_keep_their_own(tmp_path, caplog):
    Table(TABLE, names=["GLON", "GLAT", "Z", "W"]).write(tmp_path / "cat.fits")
    TABLE.write(tmp_path / "randoms.fits")
    for names in ({}, {"ra": "GLON", "dec": "GLAT"}):
        with pytest.raises(InputError, match=r"catalogue\.frame is needed"):
            rows(tmp_path / "cat.fits", **names)
        assert rows(tmp_path / "cat.fits", frame="galactic", **names)[1] == "galactic"
        assert rows(tmp_path / "randoms.fits", True, frame="galactic", **names)[1] == "equatorial"
    assert rows(tmp_path / "cat.fits", True)[1] == "galactic" and not caplog.text


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (text("# frame: ecliptic\nRA DEC Z W\n"), "ECLIPTIC"),
        (text("RA DEC Z[Mpc] W\n"), "no redshift"),
        (text("RA DEC Z W\n", "{} {} {}e5 {}"), "no redshift"),
        (text("RA DEC Z W\n", "{0} 120.5 {2} {3}"), "beyond 90°"),
        (text("RA DEC Z W\n", "{0.real:.0f}:10:00 +01:10:00 {2} {3}"), "sexagesimal"),
        (text("RA DEC Z W\n3O.5 x 0.6 1\n"), "line 2: RA"),
        (text("# RA DEC Z W\n# DEC RA Z W\n"), "could name its columns"),
        (text('RA,DEC,Z,W,note\n30,0,0.6,1,"open\n', "{},{},{},{},x"), "line 2: a quote"),
        (text("RA DEC Z W\n0.1 50 0.6 1\n23.9 50 0.6 1\n", "12 {1} {2} {3}"), "as hours do"),
    ],
)
def test_values_that_cannot_be_coordinates_are_refused(tmp_path, write, message):
    write(tmp_path / "cat")
    with pytest.raises(InputError, match=message):
        rows(tmp_path / "cat")


def test_several_weights_are_multiplied(tmp_path):
    Table(dict(TABLE.columns) | {"A": TABLE["W"] / 4, "B": np.full(40, 4)}).write(
        tmp_path / "cat.fits"
    )
    assert_rows(tmp_path / "cat.fits", weight=["A", "b"])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("form", ["fits", "hdf5", "ecsv", "parquet", "npz", "ASCII FITS"])
def test_no_damage_gives_a_traceback(tmp_path, form):
    GAPPED[form](tmp_path / "cat", "Z")
    whole, random, refused = (tmp_path / "cat").read_bytes(), np.random.default_rng(0), 0
    for trial in range(40):
        content = bytearray(whole[: random.integers(9, len(whole))] if trial % 2 else whole)
        for place in random.integers(len(content), size=0 if form == "hdf5" else 8):
            content[place] = random.integers(256)
        (tmp_path / "damaged").write_bytes(content)
        try:
            rows(tmp_path / "damaged")
        except InputError as error:
            refused += "damaged" in str(error)
    assert refused > 10
