"""What `bsde eval` prints."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from bsde_pipeline.arrays import within
from bsde_pipeline.cli import tables
from bsde_pipeline.solution.datasets import frame_of, grid_of, stored_breaks
from bsde_pipeline.solution.evaluation import GREEKS, evaluate
from bsde_pipeline.solvers.grid.surface import SLACK
from bsde_pipeline.storage.reading import open_dataset

_NEXT_TO_A_KINK = 0.1
"""The share of the way to a kink or an event that the estimate for other times leaves out."""


def print_values(
    store: str, at: Sequence[str], time: float | None, with_z: bool, with_greeks: bool, style: str
) -> None:
    ds, _ = grid_of(open_dataset(store))
    frame, facts, report = frame_of(ds), ds.attrs["problem"], ds.attrs.get("report", {})
    time, points = (
        frame.answer_time if time is None else time,
        tables.parse_points(at, frame.dimensions(facts["dimension"])),
    )
    asked = ["z"] * with_z + [*GREEKS] * with_greeks
    values = {name: evaluate(ds, time, *points, variable=name) for name in ("u", *asked)}
    inside, barred = within(np.array(facts["domain"]), points), abs(frame.flipped(time)) <= SLACK * frame.horizon
    error, estimates = float(ds["error"]) if "error" in ds and barred else math.nan, report.get("estimates", {})
    if barred:
        known = {f"{name}_error": estimates[name] for name in asked if name in estimates}
    else:
        known = {"u_error": estimates["later_times"]} if estimates and _covered(ds.attrs, frame.flipped(time)) else {}
    rows = [
        tables.row(time, x, values["u"][index], error if inside[index] else math.nan)
        | {name: values[name][..., index].tolist() for name in asked}
        | (known if inside[index] else {})
        for index, x in enumerate(points.T)
    ]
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


def _covered(attributes: Mapping[str, Any], t: float) -> bool:
    """Whether the estimate for other times holds at this one, as the solver counts it."""
    breaks = stored_breaks(attributes)
    kinks = np.unique([0.0, *breaks["rough"], *breaks["events"]])
    return not ((kinks[1:] - _NEXT_TO_A_KINK * np.diff(kinks) < t) & (t <= kinks[1:])).any()


def _details(row: tables.Row, axes: Sequence[str]) -> Iterator[str]:
    def line(label: str, name: str, *index: int) -> str:
        text = f"{label:<14} {np.array(row[name])[index]:.6g}"
        if f"{name}_error" not in row:
            return text
        error = np.array(row[f"{name}_error"], dtype=float)[index]
        return f"{text:<28} estimated error {f'{error:.2g}' if np.isfinite(error) else 'unbounded'}"

    if "u_error" in row:
        yield line("u", "u")
    if "gradient" in row:
        yield from (line(f"∂u/∂{name}", "gradient", axis) for axis, name in enumerate(axes))
        for one, other in itertools.combinations_with_replacement(range(len(axes)), 2):
            below = f"∂{axes[one]}²" if one == other else f"∂{axes[one]}∂{axes[other]}"
            yield line(f"∂²u/{below}", "hessian", one, other)
        yield line("∂u/∂t", "time_derivative")
