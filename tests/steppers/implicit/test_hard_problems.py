"""Long horizons, stiff sources, thin layers and runaway drifts, with only a tolerance set."""

import numpy as np
import pytest
from scipy.special import ndtr, wrightomega

import bsde_pipeline as bp
from pipelines import cases, implicit
from pipelines import finite_differences as fd
from tests.support import assert_exact, assert_meets, assert_meets_differences, problem, quietly


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        *("heston_long", "heston_decade", "sabr", "convertible", "fixing", "log_contract", "liquidation"),
        *("sphere", "slab", "uptake", "thin_layer", "steep_front", "cooled_plate", "two_wells", "bratu", "density"),
    ],
)
def test_the_tolerance_is_met_and_the_bar_holds(name):
    equation, settings = cases.load(name)
    ds, t = bp.solve(equation, settings), equation.frame.answer_time
    assert ds.attrs["stepper"] == "implicit"
    assert ds["error"] <= settings.tolerance
    assert ds.in_domain.any()
    if equation.exact is not None:
        x = cases.random_points(equation.domain)
        assert np.abs(bp.evaluate(ds, t, *x) - equation.exact(t, x)).max() <= ds["error"]
    else:
        assert (known := cases.references(name))
        assert all(abs(bp.evaluate(ds, t, *each.x) - each.u) - each.within <= ds["error"] for each in known)


SPIKE, MASS, VARIANCE = "exp(-((x - 0.31)/0.004)**2)", 0.004 * np.sqrt(np.pi), 0.004**2 / 2


@pytest.mark.parametrize(
    ("where", "value"),
    [("terminal", 1 / np.sqrt(0.25 + VARIANCE)), ("driver", 8 * (np.sqrt(0.25 + VARIANCE) - np.sqrt(VARIANCE)))],
)
def test_levels_that_all_miss_a_spike_do_not_count(where, value):
    ds = bp.solve(problem(**{"driver": 0, "terminal": 0, where: SPIKE}), bp.Settings(tolerance=1e-4))
    assert abs(bp.evaluate(ds, 0, 0.31) - value * MASS / np.sqrt(2 * np.pi)) <= ds["error"]


def test_a_spike_of_the_obstacle_pays_the_paths_that_touch_it():
    """The cross-check's paths step over it, and so warn."""
    ds = quietly(bp.solve, problem(driver=0, terminal=0, obstacle=SPIKE), bp.Settings(tolerance=1e-2))
    assert bp.evaluate(ds, 0, -0.19) == pytest.approx(2 * ndtr(-1), abs=1e-2)


def test_the_box_grows_until_the_answer_stops_moving():
    """Paths seldom go where this payoff has its value."""
    far = problem(diffusion=1, domain=[-0.1, 0.1], driver=0, terminal="exp(4*x - 8)")
    assert_meets(far, 1e-3, lambda x: np.exp(4 * x[0]))


def test_a_fixed_box_that_is_too_narrow_is_blamed():
    with pytest.warns(bp.AccuracyWarning, match="largest source is box edge.*Widen solver.grid.box"):
        ds = bp.solve(problem(driver=0), bp.Settings(tolerance=1e-4, grid={"box": [-1.2, 1.2]}))
    assert cases.true_error(ds, lambda x: np.cos(x[0]) * np.exp(-0.125)) <= ds["error"]


def test_python_functions_and_formulas_agree():
    formulas = problem(
        drift="-x*t", diffusion="0.5 + 0.1*sin(x)", driver="-y**3 + 0.2*abs(z[0])", obstacle="0.6*cos(x)"
    )
    functions = problem(
        drift=lambda t, x: -x * t,
        diffusion=lambda t, x: 0.5 + 0.1 * np.sin(x),
        driver=lambda t, x, y, z: -(y**3) + 0.2 * np.abs(z[0]),
        terminal=lambda x: np.cos(x[0]),
        obstacle=lambda t, x: 0.6 * np.cos(x[0]),
    )
    one, other = (bp.solve(each, bp.Settings(tolerance=1e-3)) for each in (formulas, functions))
    assert cases.true_error(one, lambda x: bp.evaluate(other, 0, *x)) <= one["error"] + other["error"] <= 2e-3


