"""Values at the nodes for data with kinks and discontinuities, which need not lie on a node.

Point values give such data a mass that is wrong by an erratic amount, which no extrapolation removes. So each cell that
a kink or a discontinuity cuts is integrated exactly, and gives its nodes the mean under their hat functions.
"""

import itertools
import math

import numpy as np

from bsde_pipeline.arrays import Array, Function
from bsde_pipeline.grids.protocol import tensor_points
from bsde_pipeline.legendre import gauss_nodes, gauss_weights

_PARTS = 5
"""Of a cell's edge. Their ends give two fourth differences, which one kink cannot both make vanish."""
_ROUGH = 0.2
"""Of the second differences. A resolved wave's fourth ones are far below that, and a kink's are not."""
_FAINT, _ROUNDING = 1e-4, 1e-12
"""Shares of the change along an edge and of the values, below which roughness does not count."""
_PANELS, _DEEPEST = 16, 12
"""A line is cut into panels, and the two that bend most are cut again."""
_FREE_POINTS = 512
"""So many values cost little more than one, so a few lines get more panels."""
_LINES = {2: 4, 3: 2}
"""By dimension, Gauss points across the cell along each other axis."""
_BATCH = 2**18


def averaged(function: Function, knots: tuple[Array, ...], axes: list[int], slight: float) -> Array:
    """The values of shape (points,), with the cells averaged that are cut across one of `axes`.

    Their means are found to within `slight`.
    """
    shape, points = tuple(map(len, knots)), tensor_points(knots)
    values = np.array(function(points))
    cells = np.zeros((len(knots), *np.subtract(shape, 1)))
    for axis in axes:
        cells[axis] = _roughness(function, knots, points.reshape(-1, *shape), values.reshape(shape), axis)
    cut, across, change = cells.max(axis=0) > 0, cells.argmax(axis=0), np.zeros(len(values))
    for axis in axes:
        if (own := np.argwhere(cut & (across == axis)).T).size:
            _integrate(function, knots, own, axis, slight, values, change)
    if not cut.any():
        return values
    volumes = [np.convolve(np.diff(row), [0.5, 0.5]) for row in knots]
    return values + change / tensor_points(tuple(volumes)).prod(axis=0)


def _roughness(function: Function, knots: tuple[Array, ...], points: Array, values: Array, axis: int) -> Array:
    """For each cell, the largest fourth difference along one of its edges in that direction, or 0 if all are smooth."""
    x, table = np.moveaxis(points, axis + 1, 1)[:, :-1], np.moveaxis(values, axis, 0)
    samples, widths = [table[:-1]], np.diff(knots[axis]).reshape(-1, *(1,) * (table.ndim - 1))
    for parts in np.array_split(np.arange(1, _PARTS), 1 if values.size < _BATCH else _PARTS - 1):
        within = np.repeat(x[:, None], len(parts), axis=1)
        within[axis] += np.multiply.outer(parts / _PARTS, widths)
        samples.extend(np.array(function(within.reshape(len(x), -1))).reshape(within.shape[1:]))
    first = np.diff([*samples, table[1:]], axis=0)
    second = np.diff(first, axis=0)
    fourth = np.abs(np.diff(second, 2, axis=0)).max(axis=0)
    floor = _ROUGH * np.abs(second).max(axis=0) + _FAINT * np.abs(first).max(axis=0) + _ROUNDING * np.abs(table[1:])
    edges = np.moveaxis(np.where(fourth > floor, fourth, 0.0), 0, axis)
    for other in (other for other in range(len(knots)) if other != axis):
        edges = np.maximum(np.delete(edges, 0, other), np.delete(edges, -1, other))
    return edges


def _integrate(
    function: Function, knots: tuple[Array, ...], cells: Array, axis: int, slight: float, values: Array, change: Array
) -> None:
    """Add to `change` what the cells, given by their lowest corners, hold under each hat beyond their point values."""
    d = len(knots)
    lines = _LINES.get(d, 1)
    nodes, weights = gauss_nodes(lines), gauss_weights(lines)
    offsets = tensor_points(tuple(np.zeros(1) if other == axis else nodes for other in range(d)))
    shares = tensor_points(tuple(np.ones(1) if other == axis else weights for other in range(d))).prod(axis=0)
    low = np.array([row[index] for row, index in zip(knots, cells, strict=True)])
    widths = np.array([np.diff(row)[index] for row, index in zip(knots, cells, strict=True)])
    starts = (low[..., None] + widths[..., None] * offsets[:, None]).reshape(d, -1)
    lengths, batch = np.repeat(widths[axis], len(shares)), _BATCH // _PANELS
    parts = [
        _moments(function, starts[:, at : at + batch], lengths[at : at + batch], axis, slight)
        for at in range(0, len(lengths), batch)
    ]
    mass, moment = np.hstack(parts).reshape(2, -1, len(shares))
    volume = widths.prod(axis=0)
    for corner in itertools.product((0, 1), repeat=d):
        hats = [offsets[other] if corner[other] else 1 - offsets[other] for other in range(d) if other != axis]
        integral = np.einsum("cl,l->c", moment if corner[axis] else mass - moment, shares * math.prod(hats))
        node = np.ravel_multi_index(tuple(cells + np.array(corner)[:, None]), tuple(map(len, knots)))
        np.add.at(change, node, volume * (integral - values[node] / 2**d))


def _moments(function: Function, starts: Array, lengths: Array, axis: int, slight: float) -> Array:
    """∫v ds and ∫s·v ds, for the function's values v at the share s of each line."""
    found, going = np.zeros((2, len(lengths))), np.arange(len(lengths))
    panels = max(_PANELS, _FREE_POINTS // len(lengths))
    first, width, panel = np.zeros(len(lengths)), 1 / panels, np.arange(panels)[:, None]
    for depth in range(_DEEPEST):
        s = first + width * np.arange(panels + 1)[:, None]
        x = np.repeat(starts[:, None, going], panels + 1, axis=1)
        x[axis] += s * lengths[going]
        v = function(x)
        bends = np.abs(v[2:] - 2 * v[1:-1] + v[:-2])
        worst, deeper = bends.argmax(axis=0), (bends.max(axis=0) * width > slight) & (depth < _DEEPEST - 1)
        kept = ~deeper | (panel < worst) | (panel > worst + 1)
        mass = (v[1:] + v[:-1]) * kept * (width / 2)
        moment = mass * (s[:-1] + width / 2) + (v[1:] - v[:-1]) * kept * (width**2 / 12)
        found[:, going] += mass.sum(axis=0), moment.sum(axis=0)
        if not deeper.any():
            break
        going, first, width = going[deeper], (first + worst * width)[deeper], 2 * width / panels
    return found
