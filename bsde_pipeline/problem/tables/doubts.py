"""Signs that a table does not mean what its formulas take it for: its headings, and where its knots lie.

Each is a warning and changes no reading, since a table that shows it may yet be right. Serial dates alone are
refused.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.errors import InputError
from bsde_pipeline.problem.formulas.expression import Node, constant
from bsde_pipeline.problem.formulas.interpolation import interpolated
from bsde_pipeline.problem.formulas.knots import solved
from bsde_pipeline.problem.formulas.lookup import pack
from bsde_pipeline.problem.tables import headings
from bsde_pipeline.problem.tables.table import CUBIC, Column, Table, doubt
from bsde_pipeline.problem.tables.usage import Call

_OTHER_UNIT = 10
"""Knots that reach this many times further than their range, or less far, suggest another unit."""
_LONGEST_CURVE = 100
"""Years. Whole numbers beyond it are more likely days or months."""
_LEAST_SERIAL = 10_000
"""A spreadsheet's number for a day in 1927. No time in years is as large."""
_BETTER_COVER = 0.2
"""The share of a range that knots must gain for another order to be suggested."""
_MOST_PROBES, _SLIGHT_DIP = 1_000_000, 1e-3
"""Points at which a spline is looked at, and the share of its largest value by which it may fall below 0 unremarked."""
_ORDER = "The order is that of the columns, or a matrix's first column and then its first row."


class Ranges(NamedTuple):
    horizon: float
    domain: Array | None
    names: tuple[str, ...]
    has_start: bool = False

    def of(self, variable: str) -> tuple[float, float]:
        if variable == "t":
            return 0, self.horizon
        return (-np.inf, np.inf) if variable == "y" or self.domain is None else tuple(self.domain[int(variable[1:])])

    def label(self, variable: str) -> str:
        return self.names[int(variable[1:])] if self.names and variable[0] == "x" else variable

    def named(self, heading: str) -> str | None:
        """The coordinate that a heading names, as "x0", "x1", ..."""
        word = headings.label(heading)
        for names in (self.names, [name.lower() for name in self.names]):
            if word in names:
                return f"x{names.index(word)}"
            word = word.lower()
        word = "".join(headings.words(heading))
        return word if word[:1] == "x" and word[1:].isdigit() and not self.names else None


class _Argument(NamedTuple):
    """One argument of one call."""

    number: int
    node: Node
    knots: Array
    column: Column

    @property
    def is_time(self) -> bool:
        return self.node.uses == {"t"}

    def placed(self, knots: Array) -> list[tuple[str, Array]]:
        """For each entry that is monotone in one variable, where that variable puts it on the knots."""
        found = (pair for by_name in solved(self.node, knots) for pair in by_name.items())
        return [(variable, places) for variable, places in found if len(places) == len(knots) > 1]

    def cover(self, knots: Array, ranges: Ranges) -> float:
        """The share of its range that the knots would span. NaN if that is not known."""
        for variable, places in self.placed(knots):
            low, high = ranges.of(variable)
            if math.isfinite(high):
                return max(min(places.max(), high) - max(places.min(), low), 0) / (high - low)
        return math.nan

    def suits(self, column: Column, ranges: Ranges) -> bool:
        """Whether that column's heading or tenors name this argument."""
        if coordinate := ranges.named(column.heading):
            return coordinate in _coordinates(self.node) or (_coordinates(self.node) == set() and "x" in self.node.uses)
        if column.tenors or headings.names_time(column.heading):
            return self.is_time
        return headings.names_space(column.heading) and "x" in self.node.uses


