"""Local polynomials along the axes of a full grid: its values on other knots, and its gradient at its own.

Working one axis at a time costs a few operations a point, where a tensor interpolant costs 4^d.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.jit import kernel

_CUBIC, _QUARTIC = 4, 5
"""Knots in a stencil. Either gives order 4: the first for a value, and the second for a slope."""


def resampled(rows: Array, knots: Sequence[Array], onto: Sequence[Array]) -> Array:
    """Values of shape (k, points) on one grid's knots, carried to another's by cubics."""
    table = rows.reshape(len(rows), *map(len, knots))
    for axis, (old, new) in enumerate(zip(knots, onto, strict=True), 1):
        table = _along(table, axis, old, new, _CUBIC, False)
    return table.reshape(len(rows), -1)


def nodal_gradient(values: Array, knots: Sequence[Array]) -> Array:
    """Shape (d, points), from values of shape (points,)."""
    table = values.reshape(tuple(map(len, knots)))
    return np.array([_along(table, axis, row, row, _QUARTIC, True).ravel() for axis, row in enumerate(knots)])


def lagrange_weights(knots: Array, at: Array) -> tuple[Array, Array]:
    """For points in any order: the first knot of the cubic through the nearest, and the weights on a last axis."""
    width = min(_CUBIC, len(knots))
    first = np.clip(np.searchsorted(knots, at, side="right") - 1 - (width - 1) // 2, 0, len(knots) - width)
    weights, near = np.ones((*at.shape, width)), [knots[first + tap] for tap in range(width)]
    for own, other in itertools.permutations(range(width), 2):
        weights[..., own] *= (at - near[other]) / (near[own] - near[other])
    return first, weights


def _along(table: Array, axis: int, knots: Array, at: Array, width: int, slope: bool) -> Array:
    before, after = table.shape[:axis], table.shape[axis + 1 :]
    out = np.zeros((math.prod(before), len(at), math.prod(after)))
    lines = np.ascontiguousarray(table).reshape(len(out), len(knots), -1)
    _lagrange(lines, knots, at, min(width, len(knots)), slope, out)
    return out.reshape(*before, len(at), *after)


@kernel
def _lagrange(table: Array, knots: Array, at: Array, width: int, slope: bool, out: Array) -> None:
    """Add the polynomial through the `width` nearest knots, or its slope, along the middle axis. `at` increases."""
    weights, firsts, cell = np.empty((len(at), width)), np.empty(len(at), np.int64), 0
    for row in range(len(at)):
        while cell < len(knots) - 1 and knots[cell + 1] <= at[row]:
            cell += 1
        first = firsts[row] = min(max(cell - (width - 1) // 2, 0), len(knots) - width)
        for own in range(width):
            value, derivative = 1.0, 0.0
            for other in range(width):
                if other != own:
                    gap = knots[first + own] - knots[first + other]
                    factor = (at[row] - knots[first + other]) / gap
                    value, derivative = value * factor, derivative * factor + value / gap
            weights[row, own] = derivative if slope else value
    for block in range(table.shape[0]):
        for row in range(len(at)):
            for own in range(width):
                weight, source = weights[row, own], firsts[row] + own
                for p in range(table.shape[2]):
                    out[block, row, p] += weight * table[block, source, p]
