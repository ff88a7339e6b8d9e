"""A table from a delimited text file.

A stranger's problem may have chosen the file. So messages give rows and columns, and never what stands in them.
"""

import csv
import io
import itertools
import math
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.errors import InputError, InputWarning
from bsde_pipeline.problem.tables.cells import Convention, Number, parse
from bsde_pipeline.problem.tables.table import MAX_ARGUMENTS, MAX_VALUES, Table, checked_table, too_large
from bsde_pipeline.problem.text import read_text

MAX_BYTES = 16_000_000
_DELIMITERS = "\t;,| "
"""In order of preference, since a comma or a space may also stand within a number."""
_SAMPLE = 200
"""Rows that settle the delimiter. The table must start within them."""
_ARGUMENT_HEADINGS = ("t", "x", "s", "k", "time", "maturity", "expiry", "tenor", "strike", "spot", "moneyness")
_FORMS = "Give one column for each argument and then the value, or a matrix with its axes in the first column and row."


class _Row(NamedTuple):
    line: int
    cells: dict[int, str]
    """Those that are not empty, by column."""
    numbers: dict[int, Number]

    @property
    def numeric(self) -> bool:
        return len(self.numbers) == len(self.cells) >= 2


def read_table(path: Path, where: str, name: str) -> Table:
    text = read_text(path, where, "table", MAX_BYTES)
    scores = {candidate: _score(text, candidate, where) for candidate in _DELIMITERS}
    delimiter = max(scores, key=scores.__getitem__)
    if not scores[delimiter]:
        raise InputError(
            f"{where}: no row holds only numbers, two or more of them. {_FORMS} Write dates as numbers, and remove "
            "columns of text."
        )
    above, rows = _body(list(_rows(text, delimiter, where)))
    filled = Counter(column for row in rows for column in row.cells)
    columns = sorted(
        column for column, count in filled.items() if 2 * count >= len(rows) - 1 or column in rows[0].cells
    )
    heading = above is not None and len(above.cells) == len(columns)
    matrix = _is_matrix(rows, columns, heading)
    if (len(rows) - 1) * (len(columns) - 1 if matrix else 1) > MAX_VALUES:
        raise too_large(where)
    grid = _values(rows, columns, matrix, delimiter, where)
    lines = [row.line for row in rows]
    if not matrix:
        if above is not None and heading:
            _check_order([cell.lower() for cell in above.cells.values()], name.lower(), where)
        return _from_columns(grid, lines, where)
    for first, again in _repeats(grid[0, 1:, None]):
        twins = f"columns {columns[first + 1] + 1} and {columns[again + 1] + 1}"
        raise InputError(f"{where}, row {lines[0]}: a knot is repeated, in {twins}. Remove one of those columns.")
    _refuse_repeats(grid[1:, :1], lines[1:], where)
    return checked_table(where, (grid[1:, 0], grid[0, 1:]), grid[1:, 1:])


