"""A table from a delimited text file.

A stranger's problem may have chosen the file. So messages give rows and columns, and never what stands in them.
"""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Callable, Container, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.errors import InputError
from bsde_pipeline.problem.tables.cells import Convention, Number, parse
from bsde_pipeline.problem.tables.columns import (
    COLUMN_NUMBERS,
    FORMS,
    ROW_NUMBERS,
    TEXT_COLUMNS,
    counts_up,
    from_columns,
    is_long_form,
    refuse_repeats,
    repeats,
)
from bsde_pipeline.problem.tables.headings import fraction_unit, names_argument, names_nothing, of_corner
from bsde_pipeline.problem.tables.table import (
    MAX_ARGUMENTS,
    MAX_VALUES,
    Column,
    Reading,
    Request,
    Table,
    checked_table,
    doubt,
    too_large,
)
from bsde_pipeline.problem.text import read_text

MAX_BYTES = 16_000_000
_DELIMITERS = "\t;,| "
"""In order of preference, since a comma or a space may also stand within a number."""
_SAMPLE = 200
"""Rows that settle the delimiter. The table must start within them."""
_UNNAMED = "(unnamed)"
_UNIT_IN_TITLE = re.compile(r"(?:\bin |[(\[])(%|per ?cent|bps?\b|basis points)", re.IGNORECASE)


class _Row(NamedTuple):
    line: int
    cells: dict[int, str]
    """Those that are not empty, by column."""
    numbers: dict[int, Number]

    @property
    def numeric(self) -> bool:
        return len(self.numbers) == len(self.cells) >= 2

    @property
    def wordy(self) -> bool:
        """Whether it has no number, unless a tenor, which may also name a curve."""
        return all(number.tenor for number in self.numbers.values())

    def within(self, columns: Container[int]) -> "_Row":
        cells = {column: cell for column, cell in self.cells.items() if column in columns}
        return _Row(self.line, cells, {column: self.numbers[column] for column in cells if column in self.numbers})


class _Sheet(NamedTuple):
    above: list[_Row]
    """Titles, and then headings."""
    rows: list[_Row]
    delimiter: str
    columns: list[int]
    dropped: tuple[str, ...]

    @property
    def heading_rows(self) -> list[_Row]:
        """A row that fills the data's columns, or all but the first, and any row of units under it."""
        for count in (2, 1):
            rows = self.above[-count:]
            if rows and rows[0].cells.keys() in (set(self.columns), set(self.columns[1:])):
                return rows
        return []

    @property
    def headings(self) -> list[str]:
        return [" ".join(row.cells.get(column, "") for row in self.heading_rows).strip() for column in self.columns]

    @property
    def unit_in_title(self) -> str:
        """Such as " (%)", to follow the value's heading."""
        titles = self.above[: len(self.above) - len(self.heading_rows)]
        found = _UNIT_IN_TITLE.search(" ".join(cell for row in titles for cell in row.cells.values()))
        return f" ({found[1]})" if found and not fraction_unit(self.headings[-1]) else ""

    @property
    def has_column_numbers(self) -> bool:
        cells = list(self.rows[0].cells.values())
        counted = cells == [str(number) for number in range(len(cells))] and len(cells) >= len(self.columns) - 1
        return counted and len(self.rows) > 1 and not self.above and self.columns[-1] in self.rows[0].cells

    @property
    def has_indexed_matrix(self) -> bool:
        """Whether row numbers stand to the left of a matrix's corner."""
        top, (index, *rest) = self.rows[0], self.columns
        numbered = all(row.cells.get(index) == str(number) for number, row in enumerate(self.rows[1:]))
        return numbered and len(rest) > 2 and index not in top.cells and rest[0] not in top.numbers

    def without_first_column(self) -> "_Sheet":
        columns = self.columns[1:]
        kept = set(columns)
        rows = [row.within(kept) for row in self.rows]
        return self._replace(rows=rows, columns=columns, dropped=(*self.dropped, ROW_NUMBERS))


def read_table(path: Path, request: Request) -> Table:
    where = request.where
    text = read_text(path, where, "table", MAX_BYTES)
    if delimiter := _delimiter(text, where, lambda row: row.numeric):
        sheet = _sheet(list(_rows(text, delimiter, where)), delimiter)
    elif (found := _without_text_columns(text, where)) is not None and request.arguments is not None:
        sheet = found
    else:
        raise InputError(
            f"{where}: no row holds only numbers, two or more of them. {FORMS} Write dates as numbers or as tenors "
            "such as 3M, and remove columns of text."
        )
    return _with_column_numbers(sheet, request) if sheet.has_column_numbers else _table(sheet, request)


