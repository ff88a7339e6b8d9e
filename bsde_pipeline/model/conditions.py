"""The step condition: what obstacles, events and Dirichlet faces make of a value at one time.

Solvers interpolate the smooth continuation value and apply this where a path lands, so no kink is ever interpolated.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array, Function, Time, wrap
from bsde_pipeline.problem import Problem
from bsde_pipeline.problem.conditions import DIRICHLET, NEUMANN, PERIODIC, Event
from bsde_pipeline.problem.finite import require_finite

INSTANT = 2e-9
"""As a share of the horizon: far enough from a break in time to be on one side of it, though a scan placed it."""
_ROUNDING = 1e-15
"""The same for the horizon's ends, which are known exactly."""


class EventEffect(NamedTuple):
    """Of the events at one time."""

    x: Array
    """Where they take a path."""
    value: Array
    """u just before them."""
    ends: Array
    """Where that no longer depends on what comes after: 1 if it is above the value of going on, -1 if below. Else 0."""


@dataclass(frozen=True)
class Conditions:
    """Points x have shape (d, *batch), and values the batch's shape."""

    problem: Problem
    breaks: tuple[float, ...] = ()
    """Times at which an obstacle or a boundary's value may jump."""

    @cached_property
    def events(self) -> dict[float, list[Event]]:
        dated: dict[float, list[Event]] = {}
        for event in self.problem.events:
            dated.setdefault(event.time, []).append(event)
        return dated

    def side(self, t: float, way: int) -> float:
        """The time at which to read a coefficient just before (-1) or just after (1) t."""
        horizon = self.problem.horizon
        instant = INSTANT if t in self.breaks else _ROUNDING if t in (0, horizon) else 0
        return min(max(t + way * instant * horizon, 0.0), horizon)

    def on_faces(self, t: Time, x: Array, y: Array) -> Array:
        """y, with the boundary's value on and beyond each Dirichlet face."""
        for face in self.problem.boundary:
            if face.kind == DIRICHLET and (stopped := face.outward * (x[face.axis] - face.position) >= 0).any():
                assert face.function is not None
                y, at, when = np.array(y), x[:, stopped], t if np.ndim(t) == 0 else np.asarray(t)[stopped]
                y[stopped] = require_finite(f"boundary.{face.name}.value", face.function(when, at), when, at)
        return y

    def between_obstacles(self, t: Time, x: Array, y: Array) -> Array:
        lower, upper = self.problem.obstacle, self.problem.upper_obstacle
        y = y if lower is None else np.maximum(y, lower(t, x))
        return y if upper is None else np.minimum(y, upper(t, x))

    def constrained(self, t: Time, x: Array, y: Array) -> Array:
        """An obstacle outranks a face, since a path can be stopped an instant before it gets there."""
        return self.between_obstacles(t, x, self.on_faces(t, x, y))

    def jump(self, event: Event, x: Array) -> Array:
        """Where an event takes x. A jump across a periodic face wraps, and one across a Neumann face ends on it."""
        if event.state is None:
            return x
        moved = require_finite(f"{event.name}.state", event.state(event.time, x), event.time, x) + np.zeros(x.shape)
        for face in self.problem.boundary:
            if face.kind == NEUMANN:
                moved[face.axis] = (np.minimum if face.side else np.maximum)(moved[face.axis], face.position)
        return self.wrapped(moved)

    def wrapped(self, x: Array) -> Array:
        """A new array of points, moved into the period of each periodic axis in place."""
        for face in self.problem.boundary:
            if face.kind == PERIODIC and not face.side:
                assert self.problem.domain is not None
                wrap(x[face.axis], *self.problem.domain[face.axis])
        return x

    def paid(self, event: Event, x: Array, y: Array) -> Array:
        """u just before an event at x, given u just after it."""
        if event.value is None:
            return y
        value = require_finite(f"{event.name}.value", event.value(event.time, x, y), event.time, x, y)
        return np.broadcast_to(value, y.shape)

    def before(self, t: float, continuation: Function) -> Function:
        """u(t, ·) just before any event at t."""
        return _Before(self, t, continuation) if self.problem.has_conditions else continuation

    def outcome(self, t: float, continuation: Function, x: Array, margin: float) -> EventEffect:
        """A path ends where a change of the continuation value by `margin`, either way, would change nothing."""
        before = self.before(t, continuation)(x)
        nudged = [self.before(t, lambda x, by=by: continuation(x) + by)(x) for by in (margin, -margin)]  # type: ignore[misc]
        for event in self.events.get(t, []):
            x = self.jump(event, x)
        ends = (nudged[0] == nudged[1]) * np.where(before >= continuation(x), 1.0, -1.0)
        return EventEffect(x, before, ends)

    def after(self, t: float, continuation: Function, x: Array) -> Array:
        return self.constrained(self.side(t, 1), x, continuation(x))


@dataclass(frozen=True)
class _Before:
    conditions: Conditions
    t: float
    continuation: Function

    def __call__(self, x: Array) -> Array:
        conditions, events, states = self.conditions, self.conditions.events.get(self.t, []), [x]
        for event in events:
            states.append(conditions.jump(event, states[-1]))
        y, earlier = conditions.after(self.t, self.continuation, states.pop()), conditions.side(self.t, -1)
        for event, state in zip(reversed(events), reversed(states), strict=True):
            y = conditions.constrained(earlier, state, conditions.paid(event, state, y))
        return y if events or earlier == self.t else conditions.constrained(earlier, x, y)
