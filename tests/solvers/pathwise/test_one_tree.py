import json

import numpy as np
import pytest
from scipy.special import ndtr

import bsde_pipeline as bp
from bsde_pipeline.accuracy.bar import NOISE_MARGIN
from pipelines import cases
from pipelines import finite_differences as fd
from tests.support import problem, quietly


def estimate(name, x, *overrides, **fields):
    return bp.estimate(cases.load(name, *overrides)[0], x, settings=bp.Settings(**fields))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dimension", "horizon", "reference", "tolerance"),
    [(100, 0.3, 0.0527814, 5e-5), (100, 1, 0.0337756, 5e-5), (10, 1, 0.295696, 5e-4)],
)
def test_allen_cahn(dimension, horizon, reference, tolerance):
    ds = estimate("allen_cahn", 0, f"problem.dimension={dimension}", f"problem.horizon={horizon}", tolerance=tolerance)
    assert abs(ds.u - reference) <= ds["error"] <= tolerance
    assert ds["error"] >= NOISE_MARGIN * ds.stderr
    assert ds.error_polynomial == ds.error_paths == 0


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [10, 30])
@pytest.mark.parametrize(("formula", "driver"), [("sin(y)", np.sin), ("exp(-y)", lambda y: np.exp(-y))])
def test_drivers_that_are_not_polynomials(dimension, formula, driver):
    reference = fd.solve_radial(dimension, np.sqrt(2), driver, lambda q: 1 / (2 + 0.4 * q), 1)(0)
    overrides = f"problem.dimension={dimension}", "problem.horizon=1", f"problem.driver={formula}"
    ds = estimate("allen_cahn", 0, *overrides, tolerance=4e-4)
    assert abs(ds.u - reference) <= ds["error"] <= 4e-4
    assert ds.error_polynomial > 0


@pytest.mark.slow
def test_a_thousand_dimensions():
    reference = fd.solve_radial(1000, np.sqrt(2), lambda y: y - y**3, lambda q: 1 / (2 + 0.4 * q), 0.3)(0)
    ds = estimate("allen_cahn", 0, "problem.dimension=1000")
    assert abs(ds.u - reference) <= ds["error"] <= 1e-3 * reference


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [0.5, 1])
def test_a_wave_is_within_its_bar(horizon):
    exact = -0.5 - 0.5 * np.tanh(0.75 * horizon)
    runs = [quietly(estimate, "wave", 0, f"problem.horizon={horizon}", tolerance=1e-3, seed=seed) for seed in range(4)]
    assert all(abs(run.u - exact) <= run["error"] <= 1e-3 for run in runs)


def test_a_heavy_tail_far_below_the_tolerance_counts_in_the_bar():
    ds = estimate("wave", 0, "problem.horizon=10", tolerance=1e-3, seed=2)
    assert abs(ds.u + 0.5 + 0.5 * np.tanh(7.5)) <= ds["error"] <= 1e-3


@pytest.mark.parametrize(
    ("equation", "x", "reason"),
    [
        (problem(driver="y**2", terminal="exp(-x**2)", horizon=1), 0, "heavy tails"),
        (cases.load("counterparty")[0], 100, "No polynomial"),
    ],
)
def test_one_tree_that_was_asked_for_says_why_it_fails(equation, x, reason):
    settings = bp.Settings(tolerance=2e-3, polynomials={"degree": 2}, budget=10)
    with pytest.warns(bp.AccuracyWarning, match=f"{reason}.*Remove solver.estimator and solver.polynomials.degree"):
        assert not bp.estimate(equation, x, settings=settings).trusted


