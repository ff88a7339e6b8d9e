"""Values on a full grid of knots."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.errors import InputError, InputWarning
from bsde_pipeline.problem.dates.calendar import Calendar
from bsde_pipeline.problem.tables.cells import Number

MAX_VALUES = 100_000
"""In all of a problem's tables. Every task carries them, and a store rewrites them with every step."""
MAX_ARGUMENTS = 4
INTERPOLATIONS = LINEAR, STEP, LOG_LINEAR, CUBIC = ("linear", "step", "log-linear", "cubic")


class Request(NamedTuple):
    """The table that a problem asks for."""

    name: str
    where: str
    """How messages about it start."""
    arguments: int | None = None
    """How many the formulas give it, if they call it and agree."""
    calendar: Calendar = Calendar()
    dates: bool = False
    """Whether cells that hold dates are data. Otherwise they are text."""


class Column(NamedTuple):
    """How the knots of one argument, or the values, were written."""

    heading: str = ""
    """It may be a stranger's text."""
    written: tuple[tuple[float, str], ...] = ()
    """The years and the text of each knot that was a tenor or a date."""
    percent_signs: bool = False

    @property
    def tenors(self) -> bool:
        """Whether tenors or dates stand in it."""
        return bool(self.written)

    def holding(self, cells: Sequence[Number]) -> "Column":
        written = {cell.as_decimal or 0.0: cell.written for cell in cells if cell.is_time}
        return Column(self.heading, tuple(written.items()), any(cell.percent for cell in cells))


class Reading(NamedTuple):
    """How a table was read. A store keeps none of this."""

    layout: str
    columns: tuple[Column, ...]
    """One for each argument, and then the value's."""
    dropped: tuple[str, ...] = ()


class Table(NamedTuple):
    axes: tuple[Array, ...]
    """The increasing knots of each argument."""
    values: Array
    reading: Reading | None = None
    """None if it comes from a store."""
    interpolation: tuple[str, ...] = ()
    """For each argument, or empty if all are linear."""


def doubt(text: str) -> None:
    warnings.warn(text, InputWarning, stacklevel=2)


def too_large(where: str) -> InputError:
    return InputError(
        f"{where}: this is too large. A problem's tables may hold {MAX_VALUES:,} values. Use fewer knots."
    )


def checked_table(where: str, knots: Sequence[Array], table: Array, reading: Reading | None) -> Table:
    """From knots in any order."""
    if reading is not None and reading.columns[-1].tenors:
        raise InputError(
            f"{where}: a date or a tenor such as 3M stands among the values. Put the knots before the values, and "
            "write each value as a number."
        )
    if not 1 <= len(knots) <= MAX_ARGUMENTS:
        raise InputError(f"{where}: a table takes from 1 to {MAX_ARGUMENTS} arguments, not {len(knots)}.")
    if [row.shape for row in knots] != [(size,) for size in table.shape] or not table.size:
        raise InputError(f"{where}: give a list of knots for each argument, and one value for each combination.")
    for number, row in enumerate(knots, 1):
        if not np.isfinite(row).all() or len(np.unique(row)) < len(row):
            raise InputError(f"{where}: argument {number} has a knot that is missing or stands twice. Remove it.")
    for gap in np.argwhere(~np.isfinite(table)):
        at = ", ".join(f"{row[index]:g}" for row, index in zip(knots, gap, strict=True))
        raise InputError(f"{where}: there is a gap at ({at}). Fill it, or drop one of those knots.")
    # Adding 0 turns -0 into 0, so that equal tables have equal bytes.
    return Table(tuple(np.sort(row) + 0.0 for row in knots), table[np.ix_(*map(np.argsort, knots))] + 0.0, reading)
