"""Sampled trees with a driver that depends on z or on the gradient."""

import numpy as np
import pytest
from scipy.special import ndtr

import bsde_pipeline as bp
from pipelines import cases
from pipelines import finite_differences as fd
from tests.support import assert_meets, assert_meets_differences, order, problem

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(80)
QUADRATIC = problem(driver="-0.75*sum(z**2)")


def cole_hopf(terminal, spread, strength, s):
    """The solution for the driver strength·z²/2, along a coordinate s that is normal with this spread."""
    return np.log(np.exp(strength * terminal(s + spread * NODES[:, None])).T @ WEIGHTS / WEIGHTS.sum()) / strength


def quadratic_truth(x):
    return cole_hopf(np.cos, 0.5, -1.5, x[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    "fields",
    [
        {},
        pytest.param({"method": "B"}, marks=pytest.mark.slow),
        pytest.param({"method": "picard"}, marks=pytest.mark.slow),
        pytest.param({"grid": {"interpolation": "chebyshev", "kind": "sparse"}}, marks=pytest.mark.slow),
        {"grid": {"interpolation": "quadratic", "kind": "sparse"}},
        {"grid": {"refine": "local"}},
    ],
    ids=str,
)
def test_every_method_and_grid_meets_the_cole_hopf_solution(fields):
    ds = assert_meets(QUADRATIC, 1e-3, quadratic_truth, stepper="branching", **fields)
    assert (ds.stderr[0] > 0).any()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["quadratic", "burgers"])
def test_the_step_has_order_two(name):
    if name == "quadratic":
        equation, truth = QUADRATIC, quadratic_truth
    else:
        equation, truth = cases.load(name, "problem.dimension=1")[0], cases.truth(name, "problem.dimension=1")
    counts, fields = np.array([8, 16, 32]), {"grid": {"points": 101}, "sampling": {"stderr": 3e-7}}
    solved = [bp.solve(equation, bp.Settings(stepper="branching", steps=count, **fields)) for count in counts]
    assert order(1 / counts, [cases.true_error(ds, truth) for ds in solved]) == pytest.approx(2, abs=0.15)


@pytest.mark.slow
def test_a_strong_linear_term_is_a_drift():
    """It carries paths eighty deviations away, which no weight on the paths could."""
    assert_meets(problem(driver="80*z[0]"), 1e-3, lambda x: np.cos(x[0] + 40) * np.exp(-0.125), stepper="branching")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("diffusion", "correlation"), [([0.5, 0.3], -0.6), ([0.5, 0], 0)], ids=["correlated", "degenerate"]
)
def test_cole_hopf_in_a_plane(diffusion, correlation):
    keys = {"dimension": 2, "diffusion": diffusion, "correlation": correlation, "terminal": "sin(x[0] + 2*x[1])"}
    first, second = diffusion[0], 2 * diffusion[1]
    spread = np.sqrt(first**2 + second**2 + 2 * correlation * first * second)
    plane = problem(**keys, driver="sum(z**2)/2")
    assert_meets(plane, 5e-3, lambda x: cole_hopf(np.sin, spread, 1, x[0] + 2 * x[1]), stepper="branching")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("driver", "terminal"),
    [
        ("-0.4*abs(z[0]) - 0.1*y", "abs(x - 0.2)"),
        ("0.5*max(z[0] - y, 0)", "x > 0.1"),
        ("y*z[0]", "clip(2*x, -1, 0.5)"),
    ],
)
def test_kinks_and_discontinuities_against_finite_differences(driver, terminal):
    assert_meets_differences(problem(driver=driver, terminal=terminal), 2e-3, fd.even(-5, 5), stepper="branching")


@pytest.mark.slow
def test_quadratic_growth_at_a_discontinuity():
    def truth(x):
        return np.log1p(np.expm1(1.2) * ndtr((0.3 - x[0]) / 0.5)) / 1.2

    assert_meets(problem(driver="0.6*z[0]**2", terminal="x < 0.3"), 5e-3, truth, stepper="branching")


@pytest.mark.slow
def test_six_dimensions_on_a_sparse_grid():
    equation, truth = cases.load("regulator", "problem.dimension=6")[0], cases.truth("regulator", "problem.dimension=6")
    assert assert_meets(equation, 1e-3, truth, stepper="branching").attrs["grid"]["kind"] == "sparse"


def test_written_polynomials_cannot_stand_for_z():
    with pytest.raises(bp.InputError, match=r"polynomials\.coefficients: .* depends on z"):
        bp.solve(QUADRATIC, bp.Settings(polynomials={"coefficients": [[0, 1]]}))
