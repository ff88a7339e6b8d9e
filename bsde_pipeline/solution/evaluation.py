"""A solution's values anywhere in its box and horizon."""

import dataclasses
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from bsde_pipeline.analysis.region import probes
from bsde_pipeline.arrays import Array, within
from bsde_pipeline.errors import InputError, place, suggest
from bsde_pipeline.grids import FullGrid
from bsde_pipeline.problem.frame import Frame, nearest
from bsde_pipeline.solution import greeks
from bsde_pipeline.solution.accuracy import ESTIMATES, error_bar, estimated_error
from bsde_pipeline.solution.datasets import frame_of, grid_of, surface_of, unknowns_of
from bsde_pipeline.solution.policies import control_at, controls_of
from bsde_pipeline.solution.sensitivities import SENSITIVITIES, sensitivity_at
from bsde_pipeline.solvers.grid.exercise import MARGIN
from bsde_pipeline.solvers.grid.surface import SLACK, Surface

if TYPE_CHECKING:
    import xarray as xr

GREEKS = ("gradient", "hessian", "time_derivative")
_NON_NEGATIVE = ("stderr", "samples", "capped", "truncated")
_SPLINE_KNOTS = 4
_PROBES = 64
_SMOOTH_NODES = 5
"""Stored times for a time derivative, which loses an order, where no noise and no exercise would be amplified."""
_RIPPLE = 1e-4
"""As a share of u. A point further than this from an obstacle has not met it, though the nearest stored time has."""


def evaluate(
    ds: "xr.Dataset",
    t: Any,
    *x: ArrayLike,
    variable: str = "u",
    unknown: str | None = None,
    parameter: str | None = None,
) -> Array:
    """The solution or its derivatives at any time and place, through the run's own interpolant.

    Between stored times it is interpolated by a cubic, which never spans an event, or a break of a
    coefficient. At an event's time it includes the event: it is the value just before, or with `initial` just after.
    It keeps to the obstacles, and is exact on a Dirichlet face and where g is given, if those are formulas. A time
    outside the horizon, a point outside the grid's box, or a step that is not done raises `InputError`. The error bar
    holds on the domain; the padding is less accurate.

    Args:
        ds: A solution, from `solve`, `open_solution` or `xarray.open_zarr`.
        t: Times. If the problem has a `start`, they may be dates or tenors.
        *x: One argument per coordinate. All of them and `t` broadcast together.
        variable: "u", "gradient", "hessian", "time_derivative", "z", a control's name or another variable of the
            dataset. Each of the first four has an estimate of its error, as in "u_error", which is NaN where there is
            none.
        unknown: The name of one of a system's. By default they all lie on a further axis, before any other.
        parameter: For "sensitivity" and "sensitivity_error", one of `solver.sensitivities`. A table or a list gives a
            value for each entry, on extra first axes of its own shape.

    Returns:
        An array of the broadcast shape. The components of "z" and "gradient" lie on an extra first axis, as coordinates
        do in x, and those of "hessian" on two.
    """
    found = [_evaluate(own, t, x, variable, parameter) for own in unknowns_of(ds, unknown).values()]
    return np.array(found) if unknown is None and "unknown" in ds.dims and frame_of(ds).unknowns else found[0]


def _evaluate(ds: "xr.Dataset", t: ArrayLike, x: tuple[ArrayLike, ...], variable: str, parameter: str | None) -> Array:
    surface, frame = surface_of(ds), frame_of(ds)
    box, known = surface.grid.box, [*map(str, ds.data_vars), *GREEKS, *ESTIMATES, *SENSITIVITIES]
    if variable not in known:
        raise InputError(f"variable: the dataset has no '{variable}'. {suggest(variable, known)}")
    if parameter is not None and variable not in SENSITIVITIES:
        raise InputError('parameter: it goes with variable="sensitivity" or "sensitivity_error".')
    if len(x) != len(box):
        raise InputError(f"x: this solution has {len(box)} coordinate(s), so give one argument each, not {len(x)}.")
    t = frame.years(t)
    try:
        asked, *coordinates = np.broadcast_arrays(*(np.asarray(argument, dtype=float) for argument in (t, *x)))
    except (TypeError, ValueError) as error:
        raise InputError(f"t and x must be numbers, or arrays that broadcast together: {error}") from None
    times, points = frame.solver_times(asked.ravel(), "t", SLACK), np.stack(coordinates).reshape(len(x), -1)
    require_inside(frame, box, points)
    with np.errstate(all="ignore"):
        if variable in SENSITIVITIES:
            values = sensitivity_at(grid_of(ds)[0], surface.grid, variable, parameter, times, points)
        else:
            values = _values(ds, surface, variable, times, points)
    return values.reshape(values.shape[:-1] + asked.shape)[()]


def _values(ds: "xr.Dataset", surface: Surface, variable: str, t: Array, x: Array) -> Array:
    """In the solver's time. The last axis is that of t."""
    if variable == "u":
        return solution_at(ds, surface, t, x)
    if variable == "error":
        return error_bar(ds, t, x)
    if variable in ESTIMATES:
        return estimated_error(ds, surface, variable, t, x)
    if variable in GREEKS:
        return _derivative(ds, surface, variable, t, x)
    if variable == "exercise":
        return _exercise(ds, surface, t, x)
    if control := controls_of(ds.attrs["problem"]).get(variable):
        return control_at(surface, variable, control, t, x)
    if variable == "inside" and surface.extended:
        return surface.conditions.inside(surface.just_before(t), x).astype(float)
    values = surface.values(variable, t, x)
    return (
        np.where(surface.conditions.inside(surface.just_before(t), x), values, 0.0)
        if variable == "z"
        else np.maximum(values[0], 0)
        if variable in _NON_NEGATIVE
        else values[0]
    )


