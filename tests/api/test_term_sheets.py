"""Problems with dates from end to end: their values, and the dates in their results."""

import csv
import datetime
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import norm

import bsde_pipeline as bp
from tests.support import problem

BOND = """
[problem]
start = 2026-01-15
day_count = "30/360"
horizon = 2027-12-31
domain = [-1, 1]
diffusion = 0.2
driver = "-rate(t)*y"
terminal = 100

[[problem.events]]
every = "6M"
from = 2026-06-30
amounts = [1, 2, 3, 4]
value = "y + amount"

[tables]
rate = { file = "rates.csv", interpolation = "step" }

[solver]
tolerance = 1e-4
"""
COUPON_DAYS = np.array([165, 346, 525, 706])


def discount(days):
    """At 2 % for the 256 days to 1 October, and then at 5 %."""
    return np.exp(-(0.02 * np.minimum(days, 256) + 0.05 * np.maximum(days - 256, 0)) / 360)


def bond(days):
    flows = np.array([1, 2, 3, 104]) * discount(COUPON_DAYS)
    return flows[days <= COUPON_DAYS].sum() / discount(days)


@pytest.fixture
def written(bsde):
    Path("bond.toml").write_text(BOND)
    Path("rates.csv").write_text("date;rate\n15.01.2026;2,0%\n01.10.2026;5,0%\n")
    return "bond.toml"


@pytest.mark.slow
def test_every_command_takes_and_shows_dates(bsde, written):
    assert "4 date(s): 2026-06-30 (1), 2026-12-31 (2), 2027-06-30 (3), 2027-12-31 (4)" in bsde("check", written)[1]
    assert bsde("solve", written, "--store", "s.zarr", "--workers", 0)[0] == 0
    assert "(2026-01-15 to 2027-12-31, 30/360)" in bsde("info", "s.zarr")[1]
    assert bsde("export", "s.zarr", "-o", "s.nc")[0] == bsde("export", "s.zarr", "-o", "s.csv")[0] == 0
    for store, time, date, days in [("s.zarr", "2026-12-31", "2026-12-31", 346), ("s.nc", "1Y", "2027-01-15", 360)]:
        (row,) = json.loads(bsde("eval", store, "--at", 0, "--time", time, "--json")[1])
        assert (row["date"], row["time"], row["u"]) == (date, days / 360, pytest.approx(bond(days), abs=1e-4))
    assert bsde("eval", "s.zarr", "--at", 0)[1].startswith("u(2026-01-15, [0]) = ")
    dates = {row["date"] for row in csv.DictReader(Path("s.csv").read_text().splitlines())}
    assert dates >= {"2026-01-15", "2026-06-30", "2026-10-01", "2026-12-31", "2027-12-31"}
    for ds in (bp.open_solution("s.nc"), bp.open_solution("s.zarr"), xr.open_zarr("s.zarr")):
        assert ds["date"].values[-1] == np.datetime64("2027-12-31")
        assert float(ds.swap_dims(time="date").sel(date=np.datetime64("2026-06-30"))["time"]) == 165 / 360
    for time, cause in [("2025-12-31", "before the start"), ("3Y", "2029-01-15 is outside"), ("soon", "give numbers")]:
        code, _, message = bsde("eval", "s.zarr", "--at", 0, "--time", time)
        assert (code, cause in message) == (2, True)
    for change in ("problem.start=2026-01-14", "problem.day_count=ACT/365", "tables.rate.interpolation=linear"):
        assert "different run" in bsde("solve", written, "--store", "s.zarr", "--workers", 0, "--set", change)[2]
    assert "already" in bsde("solve", written, "--store", "s.zarr", "--workers", 0)[2]


@pytest.mark.slow
def test_estimates_and_plots_take_and_show_dates(bsde, written):
    command = ("estimate", written, "--at", 0, "--time", "2026-12-31", "--workers", 0, "--store", "e.zarr")
    for _ in range(2):
        (row,) = json.loads(bsde(*command, "--json")[1])
        assert (row["date"], row["u"]) == ("2026-12-31", pytest.approx(bond(346), abs=1e-4))
    assert "u(2026-12-31, [0])" in bsde("info", "e.zarr")[1]
    assert bsde(*command, "--csv")[1].startswith("time,date,")
    assert bsde("export", "e.zarr", "-o", "e.csv")[0] == bsde("export", "e.zarr", "-o", "e.nc")[0] == 0
    assert next(csv.DictReader(Path("e.csv").read_text().splitlines()))["date"] == "2026-12-31"
    assert bp.estimate(bp.load(written)[0], 0, time="1Y")["date"] == np.datetime64("2027-01-15")
    bsde("solve", written, "--store", "s.zarr", "--workers", 0)
    assert bsde("plot", "s.zarr", "-o", "s.svg", "--time", "6M")[0] == 0
    assert "2026-07-15" in Path("s.svg").read_text()
    assert bsde("plot", "e.zarr", "-o", "e.svg", "--time", "31-Dec-2026")[0] == 0
    assert "for 2026-12-31 alone" in bsde("plot", "e.zarr", "-o", "e.svg", "--time", "6M")[2]


