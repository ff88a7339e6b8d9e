"""Dates, tenors and schedules as a problem reads them, against QuantLib's calendar arithmetic."""

import datetime
import json

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql

import bsde_pipeline as bp
from bsde_pipeline.problem import definition
from tests.support import problem

COUNTS = {"ACT/365": ql.Actual365Fixed(), "ACT/360": ql.Actual360(), "30/360": ql.Thirty360(ql.Thirty360.BondBasis)}
STARTS = ["2026-01-15", "2026-01-30", "2026-01-31", "2026-02-28", "2028-02-28", "2028-02-29", "2026-04-30"]
day = ql.DateParser.parseISO


def dated(**changes):
    return problem(**{"start": "2026-01-31", "horizon": "2Y"} | changes)


def event_dates(found):
    return [found.frame.when(event.time) for event in found.events]


@pytest.mark.parametrize("day_count", COUNTS)
@pytest.mark.parametrize("start", STARTS)
def test_day_counts_and_tenors_are_quantlibs(start, day_count):
    frame, first = dated(start=start, day_count=day_count).frame, day(start)
    days = [first + count for count in range(800)]
    tenors = ["1D", "10D", "2W", "1Y", "4Y", "30Y", *(f"{count}M" for count in range(1, 26))]
    ends = [ql.NullCalendar().advance(first, ql.Period(tenor), ql.Unadjusted, True) for tenor in tenors]
    years = frame.years([*(date.ISO() for date in days), *tenors])
    assert years == pytest.approx([COUNTS[day_count].yearFraction(first, end) for end in days + ends], abs=1e-14)
    assert frame.years(frame.calendar.dates(years[:100])) == pytest.approx(years[:100], abs=1e-14)


@pytest.mark.parametrize(
    "horizon",
    [
        *("2026-07-31", " 2026/7/31 ", "2026-07-31T00:00:00Z", "31/07/2026", "7/31/2026", "31.07.2026", "31-Jul-26"),
        *("July 31, 2026", "Friday, 31st July 2026", "31JUL2026", "7/31/2026 12:00 AM", "6M", "0.5y", "25W6D"),
        *(datetime.date(2026, 7, 31), datetime.datetime(2026, 7, 31), pd.Timestamp("2026-07-31", tz="Asia/Tokyo")),
        *(
            np.datetime64("2026-07-31"),
            np.datetime64("2026-07-31", "ns"),
            pd.Timedelta(days=181),
            np.timedelta64(6, "M"),
        ),
    ],
    ids=str,
)
def test_every_spelling_gives_one_time(horizon):
    found = dated(horizon=horizon, parameters={"expiry": horizon}, terminal="expiry")
    assert found.horizon == found.frame.years(horizon) == found.terminal(0, np.zeros((1, 1))) == 181 / 365
    assert bp.Problem(**json.loads(json.dumps(definition(found)))).horizon == 181 / 365


def test_arrays_of_dates_keep_their_shape_and_their_hours():
    frame, index = dated().frame, pd.date_range("2026-02-01", periods=4, freq="12h")
    for given in (
        index,
        index.to_numpy(),
        index.to_series(),
        list(index),
        index.tz_localize("UTC"),
        index - index[0] + pd.Timedelta("1D"),
    ):
        assert 365 * frame.years(given) == pytest.approx([1, 1.5, 2, 2.5])
    assert 365 * frame.years([[0, "1W"], [datetime.date(2026, 2, 2), "1"]]) == pytest.approx(
        np.array([[0, 7], [2, 365]])
    )
    assert dated(start="2026-01-31T09:00:00+01:00").frame.years("2026-01-31T20:00:00Z") == pytest.approx(0.5 / 365)


@pytest.mark.parametrize(
    ("start", "keys", "first", "last", "month_end"),
    [
        ("2026-01-31", {"every": "1M"}, "2026-02-28", "2028-01-31", True),
        ("2026-02-28", {"every": "3M", "until": "1Y"}, "2026-05-31", "2027-02-28", True),
        ("2026-01-15", {"every": "6M", "from": "2026-03-31", "until": "2027-09-30"}, "2026-03-31", "2027-09-30", True),
        ("2026-01-15", {"every": "period", "from": "call"}, "2026-05-20", "2027-11-20", False),
        ("2026-01-15", {"every": "2W", "from": 0, "until": "2026-03-12"}, "2026-01-15", "2026-03-12", False),
    ],
)
@pytest.mark.parametrize("day_count", COUNTS)
def test_schedules_are_quantlibs(start, keys, first, last, month_end, day_count):
    parameters, period = {"period": "3M", "call": datetime.date(2026, 5, 20)}, keys["every"].replace("period", "3M")
    found = dated(start=start, day_count=day_count, events=[keys | {"value": "y + 1"}], parameters=parameters)
    rules = ql.NullCalendar(), ql.Unadjusted, ql.Unadjusted, ql.DateGeneration.Forward, month_end
    assert event_dates(found) == [date.ISO() for date in ql.Schedule(day(first), day(last), ql.Period(period), *rules)]


