"""Put a grid's points where paths go."""

import itertools
import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bsde_pipeline.analysis.degenerate import cross_section
from bsde_pipeline.analysis.probing import Analysis
from bsde_pipeline.analysis.region import LIKELY
from bsde_pipeline.arrays import Array, within
from bsde_pipeline.grids import Axis
from bsde_pipeline.grids.full import Origins, measure
from bsde_pipeline.steppers.branching.logarithms import ORIGIN_SHIFT

_THINNING_DISTANCE = 2.4
"""In standard deviations. Knots are twice as far apart here as in the domain, and ever further beyond."""
_FLOOR_OF_LEAST, _FLOOR_OF_MOST, _FLOOR_IF_VANISHING = 0.3, 0.01, 0.1
"""Shares of the volatility in the domain below which it no longer crowds the knots, as it would next to a zero."""
_MOST_VOLATILITY = 2
_CROWDING = 0.5
"""Knots are twice as dense this many standard deviations from a kink or a layer, and ever denser towards it, as its
width shrinks towards the horizon."""
_CORES, _WIDEST_CORE, _NARROWEST_CORE = {1: 1 / 32, 2: 1 / 8}, 1 / 4, 1 / 1024
"""By dimension, the distance within which that stops, in standard deviations. A spike may ask for less."""
_MOST_FEATURES = 16
_KINK_OFFSET, _CELLS_TO_SHIFT = (3 - math.sqrt(3)) / 6, 3
"""Interpolation adds no mass to a kink that lies at this share of its cell, nor to a discontinuity in the middle of
one. Knots are shifted so, where that many cells can take up the shift."""
_ADDED_GROWTH = 0.1
"""Each cell added beyond a box is wider than the last by this share."""
_GRADING = 0.3
_SLIVER = 0.3
"""Of the neighbouring cell. A narrower one at the box's edge would make the spline swing."""
_LEAST_KNOTS = 5
_MESH = 33
_KEPT_GRIDS = 8
"""A pass and its trials share some grids, and the search prices each before it is used."""
_DIGITS = 6
"""Of the narrowest cell. Knots are rounded to these, so that they do not hang on a CPU's last bits."""


class Crowding(NamedTuple):
    """A factor on the density of knots along one axis, linear between some places."""

    places: tuple[float, ...]
    factors: tuple[float, ...]

    def at(self, x: Array, origin: float | None) -> Array:
        return np.interp(measure(x, origin), measure(np.array(self.places), origin), self.factors)


def graded(places: Array, cells: Array) -> Array:
    """The widest cells within these whose neighbours differ so little that a spline keeps its accuracy."""
    rising, falling = cells - _GRADING * places, cells + _GRADING * places
    return np.minimum(
        np.minimum.accumulate(rising) + _GRADING * places,
        np.minimum.accumulate(falling[::-1])[::-1] - _GRADING * places,
    )


@lru_cache(_KEPT_GRIDS)
def spaced_knots(
    analysis: Analysis,
    counts: tuple[tuple[int, int], ...],
    stretch: bool,
    reach: float,
    edge: float | None,
    crowding: tuple[Crowding, ...],
    origins: Origins,
) -> tuple[Array, ...]:
    """A full grid's knots. With an `edge`, the inner ones stay and the box ends at that reach.

    Each axis has two `counts`: its own, and that of the grid whose knots it thins.
    """
    box, origins = _box(analysis, reach, None), origins or (None,) * len(counts)
    knots = [
        _placed(analysis, box, axis, count, stretch, crowding[axis] if crowding else None, origins[axis])
        if stretch or crowding
        else np.linspace(box[axis, 0], box[axis, 1], count[0])
        for axis, count in enumerate(counts)
    ]
    if edge is not None:
        knots = [_refit(axis, *ends) for axis, ends in zip(knots, _box(analysis, reach, edge), strict=True)]
    return tuple(knots)


def cube_axes(analysis: Analysis, stretch: bool, reach: float, edge: float | None) -> tuple[Axis, ...]:
    """For grids with fixed nodes, which are logarithmic along every lognormal axis."""
    boundaries, box = analysis.region.boundaries, _box(analysis, reach, edge)
    below = boundaries.position[:, 0]
    logarithmic = boundaries.lognormal & (below < box[:, 0]) & stretch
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


