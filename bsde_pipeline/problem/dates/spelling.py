"""Dates and tenors as people, spreadsheets and Python objects give them."""

import datetime
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from dateutil import parser

DAY_FIRST, MONTH_FIRST = "day first", "month first"

_PERIOD = re.compile(
    r"([0-9]{1,5}(?:[.,][0-9]{1,2})?) ?(d(?:ays?)?|w(?:ks?|eeks?)?|m(?:os?|ths?|onths?)?|y(?:rs?|ears?)?) ?",
    re.I | re.A,
)
_TENOR = re.compile(rf"(?:{_PERIOD.pattern}){{1,3}}", re.I | re.A)
_YEARS = {"d": (1, 365), "w": (7, 365), "m": (1, 12), "y": (1, 1)}
"""The length of each period where there is no calendar, as a fraction."""

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_DAY, _YEAR, _GAP = r"\d\d?(?:st|nd|rd|th)?", r"(?:\d{4}|\d\d)", r"[-/., ]{0,2}"
_CLOCK = r"\d\d?:\d\d(?::\d\d(?:[.,]\d{1,9})?)? ?(?:[ap]m)? ?(?:z|utc|gmt|[-+]\d\d(?::?\d\d)?)?"
_FORMS = (
    r"(?P<year_first>(?:19|2[012])\d\d(?P<mark>[-/.])\d\d?(?P=mark)\d\d?)",
    r"(?P<first>\d\d?)(?P<sign>[-/.])(?P<second>\d\d?)(?P=sign)(?P<year>(?:19|2[012])\d\d|(?<!-)\d\d)",
    rf"(?P<day>{_DAY}){_GAP}(?P<month>{_MONTH}){_GAP}(?P<named_year>{_YEAR})",
    rf"(?P<us_month>{_MONTH}){_GAP}(?P<us_day>{_DAY})[-/., ]{{1,2}}(?P<us_year>{_YEAR})",
)
"""2026-01-31; 31/01/2026 or 1/31/26, but not 26-01-31, which may start with its year; 31-Jan-26; Jan 31, 2026."""
_DATE = re.compile(
    rf"'?(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{{0,6}},? )?(?:{'|'.join(_FORMS)})(?:(?:t|,? )(?P<clock>{_CLOCK}))?",
    re.I | re.A,
)
_ORDERS = {DAY_FIRST: re.compile(r"\bdd?[-/.]mm?[-/.]yy", re.I), MONTH_FIRST: re.compile(r"\bmm?[-/.]dd?[-/.]yy", re.I)}
_DEEPEST = 4
"""Levels of lists in which dates are looked for."""


class DateError(Exception):
    """Why a date or a tenor cannot be read. It quotes neither, and whoever catches it adds the place."""


class Tenor(NamedTuple):
    months: float
    days: float
    plain_years: float
    """With twelve equal months and 365 days to a year."""


def read_tenor(text: str) -> Tenor | None:
    """Such as 10D, 3M or 1Y6M. None for any other text."""
    if not _TENOR.fullmatch(text):
        return None
    periods = [(float(count.replace(",", ".")), unit[0].lower()) for count, unit in _PERIOD.findall(text)]
    return Tenor(
        sum(count * {"m": 1, "y": 12}.get(unit, 0) for count, unit in periods),
        sum(count * {"d": 1, "w": 7}.get(unit, 0) for count, unit in periods),
        sum(count * _YEARS[unit][0] / _YEARS[unit][1] for count, unit in periods),
    )


def is_date(text: str) -> bool:
    """Whether it is written like one. It may yet be ambiguous, or name a day that no month has."""
    return _DATE.fullmatch(text) is not None


def day_orders(texts: Iterable[str]) -> frozenset[str]:
    """The orders of day and month that a file's texts prove: by a date such as 31/01/2026, or by dd/mm/yyyy."""
    orders: set[str] = set()
    for text in texts:
        if (found := _DATE.fullmatch(text)) is None:
            orders.update(order for order, pattern in _ORDERS.items() if pattern.search(text))
        elif found["first"] and (int(found["first"]) > 12) != (int(found["second"]) > 12):
            orders.add(DAY_FIRST if int(found["first"]) > 12 else MONTH_FIRST)
    return frozenset(orders)


def read_date(text: str, orders: frozenset[str], near: int) -> datetime.datetime:
    """`orders` are the `day_orders` of its file. A year of two digits is the one closest to the year `near`."""
    found = _DATE.fullmatch(text)
    assert found is not None
    if found["year_first"]:
        year, month, day = re.split(r"\D", found["year_first"])
    elif found["first"]:
        year, (day, month) = found["year"], _day_and_month(found["first"], found["second"], orders)
    else:
        year, name = found["named_year"] or found["us_year"], found["month"] or found["us_month"]
        day = re.sub(r"\D", "", found["day"] or found["us_day"])
        month = str(parser.parserinfo().month(name.rstrip(".")) or 0)
    full_year = int(year) if len(year) > 2 else near + (int(year) - near + 49) % 100 - 49
    try:
        date = datetime.datetime(full_year, int(month), int(day))
        return parser.parse(found["clock"].upper(), default=date) if found["clock"] else date
    except (ValueError, OverflowError):
        raise DateError("the calendar has no such date. Write year, month and day, as in 2026-01-31.") from None


def _day_and_month(first: str, second: str, orders: frozenset[str]) -> tuple[str, str]:
    if len(orders) > 1:
        raise DateError(
            "some dates here have the day first, and others the month. Write them all with the year first, as in "
            "2026-01-31."
        )
    if int(first) > 12 or int(second) > 12 or int(first) == int(second):
        return (first, second) if int(first) > 12 else (second, first)
    if not orders:
        raise DateError(
            "this date is ambiguous, since its day and month could be swapped, and no other date settles their order. "
            "Write the year first, as in 2026-01-31."
        )
    return (first, second) if DAY_FIRST in orders else (second, first)


def iso(date: datetime.date) -> str:
    """Without a time of day, if that is midnight."""
    return date.isoformat().removesuffix("T00:00:00")


def as_text(value: Any, depth: int = 0) -> Any:
    """With text in place of each object that is a date or a duration, and lists in place of arrays of them."""
    if isinstance(value, np.datetime64 | datetime.date):
        date = value.astype("M8[us]").item() if isinstance(value, np.datetime64) else value
        return iso(date) if isinstance(date, datetime.date) and date == date else "NaT"
    if isinstance(value, np.timedelta64) and np.datetime_data(value.dtype)[0] in "YM":
        return f"{value.astype('m8[M]').astype(int)}M"
    if isinstance(value, np.timedelta64 | datetime.timedelta):
        days = float(value / np.timedelta64(1, "D"))
        if not abs(days) < datetime.timedelta.max.days:
            return "NaT"
        return f"{days:.0f}D" if days.is_integer() and days >= 0 else datetime.timedelta(days)
    if depth > _DEEPEST or isinstance(value, str | Mapping | np.generic) or callable(value):
        return value
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(as_text(entry, depth + 1) for entry in value)
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        return (
            array if array.dtype.kind not in "MmOUT" else as_text(list(array) if array.ndim else array[()], depth + 1)
        )
    return value


def texts_in(value: Any, depth: int = 0) -> list[str]:
    """In any lists and mappings."""
    if isinstance(value, Mapping | list | tuple) and depth <= 2 * _DEEPEST:
        parts = value.values() if isinstance(value, Mapping) else value
        return [text for part in parts for text in texts_in(part, depth + 1)]
    return [value.strip()] if isinstance(value, str) else []
