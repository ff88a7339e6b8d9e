"""What the coefficients do over time: where they break or bend, and how short a step their seasons and pulses need.

Passes with 12, 6 and 3 steps all meet a monthly season at one phase, and would agree on a wrong answer. So the step is
taken from a dense scan, before any pass.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from bsde_pipeline.analysis.kinks import ROW, blended, find_kinks, shared_kinks
from bsde_pipeline.arrays import Array, Function
from bsde_pipeline.model.driver import Driver
from bsde_pipeline.problem import Coefficient, Problem
from bsde_pipeline.problem.frame import nearest

_MOST_NODES = 2**17
"""Enough to see a window of a few hours in thirty years."""
_MOST_STEPS = 16_384
_NEGLIGIBLE, _EVIDENT = 1e-6, 1e-3
"""Shares of a coefficient: a season below the first never counts, and one above the second always."""
SAME_BREAK = 1e-7
"""As a share of the horizon."""
_NEIGHBOUR, _OFF_CENTRE = 1 - 1e-3, 0.382
"""A point's neighbour lies a little towards a place in the domain that is unlikely to be a knot itself."""
_FEW_KINKS = 24
"""So many are all breaks, each of which costs a step."""
_SLIGHT_KINK = 1e-2
"""Of a coefficient's size. Among many, a kink that bends it by less between its neighbours is one more sample of a
smooth curve, and steps may span it."""
_STEPS_PER_CROSSING = 4
_PLAIN_LINES = 3
"""For the drift and σ, which do not depend on the solution."""


class Trace(NamedTuple):
    """One or more coefficients over the horizon."""

    breaks: tuple[float, ...] = ()
    """Times of a discontinuity or a kink."""
    steps: int = 0
    """Equal steps that resolve the rest, or 0 if it is slow enough for a few steps to show their own error."""
    varies: bool = False

    @property
    def affordable_steps(self) -> int:
        return min(self.steps, _MOST_STEPS)

    def blurred_by(self, steps: float) -> bool:
        """Whether so few steps over the horizon could miss a season or a pulse."""
        return steps < self.steps / 2


class Timeline(NamedTuple):
    paths: Trace
    driver: Trace
    breaks: tuple[float, ...]
    """Of any coefficient."""
    diffusion_breaks: tuple[float, ...]

    def stopping_at(self, times: Sequence[float], horizon: float) -> "Timeline":
        """With breaks at these times too, so that every mesh has a step that ends on each."""
        breaks = list(self.breaks)
        for time in times:
            if all(abs(time - other) > 2 * SAME_BREAK * horizon for other in breaks):
                breaks.append(time)
        return self._replace(breaks=tuple(sorted(breaks)))


