"""Paths of (X, Y, Z) through a solution."""

import math
import numbers
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from bsde_pipeline.branching.interval import Streams
from bsde_pipeline.branching.paths import Paths
from bsde_pipeline.errors import InputError
from bsde_pipeline.planning.survey import survey
from bsde_pipeline.problem import Problem, payoff
from bsde_pipeline.results import evaluate, grid_of, require_inside
from bsde_pipeline.settings import Settings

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

    Args:
        ds: A finished solution.
        *x: The starting point: one number per coordinate, or one for all.
        paths: How many to draw.
        times: Increasing times to report. By default, the stored ones.
        seed: For the paths' noise.
        problem: The law of X; by default that of the solution. It is needed if that used Python functions, which a
            dataset cannot hold. With another drift, paths follow that one, as for exposures in the real-world measure.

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
    if not isinstance(paths, numbers.Real) or not (paths >= 1 and paths % 1 == 0):
        raise InputError(f"paths: give a whole number, 1 or more, not {paths!r}.")
    paths = int(paths)
    if stops.ndim != 1 or not len(stops) or (np.diff(stops) <= 0).any():
        raise InputError("times: give a list of increasing numbers.")
    now, at = 0.0, np.broadcast_to(np.array(x, dtype=float)[:, None], (d, paths))
    require_inside(ds, grid.box, stops, at[:, :1])
    problem = problem or _stored_problem(ds.attrs["problem"])
    if (problem.dimension, problem.horizon) != (d, ds.attrs["problem"]["horizon"]):
        raise InputError("problem: its dimension or horizon is not that of the solution.")
    rng, states = Streams(seed).generator(), []
    with np.errstate(all="ignore"):
        facts = survey(problem, Settings(grid={"box": grid.box}))
        scheme = "weak2" if facts.dynamics.affine is None else "exact"
        for stop in stops:
            if stop > now:
                substeps = 1 if scheme == "exact" else math.ceil((stop - now) / settings["paths"]["step"] - 1e-9)
                breaks = tuple(t for t in facts.timeline.paths.breaks if now < t < stop)
                stepper = Paths(facts.dynamics, scheme, max(substeps, 1), breaks=breaks)
                now, at = stop, stepper.advance(now, stop - now, at, stepper.normals(rng, (paths,)))
            states.append(at)
        position = np.stack(states, axis=1)
        inside = np.clip(position, grid.box[:, :1, None], grid.box[:, 1:, None])
        y, z = (evaluate(ds, stops[:, None], *inside, variable=name) for name in ("u", "z"))
        if math.isclose(stops[-1], problem.horizon):
            y[-1] = payoff(problem, at)  # An interpolant would round off its kinks.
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
