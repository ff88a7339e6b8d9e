"""A start and a day count, which turn dates and tenors into years, and years back into dates."""

import datetime
import re
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from dateutil.relativedelta import relativedelta

from bsde_pipeline.arrays import Array
from bsde_pipeline.errors import InputError, printable, shorten
from bsde_pipeline.problem.dates.spelling import (
    DateError,
    Tenor,
    as_text,
    day_orders,
    is_date,
    iso,
    read_date,
    read_tenor,
    texts_in,
)

DAYS_IN_YEAR = {"ACT/365": 365, "ACT/360": 360, "30/360": 360}
NEEDS_START = "needs the problem's start. Add it, as in start = 2026-01-31, or give the time as a number."
FIRST_YEAR, LAST_YEAR = 1900, 2261
"""Datasets hold dates in nanoseconds, which reach no further."""

_DAY = datetime.timedelta(days=1)
_orders_of = lru_cache(4)(day_orders)
_SPELLINGS = {
    "ACT/365": r"a(ct(ual)?)?365(f(ixed)?)?",
    "ACT/360": r"a(ct(ual)?)?360",
    "30/360": r"30360(bondbasis)?|bondbasis",
}
_SHORT_YEAR = re.compile(r"\d\d?/\d\d?/\d\d")
"""Where a formula may stand, this may be a quotient."""


