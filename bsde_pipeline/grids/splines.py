"""Not-a-knot cubic splines in the B-spline basis, fitted with no BLAS, whose last bits vary between workers."""

from functools import cached_property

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
        self._knots = knots = np.array(knots, dtype=float)
        if len(knots) < 4:
            raise InputError(f"solver.grid.points: a cubic spline needs 4 points or more, not {len(knots)}.")
        padded = np.concatenate([np.repeat(knots[0], 4), knots[2:-2], np.repeat(knots[-1], 4)])
        self.edges = padded[3:-3]
        self.powers, self._factors = np.zeros((len(knots) - 3, 4, 4)), np.zeros((len(knots), 5))
        _prepare(knots, padded, self.powers, self._factors)

    def solve(self, table: Array) -> None:
        """Turn values into coefficients along the middle axis of a contiguous table of three axes, in place."""
        _substitute(self._factors, table)

    @cached_property
    def defects(self) -> Array:
        """Shape (cells, 4). What the spline misses of x⁴/24 is s⁴/24 plus the first three times s, s² and s³, where
        s = x - edges[c]. The last is the s from which knot c + 2 is nearer than knot c + 1."""
        h, knots = np.diff(self._knots), self._knots
        curvature = _defect_curvatures(h)
        near, far = curvature[:-1], curvature[1:]
        powers = [h**3 / 24 - h * (2 * near + far) / 6, near / 2, (far - near) / (6 * h) - h / 12]
        middles = (knots[1:-2] + knots[2:-1]) / 2 - self.edges[:-1]
        return np.column_stack([np.delete(np.transpose(powers), [1, len(h) - 1], axis=0), middles])

    def fourth_derivatives(self, table: Array, out: Array) -> None:
        """At each knot, that of the quartic through the nearest five. Both arrays have the layout of `solve`."""
        _differentiate(self._stencils, table, out)

    @cached_property
    def _stencils(self) -> Array:
        five = np.lib.stride_tricks.sliding_window_view(self._knots, 5)
        return 24 / (five[:, :, None] - five[:, None] + np.eye(5)).prod(axis=2)


def _defect_curvatures(h: Array) -> Array:
    """The second derivative, at each knot, of what a spline with these cells misses of x⁴/24."""
    below, diagonal, above, wanted = h[:-1].copy(), 2 * (h[:-1] + h[1:]), h[1:].copy(), (h[:-1] ** 3 + h[1:] ** 3) / 4
    # The third derivative is continuous at the second knot from each end, which gives the value at the end.
    ends = ((0, h[0], h[1], above), (-1, h[-1], h[-2], below))
    for row, outer, inner, inward in ends:
        diagonal[row] += outer * (1 + outer / inner)
        inward[row] -= outer**2 / inner
        wanted[row] -= outer**2 * (outer + inner) / 2
    for row in range(1, len(wanted)):
        factor = below[row] / diagonal[row - 1]
        diagonal[row] -= factor * above[row - 1]
        wanted[row] -= factor * wanted[row - 1]
    wanted[-1] /= diagonal[-1]
    for row in reversed(range(len(wanted) - 1)):
        wanted[row] = (wanted[row] - above[row] * wanted[row + 1]) / diagonal[row]
    first, last = (
        wanted[row] + outer * ((wanted[row] - wanted[row + (row or 1)]) / inner + (outer + inner) / 2)
        for row, outer, inner, _ in ends
    )
    return np.concatenate([[first], wanted, [last]])


@kernel
def _differentiate(stencils: Array, table: Array, out: Array) -> None:
    blocks, count, width = table.shape
    for block in range(blocks):
        for row in range(count):
            at = min(max(row - 2, 0), count - 5)
            a, b, c, d, e = stencils[at, 0], stencils[at, 1], stencils[at, 2], stencils[at, 3], stencils[at, 4]
            for p in range(width):
                outer = a * table[block, at, p] + e * table[block, at + 4, p]
                inner = b * table[block, at + 1, p] + d * table[block, at + 3, p]
                out[block, row, p] = outer + inner + c * table[block, at + 2, p]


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
