"""When an event happens, and with what amounts."""

import datetime
import math
import re
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.errors import InputError
from bsde_pipeline.problem.dates.amounts import NAME, Amounts, takes_amount
from bsde_pipeline.problem.dates.calendar import is_time, later
from bsde_pipeline.problem.dates.spelling import Tenor, iso, read_tenor, texts_in
from bsde_pipeline.problem.formulas.tokens import normal_name
from bsde_pipeline.problem.reader import Reader

SCHEDULE_KEYS = ("times", "every", "from", "until", "amounts")
MAX_DATES = 20_000
SAME_DATE = 1e-11
"""As a share of the horizon. Dates this close differ only in how they were rounded, as 0.1 + 0.2 and 0.3 do."""
_PLAIN_DENOMINATOR = 100_000
_NEAR_DATE, _NEAR_HORIZON = 0.25, 0.005
"""Of a decimal period, and of the horizon: a last date this close was meant to be on it, as 24·0.083 is on 2."""
_ROLLED = 4.5 / 365
"""Years. A month's end or a holiday moves a date by less."""


def read_schedule(
    reader: Reader, name: str, keys: dict[str, Any]
) -> tuple[Reader, dict[str, Any], list[tuple[float, float | None]]]:
    """A reader and keys in which `amount` has its meaning, and each date with its amount, in increasing order."""
    if ("times" in keys) == ("every" in keys):
        raise InputError(f'{name}: give its dates once, as times = [0.5, 1] or as every = "1/12".')
    for key in ("from", "until"):
        if key in keys and "times" in keys:
            raise InputError(f"{name}.{key}: this goes with every. Beside times, list only the dates that you want.")
    times = _periodic(reader, name, keys) if "every" in keys else _listed(reader, f"{name}.times", keys["times"])
    order = np.argsort(times)
    if "amounts" not in keys:
        return reader, keys, [(time, None) for time in times[order].tolist()]
    amounts = Amounts(times[order], _amounts(reader, name, keys, times)[order])
    bound = {key: amounts.bound(value) for key, value in keys.items()}
    known = amounts if len(times) else Amounts(np.zeros(1), np.zeros(1))
    return reader.with_amounts(known), bound, list(zip(amounts.times.tolist(), amounts.values.tolist(), strict=True))


def _is_empty(given: Any) -> bool:
    return isinstance(given, list | tuple | np.ndarray) and getattr(given, "ndim", 1) > 0 and not len(given)


def _listed(reader: Reader, field: str, given: Any) -> Array:
    """In the order written."""
    if _is_empty(given):
        return np.empty(0)
    times = _times(reader, field, given).ravel()
    ordered = np.sort(times)
    for twice in ordered[1:][np.diff(ordered) <= SAME_DATE * reader.horizon]:
        tie = ", or 30/360 gives two days one time" * (reader.frame.calendar.day_count == "30/360")
        raise InputError(
            f"{field}: {reader.frame.when(twice)} stands twice{tie}. Remove one, or write two events to apply it twice."
        )
    return times


def _times(reader: Reader, field: str, given: Any) -> Array:
    frame, slack = reader.frame, SAME_DATE * reader.horizon
    times = reader.constant(field, frame.calendar.resolved(field, given))
    for late in np.sort(times[(times < -slack) | (times > frame.horizon + slack)]):
        raise InputError(
            f"{field}: {frame.when(late)} is outside the horizon. Give times in [{frame.when(0)}, "
            f"{frame.when(frame.horizon)}], in the horizon's unit, or change the horizon."
        )
    return np.asarray(np.clip(times, 0, frame.horizon))


def _end(reader: Reader, name: str, keys: Mapping[str, Any], key: str) -> float | None:
    if key not in keys:
        return None
    if (time := _times(reader, f"{name}.{key}", keys[key])).ndim:
        raise InputError(f"{name}.{key}: give one date, tenor or number.")
    return float(time)


def _periodic(reader: Reader, name: str, keys: Mapping[str, Any]) -> Array:
    frame, first, until = reader.frame, _end(reader, name, keys, "from"), _end(reader, name, keys, "until")
    last, text = frame.horizon if until is None else until, _written(reader, keys["every"])
    if first is not None and first > last + SAME_DATE * frame.horizon:
        raise InputError(f"{name}.from: {frame.when(first)} is after until, {frame.when(last)}. Swap them.")
    tenor = read_tenor(text)
    if tenor is None and is_time(text):
        raise InputError(f'{name}.every: give a period, as in "3M", not a date. The first date goes under from.')
    period = reader.number(f"{name}.every", frame.calendar.resolved(f"{name}.every", keys["every"]))
    period = period if tenor is None or period else tenor.plain_years  # 30/360 may count a day as none.
    longest = last + SAME_DATE * frame.horizon if first is None else math.inf
    if not frame.horizon / MAX_DATES <= period <= longest:
        end = "the horizon" if until is None else "until"
        raise InputError(f"{name}.every: give a period from {frame.horizon / MAX_DATES:g} to {end}, {last:g}.")
    if tenor is None:
        return _multiples(reader, name, period, first, last)
    begin = None if first is None else _date(reader, f"{name}.from", keys["from"], first)
    return _on_calendar(reader, name, tenor, begin, _date(reader, f"{name}.until", keys.get("until"), last))


