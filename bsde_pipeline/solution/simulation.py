"""Paths of (X, Y, Z) through a solution on a grid."""

import math
import numbers
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from bsde_pipeline.analysis.probing import Analysis, analyse
from bsde_pipeline.arrays import Array, clipped
from bsde_pipeline.errors import InputError
from bsde_pipeline.model.faces import meet_faces
from bsde_pipeline.model.paths import Paths
from bsde_pipeline.problem import Problem, backward, payoff
from bsde_pipeline.problem.settings import Settings
from bsde_pipeline.solution.datasets import frame_of, stored_problem, surface_of
from bsde_pipeline.solution.evaluation import require_inside, solution_at
from bsde_pipeline.solvers.grid.exercise import MARGIN
from bsde_pipeline.solvers.grid.surface import SLACK, Surface
from bsde_pipeline.streams import Streams

if TYPE_CHECKING:
    import xarray as xr

_WATCHED_STEPS = 256
"""The fewest steps over the horizon for paths that a face or an obstacle can stop at any time."""
_TOUCHING = 1e-3
"""How far from an obstacle, as a share of the solution's size, u may be where a path is exercised."""


def simulate_on_grid(
    ds: "xr.Dataset", x: Sequence[float], paths: int, times: Array | None, seed: int, problem: Problem | None
) -> "xr.Dataset":
    """The arguments and the result are those of `bp.simulate`, in the solvers' time."""
    import xarray as xr

    surface = surface_of(ds)
    box, d = surface.grid.box, len(surface.grid.box)
    stops = surface.times if times is None else times
    if len(x) not in (1, d) or any(np.ndim(coordinate) for coordinate in x):
        raise InputError(f"x: give the starting point as {d} number(s), or as one number for every coordinate.")
    if not isinstance(paths, numbers.Real) or not (paths >= 1 and paths % 1 == 0):
        raise InputError(f"paths: give a whole number, 1 or more, not {paths!r}.")
    start = np.repeat(np.broadcast_to(np.array(x, dtype=float)[:, None], (d, 1)), int(paths), axis=1)
    require_inside(frame_of(ds), box, start[:, :1])
    problem = backward(problem or stored_problem(ds.attrs["problem"]))
    if (problem.dimension, problem.horizon) != (d, ds.attrs["problem"]["horizon"]):
        raise InputError("problem: its dimension or horizon is not that of the solution.")
    with np.errstate(all="ignore"):
        with problem.frame.wording():
            analysis = analyse(problem, Settings(grid={"box": box}))
        walk = _SimulatedPaths(ds, surface, analysis, start, Streams(seed).generator())
        position = np.stack(walk.through(stops), axis=1)
        inside, t = clipped(position, box), np.repeat(stops, start.shape[1])
        y = solution_at(ds, surface, t, inside.reshape(d, -1)).reshape(position.shape[1:])
        z = surface.values("z", t, inside.reshape(d, -1)).reshape(position.shape)
        if math.isclose(stops[-1], problem.horizon):  # An interpolant would round off its kinks.
            y[-1] = analysis.conditions.before(problem.horizon, lambda x: payoff(problem, x))(position[:, -1])
    stopped = stops[:, None] >= walk.stop_time - SLACK * problem.horizon
    found = {
        "X": (("time", "path", "component"), np.moveaxis(position, 0, -1)),
        "Y": (("time", "path"), np.where(stopped, walk.payment, y)),
        "Z": (("time", "path", "component"), np.moveaxis(np.where(stopped, 0.0, z), 0, -1)),
        "outside": (("time", "path"), (inside != position).any(axis=0)),
    }
    if problem.has_conditions:
        found |= {"stopped": (("time", "path"), stopped), "stop_time": (("path",), walk.stop_time)}
    return xr.Dataset(found, coords={"time": stops})


