"""What `bsde eval` prints."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from bsde_pipeline.arrays import Array, within
from bsde_pipeline.cli import tables
from bsde_pipeline.solution.datasets import frame_of, grid_of, is_barred, unknowns_of
from bsde_pipeline.solution.evaluation import GREEKS, evaluate
from bsde_pipeline.solution.policies import controls_of
from bsde_pipeline.solution.sensitivities import labels_of
from bsde_pipeline.solvers.grid.surface import SLACK
from bsde_pipeline.storage.reading import open_dataset

if TYPE_CHECKING:
    import xarray as xr


def print_values(store: str, at: Sequence[str], when: str | None, with_z: bool, with_greeks: bool, style: str) -> None:
    ds, _ = grid_of(open_dataset(store))
    frame, facts, report = frame_of(ds), ds.attrs["problem"], ds.attrs.get("report", {})
    time, points = (
        frame.moment(when, "--time"),
        tables.parse_points(at, frame.dimensions(facts["dimension"])),
    )
    asked = ["z"] * with_z + [*GREEKS] * with_greeks
    inside = within(np.array(facts["domain"]), points)
    by_unknown = [_rows(own, name, time, points, asked) for name, own in unknowns_of(ds).items()]
    rows = [row for at_point in zip(*by_unknown, strict=True) for row in at_point]
    if frame.calendar.start:
        rows = tables.dated(rows, frame.calendar.knowing(when or ds.attrs.get("horizon_date")).label(time))
    tables.warn(report.get("warnings", []))
    if not report:
        tables.warn(["This run is not finished, so these values may come from a first, coarse pass."])
    if not inside.all():
        tables.warn(["A point lies outside the domain, in the grid's padding, where values are less accurate."])
    if style != "text":
        tables.print_rows(rows, style, frame.names)
        return
    for row in rows:
        tables.print_rows([row], style, frame.names)
        for line in _details(row, frame.names or (["x"] if len(points) == 1 else frame.dimensions(len(points)))):
            print(f"  {line}")


def _rows(ds: "xr.Dataset", unknown: str, time: float, points: Array, asked: list[str]) -> list[tables.Row]:
    """For one unknown."""
    frame, estimated = frame_of(ds), [f"{name}_error" for name in ("u", *asked) if name != "z"]
    values = {name: evaluate(ds, time, *points, variable=name) for name in ("u", *asked, *estimated)}
    best = {name: evaluate(ds, time, *points, variable=name) for name in controls_of(ds.attrs["problem"]) if name in ds}
    barred = is_barred(ds, frame.flipped(time))
    u, bar = values.pop("u"), values.pop("u_error") if barred else np.full(points.shape[1], math.nan)
    sensitivities = _sensitivities(ds, time, points)
    return [
        tables.row(time, x, u[index], bar[index], unknown)
        | sensitivities[index]
        | {
            name: tables.finite(array[..., index])
            for name, array in values.items()
            if not np.isnan(array[..., index]).all()
        }
        | ({"controls": {name: tables.finite(row[index]) for name, row in best.items()}} if best else {})
        for index, x in enumerate(points.T)
    ]


def _sensitivities(ds: "xr.Dataset", time: float, points: Array) -> list[tables.Row]:
    """For each point. They are known at the answer's time, and their bars on the domain."""
    frame, labels = frame_of(ds), labels_of(ds)
    if not labels or abs(frame.flipped(time)) > SLACK * frame.horizon or ds.attrs["status"] == "blow-up":
        return [{}] * points.shape[1]
    by_name = (
        evaluate(ds, time, *points, variable="sensitivity", parameter=name) for name in ds.attrs["sensitivities"]
    )
    values = np.concatenate([found.reshape(-1, points.shape[1]) for found in by_name])
    barred = within(np.array(ds.attrs["problem"]["domain"]), points) & ("sensitivity_error" in ds)
    return [
        tables.sensitivities(labels, own, ds["sensitivity_error"].values if has_bar else None)
        for own, has_bar in zip(values.T, barred, strict=True)
    ]


def _size(error: float | None) -> str:
    return "unbounded" if error is None else f"{error:.2g}"


def _details(row: tables.Row, axes: Sequence[str]) -> Iterator[str]:
    def line(label: str, name: str, *index: int) -> str:
        text = f"{label:<14} {np.array(row[name], dtype=float)[index]:.6g}"
        if f"{name}_error" not in row:
            return text
        return f"{text:<28} estimated error {_size(np.array(row[f'{name}_error'])[index])}"

    yield from (f"{name:<14} {value:.6g}" for name, value in row.get("controls", {}).items() if value is not None)
    if "u_error" in row:
        yield f"estimated error {_size(row['u_error'])}"
    if "gradient" in row:
        yield from (line(f"∂u/∂{name}", "gradient", axis) for axis, name in enumerate(axes))
        for one, other in itertools.combinations_with_replacement(range(len(axes)), 2):
            below = f"∂{axes[one]}²" if one == other else f"∂{axes[one]}∂{axes[other]}"
            yield line(f"∂²u/{below}", "hessian", one, other)
        yield line("∂u/∂t", "time_derivative")
    yield from (f"{label:<14} {text}" for label, text in tables.sensitivity_lines(row))
