import datetime

import numpy as np
import pytest

import bsde_pipeline as bp
from tests.api.black_scholes import SPOTS, call, price

STRIP = np.array([1 / 52, 1 / 12, 0.25, 0.5, 1, 2])


@pytest.mark.parametrize(
    ("stepper", "tolerance"), [("implicit", 1e-4), pytest.param("branching", 1e-2, marks=pytest.mark.slow)]
)
def test_the_bar_holds_on_a_strip_from_a_week_to_two_years(stepper, tolerance):
    ds = bp.solve(call({"expiry": 2}), bp.Settings(tolerance=tolerance, times=2 - STRIP, stepper=stepper))
    for expiry in STRIP:
        error = np.abs(bp.evaluate(ds, 2 - expiry, SPOTS) - price(expiry=expiry)).max()
        assert error <= bp.evaluate(ds, 2 - expiry, 100, variable="error") <= tolerance
    with pytest.raises(bp.InputError, match=r"solver\.times"):
        bp.evaluate(ds, 0.3, 100, variable="error")


@pytest.mark.slow
def test_a_forward_system_stores_its_times_as_written_and_has_a_bar_at_each():
    """a decays into b, and both spread."""
    driver, initial = {"a": "-a", "b": "a"}, {"a": "exp(-x**2/0.02)", "b": 0}
    problem = bp.Problem(domain=[-1, 1], horizon=3, diffusion=1, unknowns=["a", "b"], driver=driver, initial=initial)
    ds, x = bp.solve(problem, bp.Settings(tolerance=1e-3, times=[0.01, "T/10"])), np.linspace(-1, 1, 201)
    for t in (0.01, 0.3, 3):
        total = np.exp(-(x**2) / (2 * (0.01 + t))) * np.sqrt(0.01 / (0.01 + t))
        errors = np.abs(bp.evaluate(ds, t, x) - np.outer([np.exp(-t), 1 - np.exp(-t)], total)).max(axis=1)
        assert (errors <= ds["error"]).all()
        assert t in ds["time"]


def test_times_and_a_sweeps_values_may_be_dates():
    problem = call({"expiry": "1Y"}, start="2025-01-01")
    ds = bp.solve(problem, bp.Settings(tolerance=1e-3, times=["6M", np.datetime64("2025-12-25", "ns")]))
    assert abs(bp.evaluate(ds, "2025-12-25", 100) - price(100, expiry=7 / 365)) <= ds["error"]
    assert ds.attrs["report"]["times"] == [0, 181 / 365, 358 / 365]
    ds = bp.sweep(problem, 100, over={"expiry": [datetime.date(2025, 3, 3), "3M"]}, time="1M")
    assert (abs(ds.u[:, 0] - price(100, expiry=np.array([30, 59]) / 365)) <= ds.error[:, 0]).all()


def test_a_time_beyond_the_horizon_is_refused():
    with pytest.raises(bp.InputError, match=r"solver.times: 3 is outside the horizon"):
        bp.solve(call(), bp.Settings(times=[0.5, 3]))


def test_the_new_settings_are_written_down_only_if_they_are_set():
    assert not {"times", "sensitivities"} & bp.Settings(times=[]).model_dump().keys()
    ds = bp.solve(call(), bp.Settings(tolerance=1e-2, times=0.5, sensitivities="r"))
    assert ds.equals(bp.solve(call(), bp.Settings(**ds.attrs["settings"])))
