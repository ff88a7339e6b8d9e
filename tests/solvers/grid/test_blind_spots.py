"""Problems on which every pass can agree and be wrong, or which look worse than they are."""

import numpy as np
import pytest
from scipy.special import ndtr

import bsde_pipeline as bp
from bsde_pipeline.analysis import timeline
from bsde_pipeline.steppers import slices
from pipelines import cases, quantlib
from pipelines import finite_differences as fd
from tests.support import assert_meets, assert_meets_differences, problem


def elastic(scale, power, strike, sign):
    terminal = f"max({sign}*(x - {strike}), 0)"
    return problem(
        domain=[0.8 * strike, 1.1 * strike], diffusion=f"{scale}*x**{power}", driver="-0.05*y", terminal=terminal
    )


@pytest.mark.parametrize(
    ("scale", "power", "strike"), [(0.3, -1.5, 1), (0.75, -0.5, 2.3), (0.5, -3, 1.2), (900, -0.75, 100), (0.6, 0.25, 1)]
)
def test_paths_stop_at_a_singular_edge(scale, power, strike):
    ds = bp.solve(elastic(scale, power, strike, -1), bp.Settings(tolerance=1e-3 * strike))
    spots = strike * np.array([0.8, 0.9, 1, 1.1])
    prices = [quantlib.elastic(spot, scale, power, 0.05, 365, strike, -1) for spot in spots]
    assert np.abs(bp.evaluate(ds, 0, spots) - prices).max() <= ds["error"] + 1e-7
    assert power > 0 or "stopped there" in ds.attrs["report"]["notes"][0]


def test_a_far_field_that_decides_the_answer_is_named():
    bubble = problem(domain=[1.5, 2.5], diffusion="0.75*x**1.45", driver="-0.15*y", terminal="max(x - 2.3, 0)")
    ds = bp.solve(bubble, bp.Settings(tolerance=1e-3))
    assert "the far field matters" in ds.attrs["report"]["notes"][0]
    assert abs(bp.evaluate(ds, 0, 2.5) - quantlib.elastic(2.5, 0.75, 1.45, 0.15, 365, 2.3, 1)) <= ds["error"] <= 1e-3


def one_day_loss(threshold):
    """u grows at the rate 1, and for one day decays at 30 % a day towards the threshold."""
    day, rate = 1 / 365, 0.3 * 365
    after = threshold + 1 / rate + (10 - 3.7 - day - threshold - 1 / rate) * np.exp(-0.3)
    driver = f"1 - {rate}*max(y - {threshold}, 0)*(3.7 < t < 3.7 + {day})"
    return problem(horizon=10, diffusion=0.3, driver=driver, terminal=0), after + 3.7


@pytest.mark.parametrize("threshold", [0, 5])
def test_an_event_that_shows_only_at_later_values_is_met(threshold):
    equation, value = one_day_loss(threshold)
    assert_meets(equation, 1e-3, lambda x: value + 0 * x[0], doubt=1e-6)


@pytest.mark.slow
def test_fresh_paths_catch_an_event_that_the_scan_misses(monkeypatch):
    monkeypatch.setattr(timeline, "_line", lambda *_: timeline.Trace())
    monkeypatch.setattr(timeline, "_knots", lambda *_: timeline.Trace())
    equation, value = one_day_loss(0)
    with pytest.warns(bp.AccuracyWarning, match="Fresh paths from"):
        ds = bp.solve(equation, bp.Settings(tolerance=1e-3))
    assert ds.attrs["status"] == "unmet"
    assert 1 < abs(bp.evaluate(ds, 0, 0) - value) <= ds["error"]


