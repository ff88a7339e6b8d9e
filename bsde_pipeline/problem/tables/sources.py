"""The `tables` of a problem: what a user may give for each, and the form in which a store keeps them."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bsde_pipeline.errors import InputError, printable, shorten
from bsde_pipeline.problem.formulas.tokens import normal_name
from bsde_pipeline.problem.tables.doubts import check_value_unit
from bsde_pipeline.problem.tables.objects import from_arrays, from_pandas, from_xarray
from bsde_pipeline.problem.tables.spreadsheet import read_table
from bsde_pipeline.problem.tables.table import MAX_VALUES, Request, Table, too_large
from bsde_pipeline.problem.tables.usage import calls_in


def read_tables(given: Any, formulas: Any = ()) -> dict[str, Table]:
    """From a mapping of names, or from the list that `stored_tables` gave, which can name no file.

    `formulas` holds the problem's, in any lists and mappings. Their calls tell a layout from one that looks the same.
    """
    if stored := isinstance(given, list):
        try:
            given = {table["name"]: (*table["axes"], table["values"]) for table in given}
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
        table = _table(source, Request(name, field, counts.pop() if len(counts) == 1 else None))
        if not isinstance(source, Table):
            check_value_unit(table, field, name, [call for call in calls if call.name == name])
        tables[name] = table._replace(reading=None) if stored else table
        if (size := size + tables[name].values.size) > MAX_VALUES:
            raise too_large(field)
    return tables


def stored_tables(tables: Mapping[str, Table]) -> list[dict[str, Any]]:
    return [{"name": name, "axes": table.axes, "values": table.values} for name, table in tables.items()]


def _table(source: Any, request: Request) -> Table:
    field = request.where
    if isinstance(source, Table):
        return source
    if isinstance(source, str | os.PathLike):
        where = f"{field}: {printable(shorten(os.fspath(source), 200))}"
        if os.path.exists(source) and not os.path.isfile(source):  # Reading a pipe or a device may never end.
            raise InputError(f"{where}: this is not a plain file. Name a CSV file.")
        return read_table(Path(source), request._replace(where=where))
    if isinstance(source, tuple | list) and source:
        return from_arrays(field, source, [""] * len(source), "arrays")
    if hasattr(source, "dims") and hasattr(source, "dtype"):
        return from_xarray(source, field)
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
