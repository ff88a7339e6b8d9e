"""The equations of a problem taken together: their drivers and their step conditions.

Values y have shape (m, *batch) and gradients (m, d, *batch), for m unknowns. A single equation has m = 1.
"""

import copy
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from bsde_pipeline.arrays import Array, Function, Time, column
from bsde_pipeline.model.conditions import Conditions, EventEffect
from bsde_pipeline.model.dynamics import Dynamics
from bsde_pipeline.model.search import Controls, Optimum, optimum
from bsde_pipeline.problem import Coefficient, Problem, payoff
from bsde_pipeline.problem.conditions import Event
from bsde_pipeline.problem.controls import Control, Decision
from bsde_pipeline.problem.finite import require_finite
from bsde_pipeline.problem.formulas.knots import merged
from bsde_pipeline.problem.jumps import Jump
from bsde_pipeline.problem.unknowns import kind_of, others_read

_EVENT_DENSITY, _EVENT_PRECISION = 4, 1e-8
"""A decision at a date is taken once and not at each step, and any scatter in it would pass for a kink."""
_FAR = 1e100
"""Stands for a landing that has overflowed, in the far tail of a law."""

Rows = Sequence[Array] | Array
"""One entry for each unknown. Those that a coefficient does not read are not touched, and the rest broadcast."""
Known = Callable[[str, int, Array], Array]
"""Gives the "y", "z" or "grad" of an unknown at points."""
Policy = Callable[[Control, Time, Array], Array]