def test_transport_by_differences():
    carried = problem(drift=3, diffusion=0, driver="-0.2*y")
    assert_meets(carried, 1e-3, lambda x: np.cos(x[0] + 3) * np.exp(-0.2), stepper="implicit")


def test_a_call_on_a_coupon_date_follows_the_coupon():
    keys = {"domain": [96, 110], "horizon": 2, "diffusion": "0.2*x", "driver": 0, "terminal": 105}
    bond = problem(**keys, upper_obstacle="where(t >= 1, 100, 1e6)", events=[{"times": [1], "value": "y + 4"}])
    ds = assert_meets(bond, 1e-3, lambda x: 104 + 0 * x[0], doubt=1e-9)
    assert bp.evaluate(ds, 1, 100) == pytest.approx(104)


@pytest.mark.slow
def test_the_bar_covers_the_transient_of_a_penalty():
    """g starts far below the level that the penalty pulls it to."""
    keys = {"domain": [0.6, 1.1], "horizon": 0.6, "diffusion": 1.1, "terminal": "35*tanh(1.6*(x - 0.67))"}
    pulled = problem(**keys, driver="1100*max(17*tanh(1.5*(x - 1.27)) - y, 0) - 0.3*y")
    assert_meets_differences(pulled, 1e-3, fd.even(-5, 7))


@pytest.mark.slow
def test_the_cross_check_is_not_misled_by_a_penalty_that_sets_in_within_the_error():
    keys = {"domain": [12.4, 16.3], "horizon": 1, "terminal": "78*tanh(0.9*(s - 14.9))"}
    keys["driver"] = "730*max(39*tanh((s - 12.7)/2.55) - y, 0) - 0.2*y"
    found = implicit.reference(
        problem(**keys, drift="0.015*x", diffusion="sqrt(0.03)*x", parameters={"s": "x[0]"}), fd.even(3, 50), 1000
    )
    cube = problem(**keys, dimension=3, drift="0.045*x", diffusion="0.3*x", parameters={"s": "exp(mean(log(x)))"})
    assert_meets(cube, 0.3, lambda x: found.u(np.exp(np.log(x).mean(axis=0))), found.error)


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [980, 1005])
def test_a_flame_does_not_ignite_before_its_time(horizon):
    """Shampine's y' = y² - y³, by Lambert's function."""
    keys = {"domain": [0, 1], "diffusivity": 1, "boundary": {"all": {"flux": 0}}, "initial": 1e-3}
    flame, truth = bp.Problem(**keys, horizon=horizon, driver="y^2 - y^3"), wrightomega(np.log(999) + 999 - horizon)
    assert_exact(flame, 1e-2, lambda x: 1 / (1 + truth))


@pytest.mark.slow
def test_the_cross_check_does_not_follow_kinetics_that_are_faster_than_the_stored_times():
    rates = {"A": "-0.04*A + 1e4*B*C", "B": "0.04*A - 1e4*B*C - 3e7*B^2", "C": "3e7*B^2"}
    keys = {"unknowns": [*rates], "domain": [0, 1], "diffusivity": 1, "boundary": {"all": {"flux": 0}}}
    robertson = bp.Problem(**keys, horizon=4e5, driver=rates, initial={"A": 1, "B": 0, "C": 0})
    ds = bp.solve(robertson, bp.Settings(tolerance={"A": 1e-5, "B": 1e-10, "C": 1e-5}))
    assert (np.abs(bp.evaluate(ds, 4e5, 0.5) - [4.9382745e-3, 1.984994e-8, 0.9950617]) <= ds["error"]).all()