def test_a_short_month_moves_no_later_date():
    found = dated(start="2026-01-30", events={"every": "1M", "from": "1M", "until": "3M", "value": "y + 1"})
    assert event_dates(found) == ["2026-02-28", "2026-03-30", "2026-04-30"]


def test_from_and_until_need_no_calendar():
    found = problem(events={"every": "1/12", "from": 0.5, "until": 0.75, "value": "y + 1"})
    assert [event.time for event in found.events] == pytest.approx([6 / 12, 7 / 12, 8 / 12, 9 / 12])


def test_a_date_just_beyond_the_horizon_gets_a_warning():
    with pytest.warns(bp.InputWarning, match="2029-01-31 lies just beyond 2029-01-30"):
        dated(horizon=3, events={"every": "1Y", "value": "y + 1"})


def test_another_date_of_the_problem_settles_day_and_month():
    events = {"times": ["03/04/2026"], "value": "y + 1"}
    assert event_dates(dated(horizon="31/12/2026", events=events)) == ["2026-04-03"]
    assert event_dates(dated(horizon="12/31/2026", events=events)) == ["2026-03-04"]


def paying(**keys):
    return {"events": [{"value": "y + amount"} | keys]}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"start": None}, "horizon: 2Y: a tenor needs the problem's start"),
        ({"start": None, "horizon": 1, "parameters": {"a": datetime.date(2026, 1, 1)}}, "parameters.a: .* needs the"),
        ({"start": None, "horizon": 1, **paying(every="3M")}, r"events\[0\].every: 3M: a tenor needs"),
        ({"start": None, "horizon": 1, "day_count": "ACT/360"}, "day_count: .* start"),
        ({"start": 0}, "start: give the date of time 0"),
        ({"start": pd.NaT}, "start: give the date of time 0"),
        ({"start": "03/04/2026"}, "start: .* could be swapped"),
        ({"day_count": "ACT/ACT"}, "not known. Give one of ACT/365"),
        ({"day_count": "30E/360"}, "not known"),
        ({"horizon": "2025-12-31"}, "horizon: 2025-12-31: this date is before the start, 2026-01-31"),
        ({"horizon": "2027-02-29"}, "no such date"),
        ({"horizon": "03/04/2027"}, "could be swapped"),
        ({"horizon": "31/12/27"}, "looks like a date"),
        ({"horizon": "13/04/2027", "parameters": {"a": "04/13/2027"}}, "day first, and others the month"),
        ({"horizon": 20270131}, "a number counts years"),
        ({"horizon": "99999Y"}, "beyond the calendar"),
        ({"horizon": "1.5M"}, "whole months"),
        ({"driver": "-y*(t < 2026-06-30)"}, r"looks like a date.*give it a name under \[parameters\]"),
        ({"driver": "-y*(t < 6/30/2026)"}, "looks like a date"),
        ({"driver": "-y*(t < 3M)"}, "A tenor must stand alone"),
        ({"coordinates": ["date"]}, "use the name 'date'"),
        (paying(times=["2025-06-30"], amounts=[1]), "before the start"),
        (paying(times=["2030-06-30"], amounts=[1]), "2030-06-30 is outside the horizon"),
        (paying(times=["1Y", "2027-01-31"], amounts=[1, 2]), "2027-01-31 stands twice"),
        (paying(every="6M", amounts=[1, 2, 3]), r"3 amount\(s\) for 4 date\(s\), from 2026-07-31 to 2028-01-31"),
        (paying(every="6M", amounts=1), r"1 amount\(s\) for 4"),
        (paying(times=["1Y"], amounts=["1M"]), "A tenor must stand alone"),
        (paying(every="6M"), "An event has it if it lists amounts"),
        (paying(times=["1Y"], amounts=[1], value="y + 1"), "nothing uses them"),
        (paying(times=["1Y"], amounts=[1], value=lambda t, x, y: y), "nothing uses them"),
        (paying(times=["1Y"], amounts=[1]) | {"parameters": {"amount": 2}}, "hides 'amount'"),
        (paying(times=["1Y"], until="1Y"), "this goes with every"),
        (paying(every="2026-06-30"), "give a period"),
        (paying(every="0D"), "give a period"),
        (paying(every="1M", until="6M", **{"from": "1Y"}), "is after until"),
        ({"valuation_date": "2026-01-31"}, "Did you mean 'start'"),
    ],
)
def test_a_refusal_names_its_cause(changes, message):
    with pytest.raises(bp.InputError, match=message):
        dated(**changes)


def test_a_parameter_named_amount_keeps_its_meaning():
    (event,) = problem(parameters={"amount": 3}, **paying(times=[0.5])).events
    assert event.value(0.5, np.zeros((1, 1)), np.ones(1)) == 4
