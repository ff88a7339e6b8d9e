"""A table's dates and tenors, as years on the problem's calendar."""

import numpy as np

from bsde_pipeline.errors import InputError
from bsde_pipeline.problem.dates.calendar import Calendar
from bsde_pipeline.problem.dates.spelling import DateError, iso, read_tenor
from bsde_pipeline.problem.tables.cells import Number
from bsde_pipeline.problem.tables.table import Request, Table, checked_table


def placed(cell: Number, calendar: Calendar, orders: frozenset[str], where: str) -> Number:
    """With the years of a date or a tenor. Without a start, a tenor has months of equal length."""
    if not cell.written:
        return cell
    tenor = read_tenor(cell.written)
    if tenor is not None and calendar.start is None:
        return cell._replace(as_decimal=tenor.plain_years)
    try:
        date = calendar.date_of(cell.written, orders)
    except DateError as error:
        mend = " Or name the order in the heading, as in date (dd/mm/yyyy)." * ("ambiguous" in str(error))
        raise InputError(f"{where}: {error}{mend}") from None
    return cell._replace(as_decimal=calendar.years_to(date), written=iso(date) if tenor is None else cell.written)


def on_calendar(table: Table, request: Request) -> Table:
    """A table that was read for another problem, whose start or day count may differ."""
    reading = table.reading
    if reading is None or not any(column.written for column in reading.columns):
        return table
    axes, columns = [], []
    for knots, column in zip(table.axes, reading.columns, strict=False):
        cells = {
            knot: placed(Number(None, None, "", "", written=text), request.calendar, frozenset(), request.where)
            for knot, text in column.written
        }
        axes.append(np.array([cells[knot].as_decimal if knot in cells else knot for knot in knots.tolist()]))
        columns.append(column.holding(list(cells.values())) if cells else column)
    moved = checked_table(request.where, axes, table.values, reading._replace(columns=(*columns, reading.columns[-1])))
    return table._replace(axes=moved.axes, values=moved.values, reading=moved.reading)