def test_python_takes_and_shows_dates(written):
    ds = bp.solve(*bp.load(written))
    asked = pd.to_datetime(["2026-03-15", "2026-12-31", "2027-07-15"])
    truth = pytest.approx([bond(60), bond(346), bond(540)], abs=1e-3)
    assert bp.evaluate(ds, asked, 0) == truth
    assert bp.evaluate(ds, ["2M", datetime.date(2026, 12, 31), 1.5], 0) == truth
    paths = bp.simulate(ds, 0, paths=2, times=asked)
    assert (paths["date"].values == asked).all()
    assert paths["Y"].values[:, 0] == truth
    with pytest.raises(bp.InputError, match="needs the problem's start"):
        bp.evaluate(bp.solve(problem(driver=0)), np.datetime64("1970-01-01"), 0)


@pytest.mark.parametrize("forward", [False, True])
@pytest.mark.parametrize(
    "value",
    [
        "y + amount*(1 + t)",
        "y + paid",
        lambda t, x, y, amount: y + amount * (1 + t),
        lambda t, x, amount, y: y + amount * (1 + t),
    ],
    ids=["formula", "parameter", "function", "reordered"],
)
def test_each_amount_goes_with_its_date(value, forward):
    found = problem(
        **({"terminal": None, "initial": 0} if forward else {"terminal": 0}),
        driver="-y",
        events={"times": [0.7, 0.1, 1], "amounts": pd.Series([1, 20, 300]), "value": value},
        parameters={"paid": "amount*(1 + t)"} if value == "y + paid" else {},
    )
    t, amounts = np.array([0.7, 0.1, 1]), np.array([1, 20, 300])
    ds, truth = bp.solve(found, bp.Settings(tolerance=1e-3)), amounts * (1 + t) @ np.exp(t - 1 if forward else -t)
    assert abs(bp.evaluate(ds, found.frame.answer_time, 0) - truth) <= ds["error"] <= 1e-3


def call(x, variance, interest):
    d = (np.log(x / 100) + interest + variance / 2) / np.sqrt(variance)
    return x * norm.cdf(d) - 100 * np.exp(-interest) * norm.cdf(d - np.sqrt(variance))


@pytest.mark.slow
@pytest.mark.parametrize(("count", "spread"), [(5, 0.5), (40, 0.5), (30, 0.003)])
def test_the_bar_holds_over_steps(count, spread):
    rng = np.random.default_rng(count)
    knots = np.append(0, np.sort(rng.choice(np.arange(1, 365), count - 1, replace=False))) / 365
    vol, rate = np.array([[0.25], [0.04]]) * (1 + spread * rng.uniform(-1, 1, (2, count)))
    tables = {name: {"file": (knots, row), "interpolation": "step"} for name, row in (("vol", vol), ("r", rate))}
    keys = {"drift": "r(t)*x", "diffusion": "vol(t)*x", "driver": "-r(t)*y", "terminal": "max(x - 100, 0)"}
    ds = bp.solve(problem(domain=[80, 120], tables=tables, **keys), bp.Settings(tolerance=1e-3))
    x, lengths = np.linspace(80, 120, 41), np.diff(knots, append=1)
    assert np.abs(bp.evaluate(ds, 0, x) - call(x, vol**2 @ lengths, rate @ lengths)).max() <= ds["error"] <= 1e-3
    assert ds.attrs["breaks"]["any"] == pytest.approx(knots[1:])
    assert ds.sizes["time"] < 4 * count + 20  # Slight steps are no pulses to resolve.


@pytest.mark.slow
def test_amounts_reach_a_system_and_a_decision():
    dates = {"times": [0.25, 0.75], "amounts": [2, 5]}
    pair = problem(
        unknowns=["a", "b"],
        driver=0,
        terminal={"a": 0, "b": 1},
        events=dates | {"value": {"a": lambda t, x, y, b, amount: y + b * amount, "b": "y*amount"}},
    )
    assert bp.evaluate(bp.solve(pair), 0, 0) == pytest.approx([5 + 5 * 2, 10])
    found = bp.estimate(pair.replace(start="2026-01-01"), 0, time="6M")
    assert (found["u"].values, found["date"]) == (pytest.approx([5, 5]), np.datetime64("2026-07-01"))
    choice = {"controls": {"w": [0, "amount"]}, "optimise": "max", "value": "y + w"}
    assert bp.evaluate(bp.solve(problem(driver=0, terminal=0, events=dates | choice)), 0, 0) == pytest.approx(7)
