import numpy as np
import pytest

import bsde_pipeline as bp
from pipelines import cases
from tests.support import WORKED, assert_same_bits, problem, quietly, solve_case


@pytest.mark.slow
@pytest.mark.parametrize("name", WORKED)
def test_the_tolerance_is_met_and_the_bar_holds(name):
    tolerance, overrides = WORKED[name]
    ds = bp.solve(cases.load(name, *overrides)[0], bp.Settings(tolerance=tolerance))
    assert cases.true_error(ds, cases.truth(name, *overrides)) <= ds["error"] <= tolerance


@pytest.mark.slow
@pytest.mark.parametrize("name", ["default_risk", "counterparty", "basket"])
def test_finite_differences_agree_with_the_references_and_the_published_values(name):
    for each in cases.references(name):
        found = cases.truth(name)(each.x[:, None]).item()
        assert found == pytest.approx(each.u, abs=3e-5)
        assert not each.published or found == pytest.approx(float(each.published), abs=1e-3)


@pytest.mark.slow
def test_with_no_settings_it_aims_for_three_digits():
    ds = solve_case("default_risk")
    assert ds.attrs["report"]["tolerance"] == pytest.approx(0.119, abs=0.001)
    assert cases.true_error(ds, cases.truth("default_risk")) <= ds["error"] <= 0.119


def test_it_is_deterministic():
    assert_same_bits(solve_case("vasicek", "tolerance=1e-3"), solve_case("vasicek", "tolerance=1e-3"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "tolerance", "setting", "source"),
    [
        ("wave", 1e-4, "grid.points=13", "grid"),
        ("toy", 1e-4, "steps=2", "time step"),
        ("toy", 1e-4, "polynomials.pieces=2", "polynomials"),
        ("vasicek", 1e-3, "paths.step=2.5", "paths"),
        ("wave", 1e-3, "grid.box=[-2.5, 2.5]", "box edge"),
        ("digital", 1e-5, "sampling.stderr=1", "sampling"),
        ("log", 1e-3, "bound=4", "truncation"),
    ],
)
def test_a_fixed_setting_is_kept_and_blamed(name, tolerance, setting, source):
    key = setting.partition("=")[0]
    with pytest.warns(bp.AccuracyWarning, match=f"largest source is {source}.* solver.{key}"):
        ds = solve_case(name, f"tolerance={tolerance}", setting, "budget=8")
    asked, used = cases.load(name, f"solver.{setting}")[1].model_dump(), ds.attrs["settings"]
    for part in key.split("."):
        asked, used = asked[part], used[part]
    assert np.ravel(used).tolist() == np.ravel(asked).tolist()
    assert ds.attrs["status"] == "unmet"
    assert cases.true_error(ds, cases.truth(name)) < ds["error"]


@pytest.mark.slow
def test_the_budget_keeps_the_best_result(bsde):
    arguments = (
        "solve",
        cases.PROBLEMS / "toy.toml",
        "--store",
        "out",
        "--workers",
        0,
        "--set",
        "solver.tolerance=1e-13",
    )
    code, out, err = bsde(*arguments, "--set", "solver.budget=0.4")
    assert code == 3
    assert "unmet" in out
    assert "Raise solver.budget" in err
    first = bp.open_solution("out").load()
    assert cases.true_error(first, cases.truth("toy")) <= first["error"] < 1e-3
    assert bsde(*arguments, "--set", "solver.budget=0.4")[0] == 3
    assert bsde(*arguments, "--set", "solver.budget=1.6")[0] == 3
    assert bp.open_solution("out")["error"] < first["error"]


@pytest.mark.parametrize(("driver", "horizon"), [("y**2", 2), ("y**2", 1.03), ("exp(y)", 1)])
def test_blow_up_is_reported(driver, horizon):
    with pytest.warns(bp.AccuracyWarning, match="blows up near t = "):
        ds = bp.solve(problem(driver=driver, terminal=1, horizon=horizon), bp.Settings(tolerance=1e-2))
    assert ds.attrs["status"] == "blow-up"
    assert ds.u[0].isnull().all()
    assert ds.u[-2].notnull().all()
    with pytest.raises(bp.InputError, match=r"no solution at t = 0\. The solution blows up"):
        bp.evaluate(ds, 0, 0)


@pytest.mark.slow
def test_fast_growth_is_not_taken_for_blow_up():
    ds = bp.solve(problem(driver="y**2", terminal=1, horizon=0.9), bp.Settings(tolerance=1e-2))
    assert abs(bp.evaluate(ds, 0, 0) - 10) <= ds["error"] <= 1e-2


@pytest.mark.slow
@pytest.mark.parametrize(
    "fields",
    [
        {"method": "B"},
        {"method": "picard"},
        {"method": "picard", "sweeps": 2},
        {"estimator": "published", "grid": {"points": 9}, "tolerance": 0.2, "steps": 4},
        {"grid": {"kind": "sparse"}},
        {"grid": {"refine": "local"}},
        {"grid": {"interpolation": "quadratic"}},
        {"paths": {"scheme": "euler"}},
    ],
    ids=str,
)
def test_the_tolerance_is_met_and_the_bar_holds_for_every_method(fields):
    settings = bp.Settings(**{"tolerance": 3e-3} | fields)
    ds = bp.solve(cases.load("log")[0], settings)
    assert cases.true_error(ds, cases.truth("log")) <= ds["error"] <= settings.tolerance


