import pickle

import numpy as np
import pytest

from kszhpc import InputError
from kszhpc.readers.tables import read_beam, read_spectrum, read_table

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
