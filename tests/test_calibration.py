"""Estimates against the truth of mocks. tests/studies/calibration.py does it at full size."""

import h5py
import numpy as np
import pytest
from support import relative, slope, solve

from kszhpc.report.overview import scores_of

MOCK = ("simulate.pixels=256", "survey.bins=12", "survey.z_max=0.85", "model.gas_fraction=1.5")
VELOCITY = "model.posterior=velocity"
MASKED = ("simulate.holes=40", "simulate.edge=0.2", "simulate.noise_variation=3")


def inside(result, name, footprint=None):
    return result[name][:, (result["footprint"] if footprint is None else footprint) > 0]


def calibration(result):
    return slope(inside(result, "truth/velocity"), inside(result, "velocity"))


def test_qe_residual_power_matches_its_noise_on_gaussian_mocks(tiny):
    result = solve(tiny, *MOCK, VELOCITY, "simulate.matter=gaussian", "model.gas_fraction=1")
    scores = scores_of(result)
    ell, modes = scores.arrays["ell"], scores.arrays["modes"]
    ratio = scores.error_cl("qe") / result["errors/qe_noise_cl"][:, np.rint(ell).astype(int)]
    assert np.average(ratio.mean(0), weights=modes) == pytest.approx(1, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        (),
        ("simulate.galaxies=poisson", "simulate.uncorrelated_ksz=1", "simulate.feedback_mpc=0.2"),
        ("simulate.periodic=false",),
    ],
    ids=["plain", "poisson", "cut"],
)
def test_both_posteriors_are_calibrated_and_agree(tiny, keys):
    linear = solve(tiny, *MOCK, VELOCITY, *keys)
    expected, summary = linear["velocity"], linear.record("summary")
    assert summary["converged"] and calibration(linear) == pytest.approx(1, abs=0.1)
    assert summary["scores"]["gain_over_filtered_qe"] > 1
    joint = solve(tiny, *MOCK, *keys)
    assert joint.record("summary")["converged"] and calibration(joint) == pytest.approx(1, abs=0.1)
    assert relative(joint["velocity"], expected) < 0.15


@pytest.mark.slow
def test_exact_masks_are_calibrated_and_beat_apodising(tiny):
    exact = solve(tiny, *MOCK, *MASKED, VELOCITY)
    footprint, truth = exact["footprint"], inside(exact, "truth/velocity")
    error = relative(inside(exact, "velocity"), truth)
    assert calibration(exact) == pytest.approx(1, abs=0.1)
    assert slope(inside(exact, "velocity_qe"), truth) == pytest.approx(1, abs=0.15)
    assert calibration(solve(tiny, *MOCK, *MASKED)) == pytest.approx(1, abs=0.1)
    apodised = solve(tiny, *MOCK, *MASKED, VELOCITY, "model.masking=apodise")
    assert error < relative(inside(apodised, "velocity", footprint), truth)


@pytest.mark.slow
def test_masks_may_differ_by_bin_and_from_the_cmbs(tiny):
    solve(tiny, *MOCK, *MASKED, VELOCITY, "solver.max_steps=1")
    with h5py.File(tiny.parent / "dataset.h5", "r+") as file:
        masks = np.repeat(file.pop("galaxies/mask")[()][None], 12, axis=0)
        masks[::2, :, :128] = 0
        file["galaxies/mask"] = masks
    result = solve(tiny, *MOCK, *MASKED, VELOCITY)
    assert calibration(result) == pytest.approx(1, abs=0.1)
    coverage = result["coverage"][:, 12:, 3:12].mean((1, 2))
    assert (coverage[::2] < 0.05).all() and (coverage[1::2] > 0.7).all()


def test_photo_z_errors_are_calibrated_and_worth_modelling(tiny):
    keys = (*MOCK, "survey.sigma_z=0.03", "model.gas_fraction=4", "simulate.matter=gaussian")
    assert calibration(solve(tiny, *keys)) == pytest.approx(1, abs=0.1)
    modelled = solve(tiny, *keys, VELOCITY)
    truth = modelled["truth/velocity"]
    error = relative(modelled["velocity"], truth)
    assert calibration(modelled) == pytest.approx(1, abs=0.1)
    assert (
        relative(solve(tiny, *keys, VELOCITY, "survey.sigma_z=0")["velocity"], truth) > 1.05 * error
    )


def test_measured_spectra_recover_from_a_wrong_bias(tiny):
    right = solve(tiny, *MOCK, VELOCITY)["velocity"]
    with h5py.File(tiny.parent / "dataset.h5", "r+") as file:
        file["galaxies/bias"][...] *= 1.5
    assert relative(solve(tiny, *MOCK, VELOCITY)["velocity"], right) > 0.2
    assert (
        relative(solve(tiny, *MOCK, VELOCITY, "model.spectra=measured")["velocity"], right) < 0.05
    )