class _SimulatedPaths:
    """Paths that stop, reflect and jump as the problem says."""

    def __init__(
        self, ds: "xr.Dataset", surface: Surface, analysis: Analysis, x: Array, rng: np.random.Generator
    ) -> None:
        self.ds, self.surface, self.analysis, self.x, self.rng = ds, surface, analysis, x, rng
        self.stop_time, self.payment = np.full((2, x.shape[1]), np.nan)

    def through(self, stops: Array) -> list[Array]:
        """The positions at these times, just before any event at them."""
        problem, states, now = self.analysis.problem, [], 0.0
        marks = np.array([0.0, *self.analysis.conditions.events])
        nearest = marks[np.abs(marks - stops[:, None]).argmin(axis=1)]
        stops = np.where(
            np.abs(nearest - stops) <= SLACK * problem.horizon, nearest, np.minimum(stops, problem.horizon)
        )
        if self.analysis.faces or problem.obstacle or problem.upper_obstacle:
            even = np.linspace(0, problem.horizon, max(_WATCHED_STEPS, 4 * self.analysis.least_steps) + 1)
            marks = np.concatenate([marks, even])
        for t in np.union1d(stops, marks[marks < stops[-1]]).tolist():
            if t > now:
                self._advance(now, t)
            if t in stops:
                states.append(self.x)
            self._exercise(now := t)
            self._events(t)
        return states

    def _stop(self, t: float, which: Array, value: Array) -> None:
        which = which & np.isnan(self.stop_time)
        self.stop_time[which], self.payment[which] = t, value[which]

    def _advance(self, start: float, end: float) -> None:
        analysis, x = self.analysis, self.x
        scheme = "weak2" if analysis.dynamics.affine is None else "exact"
        substeps = (
            1
            if scheme == "exact"
            else max(math.ceil((end - start) / self.ds.attrs["settings"]["paths"]["step"] - 1e-9), 1)
        )
        breaks = tuple(t for t in analysis.timeline.paths.breaks if start < t < end)
        paths = Paths(analysis.dynamics, scheme, substeps, breaks=breaks).for_step(end - start)
        moved = paths.advance(start, end - start, x, paths.normals(self.rng, x.shape[1:]))
        variance = paths.dynamics.spread((start + end) / 2, x) ** 2 * (end - start)
        move = meet_faces(analysis.faces, x, moved, variance, self.rng)
        self.x = np.where(np.isnan(self.stop_time), analysis.conditions.wrapped(move.x), x)

    def _exercise(self, t: float) -> None:
        """Stop on a Dirichlet face, and where the dataset marks that an obstacle binds."""
        conditions, x, times = self.analysis.conditions, self.x, self.surface.times
        # These are the bounds on u just before t. Where there are events, what acts after them is left to `_events`.
        free = np.repeat([[-np.inf], [np.inf]], x.shape[1], axis=1)
        dated = t in conditions.events
        lowest, highest = (
            conditions.constrained(conditions.side(t, -1), x, free) if dated else conditions.across(t, [x], free)
        )
        self._stop(t, conditions.absorbed(x), lowest)
        if t >= times[-1] or "exercise" not in self.ds or np.isinf([lowest, highest]).all():
            return
        index = int(np.searchsorted(times, t, side="right")) - 1
        index += times[index] < t and times[index] in conditions.events and index + 2 < len(times)
        inside = clipped(x, self.surface.grid.box)
        mark = self.surface.values("exercise", np.full(x.shape[1], times[index]), inside)[0]
        y, near = solution_at(self.ds, self.surface, np.full(x.shape[1], t), inside), _TOUCHING * self.analysis.size
        self._stop(t, (mark > 0.5) & (y <= lowest + near), lowest)
        self._stop(t, (mark < -0.5) & (y >= highest - near), highest)

    def _events(self, t: float) -> None:
        conditions, index = self.analysis.conditions, int(np.abs(self.surface.times - t).argmin())
        if t not in conditions.events:
            return
        last = index == len(self.surface.times) - 1
        after = (lambda x: payoff(self.analysis.problem, x)) if last else self.surface.after(index)
        outcome = conditions.outcome(t, after, self.x, MARGIN * self.analysis.size)
        self._stop(t, outcome.ends != 0, outcome.value)
        self.x = np.where(np.isnan(self.stop_time), outcome.x, self.x)
        self._stop(t, conditions.absorbed(self.x), outcome.value)
