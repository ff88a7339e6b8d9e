"""A solution's values anywhere in its box and horizon."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from bsde_pipeline.arrays import Array, within
from bsde_pipeline.errors import InputError, place, suggest
from bsde_pipeline.solution.datasets import surface_of
from bsde_pipeline.solvers.grid.surface import SLACK, Surface

if TYPE_CHECKING:
    import xarray as xr

_NON_NEGATIVE = ("stderr", "samples", "capped", "truncated")


def evaluate(ds: "xr.Dataset", t: ArrayLike, *x: ArrayLike, variable: str = "u") -> Array:
    """The solution at any time and place, through the run's own interpolant.

    Between stored times it is interpolated by a cubic, which never spans an event, or a jump or a bend of a
    coefficient. At an event's time it gives the value just before. It keeps to the obstacles, and is exact on a
    Dirichlet face and at the horizon, where those are formulas. A time outside the horizon, a point outside the grid's
    box, or a step that is not done raises `InputError`. The error bar holds on the domain; the padding is less
    accurate.

    Args:
        ds: A solution, from `solve`, `open_solution` or `xarray.open_zarr`.
        t: Times.
        *x: One argument per coordinate. All of them and `t` broadcast together.
        variable: "u", "z" or another variable of the dataset.

    Returns:
        An array of the broadcast shape. For "z", the components lie on an extra first axis, as coordinates do in x.
    """
    surface = surface_of(ds)
    grid = surface.grid
    if variable not in ds.data_vars:
        raise InputError(f"variable: the dataset has no '{variable}'. {suggest(variable, map(str, ds.data_vars))}")
    if len(x) != len(grid.box):
        raise InputError(
            f"x: this solution has {len(grid.box)} coordinate(s), so give one argument each, not {len(x)}."
        )
    try:
        times, *coordinates = np.broadcast_arrays(*(np.asarray(each, dtype=float) for each in (t, *x)))
    except (TypeError, ValueError) as error:
        raise InputError(f"t and x must be numbers, or arrays that broadcast together: {error}") from None
    points = np.stack(coordinates).reshape(len(x), -1)
    require_inside(ds, grid.box, times.ravel(), points)
    if variable == "error":
        return np.full(times.shape, _error_bar(ds, times, points))[()]
    with np.errstate(all="ignore"):
        if variable == "u":
            return solution_at(ds, surface, times.ravel(), points).reshape(times.shape)[()]
        if variable == "exercise":  # A mark is that of the nearest stored time and grid point.
            times = surface.times[np.searchsorted((surface.times[1:] + surface.times[:-1]) / 2, times)]
        values = surface.values(variable, times.ravel(), points)
    values = np.clip(values.round(), -1, 1) + 0.0 if variable == "exercise" else values
    values = np.maximum(values, 0) if variable in _NON_NEGATIVE else values
    return values.reshape((-1, *times.shape) if variable == "z" else times.shape)[()]


def require_inside(ds: "xr.Dataset", box: Array, t: Array, x: Array) -> None:
    horizon = ds.attrs["problem"]["horizon"]
    for late in t[~((t >= -SLACK * horizon) & (t <= (1 + SLACK) * horizon))]:
        raise InputError(f"t = {late:g} is outside the horizon. Give a time in [0, {horizon:g}].")
    for index in np.flatnonzero(~within(box, x)):
        axis = np.argmax(np.maximum(box[:, 0] - x[:, index], x[:, index] - box[:, 1]) / np.diff(box)[:, 0])
        raise InputError(
            f"{place(None, x[:, index])} is outside the grid's box, where x[{axis}] runs from {box[axis, 0]:.6g} to "
            f"{box[axis, 1]:.6g}. Solve on a domain that holds this point."
        )


def solution_at(ds: "xr.Dataset", surface: Surface, t: Array, x: Array) -> Array:
    """u at times of shape (n,) and points of shape (d, n). An obstacle that was a Python function is interpolated."""
    u = surface.u(t, x)
    for name, bounded in (("obstacle", np.maximum), ("upper_obstacle", np.minimum)):
        u = bounded(u, surface.values(name, t, x)[0]) if name in ds.data_vars else u
    return u


def _error_bar(ds: "xr.Dataset", t: Array, x: Array) -> float:
    if (t > SLACK * ds.attrs["problem"]["horizon"]).any() or not within(
        np.array(ds.attrs["problem"]["domain"]), x
    ).all():
        raise InputError(
            "error: the bar covers u at time 0 on the domain. There is none at other times or in the padding."
        )
    return float(ds["error"].max())  # where() spreads it over the grid.