def _without_text_columns(text: str, where: str) -> _Sheet | None:
    """Notes and labels may go if the first column left is headed as an argument. Otherwise they may be the knots."""
    if not (delimiter := _delimiter(text, where, lambda row: len(row.numbers) >= 2)):
        return None
    rows = list(_rows(text, delimiter, where))
    kept = {column for row in rows if len(row.numbers) >= 2 for column in row.numbers}
    rows = [bare for row in rows if (bare := row.within(kept)).cells]
    if not any(row.numeric for row in rows):
        return None
    sheet = _sheet(rows, delimiter)
    top = sheet.rows[0]
    first = next(filter(None, sheet.headings), top.cells.get(sheet.columns[0], ""))
    has_knots = names_argument(first) or (len(sheet.rows) == 2 and top.wordy)
    return sheet._replace(dropped=(*sheet.dropped, TEXT_COLUMNS)) if has_knots else None


def _with_column_numbers(sheet: _Sheet, request: Request) -> Table:
    """pandas heads unnamed columns 0, 1, ... But a discount curve also starts with 0,1, so the row stays if it can."""
    first, *rest = sheet.rows
    headings = _Row(first.line, dict.fromkeys(first.cells, _UNNAMED), {})
    headed = sheet._replace(above=[headings], rows=rest, dropped=(*sheet.dropped, COLUMN_NUMBERS))
    indexed = sheet.columns[0] not in first.cells
    if indexed and len(first.cells) == 3 and is_long_form(_values(headed, False, request.where)[:, 1:]):
        return _table(headed, request)
    try:
        table = _table(sheet, request)
    except InputError:
        return _table(headed, request)
    if request.arguments not in (None, len(table.axes)):
        return _table(headed, request)
    if not indexed or counts_up(table.axes[0]):
        doubt(
            f"{request.where}, row {first.line}: this row is read as {'knots' if indexed else 'data'}, but it counts "
            "0, 1, ... as the heading does that pandas writes for unnamed columns. If it is that, give the columns "
            "their names, or a matrix its knots. Otherwise write its 0 as 0.0."
        )
    return table


def _table(sheet: _Sheet, request: Request) -> Table:
    rows, where = sheet.rows, request.where
    if request.arguments == 1 and len(rows) == 2 and all(number.tenor for number in rows[0].numbers.values()):
        return _from_row(sheet, where)
    if sheet.has_indexed_matrix:
        sheet = sheet.without_first_column()
    matrix = _is_matrix(sheet)
    if (len(rows) - 1) * (len(sheet.columns) - 1 if matrix else 1) > MAX_VALUES:
        raise too_large(where)
    return _from_matrix(sheet, where) if matrix else _from_columns(sheet, request)


def _from_columns(sheet: _Sheet, request: Request) -> Table:
    grid, headings = _values(sheet, False, request.where), sheet.headings
    headings[-1] += sheet.unit_in_title
    columns = [
        Column(heading).holding([row.numbers[column] for row in sheet.rows])
        for heading, column in zip(headings, sheet.columns, strict=True)
    ]
    reading = Reading("a file of columns", tuple(columns), sheet.dropped)
    table = from_columns(grid, [row.line for row in sheet.rows], reading, request)
    if len(headings) == 2 and names_nothing(headings[0]) and sheet.headings[1] and counts_up(grid[:, 0]):
        doubt(
            f"{request.where}: its first column has no name and counts 0, 1, ..., as the row numbers do that pandas "
            "writes. They are read as the knots. Put the knots there, or if these are they, head the column."
        )
    return table


def _from_matrix(sheet: _Sheet, where: str) -> Table:
    grid, (top, *rest), (left, *right) = _values(sheet, True, where), sheet.rows, sheet.columns
    for first, again in repeats(grid[0, 1:, None]):
        twins = f"columns {right[first] + 1} and {right[again] + 1}"
        raise InputError(f"{where}, row {top.line}: a knot is repeated, in {twins}. Remove one of those columns.")
    refuse_repeats(grid[1:, :1], [row.line for row in rest], where)
    down, along, value = of_corner("" if left in top.numbers else top.cells.get(left, ""))
    columns = (
        Column(down).holding([row.numbers[left] for row in rest]),
        Column(along).holding([top.numbers[column] for column in right]),
        Column(value + sheet.unit_in_title).holding([row.numbers[column] for row in rest for column in right]),
    )
    reading = Reading("a matrix, with argument 1 down and 2 across", columns, sheet.dropped)
    return checked_table(where, (grid[1:, 0], grid[0, 1:]), grid[1:, 1:], reading)


def _from_row(sheet: _Sheet, where: str) -> Table:
    """A curve whose tenors head its values."""
    knots, values = _values(sheet, False, where)
    columns = (Column(tenors=True), Column(sheet.unit_in_title).holding(list(sheet.rows[1].numbers.values())))
    return checked_table(where, (knots,), values, Reading("a row under its tenors", columns, sheet.dropped))


