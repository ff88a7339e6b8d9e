"""Block-tridiagonal solves, for unknowns that are coupled too stiffly to be solved one by one.

This is the approximate inverse of `kernels`, in which D = 1 - k·J is now an m by m matrix at each node:

    (D - k·A₁) D⁻¹ (D - k·A₂) ⋯ δ = residual.

Each A acts on one unknown at a time, so the blocks off the diagonal are diagonal. The last node of a periodic line
borders the rest.
"""

from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.jit import kernel, subroutine


class Blocks(NamedTuple):
    counts: Array  # (d,)
    strides: Array  # (d,)
    wraps: Array  # (d,)
    diagonal: Array
    """Shape (n, m, m): D. An unknown that is held at a node has a row of the identity there."""
    weights: Array
    """Shape (d, 3, n, m): k times an operator's, and 0 where an unknown is held."""
    inverses: Array
    """Shape (d, n, m, m): of the pivots."""
    fills: Array
    """The same shape, if any axis wraps: how each node of a line responds to its last."""


@subroutine
def _invert(block: Array) -> bool:
    """In place, by Gauss and Jordan. False if a pivot is not positive, as when a step is too long for a growth."""
    for j in range(len(block)):
        if not block[j, j] > 0:
            return False
        scale, block[j, j] = 1 / block[j, j], 1.0
        for c in range(len(block)):
            block[j, c] *= scale
        for r in range(len(block)):
            factor = block[r, j]
            if r != j and factor != 0:
                block[r, j] = 0.0
                for c in range(len(block)):
                    block[r, c] -= factor * block[j, c]
    return True


@kernel
def factor(blocks: Blocks) -> bool:
    n, m = blocks.diagonal.shape[:2]
    work = np.empty((m, m))
    for a in range(len(blocks.counts)):
        count, stride, wraps, inverses = blocks.counts[a], blocks.strides[a], blocks.wraps[a], blocks.inverses[a]
        lower, upper, seam, fills = blocks.weights[a, 0], blocks.weights[a, 1], blocks.weights[a, 2], blocks.fills[a]
        for line in range(n // count):
            first = line // stride * count * stride + line % stride
            last = first + (count - 1) * stride
            for p in range(first, last + 1, stride):
                border = wraps and p == last
                for q in range(last - 2 * stride, first - 1, -stride) if border else range(0, 0, 1):
                    for r in range(m):
                        for j in range(m):
                            for c in range(m):
                                fills[q, r, c] += inverses[q, r, j] * upper[q, j] * fills[q + stride, j, c]
                for r in range(m):
                    for c in range(m):
                        pivot = blocks.diagonal[p, r, c]
                        if border:
                            pivot -= lower[p, r] * fills[p - stride, r, c] + seam[p, r] * fills[first, r, c]
                        elif p > first:
                            pivot -= lower[p, r] * inverses[p - stride, r, c] * upper[p - stride, c]
                        inverses[p, r, c] = pivot
                    inverses[p, r, r] += lower[p, r] + upper[p, r] + seam[p, r]
                if not _invert(inverses[p]):
                    return False
                if wraps and not border:
                    for r in range(m):
                        for c in range(m):
                            work[r, c] = lower[p, r] * fills[p - stride, r, c] if p > first else 0.0
                        work[r, r] += seam[p, r] + (upper[p, r] if p == last - stride else 0.0)
                    for r in range(m):
                        for c in range(m):
                            total = 0.0
                            for j in range(m):
                                total += inverses[p, r, j] * work[j, c]
                            fills[p, r, c] = total
    return True


@kernel
def substitute(blocks: Blocks, y: Array) -> None:
    """Turn residuals of shape (n, m) into their corrections."""
    n, m = y.shape
    work = np.empty(m)
    for a in range(len(blocks.counts)):
        count, stride, wraps, inverses = blocks.counts[a], blocks.strides[a], blocks.wraps[a], blocks.inverses[a]
        lower, upper, seam, fills = blocks.weights[a, 0], blocks.weights[a, 1], blocks.weights[a, 2], blocks.fills[a]
        for line in range(n // count):
            first = line // stride * count * stride + line % stride
            last = first + (count - 1) * stride
            end = last - stride if wraps else last
            for p in range(first, last + 1, stride):
                for r in range(m):
                    work[r] = 0.0 if a else y[p, r]
                    for c in range(m if a else 0):
                        work[r] += blocks.diagonal[p, r, c] * y[p, c]
                    if first < p <= end:
                        work[r] += lower[p, r] * y[p - stride, r]
                for r in range(m):
                    total = work[r] if p > end else 0.0
                    for c in range(0 if p > end else m):
                        total += inverses[p, r, c] * work[c]
                    y[p, r] = total
            for p in range(end - stride, first - 1, -stride):
                for r in range(m):
                    for c in range(m):
                        y[p, r] += inverses[p, r, c] * upper[p, c] * y[p + stride, c]
            if wraps:
                for r in range(m):
                    work[r] = y[last, r] + lower[last, r] * y[end, r] + seam[last, r] * y[first, r]
                for r in range(m):
                    y[last, r] = 0.0
                    for c in range(m):
                        y[last, r] += inverses[last, r, c] * work[c]
                for p in range(first, last, stride):
                    for r in range(m):
                        for c in range(m):
                            y[p, r] += fills[p, r, c] * y[last, c]