@dataclass(frozen=True, eq=False)
class System:
    problem: Problem
    breaks: tuple[float, ...] = ()
    """Times at which an obstacle or a boundary's value may be discontinuous."""
    density: float = 1.0
    """Of the scan over controls, as a multiple of the usual one."""

    @cached_property
    def equations(self) -> tuple[Problem, ...]:
        return self.problem.equations

    @cached_property
    def conditions(self) -> tuple[Conditions, ...]:
        """Of each unknown. Their events may read other unknowns, so only `before` may apply those."""
        return tuple(Conditions(equation, self.breaks) for equation in self.equations)

    @cached_property
    def reads(self) -> tuple[tuple[int, ...], ...]:
        """For each equation, the unknowns whose values its driver and dynamics depend on, with its own first."""
        uses = (one.driver.uses | one.drift.uses | one.diffusion.uses for one in self.equations)
        return tuple(_read(used, own, {"y"}) for own, used in enumerate(uses))

    @cached_property
    def reads_gradients(self) -> tuple[tuple[int, ...], ...]:
        """The same for their gradients."""
        return tuple(_read(one.driver.uses, own, {"z", "grad"}) for own, one in enumerate(self.equations))

    def reads_at_landing(self, own: int, jump: Jump) -> tuple[int, ...]:
        """The same for the value of one of an unknown's jumps."""
        return (own,) if jump.value is None else _read(jump.value.uses, own, {"y"})

    @cached_property
    def steep(self) -> frozenset[int]:
        """The unknowns on whose gradient some driver depends."""
        return frozenset().union(*self.reads_gradients)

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
        controls = {name: value for name, value in vectors.items() if kind_of(name) == "c"}
        for name, (kind, number) in wanted.items():
            if kind == "y":
                vectors[name] = np.asarray(y[number])[None]
            elif not len(gradients):
                vectors[name] = column(np.zeros(len(x)), x.ndim)
            else:
                slopes = gradients[number]
                vectors[name] = self.z(number, t, x, y, slopes, **controls) if kind == "z" else slopes
        vectors = {name: value for name, value in vectors.items() if name in coefficient.uses}
        return coefficient(t, x, np.asarray(y[own]) if "y" in coefficient.uses else None, **vectors)

    def driver(
        self, own: int, t: Time, x: Array, y: Rows, gradients: Rows | Mapping[int, Array] = (), **controls: Array
    ) -> Array:
        """One unknown's f. With no `gradients` they count as 0."""
        return self.call(self.equations[own].driver, own, t, x, y, gradients, **controls)

    def z(self, own: int, t: Time, x: Array, y: Rows, slopes: Array, **controls: Array) -> Array:
        """σᵀ∇u. With a correlation, σ includes its Cholesky factor."""
        equation = self.equations[own]
        sigma = self.call(equation.diffusion, own, t, x, y, **controls)
        return equation.correlation.mix_transposed(Dynamics(equation).times_transposed(sigma, slopes))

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

    def jump_payments(self, own: int, t: Time, x: Array, y: Rows) -> Array | float:
        """The rate at which the jumps' values change an unknown that is flat in x, with their marks at the median."""
        return sum(
            jump.rate(t, x) * (self.jump_value(own, jump, t, x, jump.marks(np.zeros((len(jump.laws), 1))), y) - y[own])
            for jump in self.equations[own].jumps
            if jump.value
        )

    def side(self, t: float, way: int) -> float:
        return self.conditions[0].side(t, way)

    @property
    def dates(self) -> dict[float, list[Event]]:
        """The first unknown's events. All have theirs at the same dates."""
        return self.conditions[0].events

    def couples_at(self, t: float) -> bool:
        """Whether an event at t takes a decision, or reads another unknown. Only `before` can apply such a one."""
        events = (event for conditions in self.conditions for event in conditions.events.get(t, []))
        return any(event.decision or (event.value and others_read(event.value.uses)) for event in events)

    def constrained(self, t: Time, x: Array, y: Array) -> Array:
        if not self.problem.has_conditions:
            return y
        return np.array([own.constrained(t, x, row) for own, row in zip(self.conditions, y, strict=True)])

    def constrained_inside(self, t: Time, x: Array, y: Array) -> Array:
        if not self.problem.has_conditions:
            return y
        return np.array([own.constrained_inside(t, x, row) for own, row in zip(self.conditions, y, strict=True)])

    def after(self, t: float, continuation: Function, x: Array) -> Array:
        """u(t, x) just after any event at t."""
        return self.constrained(self.side(t, 1), x, continuation(x))

    def before(self, t: float, continuation: Function) -> Function:
        """u(t, ·) just before any event at t, in the order that `Conditions` gives."""
        return _AllBefore(self, t, continuation) if self.problem.has_conditions else continuation

    def each_before(self, t: float, continuations: Sequence[Function], rows: Function | None = None) -> list[Function]:
        """The same as one function for each unknown. `rows` may be a faster way to all the continuation values."""
        if not self.couples_at(t):
            return [own.before(t, one) for own, one in zip(self.conditions, continuations, strict=True)]
        coupled = self.before(t, rows or partial(_stacked, continuations))
        return [partial(_row, coupled, own) for own in range(len(continuations))]

    def outcome(self, own: int, t: float, continuation: Function, x: Array, margin: float) -> EventEffect:
        """The effect of the events at t on one unknown's paths, with the other unknowns as they are."""

        def before(change: float) -> Array:
            changes = change * (np.arange(len(self.equations)) == own)
            return self.before(t, lambda x: continuation(x) + column(changes, x.ndim))(x)[own]

        moved = self.moved(own, t, continuation, x)
        return EventEffect.of(before, moved, continuation(moved)[own], margin)

    def moved(self, own: int, t: float, continuation: Function, x: Array) -> Array:
        """Where the events at t take one unknown's paths from x, under the best decisions."""
        for position, event in enumerate(self.conditions[own].events.get(t, [])):
            controls = self.decided(own, t, position, continuation, x).controls if event.decision else {}
            x = self.conditions[own].moved(event, x, **controls)
        return x

    def decided(self, own: int, t: float, position: int, continuation: Function, x: Array) -> Optimum:
        """The best decision of the event at this position among those at t, for x of shape (d, n)."""
        return _AllBefore(self, t, continuation).decided(own, position, x)

    def paid(self, own: int, event: Event, x: Array, y: Rows, **controls: Array) -> Array:
        """One unknown just before an event at x, given all of them on its far side."""
        if event.value is None:
            return np.asarray(y[own])
        value = require_finite(
            f"{event.name}.value", self.call(event.value, own, event.time, x, y, **controls), event.time, x
        )
        return np.broadcast_to(value, np.shape(y[own]))

    def alone(self, own: int, known: Known | None = None, policy: Policy | None = None) -> Problem:
        """One plain equation, in which the other unknowns, the y of its dynamics and its controls are `known`.

        By default the unknowns are taken to keep their values at the horizon and to be flat, and each control to rest
        in the middle of its range. That is fit only for probing.
        """
        equation = self.equations[own]
        if not (self.problem.unknowns or self.problem.feedback):
            return equation

        def frozen(coefficient: Coefficient, decision: Decision | None = None, dynamic: bool = False) -> Coefficient:
            reads = others_read(coefficient.uses) | ({"y": ("y", own)} if dynamic and "y" in coefficient.uses else {})
            controls = [one for one in (decision.controls if decision else ()) if one.key in coefficient.uses]
            given = reads, known or self._at_horizon, controls, policy or partial(part_way, 0.5)
            return _Frozen(coefficient, *given) if reads or controls else coefficient

        guess = copy.copy(equation)
        guess.driver, guess.decision = frozen(equation.driver, equation.decision), None
        guess.drift, guess.diffusion = (frozen(one, equation.decision, True) for one in (guess.drift, guess.diffusion))
        guess.events = tuple(
            Event(time, state and frozen(state, decision), value and frozen(value, decision), name, None, amount)
            for time, state, value, name, decision, amount in equation.events
        )
        guess.boundary = tuple(
            face._replace(function=face.function and frozen(face.function)) for face in equation.boundary
        )
        return guess

    def extremes(self, own: int, x: Array) -> list[Problem]:
        """Plain equations whose paths go about as far as this one's can: with its controls at their ends, and with
        the y of its dynamics at the extremes that g has on the points x."""
        equation, found = self.equations[own], [self.alone(own)]
        names = sorted({control.name for decision in equation.decisions for control in decision.controls})
        for ends in itertools.product((0.0, 1.0), repeat=len(names)) if names else ():
            found.append(self.alone(own, policy=partial(_at_ends, dict(zip(names, ends, strict=True)))))
        if "y" in map(kind_of, equation.drift.uses | equation.diffusion.uses):
            g = self.terminal(x)
            found += [self.alone(own, partial(_level, levels)) for levels in (g.min(axis=1), g.max(axis=1))]
        return found

    def _at_horizon(self, kind: str, number: int, x: Array) -> Array:
        return payoff(self.equations[number], x) if kind == "y" else column(np.zeros(len(x)), x.ndim)