def check_value_unit(table: Table, where: str, name: str, calls: Sequence[Call]) -> None:
    """Warn of values in % or bp that neither their cells nor the formulas scale, or that both do."""
    column = table.reading.columns[-1] if table.reading else Column()
    if column.percent_signs and any(headings.FRACTIONS["percent"] in call.factors for call in calls):
        doubt(
            f"{where}: its cells have percent signs, so 2% is read as 0.02, and a formula divides that by 100 again. "
            "Remove that factor. If it is meant, write the cells without the sign."
        )
    if (unit := headings.fraction_unit(column.heading)) is None or column.percent_signs:
        return
    size = headings.FRACTIONS[unit]
    if not all(call.factors & {size, size**2} for call in calls):
        doubt(
            f"{where}: its heading says that the values are in {unit}, but they are read as they stand, so 2 is 2 and "
            f"not {2 * size:g}. Write {name}(...)/{1 / size:g} in the formulas. If they are meant as they stand, take "
            "the unit out of the heading."
        )


def check_overshoot(table: Table, where: str) -> None:
    """Warn of a spline that turns negative between values that are not, as a volatility or a hazard rate must not."""
    if CUBIC not in table.interpolation or table.values.min() < 0:
        return
    rows = [np.interp(np.arange(3 * len(row) - 2) / 3, np.arange(len(row)), row) for row in table.axes]
    if math.prod(map(len, rows)) > _MOST_PROBES:
        return
    points = [constant(row.ravel()) for row in np.meshgrid(*rows)]
    least = np.min(np.asarray(interpolated(table, constant(pack(table.axes, table.values)), points).value))
    if least < -_SLIGHT_DIP * table.values.max():
        doubt(
            f"{where}: no value is negative, but the cubic spline between them falls to {least:.3g}. If it must not, "
            "add knots there, or interpolate in another way."
        )


def argument_doubts(
    tables: Mapping[str, Table], calls: Sequence[tuple[str, list[Node]]], ranges: Ranges
) -> Iterator[str]:
    for name, nodes in calls:
        if (reading := tables[name].reading) is None:
            continue
        parts = zip(nodes, tables[name].axes, reading.columns, strict=False)
        arguments = [_Argument(number, *part) for number, part in enumerate(parts, 1)]
        with np.errstate(all="ignore"):  # The span of huge knots may overflow.
            if ranges.has_start and any(map(_has_serial_dates, arguments)):
                raise InputError(
                    f"tables.{name}: its times look like a spreadsheet's count of days. Format them as dates, as in "
                    f"2026-01-31. Or else the arguments are swapped. {_ORDER}"
                )
            outside = [text for argument in arguments for text in _outside(argument, ranges)]
            swapped = [text for pair in itertools.combinations(arguments, 2) for text in _swapped(*pair, ranges)]
            units = [text for argument in arguments for text in _other_unit(argument, name, ranges)]
        other = [text for argument in arguments for text in _other_variable(argument, reading.columns[-1], ranges)]
        yield from (f"tables.{name}: {text}" for text in (outside or swapped if swapped else units or outside or other))


def _has_serial_dates(argument: _Argument) -> bool:
    return any(variable == "t" and places.min() > _LEAST_SERIAL for variable, places in argument.placed(argument.knots))


def _outside(argument: _Argument, ranges: Ranges) -> Iterator[str]:
    for variable, places in argument.placed(argument.knots):
        low, high = ranges.of(variable)
        if places.max() < low or places.min() > high:
            yield (
                f"the knots of argument {argument.number} all lie outside [{low:g}, {high:g}], the range of "
                f"{ranges.label(variable)}, so the table is flat there. Check the units, and the order of the "
                f"arguments. {_ORDER}"
            )


def _swapped(first: _Argument, second: _Argument, ranges: Ranges) -> Iterator[str]:
    pairs = ((first, second), (second, first))
    given = [own.cover(own.knots, ranges) for own, _ in pairs]
    crossed = [own.cover(other.knots, ranges) for own, other in pairs]
    kept = [own.suits(own.column, ranges) for own, _ in pairs]
    if all(kept) or (0 in crossed and 0 not in given):
        return
    mend = f"Swap them in the formula, or else head each with its variable. {_ORDER}"
    if sum(own.suits(other.column, ranges) for own, other in pairs) > sum(kept):
        yield f"its headings or tenors suggest that arguments {first.number} and {second.number} are swapped. {mend}"
        return
    if any(kept) and first.column.heading and second.column.heading:  # A lone corner cell may name either axis.
        return
    for place, (own, _) in enumerate(pairs):
        # Times start near 0, whereas moneyness gathers around 1.
        starts_late = own.is_time and not own.column.tenors and own.knots[0] >= own.knots[-1] / 3
        if crossed[place] > given[place] + _BETTER_COVER and (crossed[1 - place] >= given[1 - place] or starts_late):
            yield (
                f"arguments {first.number} and {second.number} may be swapped: the knots of argument {own.number} "
                f"span {given[place]:.0%} of its range, and the other's would span {crossed[place]:.0%}. {mend}"
            )
            return


