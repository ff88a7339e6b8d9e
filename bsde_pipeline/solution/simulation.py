"""Paths of (X, Y, Z) through a solution on a grid."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from bsde_pipeline.analysis.probing import analyse
from bsde_pipeline.analysis.steadiness import as_solved
from bsde_pipeline.analysis.systems import survey_of
from bsde_pipeline.arrays import Array, clipped
from bsde_pipeline.errors import InputError
from bsde_pipeline.model.system import System
from bsde_pipeline.problem import Problem, definition, lasting, on_dates
from bsde_pipeline.problem.settings import Settings
from bsde_pipeline.solution.datasets import frame_of, number_of, stored_problem, surface_of, unknowns_of
from bsde_pipeline.solution.evaluation import require_inside, solution_at
from bsde_pipeline.solution.policies import control_at, controls_of
from bsde_pipeline.solution.walking import SimulatedPaths
from bsde_pipeline.solvers.grid.surface import SLACK, Surface
from bsde_pipeline.steppers.memory import as_bytes, memory_limit
from bsde_pipeline.streams import Streams

if TYPE_CHECKING:
    import xarray as xr

_BYTES_PER_VALUE = 24
"""With the copies that building the dataset makes."""
_STEADY_TIMES = 51


def simulate_on_grid(
    ds: "xr.Dataset", x: Sequence[float], paths: int, times: Array | None, seed: int, problem: Problem | None
) -> "xr.Dataset":
    """The arguments and the result are those of `bp.simulate`, in the solvers' time."""
    import xarray as xr

    parts, frame = list(unknowns_of(ds).values()), frame_of(ds)
    surfaces = [*map(surface_of, parts)]
    box, d = surfaces[0].grid.box, len(surfaces[0].grid.box)
    if len(x) not in (1, d) or any(np.ndim(coordinate) for coordinate in x):
        raise InputError(f"x: give the starting point as {d} number(s), or as one number for every coordinate.")
    if not isinstance(paths, numbers.Real) or not (paths >= 1 and paths % 1 == 0):
        raise InputError(f"paths: give a whole number, 1 or more, not {paths!r}.")
    default = _STEADY_TIMES if frame.steady else len(surfaces[0].times)
    check_path_memory(int(paths), default if times is None else len(times), d, len(parts))
    start = np.repeat(np.broadcast_to(np.array(x, dtype=float)[:, None], (d, 1)), int(paths), axis=1)
    require_inside(frame, box, start[:, :1])
    problem = problem or stored_problem(ds.attrs["problem"])
    if (problem.dimension, problem.frame.recorded_horizon, problem.unknowns) != (
        d,
        frame.recorded_horizon,
        frame.unknowns,
    ):
        raise InputError("problem: its dimension, horizon or unknowns are not those of the solution.")
    if problem.obstruction:
        raise InputError(f"problem: 'simulate' cannot take {problem.obstruction}, for which it knows no law of paths.")
    problem = probed = on_dates(as_solved(problem), sorted(surfaces[0].dates))
    stops = surfaces[0].times if times is None else times
    if frame.steady:  # It is probed over its own time scale, however long the paths go on.
        stops = np.linspace(0, probed.horizon, _STEADY_TIMES) if times is None else times
        problem = lasting(probed, float(stops[-1]) or probed.horizon)
        surfaces = [surface_of(part, 2 * problem.horizon) for part in parts]
    known = dict(zip(map(number_of, parts), surfaces, strict=True))
    shared, found = shares_paths(problem), list[xr.Dataset]()
    for part, own in zip(parts, known, strict=True):
        with np.errstate(all="ignore"):
            if not (shared and found):
                with problem.frame.wording():
                    settings = Settings(grid={"box": box})
                    analysis = (
                        survey_of(probed, settings).parts[own]
                        if problem.feedback
                        else analyse(System(probed).alone(own), settings)
                    )
                system = System(problem, analysis.timeline.driver.breaks)
                walk = SimulatedPaths(part, known, own, system, analysis, start, Streams(seed).generator())
                position = np.stack(walk.through(stops), axis=1)
            found.append(_along(part, known[own], system, own, walk, stops, position))
    if not frame.unknowns or "unknown" not in ds.dims:
        return found[0]
    varying = ["Y", "Z"] if shared else list(found[0].data_vars)
    joined = xr.concat(found, "unknown", data_vars=varying, coords="minimal", compat="override", join="exact")
    return joined.assign_coords(unknown=ds["unknown"].values).transpose("time", "unknown", ...)


def check_path_memory(paths: int, times: int, dimension: int, unknowns: int) -> None:
    if (need := _BYTES_PER_VALUE * paths * times * (2 * dimension + 1) * unknowns) > memory_limit():
        raise InputError(
            f"paths: {paths:,} at {times:,} times need {as_bytes(need)} of memory. Ask for fewer paths or times."
        )


def shares_paths(problem: Problem) -> bool:
    """Whether all unknowns move alike, and nothing stops one of them alone."""
    facts = definition(problem)
    moves = [facts.get(name) for name in ("drift", "diffusion", "correlation")]
    moves += [jump.get(name) for jump in _listed(facts.get("jumps")) for name in ("rate", "state")]
    tables = (move for move in moves if isinstance(move, Mapping) and "function" not in move)
    first = problem.equations[0]
    same_laws = all(
        repr([j.laws for j in one.jumps]) == repr([j.laws for j in first.jumps]) for one in problem.equations
    )
    return not (any(tables) or problem.feedback) and same_laws and not any(map(can_stop, problem.equations))


def _listed(tables: Any) -> list[Mapping[str, Any]]:
    return [tables] if isinstance(tables, Mapping) else tables or []


def can_stop(equation: Problem) -> bool:
    return equation.has_conditions or any(jump.value and "y" not in jump.value.uses for jump in equation.jumps)


def _along(
    ds: "xr.Dataset", surface: Surface, system: System, own: int, walk: SimulatedPaths, stops: Array, position: Array
) -> "xr.Dataset":
    """One unknown's values at positions of shape (d, times, paths)."""
    import xarray as xr

    inside, horizon = clipped(position, surface.grid.box), system.problem.horizon
    y, z = np.empty(position.shape[1:]), np.empty(position.shape)
    for index, t in enumerate(np.broadcast_to(stops[:, None], y.shape)):
        y[index], z[:, index] = solution_at(ds, surface, t, inside[:, index]), surface.values("z", t, inside[:, index])
    if (
        math.isclose(stops[-1], horizon) and not system.problem.frame.steady
    ):  # An interpolant would round off its kinks.
        y[-1] = system.before(horizon, system.terminal)(position[:, -1])[own]
    stopped = stops[:, None] >= walk.stop_time - SLACK * horizon
    found = {
        "X": (("time", "path", "component"), np.moveaxis(position, 0, -1)),
        "Y": (("time", "path"), np.where(stopped, walk.payment, y)),
        "Z": (("time", "path", "component"), np.moveaxis(np.where(stopped, 0.0, z), 0, -1)),
        "outside": (("time", "path"), (inside != position).any(axis=0)),
    }
    for name, control in controls_of(ds.attrs["problem"]).items():
        rows = [
            control_at(surface, name, control, np.full(position.shape[2], t), inside[:, k]) for k, t in enumerate(stops)
        ]
        found[name if name not in found else f"control_{name}"] = (("time", "path"), np.array(rows))
    if any(map(can_stop, system.equations)):
        found |= {"stopped": (("time", "path"), stopped), "stop_time": (("path",), walk.stop_time)}
    return xr.Dataset(found, coords={"time": stops})
