"""`estimate` and `simulate` apply obstacles, events and faces in the grid's order. All values are closed forms."""

import math

import numpy as np
import pytest
from scipy.special import ndtr

import bsde_pipeline as bp
from tests.solvers.pathwise.support import assert_meets
from tests.support import quietly

PUT = "max(100 - x, 0)"
KNOCK_OUT = {"domain": [80, 120], "boundary": {"x0_low": {"value": 0}}, "terminal": PUT}
CALLABLE = {
    "domain": [96, 110],
    "horizon": 2,
    "diffusion": "0.2*x",
    "terminal": 105,
    "upper_obstacle": "where(t >= 1, 100, 1e6)",
    "events": [{"times": [1], "value": "y + 4"}],
}


def problem(**keys):
    return bp.Problem(**{"horizon": 1, "diffusion": 1, "driver": 0} | keys)


def dividend(date, **keys):
    return problem(**KNOCK_OUT | {"events": [{"times": [date], "state": "x - 5"}]} | keys)


@pytest.mark.parametrize("time", [0, 0.5, 1])
def test_an_obstacle_outranks_the_face_that_the_point_is_on(time):
    assert bp.estimate(problem(**KNOCK_OUT, obstacle=PUT), 80, time=time).u == 20


@pytest.mark.slow
def test_an_obstacle_outranks_the_face_that_a_path_meets():
    """A digital right pays 20 on the face alone. By reflection, paths from 83 get there with the chance 2Φ(-3/4)."""
    digital = problem(**KNOCK_OUT | {"terminal": 0}, diffusion=4, obstacle="20*(x <= 80)")
    assert_meets(digital, 83, 0.1, 40 * ndtr(-0.75))


def test_an_american_put_is_exercised_at_its_knock_out_face():
    """The drift makes waiting best, and surely takes paths to the face, where the put pays 20."""
    assert_meets(problem(**KNOCK_OUT, drift=-20, obstacle=PUT), 83, 0.02, 20)


def test_a_dividend_at_the_horizon_knocks_out():
    assert bp.estimate(dividend(1), [83, 86], time=1).u.values.tolist() == [0, 19]


@pytest.mark.slow
@pytest.mark.parametrize("date", [0.5, 1])
def test_a_dividend_knocks_out_the_paths_below_85(date):
    """The face is many deviations away, so only the dividend takes paths across it. They lose a payment of 1."""
    assert_meets(dividend(date, diffusion=0.5, terminal=1), 85.25, 5e-3, ndtr(0.5 / math.sqrt(date)) - touch(date))


def touch(date):
    """The chance that a path survives the dividend and then touches the face: ∫ 2Φ(-gap/deviation) over the gap."""
    if date == 1:
        return 0.0
    gap = np.linspace(0, 5, 5001)
    before, after = 0.5 * math.sqrt(date), 0.5 * math.sqrt(1 - date)
    density = np.exp(-(((gap - 0.25) / before) ** 2) / 2) / (before * math.sqrt(2 * math.pi))
    return np.trapezoid(2 * ndtr(-gap / after) * density, gap)


@pytest.mark.slow
def test_a_path_that_one_event_takes_across_a_face_is_not_brought_back_by_the_next(tmp_path):
    events = [{"times": [0.5], "state": "x - 5"}, {"times": [0.5], "state": "x + 5"}]
    knocked = dividend(0.5, diffusion=0.1, events=events, boundary={"x0_low": {"value": 3}})
    ds = bp.estimate(knocked, 83, settings=bp.Settings(tolerance=1e-3), store=tmp_path / "knocked.zarr")
    assert float(ds.u) == pytest.approx(3)
    paths = bp.simulate(ds, 83, paths=20, times=[0.25, 0.75, 1])
    assert (paths.stopped.T == [False, True, True]).all()
    assert (paths.Y[1:] == 3).all()


@pytest.mark.parametrize(("date", "time"), [(1, 1), (1, 0), (0.5, 0.5), (0.5, 0)])
def test_obstacles_act_between_two_events_of_one_date(date, time):
    """Backwards: 2.5 - 5 is raised to 1, and then gains 1."""
    events = [{"times": [date], "value": "y + 1"}, {"times": [date], "value": "y - 5"}]
    bounded = problem(terminal=2.5, obstacle=1, upper_obstacle=3, events=events)
    assert float(bp.estimate(bounded, 0, time=time).u) == pytest.approx(2)


@pytest.mark.parametrize(("time", "value"), [(0, 104), (1, 104), (1.5, 100)])
def test_a_bond_that_is_callable_from_its_coupon_date_pays_that_coupon(time, value):
    ds = bp.estimate(problem(**CALLABLE), 100, time=time, settings=bp.Settings(tolerance=1e-3))
    assert float(ds.u) == pytest.approx(value, abs=1e-6)


@pytest.mark.parametrize("time", [0, 0.5])
@pytest.mark.parametrize("window", ["t < 0.5", "t <= 0.5"])
def test_a_right_that_ends_at_a_date_holds_just_before_it(window, time):
    """u grows backwards from the obstacle's last moment."""
    ending = problem(terminal=0, driver=1, obstacle=f"where({window}, 7, 0)")
    ds = bp.estimate(ending, 0, time=time, settings=bp.Settings(tolerance=0.01))
    assert abs(ds.u - (7.5 - time)) <= ds["error"] <= 0.01


def test_a_face_is_read_just_before_its_discontinuity():
    stepped = problem(**KNOCK_OUT | {"boundary": {"x0_low": {"value": "where(t < 0.5, 2, 9)"}}})
    assert bp.estimate(stepped, 80, time=0.5).u == 2


def test_paths_through_a_surrogate_show_the_coupon_before_the_call(tmp_path):
    ds = bp.estimate(problem(**CALLABLE), 100, settings=bp.Settings(tolerance=1e-3), store=tmp_path / "bond.zarr")
    paths = bp.simulate(ds, 100, paths=20, times=[0.5, 1, 1.5])
    np.testing.assert_allclose(paths.Y.T, np.tile([104, 104, 100], (20, 1)), atol=1e-3)


def test_paths_through_a_grid_are_not_called_before_their_coupon():
    """The driver lifts the value of going on above the call price, so the call is certain.

    A path that stops at the date is paid the coupon too. One that stops just after has had it.
    """
    ds = quietly(bp.solve, problem(**CALLABLE, driver=5), bp.Settings(steps=8))
    paths = bp.simulate(ds, 100, paths=20, times=[1.5])
    assert ((paths.stop_time >= 1) & (paths.stop_time < 1.01)).all()
    np.testing.assert_allclose(paths.Y[0], np.where(paths.stop_time == 1, 104, 100))


def test_an_event_raises_a_flag_beside_dynamics_that_have_no_exact_step():
    raised = [{"times": [0.5], "state": ["x[0]", 1]}]
    flagged = problem(dimension=2, diffusion=["0.2 + 0.01*sin(x[0])", 0], terminal="x[1]", events=raised)
    assert float(bp.estimate(flagged, 0).u) == pytest.approx(1)


def test_a_date_that_is_written_in_two_ways_is_one():
    """Coupons are paid from the fifth month to the 24th."""
    coupons = problem(horizon=2, terminal=0, events=[{"every": "1/12", "value": "y + (t >= 5/12)"}])
    assert float(bp.estimate(coupons, 0).u) == pytest.approx(20)
