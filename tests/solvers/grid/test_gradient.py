"""Drivers that depend on z or on the gradient."""

import numpy as np
import pytest
from scipy.special import ndtr

import bsde_pipeline as bp
from pipelines import cases, implicit
from pipelines import finite_differences as fd
from tests.support import assert_meets, assert_meets_differences, assert_meets_references, order, problem, step_errors

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(80)


def cole_hopf(terminal, spread, strength):
    """The solution for the driver strength·z²/2, along a coordinate that is normal with this spread."""
    return lambda s: (
        np.log(np.exp(strength * terminal(s + spread * NODES[:, None])).T @ WEIGHTS / WEIGHTS.sum()) / strength
    )


QUADRATIC, TRUTH = problem(driver="-0.75*sum(z**2)"), cole_hopf(np.cos, 0.5, -1.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"method": "B"},
        {"method": "picard"},
        {"grid": {"interpolation": "quadratic"}},
        {"grid": {"interpolation": "chebyshev", "kind": "full"}},
        {"grid": {"interpolation": "chebyshev", "kind": "sparse"}},
        {"grid": {"interpolation": "quadratic", "kind": "sparse"}},
        {"grid": {"refine": "local"}},
    ],
    ids=str,
)
def test_every_method_and_grid_meets_the_cole_hopf_solution(fields):
    assert_meets(QUADRATIC, 1e-4, lambda x: TRUTH(x[0]), **fields)


@pytest.mark.slow
def test_the_step_has_order_two():
    counts = np.array([8, 16, 32])
    assert order(1 / counts, step_errors(QUADRATIC, lambda x: TRUTH(x[0]), counts, 201)) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize(
    ("diffusion", "correlation"), [([0.5, 0.3], -0.6), ([0.5, 0], 0)], ids=["correlated", "degenerate"]
)
def test_cole_hopf_in_a_plane(diffusion, correlation):
    keys = {"dimension": 2, "diffusion": diffusion, "correlation": correlation, "terminal": "sin(x[0] + 2*x[1])"}
    first, second = diffusion[0], 2 * diffusion[1]
    truth = cole_hopf(np.sin, np.sqrt(first**2 + second**2 + 2 * correlation * first * second), 1)
    assert_meets(problem(**keys, driver="sum(z**2)/2"), 2e-3, lambda x: truth(x[0] + 2 * x[1]))


@pytest.mark.slow
@pytest.mark.parametrize(
    "driver", ["80*z[0]", "40*grad[0]", lambda t, x, y, z: 80 * z[0], lambda t, x, y, grad: 40 * grad[0]]
)
def test_a_strong_linear_term_is_a_drift(driver):
    """It carries paths eighty deviations away, so the padding must follow it and the step must stay stable."""
    ds = assert_meets(problem(driver=driver), 1e-3, lambda x: np.cos(x[0] + 40) * np.exp(-0.125))
    assert ds.x0.max() > 42


@pytest.mark.parametrize(
    ("driver", "terminal"),
    [
        ("-0.4*abs(z[0]) - 0.1*y", "abs(x - 0.2)"),
        ("0.5*max(z[0] - y, 0)", "x > 0.1"),
        ("y*z[0]", "clip(2*x, -1, 0.5)"),
    ],
)
def test_kinks_and_jumps_against_finite_differences(driver, terminal):
    assert_meets_differences(problem(driver=driver, terminal=terminal), 1e-3, fd.even(-5, 5))


def test_quadratic_growth_at_a_jump():
    digital = problem(driver="0.6*z[0]**2", terminal="x < 0.3")
    assert_meets(digital, 1e-3, lambda x: np.log1p(np.expm1(1.2) * ndtr((0.3 - x[0]) / 0.5)) / 1.2)


def test_two_rates():
    assert_meets_references("two_rates", 1e-4)


def test_burgers():
    assert_meets(cases.load("burgers", "problem.dimension=1")[0], 1e-5, cases.truth("burgers", "problem.dimension=1"))


def test_the_published_estimator_refuses_z():
    with pytest.raises(bp.InputError, match=r'cannot take a driver that depends on z.*Use "reduced"'):
        bp.solve(QUADRATIC, bp.Settings(estimator="published"))


def test_a_front_narrower_than_the_first_cells():
    nodes = np.linspace(-9, 9, 2001)[:, None]
    weights = np.exp(-(nodes**2) / 2) / np.exp(-(nodes**2) / 2).sum()
    steep = problem(driver="5*z[0]**2", terminal="sin(2*x)")
    assert_meets(steep, 1e-3, lambda x: np.log((weights * np.exp(10 * np.sin(2 * x[0] + nodes))).sum(axis=0)) / 10)


def test_a_kink_in_z_on_a_face_with_no_flux():
    faces = {"x0_low": {"derivative": 0}, "x0_high": {"derivative": 0}}
    walled = problem(diffusion="0.9 + 0.2*x", driver="-0.3*abs(z[0])", terminal="max(0.2 - x, 0)", boundary=faces)
    assert_meets_differences(walled, 1e-4, fd.even(-1, 1))


@pytest.mark.slow
def test_a_driver_that_steers_either_way_along_an_axis_with_no_noise():
    keys = {"horizon": 0.5, "drift": 0.3, "domain": [0, 1]}
    line = problem(**keys | {"domain": [0, 2], "drift": 0.6}, diffusion=1, driver="2*abs(grad[0])", terminal="cos(3*x)")
    plane = problem(**keys, dimension=2, diffusion=[1, 0], driver="abs(sum(grad))", terminal="cos(3*sum(x))")
    found = implicit.reference(line, fd.even(-8, 10), 1000)
    assert_meets(plane, 2e-3, lambda x: found.u(x.sum(axis=0)), found.error)