def scan(
    problem: Problem,
    x: Array,
    y: Array,
    gradient: Array | None = None,
    only_driver: bool = False,
    precision: float = 0.0,
    wall: tuple[list[float], int] = ([], 0),
) -> Timeline:
    """Follow each coefficient at the points x of shape (d, n), where the solution has these values and gradients.

    A break counts if two points share it. Dates of events are breaks too. Obstacles, faces and jumps count with the
    driver. A dense table is rounded, so its seasons count only above the `precision`, as a share of the coefficient.
    `wall` has the `crossings` of a region's wall, which count with the driver too.
    """
    horizon, gap = problem.horizon, SAME_BREAK * problem.horizon
    knots = problem.knots.get("t", np.empty(0))
    line = partial(_line, min(precision, _EVIDENT) if len(knots) > _FEW_KINKS else 0.0, knots)
    slopes = np.zeros(x.shape) if gradient is None else gradient

    def lines(coefficient: Coefficient | None, most: int | None = None, **marks: Array) -> list[Trace]:
        if coefficient is None or "t" not in coefficient.uses or only_driver:
            return []
        varies, entries = bool(coefficient.uses - {"t"}), len(x) ** max(len(coefficient.shape), 1)
        along = [partial(_along, partial(coefficient, **marks), x[:, [k]], y[[k]]) for k in range(len(y))]
        found = [line(function, horizon, entries) for function in along[: most if varies else 1]]
        return (found if varies else 2 * found) + 2 * [_knots(coefficient, along, horizon)]

    drift, diffusion = lines(problem.drift, _PLAIN_LINES), lines(problem.diffusion, _PLAIN_LINES)
    driver, whole = [], Driver(problem)
    inner = 0 if problem.domain is None else problem.domain[:, :1] + _OFF_CENTRE * np.diff(problem.domain)
    along = [partial(_along, partial(whole, gradient=slopes[:, [k]]), x[:, [k]], y[[k]]) for k in range(len(y))]
    for k in range(len(y) if whole.uses - {"t"} else 2) if "t" in whole.uses else ():
        driver.append(line(along[k], horizon, len(x)))
        # A break may show here alone, so a neighbour must bear it out. One that moves with x is none.
        if driver[-1].breaks and (only_driver or k >= _PLAIN_LINES):
            beside = _NEIGHBOUR * x[:, [k]] + (1 - _NEIGHBOUR) * inner
            twin = partial(_along, partial(whole, gradient=slopes[:, [k]] * _NEIGHBOUR), beside, y[[k]] * _NEIGHBOUR)
            both = [driver.pop(), line(twin, horizon, len(x))]
            shared = tuple(shared_kinks(_kinks(both), gap, 2)[0])
            driver += [one._replace(breaks=shared) for one in both]
    for coefficient in (
        problem.obstacle,
        problem.upper_obstacle,
        problem.outside,
        *(face.function for face in problem.boundary),
    ):
        driver += lines(coefficient)
    for jump in problem.jumps:
        for coefficient in (jump.rate, jump.state, None if problem.frame.unknowns else jump.value):
            driver += lines(coefficient, _PLAIN_LINES, J=jump.marks(np.ones((len(jump.laws), 1))))
    driver += 2 * [Trace(tuple(wall[0]), _STEPS_PER_CROSSING * wall[1], any(wall))]
    driver += 2 * [_knots(problem.driver, along, horizon)]
    dates = np.unique([event.time for event in problem.events if 0 < event.time < horizon])
    found = np.array([float(f"{time:.10g}") for time in shared_kinks(_kinks(drift + diffusion + driver), gap, 2)[0]])
    if len(knots):  # A formula knows its own more exactly.
        found = np.where(np.abs(nearest(found, knots) - found) <= gap, nearest(found, knots), found)
    own = [
        time for time in found.tolist() if gap < time < horizon - gap and not (np.abs(dates - time) <= 2 * gap).any()
    ]
    breaks = tuple(sorted([*own, *dates.tolist()]))

    def trace(lines: list[Trace]) -> Trace:
        kinks = np.concatenate([*_kinks(lines), []])
        own = tuple(time for time in breaks if (np.abs(kinks - time) <= 2 * gap).any())
        return Trace(own, max((one.steps for one in lines), default=0), any(one.varies for one in lines))

    return Timeline(trace(drift + diffusion), trace(driver), breaks, trace(diffusion).breaks)


def joined(timelines: Sequence[Timeline], horizon: float) -> Timeline:
    """That of several equations, each of which may have placed a break a little differently."""
    times = np.unique([time for timeline in timelines for time in timeline.breaks])
    times = times[np.diff(times, prepend=-np.inf) > 2 * SAME_BREAK * horizon]

    def placed(lists: list[tuple[float, ...]]) -> tuple[float, ...]:
        return tuple(np.unique(nearest(np.concatenate(lists), times)).tolist()) if any(lists) else ()

    def trace(traces: list[Trace]) -> Trace:
        breaks, steps, varies = zip(*traces, strict=True)
        return Trace(placed(list(breaks)), max(steps), any(varies))

    paths, drivers, _, diffusions = map(list, zip(*timelines, strict=True))
    return Timeline(trace(paths), trace(drivers), tuple(times.tolist()), placed(diffusions))


