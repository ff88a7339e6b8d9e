"""The user's terms beside the solvers': the direction of time, and the names of the coordinates.

Solvers know only terminal-value problems in x[0], x[1], ... So a problem with `initial` has its time reversed once, as
it enters one, and whatever comes out is put back into the user's terms here.
"""

import contextlib
import math
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.errors import InputError, RunError
from bsde_pipeline.problem.dates.calendar import Calendar

Times = TypeVar("Times", float, Array)

INFINITE = "infinite"
SAME_TIME = 1e-13
"""As a share of the horizon: more than rounding moves a time, and less than lies between two dates."""
_PRINTED_DIGITS = 6
_PHRASES = re.compile(
    r"\bt = (?P<time>-?[\d.]*\d(?:e[-+]\d+)?)|\bx = \[(?P<point>[^\]]*)\]|\bx\[(?P<axis>\d+)\]"
    r"|(?P<terminal>^terminal(?=:)|\bterminal(?= value| condition))"
)
"""How messages name a time, a point, an axis and g. `errors.place` writes the first two."""
_TIME_OF_PLACE = re.compile(r"\bt = -?[\d.]*\d(?:e[-+]\d+)?, (?=x = )")


class Frame(NamedTuple):
    horizon: float
    forward: bool = False
    names: tuple[str, ...] = ()
    """Of the coordinates, if the user gave any."""
    dates: tuple[float, ...] = ()
    """Of events, in increasing order of the user's time."""
    unknowns: tuple[str, ...] = ()
    """The names of a system's."""
    calendar: Calendar = Calendar()
    steady: bool = False
    """Whether the horizon is infinite. Nothing then depends on time, and `horizon` is 1 in its place."""

    @classmethod
    def of(cls, facts: Mapping[str, Any]) -> "Frame":
        """From a dataset's `problem` attribute."""
        steady = facts["horizon"] == INFINITE
        return cls(
            1.0 if steady else facts["horizon"],
            "initial" in facts and not steady,
            tuple(facts.get("coordinates", ())),
            (),
            tuple(facts.get("unknowns", ())),
            Calendar.of(facts),
            steady,
        )

    @property
    def recorded_horizon(self) -> float | str:
        """As JSON."""
        return INFINITE if self.steady else self.horizon

    @property
    def answer_time(self) -> float:
        """The user's time that the tolerance and the error bar are about."""
        return self.flipped(0.0)

    @property
    def condition(self) -> str:
        """The key that holds g."""
        return "initial" if self.forward else "terminal"

    def years(self, value: Any, field: str = "t") -> Array:
        """The user's times from numbers, dates, tenors or durations, as text or objects, alone or in arrays."""
        return self.calendar.years(field, value)

    def moment(self, value: Any, field: str) -> float:
        """One such time, which by default is the answer's."""
        years = self.years(self.answer_time if value is None else value, field)
        if years.size != 1:
            raise InputError(f"{field}: give one time, not {years.size}.")
        return years.item()

    def when(self, t: float) -> str:
        """A user's time as messages give it: a date, if the problem has a start and that is a date of its life."""
        is_dated = self.calendar.start is not None and 0 <= t <= self.calendar.longest
        return self.calendar.label(t) if is_dated else f"{t:g}"

    def flipped(self, t: Times) -> Times:
        """The solvers' time from the user's, or the user's from the solvers'."""
        return self.horizon - t if self.forward else t

    def shown(self, t: Any) -> Array:
        """The user's times from the solvers', with each event's date exactly as it was written."""
        return self._on_dates(np.asarray(self.flipped(np.asarray(t, dtype=float))))

    def _on_dates(self, times: Array) -> Array:
        if not self.dates:
            return times
        dates = nearest(times, np.array(self.dates))
        return np.where(np.abs(dates - times) <= SAME_TIME * self.horizon, dates, times)

    def solver_times(self, t: Array, field: str = "t", slack: float = 0.0) -> Array:
        """From times that a user asks for, which may miss the horizon by the share `slack` of it."""
        if self.steady:
            for early in t[~(t >= 0)]:
                raise InputError(f"{field}: {early:g} is no time from 0 on. A steady state is stored at time 0.")
            return np.zeros(t.shape)
        for late in t[~((t >= -slack * self.horizon) & (t <= (1 + slack) * self.horizon))]:
            dates = f", from {self.when(0)} to {self.when(self.horizon)}" if self.calendar.start else ""
            raise InputError(
                f"{field}: {self.when(late)} is outside the horizon. Give a time in [0, {self.horizon:g}]{dates}."
            )
        return self.flipped(self._on_dates(t))

    def dimensions(self, count: int) -> list[str]:
        """What a dataset calls its axes."""
        return list(self.names) or [f"x{axis}" for axis in range(count)]

    def label(self, axis: int) -> str:
        """What a formula calls a coordinate."""
        return self.names[axis] if self.names else f"x[{axis}]"

    def worded(self, message: str) -> str:
        """A solver's message in the user's terms. Lines after the first quote the user already."""
        first, newline, rest = message.partition("\n")
        first = _TIME_OF_PLACE.sub("", first) if self.steady else first
        return _PHRASES.sub(self._phrase, first) + newline + rest

    def _phrase(self, found: re.Match[str]) -> str:
        if found["time"] and self.forward:
            decimals = _PRINTED_DIGITS - 1 - math.floor(math.log10(self.horizon))
            return f"t = {round(self.horizon - float(found['time']), decimals) + 0.0:.{_PRINTED_DIGITS}g}"
        if found["terminal"]:
            return self.condition
        if found["point"] and len(values := found["point"].split(", ")) == len(self.names):
            return ", ".join(f"{name} = {value}" for name, value in zip(self.names, values, strict=True))
        return self.names[int(found["axis"])] if found["axis"] and int(found["axis"]) < len(self.names) else found[0]

    @contextlib.contextmanager
    def wording(self) -> Iterator[None]:
        """Around a solver, whose errors then come out in the user's terms."""
        try:
            yield
        except (InputError, RunError) as error:
            error.args = (self.worded(str(error)),)
            raise


def nearest(t: Array, dates: Array) -> Array:
    """For each of t, the nearest of some increasing dates."""
    dates = dates.ravel()
    return dates[np.searchsorted((dates[1:] + dates[:-1]) / 2, t)]
