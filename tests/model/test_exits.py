"""Exits from a region, against the laws of the Brownian bridge."""

import numpy as np
import pytest
from scipy.special import erfcx

import bsde_pipeline as bp
from bsde_pipeline.model.barriers import Barriers
from bsde_pipeline.model.conditions import Conditions
from bsde_pipeline.model.dynamics import Dynamics

COUNT = 20_000


def exits(inside, x, noise):
    """Of steps of length 1."""
    problem = bp.Problem(dimension=len(x), horizon=1, diffusion=1, driver=0, terminal=0, inside=inside)
    return Barriers.of(Conditions(problem)).exits(Dynamics(problem), 0.0, 1.0, x, x + noise, noise)


def assert_mean(samples, truth):
    assert abs(samples.mean() - truth) < 4 * samples.std() / np.sqrt(len(samples)) + 1e-12


@pytest.mark.parametrize(("before", "after"), [(0.02, 1), (0.3, 0.5), (1, 1), (0.5, -0.5), (2, 0.1)])
@pytest.mark.parametrize("speed", [0, 0.3])
def test_an_oblique_wall_is_touched_as_by_a_bridge(before, after, speed):
    normal, along = np.array([[0.6], [0.8]]), np.array([[0.8], [-0.6]])
    noise = normal * (after - before + speed) + along * np.random.default_rng(0).standard_normal(COUNT)
    found = exits(f"0.6*x[0] + 0.8*x[1] > {speed}*t", normal * np.full(COUNT, before), noise)
    assert_mean(np.isin(np.arange(COUNT), found.lanes), min(np.exp(-2 * before * after), 1))
    time = before * np.sqrt(np.pi / 2) * erfcx((before + abs(after)) / np.sqrt(2))
    assert_mean(found.t, time)
    assert_mean((along * found.x).sum(axis=0) ** 2, time)
    assert np.abs((normal * found.x).sum(axis=0) - speed * found.t).max() < 5e-3
    assert np.allclose(found.x, normal * before + found.noise)


def test_two_walls_of_a_corner_are_touched_independently():
    noise = 1e-6 * np.random.default_rng(1).standard_normal((2, COUNT))
    found = exits("x[0] > 0 and x[1] > 0", np.full((2, COUNT), 1.0), noise)
    assert_mean(np.isin(np.arange(COUNT), found.lanes), 1 - (1 - np.exp(-2)) ** 2)
