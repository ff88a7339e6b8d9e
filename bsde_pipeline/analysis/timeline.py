"""What the coefficients do over time: where they break or bend, and how short a step their seasons and pulses need.

Passes with 12, 6 and 3 steps all meet a monthly season at one phase, and would agree on a wrong answer. So the step is
taken from a dense scan, before any pass.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from bsde_pipeline.analysis.kinks import ROW, blended, find_kinks, shared_kinks
from bsde_pipeline.arrays import Array
from bsde_pipeline.model.driver import Driver
from bsde_pipeline.problem import Problem

_MOST_NODES = 2**17
"""Enough to see a window of a few hours in thirty years."""
_MOST_STEPS = 16_384
_NEGLIGIBLE = 1e-6
SAME_BREAK = 1e-7
"""As a share of the horizon."""
_NEIGHBOUR, _OFF_CENTRE = 1 - 1e-3, 0.382
"""A point's neighbour lies a little towards a place in the domain that is unlikely to be a knot itself."""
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


def scan(problem: Problem, x: Array, y: Array, gradient: Array | None = None, only_driver: bool = False) -> Timeline:
    """Follow each coefficient at the points x of shape (d, n), where the solution has these values and gradients.

    A break counts if two points share it. Dates of events are breaks too. Obstacles and faces count with the driver.
    """
    horizon, gap = problem.horizon, SAME_BREAK * problem.horizon
    slopes = np.zeros(x.shape) if gradient is None else gradient

    def lines(function: Callable[..., Array], uses: frozenset[str], rank: int, most: int | None) -> list[Trace]:
        chosen = range(len(y))[: most if uses - {"t"} else 1] if "t" in uses and not only_driver else ()
        found = [_line(partial(_along, function, x[:, [k]], y[[k]]), horizon, len(x) ** max(rank, 1)) for k in chosen]
        return found if uses - {"t"} else 2 * found

    drift, diffusion = (
        lines(coefficient, coefficient.uses, len(coefficient.shape), _PLAIN_LINES)
        for coefficient in (problem.drift, problem.diffusion)
    )
    driver, whole = [], Driver(problem)
    inner = 0 if problem.domain is None else problem.domain[:, :1] + _OFF_CENTRE * np.diff(problem.domain)
    for k in range(len(y) if whole.uses - {"t"} else 2) if "t" in whole.uses else ():
        along = partial(_along, partial(whole, gradient=slopes[:, [k]]), x[:, [k]], y[[k]])
        driver.append(_line(along, horizon, len(x)))
        # A break may show here alone, so a neighbour must bear it out. One that moves with x is none.
        if driver[-1].breaks and (only_driver or k >= _PLAIN_LINES):
            beside = _NEIGHBOUR * x[:, [k]] + (1 - _NEIGHBOUR) * inner
            twin = partial(_along, partial(whole, gradient=slopes[:, [k]] * _NEIGHBOUR), beside, y[[k]] * _NEIGHBOUR)
            both = [driver.pop(), _line(twin, horizon, len(x))]
            shared = tuple(shared_kinks(_kinks(both), gap, 2)[0])
            driver += [trace._replace(breaks=shared) for trace in both]
    for coefficient in (problem.obstacle, problem.upper_obstacle, *(face.function for face in problem.boundary)):
        driver += [] if coefficient is None else lines(coefficient, coefficient.uses, 0, None)
    for traces, coefficient in ((drift, problem.drift), (diffusion, problem.diffusion), (driver, problem.driver)):
        if "t" in coefficient.knots:  # A table's knots are breaks however slight their bend.
            traces += 2 * [Trace(tuple(coefficient.knots["t"].tolist()), 0, True)]
    dates = np.unique([event.time for event in problem.events if 0 < event.time < horizon])
    found = (float(f"{time:.10g}") for time in shared_kinks(_kinks(drift + diffusion + driver), gap, 2)[0])
    own = [time for time in found if gap < time < horizon - gap and not (np.abs(dates - time) <= 2 * gap).any()]
    breaks = tuple(sorted([*own, *dates.tolist()]))

    def joined(lines: list[Trace]) -> Trace:
        kinks = np.concatenate([*_kinks(lines), []])
        own = tuple(time for time in breaks if (np.abs(kinks - time) <= 2 * gap).any())
        return Trace(own, max((line.steps for line in lines), default=0), any(line.varies for line in lines))

    return Timeline(joined(drift + diffusion), joined(driver), breaks, joined(diffusion).breaks)


def _kinks(lines: list[Trace]) -> list[Array]:
    return [np.array(line.breaks) for line in lines]


def _along(function: Callable[..., Array], point: Array, level: Array, t: Array) -> Array:
    return blended(function(t, point, level), len(t))


def _line(function: Callable[[Array], Array], horizon: float, entries: int) -> Trace:
    """`entries` is the number of values that the coefficient may compute for each time."""
    nodes = np.linspace(0, horizon, min(max(2 ** int(math.log2(2**21 / entries)), ROW), _MOST_NODES))
    values = function(nodes)
    if not np.isfinite(values).all():
        return Trace(tuple(find_kinks(function, nodes, values)), 0, True)
    size = float(np.abs(values).mean())
    if np.ptp(values) <= 1e-12 * size:
        return Trace()
    kinks = find_kinks(function, nodes, values)
    bends = np.diff(values, 2)
    # Breaks need no short steps, and nor does a discontinuity at either end of the horizon.
    rough = np.searchsorted(nodes, [0, *kinks, horizon])[:, None] + np.arange(-4, 3)
    bends[np.clip(rough, 0, len(bends) - 1)] = 0
    return Trace(tuple(kinks), _resolving_steps(np.pad(bends, (2, 0)).cumsum().cumsum(), size), True)


def _resolving_steps(values: Array, size: float) -> int:
    """Average over ever longer cells. While they resolve the values, a doubling bends the averages 4 times more."""
    finer = 0.0
    while len(values) >= 4:
        bend = float(np.abs(np.diff(values, 2)).mean())
        if _NEGLIGIBLE * size < bend < 2.1 * finer:
            return 3 * len(values)
        finer, values = bend, (values[::2] + values[1::2]) / 2
    return 0
