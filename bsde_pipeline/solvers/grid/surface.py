"""The solution between its stored times and grid points."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from bsde_pipeline.arrays import Array, Function
from bsde_pipeline.grids import Grid
from bsde_pipeline.model.conditions import Conditions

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
    nodes: int = 4
    """The most stored times that a polynomial in time goes through."""
    _fitted: Callable[[str, int], list[Function]] = field(init=False)

    def __post_init__(self) -> None:
        self._fitted = lru_cache(_KEPT)(lambda name, index: [*map(self.grid.fit, self.read(name, index))])

    def u(self, t: Array, x: Array) -> Array:
        """At times of shape (n,) and points of shape (d, n). At an event's time, just before it."""
        return self.conditions.constrained(self.just_before(t), x, self.values("u", t, x)[0])

    def just_before(self, t: Array) -> Array:
        """When to read the conditions for u at these times: before a date at which one of them may change."""
        for date in np.intersect1d(t, [*self.dates]).tolist():
            t = np.where(t == date, self.conditions.side(date, -1), t)
        return t

    def before(self, index: int) -> Function:
        t, last = float(self.times[index]), index == len(self.times) - 1
        if last and self.terminal and (self.whole or t not in self.dates):
            return self.conditions.before(t, self.terminal)
        if self.whole and t in self.dates:
            return self.conditions.before(t, self.after(index))
        return self._fitted("u", index)[0]

    def after(self, index: int) -> Function:
        if index == len(self.times) - 1 and self.terminal:
            return self.terminal
        return self._fitted("continuation" if self.times[index] in self.dates else "u", index)[0]

    def values(self, name: str, t: Array, x: Array) -> Array:
        """Shape (components, n): cubic in time, or in the root of the time to a rough one."""
        first, last, end = self._stencils(name, t)
        stencils = first[:, None] + np.arange(self.nodes)
        stencils = np.where(stencils <= last[:, None], stencils, -1)
        power = np.where(np.isin(end, list(self.rough)), 0.5, 1.0)[:, None]
        at, nodes = (np.maximum(end[:, None] - times, 0) ** power for times in (t[:, None], self.times[stencils]))
        result = np.zeros((1, len(t)))
        for index in np.unique(stencils[stencils >= 0]).tolist():
            on, later = (first == index) & (last == index), (first == index) & (last > index)
            for users, way in ((later, 1), (on, 0), ((first < index) & (index <= last), -1)):
                if len(users := np.flatnonzero(users)):
                    own, unused = stencils[users] == index, np.isin(stencils[users], (index, -1))
                    gaps = np.where(unused, 1.0, nodes[users][own][:, None] - nodes[users])
                    weights = np.where(unused, 1.0, (at[users] - nodes[users]) / gaps).prod(axis=1)
                    functions = self._functions(name, index, way)
                    result = result if len(result) == len(functions) else np.zeros((len(functions), len(t)))
                    result[:, users] += weights * np.array([function(x[:, users]) for function in functions])
        return result

    def nodes_at(self, t: Array) -> Array:
        """How many stored times make u at each of t."""
        first, last, _ = self._stencils("u", t)
        return last - first + 1

    def _functions(self, name: str, index: int, way: int) -> list[Function]:
        """For times after this one (1), at it (0) or before it (-1).

        A smooth g serves between times through its interpolant, whose error then varies smoothly in time.
        """
        if name != "u" or (way and self.times[index] not in {*self.rough, *self.dates}):
            return self._fitted(name, index)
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
        nearest = np.searchsorted((stored[1:] + stored[:-1]) / 2, t)
        on = np.abs(stored[nearest] - t) <= SLACK * stored[-1]
        for index in np.unique(after[~on]).tolist():
            here = after == index
            for step in range(self.nodes - 1, 1, -1):
                if index - step >= low[here][0] and not self.held(name, index - step):
                    low[here] = index - step + 1
                if index + step - 1 <= high[here][0] and not self.held(name, index + step - 1):
                    high[here] = index + step - 2
        first = np.maximum(np.minimum(after - self.nodes // 2, high - (self.nodes - 1)), low)
        return np.where(on, nearest, first), np.where(on, nearest, np.minimum(first + self.nodes - 1, high)), end
