"""The best controls at many points at once.

All combinations of the controls are scanned on an even grid. The two highest peaks of that scan are then climbed by
Newton's method along each interval, within a region of trust. So the optimum may lie at an end or inside, on a kink, or
beside another.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array, Time
from bsde_pipeline.problem.controls import Decision

Controls = dict[str, Array]
"""By key, as coefficients take them: with a leading axis of length 1."""
Objective = Callable[[Controls, Array | slice], Array]
"""For controls of shape (1, candidates, points) at some of the points, values of shape (candidates, points)."""

_CELLS = {1: 8, 2: 3}
_CELLS_ABOVE = 2
"""Of the scan along each interval, by the number of intervals."""
_PROBE = 1e-5
"""Of an interval, for differences. It is about how well a kink is placed."""
_MOST_CLIMBS = 40
_BATCH = 2**16


class Optimum(NamedTuple):
    controls: Controls
    """Each of shape (1, points)."""
    shares: Array
    """Shape (controls, points): the way along each interval, or the place in each set."""
    value: Array


def scan_size(decision: Decision, density: float) -> list[int]:
    """The points along each control. With several intervals, the `density` is shared between them."""
    intervals = sum(control.is_free for control in decision.controls)
    cells = round(_CELLS.get(intervals, _CELLS_ABOVE) * density ** (2 / (1 + intervals)))
    return [cells + 1 if control.is_free else len(control.values) or 2 for control in decision.controls]


def optimum(
    decision: Decision,
    t: Time,
    x: Array,
    objective: Objective,
    density: float,
    slight: Array | float,
    start: Array | None = None,
) -> Optimum:
    """At x of shape (d, n). An earlier optimum's shares are a good `start`.

    A gain below `slight` over the square of the `density` is not pursued, so that a denser search shows what that left.
    """
    search = _Search(decision, [control.range_at(t, x) for control in decision.controls], objective, density)
    count, stride = x.shape[1], max(_BATCH // search.grid.shape[1], 64)
    parts = [search.peaks(slice(first, first + stride), start) for first in range(0, max(count, 1), stride)]
    shares, values = (np.concatenate(rows, axis=-1) for rows in zip(*parts, strict=True))
    search.climb(
        shares.reshape(len(shares), -1),
        values.reshape(-1),
        np.tile(np.arange(count), 2),
        np.broadcast_to(slight / density**2, count),
    )
    second = values[1] > values[0]
    shares = np.where(second, shares[:, 1], shares[:, 0])
    value = values.max(axis=0)
    return Optimum(
        search.controls(shares, slice(None)), shares, np.where(value > -np.inf, decision.sense * value, np.nan)
    )


def controls_at(decision: Decision, t: Time, x: Array, shares: Array) -> Controls:
    """Those that lie as far along their ranges at x as an earlier optimum did."""
    return _controls(decision, [control.range_at(t, x) for control in decision.controls], shares, slice(None))


def _controls(decision: Decision, ranges: list[tuple[Array, Array]], shares: Array, points: Array | slice) -> Controls:
    found = {}
    for control, ends, row in zip(decision.controls, ranges, shares, strict=True):
        low, high = (end if end.size == 1 else end[points] for end in ends)
        found[control.key] = (low * (1 - row) + high * row if control.ends else control.values[row.astype(int)])[None]
    return found


class _Search:
    def __init__(
        self, decision: Decision, ranges: list[tuple[Array, Array]], objective: Objective, density: float
    ) -> None:
        self._decision, self._ranges, self._objective, self._counts = (
            decision,
            ranges,
            objective,
            scan_size(decision, density),
        )
        self._free = [number for number, control in enumerate(decision.controls) if control.is_free]
        self._cell = 1 / (self._counts[self._free[0]] - 1) if self._free else 0.0
        rows = (np.arange(count) / (count - 1 if axis in self._free else 1) for axis, count in enumerate(self._counts))
        self.grid = np.array([*itertools.product(*rows)]).T

    def controls(self, shares: Array, points: Array | slice) -> Controls:
        return _controls(self._decision, self._ranges, shares, points)

    def _score(self, shares: Array, points: Array | slice) -> Array:
        """To be maximised. A control at which the objective does not exist is never chosen."""
        return np.fmax(self._decision.sense * self._objective(self.controls(shares, points), points), -np.inf)

    def peaks(self, points: slice, start: Array | None) -> tuple[Array, Array]:
        """Two for each point: their shares, of shape (controls, 2, n), and their scores, which are -inf for none."""
        table = self._score(self.grid[..., None], points)
        columns, best = np.arange(table.shape[1]), table.argmax(axis=0)
        middle = len(table) // 2  # It wins a tie, since an extreme may switch off the noise where u is flat.
        best[table[middle] == table[best, columns]] = middle
        if not self._free:
            return np.stack([self.grid[:, best]] * 2, axis=1), np.stack([table[best, columns]] * 2)
        cube, peaks = table.reshape(*self._counts, -1), np.ones((*self._counts, table.shape[1]), bool)
        for axis in self._free:
            line, marks = np.moveaxis(cube, axis, 0), np.moveaxis(peaks, axis, 0)
            rising = line[1:] > line[:-1]
            marks[1:] &= rising
            marks[:-1] &= ~rising
        others = np.where(peaks.reshape(table.shape), table, -np.inf)
        others[best, columns] = -np.inf
        second = others.argmax(axis=0)
        shares, scores = self.grid[:, [best, second]], np.array([table[best, columns], others[second, columns]])
        if start is not None:
            (known,) = self._score(start[:, None, points], points)
            near = np.abs(shares - start[:, None, points]).max(axis=0) <= self._cell
            taken = np.array([near[0], ~near[0]]) & (known > scores)
            shares, scores = np.where(taken, start[:, None, points], shares), np.where(taken, known, scores)
        return np.ascontiguousarray(shares), scores

    def climb(self, shares: Array, scores: Array, points: Array, slight: Array) -> None:
        """Improve shares of shape (controls, 2n) and their scores, in place. Each half has one peak of each point."""
        free, going = self._free, np.flatnonzero(np.isfinite(scores) & bool(self._free))
        trust = np.full(len(going), self._cell)
        for _ in range(_MOST_CLIMBS):
            if not len(going):
                return
            here, probe = shares[:, going], np.minimum(_PROBE, trust / 2)
            inwards = (here[free] < probe) * 1.0 - (here[free] > 1 - probe)
            offsets = probe * np.where(inwards, [inwards, 2 * inwards], np.array([1.0, -1.0])[:, None, None])
            tried = np.repeat(here[:, None], 2 * len(free), axis=1).reshape(len(here), 2, len(free), -1)
            tried[free, :, range(len(free))] += offsets.swapaxes(0, 1)
            rises = self._score(tried.reshape(len(here), -1, len(going)), points[going]) - scores[going]
            secants = np.maximum(rises.reshape(offsets.shape), -1e100) / offsets
            bend = (secants[0] - secants[1]) / (offsets[0] - offsets[1])
            slope = secants[0] - bend * offsets[0]
            move = np.where(bend < 0, slope / (-2 * bend), np.sign(slope))
            move = np.clip(here[free] + np.clip(move, -trust, trust), 0, 1) - here[free]
            worth = (move * (slope + np.minimum(bend, 0) * move)).sum(axis=0) > slight[points[going]]
            # A peak lies below its tangent, and one that cannot overtake the other is left.
            promise = 2 * trust * (np.abs(slope) * (move != 0)).sum(axis=0)
            worth &= scores[going] + promise >= scores[(going + len(scores) // 2) % len(scores)]
            going, here, move = going[worth], here[:, worth], move[:, worth]
            if len(going):
                here[free] += move
                (found,) = self._score(here[:, None], points[going])
                better = found > scores[going]
                shares[:, going[better]], scores[going[better]] = here[:, better], found[better]
                trust = np.minimum(np.abs(move).max(axis=0) * np.where(better, 2, 0.25), self._cell)
