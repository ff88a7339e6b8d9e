"""A run that is beyond its budget or the memory is refused at once, and a dense table costs no more steps."""

import numpy as np
import pytest

import bsde_pipeline as bp
from bsde_pipeline.analysis.probing import analyse
from bsde_pipeline.steppers import memory
from tests.support import assert_meets, problem

KNOTS = np.linspace(0, 1, 1000)


@pytest.mark.parametrize(
    ("changes", "settings", "mend"),
    [
        ({"events": [{"every": "1/5000", "value": "max(y, x)"}]}, {"budget": 2}, "fewer dates"),
        ({"dimension": 2, "terminal": "cos(sum(x))"}, {"grid": {"points": 2000}, "budget": 5}, "solver.grid.points"),
        ({}, {"steps": 100_000, "budget": 10}, "raise solver.budget"),
        (
            {"dimension": 2, "driver": lambda t, x, y: np.sin(y), "drift": "-sin(x)", "terminal": "cos(sum(x))"},
            {"stepper": "branching", "tolerance": 1e-6, "budget": 5},
            "raise solver.budget",
        ),
    ],
)
def test_a_first_pass_beyond_the_budget_is_refused_with_its_forecast(changes, settings, mend, tmp_path):
    with pytest.raises(bp.InputError, match=f"solver.budget: .* forecast at .*{mend}"):
        bp.solve(problem(**changes), bp.Settings(**settings), store=tmp_path / "s.zarr")
    assert not (tmp_path / "s.zarr").exists()


def test_the_levels_count_in_the_forecast_of_memory(monkeypatch, tmp_path):
    monkeypatch.setattr(memory, "memory_limit", lambda: 30_000_000)
    dated = problem(dimension=2, terminal="cos(sum(x))", events=[{"every": 0.005, "value": "y + 1"}])
    with pytest.raises(bp.InputError, match="of memory"):
        bp.solve(dated, store=tmp_path / "s.zarr")


def test_too_many_simulated_paths_are_refused():
    with pytest.raises(bp.InputError, match=r"paths: .* of memory"):
        bp.simulate(bp.solve(problem()), 0, paths=10**12)


def steps(ds):
    return ds.attrs["settings"]["steps"] * ds.attrs["step"]["inner_steps"][-1]


@pytest.mark.parametrize("decimals", [16, 5])
def test_a_thousand_knots_of_a_smooth_curve_take_the_steps_of_its_formula(decimals):
    rates = (0.03 + 0.01 * np.sin(3 * KNOTS)).round(decimals)
    tabled = problem(driver="-rate(t)*y", tables={"rate": (KNOTS, rates)})
    ds = assert_meets(tabled, 1e-4, lambda x: np.cos(x[0]) * np.exp(-1 / 8 - np.trapezoid(rates, KNOTS)))
    assert steps(ds) == steps(bp.solve(problem(driver="-(0.03 + 0.01*sin(3*t))*y"), bp.Settings(tolerance=1e-4)))


def test_a_spike_among_them_is_still_met():
    rates = 0.03 + 0.01 * np.sin(3 * KNOTS) + 20 * (np.arange(1000) == 400)
    tabled = problem(driver="-rate(t)*y", tables={"rate": (KNOTS, rates)})
    assert_meets(tabled, 1e-4, lambda x: np.cos(x[0]) * np.exp(-1 / 8 - np.trapezoid(rates, KNOTS)))


@pytest.mark.parametrize(
    "changes",
    [
        {"driver": "-y*(x > 0.1)", "terminal": "max(x - 0.5, 0)"},
        {"diffusion": "0.5 + 0.2*(x > 0.1)*(t < 0.4)"},
        {"obstacle": "(x > 0.1)*(t < 0.4) - 1"},
        {"events": [{"times": [0.5], "state": "x + (x > 0.1)"}]},
    ],
    ids=str,
)
def test_a_discontinuity_is_found_at_any_time_and_level(changes):
    analysis = analyse(problem(**changes), bp.Settings())
    assert analysis.discontinuous_data or analysis.discontinuous_coefficients
