"""Simulate paths through a result."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from bsde_pipeline.arrays import Array
from bsde_pipeline.errors import InputError
from bsde_pipeline.problem import Problem
from bsde_pipeline.problem.frame import Frame
from bsde_pipeline.solution.datasets import frame_of
from bsde_pipeline.solution.simulation import simulate_on_grid
from bsde_pipeline.solution.surrogate_paths import simulate_through_surrogate
from bsde_pipeline.solvers.grid.surface import SLACK
from bsde_pipeline.solvers.pathwise.dataset import KIND

if TYPE_CHECKING:
    import xarray as xr


def simulate(
    ds: "xr.Dataset",
    *x: float,
    paths: int = 1000,
    times: ArrayLike | None = None,
    seed: int = 0,
    problem: Problem | None = None,
) -> "xr.Dataset":
    """Paths of (X, Y, Z) from one point at time 0, with Y = u(t, X) and Z = z(t, X).

    For a problem with `initial`, paths start at the horizon and run towards time 0, as in the Feynman–Kac formula.

    Args:
        ds: A finished solution, or a dataset of `estimate` that has a surrogate. Paths then start at its time.
        *x: The starting point: one number per coordinate, or one for all.
        paths: How many to draw.
        times: Increasing times to report, which with a `start` may be dates or tenors. By default, the stored ones.
            A steady state takes any from 0 on, and by default some over the problem's own time scale.
        seed: For the paths' noise.
        problem: The law of X; by default that of the solution. It is needed if that used Python functions, which a
            dataset cannot hold. With another drift, paths follow that one, as for exposures in the real-world measure.

    Returns:
        A dataset with `X` (time, path, component), `Y` (time, path) and `Z` (time, path, component). A path that is
        outside the grid's box takes Y and Z from the nearest point of it, and is marked in `outside`. From an
        estimate, Y and Z are the surrogate's, which no error bar covers, and `outside` marks where it extrapolates.
        On a grid, a problem with obstacles, events, faces or a region also gets `stopped` (time, path), and `stop_time`
        (path), which is NaN if a path never stops. From then on X stays, Y is what the path was paid, and Z is 0.
        Paths follow the best controls, each of which is a variable (time, path) too.
        For a system, `Y` and `Z` have the dimension `unknown` too. So has all else, unless the unknowns share their
        dynamics and have no conditions: each then has its own paths, from the same random numbers.
    """
    frame = frame_of(ds)
    if problem is not None and problem.frame.forward != frame.forward:
        raise InputError(f"problem: it has {problem.frame.condition}, but the solution is one for {frame.condition}.")
    asked = None if times is None else _times(frame.years(times, "times"))
    stops = None if asked is None else np.sort(frame.solver_times(asked, "times", SLACK))
    stops = asked if frame.steady else stops
    if ds.attrs.get("kind") == KIND:
        started = ds.assign_coords(time=frame.flipped(ds["time"].values)) if "time" in ds.coords else ds
        with frame.wording():
            found = simulate_through_surrogate(started, x, paths, stops, seed, problem)
    else:
        found = simulate_on_grid(ds, x, paths, stops, seed, problem)
    found = _forwards(found, frame, asked) if frame.forward else found
    if frame.calendar.start is None:
        return found
    calendar = frame.calendar.knowing([ds.attrs.get("horizon_date"), times])
    return found.assign_coords(date=("time", calendar.dates(found["time"].values)))


def _forwards(found: "xr.Dataset", frame: Frame, asked: Array | None) -> "xr.Dataset":
    found = found.isel(time=slice(None, None, -1))
    found = (
        found.assign(stop_time=("path", frame.flipped(found["stop_time"].values))) if "stop_time" in found else found
    )
    return found.assign_coords(time=frame.flipped(found["time"].values) if asked is None else asked)


def _times(times: Array) -> Array:
    if times.ndim != 1 or not len(times) or not (times[1:] > times[:-1]).all() or np.isinf(times[-1]):
        raise InputError("times: give a list of increasing numbers, dates or tenors.")
    return times
