import numpy as np
import pytest
from scipy.special import ndtr

import bsde_pipeline as bp
from pipelines import cases
from tests.support import problem, solve_case


@pytest.fixture(scope="module")
def call():
    return solve_case("call", "tolerance=1e-3")


def test_z_is_the_black_scholes_delta(call):
    x, width = np.linspace(70, 130, 41), 0.25 * np.sqrt(1 - np.array([[0], [0.33]]))
    delta = ndtr((np.log(x / 100) + 0.05 * (width / 0.25) ** 2) / width + width / 2)
    np.testing.assert_allclose(bp.evaluate(call, [[0], [0.33]], x, variable="z")[0], 0.25 * x * delta, atol=5e-3)


@pytest.mark.parametrize("grid", [{}, {"kind": "sparse", "level": 3}, {"interpolation": "chebyshev"}])
def test_z_with_a_matrix_and_a_correlation(grid):
    sigma = np.array([[0.3, 0.1], [-0.2, 0.4]])
    linear = problem(dimension=2, diffusion=sigma, correlation=0.6, driver=0, terminal="2*x[0] - x[1]")
    ds = bp.solve(linear, bp.Settings(steps=1, grid=grid, sampling={"stderr": 1}))
    expected = (sigma @ [[1, 0], [0.6, 0.8]]).T @ [2, -1]
    np.testing.assert_allclose(bp.evaluate(ds, 0, 0.2, -0.3, variable="z"), expected, atol=1e-3)


def test_evaluate_between_times_and_at_grid_points(call):
    t, x = np.array([0.01, 0.4, 0.77])[:, None], np.linspace(80, 120, 7)
    np.testing.assert_allclose(bp.evaluate(call, t, x), cases.load("call")[0].exact(t, x[None, None]), atol=3e-3)
    np.testing.assert_allclose(bp.evaluate(call, call.time[3], call.x0), call.u[3], atol=1e-10)
    assert bp.evaluate(call, 0, 100).shape == ()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((1.1, 100), "horizon"),
        ((-0.1, 100), "horizon"),
        ((0, 1e5), "box"),
        ((0, np.nan), "box"),
        ((0, 1, 2), "1 coord"),
    ],
)
def test_evaluate_refuses(call, arguments, message):
    with pytest.raises(ValueError, match=message):
        bp.evaluate(call, *arguments)


def test_evaluate_on_selections(call):
    assert bp.evaluate(call.sel(time=0), 0, 100) == bp.evaluate(call, 0, 100)
    with pytest.raises(ValueError, match="selection"):
        bp.evaluate(call.sel(time=0), 0.5, 100)
    with pytest.raises(ValueError, match="whole dataset"):
        bp.evaluate(call.where(call.in_domain, drop=True), 0, 100)


def test_evaluate_just_before_a_kinked_payoff(call):
    t, x = float(call.time[-2]) + np.diff(call.time[-2:]) * [[-0.5], [0.2]], np.linspace(80, 120, 41)
    np.testing.assert_allclose(bp.evaluate(call, t, x), cases.load("call")[0].exact(t, x[None, None]), atol=0.02)


def test_evaluate_does_not_interpolate_across_a_jump_in_time():
    jumping = problem(driver="100*(0.5 < t < 0.51)", diffusion="where(t < 0.25, 0.2, 1)", terminal="x")
    ds, t = bp.solve(jumping, bp.Settings(tolerance=1e-4)), np.linspace(0.001, 0.999, 200)
    np.testing.assert_allclose(bp.evaluate(ds, t, 0), np.clip(100 * (0.51 - t), 0, 1), atol=1e-4)
    np.testing.assert_allclose(bp.evaluate(ds, t, 0, variable="z")[0], np.where(t < 0.25, 0.2, 1), atol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"paths": 2.5}, "whole number"), ({"times": [1, 0]}, "increasing"), ({"problem": problem(horizon=2)}, "horizon")],
)
def test_simulate_refuses(call, options, message):
    with pytest.raises(bp.InputError, match=message):
        bp.simulate(call, 100, **options)


def test_simulated_paths_satisfy_the_bsde(call):
    paths = bp.simulate(call, 100, paths=2000, times=np.linspace(0, 1, 201))
    x, y, z = paths.X.values[..., 0], paths.Y.values, paths.Z.values[..., 0]
    dt = 0.005
    noise = (np.diff(np.log(x), axis=0) - (0.05 - 0.25**2 / 2) * dt) / 0.25
    hedged = y[0] + (0.05 * y[:-1] * dt + z[:-1] * noise).sum(axis=0)
    assert np.std(hedged - np.maximum(x[-1] - 100, 0)) < 0.06 * y[-1].std()
    assert abs(x[-1].mean() - 100 * np.exp(0.05)) < 4 * x[-1].std() / np.sqrt(2000)
    assert not paths.outside.any()


def test_simulating_a_problem_of_functions_needs_the_problem():
    equation = problem(drift=lambda t, x: -np.sin(x))
    ds = bp.solve(equation, bp.Settings(steps=8))
    with pytest.raises(bp.InputError, match="Pass problem="):
        bp.simulate(ds, 0)
    assert bp.simulate(ds, 0, paths=5, problem=equation).Y.shape == (9, 5)