class Calendar(NamedTuple):
    start: datetime.datetime | None = None
    """None if the problem has no dates."""
    day_count: str = "ACT/365"
    written: frozenset[str] = frozenset()
    """The dates in the problem's text. They settle the order of day and month, and ties of 30/360."""

    @classmethod
    def of(cls, given: Mapping[str, Any], *others: Any) -> "Calendar":
        """From a problem's keys, in which dates are text. `others` may hold more dates."""
        start, name = given.get("start"), given.get("day_count")
        if start is None:
            if name is not None:
                raise InputError("day_count: it counts from the problem's start. Add it, as in start = 2026-01-31.")
            return cls()
        keys = [given.get(key) for key in ("start", "horizon", "events", "parameters")]
        written = frozenset(text for text in texts_in([keys, *others]) if _is_whole_date(text))
        if not isinstance(start, str) or not _is_whole_date(start.strip()):
            raise InputError(
                f"start: give the date of time 0, as in 2026-01-31, not {printable(shorten(repr(start)))}."
            )
        try:
            date = read_date(start.strip(), day_orders(written), 2000)
        except DateError as error:
            raise InputError(f"start: {start.strip()}: {error}") from None
        if not FIRST_YEAR <= date.year <= LAST_YEAR:
            raise InputError(f"start: give a date in the years from {FIRST_YEAR} to {LAST_YEAR}.")
        return cls(date, "ACT/365" if name is None else _day_count(name), written)

    @property
    def origin(self) -> datetime.datetime:
        """The start, as the clock of its place shows it."""
        assert self.start is not None
        return self.start.replace(tzinfo=None)

    @property
    def longest(self) -> float:
        """The years from the start to the last date that a dataset can hold."""
        return self.years_to(datetime.datetime(LAST_YEAR, 12, 31))

    def date_of(self, text: str, orders: frozenset[str] | None = None) -> datetime.datetime:
        """That of a date or a tenor. `orders` are the `day_orders` of its file, if that is not the problem's."""
        tenor = read_tenor(text)
        if self.start is None:
            raise DateError(f"a {'date' if tenor is None else 'tenor'} {NEEDS_START}")
        if tenor is not None:
            return later(self.origin, tenor)
        date = read_date(text, _orders_of(self.written) if orders is None else orders, self.start.year + 30)
        date = (date.astimezone(self.start.tzinfo) if date.tzinfo and self.start.tzinfo else date).replace(tzinfo=None)
        if date < self.origin:
            raise DateError(f"this date is before the start, {iso(self.origin)}. Leave it out, or start earlier.")
        return date

    def years_to(self, date: datetime.datetime) -> float:
        days = self._days(date) - self._days(self.origin) if self.day_count == "30/360" else (date - self.origin) / _DAY
        return days / DAYS_IN_YEAR[self.day_count]

    def _days(self, date: datetime.datetime) -> float:
        """By 30/360 on the bond basis (ISDA 2006, 4.16 f), and linear within a day."""
        start, midnight = self.origin, datetime.datetime(date.year, date.month, date.day)
        own, following = (
            360 * (end.year - start.year) + 30 * end.month + (min(end.day, 30) if start.day >= 30 else end.day)
            for end in (midnight, midnight + _DAY)
        )
        return own + (following - own) * ((date - midnight) / _DAY)

    def resolved(self, field: str, value: Any) -> Any:
        """With years in place of each date or tenor that stands alone, or in lists. Formulas stay as they are."""
        if not any(map(is_time, texts_in(value))) or isinstance(value, Mapping):
            return value
        if not isinstance(value, str):
            return [self.resolved(field, entry) for entry in value]
        return self.years_to(self.date_in(field, value))

    def date_in(self, field: str, text: str) -> datetime.datetime:
        try:
            return self.date_of(text.strip())
        except DateError as error:
            raise InputError(f"{field}: {text.strip()}: {error}") from None

    def years(self, field: str, value: Any) -> Array:
        """Of numbers, dates, tenors or durations, alone or in arrays of any shape."""
        refusal = f"{field}: give numbers, dates such as 2026-06-30, or tenors such as 3M"
        try:
            if (array := np.asarray(value)).dtype.kind in "fiub":
                return array.astype(float)
            entries = np.array(as_text(value), dtype=object)
            own = self._replace(written=frozenset(filter(_is_whole_date, texts_in(entries.ravel().tolist()))))
            known = {entry: own._years_of(field, entry) for entry in dict.fromkeys(entries.flat)}
        except InputError:
            raise
        except (TypeError, ValueError, OverflowError):
            raise InputError(f"{refusal}, not {printable(shorten(repr(value), 60))}.") from None
        return np.array([known[entry] for entry in entries.flat], dtype=float).reshape(entries.shape)

    def _years_of(self, field: str, entry: Any) -> float:
        if isinstance(entry, datetime.timedelta):
            if self.start is None:
                raise InputError(f"{field}: a duration {NEEDS_START}")
            return self.years_to(self.origin + entry)
        return float(self.resolved(field, entry))

    def dates(self, years: Any) -> Array:
        """To the second. Where 30/360 gives two days one time, it is the one that the problem speaks of."""
        years, origin = np.asarray(years, dtype=float), np.datetime64(self.origin, "s")
        if self.day_count == "30/360":
            days = np.reshape([self._elapsed(360 * float(one)) for one in years.flat], years.shape)
        else:
            days = years * DAYS_IN_YEAR[self.day_count]
        return np.asarray(origin + np.rint(days * 86_400).astype("m8[s]"), "M8[ns]")

    def _elapsed(self, counted: float) -> float:
        """The actual days in which 30/360 counts so many."""
        origin, target = self.origin, self._days(self.origin) + counted
        guess = datetime.datetime(origin.year, origin.month, origin.day) + relativedelta(months=int(counted // 30))
        near = [guess + _DAY * (int(counted % 30) + shift) for shift in range(-5, 7)]
        counts = np.array([self._days(day) for day in near])
        tied = [day for day, count in zip(near, counts, strict=True) if abs(count - target) < 1e-7 and day >= origin]
        if tied:
            return (max(tied, key=self._preference) - origin) / _DAY
        return float(np.interp(target, counts, [(day - origin) / _DAY for day in near]))

    def _preference(self, day: datetime.datetime) -> tuple[bool, bool]:
        month_ends = _is_month_end(self.origin) or any(text.endswith("-31") for text in self.written)
        return iso(day) in self.written, (day.day == 31) == month_ends

    def label(self, years: float) -> str:
        """The date of a time, as ISO text."""
        return str(as_text(self.dates(years)))

    def knowing(self, asked: Any) -> "Calendar":
        """One that shows these dates as they were asked for."""
        return self._replace(written=self.written.union(filter(_is_whole_date, texts_in(as_text(asked)))))


def is_time(text: str) -> bool:
    """Whether it is a date or a tenor, where a formula could stand too."""
    return _is_whole_date(text) or read_tenor(text) is not None


def later(date: datetime.datetime, tenor: Tenor, count: int = 1) -> datetime.datetime:
    """So many tenors after a date. Months from a month's end lead to a month's end."""
    months = round(tenor.months)
    if abs(months - tenor.months) > 1e-9:
        raise DateError("on a calendar, a tenor needs whole months. Write it in weeks or days, as in 2W.")
    try:
        return (
            date
            + relativedelta(months=count * months, day=31 if _is_month_end(date) else None)
            + count * tenor.days * _DAY
        )
    except (ValueError, OverflowError):
        raise DateError("this tenor reaches beyond the calendar. Give a shorter one.") from None


def _is_month_end(date: datetime.datetime) -> bool:
    return (date + _DAY).day == 1


def _is_whole_date(text: str) -> bool:
    return is_date(text) and not _SHORT_YEAR.fullmatch(text)


def _day_count(name: Any) -> str:
    bare = re.sub(r"[\W_]", "", str(name).lower())
    for known, spellings in _SPELLINGS.items():
        if re.fullmatch(spellings, bare):
            return known
    raise InputError(
        f"day_count: '{printable(shorten(str(name)))}' is not known. Give one of {', '.join(DAYS_IN_YEAR)}. For any "
        "other, give times as numbers."
    )


def in_text(given: Mapping[str, Any]) -> dict[str, Any]:
    """A problem's keys with their dates as text, which a store can keep."""
    found = {**given, **{key: as_text(given[key]) for key in ("start", "horizon") if key in given}}
    if isinstance(events := given.get("events"), list | tuple):
        found["events"] = [values_in_text(event) for event in events]
    elif events is not None:
        found["events"] = values_in_text(events)
    return found


def values_in_text(table: Any) -> Any:
    return {key: as_text(value) for key, value in table.items()} if isinstance(table, Mapping) else table
