"""The equations of a problem taken together: their drivers and their step conditions.

Values y have shape (m, *batch) and gradients (m, d, *batch), for m unknowns. A single equation has m = 1.
"""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bsde_pipeline.arrays import Array, Function, Time, column
from bsde_pipeline.model.conditions import Conditions, EventEffect
from bsde_pipeline.model.dynamics import Dynamics
from bsde_pipeline.problem import Coefficient, Problem, payoff
from bsde_pipeline.problem.conditions import Event
from bsde_pipeline.problem.finite import require_finite
from bsde_pipeline.problem.jumps import Jump
from bsde_pipeline.problem.unknowns import kind_of, others_read

_FAR = 1e100
"""Stands for a landing that has overflowed, in the far tail of a law."""

Rows = Sequence[Array] | Array
"""One entry for each unknown. Those that a coefficient does not read are not touched, and the rest broadcast."""
Known = Callable[[str, int, Array], Array]
"""Gives the "y", "z" or "grad" of an unknown at points."""


@dataclass(frozen=True, eq=False)
class System:
    problem: Problem
    breaks: tuple[float, ...] = ()
    """Times at which an obstacle or a boundary's value may be discontinuous."""

    @cached_property
    def equations(self) -> tuple[Problem, ...]:
        return self.problem.equations

    @cached_property
    def conditions(self) -> tuple[Conditions, ...]:
        """Of each unknown. Their events may read other unknowns, so only `before` may apply those."""
        return tuple(Conditions(equation, self.breaks) for equation in self.equations)

    @cached_property
    def reads(self) -> tuple[tuple[int, ...], ...]:
        """For each driver, the unknowns whose values it depends on, with its own first."""
        found = []
        for own, equation in enumerate(self.equations):
            uses = equation.driver.uses
            found.append(
                (*[own] * ("y" in uses), *(other for kind, other in others_read(uses).values() if kind == "y"))
            )
        return tuple(found)

    @cached_property
    def steep(self) -> frozenset[int]:
        """The unknowns on whose gradient some driver depends."""
        found: set[int] = set()
        for own, equation in enumerate(self.equations):
            uses = equation.driver.uses
            found |= {other for kind, other in others_read(uses).values() if kind != "y"}
            found |= {own} if uses & {"z", "grad"} else set()
        return frozenset(found)

    def call(
        self,
        coefficient: Coefficient,
        own: int,
        t: Time,
        x: Array,
        y: Rows,
        gradients: Rows | Mapping[int, Array] = (),
        **vectors: Array,
    ) -> Array:
        """A coefficient of one unknown. x has as many axes after its first as any row of y."""
        wanted = others_read(coefficient.uses) | {kind: (kind, own) for kind in coefficient.uses & {"z", "grad"}}
        for name, (kind, number) in wanted.items():
            if kind == "y":
                vectors[name] = np.asarray(y[number])[None]
            elif not len(gradients):
                vectors[name] = column(np.zeros(len(x)), x.ndim)
            else:
                slopes = gradients[number]
                vectors[name] = Dynamics(self.equations[number]).z(t, x, slopes) if kind == "z" else slopes
        return coefficient(t, x, np.asarray(y[own]), **vectors)

    def driver(self, own: int, t: Time, x: Array, y: Rows, gradients: Rows | Mapping[int, Array] = ()) -> Array:
        """One unknown's f. With no `gradients` they count as 0."""
        return self.call(self.equations[own].driver, own, t, x, y, gradients)

    def terminal(self, x: Array) -> Array:
        horizon = self.problem.horizon
        return np.array([require_finite("terminal", payoff(one, x), horizon, x) for one in self.equations])

    def landing(self, own: int, jump: Jump, t: Time, x: Array, marks: Array) -> Array:
        """Where one of an unknown's jumps moves x. It wraps across a periodic face, and is held on a Neumann face."""
        landed = jump.landing(t, x, marks)
        require_finite(f"{jump.name}.state", np.where(np.isinf(landed), 0, landed), t, x)
        return self.conditions[own].within_walls(landed.clip(-_FAR, _FAR))

    def jump_value(self, own: int, jump: Jump, t: Time, x: Array, marks: Array, landed: Rows) -> Array:
        """What u becomes at a jump from x, given the unknowns' values where it has `landed`."""
        return np.asarray(landed[own]) if jump.value is None else self.call(jump.value, own, t, x, landed, J=marks)

    def side(self, t: float, way: int) -> float:
        return self.conditions[0].side(t, way)

    @property
    def dates(self) -> dict[float, list[Event]]:
        """The first unknown's events. All have theirs at the same dates."""
        return self.conditions[0].events

    def couples_at(self, t: float) -> bool:
        """Whether an event at t gives one unknown a value from another."""
        values = (event.value for conditions in self.conditions for event in conditions.events.get(t, []))
        return any(others_read(value.uses) for value in values if value)

    def constrained(self, t: Time, x: Array, y: Array) -> Array:
        if not self.problem.has_conditions:
            return y
        return np.array([own.constrained(t, x, row) for own, row in zip(self.conditions, y, strict=True)])

    def after(self, t: float, continuation: Function, x: Array) -> Array:
        """u(t, x) just after any event at t."""
        return self.constrained(self.side(t, 1), x, continuation(x))

    def before(self, t: float, continuation: Function) -> Function:
        """u(t, ·) just before any event at t, in the order that `Conditions` gives."""
        return _AllBefore(self, t, continuation) if self.problem.has_conditions else continuation

    def outcome(self, own: int, t: float, continuation: Function, x: Array, margin: float) -> EventEffect:
        """The effect of the events at t on one unknown's paths, with the other unknowns as they are."""

        def before(change: float) -> Array:
            changes = change * (np.arange(len(self.equations)) == own)
            return self.before(t, lambda x: continuation(x) + column(changes, x.ndim))(x)[own]

        moved = self.conditions[own].states(t, x)[-1]
        return EventEffect.of(before, moved, continuation(moved)[own], margin)

    def paid(self, own: int, event: Event, x: Array, y: Rows) -> Array:
        """One unknown just before an event at x, given all of them on its far side."""
        if event.value is None:
            return np.asarray(y[own])
        value = require_finite(f"{event.name}.value", self.call(event.value, own, event.time, x, y), event.time, x)
        return np.broadcast_to(value, np.shape(y[own]))

    def alone(self, own: int, known: Known | None = None) -> Problem:
        """One equation, in which the other unknowns are `known`.

        By default they are taken to keep their values at the horizon, and to be flat. That is fit only for probing.
        """
        equation = self.equations[own]
        if not self.problem.unknowns:
            return equation

        def frozen(coefficient: Coefficient) -> Coefficient:
            return _Frozen(coefficient, known or self._at_horizon) if others_read(coefficient.uses) else coefficient

        guess = copy.copy(equation)
        guess.driver = frozen(equation.driver)
        guess.events = tuple(event._replace(value=event.value and frozen(event.value)) for event in equation.events)
        guess.boundary = tuple(
            face._replace(function=face.function and frozen(face.function)) for face in equation.boundary
        )
        return guess

    def _at_horizon(self, kind: str, number: int, x: Array) -> Array:
        return payoff(self.equations[number], x) if kind == "y" else column(np.zeros(len(x)), x.ndim)


