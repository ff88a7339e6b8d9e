"""The step condition: what obstacles, events, Dirichlet faces and a region make of a value at one time.

Backwards through a date t, the continuation value is first constrained just after t. Then each event, from the last to
the first, gives its value, which is constrained just before t. To constrain a value is to replace it on and beyond a
Dirichlet face, then to clip it to the obstacles, and then to replace it outside the region.

Solvers interpolate the smooth continuation value and apply this where a path lands, so no kink is ever interpolated.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array, Function, Time, clipped, wrap
from bsde_pipeline.problem import Problem
from bsde_pipeline.problem.conditions import DIRICHLET, NEUMANN, PERIODIC, Event, Face
from bsde_pipeline.problem.finite import require_finite
from bsde_pipeline.problem.frame import SAME_TIME

INSTANT = 2e-9
"""The offset, as a share of the horizon, at which a coefficient is read beside a break in time. It exceeds the error
with which a scan locates that break."""
_ROUNDING = 10 * SAME_TIME
"""The offset at which a coefficient is read beside 0 or the horizon, which are known exactly."""

Obstacle = Callable[..., Array]
"""A function of (t, x)."""


class EventEffect(NamedTuple):
    """What the events at one time do to paths."""

    x: Array
    """The state after the events."""
    value: Array
    """u just before the events."""
    ends: Array
    """0 where `value` depends on the continuation value. Elsewhere the path ends: 1 if `value` is at least the
    continuation value, and -1 if it is less."""

    @classmethod
    def of(cls, before: Callable[[float], Array], moved: Array, continuation: Array, margin: float) -> "EventEffect":
        """`before` gives u after a change of the continuation value. Paths end where ±`margin` changes nothing."""
        value = before(0.0)
        return cls(moved, value, (before(margin) == before(-margin)) * np.where(value >= continuation, 1.0, -1.0))


@dataclass(frozen=True)
class Conditions:
    """The step condition of a problem.

    Points x have shape (d, *batch). Values y have the batch's shape, after any leading axes, such as the unknown's.
    """

    problem: Problem
    breaks: tuple[float, ...] = ()
    """Times at which an obstacle or a boundary's value may be discontinuous."""
    obstacles: tuple[Obstacle | None, Obstacle | None] | None = field(default=None, repr=False)
    """Other evaluators of the problem's lower and upper obstacle, such as faster or checked ones."""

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

    def inside(self, t: Time, x: Array) -> Array:
        """Which points lie in the region. Without one, all do."""
        inside = self.problem.inside
        return np.broadcast_to(
            True if inside is None else inside(t, x) != 0, np.broadcast_shapes(np.shape(t), x.shape[1:])
        )

    def outside_value(self, t: Time, x: Array) -> Array:
        assert self.problem.outside is not None
        return require_finite("outside", self.problem.outside(t, x), t, x) + np.zeros(x.shape[1:])

    def wall_value(self, t: Time, x: Array) -> Array:
        """The limit of u from within the region, at points of its wall. An obstacle outranks it as it does a face."""
        return self.between_obstacles(t, x, self.outside_value(t, x))

    def in_region(self, t: Time, x: Array, y: Array) -> Array:
        """y, with the value `outside` wherever the region's condition fails."""
        if self.problem.inside is not None and (out := ~self.inside(t, x)).any():
            y, when = np.array(y), t if np.ndim(t) == 0 else np.asarray(t)[out]
            y[..., out] = self.outside_value(when, x[:, out])
        return y

    def absorbed(self, t: Time, x: Array) -> Array:
        """Which points lie on or beyond a Dirichlet face, or outside the region."""
        absorbed = ~self.inside(t, x)
        for face in self.problem.boundary:
            if face.kind == DIRICHLET:
                absorbed |= _reached(face, x)
        return absorbed

    def face_value(self, face: Face, t: Time, x: Array) -> Array:
        """A Dirichlet face's own value, before any obstacle."""
        assert face.function is not None
        return require_finite(f"boundary.{face.name}.value", face.function(t, x), t, x)

    def on_faces(self, t: Time, x: Array, y: Array) -> Array:
        """y, with the boundary's value on and beyond each Dirichlet face."""
        for face in self.problem.boundary:
            if face.kind == DIRICHLET and (stopped := _reached(face, x)).any():
                y, when = np.array(y), t if np.ndim(t) == 0 else np.asarray(t)[stopped]
                y[..., stopped] = self.face_value(face, when, x[:, stopped])
        return y

    def between_obstacles(self, t: Time, x: Array, y: Array) -> Array:
        """y, clipped to the obstacles. Where they cross, the upper one holds."""
        lower, upper = self.obstacles or (self.problem.obstacle, self.problem.upper_obstacle)
        y = y if lower is None else np.maximum(y, lower(t, x))
        return y if upper is None else np.minimum(y, upper(t, x))

    def constrained(self, t: Time, x: Array, y: Array) -> Array:
        """y with the faces' values, and then clipped to the obstacles. An obstacle outranks a face, since a path can be
        stopped an instant before it gets there."""
        return self.in_region(t, x, self.between_obstacles(t, x, self.on_faces(t, x, y)))

    def constrained_inside(self, t: Time, x: Array, y: Array) -> Array:
        """The same within the region. Beyond it y stays, as the smooth extension that an interpolant needs."""
        held = self.between_obstacles(t, x, self.on_faces(t, x, y))
        return held if self.problem.inside is None else np.where(self.inside(t, x), held, y)

    def moved(self, event: Event, x: Array, **controls: Array) -> Array:
        """The state to which an event moves x. It wraps across a periodic face, and is held on a Neumann face."""
        if event.state is None:
            return x
        moved = require_finite(f"{event.name}.state", event.state(event.time, x, **controls), event.time, x)
        return self.within_walls(np.array(moved, float) if moved.shape == x.shape else moved + np.zeros(x.shape))

    def within_walls(self, x: Array) -> Array:
        """A new array of points, held on each Neumann face and wrapped across each periodic one, in place."""
        for face in self.problem.boundary:
            if face.kind == NEUMANN:
                x[face.axis] = (np.minimum if face.side else np.maximum)(x[face.axis], face.position)
        return self.wrapped(x)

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
        x = np.expand_dims(x, tuple(range(1, y.ndim - x.ndim + 2)))
        value = require_finite(f"{event.name}.value", event.value(event.time, x, y), event.time, x, y)
        return np.broadcast_to(value, y.shape)

    def states(self, t: float, x: Array, limits: Array | None = None) -> list[Array]:
        """X before each event at t, and after the last. Events move it only within `limits`, of shape (d, 2)."""
        states = [x]
        for event in self.events.get(t, []):
            x = self.moved(event, x)
            x = x if limits is None or event.state is None else clipped(x, limits)
            states.append(x)
        return states

    def across(self, t: float, states: list[Array], y: Array) -> Array:
        """u just before t at the first of `states`, given the continuation value y at the last."""
        events, earlier = self.events.get(t, []), self.side(t, -1)
        y = self.constrained(self.side(t, 1), states[-1], y)
        for event, x in zip(reversed(events), reversed(states[:-1]), strict=True):
            y = self.constrained(earlier, x, self.paid(event, x, y))
        return y if events or earlier == t else self.constrained(earlier, states[0], y)

    def before(self, t: float, continuation: Function) -> Function:
        """u(t, ·) just before any event at t."""
        return _Before(self, t, continuation) if self.problem.has_conditions else continuation

    def outcome(self, t: float, continuation: Function, x: Array, margin: float) -> EventEffect:
        """The effect of the events at t on paths at x."""
        moved = self.states(t, x)[-1]
        return EventEffect.of(
            lambda by: self.before(t, lambda x: continuation(x) + by)(x), moved, continuation(moved), margin
        )

    def after(self, t: float, continuation: Function, x: Array) -> Array:
        """u(t, x) just after any event at t."""
        return self.constrained(self.side(t, 1), x, continuation(x))


def _reached(face: Face, x: Array) -> Array:
    return face.outward * (x[face.axis] - face.position) >= 0


@dataclass(frozen=True)
class _Before:
    """The function that `Conditions.before` returns. Unlike a closure, it can be pickled into a task."""

    conditions: Conditions
    t: float
    continuation: Function

    def __call__(self, x: Array) -> Array:
        states = self.conditions.states(self.t, x)
        return self.conditions.across(self.t, states, self.continuation(states[-1]))
