"""Problem files: TOML as people save it, with overrides from the command line."""

import os
import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from bsde_pipeline.errors import InputError, printable, shorten, suggest
from bsde_pipeline.problem import Problem
from bsde_pipeline.problem.formulas.tokens import normal_name
from bsde_pipeline.problem.settings import Settings, of_each_unknown
from bsde_pipeline.problem.tables.sources import beside
from bsde_pipeline.problem.text import plain_signs, read_text

MAX_BYTES = 1_000_000
MAX_KEY_PARTS = 100

_TABLES = ("problem", "parameters", "tables", "solver")


def load(path: str | os.PathLike[str], overrides: Iterable[str] = ()) -> tuple[Problem, Settings]:
    """Read a problem file.

    Args:
        path: A TOML file with the tables [problem], [parameters], [tables] and [solver].
        overrides: Changes to its keys, each written like "solver.grid.level=5".
    """
    tables = _fold(_parse(read_text(Path(path), str(path), "problem file", MAX_BYTES), path))
    typed = [_override(tables, override) for override in overrides]
    for name, table in tables.items():
        if name not in _TABLES or not isinstance(table, dict):
            raise InputError(
                f"{path}: '{shorten(name)}' is not a table of a problem file. {suggest(name, _TABLES)} "
                "Every key goes under one of these headings, such as [problem]."
            )
    if "problem" not in tables:
        raise InputError(f"{path}: there is no [problem] table. 'bsde init FILE' writes an example.")
    for name, key in (("problem", "parameters"), ("problem", "self"), ("solver", "self")):
        if key in tables.get(name, {}):
            raise InputError(f"{name}: unknown key '{key}'. Names of your own go in a [parameters] table.")
    if "tables" in tables["problem"]:
        raise InputError("problem: unknown key 'tables'. Data files go in a [tables] table of their own.")
    files = {
        name: _source(Path(path).parent, name, written, bool({("tables", name), ("tables", name, "file")} & {*typed}))
        for name, written in tables.get("tables", {}).items()
    }
    problem = Problem(**tables["problem"], parameters=tables.get("parameters"), tables=files)
    settings = Settings(**tables.get("solver", {}))
    of_each_unknown(settings, problem.unknowns)
    return problem, settings


def _source(folder: Path, name: str, written: Any, trusted: bool) -> Any:
    if isinstance(written, dict):
        keys = {key.strip().lower(): value for key, value in written.items()}
        return keys | ({"file": beside(folder, name, keys["file"], trusted)} if "file" in keys else {})
    return beside(folder, name, written, trusted)


def _parse(text: str, path: object) -> dict[str, Any]:
    # The TOML parser takes quadratic time and memory in the parts of a dotted key.
    if any(
        line.partition("=")[0].count(".") > MAX_KEY_PARTS
        for line in re.findall(r"(?m)^\s*\[*[\w\"'].*", text)
        if "," not in line.partition("=")[0]
    ):
        raise InputError(f"{path}: a key is nested too deep. The limit is {MAX_KEY_PARTS} parts.")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: lists are nested too deep. A matrix needs two levels.") from None
    except ValueError as error:
        found = re.search(r"at line (\d+)", str(error))
        line = (text.split("\n")[int(found[1]) - 1] if found else text.rstrip().rpartition("\n")[2]).strip()
        shown = printable(shorten(line, 120))
        raise InputError(f"{path}: this is not valid TOML: {error}.\n    {shown}\n{_mend(line, error)}") from None


def _mend(line: str, error: Exception) -> str:
    if "overwrite" in str(error) or "twice" in str(error):
        return "Each key and each table may stand only once."
    if re.search(r"\d[-/.]\d\d?[-/.]\d", line):
        return "Write a date that the calendar has, with the year first and two digits for month and day: 2026-01-31."
    if re.search(r"[=,\[]\s*\d+[DWMYdwmy]\b", line):
        return 'Put a tenor in quotes, as in "3M".'
    if re.search(r"=\s*[-+]?\d+,\d", line):
        return "Write decimals with a point, not a comma, and no thousands separator."
    if re.search(r"[=,\[]\s*[-+]?\.\d|\d\.\s*($|[,\]])", line):
        return "Put a digit on both sides of a decimal point, as in 0.5 and 1.0."
    return 'Write key = value, with formulas and words in quotes, as in driver = "-0.05*y".'


def _fold(table: dict[str, Any], path: tuple[str, ...] = ()) -> dict[str, Any]:
    """Trim keys and put them in lower case. Parameters and tables keep theirs, since K and k may differ."""
    folded: dict[str, Any] = {}
    for key, value in table.items():
        name = normal_name(key) if path in (("parameters",), ("tables",)) else key.strip().lower()
        if name in folded:
            raise InputError(f"{'.'.join([*path, name])}: this key stands twice, in two spellings. Keep one.")
        folded[name] = (
            _fold(value, (*path, name)) if isinstance(value, dict) and len(path) < 2 and name != "controls" else value
        )
    return folded


def _override(tables: dict[str, Any], override: str) -> tuple[str, ...]:
    """Apply it, and give the key that it set."""
    key, equals, text = (part.strip() for part in plain_signs(override).partition("="))
    *path, last = (part.strip() for part in key.split("."))
    names, path = path, [part.lower() for part in path]
    if not equals or not path or path[0] not in _TABLES:
        raise InputError(
            f"--set {shorten(override)}: write TABLE.KEY=VALUE, where TABLE is problem, parameters, tables or solver, "
            "as in solver.steps=20."
        )
    if len(path) == 2 and path[0] == "tables" and isinstance(files := tables.setdefault("tables", {}), dict):
        path[1] = _own_name("tables", normal_name(names[1]), tables, text)
        if isinstance(files.get(path[1]), str):
            files[path[1]] = {"file": files[path[1]]}
    table = tables
    for part in path:
        table = table.setdefault(part, {})
        if not isinstance(table, dict):
            raise InputError(f"--set {shorten(override)}: '{part}' holds a value, so it has no keys.")
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        value = text
    name = _own_name(path[0], normal_name(last), tables, text) if path in (["parameters"], ["tables"]) else last.lower()
    name = next((key for key in table if key.lower() == name), last) if path[-1] == "controls" else name
    keeps_options = path == ["tables"] and isinstance(table.get(name), dict) and isinstance(value, str)
    table[name] = table[name] | {"file": value} if keeps_options else value
    return *path, name


def _own_name(table: str, name: str, tables: dict[str, Any], text: str) -> str:
    """The parameter or table that an override means. A misspelt one would otherwise change nothing, in silence."""
    known = tables[table]
    other_case = [key for key in known if key.lower() == name.lower()]
    if name not in known and len(other_case) == 1:
        return other_case[0]
    if name not in known and not re.search(
        rf"\b{re.escape(name)}\b", repr([tables.get("problem"), tables.get("parameters")])
    ):
        raise InputError(f"--set {table}.{name}={shorten(text)}: no formula uses '{name}'. {suggest(name, known)}")
    return name
