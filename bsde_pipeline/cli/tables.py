"""Points in, and values out as text, JSON or CSV."""

import csv
import json
import math
import re
import sys
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.errors import InputError, printable, shorten, suggest
from bsde_pipeline.problem.formulas.parser import Scope
from bsde_pipeline.solution.export import cell

Row = dict[str, Any]

_FAR_OUTSIDE, _EXACT_TO = 2, 1e-9
"""A true error counts from this multiple of the bar, plus this share of u, to which a formula for it may be off."""


def style(as_json: bool, as_csv: bool) -> str:
    if as_json and as_csv:
        raise InputError("--json and --csv: choose one.")
    return "json" if as_json else "csv" if as_csv else "text"


def parse_points(texts: Sequence[str], axes: Sequence[str]) -> Array:
    """Points of shape (d, n). A coordinate may be a constant formula, such as pi/2."""
    points = []
    for text in texts:
        parts = text.strip().removeprefix("[").removesuffix("]").split(",")
        parts = _in_order(text, parts, axes) if "=" in text else parts
        try:
            values = [Scope({}).parse("--at", part).value for part in parts]
        except InputError as error:
            cause = re.split(r"\.\s|\.$", str(error))[0]
            raise InputError(f"{cause}. Each coordinate must be a finite number, as in 1.5 or pi/2.") from None
        if len(values) not in (1, len(axes)) or any(value is None or value.ndim for value in values):
            raise InputError(
                f"--at {shorten(text)}: a point here has {len(axes)} coordinate(s). Separate them with commas, write "
                "decimals with a point, and repeat --at for more points."
            )
        points.append(np.broadcast_to(np.array(values, dtype=float), len(axes)))
    return np.stack(points, axis=1)


def _in_order(text: str, parts: Sequence[str], axes: Sequence[str]) -> list[str]:
    """The values of parts such as S=100, in the order of the axes. No two names differ only in case."""
    where, known = printable(f"--at {shorten(text)}"), {name.lower(): axis for axis, name in enumerate(axes)}
    known |= {"x": 0} if len(axes) == 1 else {}
    form = printable(f"Give each coordinate once, as in {shorten(','.join(f'{name}=1.5' for name in axes))}.")
    values: dict[int, str] = {}
    for name, equals, value in ((piece.strip() for piece in part.partition("=")) for part in parts):
        if not equals:
            raise InputError(f"{where}: a value has no name. {form} Write decimals with a point.")
        if name.lower() not in known:
            mend = "Give the time with --time." if name.lower() in ("t", "time") else suggest(name, axes)
            raise InputError(printable(f"{where}: there is no coordinate '{shorten(name)}'. {mend}"))
        if known[name.lower()] in values:
            raise InputError(f"{where}: {name} stands twice. {form} Repeat --at for more points.")
        values[known[name.lower()]] = value
    for missing in (name for axis, name in enumerate(axes) if axis not in values):
        raise InputError(f"{where}: {printable(missing)} is missing. {form}")
    return [values[axis] for axis in range(len(axes))]


def row(time: float, x: Array, u: float, error: float = math.nan, unknown: str = "") -> Row:
    known = {"error": float(error)} if math.isfinite(error) else {}
    named = {"unknown": unknown} if unknown else {}
    return {"time": time, "x": x.tolist(), **named, "u": float(u) if math.isfinite(u) else None, **known}


def dated(rows: Iterable[Row], date: str) -> list[Row]:
    """With the date beside each one's time."""
    return [{"time": record["time"], "date": date, **record} for record in rows]


def finite(values: Array) -> Any:
    """As JSON holds them: an error that is unbounded is null."""
    return np.where(np.isfinite(values), values.astype(object), np.array(None)).tolist()


def sensitivities(labels: Sequence[str], values: Array, errors: Array | None) -> Row:
    """The part of a row that holds them by label. What is not finite is null."""
    return {
        name: {label: float(one) if math.isfinite(one) else None for label, one in zip(labels, numbers, strict=True)}
        for name, numbers in (("sensitivity", values), ("sensitivity_error", errors))
        if numbers is not None
    }


def sensitivity_lines(record: Row) -> Iterable[tuple[str, str]]:
    for label, value in record.get("sensitivity", {}).items():
        text = "not known" if value is None else f"{value:.6g}"
        if value is not None and "sensitivity_error" in record:
            error = record["sensitivity_error"][label]
            text += ", with an unbounded error" if error is None else f" ± {error:.2g}"
        yield printable(f"∂u/∂{label}"), text


def against_exact(true_error: float | None, bar: float | None, size: float) -> list[str]:
    """A warning if the given exact solution lies far outside the error bar of values of this size."""
    if true_error is None or bar is None or not true_error > _FAR_OUTSIDE * bar + _EXACT_TO * size:
        return []
    return [
        f"The result is off the given exact solution by {true_error:.1e}, but its error bar is {bar:.1e}. One of the "
        "two is wrong: 'bsde check' tests whether exact satisfies the equation."
    ]


def warn(texts: Iterable[str]) -> None:
    for text in texts:
        print(printable(f"Warning: {text}"), file=sys.stderr)


def print_rows(rows: Sequence[Row], style: str, names: Sequence[str] = ()) -> None:
    """`names` are those that the user gave the coordinates."""
    if style == "json":
        print(json.dumps(rows))
    elif style == "csv":
        flat = [{name: value for key in record for name, value in _columns(key, record[key], names)} for record in rows]
        writer = csv.DictWriter(sys.stdout, max(([*record] for record in flat), key=len), lineterminator="\n")
        writer.writeheader()
        writer.writerows({name: cell(value) for name, value in record.items()} for record in flat)
    else:
        for record in rows:
            value = "no estimate" if record["u"] is None else f"{record['u']:.8g}"
            error = f" ± {record['error']:.2g}" if "error" in record else ""
            z = f", z = [{listed(record['z'])}]" if "z" in record else ""
            point = listed(record["x"], names) if names else f"[{listed(record['x'])}]"
            when = record.get("date", f"{record['time']:g}")
            print(f"{record.get('unknown', 'u')}({when}, {point}) = {value}{error}{z}")


def listed(values: Sequence[float], names: Sequence[str] = ()) -> str:
    shown = [f"{names[axis]}={value:.6g}" if names else f"{value:.6g}" for axis, value in enumerate(values)]
    return ", ".join(shown if len(shown) <= 8 else [*shown[:2], "...", shown[-1]])


def _columns(key: str, value: Any, names: Sequence[str]) -> Iterable[tuple[str, Any]]:
    """A vector has a column for each entry, as in z0, and a matrix too, as in hessian0_1."""
    if isinstance(value, dict):
        prefix = "" if key == "controls" else f"{key}_"
        yield from ((printable(prefix + label), entry) for label, entry in value.items())
    elif not isinstance(value, list):
        yield key, value
    elif key == "x" and names:
        yield from zip(names, value, strict=True)
    else:
        for index, entry in enumerate(value):
            yield from _columns(f"{key}{index}{'_' * isinstance(entry, list)}", entry, ())
