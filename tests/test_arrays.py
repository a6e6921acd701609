"""The API for notebooks."""

import re

import numpy as np
import pytest
from pixell import enmap
from support import ROOT, centred, relative, slope, solve

import kszhpc

SURVEY, MODEL = {"bins": 5, "z_max": 0.7}, {"posterior": "velocity", "gas_fraction": 3}


def described(mock):
    """What a user would say of the mock's maps."""
    survey = {
        "z_edges": mock["galaxies/z_edges"],
        "per_arcmin2": mock["galaxies/number_density"] * (np.pi / 10800) ** 2,
        "bias": mock["galaxies/bias"],
    }
    return {"survey": survey, "experiment": {"preset": "1,1"}}


def test_the_example_runs_finds_the_velocities_and_writes_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.S)[1], names)
    truth, found = names["mock"]["truth/velocity"], names["found"]
    assert slope(truth, found["velocity"]) == pytest.approx(1, abs=0.1)
    assert relative(found["velocity"], truth) < relative(names["qe"]["velocity_qe"], truth)
    assert np.std(found["velocity"] - truth) == pytest.approx(names["error"].mean(), rel=0.25)
    assert not list(tmp_path.iterdir())


def test_arrays_give_the_result_of_the_command(tiny):
    keys = ("model.posterior=velocity", "model.gas_fraction=3", "simulate.edge=0.2")
    expected = solve(tiny, *keys, "errors.samples=2")
    settings = {"pixels": (48, 40), "seed": 3, "edge": 0.2}
    mock = kszhpc.mock_maps(simulate=settings, survey=SURVEY, model=MODEL)
    hidden = np.ma.masked_invalid(mock["cmb/temperature"].astype(float))
    maps = kszhpc.Maps.from_arrays(
        hidden,
        mock["galaxies/overdensity"],
        pixel_arcmin=1.72,
        periodic=True,
        **described(mock),
        mask=mock["cmb/mask"],
        completeness=mock["galaxies/mask"],
    )
    found = kszhpc.estimate_map(maps, model=MODEL, errors={"samples": 2})
    assert found.summary["converged"]
    for name in ("velocity", "velocity_qe", "errors/velocity_rms"):
        assert relative(found[name], expected[name]) < 1e-3
    assert (
        relative(kszhpc.estimate_qe(maps, model=MODEL)["velocity_qe"], found["velocity_qe"]) < 1e-5
    )


def test_theory_spectra_are_those_of_a_mock():
    theory = kszhpc.theory_spectra(survey=SURVEY)
    mock = kszhpc.mock_maps(simulate={"pixels": 256, "matter": "gaussian"}, survey=SURVEY)
    pixel = np.radians(1.72 / 60)
    ell = np.hypot(*np.meshgrid(*[2 * np.pi * np.fft.fftfreq(256, pixel)] * 2))
    band = (ell > 1000) & (ell < 6000)
    power = np.abs(np.fft.fft2(mock["galaxies/overdensity"], norm="ortho") * pixel)[:, band] ** 2
    model = theory["P_gg"][:, np.rint(ell[band]).astype(int)] + theory["shot_noise"][:, None]
    np.testing.assert_allclose((power / model).mean(1), 1, atol=0.03)
    assert theory["velocity_cl"].shape == (5, 5, 701)


@pytest.mark.slow
def test_pixell_maps_come_back_in_their_place():
    settings = {"pixels": 256, "pixel_arcmin": 1.5, "periodic": False, "matter": "gaussian"}
    mock = kszhpc.mock_maps(simulate=settings, survey=SURVEY, model=MODEL)
    wcs = enmap.geometry(np.radians([-5, 40]), np.radians(1.5 / 60), (256, 256), "tan")[1]
    temperature, galaxies = (
        enmap.enmap(mock[n], wcs) for n in ("cmb/temperature", "galaxies/overdensity")
    )
    maps = kszhpc.Maps.from_pixell(temperature, galaxies, **described(mock))
    found = kszhpc.estimate_map(maps, model=MODEL).to_pixell()
    coarse = enmap.enmap(mock["truth/velocity"])
    places = temperature.sky2pix(found.posmap(safe=False), safe=False) * coarse.shape[-1] / 256
    truth, found = np.asarray(coarse.at(places, unit="pix", border="nearest")), np.asarray(found)
    truth, found = centred(truth), centred(found)
    assert slope(truth, found) == pytest.approx(1, abs=0.15)
    assert np.corrcoef(truth.ravel(), found.ravel())[0, 1] > 0.8
    with pytest.raises(kszhpc.InputError, match="from_pixell"):
        kszhpc.Maps.from_arrays(temperature, galaxies, pixel_arcmin=1.5, periodic=False)


def test_bad_arrays_get_the_errors_of_a_bad_file():
    mock = kszhpc.mock_maps(simulate={"pixels": (48, 40)}, survey=SURVEY)
    temperature, galaxies = mock["cmb/temperature"], mock["galaxies/overdensity"]
    for pair, message in (
        ((temperature * 1e-6, galaxies), "in K or mK"),
        ((temperature, galaxies[:, :, 1:]), "shape"),
        ((temperature, galaxies - galaxies.min()), "counts"),
    ):
        with pytest.raises(kszhpc.InputError, match=message):
            maps = kszhpc.Maps.from_arrays(
                *pair, pixel_arcmin=1.72, periodic=True, **described(mock)
            )
            kszhpc.estimate_qe(maps)
    with pytest.raises(kszhpc.InputError, match=r"Did you mean model\.l_max"):
        kszhpc.estimate_qe(mock, model={"lmax": 3000})
