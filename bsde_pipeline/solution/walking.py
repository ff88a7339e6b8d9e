"""Paths of X through a solution on a grid, which stop, reflect and jump as the problem says."""

import math
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from bsde_pipeline.analysis.probing import Analysis
from bsde_pipeline.analysis.region import LIKELY
from bsde_pipeline.analysis.survey import Survey
from bsde_pipeline.arrays import Array, Time, clipped
from bsde_pipeline.errors import InputError
from bsde_pipeline.model.dynamics import Dynamics
from bsde_pipeline.model.exits import Bridges
from bsde_pipeline.model.faces import meet_faces
from bsde_pipeline.model.paths import Paths
from bsde_pipeline.model.system import System
from bsde_pipeline.problem.frame import nearest
from bsde_pipeline.problem.unknowns import others_read
from bsde_pipeline.solution.evaluation import solution_at
from bsde_pipeline.solvers.grid.exercise import MARGIN
from bsde_pipeline.solvers.grid.surface import SLACK, Surface

if TYPE_CHECKING:
    import xarray as xr

_WATCHED_STEPS = 256
"""The fewest steps over the horizon for paths that a face or an obstacle can stop at any time, or that jump."""
_PLAIN_STEPS, _STEPS_PER_DRIFT_RATE = 64, 10
"""For a scheme of order 2, where the solver took no path and so chose no step for one."""
_FEEDBACK_STEPS = 1024
"""Of Euler's scheme, for dynamics that follow the solution. A policy that switches allows no higher order."""
_MOST_STEPS = 10**6
_TOUCHING = 1e-3
"""How far from an obstacle, as a share of the solution's size, u may be where a path is exercised."""


def checked_steps(steps: float) -> int:
    """A whole number, at least 1. Only the times of a steady problem can ask for too many."""
    if steps > _MOST_STEPS:
        raise InputError(f"times: paths would take {steps:.2g} steps to get so far. Ask for earlier times.")
    return max(math.ceil(steps - 1e-9), 1)