def _rows(text: str, delimiter: str, where: str) -> Iterator[_Row]:
    """Those that are neither empty nor comments."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    cells_seen = rows_seen = 0
    try:
        for record in reader:
            cells = {column: bare for column, cell in enumerate(record) if (bare := cell.strip())}
            if not cells or (record[0].startswith("# ") and not any(map(parse, record[1:3]))):
                continue
            cells_seen, rows_seen = cells_seen + len(cells), rows_seen + 1
            if rows_seen > MAX_VALUES + _SAMPLE or cells_seen > (MAX_ARGUMENTS + 1) * (MAX_VALUES + _SAMPLE):
                raise too_large(where)
            yield _Row(reader.line_num, cells, {at: number for at, cell in cells.items() if (number := parse(cell))})
    except csv.Error:
        raise InputError(f"{where}, row {reader.line_num}: a cell is far too long. Close its quote.") from None


def _score(text: str, delimiter: str, where: str) -> int:
    """How many of the first rows are numbers, if this is the delimiter."""
    if delimiter not in text:
        return 0
    if len(re.findall(r"(?m)^[^\n0-9]*[0-9]", text)) > MAX_VALUES + _SAMPLE:
        raise too_large(where)
    try:
        return sum(row.numeric for row in itertools.islice(_rows(text, delimiter, where), _SAMPLE))
    except InputError:
        if text.count(delimiter) > MAX_VALUES:
            raise
        return 0


def _body(rows: list[_Row]) -> tuple[_Row | None, list[_Row]]:
    """The row just above the data, and the data without titles and footnotes. A doubtful row counts as data."""
    first = next(index for index, row in enumerate(rows) if row.numeric)
    width = len(rows[first].cells)

    def is_data(row: _Row) -> bool:
        if not row.numbers:
            return re.fullmatch(r"[\W\d]*\d[\W\d]*", "".join(row.cells.values())[:80]) is not None
        label_and_value = len(row.cells) == 2 < width and min(row.cells) not in row.numbers  # Such as: Spot, 100
        return not label_and_value

    def is_note(row: _Row) -> bool:
        text = "".join(row.cells.values())
        return not row.numbers and "\n" not in text and re.match(r"[^\W\d]|[#*]|\D*$", text) is not None

    while first and is_data(rows[first - 1]):
        first -= 1
    while is_note(rows[-1]):
        rows.pop()
    return rows[first - 1] if first else None, rows[first:]


def _is_matrix(rows: list[_Row], columns: list[int], heading: bool) -> bool:
    """A matrix has no number in its corner, or else too many columns for them to be arguments."""
    if len(columns) < 3 or len(rows) < 2:
        return False
    if columns[0] in rows[0].numbers:
        return len(columns) > MAX_ARGUMENTS + 1 and not heading
    return not heading or len({row.cells.get(columns[0]) for row in rows}) == len(rows)


def _values(rows: list[_Row], columns: list[int], matrix: bool, delimiter: str, where: str) -> Array:
    convention = Convention((number for row in rows for number in row.numbers.values()), delimiter)
    grid, used = np.zeros((len(rows), len(columns))), set(columns)
    for index, row in enumerate(rows):
        for column in sorted(row.cells.keys() - used):
            raise InputError(
                f"{where}, row {row.line}, column {column + 1}: other rows have nothing here. Remove this cell or fill "
                "its column. Where commas part the cells, write decimals with a point and no thousands separator."
            )
        for place, column in enumerate(columns):
            number = row.numbers.get(column)
            if number is not None and (value := convention.value(number)) is not None:
                grid[index, place] = value
            elif index or place or not matrix:
                raise InputError(f"{where}, row {row.line}, column {column + 1}: {_fault(row, column)}")
    return grid


def _fault(row: _Row, column: int) -> str:
    if column not in row.cells:
        return "there is a gap. Fill the cell, or remove its row."
    if column not in row.numbers:
        return "this is not a finite number. Write one, with no unit or date, or remove its row."
    return (
        "this number is ambiguous, since its mark may part thousands or decimals. Leave thousands separators out, "
        "or add a zero after the last decimal."
    )


def _check_order(headings: list[str], name: str, where: str) -> None:
    if name != headings[-1] and (name in headings or headings[-1] in _ARGUMENT_HEADINGS):
        warnings.warn(
            f"{where}: the last column is read as the value, but the headings suggest that another holds it. Move the "
            f"value to the last column, or head that one '{name}'.",
            InputWarning,
            stacklevel=2,
        )


def _repeats(points: Array) -> Iterator[tuple[int, int]]:
    seen: dict[tuple[float, ...], int] = {}
    for index, point in enumerate(map(tuple, points.tolist())):
        if seen.setdefault(point, index) != index:
            yield seen[point], index


def _refuse_repeats(points: Array, lines: list[int], where: str) -> None:
    for first, again in _repeats(points):
        raise InputError(
            f"{where}, row {lines[again]}: this repeats the knot of row {lines[first]}. Remove one of them."
        )


def _from_columns(grid: Array, lines: list[int], where: str) -> Table:
    points = grid[:, :-1]
    if not 1 <= points.shape[1] <= MAX_ARGUMENTS:
        raise InputError(f"{where}: a table has from 2 to {MAX_ARGUMENTS + 1} columns, not {grid.shape[1]}. {_FORMS}")
    _refuse_repeats(points, lines, where)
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
    return checked_table(where, axes, values)