def _rows(text: str, delimiter: str, where: str) -> Iterator[_Row]:
    """Those that are neither empty, nor ruled lines, nor comments."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    cells_seen = rows_seen = 0
    try:
        for record in reader:
            cells = {column: bare for column, cell in enumerate(record) if (bare := cell.strip())}
            if not "".join(cells.values()).strip("-=") or (record[0].startswith("# ") and not any(map(parse, record[1:3]))):
                continue
            cells_seen, rows_seen = cells_seen + len(cells), rows_seen + 1
            if rows_seen > MAX_VALUES + _SAMPLE or cells_seen > (MAX_ARGUMENTS + 1) * (MAX_VALUES + _SAMPLE):
                raise too_large(where)
            yield _Row(reader.line_num, cells, {at: number for at, cell in cells.items() if (number := parse(cell))})
    except csv.Error:
        raise InputError(f"{where}, row {reader.line_num}: a cell is far too long. Close its quote.") from None


def _delimiter(text: str, where: str, is_data: Callable[[_Row], bool]) -> str | None:
    scores = {candidate: _score(text, candidate, where, is_data) for candidate in _DELIMITERS}
    return max(scores, key=scores.__getitem__) if any(scores.values()) else None


def _score(text: str, delimiter: str, where: str, is_data: Callable[[_Row], bool]) -> int:
    """How many of the first rows are data, if this is the delimiter."""
    if delimiter not in text:
        return 0
    if len(re.findall(r"(?m)^[^\n0-9]*[0-9]", text)) > MAX_VALUES + _SAMPLE:
        raise too_large(where)
    try:
        return sum(map(is_data, itertools.islice(_rows(text, delimiter, where), _SAMPLE)))
    except InputError:
        if text.count(delimiter) > MAX_VALUES:
            raise
        return 0


def _sheet(rows: list[_Row], delimiter: str) -> _Sheet:
    """The data apart from titles, headings and footnotes. A doubtful row counts as data."""
    first = next(index for index, row in enumerate(rows) if row.numeric)
    width, left, count = len(rows[first].cells), min(rows[first].cells), len(rows)
    under_tenors = rows[first].numbers[left].tenor

    def is_data(row: _Row) -> bool:
        if row.numbers and row.wordy:
            return len(row.numbers) > 1 or (under_tenors and left in row.numbers)
        if not row.numbers:
            return re.fullmatch(r"[\W\d]*\d[\W\d]*", "".join(row.cells.values())[:80]) is not None
        label_and_value = len(row.cells) == 2 < width and min(row.cells) not in row.numbers  # Such as: Spot, 100
        return not label_and_value

    def is_note(row: _Row) -> bool:
        text = "".join(row.cells.values())
        return row.wordy and "\n" not in text and re.match(r"[^\W\d]|[#*]|\D*$", text) is not None

    while first and is_data(rows[first - 1]):
        first -= 1
    while is_note(rows[-1]):
        rows.pop()
    above, body = rows[:first], rows[first:]
    filled = Counter(column for row in body for column in row.cells)
    columns = sorted(
        column for column, cells in filled.items() if 2 * cells >= len(body) - 1 or column in body[0].cells
    )
    sheet = _Sheet(above, body, delimiter, columns, ())
    skipped = {"above": first - len(sheet.heading_rows), "below": count - len(rows)}
    return sheet._replace(
        dropped=tuple(f"{number} row(s) of text {side}" for side, number in skipped.items() if number)
    )


def _is_matrix(sheet: _Sheet) -> bool:
    """A matrix has no number in its corner, or else too many columns for them to be arguments."""
    rows, columns = sheet.rows, sheet.columns
    heading = bool(sheet.above) and len(sheet.above[-1].cells) == len(columns)
    if len(columns) < 3 or len(rows) < 2:
        return False
    if (corner := rows[0].numbers.get(columns[0])) is not None:
        if corner.tenor:  # If it is the only one, it names the surface.
            return sum(number.tenor for row in rows[:2] for number in row.numbers.values()) == 1
        return len(columns) > MAX_ARGUMENTS + 1 and not heading
    return not heading or len({row.cells.get(columns[0]) for row in rows}) == len(rows)


def _values(sheet: _Sheet, matrix: bool, where: str) -> Array:
    rows, columns = sheet.rows, sheet.columns
    convention = Convention((number for row in rows for number in row.numbers.values()), sheet.delimiter)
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
        return "this is not a finite number. Write one, or for a time a tenor such as 1D or 3M, or remove its row."
    return (
        "this number is ambiguous, since its mark may part thousands or decimals. Leave thousands separators out, "
        "or add a zero after the last decimal."
    )