def _other_unit(argument: _Argument, name: str, ranges: Ranges) -> Iterator[str]:
    knots, column, horizon = argument.knots, argument.column, ranges.horizon
    if not (placed := argument.placed(knots)):
        return
    stretch = float(np.ptp(placed[0][1]) / np.ptp(knots))  # 1/365 for rate(365*t)
    converted = not math.isclose(stretch, 1)
    start = f"the knots of argument {argument.number} run from {knots[0]:g} to {knots[-1]:g}"
    if not argument.is_time:
        narrow = not converted and argument.cover(knots, ranges) < 1 / _OTHER_UNIT
        if narrow and "moneyness" in headings.words(column.heading):
            yield f"{start} and are headed as moneyness, but the formula gives a coordinate. Divide that by the spot."
        return
    unit, reach = "years" if column.tenors else headings.time_unit(column.heading), stretch * knots[-1] / horizon
    start += f", and the formula takes the last for a time of {reach * horizon:g}, where the horizon is {horizon:g}"
    if unit == "years":
        if 0 < reach < 1 / _OTHER_UNIT:
            yield (
                f"{start}. But they are in years. Write {name}(t) if the horizon is too, or {name}(t/365) if it is in "
                "days. Otherwise add a knot at the horizon."
            )
    elif converted and stretch < 1:
        return
    elif unit:
        per_year = headings.PER_YEAR[unit]
        if reach > min(math.sqrt(per_year), _OTHER_UNIT):  # Beyond the root, years fit the horizon better.
            factor = "365/7" if unit == "weeks" else per_year
            yield (
                f"{start}. But their heading says {unit}. If the horizon is in years, write {name}({factor}*t). "
                "Otherwise drop the knots far beyond it."
            )
    elif reach > _OTHER_UNIT and knots[-1] > _LONGEST_CURVE and (knots % 1 == 0).all() and (knots < horizon).sum() < 3:
        yield (
            f"{start}. If they are days and the horizon is in years, write {name}(365*t). Otherwise drop the knots far "
            "beyond it."
        )


def _other_variable(argument: _Argument, value: Column, ranges: Ranges) -> Iterator[str]:
    """Only headings that can hardly mean anything else count: T may be a temperature, and years an age."""
    column, uses = argument.column, argument.node.uses
    if not uses or argument.suits(column, ranges):
        return
    if argument.suits(value, ranges) and ranges.named(value.heading):
        yield "its last column is read as the value, but is headed with a coordinate. Move the value there."
    elif column.tenors and "t" not in uses:
        yield (
            f"the knots of argument {argument.number} are tenors or dates, but the formula gives it no time. "
            "Check the call, or write the knots as numbers."
        )
    elif (headings.label(column.heading) in ("t", "time") and "t" not in uses) or (
        ranges.named(column.heading) and argument.is_time
    ):
        yield (
            f"argument {argument.number} is headed with a variable that the formula does not give it. Check the call, "
            "or change the heading."
        )


def _coordinates(node: Node) -> set[str]:
    """Those that it picks out of x."""
    found, seen, pending = set(), set(), [node]
    while pending:
        if (node := pending.pop()).digest not in seen:
            seen.add(node.digest)
            pending += node.arguments
            if node.operation == "index" and node.arguments[0].operation == "x":
                found.add(f"x{int(np.asarray(node.arguments[1].value))}")
    return found
