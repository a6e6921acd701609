"""Files that earlier releases wrote still open whole."""

import shutil

import pytest
from support import ROOT, call, relative, solve

import kszhpc
from kszhpc.cli import report
from kszhpc.data.result import read_fit, read_spectra
from kszhpc.data.stored import open_stored, read_arrays

RELEASES = sorted((ROOT / "tests/stored").glob("v?"))


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def folder(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "stored")


@pytest.mark.parametrize("posterior", ["velocity", "joint"])
def test_a_stored_checkpoint_continues_to_the_stored_result(folder, posterior):
    stored = kszhpc.open_result(folder / posterior)
    expected = {name: stored[name] for name in stored.names}
    stored.path.unlink()
    keys = [f"model.posterior={posterior}", f"output.directory={posterior}", "solver.max_steps=3"]
    result = kszhpc.reconstruct(kszhpc.load_config(folder / "config.toml", keys))
    assert result.record("summary")["resumed_from_step"] == 2 and result.names >= expected.keys()
    assert relative(result["velocity"], expected["velocity"]) < 0.02


def test_stored_spectra_open_and_are_drawn(tmp_path, capsys):
    folder = shutil.copytree(ROOT / "tests/stored/v3/velocity", tmp_path / "run")
    arrays, summary = read_spectra(folder)
    assert arrays["vg"].shape == arrays["vg_sigma"].shape and summary["amplitude_sigma"] > 0
    call(report.main, capsys, folder)
    assert (folder / "figures/velocity-and-galaxies.png").exists()


def test_stored_results_fits_journals_and_weights_open(folder, capsys):
    if not (folder / "network.h5").exists():
        pytest.skip("this version changed none of those formats")
    assert read_fit(folder / "velocity")["velocity_bias"]["sigma"] > 0
    call(report.main, capsys, folder / "velocity")
    with open_stored(folder / "journal-piece.h5", "journal") as file:
        assert set(read_arrays(file)) == {"noise", "lost"}
    linear = kszhpc.open_result(folder / "velocity")["velocity_qe"]
    learnt = solve(
        folder / "config.toml",
        "model.network=network.h5",
        "model.posterior=velocity",
        "solver.max_steps=1",
    )
    assert 0 < relative(learnt["velocity_qe"], linear) < 1
