"""Error bars, null tests and de-kSZing."""

import signal

import h5py
import numpy as np
import pytest
from dense import DenseModel
from support import build, call, relative, run_map, sets, solve

import kszhpc
from kszhpc.cli.map import main
from kszhpc.inference.products.error_samples import ErrorSampler
from kszhpc.report.overview import scores_of

VELOCITY = ("model.posterior=velocity", "model.gas_fraction=3")
MOCK = ("simulate.pixels=192", "survey.bins=12", "survey.z_max=0.85", "simulate.matter=gaussian")


def dense_errors(tiny, *keys):
    model = DenseModel(build(tiny, *VELOCITY, *keys))
    count = len(model.waves)
    return model, model.posterior()[1].reshape(model.bins, count, model.bins, count)


def test_hessian_errors_equal_a_dense_inverse(tiny):
    keys = (*VELOCITY, "errors.hessian_l_max=700", "simulate.pixels=40")
    found = solve(tiny, *keys)["errors/hessian_cl"]
    model, covariance = dense_errors(tiny, "simulate.pixels=40")
    power = np.einsum("amam->am", covariance) * model.grid.area_sr / 2
    ell = np.hypot(*np.array(model.waves).T[:2])
    for ring in np.unique(ell.round(3)):
        at = [np.interp(ring, np.arange(701), row) for row in found]
        np.testing.assert_allclose(at, power[:, np.abs(ell - ring) < 0.01].mean(1), rtol=2e-3)
    in_bands = solve(tiny, *keys, "errors.hessian_block=20")["errors/hessian_cl"]
    assert 0 < relative(in_bands, found) < 0.02


@pytest.mark.slow
def test_simulated_residuals_have_the_dense_covariance_under_a_mask(tiny):
    keys = (
        "simulate.edge=0.3",
        "simulate.noise_variation=3",
        "model.gas_fraction=10",
        "survey.z_max=1.5",
    )
    result = solve(tiny, *VELOCITY, *keys, "errors.samples=60")
    model, covariance = dense_errors(tiny, *keys)
    shape = result["velocity"].shape
    basis = model.coarse_basis(shape[1:])
    variance = np.einsum("pm,aman,pn->ap", basis, covariance, basis).reshape(shape)
    ratio = result["errors/velocity_rms"] ** 2 / variance
    assert variance.mean(0).max() > 1.2 * variance.mean(0).min()
    for rows in (np.s_[:2], np.s_[2:]):  # beyond the survey's edge, and inside it
        assert ratio[:, rows].mean() == pytest.approx(1, abs=0.12)
    assert result["velocity_samples"].shape == (5, 16, *shape[1:])


@pytest.mark.slow
def test_errors_share_no_random_numbers_with_a_mock_of_the_same_seed(tiny):
    keys = (*VELOCITY, "simulate.pixels=96", "simulate.edge=0.2", "errors.samples=3")
    same, other = (
        solve(tiny, *keys, f"errors.seed={seed}")["errors/velocity_rms"] for seed in (3, 4)
    )
    assert np.max(same.mean((1, 2)) / other.mean((1, 2))) < 1.6


@pytest.mark.parametrize("posterior", ["velocity", "joint"])
def test_errors_spectrum_nulls_and_cleaning_on_a_mock(tiny, posterior):
    keys = (*MOCK, "model.gas_fraction=3", f"model.posterior={posterior}")
    result = solve(tiny, *keys, "errors.samples=12", "errors.null_tests=6")
    scores, modes, summary = scores_of(result), result["bands/modes"], result.record("summary")
    ratio = (scores.error_cl("map") / result["errors/band_cl"]).mean(0)
    assert np.average(ratio, weights=modes) == pytest.approx(1, abs=0.08)
    pulls = (result["power/velocity_cl"] - result["power/theory_cl"]) / result["power/sigma"]
    assert abs(pulls.mean()) < 0.4 and 0.7 < pulls.std() < 1.4
    excess = summary["excess_power_sigma"]
    assert excess["data"] > 20 and np.abs(excess["shifted"]).max() < 4
    assert summary["chi2_per_mode"] == pytest.approx(1, abs=0.1)
    test = result.group("cleaning")
    high = test["ell"] > 4000
    assert (test["cleaned_r"] > test["observed_r"])[high].all() and (
        test["ksz_r"][high] > 0.5
    ).all()
    with h5py.File(result.path) as file:
        assert file["errors/velocity_cl"].attrs["method"] == "12 simulated residuals"


@pytest.mark.slow
def test_errors_resume_after_a_signal_on_other_ranks(tiny, capsys, monkeypatch):
    keys = (*VELOCITY, "errors.samples=4", "errors.hessian_l_max=400", "output.figure=false")
    whole, original = solve(tiny, *keys, "output.directory=whole"), ErrorSampler.solve

    def signalled(self, index):
        if index == 1:
            signal.raise_signal(signal.SIGUSR1)
        return original(self, index)

    monkeypatch.setattr(ErrorSampler, "solve", signalled)
    assert "after sample-0-1" in call(main, capsys, tiny, *sets(*keys), status=75)
    assert "resuming from the pieces" in run_map(tiny, *keys, ranks=2)
    resumed = kszhpc.open_result(tiny.parent / "run")
    for name in (
        "errors/velocity_cl",
        "errors/covariance_cl",
        "errors/hessian_cl",
        "velocity_samples",
    ):
        assert relative(np.nan_to_num(resumed[name]), np.nan_to_num(whole[name])) < 1e-3
    assert not (tiny.parent / "run/journal").exists()
