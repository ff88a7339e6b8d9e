"""Controls and coupled dynamics, against closed forms, a monotone scheme and dynamic programmes."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator
from scipy.linalg import solve_banded
from scipy.special import ndtr

import bsde_pipeline as bp
from pipelines import cases
from tests.support import assert_meets, assert_same_bits, problem

EXAMPLES = cases.PROBLEMS.parent / "examples"


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["passport", "coupled", *(pytest.param(name, marks=pytest.mark.slow) for name in ("butterfly", "payouts"))],
)
def test_the_worked_problems_meet_their_tolerance(name):
    equation, settings = cases.load(name)
    ds = bp.solve(equation, settings)
    assert cases.errors(ds, name)[0] <= ds["error"] <= settings.tolerance


@pytest.mark.slow
def test_mertons_investor_and_the_reward_along_her_paths():
    ds = bp.solve(*cases.load("consumption"))
    assert cases.errors(ds, "consumption")[0] <= ds["error"] <= 1e-3
    nu = (0.04 + 0.5 * (0.02 + 0.05**2 / 0.12)) / 1.5
    assert bp.evaluate(ds, 0, [1, 2], variable="share") == pytest.approx(5 / 6, rel=1e-2)
    assert bp.evaluate(ds, 0, [1, 2], variable="rate") == pytest.approx(nu / (1 + (nu - 1) * np.exp(-5 * nu)), rel=1e-2)
    paths = bp.simulate(ds, 1.5, paths=2000, times=np.linspace(0, 5, 51))
    wealth, discount = paths.X[..., 0], np.exp(-0.04 * paths.time)
    reward = (-2 * discount / np.sqrt(paths.rate * wealth)).integrate("time") - 2 * discount[-1] / np.sqrt(wealth[-1])
    assert abs(reward.mean() - bp.evaluate(ds, 0, 1.5)) < 4 * reward.std() / 2000**0.5 + 0.02


def monotone_digital(cells):
    """Fully implicit steps with policy iteration, in log S: they converge to the viscosity solution, at order 1."""
    x, dt = np.log(100) + (np.arange(-cells, cells) + 0.5) * (h := 0.6 / cells), 0.25 / cells
    u = (x > np.log(100)) * 1.0
    for _ in range(cells):
        known, variance = u, None
        while True:
            gamma = np.pad(np.diff(u, 2) / h**2 - (u[2:] - u[:-2]) / (2 * h), 1)
            if np.array_equal(variance, variance := np.where(gamma > 1e-7, 0.15**2, 0.25**2)):
                break
            down, up = (np.pad(dt * variance[1:-1] / 2 * (1 / h**2 + way / (2 * h)), 1) for way in (1, -1))
            u = solve_banded((1, 1), [np.roll(-up, 1), 1 + down + up, np.roll(-down, -1)], known)
    return np.interp(np.log([95, 100, 105]), x, u)


@pytest.mark.slow
def test_a_digital_under_uncertain_volatility_has_the_viscosity_solution():
    equation, _ = cases.load("butterfly", "problem.drift=0", "problem.driver=0", "problem.terminal=x > 100")
    ds, (coarse, fine) = bp.solve(equation, bp.Settings(tolerance=2e-3)), map(monotone_digital, (300, 600))
    gaps = np.abs(bp.evaluate(ds, 0, [95, 100, 105]) - (2 * fine - coarse))
    assert gaps.max() <= ds["error"] + 0.3 * np.abs(fine - coarse).max()
    assert ds.u.min() > -1e-3 and ds.u.max() < 1 + 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("reward", "best", "value"),
    [
        ("-(a - x/4)^2", lambda x: x / 4, 0),
        ("-abs(a - 0.37) - max(a - 0.37, 0)", lambda x: 0.37, 0),
        ("max(1 - a^2, 1.2 - 60*(a - 1.3)^2)", lambda x: 1.3, 1.2),
        pytest.param("max(1 - a^2, 1.2 - 2000*(a - 1.27)^2)", lambda x: 1.27, 1.2, marks=pytest.mark.slow),
    ],
    ids=["inside", "on a kink", "the lesser of two in the scan", "too narrow for the first scan"],
)
def test_the_search_finds_the_best_control(reward, best, value):
    rewarded = problem(diffusion=0.1, driver=reward, terminal=0, controls={"a": [-2, 2]}, optimise="max")
    ds = assert_meets(rewarded, 1e-3, lambda x: value + 0 * x[0], doubt=5e-5)
    assert bp.evaluate(ds, 0.4, 0.5, variable="a") == pytest.approx(best(0.5), abs=5e-3)


@pytest.mark.slow
def test_a_regulator_in_python_functions_forwards_in_time():
    """u = P x² + R, with P = 1/(1 + t)."""
    regulator = problem(
        terminal=None,
        initial="x^2",
        drift=lambda t, x, push: push,
        driver=lambda t, x, y, **controls: controls["push"] ** 2,
        controls={"push": [-6, lambda t, x: 6 + 0 * t]},
        optimize="min",
    )
    ds = bp.solve(regulator, bp.Settings(tolerance=1e-3))
    assert abs(bp.evaluate(ds, 1, 0.8) - 0.32 - np.log(2) / 4) <= ds["error"] <= 1e-3
    assert bp.evaluate(ds, 1, 0.8, variable="push") == pytest.approx(-0.4, abs=2e-3)


@pytest.mark.slow
def test_a_set_of_controls_with_regimes_jumps_an_obstacle_an_event_and_a_face(tmp_path):
    """u rises in x, so the greatest drift is best, and the problem with that drift must agree."""
    common = {
        "unknowns": ["a", "b"],
        "driver": {"a": "b - y", "b": "-0.5*y"},
        "terminal": "tanh(x) + 1",
        "obstacle": {"b": 0.3},
        "jumps": [{"rate": 1, "law": {"uniform": [-0.5, 0.5]}, "state": "x + J"}],
        "events": [{"times": [0.5], "value": "1.1*y"}],
        "boundary": {"x_low": {"value": 0}},
    }
    chosen = problem(**common, drift="mode/2", controls={"mode": {"values": [-1, 0, 1]}}, optimise="max")
    ds = bp.solve(chosen, bp.Settings(tolerance=1e-3), store=tmp_path / "s.zarr")
    plain = bp.solve(problem(**common, drift=0.5), bp.Settings(tolerance=1e-3))
    assert (np.abs(bp.evaluate(ds, 0, 0.2) - bp.evaluate(plain, 0, 0.2)) <= ds["error"] + plain["error"]).all()
    assert (bp.evaluate(ds, 0.1, 0.2, variable="mode") == 1).all()
    assert_same_bits(ds, bp.solve(chosen, bp.Settings(tolerance=1e-3)))


def test_burgers_equation_with_y_in_the_drift():
    front = "1/(1 + exp(4*(x - t/2)))"
    burgers = problem(drift="-y", diffusion=0.5, driver=0, terminal=None, initial=front, exact=front)
    ds, x = bp.solve(burgers, bp.Settings(tolerance=1e-4)), cases.random_points(burgers.domain)
    assert np.abs(bp.evaluate(ds, 1, *x) - burgers.exact(1.0, x)).max() <= ds["error"] <= 1e-4


@pytest.mark.slow
def test_the_swing_option_against_a_dynamic_programme():
    found, x, decay = runpy.run_path(EXAMPLES / "swing_option.py"), np.linspace(-2, 2, 2001), np.exp(-2 / 12)
    edges = np.concatenate([[-np.inf], (x[1:] + x[:-1]) / 2, [np.inf]])
    move = np.diff(ndtr((edges - decay * x[:, None]) / (0.25 * np.sqrt(1 - decay**2)))) * np.exp(-0.03 / 12)
    values = np.zeros((6, len(x)))
    for _ in range(12):
        values[1:] = np.maximum(values[1:], values[:-1] + 20 * np.exp(x) - 20) @ move.T
    assert abs(found["value"] - values[5, 1000]) <= found["bar"] + 3e-4 <= 5.3e-3


@pytest.mark.slow
def test_the_withdrawal_guarantee_against_a_dynamic_programme():
    found = runpy.run_path(EXAMPLES / "withdrawal_guarantee.py")
    fund, guarantee, normal = np.arange(0, 601.0), np.arange(0, 101.0, 2.5), np.linspace(-5, 5, 101)
    chances = np.exp(-(normal**2) / 2) / np.exp(-(normal**2) / 2).sum()

    def cash(drawn):
        return drawn - 0.1 * np.maximum(drawn - 25, 0)

    def read(table, w, a):
        return RegularGridInterpolator((fund, guarantee), table, bounds_error=False, fill_value=None)((w, a))

    values = np.maximum(fund[:, None], cash(guarantee))
    for year in (3, 2, 1, 0):
        grown = fund[:, None, None] * np.exp(0.01 + 0.2 * normal)
        values = np.exp(-0.05) * read(values, grown, guarantee[:, None]) @ chances
        drawn = np.minimum(guarantee, guarantee[:, None]) * bool(year)
        values = (
            read(values, np.maximum(fund[:, None, None] - drawn, 0), guarantee[:, None] - drawn) + cash(drawn)
        ).max(axis=2)
    assert abs(found["value"] - values[100, -1]) <= found["bar"] + 0.02 <= 0.22


STEERED = {"drift": "a", "controls": {"a": [0, 1]}, "optimise": "max"}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"controls": {"a": [1, 0]}}, r"controls\.a: .* empty"),
        ({"controls": {"a": [0, "x"]}}, r"controls\.a: .* empty at t"),
        ({"controls": {"a": {"values": []}}}, r"controls\.a\.values: .* empty"),
        ({"controls": {"a": 1}}, r"controls\.a: 1 is not a range"),
        ({"optimise": None}, 'optimise: .* "max" or "min"'),
        ({"controls": None, "drift": 0}, "optimise: there is nothing to choose"),
        ({"drift": 0}, r"controls\.a: no formula uses it"),
        ({"parameters": {"a": 1}}, "controls: 'a' is also a parameter"),
        ({"terminal": "a"}, "terminal: Unknown name 'a'"),
        (
            {"events": [{"times": [0.5], "value": "y", "controls": {"b": [0, 1]}, "optimise": "min"}]},
            r"events\[0\]\.controls\.b",
        ),
    ],
)
def test_bad_controls_name_their_key(changes, message):
    with pytest.raises(bp.InputError, match=message):
        problem(**STEERED | changes)


def test_a_range_that_is_empty_where_paths_go():
    with pytest.raises(bp.InputError, match=r"controls\.a: .* empty at t"):
        bp.solve(problem(**STEERED | {"controls": {"a": [0, "1.5 + x"]}}))


@pytest.mark.parametrize("changes", [STEERED, {"diffusion": "0.5 + y^2"}], ids=["controls", "y in the diffusion"])
def test_the_other_methods_name_the_one_that_takes_them(changes):
    with pytest.raises(bp.InputError, match=r'branching cannot take .* Use "implicit"'):
        bp.solve(problem(**changes), bp.Settings(stepper="branching"))
    with pytest.raises(bp.InputError, match=r"'estimate' cannot take .* implicit"):
        bp.estimate(problem(**changes), 0)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "control"), [("butterfly", "vol"), ("payouts", "paid")])
def test_the_commands_show_the_policy(bsde, name, control):
    file, flags = cases.PROBLEMS / f"{name}.toml", ("--set", "solver.tolerance=0.05", "--workers", 0)
    assert bsde("check", file)[0] == bsde("solve", file, "--store", "s.zarr", *flags)[0] == 0
    assert f"  {control} " in bsde("eval", "s.zarr", "--at", 100 if name == "butterfly" else 2.5, "--time", 0.25)[1]
    assert bsde("plot", "s.zarr", "-o", "s.svg")[0] == bsde("export", "s.zarr", "-o", "s.csv")[0] == 0
    assert f"best {control}" in Path("s.svg").read_text()
    assert control in bp.simulate(bp.open_solution("s.zarr"), 100 if name == "butterfly" else 2.5, paths=20)