def _knots(coefficient: Coefficient, lines: Sequence[Function], horizon: float) -> Trace:
    """Those of its tables and comparisons, which a scan could miss."""
    knots = coefficient.knots.get("t", np.empty(0))
    knots = knots[(knots > 0) & (knots < horizon)]
    kept = np.any([_counts(line, horizon, 0.0, knots) | _is_discontinuous(line, horizon, knots) for line in lines], 0)
    return Trace(tuple(knots[kept].tolist()), 0, bool(len(knots)))


def _is_discontinuous(function: Function, horizon: float, knots: Array) -> Array:
    """At each knot. However slight it is, a step that spanned it would lose an order, and converge by fits."""
    if len(knots) <= _FEW_KINKS:
        return np.zeros(len(knots), bool)
    near, far = (
        np.abs(function(np.minimum(knots + gap, horizon)) - function(np.maximum(knots - gap, 0)))
        for gap in SAME_BREAK * horizon * np.array([0.01, 1])
    )
    return (near > far / 2) & (near > 1e-12 * np.abs(function(knots)))


def _counts(function: Function, horizon: float, blur: float, kinks: Array) -> Array:
    """Which of some increasing kinks, each known to within `blur`, are to be breaks."""
    if len(kinks) <= _FEW_KINKS:
        return np.ones(len(kinks), bool)
    gaps = np.diff(kinks, prepend=0, append=horizon)
    span = np.maximum(np.minimum(gaps[1:], gaps[:-1]) / 2, blur)
    before, own, after = (function(np.clip(kinks + way * span, 0, horizon)) for way in (-1, 0, 1))
    return ~(np.abs(before - 2 * own + after) <= _SLIGHT_KINK * np.abs(own).mean())


def _kinks(lines: list[Trace]) -> list[Array]:
    return [np.array(line.breaks) for line in lines]


def _along(function: Callable[..., Array], point: Array, level: Array, t: Array) -> Array:
    return blended(function(t, point, level), len(t))


def _line(noise: float, knots: Array, function: Callable[[Array], Array], horizon: float, entries: int) -> Trace:
    """`entries` is the number of values that the coefficient may compute for each time. It may break at `knots`."""
    nodes = np.linspace(0, horizon, min(max(2 ** int(math.log2(2**21 / entries)), ROW), _MOST_NODES))
    values = function(nodes)
    if not np.isfinite(values).all():
        return Trace(tuple(find_kinks(function, nodes, values)), 0, True)
    size = float(np.abs(values).mean())
    if np.ptp(values) <= 1e-12 * size:
        return Trace()
    kinks = find_kinks(function, nodes, values, partial(_counts, function, horizon, 2 * nodes[1]))
    bends = np.diff(values, 2)
    # Breaks need no short steps, and nor does a discontinuity at either end of the horizon.
    knots = knots[(knots > 0) & (knots < horizon)]
    known = knots[_is_discontinuous(function, horizon, knots)]
    rough = np.searchsorted(nodes, [0, *kinks, *known, horizon])[:, None] + np.arange(-4, 3)
    bends[np.clip(rough, 0, len(bends) - 1)] = 0
    return Trace(tuple(kinks), _resolving_steps(np.pad(bends, (2, 0)).cumsum().cumsum(), size, noise), True)


def _resolving_steps(values: Array, size: float, noise: float) -> int:
    """Average over ever longer cells. While they resolve the values, a doubling bends the averages 4 times more."""
    finer = 0.0
    while len(values) >= 4:
        bend = float(np.abs(np.diff(values, 2)).mean())
        if _NEGLIGIBLE * size < bend < 2.1 * finer and _largest_wave(values) > noise * size:
            return 3 * len(values)
        finer, values = bend, (values[::2] + values[1::2]) / 2
    return 0


def _largest_wave(values: Array) -> float:
    """Its amplitude, if it is short. Every mesh can meet a wave or a pulse at one phase, but not rounding's noise."""
    return float(np.abs(np.fft.rfft(np.diff(values, 2))).max() / (2 * len(values)))
