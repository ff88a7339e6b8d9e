"""A solution's values anywhere in its box and horizon."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from bsde_pipeline import grids
from bsde_pipeline.arrays import Array, within
from bsde_pipeline.errors import InputError, place, suggest
from bsde_pipeline.problem import Coefficient, Problem
from bsde_pipeline.storage.layout import check_format

if TYPE_CHECKING:
    import xarray as xr

_SLACK = 1e-9
_NON_NEGATIVE = ("stderr", "samples", "capped", "truncated")


def grid_of(ds: "xr.Dataset") -> grids.Grid:
    if not hasattr(ds, "data_vars"):
        raise InputError("ds: expected a solution's whole dataset. For a store, pass bp.open_solution(path).")
    check_format(ds.attrs, "This dataset")
    names = [f"x{axis}" for axis in range(ds.attrs["problem"]["dimension"])]
    if all(name in ds.coords and ds[name].ndim == 1 for name in names):
        coordinates = [ds[name].values for name in names]
        count = len(coordinates[0]) if "point" in ds.dims else math.prod(map(len, coordinates))
        if count == ds.attrs["grid"]["size"] and all(np.isfinite(row).all() for row in coordinates):
            return grids.restore(ds.attrs["grid"], coordinates)
    raise InputError("The interpolant needs every grid point. Pass the whole dataset, not a selection in space.")


def evaluate(ds: "xr.Dataset", t: ArrayLike, *x: ArrayLike, variable: str = "u") -> Array:
    """The solution at any time and place, through the run's own interpolant.

    Between stored times it is interpolated by a cubic. A time outside the horizon, a point outside the grid's box, or a
    step that is not done raises `InputError`. The error bar holds on the domain; the padding is less accurate.

    Args:
        ds: A solution, from `solve`, `open_solution` or `xarray.open_zarr`.
        t: Times.
        *x: One argument per coordinate. All of them and `t` broadcast together.
        variable: "u", "z" or another variable of the dataset.

    Returns:
        An array of the broadcast shape. For "z", the components lie on an extra first axis, as coordinates do in x.
    """
    grid = grid_of(ds)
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
        return np.full(times.shape, float(ds["error"]))[()]
    values = _interpolate(ds[variable], grid, times.ravel(), points)
    values = np.maximum(values, 0) if variable in _NON_NEGATIVE else values
    return values.reshape((-1, *times.shape) if variable == "z" else times.shape)[()]


def require_inside(ds: "xr.Dataset", box: Array, t: Array, x: Array) -> None:
    horizon = ds.attrs["problem"]["horizon"]
    for late in t[~((t >= -_SLACK * horizon) & (t <= (1 + _SLACK) * horizon))]:
        raise InputError(f"t = {late:g} is outside the horizon. Give a time in [0, {horizon:g}].")
    for index in np.flatnonzero(~within(box, x)):
        axis = np.argmax(np.maximum(box[:, 0] - x[:, index], x[:, index] - box[:, 1]) / np.diff(box)[:, 0])
        raise InputError(
            f"{place(None, x[:, index])} is outside the grid's box, where x[{axis}] runs from {box[axis, 0]:.6g} to "
            f"{box[axis, 1]:.6g}. Solve on a domain that holds this point."
        )


def _interpolate(data: "xr.DataArray", grid: grids.Grid, t: Array, x: Array) -> Array:
    """Shape (components, n)."""
    data = data if "time" in data.dims else data.expand_dims("time")
    space = ["point"] if grid.knots is None else [f"x{axis}" for axis in range(len(x))]
    data, stored = data.transpose("time", ..., *space), data["time"].values
    nearest = np.searchsorted((stored[1:] + stored[:-1]) / 2, t)
    between = np.abs(stored[nearest] - t) > _SLACK * stored[-1]
    for missing in t[between & ((t < stored[0]) | (t > stored[-1]))]:
        raise InputError(f"t = {missing:g} is outside the times in this selection. Pass the whole dataset.")
    count = min(4, len(stored))
    first = np.clip(np.searchsorted(stored, t) - 2, 0, len(stored) - count)
    slices: dict[int, Array] = {}

    def read(index: int) -> Array:
        if index not in slices:
            try:
                slices[index] = data[index].values.reshape(-1, grid.size)
            except (ValueError, RuntimeError):  # A checksum failed.
                slices[index] = np.full((1, grid.size), np.nan)
            slices.pop(index - 2 * count, None)
        return slices[index]

    # In an unfinished run, times just after the last finished step look only forwards.
    for start in np.unique(first[between]):
        if start + count < len(stored) and np.isnan(read(start)).any():
            first[(first == start) & (t > stored[start + 1])] += 1
    result = np.zeros((data.sizes.get("component", 1), len(t)))
    for index in np.unique([*nearest[~between], *(first[between, None] + np.arange(count)).ravel()]):
        users = np.flatnonzero(np.where(between, (first <= index) & (index < first + count), nearest == index))
        if np.isnan(read(index)).any():
            raise InputError(
                f"The step at t = {stored[index]:.6g} is not done, or its data is missing or damaged. "
                "Run the same 'bsde solve' again to finish the store."
            )
        others = stored[first[users, None] + np.arange(count)]
        own = others == stored[index]
        factors = np.where(own, 1.0, (t[users, None] - others) / np.where(own, 1.0, stored[index] - others))
        weight = np.where(between[users], factors.prod(axis=1), 1.0)
        for component, values in zip(result, read(index), strict=True):
            component[users] += weight * grid.fit(values)(x[:, users])
    return result


def stored_exact(facts: Mapping[str, Any]) -> Coefficient | None:
    """The exact solution in a dataset's `problem` attribute, if it was given as a formula."""
    if isinstance(facts.get("exact", {}), dict):
        return None
    return Problem(**{**facts, "drift": 0, "diffusion": 0, "driver": 0, "terminal": 0}).exact
