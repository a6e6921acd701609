import gzip
import pickle

import h5py
import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from kszhpc import InputError
from kszhpc.readers.tables import (
    read_beam,
    read_bin_spectra,
    read_redshift_distributions,
    read_spectrum,
    read_table,
)
from kszhpc.theory.photoz import RedshiftDistributions

CLEAN = "# l  N_l\n10 1.5e-06\n20 2.5e-06\n30 1.0e-100\n"


def read(tmp_path, content):
    (tmp_path / "table.txt").write_bytes(
        content if isinstance(content, bytes) else content.encode()
    )
    table = read_table(tmp_path / "table.txt", "a table")
    return np.transpose([table.axis, *map(table.values, table.numeric)])


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("0 ", "0,"),
        CLEAN.replace("0 ", "0, "),
        CLEAN.replace("0 ", "0;").replace("\n2", "\n;\n2"),
        CLEAN.replace("0 ", "0\t"),
        CLEAN.replace("\n", "\n\n"),
        CLEAN.replace("e-0", "D-0").replace("e-100", "-100"),
        "noise,ell\n1.5e-6,10\n2.5e-6,20\n1e-100,30\n",
        CLEAN.replace("N_l\n", "N_l\n- -\n"),
        "Noise curve, version 2\n2019 forecast\n\nELL NOISE\n" + CLEAN,
        '"l","N"\n"10","1.5e-06"\n"20","2.5e-06"\n"30","1e-100"\n',
    ],
)
def test_tables_as_people_save_them(tmp_path, content):
    np.testing.assert_array_equal(
        read(tmp_path, content), [[10, 1.5e-6], [20, 2.5e-6], [30, 1e-100]]
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("10;1,5\n20;2,5\n", "comma inside a number"),
        ("10 1,5\n20 2,5\n", "comma inside a number"),
        ("10 1\n20 x\n30 1\n", "line 2"),
        ("10 1 2\n20 1\n", "line 2"),
        ("l,a,b\n10,1,about 2\n20,1,2\n30,1,2\n", "line 2"),
        ("20 1\n10 1\n", "must rise"),
        ("0,40,1e-3\n1,41,1e-3\n2,42,1e-3\n", "row numbers"),
        (pickle.dumps({"el": [1]}), "pickle"),
        ("", "empty"),
    ],
)
def test_doubtful_tables_are_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_a_zero_or_a_missing_row_never_means_no_noise(tmp_path):
    path = tmp_path / "noise.txt"
    path.write_text("0 0\n1 0\n40 2\n1000 2\n")
    assert read_spectrum(path, "noise", 1, "cl", (100, 1000), True) == pytest.approx(2)
    with pytest.raises(InputError, match="ends at l = 1000"):
        read_spectrum(path, "noise", 1, "cl", (100, 2000), True)
    path.write_text("40 2\n500 0\n1000 2\n")
    with pytest.raises(InputError, match="is 0 at l = 500"):
        read_spectrum(path, "noise", 1, "cl", (100, 1000), True)


def test_a_beam_is_normalised_and_its_error_modes_ignored(tmp_path):
    (tmp_path / "beam.txt").write_text("0 4e-7 1e-9\n500 2e-7 -1e-9\n1000 1e-7 0\n")
    assert read_beam(tmp_path / "beam.txt", (10, 1000))[[0, 500, 1000]] == pytest.approx(
        [1, 0.5, 0.25]
    )


ELL = np.arange(1200)
BEAM, NOISE = np.exp(-((ELL / 900) ** 2)), 1e-5 * (1 + ELL / 100)


def in_hdf5(path, values):
    with h5py.File(path, "w") as file:
        file["curve"], file["ell"] = values, ELL


def in_numpy(save):
    def write(path, values):
        with open(path, "wb") as stream:
            save(stream, values)

    return write


CONTAINERS = {
    "healpy": lambda path, values: hp.write_cl(str(path), [values, 0 * values]),
    "FITS with l": lambda path, values: Table({"B": values, "ELL": ELL}).write(path, format="fits"),
    "FITS array": lambda path, values: fits.writeto(path, values),
    "ECSV": lambda path, values: Table({"l": ELL, "x": values}).write(path, format="ascii.ecsv"),
    "Parquet": lambda path, values: Table({"l": ELL, "x": values}).write(path, format="parquet"),
    "HDF5": in_hdf5,
    "npz": in_numpy(lambda stream, values: np.savez(stream, curve=values, el=ELL)),
    "npy": in_numpy(lambda stream, values: np.save(stream, [ELL, values])),
    "gzipped": lambda path, values: path.write_bytes(
        gzip.compress("".join(f"{a} {b}\n" for a, b in zip(ELL, values, strict=True)).encode())
    ),
    "text columns": lambda path, values: path.write_text(
        "".join(
            f'f150 {a} "pa5, night" {b} fine so far\n' for a, b in zip(ELL, values, strict=True)
        )
    ),
}


