"""The solution between its stored times and grid points."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from bsde_pipeline.arrays import Array, Function
from bsde_pipeline.grids import Grid
from bsde_pipeline.model.conditions import Conditions
from bsde_pipeline.problem.controls import Control
from bsde_pipeline.problem.formulas.lookup import lookup, pack
from bsde_pipeline.problem.frame import nearest

SLACK = 1e-9
"""As a share of the horizon. A time this close to a stored one is that one."""

_KEPT = 12


@dataclass
class Surface:
    grid: Grid
    times: Array
    read: Callable[[str, int], Array]
    """A variable at one of the times, of shape (components, points)."""
    held: Callable[[str, int], bool]
    """Whether that can be read. A stencil makes do without the times that cannot, except the two that it lies
    between."""
    breaks: Collection[float]
    """Times that no stencil spans."""
    rough: Collection[float]
    """Times from which u moves like the root of the time that is left."""
    z_breaks: Collection[float]
    """Times at which z is discontinuous, and holds its value just after."""
    dates: Collection[float]
    """Of events: there `u` is the value just before, and `continuation` the value just after."""
    conditions: Conditions
    """Those that are known as formulas or functions."""
    whole: bool
    """Whether all of them are, so that they can be applied where the kinks are."""
    terminal: Function | None
    extended: bool = False
    """Whether there is a region. `continuation` then goes on smoothly beyond its wall, where `u` has a kink."""
    nodes: int = 4
    """The most stored times that a polynomial in time goes through."""
    stored: Callable[[str, int], list[Function]] = field(init=False)
    """The interpolants of a variable's components at one of the times."""

    def __post_init__(self) -> None:
        self.stored = lru_cache(_KEPT)(lambda name, index: [*map(self.grid.fit, self.read(name, index))])

    def u(self, t: Array, x: Array) -> Array:
        """At times of shape (n,) and points of shape (d, n). At an event's time, just before it."""
        values = self.values("u", t, x)[0]
        return (
            self.conditions.constrained(self.just_before(t), x, values)
            if self.conditions.problem.has_conditions
            else values
        )

    def just_before(self, t: Array) -> Array:
        """When to read the conditions for u at these times: on a break however that was rounded, and before a date."""
        marks = np.union1d([*self.breaks, *self.dates], self.times[[0, -1]])
        read = np.array([self.conditions.side(mark, -1) if mark in self.dates else mark for mark in marks.tolist()])
        closest = np.searchsorted((marks[1:] + marks[:-1]) / 2, t)
        return np.where(np.abs(marks[closest] - t) <= SLACK * self.times[-1], read[closest], t)

    def before(self, index: int) -> Function:
        t, last = float(self.times[index]), index == len(self.times) - 1
        if last and self.terminal and (self.whole or t not in self.dates):
            return self.conditions.before(t, self.terminal)
        if self.whole and t in self.dates:
            return self.conditions.before(t, self.after(index))
        return self.stored("continuation" if self.extended and t not in self.dates else "u", index)[0]

    def after(self, index: int) -> Function:
        if index == len(self.times) - 1 and self.terminal:
            return self.terminal
        return self.stored("continuation" if self.extended or self.times[index] in self.dates else "u", index)[0]

    def values(self, name: str, t: Array, x: Array) -> Array:
        """Shape (components, n): cubic in time, or in the root of the time to a rough one."""
        order = np.argsort(t, kind="stable")
        starts = np.flatnonzero(np.diff(t[order], prepend=-np.inf))
        t, counts = t[order[starts]], np.diff(starts, append=len(order))
        first, last, end = self._stencils(name, t)
        stencils = first[:, None] + np.arange(self.nodes)
        stencils = np.where(stencils <= last[:, None], stencils, -1)
        power = np.where(np.isin(end, list(self.rough)), 0.5, 1.0)[:, None]
        at, nodes = (np.maximum(end[:, None] - times, 0) ** power for times in (t[:, None], self.times[stencils]))
        result = np.zeros((1, len(order)))
        for index in np.unique(stencils[stencils >= 0]).tolist():
            on, later = (first == index) & (last == index), (first == index) & (last > index)
            for users, way in ((later, 1), (on, 0), ((first < index) & (index <= last), -1)):
                if len(users := np.flatnonzero(users)):
                    own, unused = stencils[users] == index, np.isin(stencils[users], (index, -1))
                    gaps = np.where(unused, 1.0, nodes[users][own][:, None] - nodes[users])
                    weights = np.where(unused, 1.0, (at[users] - nodes[users]) / gaps).prod(axis=1)
                    sizes = counts[users]
                    points = order[np.repeat(starts[users] + sizes - sizes.cumsum(), sizes) + np.arange(sizes.sum())]
                    functions, chosen = self._functions(name, index, way), x.take(points, axis=1)
                    result = result if len(result) == len(functions) else np.zeros((len(functions), len(order)))
                    for row, function in zip(result, functions, strict=True):
                        row[points] += np.repeat(weights, sizes) * function(chosen)
        return result

    def policy(self, name: str, discrete: bool, t: float, x: Array) -> Array:
        """A control at one time and at x of shape (d, *batch).

        Controls switch abruptly, so they are linear between the knots, and between the stored times short of a break.
        One from a set is that of the nearest knot and time.
        """
        times, knots, slack = self.times, self.grid.knots, SLACK * self.times[-1]
        assert knots is not None
        later = int(np.clip(np.searchsorted(times, t + slack), 1, len(times) - 1))
        share = float(np.clip((t - times[later - 1]) / (times[later] - times[later - 1]), 0, 1))
        if times[later] in (*self.breaks, *self.rough) or t <= times[later - 1] + slack:
            share = float(t >= times[later] - slack)
        if discrete:
            share, x = round(share), np.array([*map(nearest, x, knots)])
        weights = {index: weight for index, weight in ((later - 1, 1 - share), (later, share)) if weight}
        table = sum(weight * self.read(name, index)[0] for index, weight in weights.items())
        return lookup(pack(knots, np.reshape(table, [*map(len, knots)])), *x)

    def followed(self, control: Control, t: float, x: Array) -> Array:
        """The same, held within its range at x."""
        low, high = control.range_at(t, x)
        return np.clip(self.policy(control.name, not control.ends, t, x), low, high)

    def nodes_at(self, t: Array) -> Array:
        """How many stored times make u at each of t."""
        first, last, _ = self._stencils("u", t)
        return last - first + 1

    def _functions(self, name: str, index: int, way: int) -> list[Function]:
        """For times after this one (1), at it (0) or before it (-1).

        A smooth g serves between times through its interpolant, whose error then varies smoothly in time.
        """
        if name != "u" or (way and not self.extended and self.times[index] not in {*self.rough, *self.dates}):
            return self.stored(name, index)
        return [self.after(index) if way > 0 else self.before(index)]

    def _stencils(self, name: str, t: Array) -> tuple[Array, Array, Array]:
        """For each of t: the first and the last index to interpolate through, and the time that ends its stretch."""
        stored = self.times
        after = np.clip(np.searchsorted(stored, t), 1, len(stored) - 1)
        edges = np.union1d([0, len(stored) - 1], np.flatnonzero(np.isin(stored, list(self.breaks))))
        stretch = np.searchsorted(edges, after)
        low, high = edges[stretch - 1], edges[stretch]
        end = stored[high]
        if name == "z":
            high = np.maximum(high - np.isin(end, list(self.z_breaks)), low)
        closest = np.searchsorted((stored[1:] + stored[:-1]) / 2, t)
        on = np.abs(stored[closest] - t) <= SLACK * stored[-1]
        for index in np.unique(after[~on]).tolist():
            here = after == index
            for step in range(self.nodes - 1, 1, -1):
                if index - step >= low[here][0] and not self.held(name, index - step):
                    low[here] = index - step + 1
                if index + step - 1 <= high[here][0] and not self.held(name, index + step - 1):
                    high[here] = index + step - 2
        first = np.maximum(np.minimum(after - self.nodes // 2, high - (self.nodes - 1)), low)
        return np.where(on, closest, first), np.where(on, closest, np.minimum(first + self.nodes - 1, high)), end
