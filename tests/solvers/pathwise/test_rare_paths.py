"""Value on paths that a plain sample never meets must enter the bar, and ordinary tails must not."""

import math

import numpy as np
import pytest
from scipy.stats import ncx2

import bsde_pipeline as bp
from pipelines import finite_differences as fd
from tests.solvers.pathwise.support import assert_meets, estimated


def problem(**keys):
    return bp.Problem(**{"horizon": 1, "diffusion": 1, "driver": 0} | keys)


def assert_doubts(equation, x, truth, tolerance):
    ds = estimated(equation, x, tolerance, budget=0.3)
    assert ds.attrs["status"] == "unmet"
    assert abs(ds.u - truth) <= ds["error"] < math.inf
    return ds


@pytest.mark.parametrize("d", [20, pytest.param(50, marks=pytest.mark.slow)])
def test_a_density_that_relaxes(d):
    """Under dX = -X dt + √2 dW, a normal density's variance goes from 1/4 towards 1."""
    density = problem(dimension=d, initial="exp(-2*sum(x^2))*2^d", drift="x", diffusion="sqrt(2)", driver="d*y")
    ds = assert_doubts(density, 0, (1 - 0.75 * math.exp(-2)) ** (-d / 2), 0.05)
    assert "too rare" in ds.attrs["report"]["warnings"][0]
    assert ds.error_rare == pytest.approx(float(ds["error"]), rel=1e-3)


def ball(x):
    return 1e9 * (np.square(np.asarray(x, float)).sum(axis=0) < 0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terminal", "d", "x", "truth"),
    [
        ("exp(-sum(x^2)/2e-4)/(2e-4*pi)^(d/2)", 3, 0, (2 * math.pi * 1.0001) ** -1.5),
        ("1e4*exp(-sum(x^2)/2e-4)/(2e-4*pi)^(d/2)", 10, 0.3, 1e4 * (2 * math.pi) ** -5 * math.exp(-0.45)),
        ("cos(x[0]) + 1e9*exp(-500*sum(x^2))", 6, 0, math.exp(-0.5) + 1e9 / 1001**3),
        ("1e9*(sum(x^2) < 0.1)", 10, 0.5, 1e9 * ncx2.cdf(0.1, 10, 2.5)),
        (ball, 10, 0.5, 1e9 * ncx2.cdf(0.1, 10, 2.5)),
    ],
)
def test_narrow_sources(terminal, d, x, truth):
    assert_doubts(problem(dimension=d, terminal=terminal), x, truth, 1e-3)


@pytest.mark.slow
def test_a_population_that_grows_from_a_small_seed():
    truth = fd.solve_radial(10, math.sqrt(2), lambda y: 3 * y * (1 - y), lambda q: 0.1 * np.exp(-q), 5)(0)
    seed = problem(dimension=10, horizon=5, diffusion="sqrt(2)", driver="3*y*(1 - y)", initial="0.1*exp(-sum(x^2))")
    assert_doubts(seed, 0, truth, 0.01)


@pytest.mark.parametrize(
    ("terminal", "truth", "tolerance"),
    [("exp(1.7*x[0])", math.exp(1.445), 0.1), ("cos(x[0]) + exp(-sum(x^2))", math.exp(-0.5) + 3**-5, 0.01)],
)
def test_a_tail_that_the_samples_reach_is_no_alarm(terminal, truth, tolerance):
    assert assert_meets(problem(dimension=10, terminal=terminal), 0, tolerance, truth).error_rare == 0