def test_that_event_solves_when_it_is_written_as_the_warning_says():
    written = problem(horizon=10, diffusion=0.3, driver=1, terminal=0, events=[{"times": [3.7], "value": "0.7*y"}])
    assert_meets(written, 1e-3, lambda x: 0.7 * 6.3 + 3.7 + 0 * x[0], doubt=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [{}, {"driver": "abs(z[0])"}, {"obstacle": "0.7*cos(x)"}, {"boundary": {"all": {"derivative": 0.1}}}],
    ids=str,
)
def test_fresh_paths_catch_a_spoilt_solution(changes, monkeypatch):
    terminal = slices.terminal
    monkeypatch.setattr(slices, "terminal", lambda analysis: lambda x: 1.15 * terminal(analysis)(x))
    with pytest.warns(bp.AccuracyWarning, match="Fresh paths from"):
        ds = bp.solve(problem(**{"driver": "-0.1*y**3"} | changes), bp.Settings(tolerance=1e-2))
    assert ds.attrs["status"] == "unmet"
    assert ds["error"] > 0.1


def test_a_spike_that_diffusion_flattens_is_no_blow_up():
    spike = problem(diffusion=2, driver="y**2", terminal="100*exp(-(x/0.002)**2)")
    assert_meets_differences(spike, 1e-3, fd.gathered(-16, 16, 0, 0.01))


@pytest.mark.slow
def test_a_put_with_no_volatility():
    put = problem(
        domain=[80, 120], horizon=180 / 365, drift="0.03*x", diffusion=0, driver="-0.05*y", terminal="max(100 - x, 0)"
    )
    ds = bp.solve(put, bp.Settings(tolerance=1e-3))
    assert abs(bp.evaluate(ds, 0, 90) - 8.447706) <= ds["error"] + 1e-6 <= 1e-3


@pytest.mark.parametrize("overrides", [{"dimension": 6}, {"dimension": 12, "driver": "-abs(y)"}])
def test_a_kink_in_many_dimensions_is_sent_to_estimate(overrides):
    basket = problem(terminal="max(mean(x), 0)", **overrides)
    with pytest.raises(bp.InputError, match=r"No grid within the budget.*'bsde estimate'"):
        bp.solve(basket, bp.Settings(tolerance=1e-3))


def test_a_tables_faintest_knot_ends_a_step():
    curve = problem(driver="-interp(t, [0, 0.37, 1], [0.05, 0.050000001, 0.05])*y")
    assert 0.37 in bp.solve(curve, bp.Settings(tolerance=1e-3)).time


def test_a_narrow_source():
    assert_meets_differences(
        problem(driver="50*exp(-((x - 0.3)/0.01)**2) - y", terminal=0), 1e-2, fd.gathered(-4, 4, 0.3, 0.05)
    )


def test_a_stiff_robin_face_raises_no_false_alarm():
    cooled = problem(
        domain=[0, 1], diffusion=1, driver="1 - y**2", terminal=1, boundary={"all": {"derivative": "-200*y"}}
    )
    assert_meets_differences(cooled, 1e-3, fd.even(0, 1))


@pytest.mark.slow
def test_an_obstacle_with_a_jump_has_a_bar_that_holds_and_advice_that_works():
    def touching(x):
        far, rate = 1 - 2 * x[0], np.sqrt(0.2)
        return np.exp(-far * rate) * ndtr(rate - far) + np.exp(far * rate) * ndtr(-rate - far)

    keys = {"domain": [-1, 0.5], "driver": "-0.1*y", "terminal": "x >= 0.5"}
    assert_meets(problem(**keys, obstacle="x >= 0.5"), 1e-3, touching)
    with pytest.warns(bp.AccuracyWarning, match="acts as a barrier"):
        ds = bp.solve(problem(**keys, obstacle="x >= 0.5"), bp.Settings(tolerance=1e-3, budget=1, stepper="branching"))
    assert cases.true_error(ds, touching) <= ds["error"]
    assert_meets(problem(**keys, boundary={"x0_high": {"value": 1}}), 1e-4, touching)


def test_fresh_paths_that_overshoot_a_price_of_zero_end_no_run():
    paid = [{"times": [1], "value": "y + sqrt(x)"}]
    rooted = problem(domain=[1, 2], horizon=2, diffusion="x", driver=0, terminal=0, events=paid)
    assert_meets(rooted, 1e-2, lambda x: np.sqrt(x[0]) * np.exp(-1 / 8))
