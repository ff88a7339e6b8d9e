"""A table from a file, in one of three layouts: columns, a matrix, or a row under its tenors.

A stranger's problem may have chosen the file. So messages give rows and columns, and never what stands in them.
"""

from pathlib import Path

from bsde_pipeline.errors import InputError
from bsde_pipeline.problem.tables.columns import (
    COLUMN_NUMBERS,
    counts_up,
    from_columns,
    is_long_form,
    refuse_repeats,
    repeats,
)
from bsde_pipeline.problem.tables.headings import names_nothing, of_corner
from bsde_pipeline.problem.tables.sheet import Row, Sheet, numbers_of, read_sheet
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

_UNNAMED = "(unnamed)"


def read_table(path: Path, request: Request) -> Table:
    sheet = read_sheet(path, request)
    return _with_column_numbers(sheet, request) if sheet.has_column_numbers else _table(sheet, request)


def _with_column_numbers(sheet: Sheet, request: Request) -> Table:
    """pandas heads unnamed columns 0, 1, ... But a discount curve also starts with 0,1, so the row stays if it can."""
    first, *rest = sheet.rows
    headings = Row(first.line, dict.fromkeys(first.cells, _UNNAMED), {})
    headed = sheet._replace(above=[headings], rows=rest, dropped=(*sheet.dropped, COLUMN_NUMBERS))
    indexed = sheet.columns[0] not in first.cells
    if indexed and len(first.cells) == 3 and is_long_form(numbers_of(headed, False, request.where)[:, 1:]):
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


def _table(sheet: Sheet, request: Request) -> Table:
    rows, where = sheet.rows, request.where
    if request.arguments == 1 and len(rows) == 2 and all(number.is_time for number in rows[0].numbers.values()):
        return _from_row(sheet, where)
    if sheet.has_indexed_matrix:
        sheet = sheet.without_first_column()
    matrix = _is_matrix(sheet)
    if (len(rows) - 1) * (len(sheet.columns) - 1 if matrix else 1) > MAX_VALUES:
        raise too_large(where)
    return _from_matrix(sheet, where) if matrix else _from_columns(sheet, request)


def _from_columns(sheet: Sheet, request: Request) -> Table:
    grid, headings = numbers_of(sheet, False, request.where), sheet.headings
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


def _from_matrix(sheet: Sheet, where: str) -> Table:
    grid, (top, *rest), (left, *right) = numbers_of(sheet, True, where), sheet.rows, sheet.columns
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


def _from_row(sheet: Sheet, where: str) -> Table:
    """A curve whose tenors or dates head its values."""
    knots, values = numbers_of(sheet, False, where)
    headed = zip((Column(), Column(sheet.unit_in_title)), sheet.rows, strict=True)
    columns = tuple(column.holding(list(row.numbers.values())) for column, row in headed)
    return checked_table(where, (knots,), values, Reading("a row under its tenors", columns, sheet.dropped))


def _is_matrix(sheet: Sheet) -> bool:
    """A matrix has no number in its corner, or else too many columns for them to be arguments."""
    rows, columns = sheet.rows, sheet.columns
    heading = bool(sheet.above) and len(sheet.above[-1].cells) == len(columns)
    if len(columns) < 3 or len(rows) < 2:
        return False
    if (corner := rows[0].numbers.get(columns[0])) is not None:
        if corner.is_time:  # If it is the only one, it names the surface.
            return sum(number.is_time for row in rows[:2] for number in row.numbers.values()) == 1
        return len(columns) > MAX_ARGUMENTS + 1 and not heading
    return not heading or len({row.cells.get(columns[0]) for row in rows}) == len(rows)
