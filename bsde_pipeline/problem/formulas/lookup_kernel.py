"""The kernel of `lookup`, apart from it so that a problem without tables is read without loading Numba."""

import numpy as np
from numba import uint64

from bsde_pipeline.arrays import Array
from bsde_pipeline.jit import kernel

_BLOCK = 256
"""Points at a time, so that their corners' values stay in the fastest cache."""


@kernel
def multilinear(packed: Array, points: Array, out: Array) -> None:
    """Indices are unsigned, which spares Numba's check for negative ones."""
    arguments, count = points.shape
    corners, one = 1 << arguments, uint64(1)
    lowest, weights, values = np.empty(_BLOCK, np.uint64), np.empty((arguments, _BLOCK)), np.empty((corners, _BLOCK))
    for first in range(0, count, _BLOCK):
        block, start = min(_BLOCK, count - first), arguments
        lowest[:] = 0
        for axis in range(arguments):
            size = int(packed[axis])
            knots, row, weight = packed[start : start + size], points[axis, first : first + block], weights[axis]
            start += size
            if size == 1:
                for p in range(block):
                    weight[p] = np.nan if np.isnan(row[p]) else 0.0
                continue
            low, high, cells = knots[0], knots[-1], uint64(size - 1)
            density = (size - 1) / (high - low)
            for p in range(block):
                a = low if row[p] < low else (high if row[p] > high else row[p])
                guess = (a - low) * density  # It is right if the knots are even.
                cell = min(uint64(np.int64(guess if guess > 0 else 0.0)), cells - one)
                if not knots[cell] <= a <= knots[cell + one]:
                    cell, span = uint64(0), cells
                    while span > one:
                        half = span >> one
                        cell += half * uint64(a >= knots[cell + half])
                        span -= half
                lowest[p] = lowest[p] * uint64(size) + cell
                weight[p] = (a - knots[cell]) / (knots[cell + one] - knots[cell])
        for corner in range(corners):
            offset = 0
            for axis in range(arguments):
                offset = offset * int(packed[axis]) + ((corner >> axis) & 1 if packed[axis] > 1 else 0)
            table = packed[start + offset :]
            for p in range(block):
                values[corner, p] = table[lowest[p]]
        for axis in range(arguments - 1, -1, -1):
            for corner in range(1 << axis):
                near, far, weight = values[corner], values[corner + (1 << axis)], weights[axis]
                for p in range(block):
                    near[p] += weight[p] * (far[p] - near[p])
        for p in range(block):
            out[first + p] = values[0, p]
