"""A dataset knows what it was made from."""

import json
import os
import shutil

import h5py
import pytest
from support import ROOT, call, sets
from survey import Survey, cmb_map

import kszhpc
from kszhpc.cli import datasets, fit
from kszhpc.cli.map import main
from kszhpc.data import fingerprint


@pytest.fixture
def survey(tmp_path):
    (tmp_path / "here").mkdir()
    made = Survey(tmp_path / "here")
    made.prepare()
    return made


def planned(capsys, config, *keys, status=0):
    return call(main, capsys, config, "--dry-run", *sets(*keys), status=status)


@pytest.mark.slow
def test_another_file_of_the_same_name_is_named(survey, capsys):
    (survey.folder / "f150").mkdir()
    survey.write_map("f150/cmb.fits", -survey.cmb)
    other = sets("prepare.cmb.path=f150/cmb.fits")
    for command in (datasets.prepare_main, main, fit.main):
        output = call(command, capsys, survey.config, *other, status=2)
        assert "prepare.cmb.path" in output and "f150/cmb.fits) differs from" in output
    assert "data.allow_stale" in output
    keys = sets(
        "data.allow_stale=true",
        "model.posterior=velocity",
        "solver.max_steps=1",
        "data.check_power=false",
    )
    assert "f150/cmb.fits) differs" in call(main, capsys, survey.config, *other, *keys)


def test_a_file_that_changed_in_place_is_named(survey, capsys):
    before = (survey.folder / "cmb.fits").stat()
    survey.write_map("cmb.fits", cmb_map(2))
    os.utime(survey.folder / "cmb.fits", ns=(before.st_atime_ns, before.st_mtime_ns))
    assert "cmb.fits) has changed" in planned(capsys, survey.config, status=2)


def test_a_change_behind_a_link_is_seen(survey, capsys):
    with (
        h5py.File(survey.folder / "z.h5", "w") as inner,
        h5py.File(survey.folder / "cat.h5", "w") as file,
    ):
        inner["z"], file["z"] = survey.galaxies["Z"], h5py.ExternalLink("z.h5", "z")
        file["ra"], file["dec"] = survey.galaxies["RA"], survey.galaxies["DEC"]
    survey.prepare("prepare.catalogue.paths=cat.h5")
    with h5py.File(survey.folder / "z.h5", "r+") as inner:
        inner["z"][5] = 0.55
    assert "has changed" in planned(
        capsys, survey.config, "prepare.catalogue.paths=cat.h5", status=2
    )


def test_copying_renaming_and_deleting_inputs_change_nothing(survey, capsys, tmp_path):
    there = shutil.copytree(survey.folder, tmp_path / "there", copy_function=shutil.copy)
    shutil.rmtree(survey.folder)
    assert "warning" not in planned(capsys, there / "c.toml")
    (there / "cmb.fits").rename(there / "renamed.fits")
    assert "warning" not in planned(capsys, there / "c.toml", "prepare.cmb.path=renamed.fits")
    (there / "cat.fits").unlink()
    assert "warning" not in planned(capsys, there / "c.toml")
    assert "does not exist" in planned(
        capsys, there / "c.toml", "prepare.cmb.path=typo.fits", status=2
    )


@pytest.mark.parametrize(
    ("key", "status"),
    [
        ("model.l_max=2000", 2),
        ("prepare.pixel_arcmin=4.5", 2),
        ("experiment.beam_arcmin=2.1", 2),
        ("survey.bias=1.5", 2),
        ("prepare.catalogue.cuts.Z=[0,0.65]", 2),
        ("prepare.galaxy_mask.path=cmb.fits", 2),
        ("model.l_max=1200", 0),
        ("cosmology.H0=70", 0),
        ("survey.sigma_z=0.02", 0),
    ],
)
def test_each_key_that_differs_is_named(survey, capsys, key, status):
    name = key.partition("=")[0]
    assert f"{name} was" in planned(capsys, survey.config, key, status=status)
    assert f"{name} was" in call(datasets.prepare_main, capsys, survey.config, *sets(key), status=2)


def test_a_mock_runs_in_another_cosmology_but_not_as_another_seed(tiny, capsys):
    kszhpc.make_dataset(kszhpc.load_config(tiny))
    assert "warning" not in planned(capsys, tiny, "model.l_max=5000")
    assert "cosmology.H0 was not set and is now 70" in planned(capsys, tiny, "cosmology.H0=70")
    assert "simulate.seed was 3 and is now 4" in planned(capsys, tiny, "simulate.seed=4", status=2)


def test_released_datasets_are_compared_by_what_they_recorded(survey, tmp_path, capsys):
    stored = shutil.copytree(ROOT / "tests/stored/v1", tmp_path / "v1") / "config.toml"
    assert "used as it is" not in planned(capsys, stored)
    assert "simulate.holes was 1" in planned(capsys, stored, "simulate.holes=2", status=2)
    recipe = {
        "experiment": {"beam_arcmin": 1.4, "noise_uk_arcmin": 10.0},
        "survey": {"bias": [2.0], "z_edges": [0.5, 0.6, 0.7]},
        "prepare": {
            "centre_deg": [30.0, 0.0],
            "pixels": [48, 48],
            "pixel_arcmin": 5.0,
            "cmb": {"path": "cmb.fits", "unit": "uK"},
            "catalogue": {"paths": ["cat.fits"]},
        },
    }
    with h5py.File(survey.folder / "d.h5", "r+") as file:
        del file.attrs["made_from"]
        file.attrs["recipe"] = json.dumps(recipe)
    assert "warning" not in planned(capsys, survey.config)
    assert "was cmb.fits and is now b.fits" in planned(
        capsys, survey.config, "prepare.cmb.path=b.fits"
    )


def test_a_large_file_is_sampled_and_a_doubt_is_never_silent(tmp_path, monkeypatch):
    monkeypatch.setattr(fingerprint, "BLOCK_BYTES", 4)
    monkeypatch.setattr(fingerprint, "LARGEST_WHOLE", 10_000)
    for size, verdict in ((9_000, False), (90_000, None)):
        path = tmp_path / "file"
        path.write_bytes(bytes(size))
        known = fingerprint.fingerprint(path)
        assert fingerprint.same_content(path, known)
        path.write_bytes(bytes(10) + b"x" + bytes(size - 11))  # between two samples
        os.utime(path, (1, 1))
        assert fingerprint.same_content(path, known) is verdict
