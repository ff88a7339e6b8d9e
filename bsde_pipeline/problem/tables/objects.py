"""A table from arrays, or from an object of xarray or pandas."""

import numbers
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.errors import InputError
from bsde_pipeline.problem.dates.spelling import as_text, day_orders, is_date
from bsde_pipeline.problem.tables.cells import Convention, parse
from bsde_pipeline.problem.tables.columns import FORMS, ROW_NUMBERS, TEXT_COLUMNS, counts_up, from_columns, is_long_form
from bsde_pipeline.problem.tables.headings import names_argument, names_nothing, of_corner
from bsde_pipeline.problem.tables.table import (
    MAX_VALUES,
    Column,
    Reading,
    Request,
    Table,
    checked_table,
    doubt,
    too_large,
)
from bsde_pipeline.problem.tables.times import placed


def from_arrays(request: Request, parts: Sequence[Any], headings: Sequence[str], layout: str) -> Table:
    """`parts` holds the knots of each argument, and then the values."""
    arrays, columns = zip(*(_numbers(request, *pair) for pair in zip(parts, headings, strict=True)), strict=True)
    return checked_table(request.where, arrays[:-1], arrays[-1], Reading(layout, columns))


def from_xarray(array: Any, request: Request) -> Table:
    where = request.where
    for bare in (name for name in array.dims if name not in array.coords):
        raise InputError(f"{where}: its dimension '{bare}' has no knots. Give them with assign_coords.")
    parts = [*(array[name] for name in array.dims), array]
    headings = [_heading(part.name) + (f" ({part.attrs['units']})" if "units" in part.attrs else "") for part in parts]
    return from_arrays(request, [part.values for part in parts], headings, "an xarray.DataArray")


def from_pandas(source: Any, request: Request) -> Table:
    """A DataFrame is a matrix if knots head its columns. Otherwise its index and columns are a file's columns."""
    where, count = request.where, request.arguments
    if source.ndim == 1:
        return _from_columns(source.to_frame(_heading(source.name)), request)
    frame, value = source, ""
    if frame.columns.nlevels == 2 and len(names := frame.columns.unique(0)) == 1:  # As pivot leaves them.
        frame, value = frame[names[0]], _heading(names[0])
    knots = [_is_knot(request, label) for label in frame.columns]
    if len(knots) > 2 and not knots[0] and all(knots[1:]) and _is_default(frame.index):
        frame, knots = frame.set_index(frame.columns[0]), knots[1:]
    if not (knots and all(knots)) or frame.index.nlevels > 1:
        return _from_columns(frame, request)
    labels, written = _numbers(request, frame.columns, "")
    if count == 1 and len(frame) == 1 and (written.tenors or not counts_up(labels)):
        return _from_columns(frame.iloc[0].to_frame(value), request)
    if counts_up(labels) and not written.tenors:
        if count not in (2, None) or is_long_form(_numbers(request, frame, "")[0]):
            return _from_columns(frame.set_axis([""] * len(knots), axis=1), request)
    elif count not in (2, None):
        if written.tenors and len(knots) == 1:
            return _from_columns(frame, request)
        raise InputError(
            f"{where}: numbers head its columns, as in a matrix, but a formula calls it with {count} argument(s). If "
            "they are a file's first row of data, read it with header=None. Otherwise name the columns."
        )
    down, along, corner = of_corner(_heading(frame.index.name))
    headings = [down, _heading(frame.columns.name) or along, value or corner]
    layout = "a DataFrame, with argument 1 down and 2 across"
    table = from_arrays(request, [frame.index, frame.columns, frame], headings, layout)
    for part, index in (("rows", frame.index), ("columns", frame.columns)):
        _check_labels(index, part, where)
    return table