def _density(analysis: Analysis, box: Array, axis: int, mesh: Array, features: list[float], logarithmic: bool) -> Array:
    """Knots are spaced like the local volatility, more closely at kinks, and more widely where paths seldom go."""
    (low, high), (inner_low, inner_high) = box[axis], np.clip(analysis.domain[axis], *box[axis])
    positions = np.repeat(analysis.domain.mean(axis=1, keepdims=True), len(mesh), axis=1)
    positions[axis] = mesh
    sections = [cross_section(part.dynamics, analysis.domain, positions)[0][axis] for part in analysis.parts]
    volatility = np.max(sections, axis=(0, 2))
    inside = volatility[(mesh >= inner_low) & (mesh <= inner_high)]
    inside = np.minimum(inside, _MOST_VOLATILITY**4 * np.median(inside) or np.inf)  # The domain may end at a pole.
    share = _FLOOR_IF_VANISHING if inside.min() == 0 else _FLOOR_OF_MOST
    floor = (
        ORIGIN_SHIFT * inside.min() if logarithmic else max(_FLOOR_OF_LEAST * inside.min(), share * inside.max()) or 1.0
    )
    thinning = 1 + (analysis.region.distance(axis, mesh) / _THINNING_DISTANCE) ** 2
    spread = inside.max() * np.sqrt(analysis.problem.horizon) or np.ptp(analysis.region.box(0)[axis]) / 4
    # Cells may grow at most geometrically, however fast the volatility does.
    beyond = np.maximum(np.maximum(inner_low - mesh, mesh - inner_high), 0)
    steepest = np.inf if logarithmic else inside.max() * (_MOST_VOLATILITY + beyond / spread)
    volatility = np.minimum(np.nan_to_num(volatility, nan=np.inf), steepest)
    density = 1 / (np.hypot(volatility, floor) * thinning)
    crowding = np.ones(len(mesh))
    for place in features:
        local = min(np.interp(place, mesh, np.hypot(volatility, floor)) * np.sqrt(analysis.problem.horizon), spread)
        local = min(local, high - low)
        core = local * _CORES.get(len(box), _WIDEST_CORE)
        core = max(min(core, analysis.narrowest * inside.max() or np.inf), local * _NARROWEST_CORE)
        crowding += _CROWDING * local / np.hypot(core, mesh - place) / math.sqrt(len(features))
    return density * crowding


def _placed(
    analysis: Analysis,
    box: Array,
    axis: int,
    counts: tuple[int, int],
    stretch: bool,
    crowding: Crowding | None,
    origin: float | None,
) -> Array:
    (low, high), (inner_low, inner_high) = box[axis], np.clip(analysis.domain[axis], *box[axis])
    marks = np.unique(np.clip([low, high, inner_low, inner_high, *analysis.region.boxes[:, axis].ravel()], low, high))
    features = [place for place in analysis.features[axis] if low <= place <= high][:_MOST_FEATURES]
    around = np.add.outer(features, np.outer([-1, 1], (inner_high - inner_low) * 4.0 ** np.arange(-5, 1)).ravel())
    marks = np.unique(np.clip([*marks, *features, *around.ravel()], low, high))
    mesh = np.unique(np.concatenate([np.linspace(*ends, _MESH) for ends in itertools.pairwise(marks)]))
    mesh = np.union1d(mesh, np.clip(crowding.places, low, high)) if crowding else mesh
    density = _density(analysis, box, axis, mesh, features, origin is not None) if stretch else np.ones(len(mesh))
    density *= crowding.at(mesh, origin) if crowding else 1
    mass = np.concatenate([[0], np.cumsum(np.diff(mesh) * (density[1:] + density[:-1]) / 2)])
    count, parent = counts
    mass *= (parent - 1) / mass[-1]
    # The domain's ends become knots, unless that would squeeze the cells between them.
    exact = np.interp([low, inner_low, inner_high, high], mesh, mass)
    whole = np.round(exact)
    whole[1], whole[2] = max(whole[1], exact[1] > 0), min(whole[2], parent - 1 - (inner_high < high))
    if whole[2] - whole[1] < 1:
        whole = exact
    pinned, thinning = whole is not exact and count == parent, (count - 1) / (parent - 1)
    mass, exact, whole = mass * thinning, exact * thinning, whole * thinning
    anchors = dict(zip(exact.tolist(), whole.tolist(), strict=True))
    for place in np.interp(features, mesh, mass).tolist():
        if min(abs(place - anchor) for anchor in anchors) > _CELLS_TO_SHIFT:
            offsets = math.floor(place) + np.array(
                [0.5] if analysis.discontinuous_data else [_KINK_OFFSET, 1 - _KINK_OFFSET]
            )
            anchors[place] = offsets[np.abs(offsets - place).argmin()]
    knots = np.interp(np.interp(np.arange(count), *np.array(sorted(anchors.items())).T[::-1]), mass, mesh)
    knots = np.round(knots, _DIGITS - int(np.floor(np.log10(np.diff(knots).min()))))
    knots[whole.astype(int) if pinned else [0, -1]] = (low, inner_low, inner_high, high) if pinned else (low, high)
    return knots