@pytest.mark.slow
def test_the_bar_holds_for_one_step_that_misses_the_tolerance():
    with pytest.warns(bp.AccuracyWarning, match="was not met"):
        ds = solve_case("log", "tolerance=3e-3", "steps=1")
    assert cases.true_error(ds, cases.truth("log")) <= ds["error"] < 0.02


@pytest.mark.slow
def test_a_padded_box_in_five_dimensions_leaves_no_layer():
    bell = problem(dimension=5, driver="-0.1*y", terminal="exp(-sum(x**2)/20)")
    ds = bp.solve(bell, bp.Settings(tolerance=1e-3))
    assert cases.true_error(ds, lambda x: np.exp(-0.1 - (x * x).sum(axis=0) / 20.5) / 1.025**2.5) <= ds["error"]


def test_the_bar_holds_where_the_diffusion_jumps_in_space():
    """X/σ is a skew Brownian motion, which is positive with the chance 0.1/(0.4 + 0.1)."""
    ds = quietly(
        bp.solve,
        problem(domain=[-0.1, 0.1], diffusion="where(x > 0, 0.4, 0.1)", driver=0, terminal="max(x, 0)"),
        bp.Settings(tolerance=3e-2, budget=5),
    )
    assert abs(bp.evaluate(ds, 0, 0) - 0.2 * 0.4 * np.sqrt(2 / np.pi)) <= ds["error"]


def test_a_narrow_spike_is_not_missed():
    spike = problem(domain=[-10, 10], diffusion=1, driver=0, terminal="100*(abs(x - 0.3) < 0.005)")
    ds = bp.solve(spike, bp.Settings(tolerance=1e-2))
    assert abs(bp.evaluate(ds, 0, 0.3) - 1 / np.sqrt(2 * np.pi)) < 1e-2


def test_a_lognormal_axis_is_stretched():
    ds = solve_case("pension", "steps=4", "sampling.stderr=1e4")
    gaps = np.diff(ds.x0)
    assert gaps[-1] > 100 * gaps[0]
    assert ds.x0[ds.in_domain].values[[0, -1]].tolist() == [5e5, 2e6]


def test_a_domain_that_paths_do_not_leave_is_the_box():
    assert solve_case("toy", "steps=8").in_domain.all()


@pytest.mark.slow
def test_steps_end_where_a_coefficient_jumps_in_time():
    jumping = problem(diffusion="where(t < 0.37, 1, 0.2)", drift="t > 0.81", driver="-3*(t > 0.5)*y")
    ds = bp.solve(jumping, bp.Settings(tolerance=1e-3))
    exact = np.exp(-1.5 - (0.37 + 0.04 * 0.63) / 2) * np.cos(0.3 + 0.19)
    assert abs(bp.evaluate(ds, 0, 0.3) - exact) <= ds["error"] < 1e-3
    assert all(np.abs(ds.time - each).min() < 1e-7 for each in (0.37, 0.5, 0.81))
    point = bp.estimate(jumping, 0.3, settings=bp.Settings(tolerance=5e-3))
    assert abs(point.u - exact) <= point["error"]


@pytest.mark.parametrize(
    ("grid", "message"), [({"points": 9}, "grid is too coarse"), ({"box": [-1, 1]}, "Paths often leave")]
)
def test_a_single_pass_warns_of_a_grid_that_cannot_do(grid, message):
    with pytest.warns(bp.AccuracyWarning, match=message):
        bp.solve(problem(terminal="cos(5*x)"), bp.Settings(steps=2, grid=grid, sampling={"stderr": 1}))


DAY = "(1.3 < t < 1.3 + 1/365)"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "exact"),
    [
        ({"diffusion": "0.2*x", "drift": f"-0.03*365*x*{DAY}", "terminal": "x"}, np.exp(-0.03)),
        ({"diffusion": f"where({DAY}, 4, 0.2)"}, np.cos(1) * np.exp(-(0.2 + 15.96 / 365) / 2)),
        ({"driver": f"365*{DAY}", "terminal": 0}, 1),
        ({"diffusion": 0, "drift": 0.2, "driver": "-0.2*y"}, np.cos(2) / np.e),
    ],
    ids=["dividend", "earnings", "coupon", "transport"],
)
def test_one_day_events_and_pure_transport(changes, exact):
    equation = problem(**{"domain": [0.5, 1], "horizon": 5, "driver": 0} | changes)
    ds = bp.solve(equation, bp.Settings(tolerance=1e-3))
    assert abs(bp.evaluate(ds, 0, 1) - exact) <= ds["error"] + 1e-7
    point = quietly(bp.estimate, equation, 1, settings=bp.Settings(tolerance=2e-2, budget=5))
    assert abs(point.u - exact) <= point["error"]
