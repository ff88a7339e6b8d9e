"""Not-a-knot cubic splines in the B-spline basis, fitted with no BLAS, whose last bits vary between workers."""

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.errors import InputError
from bsde_pipeline.jit import kernel


class SplineAxis:
    """The splines on four or more increasing knots.

    Attributes:
        edges: Shape (cells + 1,): the knots without the second and the last but one.
        powers: Shape (cells, 4, 4): on cell c, B-splines c to c + 3 in powers of x - edges[c].
    """

    def __init__(self, knots: Array) -> None:
        knots = np.array(knots, dtype=float)
        if len(knots) < 4:
            raise InputError(f"solver.grid.points: a cubic spline needs 4 points or more, not {len(knots)}.")
        padded = np.concatenate([np.repeat(knots[0], 4), knots[2:-2], np.repeat(knots[-1], 4)])
        self.edges = padded[3:-3]
        self.powers, self._factors = np.zeros((len(knots) - 3, 4, 4)), np.zeros((len(knots), 5))
        _prepare(knots, padded, self.powers, self._factors)

    def solve(self, table: Array) -> None:
        """Turn values into coefficients along the middle axis of a contiguous table of three axes, in place."""
        _substitute(self._factors, table)


@kernel
def _prepare(knots: Array, padded: Array, powers: Array, band: Array) -> None:
    """Fill `powers` by Cox and de Boor's recurrence, and `band` with the LU factors of the collocation matrix.

    band[i, 2 + k] is the entry (i, i + k), and the diagonal is kept inverted. The matrix is totally positive, so
    elimination is stable without pivoting.
    """
    count = len(knots)
    for cell in range(count - 3):
        own, edge = powers[cell], padded[cell + 3]
        own[0, 0] = 1.0
        for degree in range(1, 4):
            for tap in range(degree - 1, -1, -1):
                low, high = padded[cell + 4 - degree + tap], padded[cell + 4 + tap]
                for power in range(degree, -1, -1):
                    same = own[tap, power] / (high - low)
                    raised = own[tap, power - 1] / (high - low) if power else 0.0
                    own[tap + 1, power] += (edge - low) * same + raised
                    own[tap, power] = (high - edge) * same - raised
    band[0, 2] = band[count - 1, 2] = 1.0
    for row in range(1, count - 1):
        cell = min(row - 1, count - 4)
        s = knots[row] - padded[cell + 3]
        for tap in range(4):
            terms = powers[cell, tap]
            band[row, 2 + cell + tap - row] = terms[0] + s * (terms[1] + s * (terms[2] + s * terms[3]))
    for row in range(count):
        band[row, 2] = 1 / band[row, 2]
        for below in range(1, min(3, count - row)):
            band[row + below, 2 - below] *= band[row, 2]
            for right in range(1, 3):
                band[row + below, 2 - below + right] -= band[row + below, 2 - below] * band[row, 2 + right]


@kernel
def _substitute(band: Array, table: Array) -> None:
    """The first row is that of the identity, and so is the last. Entries that would lie outside the matrix are 0."""
    blocks, count, width = table.shape
    for block in range(blocks):
        for row in range(1, count - 1):
            near, far, second = band[row, 1], band[row, 0], max(row - 2, 0)
            for p in range(width):
                table[block, row, p] -= far * table[block, second, p] + near * table[block, row - 1, p]
        for row in range(count - 2, 0, -1):
            inverse, near, far, second = band[row, 2], band[row, 3], band[row, 4], min(row + 2, count - 1)
            for p in range(width):
                known = far * table[block, second, p] + near * table[block, row + 1, p]
                table[block, row, p] = (table[block, row, p] - known) * inverse
