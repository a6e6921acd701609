from html.parser import HTMLParser

import h5py
import pytest
from support import call, solve

import kszhpc
from kszhpc.cli import report, reproduce

NAME = "<script>alert(1)<b> & $x^"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.slow
@pytest.mark.parametrize("truth", [True, False])
def test_the_page_stands_alone_and_users_text_stays_text(tiny, capsys, truth):
    with h5py.File(kszhpc.make_dataset(kszhpc.load_config(tiny)), "r+") as file:
        if not truth:
            del file["truth"]
    folder = solve(
        tiny, "model.posterior=velocity", f"output.directory={NAME}", f"errors.samples={2 * truth}"
    ).path.parent
    call(report.main, capsys, folder)
    page = Page(folder / "report.html")
    assert not page.tags & {"script", "b", "link"} and page.text.count(NAME) == 3
    assert len(page.links) == len(list(folder.glob("figures/*.pdf"))) == (8 if truth else 5)
    assert all(link.startswith("data:image/png") for link in page.links)
    assert ("Gain and slope" in page.text) == truth and ("excess QE power" in page.text) != truth


def test_a_run_without_a_result_is_named(tmp_path, capsys):
    assert "holds no result.h5" in call(report.main, capsys, tmp_path, status=2)


@pytest.mark.slow
def test_the_reproduction_runs_and_resumes(tmp_path, capsys):
    sizes = (
        tmp_path,
        "--pixels=48",
        "--small-pixels=40",
        "--bins=3",
        "--seeds=1",
        "--posterior=velocity",
    )
    assert "--s4-table" in call(reproduce.main, capsys, *sizes, status=2)
    (tmp_path / "s4.txt").write_text("2 3e-6\n7000 3e-6\n")
    parts = (f"--s4-table={tmp_path / 's4.txt'}", "--parts", "table", "halos")
    assert "run 9 of 9" in call(reproduce.main, capsys, *sizes, *parts)
    again = call(reproduce.main, capsys, *sizes, *parts, "hessian")
    assert "run 8 of" not in again and "| HD, 10×LSST, ukSZ | 2.9, 2.0, 1.4 |" in again
    assert (tmp_path / "hessian.png").exists() and not list(tmp_path.rglob("mock.h5"))