def _exercise(ds: "xr.Dataset", surface: Surface, t: Array, x: Array) -> Array:
    """An obstacle's mark is that of the nearest stored time. An event's holds at its date alone."""

    def stored(t: Array, x: Array) -> Array:
        return np.clip(surface.values("exercise", t, x)[0].round(), -1, 1)

    times, marks = surface.times, np.zeros(len(t))
    plain, closest = times[~np.isin(times, list(surface.dates))], nearest(t, times)
    if _has_obstacles(ds) and len(plain):
        marks = stored(nearest(t, plain), x)
    dated = np.isin(closest, list(surface.dates)) & (np.abs(closest - t) <= SLACK * times[-1])
    for date in np.unique(closest[dated]).tolist():
        here, index = dated & (closest == date), int(np.searchsorted(times, date))
        if surface.whole and not _has_obstacles(ds):  # Its formula places the boundary between grid points.
            size = np.abs(surface.before(index)(probes(np.array(ds.attrs["problem"]["domain"]), _PROBES))).max()
            marks[here] = surface.conditions.outcome(date, surface.after(index), x[:, here], MARGIN * size).ends
        else:
            marks[here] = stored(closest[here], x[:, here])
    return marks + 0.0


def _has_obstacles(ds: "xr.Dataset") -> bool:
    return "exercise" in ds and bool(ds.attrs["problem"].keys() & {"obstacle", "upper_obstacle"})


def _derivative(ds: "xr.Dataset", surface: Surface, variable: str, t: Array, x: Array) -> Array:
    grid, facts = surface.grid, ds.attrs["problem"]
    if isinstance(grid, FullGrid) and min(map(len, grid.knots)) >= _SPLINE_KNOTS:
        # The paper's quadratics have corners, and are flat where they are clipped.
        surface = dataclasses.replace(surface, grid=FullGrid(grid.knots, "cubic", grid.origins))
    stops = _has_obstacles(ds)
    if variable == "time_derivative" and ds.attrs.get("step", {}).get("rule") == "gauss" and not stops:
        surface = dataclasses.replace(surface, nodes=_SMOOTH_NODES)

    def of(u: greeks.Field, t: Array, x: Array, exercise: greeks.Exercise | None = None) -> Array:
        if variable == "time_derivative":
            return greeks.in_time(u, surface, t, x, exercise is not None) * (-1 if frame_of(ds).forward else 1) + 0.0
        gradient, hessian = greeks.in_space(u, grid, np.array(facts["domain"]), t, x, variable == "hessian", exercise)
        return hessian if variable == "hessian" else gradient

    u, marks = partial(solution_at, ds, surface), partial(_exercise, ds, surface)
    if not stops:
        return of(u, t, x)
    smooth = np.abs(nearest(t, np.union1d([*surface.dates], surface.times[-1:])) - t) > SLACK * surface.times[-1]
    values, marked = u(t, x), marks(t, x) * smooth
    found = of(u, t, x, greeks.Exercise(marks, smooth & (values == surface.values("u", t, x)[0])))
    for side in np.unique(marked[marked != 0]):  # There the interpolant ripples about the obstacle.
        obstacle = partial(_obstacle, ds, surface, side)
        held = (marked == side) & (np.abs(values - obstacle(t, x)) <= _RIPPLE * np.abs(values))
        if held.any():
            found[..., held] = of(obstacle, t[held], x[:, held])
    return found


def _obstacle(ds: "xr.Dataset", surface: Surface, side: float, t: Array, x: Array) -> Array:
    """The lower one for a side of 1, and the upper one for -1."""
    return _bounded(ds, surface, t, x, surface.conditions.between_obstacles(t, x, np.full(len(t), -side * np.inf)))


def require_inside(frame: Frame, box: Array, x: Array) -> None:
    for index in np.flatnonzero(~within(box, x)):
        axis = np.argmax(np.maximum(box[:, 0] - x[:, index], x[:, index] - box[:, 1]) / np.diff(box)[:, 0])
        raise InputError(
            f"{frame.worded(place(None, x[:, index]))} is outside the grid's box, where {frame.label(int(axis))} runs "
            f"from {box[axis, 0]:.6g} to {box[axis, 1]:.6g}. Solve on a domain that holds this point."
        )


def solution_at(ds: "xr.Dataset", surface: Surface, t: Array, x: Array) -> Array:
    """u at times of shape (n,) and points of shape (d, n). An obstacle that was a Python function is interpolated."""
    return _bounded(ds, surface, t, x, surface.u(t, x))


def _bounded(ds: "xr.Dataset", surface: Surface, t: Array, x: Array, u: Array) -> Array:
    for name, bounded in (("obstacle", np.maximum), ("upper_obstacle", np.minimum)):
        if name in ds.data_vars:
            u = np.where(
                surface.conditions.inside(surface.just_before(t), x), bounded(u, surface.values(name, t, x)[0]), u
            )
    return u
