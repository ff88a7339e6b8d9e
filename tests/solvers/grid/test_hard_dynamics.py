"""Stochastic volatility, noiseless coordinates, stiff reactions and tight tolerances."""

import pytest
import QuantLib as ql

import bsde_pipeline as bp
from pipelines import cases, implicit, quantlib
from pipelines import finite_differences as fd
from tests.support import assert_meets, assert_meets_differences, assert_meets_references, problem


@pytest.mark.parametrize(("reversion", "wobble"), [(3, 0.3), (0.8, 0.7)], ids=["Feller holds", "Feller fails"])
def test_heston_against_the_closed_form(reversion, wobble):
    keys = {
        "drift": ["0.03*x[0]", f"{reversion}*(0.05 - x[1])"],
        "diffusion": ["sqrt(x[1])*x[0]", f"{wobble}*sqrt(x[1])"],
    }
    ds = bp.solve(cases.load("heston_call")[0].replace(**keys), bp.Settings(tolerance=5e-3))
    for spot, variance in ((90, 0.02), (103, 0.03), (110, 0.08)):
        model = quantlib.heston_model(spot, variance, 0.03, reversion, 0.05, wobble, -0.7)
        price = quantlib.price(quantlib.vanilla(365, 100, 1), ql.AnalyticHestonEngine(model))
        assert abs(bp.evaluate(ds, 0, spot, variance) - price) <= ds["error"]


def test_sabr_over_ten_years():
    keys = {"diffusion": ["x[1]*x[0]**0.6", "0.3*x[1]"], "correlation": -0.5, "terminal": "max(1 - x[0], 0)"}
    ds = bp.solve(problem(domain=[[0.8, 1.2], [0.2, 0.3]], horizon=10, driver=0, **keys), bp.Settings(tolerance=2e-3))
    engine = ql.FdSabrVanillaEngine(1.0, 0.25, 0.6, 0.3, -0.5, quantlib.curve(0), 60, 400, 60)
    assert (
        abs(bp.evaluate(ds, 0, 1, 0.25) - quantlib.price(quantlib.vanilla(3650, 1, -1), engine)) <= ds["error"] + 5e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "tolerance", "overrides"),
    [("stiff", 1e-4, ()), ("smooth", 1e-7, ()), ("asian", 1e-2, ()), ("mean_call", 3e-3, ("problem.dimension=3",))],
)
def test_cases(name, tolerance, overrides):
    assert_meets_references(name, tolerance, *overrides)


def inner_steps(ds):
    return ds.attrs["settings"]["steps"] * max(ds.attrs["step"]["inner_steps"])


@pytest.mark.slow
@pytest.mark.parametrize("rate", [1e3, 1e5])
def test_a_stiff_reaction_takes_steps_by_the_accuracy(rate):
    stiff = problem(driver=f"-{rate}*(y**3 + y - sin(2*x + t))")
    assert inner_steps(assert_meets_differences(stiff, 1e-3, fd.even(-5, 5))) < 200


@pytest.mark.parametrize("rate", [1e4, 1e6])
def test_a_penalty_gives_the_obstacle_in_as_few_steps(rate):
    """g starts below the obstacle. The penalty lets u sink below it by 0.4 over the rate at the most."""
    keys = {"terminal": "cos(2*x)", "parameters": {"floor": "tanh(2*x)/2"}}
    held = implicit.reference(problem(**keys, driver="-0.2*y", obstacle="floor"), fd.even(-5, 5), 1000)
    penalised = problem(**keys, driver=f"{rate}*max(floor - y, 0) - 0.2*y")
    assert inner_steps(assert_meets(penalised, 1e-3, lambda x: held.u(x[0]), held.error + 0.4 / rate)) < 1000


@pytest.mark.slow
def test_the_bar_holds_where_a_stiff_balance_is_narrower_than_a_step():
    stiff = problem(
        domain=[-0.4, 0.4],
        diffusion=1,
        drift="1 - x/2",
        driver="-1200*(y + 1.3*y**3 - sin(x + t))",
        terminal="clip(x, -0.5, 0.6)",
    )
    assert_meets_differences(stiff, 1e-6, fd.gathered(-3, 3, 0, 0.3))