def part_way(share: float, control: Control, t: Time, x: Array) -> Array:
    """A control so far along its range, which is not checked."""
    if not control.ends:
        return column(control.values[[round(share * (len(control.values) - 1))]], x.ndim - 1)
    low, high = (end(t, x) for end in control.ends)
    return np.asarray(low * (1 - share) + high * share) + column(np.zeros(1), x.ndim - 1)


def midway(decision: Decision | None, t: Time, x: Array) -> Controls:
    return {control.key: part_way(0.5, control, t, x)[None] for control in (decision.controls if decision else ())}


def _at_ends(shares: Mapping[str, float], control: Control, t: Time, x: Array) -> Array:
    return part_way(shares[control.name], control, t, x)


def _level(levels: Array, kind: str, number: int, x: Array) -> Array:
    return np.full(x.shape[1:], levels[number]) if kind == "y" else column(np.zeros(len(x)), x.ndim)


def _read(uses: frozenset[str], own: int, kinds: set[str]) -> tuple[int, ...]:
    others = (other for kind, other in others_read(uses).values() if kind in kinds)
    return tuple(dict.fromkeys([*[own] * bool(uses & kinds), *others]))


def _stacked(functions: Sequence[Function], x: Array) -> Array:
    return np.array([function(x) for function in functions])


def _row(rows: Function, own: int, x: Array) -> Array:
    return rows(x)[own]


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
            if (event := conditions.events[t][position]).decision:
                rows.append(self.decided(own, position, x.reshape(len(x), -1)).value.reshape(x.shape[1:]))
                continue
            moved = conditions.moved(event, x)
            far = next((y for state, y in seen if state is moved or np.array_equal(state, moved)), None)
            if far is None:
                seen.append((moved, far := self._from(position + 1, moved)))
            rows.append(system.paid(own, event, x, far))
        return system.constrained(system.side(t, -1), x, np.array(rows))

    def decided(self, own: int, position: int, x: Array) -> Optimum:
        system, conditions = self.system, self.system.conditions[own]
        event = conditions.events[self.t][position]
        assert event.decision is not None

        def objective(controls: Controls, points: Array | slice) -> Array:
            at = x[:, None, points]
            at = np.broadcast_to(
                at, (len(x), *np.broadcast_shapes(at.shape[1:], *(c.shape[1:] for c in controls.values())))
            )
            return system.paid(
                own, event, at, self._from(position + 1, conditions.moved(event, at, **controls)), **controls
            )

        size = float(np.abs(self.continuation(x[:, :: 1 + x.shape[1] // 8])[own]).max(initial=0))
        return optimum(event.decision, self.t, x, objective, _EVENT_DENSITY * system.density, _EVENT_PRECISION * size)


class _Frozen:
    def __init__(
        self,
        coefficient: Coefficient,
        reads: Mapping[str, tuple[str, int]],
        known: Known,
        controls: Sequence[Control],
        policy: Policy,
    ) -> None:
        self._coefficient, self._reads, self._known, self._controls, self._policy = (
            coefficient,
            reads,
            known,
            controls,
            policy,
        )
        ends = [end for control in controls for end in control.ends]
        self.shape, self.knots = coefficient.shape, merged(part.knots for part in (coefficient, *ends))
        free = {name for name in coefficient.uses if name == kind_of(name) and name not in reads}
        self.uses = frozenset(free.union("x" * bool(reads), *(end.uses for end in ends)))

    def __call__(self, t: Time, x: Array, y: Array | None = None, **vectors: Array) -> Array:
        for name, (kind, number) in self._reads.items():
            found = self._known(kind, number, x)
            y, vectors = (
                (found, vectors) if name == "y" else (y, {**vectors, name: found[None] if kind == "y" else found})
            )
        vectors |= {control.key: self._policy(control, t, x)[None] for control in self._controls}
        return self._coefficient(t, x, y, **vectors)
