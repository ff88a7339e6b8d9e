"""The `tables` of a problem: what a user may give for each, and the form in which a store keeps them."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bsde_pipeline.errors import InputError, printable, shorten, suggest
from bsde_pipeline.problem.dates.calendar import NEEDS_START, Calendar
from bsde_pipeline.problem.formulas.tokens import normal_name
from bsde_pipeline.problem.tables.columns import TEXT_COLUMNS
from bsde_pipeline.problem.tables.doubts import check_overshoot, check_value_unit
from bsde_pipeline.problem.tables.objects import from_arrays, from_pandas, from_xarray
from bsde_pipeline.problem.tables.spreadsheet import read_table
from bsde_pipeline.problem.tables.table import (
    INTERPOLATIONS,
    LINEAR,
    LOG_LINEAR,
    MAX_VALUES,
    STEP,
    Request,
    Table,
    too_large,
)
from bsde_pipeline.problem.tables.times import on_calendar
from bsde_pipeline.problem.tables.usage import calls_in


def read_tables(given: Any, formulas: Any = (), calendar: Calendar | None = None) -> dict[str, Table]:
    """From a mapping of names, or from the list that `stored_tables` gave, which can name no file.

    `formulas` holds the problem's, in any lists and mappings. Their calls tell a layout from one that looks the same.
    """
    if stored := isinstance(given, list):
        try:
            given = {
                table["name"]: {"file": (*table["axes"], table["values"]), "interpolation": table.get("interpolation")}
                for table in given
            }
        except (KeyError, TypeError):
            given = None
    if not isinstance(given, Mapping):
        raise InputError('tables: give a table of names and files, as in vol = "surface.csv".')
    tables: dict[str, Table] = {}
    size = 0
    calls = list(calls_in(formulas, {normal_name(str(key)) for key in given})) if given and not stored else []
    for key, source in given.items():
        name = normal_name(str(key))
        field = f"tables.{printable(shorten(name))}"
        if not name.isidentifier() or name in tables:
            raise InputError(f"{field}: a table needs a name of its own, in letters, digits and '_'.")
        counts = {call.arguments for call in calls if call.name == name}
        request = Request(name, field, counts.pop() if len(counts) == 1 else None, calendar or Calendar())
        table = _with_options(source, request) if isinstance(source, Mapping) else _dated(source, request)
        if not isinstance(source, Table):
            check_value_unit(table, field, name, [call for call in calls if call.name == name])
        tables[name] = table._replace(reading=None) if stored else table
        if (size := size + tables[name].values.size) > MAX_VALUES:
            raise too_large(field)
    return tables


def stored_tables(tables: Mapping[str, Table]) -> list[dict[str, Any]]:
    return [
        {"name": name, "axes": table.axes, "values": table.values}
        | ({"interpolation": table.interpolation} if table.interpolation else {})
        for name, table in tables.items()
    ]


def _with_options(source: Mapping[Any, Any], request: Request) -> Table:
    field, keys = request.where, {str(key).strip().lower(): value for key, value in source.items()}
    for key in sorted(keys.keys() - {"file", "interpolation"}):
        raise InputError(f"{field}: unknown key '{printable(shorten(key))}'. {suggest(key, ('file', 'interpolation'))}")
    if "file" not in keys:
        raise InputError(f'{field}: name its source, as in {{ file = "curve.csv", interpolation = "step" }}.')
    table, given = _dated(keys["file"], request), keys.get("interpolation")
    if given is None:
        return table
    field += ".interpolation"
    listed = given if isinstance(given, list | tuple) else [given] * len(table.axes)
    if len(listed) != len(table.axes):
        raise InputError(f"{field}: give one kind, or one for each of the table's {len(table.axes)} argument(s).")
    kinds = tuple(re.sub(r"^log[-_ ]?", "log-", str(kind).strip().lower()) for kind in listed)
    for kind in (kind for kind in kinds if kind not in INTERPOLATIONS):
        raise InputError(f"{field}: '{printable(shorten(kind))}' is not known. {suggest(kind, INTERPOLATIONS)}")
    if LOG_LINEAR in kinds and set(kinds) - {LOG_LINEAR, STEP}:
        raise InputError(f"{field}: log-linear takes the logarithm of all values, so it mixes only with step.")
    if LOG_LINEAR in kinds and table.values.min() <= 0:
        raise InputError(f"{field}: log-linear needs positive values, and some are not. Choose another kind.")
    table = table._replace(interpolation=() if set(kinds) == {LINEAR} else kinds)
    if not isinstance(keys["file"], tuple) or request.arguments is not None:  # A store's was checked before.
        check_overshoot(table, request.where)
    return table


def _dated(source: Any, request: Request) -> Table:
    """Dates are knots if the problem has a start. Beside a column of times they may be notes, which are dropped."""
    if isinstance(source, Table):
        return on_calendar(source, request)
    has_start = request.calendar.start is not None
    try:
        table = _table(source, request._replace(dates=has_start))
    except InputError as error:
        try:
            table = _table(source, request._replace(dates=not has_start))
        except InputError as other:
            raise (other if NEEDS_START in str(other) else error) from None
        if not (has_start and table.reading and TEXT_COLUMNS in table.reading.dropped):
            raise
    return table


def _table(source: Any, request: Request) -> Table:
    field = request.where
    if isinstance(source, str | os.PathLike):
        where = f"{field}: {printable(shorten(os.fspath(source), 200))}"
        if os.path.exists(source) and not os.path.isfile(source):  # Reading a pipe or a device may never end.
            raise InputError(f"{where}: this is not a plain file. Name a CSV file.")
        return read_table(Path(source), request._replace(where=where))
    if isinstance(source, tuple | list) and source:
        return from_arrays(request, source, [""] * len(source), "arrays")
    if hasattr(source, "dims") and hasattr(source, "dtype"):
        return from_xarray(source, request)
    if hasattr(source, "axes") and hasattr(source, "to_numpy"):
        return from_pandas(source, request)
    raise InputError(
        f"{field}: give the path of a CSV file, an xarray.DataArray, a pandas object, or a tuple (knots, ..., values)."
    )


def beside(folder: Path, name: str, written: Any, trusted: bool) -> Path:
    """The file that a problem file in `folder` names. Unless the user typed it, it must lie within that folder."""
    field = f"tables.{printable(shorten(name))}"
    if not isinstance(written, str) or not written.strip() or "\0" in written:
        raise InputError(f'{field}: give the name of a CSV file, as in vol = "surface.csv".')
    path = folder / os.path.expanduser(written.strip().replace("\\", "/"))
    parts = Path(os.path.relpath(os.path.realpath(path), os.path.realpath(folder))).parts
    if not trusted and any(part.startswith(".") and not _is_mounted(part) for part in parts):
        raise InputError(
            f"{field}: {printable(shorten(written, 200))} is hidden or lies outside the problem file's folder, where a "
            f"problem file may not read. Copy it into that folder, or name it yourself: --set {field}=PATH."
        )
    return path


def _is_mounted(part: str) -> bool:
    """Kubernetes keeps the files of a ConfigMap in a folder named like ..2026_01_31_12_00_00.123."""
    return part.startswith("..") and part[2:3].isdigit()
