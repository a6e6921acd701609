import re

import pytest
from support import ROOT

from kszhpc import InputError, load_config
from kszhpc.config.reference import reference_page

MINIMAL = '[data]\npath = "dataset.h5"\n'


def load(tmp_path, text, *keys, encoding="utf-8"):
    (tmp_path / "config.toml").write_bytes(text.encode(encoding))
    return load_config(tmp_path / "config.toml", keys)


def test_paths_are_relative_to_the_config_and_set_overrides(tmp_path):
    config = load(
        tmp_path, MINIMAL, "model.l_max=5000", "model.posterior=Velocity", "cosmology.H0=70"
    )
    assert (config.data.path, config.output.directory) == (
        tmp_path / "dataset.h5",
        tmp_path / "run",
    )
    assert (config.model.l_max, config.method, config.cosmology.H0) == (5000, "cg", 70.0)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_editors_encodings_give_the_same_config(tmp_path, encoding):
    text = f"# 1 µK\n{MINIMAL}[model]\nl_max = 5000\n"
    assert load(tmp_path, text.replace("\n", "\r\n"), encoding=encoding) == load(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[model]\nlmax = 3", "unknown key model.lmax. Did you mean model.l_max?"),
        ("[modle]\nl_max = 3", "Did you mean model?"),
        ("[model]\nmax_steps = 3", "Did you mean solver.max_steps or fit.max_steps?"),
        ("[cosmology]\nh0 = 70", "Did you mean cosmology.H0?"),
        (
            '[model]\nl_max = "6000"',
            "model.l_max = '6000': it should be a valid integer. Leave out",
        ),
        ("[solver]\nmax_steps = true", "solver.max_steps = True"),
        ("[solver]\ntolerance = nan", "solver.tolerance = nan"),
        ("[cosmology]\nH0 = 0.67", "cosmology.H0 = 0.67"),
        ("[cosmology]\nAs = 2.1D-9", "not valid TOML"),
        ('[model]\nposterior = "jiont"', "'joint', 'velocity' or 'correlated'"),
        ("[model]\nl_split = 7000", "must be below model.l_max"),
        ('[solver]\nmethod = "cg"', "needs a linear problem"),
        ('[experiment]\nnoise_table = "n.txt"\nbeam_arcmin = 1', "noise_deconvolved"),
        ("[simulate]\npixels = 100000", "simulate.pixels"),
    ],
)
def test_mistakes_are_named(tmp_path, text, message):
    with pytest.raises(InputError, match=re.escape(message)) as caught:
        load(tmp_path, MINIMAL + text)
    assert "config.toml" in str(caught.value)


def test_the_dataset_has_no_default(tmp_path):
    with pytest.raises(InputError, match=r"data\.path is missing"):
        load(tmp_path, "[model]\nl_max = 5000")


@pytest.mark.parametrize(
    "path", sorted((ROOT / "configs").glob("*.toml")), ids=lambda path: path.name
)
def test_shipped_configs_load(path):
    copied = path.name.startswith("act-desi")  # to the survey's files, and it writes beside them
    assert load_config(path).output.directory.parent == (path.parent if copied else ROOT / "runs")


def test_the_reference_page_is_current():
    page = (ROOT / "docs/config.md").read_text()
    assert page == reference_page(), "run: python -m kszhpc.config.reference > docs/config.md"
