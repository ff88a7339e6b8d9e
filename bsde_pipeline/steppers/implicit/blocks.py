"""Block-tridiagonal solves, for unknowns that are coupled too stiffly to be solved one by one.

This is the approximate inverse of `kernels`, in which D = 1 - k·J is now an m by m matrix at each node:

    (D - k·A₁) D⁻¹ (D - k·A₂) ⋯ δ = residual.

Each A acts on one unknown at a time, so the blocks off the diagonal are diagonal. The last node of a periodic line
borders the rest.
"""

from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.jit import kernel

_TINY = 1e-100
"""A response that has faded to this is dropped, before it sinks to numbers on which arithmetic is slow."""


class Blocks(NamedTuple):
    counts: Array  # (d,)
    strides: Array  # (d,)
    wraps: Array  # (d,)
    diagonal: Array
    """Shape (m, m, n): D. An unknown that is held at a node has a row of the identity there."""
    weights: Array
    """Shape (d, 4, m, n): k times an operator's and its loss, and 0 where an unknown is held."""
    inverses: Array
    """Shape (d, n, m, m): of the pivots."""
    fills: Array
    """The same shape, if any axis wraps: how each node of a line responds to its last."""


@kernel
def factor(blocks: Blocks, pair: tuple[int, ...]) -> bool:
    """False if a pivot is not positive, as when a step is too long for a growth.

    `pair` has one entry if there are two unknowns, and else two. So the commonest case has its loops unrolled.
    """
    n, diagonal = blocks.diagonal.shape[2], blocks.diagonal
    m = 2 if len(pair) == 1 else diagonal.shape[1]
    block, work = np.empty((m, m)), np.empty((m, m))
    for a in range(len(blocks.counts)):
        count, stride, wraps, inverses = blocks.counts[a], blocks.strides[a], blocks.wraps[a], blocks.inverses[a]
        lower, upper, seam, fills = blocks.weights[a, 0], blocks.weights[a, 1], blocks.weights[a, 2], blocks.fills[a]
        for first in range(0, n, count * stride):
            last = first + (count - 1) * stride
            for p in range(first, last + stride):
                border = wraps and p >= last
                for q in range(last - stride - 1, first - 1, -1) if wraps and p == last else range(0, 0, 1):
                    for r in range(m):
                        for j in range(m):
                            for c in range(m):
                                fills[q, r, c] += inverses[q, r, j] * upper[j, q] * fills[q + stride, j, c]
                for r in range(m):
                    for c in range(m):
                        block[r, c] = diagonal[r, c, p]
                        if border:
                            block[r, c] -= (
                                lower[r, p] * fills[p - stride, r, c] + seam[r, p] * fills[p - last + first, r, c]
                            )
                        elif p >= first + stride:
                            block[r, c] -= lower[r, p] * inverses[p - stride, r, c] * upper[c, p - stride]
                    block[r, r] += lower[r, p] + upper[r, p] + seam[r, p] + blocks.weights[a, 3, r, p]
                for j in range(m):  # Gauss and Jordan's inversion, in place
                    if not block[j, j] > 0:
                        return False
                    scale, block[j, j] = 1 / block[j, j], 1.0
                    for c in range(m):
                        block[j, c] *= scale
                    for r in range(m):
                        if r != j:
                            share, block[r, j] = block[r, j], 0.0
                            for c in range(m):
                                block[r, c] -= share * block[j, c]
                for r in range(m):
                    for c in range(m):
                        inverses[p, r, c] = block[r, c]
                if wraps and not border:
                    for r in range(m):
                        for c in range(m):
                            work[r, c] = lower[r, p] * fills[p - stride, r, c] if p >= first + stride else 0.0
                        work[r, r] += seam[r, p] + (upper[r, p] if p >= last - stride else 0.0)
                    for r in range(m):
                        for c in range(m):
                            total = 0.0
                            for j in range(m):
                                total += block[r, j] * work[j, c]
                            fills[p, r, c] = total if abs(total) > _TINY else 0.0
    return True


@kernel
def substitute(blocks: Blocks, pair: tuple[int, ...], y: Array) -> None:
    """Turn residuals of shape (m, n) into their corrections."""
    n, diagonal = y.shape[1], blocks.diagonal
    m = 2 if len(pair) == 1 else len(y)
    work = np.empty(m)
    for a in range(len(blocks.counts)):
        count, stride, wraps, inverses = blocks.counts[a], blocks.strides[a], blocks.wraps[a], blocks.inverses[a]
        lower, upper, seam, fills = blocks.weights[a, 0], blocks.weights[a, 1], blocks.weights[a, 2], blocks.fills[a]
        for p in range(n if a else 0):
            for r in range(m):
                work[r] = 0.0
                for c in range(m):
                    work[r] += diagonal[r, c, p] * y[c, p]
            for r in range(m):
                y[r, p] = work[r]
        for first in range(0, n, count * stride):
            end = first + (count - wraps) * stride
            for p in range(first, end):
                for r in range(m):
                    work[r] = y[r, p] + (lower[r, p] * y[r, p - stride] if p >= first + stride else 0.0)
                for r in range(m):
                    total = 0.0
                    for c in range(m):
                        total += inverses[p, r, c] * work[c]
                    y[r, p] = total
            for p in range(end - stride - 1, first - 1, -1):
                for r in range(m):
                    total = y[r, p]
                    for c in range(m):
                        total += inverses[p, r, c] * upper[c, p] * y[c, p + stride]
                    y[r, p] = total
            for p in range(end, end + stride * wraps):
                for r in range(m):
                    work[r] = y[r, p] + lower[r, p] * y[r, p - stride] + seam[r, p] * y[r, p - end + first]
                for r in range(m):
                    y[r, p] = 0.0
                    for c in range(m):
                        y[r, p] += inverses[p, r, c] * work[c]
            for row in range(first, end if wraps else first, stride):
                for b in range(stride):
                    for r in range(m):
                        for c in range(m):
                            y[r, row + b] += fills[row + b, r, c] * y[c, end + b]
