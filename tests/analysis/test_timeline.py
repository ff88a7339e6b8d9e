"""Seasons and pulses in time, which passes with few steps would all miss alike."""

import numpy as np
import pytest

import bsde_pipeline as bp
from bsde_pipeline.analysis.timeline import scan
from tests.support import problem


def timeline_of(**changes):
    with np.errstate(all="ignore"):
        return scan(problem(**changes), np.array([[-0.3, 0.2, 0.6]]), np.ones(3))


@pytest.mark.parametrize(
    "drift",
    [
        "t",
        "exp(-2*t)",
        "cos(3*t)",
        "sqrt(T - t)",
        "where(t < 0.3, 1, t)",
        "abs(t - 0.4)",
        "x > t",
        "floor(9*t)",
        "t > 0",
    ],
)
def test_slow_changes_jumps_and_bends_ask_for_no_steps(drift):
    trace = timeline_of(drift=drift).paths
    assert trace.varies
    assert trace.steps == 0


@pytest.mark.parametrize("cycles", np.random.default_rng(0).uniform(4, 2000, 6).round() ** np.linspace(0.4, 1, 6))
def test_a_season_gets_a_few_steps_for_each_cycle(cycles):
    found = timeline_of(diffusion=f"1 + 0.01*sin(2*pi*{cycles}*t) + (t > 0.5)")
    assert 3 * cycles <= found.paths.steps <= 9 * cycles
    assert found.diffusion_breaks == pytest.approx((0.5,))
    assert not found.driver.varies


PULSE = "exp(-((t - 0.29)/0.01)**2)"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "exact"),
    [
        ({"drift": "cos(2*pi*12*t)"}, np.exp(-0.125)),
        ({"diffusion": "0.5*(1 + sin(2*pi*12*t))"}, np.exp(-0.125 * 1.5)),
        ({"diffusion": f"sqrt(0.25 + 10*{PULSE})"}, np.exp(-0.125 - 0.05 * np.sqrt(np.pi))),
        ({"driver": "200*exp(-((t - 0.29)/3e-4)**2)"}, np.exp(-0.125) + 0.06 * np.sqrt(np.pi)),
    ],
    ids=["seasonal drift", "seasonal volatility", "pulse of volatility", "pulse of the driver"],
)
def test_seasons_and_pulses_are_resolved(changes, exact):
    equation, settings = problem(**{"domain": [-0.1, 0.1], "driver": 0} | changes), bp.Settings(tolerance=2e-2)
    ds, point = bp.solve(equation, settings), bp.estimate(equation, 0, settings=settings)
    assert abs(bp.evaluate(ds, 0, 0) - exact) <= 1.5 * ds["error"]
    assert abs(point.u - exact) <= point["error"]


@pytest.mark.parametrize("fields", [{"steps": 12}, {"tolerance": 1e-2, "budget": 1}])
def test_a_step_that_blurs_a_season_is_named(fields):
    seasonal, settings = problem(drift="cos(2*pi*12*t)", driver=0), bp.Settings(paths={"step": 1 / 12}, **fields)
    with pytest.warns(bp.AccuracyWarning, match="Lower solver.paths.step"):
        bp.solve(seasonal, settings.replace(steps=12))
    with pytest.warns(bp.AccuracyWarning, match="Lower solver.paths.step"):
        bp.estimate(seasonal, 0, settings=settings)