class SimulatedPaths:
    """Those of one unknown. Only the paths that have not stopped are moved."""

    def __init__(
        self,
        ds: "xr.Dataset",
        surfaces: Mapping[int, Surface],
        own: int,
        system: System,
        analysis: Survey,
        x: Array,
        rng: np.random.Generator,
    ) -> None:
        """`ds` and `analysis` are the unknown's own."""
        self.ds, self.surfaces, self.own, self.system, self.analysis, self.rng = (
            ds,
            surfaces,
            own,
            system,
            analysis,
            rng,
        )
        self.surface, self.conditions, self.x = surfaces[own], system.conditions[own], x
        self.stop_time, self.payment = np.full((2, x.shape[1]), np.nan)
        self._going, self._positions = np.arange(x.shape[1]), x.copy()

    def through(self, stops: Array) -> list[Array]:
        """The positions at these times, just before any event at them."""
        problem, states, now = self.conditions.problem, [], 0.0
        marks = np.array([0.0, *self.conditions.events, *(self.analysis.timeline.breaks if problem.inside else ())])
        closest = nearest(stops, np.sort(marks))
        stops = np.where(
            np.abs(closest - stops) <= SLACK * problem.horizon, closest, np.minimum(stops, problem.horizon)
        )
        watched = self.analysis.faces or self.analysis.obstacles or problem.inside
        if watched or problem.jumps or self.system.problem.feedback:
            least = 4 * self.analysis.least_steps if isinstance(self.analysis, Analysis) else _FEEDBACK_STEPS
            steps = max(_WATCHED_STEPS, least) * max(problem.horizon / self.analysis.problem.horizon, 1)
            even, fixed = np.linspace(0, problem.horizon, checked_steps(steps) + 1), np.union1d(marks, stops)
            marks = np.concatenate([marks, even[np.abs(even - nearest(even, fixed)) > SLACK * problem.horizon]])
        for t in np.union1d(stops, marks[marks <= stops[-1]]).tolist():
            if t > now and len(self._going):
                self._advance(now, t)
            if t > now and len(self._going):
                self._jump(now, t)
            if t in stops:
                self._positions[:, self._going] = self.x
                states += [self._positions.copy()] * int((stops == t).sum())
            for act in (self._exercise, self._events):
                if len(self._going) and problem.has_conditions:
                    act(t)
            now = t
        return states

    def _stop(self, t: Time, which: Array, value: Array) -> None:
        if which.any():
            ended, t = self._going[which], np.broadcast_to(t, which.shape)[which]
            self.stop_time[ended], self.payment[ended], self._positions[:, ended] = t, value[which], self.x[:, which]
            self._going, self.x = self._going[~which], self.x[:, ~which]

    def _step(self, analysis: Analysis) -> float:
        horizon = analysis.problem.horizon
        if self.ds.attrs.get("stepper") != "implicit":
            return float(self.ds.attrs["settings"]["paths"]["step"])
        needs = (
            _PLAIN_STEPS,
            _STEPS_PER_DRIFT_RATE * analysis.drift_rate * horizon,
            analysis.timeline.paths.affordable_steps,
        )
        return horizon / max(*needs, analysis.region.far_steps(LIKELY, horizon))

    def _known(self, t: float, kind: str, number: int, x: Array) -> Array:
        return self._surface(number).u(np.full(x.shape[1], t), clipped(x, self.surface.grid.box))

    def _advance(self, start: float, end: float) -> None:
        analysis, x = self.analysis, self.x
        if isinstance(analysis, Analysis):
            scheme = "weak2" if analysis.dynamics.affine is None else "exact"
            substeps = 1 if scheme == "exact" else checked_steps((end - start) / self._step(analysis))
            breaks = tuple(t for t in analysis.timeline.paths.breaks if start < t < end)
            paths = Paths(analysis.dynamics, scheme, substeps, breaks=breaks).for_step(end - start)
        else:
            t, limits = (start + end) / 2, analysis.region.boundaries.position.copy()
            for face in analysis.faces:
                limits[face.axis, face.side] = face.outward * np.inf
            decision = self.conditions.problem.decision
            policy = {one.key: self.surface.followed(one, t, x) for one in decision.controls} if decision else {}
            frozen = self.system.alone(self.own, partial(self._known, t), lambda control, *_: policy[control.key])
            paths = Paths(Dynamics(frozen, limits), "euler", 1)
        moved = paths.advance(start, end - start, x, paths.normals(self.rng, x.shape[1:]))
        if analysis.faces:
            variance = paths.dynamics.spread((start + end) / 2, x) ** 2 * (end - start)
            moved = meet_faces(analysis.faces, x, moved, variance, self.rng).x
        self.x = self.conditions.wrapped(np.array(moved))
        if self.conditions.problem.inside is not None:
            self._leave(Bridges(paths.dynamics, start, end - start, x, moved, self.rng.standard_normal(x.shape)))

    def _leave(self, bridges: Bridges) -> None:
        """Stop the paths that have touched the region's wall during a step, where and when they did."""
        conditions = self.conditions
        exits = bridges.exits(lambda t, x: ~conditions.inside(t, conditions.within_walls(x)))
        if len(exits.lanes):
            times, paid = np.full((2, len(self._going)), np.nan)
            self.x[:, exits.lanes] = wall = conditions.within_walls(exits.x)
            times[exits.lanes], paid[exits.lanes] = exits.t, conditions.wall_value(exits.t, wall)
            self._stop(times, ~np.isnan(times), paid)

    def _jump(self, start: float, end: float) -> None:
        """Those of a step, at its end. One whose value does not depend on the unknown itself ends the path."""
        t, system = (start + end) / 2, self.system
        for jump in system.equations[self.own].jumps:
            counts = self.rng.poisson(jump.rate_at(t, self.x) * (end - start) * ~self.conditions.absorbed(t, self.x))
            while len(chosen := np.flatnonzero(counts)):
                x, marks = self.x[:, chosen], jump.marks(self.rng.standard_normal((len(jump.laws), len(chosen))))
                self.x[:, chosen] = landed = system.landing(self.own, jump, t, x, marks)
                counts[chosen] = (counts[chosen] - 1) * ~self.conditions.absorbed(t, landed)
                if jump.value and "y" not in jump.value.uses:
                    rows, value = np.zeros((len(system.equations), len(chosen))), np.full(len(counts), np.nan)
                    for _, number in others_read(jump.value.uses).values():
                        rows[number] = self._known(t, "y", number, landed)
                    value[chosen] = system.jump_value(self.own, jump, t, x, marks, rows)
                    self._stop(end, ~np.isnan(value), value)
                    break

    def _surface(self, number: int) -> Surface:
        if number not in self.surfaces:
            raise InputError("These paths depend on an unknown that this selection lacks. Pass the whole dataset.")
        return self.surfaces[number]

    def _exercise(self, t: float) -> None:
        """Stop on a Dirichlet face, outside the region, and where the dataset marks that an obstacle binds."""
        conditions, x, times = self.conditions, self.x, self.surface.times
        # These are the bounds on u just before t. Where there are events, what acts after them is left to `_events`.
        free = np.repeat([[-np.inf], [np.inf]], x.shape[1], axis=1)
        dated = t in conditions.events
        lowest, highest = (
            conditions.constrained(conditions.side(t, -1), x, free) if dated else conditions.across(t, [x], free)
        )
        ends, paid = conditions.absorbed(t, x), lowest
        if t < times[-1] and "exercise" in self.ds and self.analysis.obstacles:
            index = int(np.searchsorted(times, t, side="right")) - 1
            index += times[index] < t and times[index] in conditions.events and index + 2 < len(times)
            inside, near = clipped(x, self.surface.grid.box), _TOUCHING * self.analysis.size
            mark = self.surface.stored("exercise", index)[0](inside)
            if len(marked := np.flatnonzero((np.abs(mark) > 0.5) & ~ends)):
                y = solution_at(self.ds, self.surface, np.full(len(marked), t), inside[:, marked])
                ends[marked] = np.where(mark[marked] > 0, y <= lowest[marked] + near, y >= highest[marked] - near)
                paid = np.where(mark < 0, highest, lowest)
        self._stop(t, ends, paid)

    def _events(self, t: float) -> None:
        system, index = self.system, int(np.abs(self.surface.times - t).argmin())
        if t not in system.dates:
            return

        def after(x: Array) -> Array:
            if index == len(self.surface.times) - 1:
                return system.terminal(x)
            numbers = range(len(system.equations)) if system.couples_at(t) else [self.own] * len(system.equations)
            return np.array([self._surface(number).after(index)(x) for number in numbers])

        outcome = system.outcome(self.own, t, after, self.x, MARGIN * self.analysis.size)
        ends = outcome.ends != 0
        self.x = np.where(ends, self.x, outcome.x)
        self._stop(t, ends | self.conditions.absorbed(t, self.x), outcome.value)
