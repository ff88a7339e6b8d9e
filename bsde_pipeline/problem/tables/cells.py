"""Numbers as people write them, with either decimal mark, groups of digits, % and currency signs; and times."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

from bsde_pipeline.problem.dates.spelling import is_date, read_tenor

_CURRENCY = "[$€£¥]"
_NUMBER = re.compile(
    rf"'?(?P<open>\()?{_CURRENCY}? ?(?P<sign>[-+])? ?{_CURRENCY}?(?P<digits>[.,]?[0-9][0-9.,' ]*?)"
    rf"(?:[eE](?P<exponent>[-+]?[0-9]{{1,3}}))? ?(?:(?P<percent>%)|{_CURRENCY})?(?(open)\))"
)
_GROUPED = re.compile(
    r"(?P<whole>[1-9][0-9]{0,2}(?P<group>[.,' ])[0-9]{3}(?:(?P=group)[0-9]{3})*)"
    r"(?:(?!(?P=group))(?P<mark>[.,])(?P<part>[0-9]+))?"
)
_UNGROUPED = re.compile(r"(?P<whole>[0-9]*)(?:(?P<mark>[.,])(?P<part>[0-9]+)|\.)?")
_LONGEST = 400
"""Characters. A double that is written out in full has fewer, and the patterns are slow on far more."""


class Number(NamedTuple):
    as_decimal: float | None
    """With its only mark, if it has one, taken for the decimal mark. None if that cannot be."""
    as_grouped: float | None
    """With its digits taken to be in groups of three. None if they cannot be."""
    mark: str
    group: str
    percent: bool = False
    written: str = ""
    """The text of a tenor or a date."""

    @property
    def is_time(self) -> bool:
        return bool(self.written)


def parse(cell: str, dates: bool = False) -> Number | None:
    """None if the cell holds no finite number, no tenor and, if `dates` count, no date. `placed` gives those years."""
    if read_tenor(cell) is not None or (dates and is_date(cell)):
        return Number(None, None, "", "", written=cell)
    found = _NUMBER.fullmatch(cell) if len(cell) <= _LONGEST else None
    if found is None or (found["open"] and found["sign"]):
        return None
    sign = "-" if found["open"] else found["sign"] or ""
    exponent = int(found["exponent"] or 0) - (2 if found["percent"] else 0)
    plain, grouped = (
        _UNGROUPED.fullmatch(found["digits"]),
        None if found["exponent"] else _GROUPED.fullmatch(found["digits"]),
    )
    # Moving the point in the text rounds 2.3% as 0.023 does, which a division would not.
    values = [
        float(f"{sign}{re.sub('[^0-9]', '', reading['whole'])}.{reading['part'] or 0}e{exponent}") if reading else None
        for reading in (plain, grouped)
    ]
    if (form := plain or grouped) is None or math.inf in (abs(value or 0) for value in values):
        return None
    return Number(values[0], values[1], form["mark"] or "", grouped["group"] if grouped else "", bool(found["percent"]))


class Convention:
    """What a file's unmistakable numbers tell about the others, such as 1,234."""

    def __init__(self, numbers: Iterable[Number], delimiter: str) -> None:
        clear = [number for number in numbers if number.as_decimal is None or number.as_grouped is None]
        self._marks = {number.mark for number in clear if number.mark} or ({"."} if delimiter == "," else set())
        self._groups = {number.group for number in clear}

    def value(self, number: Number) -> float | None:
        """None if it is ambiguous."""
        if number.as_decimal is None or number.as_grouped is None:
            return number.as_grouped if number.as_decimal is None else number.as_decimal
        if number.mark in self._groups:
            return None if number.mark in self._marks else number.as_grouped
        return number.as_decimal if self._marks == {number.mark} else None
