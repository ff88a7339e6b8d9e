"""A solution's values anywhere in its box and horizon."""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from bsde_pipeline import grids
from bsde_pipeline.arrays import Array, within
from bsde_pipeline.errors import InputError, place, printable, suggest
from bsde_pipeline.problem import Coefficient, Problem
from bsde_pipeline.storage.schema import check_format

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

    Between stored times it is interpolated by a cubic, which never spans a jump or a bend of a coefficient. A time
    outside the horizon, a point outside the grid's box, or a step that is not done raises `InputError`. The error bar
    holds on the domain; the padding is less accurate.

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
    values = _interpolate(ds, variable, grid, times.ravel(), points)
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


def _stencils(stored: Array, t: Array, bends: Sequence[float], jumps: Sequence[float]) -> tuple[Array, Array]:
    """For each of t, the first and the last of the stored times to interpolate through, as indices.

    They span none of `bends`. A stored time among `jumps` holds the value just after it, so it serves only later times.
    """
    after = np.clip(np.searchsorted(stored, t), 0, len(stored) - 1)
    edges = np.union1d([0, len(stored) - 1], np.flatnonzero(np.isin(stored, bends)))
    stretch = np.searchsorted(edges, after)
    low, high = edges[np.maximum(stretch - 1, 0)], edges[stretch]
    high = np.maximum(high - np.isin(stored[high], jumps), low)
    first = np.maximum(np.minimum(after - 2, high - 3), low)
    last = np.minimum(first + 3, high)
    nearest = np.searchsorted((stored[1:] + stored[:-1]) / 2, t)
    on = np.abs(stored[nearest] - t) <= _SLACK * stored[-1]
    for missing in t[~on & ((t < stored[0]) | (t > stored[-1]))]:
        raise InputError(f"t = {missing:g} is outside the times in this selection. Pass the whole dataset.")
    return np.where(on, nearest, first), np.where(on, nearest, last)


def _interpolate(ds: "xr.Dataset", variable: str, grid: grids.Grid, t: Array, x: Array) -> Array:
    """Shape (components, n)."""
    data, breaks = ds[variable], ds.attrs.get("breaks", {})
    data = data if "time" in data.dims else data.expand_dims("time")
    space = dict.fromkeys(dimension for dimension, _ in grid.coordinates().values())
    data, stored = data.transpose("time", ..., *space), data["time"].values
    first, last = _stencils(stored, t, breaks.get("any", []), breaks.get("diffusion", []) if variable == "z" else [])

    @lru_cache(8)
    def read(index: int) -> Array:
        try:
            return data[index].values.reshape(-1, grid.size)
        except (ValueError, RuntimeError):  # A checksum failed.
            return np.full((1, grid.size), np.nan)

    # In an unfinished run, times just after the last finished step look only forwards.
    for start in np.unique(first[last > first + 1]):
        if np.isnan(read(start)).any():
            first[(first == start) & (last > first + 1) & (t > stored[start + 1])] += 1
    # From a kink or a jump of g, the solution moves like the root of the time that is left.
    power = 0.5 if breaks.get("terminal") else 1
    at, nodes = (np.maximum(ds.attrs["problem"]["horizon"] - each, 0) ** power for each in (t, stored))
    result, stencils = np.zeros((data.sizes.get("component", 1), len(t))), first[:, None] + np.arange(4)
    stencils = np.where(stencils <= last[:, None], stencils, -1)
    for index in np.unique(stencils[stencils >= 0]):
        if np.isnan(read(index)).any():
            raise _not_done(ds, stored[index])
        users = np.flatnonzero((first <= index) & (index <= last))
        others, unused = nodes[stencils[users]], np.isin(stencils[users], (index, -1))
        factors = np.where(unused, 1.0, (at[users, None] - others) / np.where(unused, 1.0, nodes[index] - others))
        for component, values in zip(result, read(index), strict=True):
            component[users] += factors.prod(axis=1) * grid.fit(values)(x[:, users])
    return result


def _not_done(ds: "xr.Dataset", time: float) -> InputError:
    if ds.attrs["status"] == "blow-up":
        return InputError(f"There is no solution at t = {time:.6g}. {printable(ds.attrs['report']['warnings'][0])}")
    return InputError(
        f"The step at t = {time:.6g} is not done, or its data is missing or damaged. "
        "Run the same 'bsde solve' again to finish the store."
    )


def stored_exact(facts: Mapping[str, Any]) -> Coefficient | None:
    """The exact solution in a dataset's `problem` attribute, if it was given as a formula."""
    if isinstance(facts.get("exact", {}), dict):
        return None
    return Problem(**{**facts, "drift": 0, "diffusion": 0, "driver": 0, "terminal": 0}).exact
