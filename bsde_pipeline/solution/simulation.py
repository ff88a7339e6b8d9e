"""Paths of (X, Y, Z) through a solution."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from bsde_pipeline.analysis.probing import analyse
from bsde_pipeline.errors import InputError
from bsde_pipeline.problem import Problem, payoff
from bsde_pipeline.problem.settings import Settings
from bsde_pipeline.sde.paths import Paths
from bsde_pipeline.solution.evaluation import evaluate, grid_of, require_inside
from bsde_pipeline.streams import Streams

if TYPE_CHECKING:
    import xarray as xr


def simulate_on_grid(
    ds: "xr.Dataset", x: Sequence[float], paths: int, times: ArrayLike | None, seed: int, problem: Problem | None
) -> "xr.Dataset":
    """The arguments and the result are those of `bp.simulate`."""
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
        facts = analyse(problem, Settings(grid={"box": grid.box}))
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