def _from_columns(frame: Any, request: Request) -> Table:
    where, index = request.where, frame.index
    parts = [index.get_level_values(level) for level in range(index.nlevels)]
    parts += [frame.iloc[:, place] for place in range(frame.shape[1])]
    numbered = _is_default(index) and frame.shape[1] > (request.arguments or 1)
    parts = parts[numbered:]
    kept = [part for part in parts if any(_is_knot(request, entry) for entry in part)]
    if len(kept) - 1 != request.arguments or not _holds_knots(request, kept[0]):
        kept = parts  # The text may be the knots.
    if frame.empty:
        raise InputError(f"{where}: it is empty. {FORMS}")
    arrays, columns = zip(*(_numbers(request, part, _heading(part.name)) for part in kept), strict=True)
    grid = np.column_stack(arrays)
    for row in np.flatnonzero(np.isnan(grid[:, :-1]).any(axis=1)):
        raise InputError(f"{where}, row {row + 1}: a knot is missing. Fill it in, or remove the row.")
    reading = Reading(
        "columns of pandas", columns, (ROW_NUMBERS,) * numbered + (TEXT_COLUMNS,) * (len(kept) < len(parts))
    )
    table = from_columns(grid, list(range(1, len(grid) + 1)), reading, request)
    if not numbered:
        _check_labels(index, "rows", where)
    return table


def _holds_knots(request: Request, part: Any) -> bool:
    dated = request.dates and all(is_date(str(as_text(entry)).strip()) for entry in part)
    return dated or names_argument(_heading(part.name))


def _is_default(index: Any) -> bool:
    """Whether pandas numbered it for want of labels. Only its RangeIndex has a step."""
    return getattr(index, "step", None) == 1 and not _heading(index.name)


def _check_labels(index: Any, part: str, where: str) -> None:
    if _is_default(index):
        doubt(
            f"{where}: its {part} have pandas' default labels, so the knots are read as {index.start}, "
            f"{index.start + 1}, ... Label them with the knots, as set_index does. If these are the knots, name them, "
            "as rename_axis does."
        )


def _heading(name: Any) -> str:
    return "" if name is None or names_nothing(str(name)) else str(name).strip()


def _is_knot(request: Request, label: Any) -> bool:
    label = as_text(label) if request.dates else label
    return (
        parse(label.strip(), request.dates) is not None if isinstance(label, str) else isinstance(label, numbers.Real)
    )


def _numbers(request: Request, given: Any, heading: str) -> tuple[Array, Column]:
    """NaN where an entry is masked or missing. Text is read like a file's cells."""
    where = request.where
    if getattr(given, "size", 0) > MAX_VALUES:
        raise too_large(where)
    refusal = InputError(
        f"{where}: knots and values must be arrays of real numbers. A time may be a date, or a tenor such as 3M. "
        "Remove columns of text."
    )
    try:
        array = _masked(given)
    except (ValueError, TypeError):  # Its rows differ in length.
        raise refusal from None
    if array.dtype.kind in "fiu":
        return np.ma.filled(array.astype(float), np.nan), Column(heading)
    if request.dates and array.dtype.kind in "MmO":
        entries = as_text(list(array.ravel()))
    else:
        entries = array.ravel().tolist() if array.dtype.kind in "OUT" else [None]
    texts = {entry: entry.strip() for entry in entries if isinstance(entry, str)}
    orders = day_orders([heading, *texts.values()])
    cells = {
        entry: placed(cell, request.calendar, orders, where)
        for entry, text in texts.items()
        if (cell := parse(text, request.dates))
    }
    convention, values = Convention(cells.values(), ","), []
    for entry in entries:
        value = convention.value(cells[entry]) if isinstance(entry, str) and entry in cells else entry
        if isinstance(value, bool) or not isinstance(value, numbers.Real) or not _fits(value):
            raise refusal
        values.append(float(value))
    return np.reshape(values, array.shape), Column(heading).holding(list(cells.values()))


def _fits(number: Any) -> bool:
    return not abs(number) > sys.float_info.max


def _masked(given: Any) -> np.ma.MaskedArray:
    if hasattr(given, "isna"):
        given = given.to_numpy(na_value=np.nan) if np.any(given.isna()) else given.to_numpy()
    elif isinstance(given, list | tuple) and not any(map(np.ma.isMaskedArray, given)):
        given = np.asarray(given)  # Far faster than a search of each entry for its mask.
    return np.ma.asarray(given)
