"""Sampled trees with obstacles and events."""

import numpy as np
import pytest

import bsde_pipeline as bp
from bsde_pipeline.accuracy.bar import NOISE_MARGIN
from bsde_pipeline.analysis.survey import Survey
from bsde_pipeline.steppers.branching.stepper import Branching
from bsde_pipeline.steppers.interface import Refusal
from pipelines import cases, quantlib
from pipelines import finite_differences as fd
from tests.support import assert_meets, assert_meets_differences, order, problem

PUT, SPOTS = cases.load("american_put")[0], np.linspace(36, 44, 9)


def put_error(ds):
    prices = [quantlib.american(quantlib.Market(0.06, 0, 0.2, 365), spot, 40, -1) for spot in SPOTS]
    return np.abs(bp.evaluate(ds, 0, SPOTS) - prices).max()


@pytest.mark.slow
@pytest.mark.parametrize(
    "fields",
    [
        {},
        pytest.param({"method": "B"}, marks=pytest.mark.slow),
        pytest.param({"method": "picard"}, marks=pytest.mark.slow),
        pytest.param({"grid": {"kind": "sparse"}}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_an_american_put_against_quantlib(fields):
    ds = bp.solve(PUT, bp.Settings(stepper="branching", tolerance=5e-3, **fields))
    assert put_error(ds) <= ds["error"] <= 5e-3


@pytest.mark.slow
def test_one_level_has_order_one_and_two_remove_that_error(monkeypatch):
    def errors():
        fields = {"stepper": "branching", "grid": {"points": 201}, "sampling": {"stderr": 2e-5}}
        return np.array([put_error(bp.solve(PUT, bp.Settings(steps=count, **fields))) for count in counts])

    counts = np.array([16, 32])
    extrapolated = errors()
    monkeypatch.setattr(Branching, "levels", ())
    single = errors()
    assert order(1 / counts, single) == pytest.approx(1, abs=0.15)
    assert (extrapolated < single / 10).all()


def test_exercise_is_marked_where_the_put_is_worth_its_payoff():
    ds = bp.solve(PUT, bp.Settings(stepper="branching", steps=16))
    marks, x = ds.exercise[0].values, ds.x0.values
    assert (marks[(x > 20) & (x < 32)] == 1).all()
    assert (marks[(x > 34) & (x < 60)] == 0).all()


@pytest.mark.slow
def test_the_noise_of_both_levels_enters_the_bar():
    """The obstacle is never met. The spread of 24 seeds is good to 15 %, and one level leaves under half of it."""
    held, x = problem(driver=0, terminal="cos(3*x)", obstacle=-2), np.linspace(-1, 1, 21)
    fields = {"stepper": "branching", "steps": 4, "tolerance": 1, "sampling": {"stderr": 1}, "grid": {"points": 61}}
    runs = [bp.solve(held, bp.Settings(seed=seed, **fields)) for seed in range(24)]
    spread = np.std([bp.evaluate(ds, 0, x) for ds in runs], axis=0, ddof=1).max()
    reported = np.sqrt(np.mean([ds.attrs["report"]["sources"]["sampling"] ** 2 for ds in runs])) / NOISE_MARGIN
    assert reported / spread == pytest.approx(1, abs=0.35)


@pytest.mark.parametrize(
    ("name", "tolerance", "overrides"),
    [("dividend", 2e-3, ()), pytest.param("max_call", 5e-2, ("problem.dimension=2",), marks=pytest.mark.slow)],
)
def test_events_against_references(name, tolerance, overrides):
    ds = bp.solve(cases.load(name, *overrides)[0], bp.Settings(stepper="branching", tolerance=tolerance))
    x, u = cases.known(name, *overrides)
    assert np.abs(bp.evaluate(ds, 0, *x) - u).max() <= ds["error"] <= tolerance


def test_two_events_at_one_time_apply_in_the_order_written():
    events = [{"times": [0.5], "state": "x + 1", "value": "y + x"}, {"times": [0.5], "state": "2*x", "value": "3*y"}]
    linear = problem(driver=0, terminal="x", events=events)
    assert_meets(linear, 1e-3, lambda x: 6 * (x[0] + 1) + x[0], doubt=1e-9, stepper="branching")


@pytest.mark.slow
def test_two_obstacles_funding_and_dividends_in_one_problem():
    option = bp.Problem(
        domain=[80, 120],
        horizon=1,
        drift="0.03*x",
        diffusion="0.3*x",
        driver="-0.03*y - 0.04*max(y - x*grad[0], 0)",
        terminal="max(100 - x, 0)",
        obstacle="max(100 - x, 0)",
        upper_obstacle="max(100 - x, 0) + 14",
        events=[{"times": [0.3, 0.8], "state": "max(x - 2, 0)"}],
    )
    assert_meets_differences(option, 2e-2, fd.geometric(10, 700), stepper="branching")


@pytest.mark.slow
def test_a_volatility_that_outgrows_x_against_quantlib():
    put = problem(domain=[1.5, 2.5], diffusion="0.3*x**1.3", driver="-0.15*y", terminal="max(2.3 - x, 0)")
    ds = bp.solve(put, bp.Settings(stepper="branching", tolerance=2e-3))
    prices = [quantlib.elastic(spot, 0.3, 1.3, 0.15, 365, 2.3, -1) for spot in (1.5, 2, 2.5)]
    assert np.abs(bp.evaluate(ds, 0, [1.5, 2, 2.5]) - prices).max() <= ds["error"] <= 2e-3


def test_faces_are_refused():
    walled, settings = problem(boundary={"all": {"value": 0}}), bp.Settings(stepper="branching")
    with pytest.raises(Refusal, match="boundary conditions"):
        Branching.first(Survey(walled, settings), settings)


def test_the_published_estimator_refuses_obstacles():
    with pytest.raises(bp.InputError, match=r'cannot take obstacles or events\. Use "reduced"'):
        bp.solve(PUT, bp.Settings(estimator="published"))
