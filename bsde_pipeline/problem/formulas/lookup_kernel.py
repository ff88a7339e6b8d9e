"""The kernel of `lookup`, apart from it so that a problem without tables is read without loading Numba."""

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.jit import kernel


@kernel
def multilinear(packed: Array, points: Array, out: Array) -> None:
    arguments, count = points.shape
    corner, weights = np.zeros(count, np.int64), np.zeros((arguments, count))
    offsets, start = np.zeros(1 << arguments, np.int64), arguments
    for axis in range(arguments):
        size = int(packed[axis])
        knots, cell = packed[start : start + size], 0
        start += size
        for bits in range(len(offsets)):
            offsets[bits] = offsets[bits] * size + ((bits >> axis) & 1 if size > 1 else 0)
        for p in range(count):
            a = points[axis, p]
            a = knots[0] if a < knots[0] else (knots[-1] if a > knots[-1] else a)
            if size == 1:
                weights[axis, p] = a - a
                continue
            if not knots[cell] <= a < knots[cell + 1]:  # Neighbouring particles often share a cell.
                cell, span = 0, size - 1
                while span > 1:
                    half = span >> 1
                    cell += half * (a >= knots[cell + half])
                    span -= half
            corner[p] = corner[p] * size + cell
            weights[axis, p] = (a - knots[cell]) / (knots[cell + 1] - knots[cell])
    values = np.empty(len(offsets))
    for p in range(count):
        for bits in range(len(offsets)):
            values[bits] = packed[start + corner[p] + offsets[bits]]
        for axis in range(arguments - 1, -1, -1):
            for bits in range(1 << axis):
                values[bits] += weights[axis, p] * (values[bits + (1 << axis)] - values[bits])
        out[p] = values[0]
