"""Paths through a solution on a grid, which stop at a region's wall."""

import numpy as np
import pytest
from scipy.special import ndtr

import bsde_pipeline as bp


@pytest.fixture(scope="module")
def interval():
    problem = bp.Problem(domain=[-1, 1], horizon="infinite", diffusion=1, driver=1, inside="x^2 < 0.25", outside="x")
    return bp.solve(problem, bp.Settings(tolerance=1e-2))


@pytest.mark.slow
def test_paths_stop_where_and_when_they_touch_the_wall(interval):
    paths = bp.simulate(interval, 0.3, paths=10_000)
    # A check at the ends of the steps alone would give 0.24.
    assert abs(paths.stop_time.mean() - 0.16) < 4 * paths.stop_time.std() / 100
    assert np.allclose(np.abs(paths.X[-1]), 0.5, atol=1e-3)
    assert np.allclose(paths.Y[-1], paths.X[-1, :, 0])


@pytest.mark.slow
def test_a_steady_state_takes_any_times_from_0_on(interval):
    paths = bp.simulate(interval, 0.3, paths=50, times=[0, 40])
    assert paths.stopped.mean("path").values.tolist() == [0, 1]
    assert np.allclose(paths.Y[0], 0.46, atol=1e-2)
    assert bp.simulate(interval, 0.75, paths=2, times=[0]).Y.values.tolist() == [[0.75, 0.75]]
    for times, message in (([-1, 0], "from 0 on"), ([0, 1e9], "earlier times")):
        with pytest.raises(bp.InputError, match=message):
            bp.simulate(interval, 0.3, times=times)


@pytest.mark.slow
def test_a_wall_that_moves_and_is_a_python_function():
    problem = bp.Problem(domain=[0, 3], horizon=1, diffusion=1, driver=0, terminal=1, inside=lambda t, x: x[0] > t / 2)
    paths = bp.simulate(bp.solve(problem, bp.Settings(tolerance=1e-2)), 1, paths=40_000, times=[1], problem=problem)
    assert abs(1 - paths.stopped.mean() - (ndtr(0.5) - np.e * ndtr(-1.5))) < 4 * 0.5 / 200
