"""Points in, and values out as text, JSON or CSV."""

import csv
import json
import math
import re
import sys
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from bsde_pipeline.arrays import Array, within
from bsde_pipeline.errors import InputError, printable, shorten
from bsde_pipeline.problem.formulas.parser import Scope

Row = dict[str, Any]


def style(as_json: bool, as_csv: bool) -> str:
    if as_json and as_csv:
        raise InputError("--json and --csv: choose one.")
    return "json" if as_json else "csv" if as_csv else "text"


def parse_points(texts: Sequence[str], dimension: int) -> Array:
    """Points of shape (d, n). A coordinate may be a constant formula, such as pi/2."""
    points = []
    for text in texts:
        parts = text.strip().removeprefix("[").removesuffix("]").split(",")
        try:
            values = [Scope({}).parse("--at", part).value for part in parts]
        except InputError as error:
            cause = re.split(r"\.\s|\.$", str(error))[0]
            raise InputError(f"{cause}. Each coordinate must be a finite number, as in 1.5 or pi/2.") from None
        if len(values) not in (1, dimension) or any(value is None or value.ndim for value in values):
            raise InputError(
                f"--at {shorten(text)}: a point here has {dimension} coordinate(s). Separate them with commas, write "
                "decimals with a point, and repeat --at for more points."
            )
        points.append(np.broadcast_to(np.array(values, dtype=float), dimension))
    return np.stack(points, axis=1)


def row(time: float, x: Array, u: float, error: float = math.nan) -> Row:
    known = {"error": float(error)} if math.isfinite(error) else {}
    return {"time": time, "x": x.tolist(), "u": float(u) if math.isfinite(u) else None, **known}


def solution_rows(store: str, at: Sequence[str], time: float, with_z: bool) -> list[Row]:
    from bsde_pipeline.solution.evaluation import evaluate
    from bsde_pipeline.storage.reading import open_dataset

    ds = open_dataset(store)
    points, domain = parse_points(at, ds.attrs["problem"]["dimension"]), np.array(ds.attrs["problem"]["domain"])
    values = evaluate(ds, time, *points)
    inside = within(domain, points)
    error = float(ds["error"]) if "error" in ds and time == 0 else math.nan
    rows = [
        row(time, x, u, error if covered else math.nan) for x, u, covered in zip(points.T, values, inside, strict=True)
    ]
    if with_z:
        for each, z in zip(rows, evaluate(ds, time, *points, variable="z").T, strict=True):
            each["z"] = z.tolist()
    warn(ds.attrs.get("report", {}).get("warnings", []))
    if "report" not in ds.attrs:
        warn(["This run is not finished, so these values may come from a first, coarse pass."])
    if not inside.all():
        warn(["A point lies outside the domain, in the grid's padding, where values are less accurate."])
    return rows


def warn(texts: Iterable[str]) -> None:
    for text in texts:
        print(printable(f"Warning: {text}"), file=sys.stderr)


def print_rows(rows: Sequence[Row], style: str) -> None:
    if style == "json":
        print(json.dumps(rows))
    elif style == "csv":
        flat = [dict(_columns(each)) for each in rows]
        writer = csv.DictWriter(sys.stdout, max(([*each] for each in flat), key=len), lineterminator="\n")
        writer.writeheader()
        writer.writerows(flat)
    else:
        for each in rows:
            value = "no estimate" if each["u"] is None else f"{each['u']:.8g}"
            error = f" ± {each['error']:.2g}" if "error" in each else ""
            z = f", z = [{_listed(each['z'])}]" if "z" in each else ""
            print(f"u({each['time']:g}, [{_listed(each['x'])}]) = {value}{error}{z}")


def _listed(values: Sequence[float]) -> str:
    shown = [f"{value:.6g}" for value in values]
    return ", ".join(shown if len(shown) <= 8 else [*shown[:2], "...", shown[-1]])


def _columns(values: Row) -> Iterable[tuple[str, Any]]:
    for name, value in values.items():
        if isinstance(value, list):
            yield from ((f"{name}{index}", entry) for index, entry in enumerate(value))
        else:
            yield name, value
