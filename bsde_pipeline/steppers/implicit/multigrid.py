"""Solve a large sparse system on a full grid, in work that is about linear in its points.

Generalised conjugate residuals (Eisenstat, Elman and Schultz, 1983) are preconditioned by a W-cycle. That smooths by an
incomplete LU factorisation, and coarsens by joining nodes in pairs along each axis, which keeps an M-matrix one. Along
a single axis the factorisation is complete. No BLAS is called, so the bits are the same in every process.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array

from bsde_pipeline.arrays import Array
from bsde_pipeline.jit import kernel

_COARSEST = 40
"""Nodes. Their system is factorised completely."""
_STRETCH = 1.5
"""Of a coarse correction. Piecewise constants are about twice as stiff as the smooth error that they stand for."""
_DIRECTIONS, _RESTARTS = 25, 8


class Entries(NamedTuple):
    """Of a matrix with a row for each node and unknown, in that order. Those in one place add up."""

    rows: Array
    columns: Array
    values: Array


class Multigrid:
    def __init__(self, entries: Entries, shape: tuple[int, ...], free: Array) -> None:
        """`free` has shape (nodes, unknowns). The other rows are the identity's, and take no coarse correction."""
        (nodes, m), size, direct = free.shape, free.size, len(shape) == 1 or len(free) <= _COARSEST
        if direct and (m > 1 or len(shape) > 1):  # Room for all that the factorisation fills in
            reach = 1 if len(shape) == 1 else nodes
            rows = np.repeat(np.arange(size), (2 * reach + 1) * m)
            columns = np.clip(rows // m * m + np.tile(np.arange(-reach * m, (reach + 1) * m), size), 0, size - 1)
            entries = Entries(*map(np.concatenate, zip(entries, (rows, columns, np.zeros(len(rows))), strict=True)))
        wraps = len(shape) == 1 and np.abs(entries.rows - entries.columns).max() >= 2 * m
        if wraps:  # The factorisation then fills in the last node's rows and columns.
            every, last = np.indices((size, m)).reshape(2, -1) + np.array([[0], [size - m]])
            border = np.append(every, last), np.append(last, every), np.zeros(2 * len(last))
            entries = Entries(*map(np.concatenate, zip(entries, border, strict=True)))
        self.matrix: csr_array = coo_array((entries.values, entries[:2]), (size, size)).tocsr()
        self._factors, self._diagonal = self.matrix.data.copy(), np.empty(size, np.int64)
        _factor(self.matrix.indptr, self.matrix.indices, self._factors, self._diagonal)
        self._coarser, self._free = None, free.ravel()
        if not direct:
            coarse = tuple((count + 1) // 2 for count in shape)
            joined = np.ravel_multi_index(tuple(np.indices(shape).reshape(len(shape), -1) // 2), coarse)
            self._groups = (np.reshape(joined, (-1, 1)) * m + np.arange(m)).ravel()
            used = np.bincount(self._groups, self._free, math.prod(coarse) * m) > 0
            whole, idle = self.matrix.tocoo(), np.flatnonzero(~used)
            kept = self._free[whole.row] & self._free[whole.col]
            rows, columns = (np.append(self._groups[row[kept]], idle) for row in (whole.row, whole.col))
            self._coarser = Multigrid(
                Entries(rows, columns, np.append(whole.data[kept], np.ones(len(idle)))), coarse, used.reshape(-1, m)
            )

    def _smoothed(self, residual: Array) -> Array:
        return _substitute(self.matrix.indptr, self.matrix.indices, self._factors, self._diagonal, residual)

    def cycle(self, given: Array) -> Array:
        """About the solution for this right-hand side."""
        found, coarser = self._smoothed(given), self._coarser
        if coarser is None:
            return found
        gathered = np.bincount(self._groups, (given - self.matrix @ found) * self._free)
        correction = coarser.cycle(gathered)
        if coarser._coarser is not None:
            correction += coarser.cycle(gathered - coarser.matrix @ correction)
        found += _STRETCH * correction[self._groups] * self._free
        return found + self._smoothed(given - self.matrix @ found)


def solved(
    operator: Callable[[Array], Array],
    inverse: Callable[[Array], Array],
    given: Array,
    weights: Array,
    share: float,
    slight: float,
) -> tuple[Array, int]:
    """The x with operator(x) = given, and the number of iterations.

    They go on until `inverse` of the residual, which is about the error, has fallen to a `share` of the first or to
    `slight`, when multiplied by the `weights`.
    """
    found, error, done = np.zeros(len(given)), inverse(given) * weights, 0
    aim, directions = max(share * np.abs(error).max(), slight), list[tuple[Array, Array]]()
    while np.abs(error).max() > aim and done < _DIRECTIONS * _RESTARTS:
        directions, step, done = directions if done % _DIRECTIONS else [], error / weights, done + 1
        effect = inverse(operator(step)) * weights
        for other_step, other in directions:
            overlap = np.einsum("i,i", effect, other)
            step, effect = step - overlap * other_step, effect - overlap * other
        if not (length := math.sqrt(np.einsum("i,i", effect, effect))) > 0:
            break
        directions.append((step := step / length, effect := effect / length))
        gain = np.einsum("i,i", error, effect)
        found, error = found + gain * step, error - gain * effect
    return found + error / weights, done + 1


@kernel
def _factor(starts: Array, columns: Array, values: Array, diagonal: Array) -> None:
    """L and U in the matrix's own places, with the pivots inverted. Each row's columns increase."""
    place = np.full(len(diagonal), -1)
    for row in range(len(diagonal)):
        for entry in range(starts[row], starts[row + 1]):
            place[columns[entry]] = entry
        diagonal[row] = place[row]
        for entry in range(starts[row], diagonal[row]):
            earlier = columns[entry]
            values[entry] *= values[diagonal[earlier]]
            for other in range(diagonal[earlier] + 1, starts[earlier + 1]):
                if place[columns[other]] >= 0:
                    values[place[columns[other]]] -= values[entry] * values[other]
        values[diagonal[row]] = 1 / values[diagonal[row]]
        for entry in range(starts[row], starts[row + 1]):
            place[columns[entry]] = -1


@kernel
def _substitute(starts: Array, columns: Array, factors: Array, diagonal: Array, given: Array) -> Array:
    found = np.empty(len(given))
    for row in range(len(given)):
        total = given[row]
        for entry in range(starts[row], diagonal[row]):
            total -= factors[entry] * found[columns[entry]]
        found[row] = total
    for row in range(len(given) - 1, -1, -1):
        total = found[row]
        for entry in range(diagonal[row] + 1, starts[row + 1]):
            total -= factors[entry] * found[columns[entry]]
        found[row] = total * factors[diagonal[row]]
    return found
