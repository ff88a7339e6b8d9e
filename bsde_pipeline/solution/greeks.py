"""Derivatives of a solution, by differences that never reach across a kink, an event or the edge of the box."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array, clipped
from bsde_pipeline.grids import Grid
from bsde_pipeline.solvers.grid.surface import SLACK, Surface

Field = Callable[[Array, Array], Array]
"""Of times of shape (n,) and points of shape (d, n)."""

_OF_A_CELL = 1e-2
"""The step in space. Rounding is then a millionth of a second derivative, with a thousand cells on an axis."""
_FEWEST_CELLS = 50
"""Polynomials bend within their few wide cells, so no cell counts as wider than this part of the domain."""
_OF_A_STEP = 1e-3
"""The step in time, as a share of the time between two stored ones."""
_FEWEST_STEPS = 50
"""Likewise, no step that a difference spans counts as longer than this part of the first stretch."""
_KINK = 2
"""A central second difference that is this many times a neighbour's has met a kink, or is near 0 anyway."""
_LAYER_CELLS, _LAYER_STEPS = 8, 4
"""Next to an exercise boundary the values ripple from cell to cell. So within some steps of it a step spans cells."""
_LAST_RESORT = 1e300


class Exercise(NamedTuple):
    marks: Field
    """Not 0 where an obstacle binds."""
    free: Array
    """For each point asked for, whether u there is off the obstacles, and smooth but for them."""


def in_space(
    u: Field, grid: Grid, domain: Array, t: Array, x: Array, mixed: bool, exercise: Exercise | None
) -> tuple[Array, Array]:
    """The gradient (d, n) and the Hessian (d, d, n), whose off-diagonal entries are 0 unless `mixed`.

    Each axis takes the smoothest of three stencils, as essentially non-oscillatory schemes do.
    """
    # On a Dirichlet face u is the face's own value, which the interpolant misses a little between its points.
    box = np.nextafter(grid.box, grid.box[:, ::-1])
    x = clipped(x, box)
    (d, n), cells, widest = x.shape, _cells(grid, x), np.diff(domain) / _FEWEST_CELLS
    steps, wide = _OF_A_CELL * np.minimum(cells, widest), np.minimum(_LAYER_CELLS * cells, widest)
    gradient, hessian, units = np.empty(x.shape), np.zeros((d, d, n)), np.eye(d)[:, :, None]
    shifts, columns, layer = np.zeros(x.shape), np.arange(n), np.zeros(n, bool)
    if exercise is not None:
        around = (x + way * _LAYER_STEPS * unit * wide for unit in units for way in (-1, 1))
        layer = exercise.free & np.any([exercise.marks(t, clipped(beside, box)) for beside in around], axis=0)
        steps = np.where(layer, wide, steps)
    for axis, (step, (low, high)) in enumerate(zip(steps, box, strict=True)):
        points = x[:, None] + units[axis][:, None] * step * np.arange(-2, 3)[:, None]
        inside = (low <= points[axis]) & (points[axis] <= high)
        stencil = np.tile(t, 5), clipped(points.reshape(d, 5 * n), box)
        values = u(*stencil).reshape(5, n)
        bends = np.diff(values, 2, axis=0)
        roughness = np.abs(bends) * [[_KINK], [1], [_KINK]]
        if exercise is not None and layer.any():
            marked = layer & (exercise.marks(*stencil).reshape(5, n) != 0)
            roughness[np.array([marked[0], marked[1] | marked[3], marked[4]])] = _LAST_RESORT
        roughness[~(inside[:-2] & inside[2:])] = np.inf
        first = np.where(roughness[1] <= roughness.min(axis=0), 1, roughness.argmin(axis=0))
        bend, shifts[axis] = bends[first, columns], first - 1
        gradient[axis] = ((values[first + 2, columns] - values[first, columns]) / 2 - shifts[axis] * bend) / step
        hessian[axis, axis] = bend / step**2
    for one, other in zip(*np.triu_indices(d if mixed else 0, 1), strict=True):
        centre = x + (units[one] + units[other]) * shifts * steps
        corners = (
            a * b * u(t, clipped(centre + (a * units[one] + b * units[other]) * steps, box))
            for a in (1, -1)
            for b in (1, -1)
        )
        hessian[one, other] = hessian[other, one] = sum(corners) / (4 * steps[one] * steps[other])
    return gradient, hessian


def _cells(grid: Grid, x: Array) -> Array:
    """The width of each point's cell along each axis."""
    axes = zip(grid.knots or map(np.unique, grid.points), x, strict=True)
    return np.array(
        [np.diff(knots, prepend=-np.inf, append=np.inf)[np.searchsorted(knots, row)] for knots, row in axes]
    )


def in_time(u: Field, surface: Surface, t: Array, x: Array, ripples: bool) -> Array:
    """∂u/∂t, from the side of earlier times, except at time 0.

    At a time from which u moves like a root, the slope at a kink is infinite, and the interpolant's is so everywhere.
    So there the parabola goes through the last stored times. Where an obstacle leaves `ripples`, it spans the short
    steps next to time 0.
    """
    times, slack = surface.times, SLACK * surface.times[-1]
    later = np.clip(np.searchsorted(times, t - slack), 1, len(times) - 1)
    low, high = times[later - 1], times[later]
    step = np.maximum(_OF_A_STEP * (high - low), 2 * slack)
    close = np.clip(t, low + 2 * step, high - 2 * step) + step * [[-1], [0], [1]]
    only_step = np.isin(low, [0, *surface.breaks])
    last = np.where(only_step, [low + step, (low + high) / 2, high], [times[later - 2] + step, low, high])
    nodes = np.where(np.isin(high, list(surface.rough)) & (t > high - step), last, close)
    if ripples:
        span = min([*surface.breaks, times[-1]]) / max(len(times) - 1, _FEWEST_STEPS)
        nodes = np.where(t < span, t + span * np.arange(3)[:, None], nodes)
    slopes = np.diff([u(time, x) for time in nodes], axis=0) / np.diff(nodes, axis=0)
    return slopes[0] + (slopes[1] - slopes[0]) * (2 * t - nodes[0] - nodes[1]) / (nodes[2] - nodes[0])
