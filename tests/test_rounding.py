"""No solver depends on its ranks rounding alike."""

import json
import sys

import pytest
from support import ROOT, relative, run, sets

import kszhpc

MASKED = (
    *("simulate.pixels=96", "simulate.periodic=false", "simulate.holes=4", "survey.bins=4"),
    *("simulate.noise_variation=2", "output.figure=false", "fit.large_scale_galaxies=false"),
)


def both_ways(tiny, command, rank, *keys):
    """The output directories of a job whose ranks round alike, and of one where `rank` does not."""
    for name, odd in (("alike", -1), ("unlike", rank)):
        words = [ROOT / "tests/rounds_otherwise.py", odd, command, tiny]
        keyed = sets(*MASKED, *keys, f"output.directory={name}")
        status, output = run([sys.executable, *words, *keyed], tiny.parent, ranks=2)
        assert status == 0, output
    return tiny.parent / "alike", tiny.parent / "unlike"


@pytest.mark.slow
@pytest.mark.parametrize("rank", [0, 1])
@pytest.mark.parametrize(
    "keys",
    [("model.posterior=velocity", "errors.samples=2"), ()],
    ids=["cg", "adam"],
)
def test_a_masked_solve_takes_the_same_steps_to_the_same_map(tiny, keys, rank):
    alike, unlike = map(
        kszhpc.open_result, both_ways(tiny, "map", rank, *keys, "solver.max_steps=600")
    )
    summaries = [result.record("summary") for result in (alike, unlike)]
    print(
        "STEPS",
        [s["steps"] for s in summaries],
        {
            n: relative(unlike[n], alike[n])
            for n in {"velocity", "errors/velocity_rms"} & alike.names
        },
    )
    assert all(summary["converged"] for summary in summaries)
    assert abs(summaries[0]["steps"] - summaries[1]["steps"]) <= 2
    assert 0 < relative(unlike["velocity"], alike["velocity"]) < 1e-3
    if "errors.samples=2" in keys:
        assert relative(unlike["errors/velocity_rms"], alike["errors/velocity_rms"]) < 2e-3


@pytest.mark.slow
def test_a_fit_takes_the_same_steps_to_the_same_answer(tiny):
    folders = both_ways(tiny, "fit", 1, "model.gas_fraction=3", "fit.probes=4")
    alike, unlike = (json.loads((folder / "fit.json").read_text()) for folder in folders)
    print(
        "STEPS",
        alike["iterations"],
        unlike["iterations"],
        alike["solves"],
        alike["velocity_bias"],
        unlike["velocity_bias"],
    )
    assert alike["converged"] and alike["solves"] == unlike["solves"]
    assert abs(alike["iterations"] - unlike["iterations"]) <= 2 * alike["solves"]
    for name in ("mean", "sigma"):
        shift = unlike["velocity_bias"][name] - alike["velocity_bias"][name]
        assert abs(shift) < 0.02 * alike["velocity_bias"]["sigma"]
