"""The cells of a delimited text file: its data, apart from titles, headings and notes.

A stranger's problem may have chosen the file. So messages give rows and columns, and never what stands in them.
"""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Callable, Container, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.errors import InputError
from bsde_pipeline.problem.dates.spelling import day_orders, is_date
from bsde_pipeline.problem.tables.cells import Convention, Number, parse
from bsde_pipeline.problem.tables.columns import (
    FORMS,
    ROW_NUMBERS,
    TEXT_COLUMNS,
)
from bsde_pipeline.problem.tables.headings import fraction_unit, names_argument
from bsde_pipeline.problem.tables.table import (
    MAX_ARGUMENTS,
    MAX_VALUES,
    Request,
    too_large,
)
from bsde_pipeline.problem.tables.times import placed
from bsde_pipeline.problem.text import read_text

MAX_BYTES = 16_000_000
_DELIMITERS = "\t;,| "
"""In order of preference, since a comma or a space may also stand within a number."""
_SAMPLE = 200
"""Rows that settle the delimiter. The table must start within them."""
_UNIT_IN_TITLE = re.compile(r"(?:\bin |[(\[])(%|per ?cent|bps?\b|basis points)", re.IGNORECASE)


class Row(NamedTuple):
    line: int
    cells: dict[int, str]
    """Those that are not empty, by column."""
    numbers: dict[int, Number]

    @property
    def numeric(self) -> bool:
        return len(self.numbers) == len(self.cells) >= 2

    @property
    def wordy(self) -> bool:
        """Whether it has no number, unless a tenor or a date, which may also name a curve."""
        return all(number.is_time for number in self.numbers.values())

    def within(self, columns: Container[int]) -> "Row":
        cells = {column: cell for column, cell in self.cells.items() if column in columns}
        return Row(self.line, cells, {column: self.numbers[column] for column in cells if column in self.numbers})


class Sheet(NamedTuple):
    above: list[Row]
    """Titles, and then headings."""
    rows: list[Row]
    delimiter: str
    columns: list[int]
    dropped: tuple[str, ...]

    @property
    def heading_rows(self) -> list[Row]:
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

    def without_first_column(self) -> "Sheet":
        columns = self.columns[1:]
        kept = set(columns)
        rows = [row.within(kept) for row in self.rows]
        return self._replace(rows=rows, columns=columns, dropped=(*self.dropped, ROW_NUMBERS))


def read_sheet(path: Path, request: Request) -> Sheet:
    where = request.where
    text = read_text(path, where, "table", MAX_BYTES)
    if delimiter := _delimiter(text, request, lambda row: row.numeric):
        return _in_years(_sheet(list(_rows(text, delimiter, request)), delimiter), request)
    if (found := _without_text_columns(text, request)) is not None and request.arguments is not None:
        return _in_years(found, request)
    raise InputError(
        f"{where}: no row holds only numbers, two or more of them. {FORMS} Write dates as in 2026-01-31, and remove "
        "columns of text."
    )


def _in_years(sheet: Sheet, request: Request) -> Sheet:
    texts = (cell for row in (*sheet.above, *sheet.rows) for cell in row.cells.values())
    orders, rows = day_orders(texts) if request.dates else frozenset(), []
    for row in sheet.rows:
        numbers = {
            column: placed(cell, request.calendar, orders, f"{request.where}, row {row.line}, column {column + 1}")
            for column, cell in row.numbers.items()
            if cell.is_time
        }
        rows.append(row._replace(numbers=row.numbers | numbers))
    return sheet._replace(rows=rows)


