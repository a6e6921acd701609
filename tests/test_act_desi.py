"""docs/act-desi.md, run on stand-ins for the files that it lists."""

import json
import re
import shutil

import pytest
from stand_ins import OVERRIDES, VELOCITY_BIAS, StandIns
from support import ROOT, run, sets

from kszhpc.data.result import read_spectra

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("stand-ins")]

COMMANDS = re.search(r"```sh\n(.*?)```", (ROOT / "docs/act-desi.md").read_text(), re.DOTALL)[1]


@pytest.fixture(scope="module")
def sky():
    return StandIns(seed=0)


def follow(lines, folder, config):
    """Returns what the commands printed."""
    shutil.copy(ROOT / "configs" / config, folder / "act-desi.toml")
    printed = ""
    for line in lines:
        status, output = run([*line.split(), *sets(*OVERRIDES) * line.endswith(".toml")], folder)
        assert status == 0, output
        printed += output
    (folder / "printed.log").write_text(printed)
    return printed


def test_the_page_recovers_the_velocity_bias_that_went_in(sky, tmp_path):
    sky.write_act(tmp_path)
    sky.write_legacy(tmp_path)
    printed = follow(COMMANDS.splitlines(), tmp_path, "act-desi.toml")
    fit = json.loads((tmp_path / "run/fit.json").read_text())
    for name, truth in (("velocity_bias", VELOCITY_BIAS), ("galaxy_bias", 1), ("f_nl", 0)):
        assert abs(fit[name]["mean"] - truth) < 3 * fit[name]["sigma"], printed
    assert fit["velocity_bias"]["sigma"] < 0.08 and "Battaglia" in fit["relative_to"]
    assert read_spectra(tmp_path / "run")[1]["detection_sigma"] > 3
    assert (tmp_path / "run/report.html").exists()
    assert all("has no effect" in line for line in printed.splitlines() if "warning" in line)


def test_the_spectroscopic_config_recovers_it_too(sky, tmp_path):
    sky.write_act(tmp_path)
    sky.write_dr1(tmp_path)
    printed = follow(["kszhpc-spectra act-desi.toml"], tmp_path, "act-desi-dr1.toml")
    found = read_spectra(tmp_path / "run")[1]
    assert abs(found["amplitude"] - VELOCITY_BIAS) < 3 * found["amplitude_sigma"] < 0.25, printed