@dataclass(frozen=True)
class _AllBefore:
    """The function that `System.before` returns. Unlike a closure, it can be pickled into a task."""

    system: System
    t: float
    continuation: Function

    def __call__(self, x: Array) -> Array:
        system, t = self.system, self.t
        if t in system.dates:
            return self._from(0, x)
        y, earlier = system.after(t, self.continuation, x), system.side(t, -1)
        return y if earlier == t else system.constrained(earlier, x, y)

    def _from(self, position: int, x: Array) -> Array:
        """The values just before the event at this position among those at t."""
        system, t = self.system, self.t
        if position == len(system.dates[t]):
            return system.after(t, self.continuation, x)
        rows, seen = [], list[tuple[Array, Array]]()
        for own, conditions in enumerate(system.conditions):
            moved = conditions.moved(event := conditions.events[t][position], x)
            far = next((y for state, y in seen if state is moved or np.array_equal(state, moved)), None)
            if far is None:
                seen.append((moved, far := self._from(position + 1, moved)))
            rows.append(system.paid(own, event, x, far))
        return system.constrained(system.side(t, -1), x, np.array(rows))


class _Frozen:
    def __init__(self, coefficient: Coefficient, known: Known) -> None:
        self._coefficient, self._known, self._others = coefficient, known, others_read(coefficient.uses)
        self.shape, self.knots = coefficient.shape, coefficient.knots
        self.uses = frozenset(name for name in coefficient.uses if name == kind_of(name)) | {"x"}

    def __call__(self, t: Time, x: Array, y: Array | None = None, **vectors: Array) -> Array:
        for name, (kind, number) in self._others.items():
            found = self._known(kind, number, x)
            vectors[name] = found[None] if kind == "y" else found
        return self._coefficient(t, x, y, **vectors)
