"""Read a solution's sensitivities."""

import math
from typing import TYPE_CHECKING

import numpy as np

from bsde_pipeline.arrays import Array, within
from bsde_pipeline.errors import InputError, printable, shorten, suggest
from bsde_pipeline.grids import Grid
from bsde_pipeline.problem.formulas.tokens import normal_name
from bsde_pipeline.solution.datasets import frame_of
from bsde_pipeline.solvers.grid.surface import SLACK

if TYPE_CHECKING:
    import xarray as xr

SENSITIVITIES = ("sensitivity", "sensitivity_error")


def labels_of(ds: "xr.Dataset") -> list[str]:
    """Of the numbers that a finished dataset has sensitivities to."""
    has_any = "sensitivities" in ds.attrs and "sensitivity" in ds and "parameter" in ds.coords
    has_any &= "report" in ds.attrs or "over" in ds.attrs  # A sweep has them member by member.
    return [*map(str, np.atleast_1d(ds["parameter"].values))] if has_any else []


def sensitivity_at(ds: "xr.Dataset", grid: Grid, variable: str, parameter: str | None, t: Array, x: Array) -> Array:
    """For one unknown, at the solver's times of shape (n,). A list's or a table's own axes come first."""
    frame = frame_of(ds)
    if not labels_of(ds):
        mend = "Finish the run." if "sensitivities" in ds.attrs else "Name the parameters in solver.sensitivities."
        raise InputError(f"variable: this solution has no sensitivities. {mend}")
    if variable not in ds:
        raise InputError(f"variable: this solution has no '{variable}', since it has no error bar.")
    if (t > SLACK * frame.horizon).any():
        raise InputError(f"t: sensitivities are known at time {frame.answer_time:g} alone.")
    rows, shape = _rows(ds, parameter)
    data = ds[variable] if "parameter" in ds.dims else ds[variable].expand_dims("parameter")
    data = data.isel(parameter=rows)
    if variable == "sensitivity_error":
        if not within(np.array(ds.attrs["problem"]["domain"]), x).all():
            raise InputError(f"{variable}: the bar covers the domain. There is none in the padding.")
        return np.repeat(data.values.reshape(*shape, 1), len(t), axis=-1)
    space = ["point"] if grid.knots is None else frame.dimensions(len(x))
    table = data.transpose("parameter", *space).values.reshape(len(rows), -1)
    found = [np.full(len(t), np.nan) if np.isnan(row).any() else grid.fit(row)(x) for row in table]
    return np.reshape(found, (*shape, len(t)))


def _rows(ds: "xr.Dataset", parameter: str | None) -> tuple[list[int], list[int]]:
    """The places along `parameter` that a name or a label means, and their shape."""
    labels, shapes = labels_of(ds), ds.attrs["sensitivities"]
    if parameter is None and len(shapes) > 1:
        raise InputError(f"parameter: name the one that you mean. Known: {shorten(', '.join(shapes), 400)}.")
    name = next(iter(shapes)) if parameter is None else normal_name(str(parameter))
    if name in labels:
        return [labels.index(name)], []
    if name not in shapes:
        raise InputError(printable(f"parameter: there is no sensitivity to '{shorten(name)}'. {suggest(name, shapes)}"))
    rows = [row for row, label in enumerate(labels) if label.startswith((f"{name}(", f"{name}["))]
    if len(rows) != math.prod(shapes[name]):
        raise InputError(f"parameter: this selection lacks some of '{name}'. Pass the whole dataset.")
    return rows, shapes[name]
