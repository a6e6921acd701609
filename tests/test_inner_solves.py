"""No solve passes on a NaN, or an answer that it has not reached."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import build, call, relative, sets

from kszhpc import KszError
from kszhpc.cli.map import main
from kszhpc.inference.solvers import cg


@jax.jit
def solved(matrix, rhs):
    return cg.solve_alone(lambda x: matrix @ x, rhs, 1e-10 * jnp.sum(rhs**2))


@given(st.integers(0, 1000))
def test_a_solve_equals_numpys_or_says_that_it_met_a_nan(seed):
    random = np.random.default_rng(seed)
    root, rhs = random.standard_normal((12, 12), np.float32), random.standard_normal(12, np.float32)
    matrix = root @ root.T + np.eye(12, dtype="f4")
    assert relative(solved(matrix, rhs).require("it", ""), np.linalg.solve(matrix, rhs)) < 1e-3
    spoilt = (matrix, rhs)[seed % 2]
    spoilt.flat[random.integers(spoilt.size)] = random.choice([np.nan, np.inf])
    with pytest.raises(KszError, match="NaN or infinity"):
        solved(matrix, rhs).require("it", "")


@pytest.mark.parametrize(
    ("key", "what"),
    [("simulate.edge=0.2", "the CMB map"), ("simulate.completeness=0.2", "the galaxies in bin 0")],
)
def test_a_fill_that_reaches_its_cap_stops_the_run(tiny, capsys, monkeypatch, key, what):
    monkeypatch.setattr(cg, "MAX_STEPS", 2)
    keys = sets(key, "solver.filter_tolerance=1e-5", "simulate.pixels=[30,28]")  # a new program
    output = call(main, capsys, tiny, *keys, status=1)
    assert f"filling the mask of {what} has not converged in 2 steps" in output
    assert not (tiny.parent / "run/result.h5").exists()


def test_the_solves_of_errors_and_fits_report_a_cap_and_a_nan(tiny, monkeypatch):
    posterior = build(tiny, "model.posterior=velocity", "model.gas_fraction=10").posterior
    pull = posterior.at_zero()[1]
    assert cg.solve_across(posterior, pull, 1e-4).converged
    with pytest.raises(KszError, match="NaN"):
        cg.solve_across(posterior, {"velocity": pull["velocity"] * np.nan}, 1e-4).require("it", "")
    monkeypatch.setattr(cg, "MAX_STEPS", 1)
    with pytest.raises(KszError, match="not converged in 1 steps"):
        cg.solve_across(posterior, pull, 1e-4).require("it", "")
