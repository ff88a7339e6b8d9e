"""Use a solution: values anywhere in its box and horizon, and paths of (X, Y, Z)."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from bsde_pipeline import grids
from bsde_pipeline.arrays import Array
from bsde_pipeline.branching.interval import Streams
from bsde_pipeline.branching.paths import Paths
from bsde_pipeline.errors import InputError, place, suggest
from bsde_pipeline.planning.survey import survey
from bsde_pipeline.problem import Coefficient, Problem
from bsde_pipeline.settings import Settings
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
    _require_inside(ds, grid.box, times.ravel(), points)
    if variable == "error":
        return np.full(times.shape, float(ds["error"]))[()]
    values = _interpolate(ds[variable], grid, times.ravel(), points)
    values = np.maximum(values, 0) if variable in _NON_NEGATIVE else values
    return values.reshape((-1, *times.shape) if variable == "z" else times.shape)[()]


def _require_inside(ds: "xr.Dataset", box: Array, t: Array, x: Array) -> None:
    horizon, slack = ds.attrs["problem"]["horizon"], _SLACK * np.diff(box)
    for late in t[~((t >= -_SLACK * horizon) & (t <= (1 + _SLACK) * horizon))]:
        raise InputError(f"t = {late:g} is outside the horizon. Give a time in [0, {horizon:g}].")
    for axis, index in np.argwhere(~((x >= box[:, :1] - slack) & (x <= box[:, 1:] + slack))):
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


def simulate(
    ds: "xr.Dataset",
    *x: float,
    paths: int = 1000,
    times: ArrayLike | None = None,
    seed: int = 0,
    problem: Problem | None = None,
) -> "xr.Dataset":
    """Paths of (X, Y, Z) from one point at time 0, with Y = u(t, X) and Z = z(t, X).

    Args:
        ds: A finished solution.
        *x: The starting point: one number per coordinate, or one for all.
        paths: How many to draw.
        times: Increasing times to report. By default, the stored ones.
        seed: For the paths' noise.
        problem: Needed only if the solution's problem used Python functions, which a dataset cannot hold.

    Returns:
        A dataset with `X` (time, path, component), `Y` (time, path) and `Z` (time, path, component). A path that is
        outside the grid's box takes Y and Z from the nearest point of it, and is marked in `outside`.
    """
    import xarray as xr

    grid = grid_of(ds)
    d, settings = len(grid.box), ds.attrs["settings"]
    stops = np.asarray(ds["time"].values if times is None else times, dtype=float)
    if len(x) not in (1, d) or any(np.ndim(each) for each in x):
        raise InputError(f"x: give the starting point as {d} number(s), or as one number for every coordinate.")
    if paths < 1 or stops.ndim != 1 or not len(stops) or (np.diff(stops) <= 0).any():
        raise InputError("paths must be 1 or more, and times a list of increasing numbers.")
    now, at = 0.0, np.broadcast_to(np.array(x, dtype=float)[:, None], (d, paths))
    _require_inside(ds, grid.box, stops, at[:, :1])
    problem = problem or _stored_problem(ds.attrs["problem"])
    rng, states = Streams(seed).generator(), []
    with np.errstate(all="ignore"):
        facts = survey(problem, Settings(grid={"box": grid.box}))
        scheme = "weak2" if facts.dynamics.affine is None else "exact"
        for stop in stops:
            if stop > now:
                substeps = 1 if scheme == "exact" else math.ceil((stop - now) / settings["paths"]["step"] - 1e-9)
                stepper = Paths(
                    facts.dynamics, scheme, max(substeps, 1), breaks=tuple(t for t in facts.breaks if now < t < stop)
                )
                now, at = stop, stepper.advance(now, stop - now, at, stepper.normals(rng, (paths,)))
            states.append(at)
        position = np.stack(states, axis=1)
        inside = np.clip(position, grid.box[:, :1, None], grid.box[:, 1:, None])
        y, z = (evaluate(ds, stops[:, None], *inside, variable=name) for name in ("u", "z"))
        if math.isclose(stops[-1], problem.horizon):
            y[-1] = problem.terminal(problem.horizon, at)  # The payoff itself, whose kinks an interpolant rounds off.
    return xr.Dataset(
        {
            "X": (("time", "path", "component"), np.moveaxis(position, 0, -1)),
            "Y": (("time", "path"), y),
            "Z": (("time", "path", "component"), np.moveaxis(z, 0, -1)),
            "outside": (("time", "path"), (inside != position).any(axis=0)),
        },
        coords={"time": stops},
    )


def _stored_problem(facts: Mapping[str, Any]) -> Problem:
    """The problem that a dataset was solved for, rebuilt from its formulas."""
    arguments = {name: value for name, value in facts.items() if name != "exact"}
    for name, value in arguments.items():
        if name != "parameters" and isinstance(value, dict):
            raise InputError(f"problem: its {name} is a Python function, which a dataset cannot hold. Pass problem=.")
    return Problem(**arguments)


def stored_exact(facts: Mapping[str, Any]) -> Coefficient | None:
    """The exact solution in a dataset's `problem` attribute, if it was given as a formula."""
    if isinstance(facts.get("exact", {}), dict):
        return None
    return Problem(**{**facts, "drift": 0, "diffusion": 0, "driver": 0, "terminal": 0}).exact