def _written(reader: Reader, value: Any) -> str:
    """The text that a value has, or that the parameter has which it names."""
    for _ in reader.parameters:
        value = reader.parameters.get(normal_name(value), value) if isinstance(value, str) else value
    return value.strip() if isinstance(value, str) else ""


def _date(reader: Reader, field: str, value: Any, time: float) -> datetime.datetime:
    calendar, text = reader.frame.calendar, _written(reader, value)
    return calendar.date_in(field, text) if is_time(text) else calendar.dates(time).astype("M8[s]").item()


def _on_calendar(
    reader: Reader, name: str, tenor: Tenor, first: datetime.datetime | None, last: datetime.datetime
) -> Array:
    """Each date is counted from one anchor, so that a short month moves no later date."""
    calendar = reader.frame.calendar
    anchor, offset = calendar.origin, 0
    if first is not None:
        offset = 12 * (first.year - anchor.year) + first.month - anchor.month
        anchor, offset = (anchor, offset) if later(anchor, Tenor(offset, 0, 0)) == first else (first, 0)
    times, count, end = [], int(first is None), calendar.years_to(last)
    while (date := later(anchor, Tenor(offset + count * tenor.months, count * tenor.days, 0))) <= last or (
        tenor.months and calendar.years_to(date) == end
    ):
        count += 1
        times.append(calendar.years_to(date))
    if tenor.months and calendar.years_to(date) - end < _ROLLED:
        reader.warn(
            f"{name}.every: the date {iso(date)} lies just beyond {iso(last)} and is left out. If the two are meant to "
            "be one, list the dates under times."
        )
    return np.minimum(times, reader.horizon)


def _multiples(reader: Reader, name: str, period: float, first: float | None, last: float) -> Array:
    """A period that is a plain fraction gives each date as a user would write it: 5/12, and not 5*(1/12)."""
    begin, slack = first or 0.0, SAME_DATE * reader.horizon
    span, plain = last - begin, Fraction(period).limit_denominator(_PLAIN_DENOMINATOR)
    count = round(span / period)
    near = slack < abs(count * period - span) <= min(_NEAR_DATE * period, _NEAR_HORIZON * span)
    if near and float(f"{period:.8g}") == period:
        end = "the horizon" if last == reader.horizon else "until"
        fate = f"lies beyond {end} and is left out" if count * period > span else f"falls just short of {end}"
        whole = "T" if span == reader.horizon else f"{span:.8g}"
        reader.warn(
            f"{name}.every: date {count + (first is not None)}, at {begin + count * period:.8g}, {fate}. If {period:g} "
            f'is a rounded fraction, write it in full, as in every = "{whole}/{count}". Otherwise list the dates under '
            "times."
        )
    steps = np.arange(first is None, math.floor((span + slack) / period) + 1)
    return np.minimum(
        begin + (steps * plain.numerator / plain.denominator if float(plain) == period else steps * period), last
    )


def _amounts(reader: Reader, name: str, keys: Mapping[str, Any], times: Array) -> Array:
    field, frame, uses = f"{name}.amounts", reader.frame, [keys[key] for key in keys.keys() - set(SCHEDULE_KEYS)]
    if NAME in (*reader.parameters, *frame.names, *frame.unknowns):
        raise InputError(f"{field}: a name of your own hides '{NAME}', by which formulas get these. Rename yours.")
    if not any(map(takes_amount, uses)) and NAME not in _names_in(reader, uses):
        raise InputError(
            f'{field}: nothing uses them. Write {NAME} in the state or the value, as in value = "y + {NAME}", or give '
            "a Python function a parameter of that name."
        )
    amounts = np.empty(0) if _is_empty(keys["amounts"]) else np.atleast_1d(reader.constant(field, keys["amounts"]))
    if amounts.shape != times.shape:
        dates = f", from {frame.when(times.min())} to {frame.when(times.max())}" if len(times) else ""
        count = f"{amounts.size} amount(s){' in nested lists' * (amounts.ndim > 1)}"
        raise InputError(f"{field}: there are {count} for {len(times)} date(s){dates}. Give one number for each date.")
    for tied in times[1:][np.diff(times) == 0]:
        raise InputError(f"{field}: 30/360 gives two of the dates one time, at {frame.when(tied)}. List them apart.")
    return amounts


def _names_in(reader: Reader, definitions: Any) -> set[str]:
    """In lower case, the words of some formulas and of the parameters that they use."""
    found, pending = set[str](), texts_in(definitions)
    parameters = [(name.lower(), value) for name, value in reader.parameters.items()]
    while pending:
        new = set(re.findall(r"\w+", normal_name(pending.pop()).lower())) - found
        found |= new
        pending += texts_in([value for name, value in parameters if name in new])
    return found
