"""A table from rows of arguments and a value, whether a file or a DataFrame holds them."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.errors import InputError
from bsde_pipeline.problem.tables.headings import label, names_argument, names_nothing
from bsde_pipeline.problem.tables.table import MAX_ARGUMENTS, Reading, Request, Table, checked_table, doubt

FORMS = "Give one column for each argument and then the value, or a matrix with its axes in the first column and row."
ROW_NUMBERS = "a column of row numbers"
TEXT_COLUMNS = "columns of text"
COLUMN_NUMBERS = "a row of column numbers"


def from_columns(grid: Array, lines: list[int], reading: Reading, request: Request) -> Table:
    """`grid` has shape (rows, columns), and `lines` holds the number that messages give each row."""
    where, count = request.where, request.arguments
    while _is_index(grid, [column.heading for column in reading.columns], count):
        grid, reading = grid[:, 1:], Reading(reading.layout, reading.columns[1:], (*reading.dropped, ROW_NUMBERS))
    if count is not None and grid.shape[1] != count + 1:
        raise InputError(
            f"{where}: a formula calls it with {count} argument(s), but with its {grid.shape[1]} column(s) it takes "
            f"{grid.shape[1] - 1} argument(s). {FORMS} Remove any other column, and leave a matrix's corner cell empty."
        )
    *others, last = (column.heading for column in reading.columns)
    name = request.name.lower()
    misplaced = label(last).lower() != name and (
        name in (label(heading).lower() for heading in others)
        or (names_argument(last) and not all(map(names_argument, others)))
    )
    advice = (
        "last column is read as the value, but the headings suggest that another holds it. Move the value to the last "
        f"column, or head that one '{request.name}'."
    )
    try:
        table = _on_grid(grid, lines, reading, where)
    except InputError as error:
        raise (InputError(f"{error} The {advice}") if misplaced else error) from None
    if misplaced:
        doubt(f"{where}: the {advice}")
    return table


def counts_up(numbers: Array, start: int = 0) -> bool:
    return np.array_equal(numbers, start + np.arange(len(numbers)))


def is_long_form(grid: Array) -> bool:
    """Whether two columns hold every pair of several knots once, beside a third. A matrix's values hardly would."""
    if grid.shape[1] != 3:
        return False
    sizes = [len(np.unique(column)) for column in grid.T[:2]]
    return min(sizes) > 1 and math.prod(sizes) == len(grid) == len(np.unique(grid[:, :2], axis=0))


def _is_index(grid: Array, headings: list[str], arguments: int | None) -> bool:
    """Whether the first column is one too many, and numbers the rows as pandas and R do, even after a selection."""
    if len(headings) <= (arguments or 1) + 1 or not names_nothing(label(headings[0])) or not any(headings):
        return False
    first = np.sort(grid[:, 0])
    selected = (first == np.round(first)).all() and names_argument(headings[1]) and arguments is not None
    return bool(counts_up(first) or counts_up(first, 1) or selected)


def repeats(points: Array) -> Iterator[tuple[int, int]]:
    seen: dict[tuple[float, ...], int] = {}
    for index, point in enumerate(map(tuple, points.tolist())):
        if seen.setdefault(point, index) != index:
            yield seen[point], index


def refuse_repeats(points: Array, lines: list[int], where: str) -> None:
    for first, again in repeats(points):
        raise InputError(
            f"{where}, row {lines[again]}: this repeats the knot of row {lines[first]}. Remove one of them."
        )


def _on_grid(grid: Array, lines: list[int], reading: Reading, where: str) -> Table:
    points = grid[:, :-1]
    if not 1 <= points.shape[1] <= MAX_ARGUMENTS:
        raise InputError(f"{where}: a table has from 2 to {MAX_ARGUMENTS + 1} columns, not {grid.shape[1]}. {FORMS}")
    refuse_repeats(points, lines, where)
    axes, firsts, places = zip(
        *(np.unique(column, return_index=True, return_inverse=True) for column in points.T), strict=True
    )
    shape = tuple(map(len, axes))
    if math.prod(shape) > len(grid):
        present = set(zip(*(column.tolist() for column in places), strict=True))
        gap = next(corner for corner in itertools.product(*map(range, shape)) if corner not in present)
        parts = (f"argument {axis + 1} as in row {lines[firsts[axis][at]]}" for axis, at in enumerate(gap))
        raise InputError(
            f"{where}: there is a gap: no row has {' and '.join(parts)}. Add that row, since every combination of "
            "knots needs one. Remove any column that is neither an argument nor the value. In a matrix, leave the "
            "corner cell empty."
        )
    values = np.empty(shape)
    values[places] = grid[:, -1]
    return checked_table(where, axes, values, reading)