def _without_text_columns(text: str, request: Request) -> Sheet | None:
    """Notes and labels may go if the first column left is headed as an argument, or holds dates. Otherwise they may be
    the knots."""
    if not (delimiter := _delimiter(text, request, lambda row: len(row.numbers) >= 2)):
        return None
    rows = list(_rows(text, delimiter, request))
    kept = {column for row in rows if len(row.numbers) >= 2 for column in row.numbers}
    rows = [bare for row in rows if (bare := row.within(kept)).cells]
    if not any(row.numeric for row in rows):
        return None
    sheet = _sheet(rows, delimiter)
    top = sheet.rows[0]
    first = next(filter(None, sheet.headings), top.cells.get(sheet.columns[0], ""))
    dated = request.dates and all(is_date(row.cells.get(sheet.columns[0], "")) for row in sheet.rows)
    has_knots = dated or names_argument(first) or (len(sheet.rows) == 2 and top.wordy)
    return sheet._replace(dropped=(*sheet.dropped, TEXT_COLUMNS)) if has_knots else None


def _rows(text: str, delimiter: str, request: Request) -> Iterator[Row]:
    """Those that are neither empty, nor ruled lines, nor comments."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    where, read = request.where, partial(parse, dates=request.dates)
    cells_seen = rows_seen = 0
    try:
        for record in reader:
            cells = {column: bare for column, cell in enumerate(record) if (bare := cell.strip())}
            if not "".join(cells.values()).strip("-=") or (
                record[0].startswith("# ") and not any(map(read, record[1:3]))
            ):
                continue
            cells_seen, rows_seen = cells_seen + len(cells), rows_seen + 1
            if rows_seen > MAX_VALUES + _SAMPLE or cells_seen > (MAX_ARGUMENTS + 1) * (MAX_VALUES + _SAMPLE):
                raise too_large(where)
            yield Row(reader.line_num, cells, {at: number for at, cell in cells.items() if (number := read(cell))})
    except csv.Error:
        raise InputError(f"{where}, row {reader.line_num}: a cell is far too long. Close its quote.") from None


def _delimiter(text: str, request: Request, is_data: Callable[[Row], bool]) -> str | None:
    scores = {candidate: _score(text, candidate, request, is_data) for candidate in _DELIMITERS}
    return max(scores, key=scores.__getitem__) if any(scores.values()) else None


def _score(text: str, delimiter: str, request: Request, is_data: Callable[[Row], bool]) -> int:
    """How many of the first rows are data, if this is the delimiter."""
    if delimiter not in text:
        return 0
    if len(re.findall(r"(?m)^[^\n0-9]*[0-9]", text)) > MAX_VALUES + _SAMPLE:
        raise too_large(request.where)
    try:
        return sum(map(is_data, itertools.islice(_rows(text, delimiter, request), _SAMPLE)))
    except InputError:
        if text.count(delimiter) > MAX_VALUES:
            raise
        return 0


def _sheet(rows: list[Row], delimiter: str) -> Sheet:
    """The data apart from titles, headings and footnotes. A doubtful row counts as data."""
    first = next(index for index, row in enumerate(rows) if row.numeric)
    width, left, count = len(rows[first].cells), min(rows[first].cells), len(rows)
    under_tenors = rows[first].numbers[left].is_time

    def is_data(row: Row) -> bool:
        if row.numbers and row.wordy:
            return len(row.numbers) > 1 or (under_tenors and left in row.numbers)
        if not row.numbers:
            return re.fullmatch(r"[\W\d]*\d[\W\d]*", "".join(row.cells.values())[:80]) is not None
        label_and_value = len(row.cells) == 2 < width and min(row.cells) not in row.numbers  # Such as: Spot, 100
        return not label_and_value

    def is_note(row: Row) -> bool:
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
    sheet = Sheet(above, body, delimiter, columns, ())
    skipped = {"above": first - len(sheet.heading_rows), "below": count - len(rows)}
    return sheet._replace(
        dropped=tuple(f"{number} row(s) of text {side}" for side, number in skipped.items() if number)
    )


def numbers_of(sheet: Sheet, matrix: bool, where: str) -> Array:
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


def _fault(row: Row, column: int) -> str:
    if column not in row.cells:
        return "there is a gap. Fill the cell, or remove its row."
    if column not in row.numbers:
        return "this is not a finite number. Write one, or for a time a date or a tenor such as 3M, or remove its row."
    return (
        "this number is ambiguous, since its mark may part thousands or decimals. Leave thousands separators out, "
        "or add a zero after the last decimal."
    )
