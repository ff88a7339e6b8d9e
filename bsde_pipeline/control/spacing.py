"""Put a grid's points where paths go."""

import itertools
import math

import numpy as np

from bsde_pipeline.analysis.degenerate import cross_section
from bsde_pipeline.analysis.probing import Analysis
from bsde_pipeline.analysis.region import LIKELY
from bsde_pipeline.arrays import Array, within
from bsde_pipeline.grids import Axis

_THINNING_DISTANCE = 2.4
"""In standard deviations. Knots are twice as far apart here as in the domain, and ever further beyond."""
_FLOOR_OF_LEAST, _FLOOR_OF_MOST, _FLOOR_IF_VANISHING = 0.3, 0.01, 0.1
"""Shares of the volatility in the domain below which it no longer crowds the knots, as it would next to a zero."""
_ADDED_GROWTH = 0.1
"""Each cell added beyond a box is wider than the last by this share."""
_SLIVER = 0.3
"""Of the neighbouring cell. A narrower one at the box's edge would make the spline swing."""
_LEAST_KNOTS = 5
_MESH = 33
_DIGITS = 6
"""Of the narrowest cell. Knots are rounded to these, so that they do not hang on a CPU's last bits."""


def spaced_knots(
    analysis: Analysis, counts: tuple[int, ...], stretch: bool, reach: float, edge: float | None
) -> tuple[Array, ...]:
    """A full grid's knots. With an `edge`, the inner ones stay and the box ends at that reach."""
    box = _box(analysis, reach, None)
    knots = [
        _stretched(analysis, box, axis, count) if stretch else np.linspace(box[axis, 0], box[axis, 1], count)
        for axis, count in enumerate(counts)
    ]
    if edge is not None:
        knots = [_refit(axis, *ends) for axis, ends in zip(knots, _box(analysis, reach, edge), strict=True)]
    return tuple(knots)


def cube_axes(analysis: Analysis, stretch: bool, reach: float, edge: float | None) -> tuple[Axis, ...]:
    """For grids with fixed nodes: logarithmic where σ grows in proportion to the distance from a boundary below."""
    boundaries, box = analysis.region.boundaries, _box(analysis, reach, edge)
    below, above = boundaries.position.T
    logarithmic = np.isfinite(below) & (below < box[:, 0]) & stretch
    logarithmic &= ~(boundaries.root | boundaries.void)[:, 0] & np.isinf(above)
    padded = not analysis.closed and bool(within(box, analysis.region.box(LIKELY)).all())
    return tuple(
        Axis(low, high, float(origin) if log else None, padded)
        for (low, high), origin, log in zip(box.tolist(), below, logarithmic, strict=True)
    )


def _box(analysis: Analysis, reach: float, edge: float | None) -> Array:
    if analysis.fixed_box is None:
        return analysis.region.box(reach if edge is None else edge)
    if edge is None:
        return analysis.fixed_box
    return np.sort(np.hstack([analysis.fixed_box, analysis.region.box(edge)]), axis=1)[:, [0, -1]]


def _refit(knots: Array, low: float, high: float) -> Array:
    """Drop or add outer knots, two at a time, so that they span about [low, high]."""
    for _ in range(2):
        added: list[float] = []
        gap = knots[-1] - knots[-2]
        if high > knots[-1]:
            count = math.log1p(_ADDED_GROWTH * (high - knots[-1]) / gap) / math.log(1 + _ADDED_GROWTH)
            steps = np.cumsum((1 + _ADDED_GROWTH) ** np.arange(2 * math.ceil(count / 2)))
            added = list(knots[-1] + (high - knots[-1]) * steps / steps[-1])
        elif high < knots[-1] and len(knots) > _LEAST_KNOTS:
            knots = knots[: max(np.searchsorted(knots, high, side="right"), _LEAST_KNOTS)]
            added = [high] if high - knots[-1] > _SLIVER * (knots[-1] - knots[-2]) else []
            knots = np.append(knots[:-1], high) if not added and high > knots[-1] else knots
        knots, low, high = -np.append(knots, added)[::-1], -high, -low
    return knots


def _stretched(analysis: Analysis, box: Array, axis: int, count: int) -> Array:
    """Space the knots like the local volatility, and ever more widely where paths seldom go."""
    (low, high), (inner_low, inner_high) = box[axis], np.clip(analysis.domain[axis], *box[axis])
    marks = np.unique(np.clip([low, high, inner_low, inner_high, *analysis.region.boxes[:, axis].ravel()], low, high))
    mesh = np.unique(np.concatenate([np.linspace(*ends, _MESH) for ends in itertools.pairwise(marks)]))
    positions = np.repeat(analysis.domain.mean(axis=1, keepdims=True), len(mesh), axis=1)
    positions[axis] = mesh
    volatility = cross_section(analysis.dynamics, analysis.domain, positions)[0][axis].max(axis=1)
    inside = volatility[(mesh >= inner_low) & (mesh <= inner_high)]
    share = _FLOOR_IF_VANISHING if inside.min() == 0 else _FLOOR_OF_MOST
    floor = max(_FLOOR_OF_LEAST * inside.min(), share * inside.max()) or 1.0
    thinning = 1 + (analysis.region.distance(axis, mesh) / _THINNING_DISTANCE) ** 2
    density = 1 / (np.hypot(volatility, floor) * thinning)
    mass = np.concatenate([[0], np.cumsum(np.diff(mesh) * (density[1:] + density[:-1]) / 2)])
    mass *= (count - 1) / mass[-1]
    # The domain's ends become knots, unless that would squeeze the cells between them.
    exact = np.interp([low, inner_low, inner_high, high], mesh, mass)
    whole = np.round(exact)
    whole[1], whole[2] = max(whole[1], exact[1] > 0), min(whole[2], count - 1 - (inner_high < high))
    if whole[2] - whole[1] < 1:
        whole = exact
    knots = np.interp(np.interp(np.arange(count), whole, exact), mass, mesh)
    knots = np.round(knots, _DIGITS - int(np.floor(np.log10(np.diff(knots).min()))))
    pinned = [0, -1] if whole is exact else whole.astype(int)
    knots[pinned] = (low, high) if whole is exact else (low, inner_low, inner_high, high)
    return knots