@pytest.mark.parametrize(
    ("changes", "exact"),
    [
        ({"terminal": "x + 1e4*(x > 4.5)"}, 1e4 * ndtr(-4.5)),
        ({"terminal": "1e4*(x[0] + x[1] > 4.5*sqrt(2))", "dimension": 2}, 1e4 * ndtr(-4.5)),
        ({"terminal": 0, "driver": "1e4*(x > 4.5*sqrt(t))"}, 1e4 * ndtr(-4.5)),
    ],
)
@pytest.mark.parametrize("paths", [{}, pytest.param({"scheme": "euler", "step": 0.5}, marks=pytest.mark.slow)])
def test_rare_events_are_met(changes, exact, paths):
    settings = bp.Settings(tolerance=5e-3, paths=paths)
    ds = bp.estimate(problem(**{"diffusion": 1, "driver": 0} | changes), 0, settings=settings)
    assert abs(ds.u - exact) <= ds["error"] <= 5e-3


def test_a_rare_event_that_no_sample_met_counts_in_the_error():
    rare = problem(dimension=9, diffusion=1, driver=0, terminal="1e6*(sum(x) > 3*5.5)")
    with pytest.warns(bp.AccuracyWarning, match="not met"):
        ds = bp.estimate(rare, 0, settings=bp.Settings(tolerance=1e-3, budget=0.5, polynomials={"degree": 2}))
    assert abs(ds.u - 1e6 * ndtr(-5.5)) <= ds["error"]


def test_a_mild_kink_in_the_driver_takes_a_low_degree():
    mild = problem(diffusion=1, driver="-0.1*max(y, 0)", terminal="sin(sum(x)/sqrt(d))")
    ds = bp.estimate(mild.replace(dimension=50), 0, settings=bp.Settings(tolerance=1e-2))
    assert abs(ds.u - fd.solve_problem(mild, fd.even(-8, 8), 200)(0)) <= ds["error"] <= 1e-2


@pytest.mark.slow
def test_the_paths_error_is_counted():
    exact = cases.truth("vasicek", "problem.horizon=4")(np.array([[0.08]])).item()
    loose = {"tolerance": 2e-4, "paths": {"scheme": "euler", "step": 0.5}}
    with pytest.warns(bp.AccuracyWarning, match="solver.paths.step"):
        ds = estimate("vasicek", 0.08, "problem.horizon=4", **loose)
    assert 2e-4 < abs(ds.u - exact) <= 1.2 * ds["error"]
    ds = estimate("vasicek", 0.08, "problem.horizon=4", tolerance=2e-4, paths={"scheme": "weak2"})
    assert abs(ds.u - exact) <= ds["error"] <= 2e-4


def test_correlated_lognormals_are_stepped_exactly():
    basket = problem(
        dimension=50, drift="0.05*x", diffusion="0.3*x", correlation=0.4, driver="-0.05*y", terminal="mean(x)**2"
    )
    ds = bp.estimate(basket, 1, settings=bp.Settings(tolerance=4e-3))
    assert abs(ds.u - np.exp(0.05) * (np.exp(0.09) + 49 * np.exp(0.036)) / 50) <= ds["error"]
    assert ds.error_paths == 0


def test_several_points_and_times():
    heat = problem(dimension=3, diffusion=1, driver="-y", terminal="cos(sum(x))")
    ds = bp.estimate(heat, [0, 1], 0.5, 0, time=0.6, settings=bp.Settings(tolerance=5e-3, estimator="published"))
    assert (abs(ds.u - np.exp(-1) * np.cos([0.5, 1.5])) <= ds["error"]).all()
    assert bp.estimate(heat, [1, 2, 3], time=1).u == np.cos(6)
    with pytest.raises(bp.InputError, match="3 finite coordinate"):
        bp.estimate(heat, 0, 1)


@pytest.mark.slow
def test_the_command(bsde):
    wave = "estimate", cases.PROBLEMS / "wave.toml", "--workers", 0, "--json", "--at", 0
    code, out, _ = bsde(*wave, "--at", "-1", "--set", "problem.horizon=0.5")
    rows = json.loads(out)
    assert code == 0
    assert [row["x"] for row in rows] == [[0], [-1]]
    assert abs(rows[0]["u"] + 0.5 + 0.5 * np.tanh(0.375)) <= rows[0]["error"]
    code, _, err = bsde(*wave, "--set", "solver.tolerance=1e-7", "--set", "solver.budget=0.5")
    assert code == 3
    assert "bsde solve" in err
