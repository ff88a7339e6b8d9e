"""Single passes: their order, their stability, and their shape."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr

import bsde_pipeline as bp
from pipelines import cases
from tests.support import order, problem, quietly

PERIODIC = {"domain": [0, 2 * np.pi], "boundary": {"all": "periodic"}}


def one_pass(equation, steps, points, **grid):
    return quietly(bp.solve, equation, bp.Settings(stepper="implicit", steps=steps, grid={"points": points, **grid}))


def wave(dimension, correlation):
    """cos(x₁ + … + x_d), carried by the drift 0.3 along each axis and damped."""
    variance = 0.25 * dimension * (1 + (dimension - 1) * correlation)
    keys = {"dimension": dimension, "correlation": correlation, "drift": 0.3, "terminal": "cos(sum(x))"}
    equation = problem(**PERIODIC, **keys, driver="-0.2*y")
    return equation, lambda x: np.exp(-0.2 - variance / 2) * np.cos(x.sum(axis=0) + 0.3 * dimension)


@pytest.mark.slow
@pytest.mark.parametrize(("dimension", "correlation"), [(1, 0), (2, -0.7), (2, 0.95), (3, 0.5)])
def test_order_two_when_cells_and_steps_shrink_together(dimension, correlation):
    equation, truth = wave(dimension, correlation)
    counts = np.array([24, 48])
    errors = [cases.true_error(one_pass(equation, count // 2, count + 1), truth) for count in counts.tolist()]
    assert order(1 / counts, errors) == pytest.approx(2, abs=0.25)


def test_four_dimensions():
    equation, truth = wave(4, 0.2)
    assert cases.true_error(one_pass(equation, 8, 17), truth) < 0.03


def test_order_two_in_time_for_a_nonlinear_driver():
    equation, counts = problem(driver="y*(1 - y)", terminal=0.1, horizon=3), np.array([8, 16, 32])
    errors = [cases.true_error(one_pass(equation, n, 9), lambda x: 1 / (1 + 9 * np.exp(-3))) for n in counts.tolist()]
    assert order(1 / counts, errors) == pytest.approx(2, abs=0.2)


def test_order_two_from_a_discontinuity_between_even_knots():
    digital, counts = problem(driver=0, terminal="x > 0.1234"), np.array([40, 80, 160])
    solved = (one_pass(digital, n // 4, n + 1, box=[-4, 4]) for n in counts.tolist())
    errors = [cases.true_error(ds, lambda x: ndtr((x[0] - 0.1234) / 0.5)) for ds in solved]
    assert order(1 / counts, errors) == pytest.approx(2, abs=0.2)


@settings(max_examples=25)
@given(st.integers(1, 2), st.floats(-2, 6), st.floats(-2, 6), st.floats(-0.99, 0.99), st.integers(1, 4))
def test_no_step_is_too_long(dimension, horizon, stiffness, correlation, steps):
    keys = {"dimension": dimension, "horizon": 10**horizon, "correlation": correlation * (dimension > 1)}
    equation = problem(**PERIODIC, **keys, driver=f"-{10**stiffness}*y", terminal="sign(sin(sum(x) + 0.1))")
    assert np.abs(one_pass(equation, steps, 33).u).max() <= 1.05


@pytest.mark.parametrize("steps", [1, 3, 10, 30, 100])
def test_a_one_sided_penalty_is_not_overshot(steps):
    pulled = problem(driver="500*max(1 - y, 0)", terminal=0)
    np.testing.assert_allclose(one_pass(pulled, steps, 9).u[0], 1, atol=1e-5)


@pytest.mark.parametrize("diffusion", [0, 1e-3, 0.03])
def test_a_front_that_the_drift_carries_does_not_oscillate(diffusion):
    """Central differences would overshoot by a quarter."""
    front = problem(drift=1, diffusion=diffusion, driver=0, terminal="x > 0.5")
    u = one_pass(front, 200, 201, box=[-2, 3]).u.values[0]
    assert np.abs(np.diff(u)).sum() < 1.01


def test_a_layer_thinner_than_a_cell_does_not_oscillate():
    ds = one_pass(cases.load("thin_layer")[0], 30, 41, stretch=False)
    np.testing.assert_allclose(ds.u[-1, :-2], ds.x0[:-2], atol=1e-3)


def test_one_pass_warns_of_a_spike_between_its_knots():
    spike = problem(driver=0, terminal="exp(-((x - 0.31)/0.005)**2)")
    with pytest.warns(bp.AccuracyWarning, match="misses a feature of the data"):
        bp.solve(spike, bp.Settings(stepper="implicit", steps=4, grid={"points": 21, "box": [-4, 4]}))


def test_two_steps_follow_a_stiff_decay_that_slows_down():
    ds = one_pass(problem(driver="-500*y**3", terminal=1), 2, 9)
    np.testing.assert_allclose(ds.u[0], 1 / np.sqrt(1001), rtol=0.1)


@pytest.mark.parametrize("points", [3, 4, 5, 9, 13])
def test_the_bar_holds_on_very_few_points(points):
    walled = problem(driver=0, terminal="cos(pi*x/2)", boundary={"all": {"value": 0}})
    ds = quietly(bp.solve, walled, bp.Settings(tolerance=1e-2, grid={"points": points, "interpolation": "quadratic"}))
    assert cases.true_error(ds, lambda x: np.exp(-(np.pi**2) / 32) * np.cos(np.pi * x[0] / 2)) <= ds["error"]