@pytest.mark.parametrize("form", CONTAINERS)
def test_beams_and_spectra_in_every_container(tmp_path, form):
    CONTAINERS[form](tmp_path / "beam", BEAM)
    CONTAINERS[form](tmp_path / "noise", NOISE)
    np.testing.assert_allclose(read_beam(tmp_path / "beam", (100, 1000)), BEAM)
    found = read_spectrum(tmp_path / "noise", "noise", 1, None, (100, 1000), True)
    np.testing.assert_allclose(found, NOISE)


def noise(tmp_path, header, values, form=None):
    np.savetxt(tmp_path / "noise.txt", np.c_[ELL, values][2:], header=header)
    return read_spectrum(tmp_path / "noise.txt", "noise", 1, form, (100, 1000), True)[2:]


@pytest.mark.parametrize(
    ("header", "scale"),
    [
        ("l N_l [K^2]", 1e-12),
        ("ell, noise (mK^2)", 1e-6),
        ("units: K^2\nl N", 1e-12),
        ("l N\n- K^2", 1e-12),
        ("l N[(uK-arcmin)^2]", np.radians(1 / 60) ** -2),
        ("l N_l (standard)", 1),
        ("l D_l[uK^2]", ELL * (ELL + 1) / 2 / np.pi),
        ("l l(l+1)C_l/2pi", ELL * (ELL + 1) / 2 / np.pi),
    ],
)
def test_what_a_header_says_of_a_spectrum_is_used(tmp_path, header, scale):
    np.testing.assert_allclose(noise(tmp_path, header, NOISE * scale), NOISE[2:])


def test_a_header_that_cannot_be_used_is_named(tmp_path, caplog):
    for header, named in (
        ("l N [uK-arcmin]", "uK-arcmin"),
        ("theta[arcmin] N", "arcmin"),
        ("k P", "is k"),
    ):
        with pytest.raises(InputError, match=named):
            noise(tmp_path, header, NOISE)
    np.testing.assert_allclose(noise(tmp_path, "l D_l", NOISE, "cl"), NOISE[2:])
    assert "experiment.noise_form = cl is used" in caplog.text
    with pytest.raises(InputError, match="is nan at l = 500"):
        noise(tmp_path, "", np.where(ELL == 500, -999, NOISE))


@pytest.mark.parametrize("first", ["1O 1.5e-6", "10 1.5x-6", "10", "? 1.5e-6", ",1.5e-6", "10 NA"])
def test_a_damaged_first_row_is_no_title(tmp_path, first):
    with pytest.raises(InputError, match="line 2"):
        read(tmp_path, f"Noise\n{first}\n20 2e-6\n30 3e-6\n")


def test_the_edges_of_bins_are_not_spectra_or_distributions(tmp_path):
    np.savetxt(tmp_path / "binned.txt", np.c_[ELL[:-50:50], ELL[50::50], NOISE[25:-50:50]])
    with pytest.raises(InputError, match="edges"):
        read_bin_spectra(tmp_path / "binned.txt", "spectra", 2, (100, 1000))
    z, edges = np.linspace(0, 2, 201), np.array([0.4, 0.6, 0.8, 1.0])
    nz = np.exp(-(((z - np.array([[0.5], [0.7], [0.9]])) / 0.08) ** 2))
    np.savetxt(tmp_path / "nz.txt", np.c_[z, z + 0.005, z + 0.01, nz[0]])
    with pytest.raises(InputError, match="edges"):
        read_redshift_distributions(tmp_path / "nz.txt", 3)
    RedshiftDistributions(z, nz).within(edges, "nz")
    with pytest.raises(InputError, match="no weight within"):
        RedshiftDistributions(z, nz[::-1]).within(edges, "nz")
    narrow = np.linspace(0.5, 0.6, 101)
    RedshiftDistributions.gaussian(narrow, np.ones(100), 0.2).within(narrow, "nz")
