"""The local polynomial driver f(t, x, y, y') = Σ_j φ_j(y') P_j(t, x, y).

The pieces P_j are built where a branching needs them, so no table over t and x exists.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from bsde_pipeline.arrays import Array, Time, column
from bsde_pipeline.jit import kernel
from bsde_pipeline.legendre import gauss_nodes
from bsde_pipeline.model.driver import Driver
from bsde_pipeline.problem.finite import Checked, all_finite, require_finite
from bsde_pipeline.steppers.branching.nodes import to_powers
from bsde_pipeline.steppers.branching.pieces import Partition


class LocalDriver(Protocol):
    @property
    def degree(self) -> int: ...

    def expand(self, t: Time, x: Array, level: Array, centre: Array) -> Array:
        """f(t, x, y, level) in powers of y - centre: shape (degree + 1, *batch), for x of shape (d, *batch).

        If f depends on ∇u, d more rows of x may give that. Otherwise it counts as 0.
        """


@dataclass(frozen=True)
class FittedPolynomials:
    """Each piece interpolates the driver at its Gauss points, so the error is O(width^(degree + 1)).

    Those points avoid a piece's edges, where a driver may be discontinuous or cease to exist.
    """

    driver: Driver
    partition: Partition
    degree: int
    dimension: int | None = None
    """Of the state. Any rows of x beyond these hold ∇u."""

    def expand(self, t: Time, x: Array, level: Array, centre: Array) -> Array:
        edges = self.partition.edges
        piece, shared, other, weight = self.partition.locate(level.flatten())
        piece = piece.reshape(level.shape)
        result = self._fit(t, x, level, centre, edges[piece], edges[1:][piece])
        if len(shared):
            flat = result.reshape(len(result), -1)
            second = self._fit(*_pick(t, x, level, centre, shared), edges[other], edges[1:][other])
            flat[:, shared] += weight * (second - flat[:, shared])
        return result

    def _fit(self, t: Time, x: Array, level: Array, centre: Array, low: Array, high: Array) -> Array:
        return self._repaired(self._interpolate(t, x, centre, low, high - low), t, x, level, centre, high - low)

    def _nodes(self) -> Array:
        return gauss_nodes(self.degree + 1)

    def _repaired(self, result: Array, t: Time, x: Array, level: Array, centre: Array, width: Array) -> Array:
        if not all_finite(result):
            lost = np.flatnonzero(~np.isfinite(result).all(axis=0))
            mended = self._retreat(*_pick(t, x, level, centre, lost), width.reshape(-1)[lost])
            result.reshape(len(result), -1)[:, lost] = mended
        return result

    def _interpolate(self, t: Time, x: Array, centre: Array, low: Array, width: Array) -> Array:
        fractions = self._nodes()
        nodes, matrix = low + width * column(fractions, centre.ndim + 1), to_powers(tuple(fractions))
        gradient = [x[self.dimension :, None]] if len(x) > (self.dimension or len(x)) else []
        nodes[...] = self.driver(t, x[: self.dimension, None], nodes, *gradient)
        _expand(nodes.reshape(len(nodes), -1), matrix, (centre - low).reshape(-1), width.reshape(-1))
        return nodes

    def _retreat(self, t: Array, x: Array, level: Array, centre: Array, widest: Array) -> Array:
        """Fit on ever shorter intervals beside the level, for a driver that exists on only part of its piece."""
        result = np.full((self.degree + 1, len(level)), np.nan)
        for shrink in 4.0 ** np.arange(6):
            for side in (0, 1):
                lost = np.flatnonzero(~np.isfinite(result).all(axis=0))
                if not len(lost):
                    return result
                width = widest[lost] / shrink
                start = level[lost] - side * width
                result[:, lost] = self._interpolate(t[lost], x[:, lost], centre[lost], start, width)
        return require_finite("driver", result, t, x[: self.dimension], level)


class SidedPolynomials(FittedPolynomials):
    """For a driver whose kinks in y move with t or x, so that no edge can be put on them.

    A piece across a kink has wild high coefficients. So the driver is interpolated over one piece's width above the
    level and one below it, and the smoother side is kept, as in an ENO scheme.
    """

    def _nodes(self) -> Array:
        return np.linspace(0, 1, self.degree + 1)

    def expand(self, t: Time, x: Array, level: Array, centre: Array) -> Array:
        width = np.diff(self.partition.edges)[self.partition.locate(level.flatten())[0]].reshape(level.shape)
        width = np.where(centre < level, -width, width)
        ahead, behind = (self._interpolate(t, x, centre, level, side) for side in (width, -width))
        # A level that sits on a kink has two smooth sides. It takes the one that the solution moves to.
        rounding = 1e-11 * (np.abs(ahead[0]) + np.abs(ahead[1]) * (np.abs(level) + np.abs(width)))
        smooth = np.abs(ahead[-1]) <= 2 * np.abs(behind[-1]) + rounding / np.abs(width) ** self.degree
        result = np.where(smooth | np.isnan(behind[-1]), ahead, behind)
        return self._repaired(result, t, x, level, centre, np.abs(width))


@dataclass(frozen=True)
class WrittenPolynomials:
    """Pieces that the user wrote out: for each, the coefficients of 1, y, y², ... as functions of (t, x)."""

    coefficients: tuple[tuple[Checked, ...], ...]
    partition: Partition

    @property
    def degree(self) -> int:
        return max(1, *(len(piece) - 1 for piece in self.coefficients))

    def expand(self, t: Time, x: Array, level: Array, centre: Array) -> Array:
        result = np.zeros((self.degree + 1, *level.shape))
        for piece, kernel_values in zip(self.coefficients, self.partition.kernels(level.flatten()), strict=True):
            for power, coefficient in enumerate(piece):
                result[power] += kernel_values.reshape(level.shape) * coefficient(t, x)
        return recentre(result, centre)


def recentre(coefficients: Array, shift: Array) -> Array:
    """Turn coefficients of powers of y - c into those of y - c - shift, in place."""
    for done in range(len(coefficients) - 1):
        for power in range(len(coefficients) - 2, done - 1, -1):
            coefficients[power] += shift * coefficients[power + 1]
    return coefficients


def _pick(t: Time, x: Array, level: Array, centre: Array, flat: Array) -> tuple[Array, Array, Array, Array]:
    """The arguments at some flat positions of the batch."""
    index: tuple[Any, ...] = np.unravel_index(flat, level.shape)
    points = np.broadcast_to(x, (len(x), *level.shape))[(slice(None), *index)]
    return np.broadcast_to(t, level.shape)[index], np.ascontiguousarray(points), level[index], centre[index]


@kernel
def _expand(values: Array, matrix: Array, offset: Array, width: Array) -> None:
    """Overwrite values at the nodes with the coefficients about the point `offset` into each interval."""
    terms, count = values.shape
    work = np.empty((terms + 2, 256))
    for start in range(0, count, 256):
        size = min(256, count - start)
        inverse, shift = work[terms], work[terms + 1]
        widths, offsets, anchor = width[start:], offset[start:], values[0, start:]
        for p in range(size):
            inverse[p] = 1 / widths[p]
            shift[p] = offsets[p] * inverse[p] - 0.5
        for power in range(terms):
            row, own = work[power], 1.0 if power == 0 else 0.0
            for p in range(size):
                row[p] = own * anchor[p]
            for node in range(1, terms):  # Differences from the first node keep a constant driver exact.
                factor, value = matrix[power, node], values[node, start:]
                for p in range(size):
                    row[p] += factor * (value[p] - anchor[p])
        for done in range(terms - 1):
            for power in range(terms - 2, done - 1, -1):
                row, above = work[power], work[power + 1]
                for p in range(size):
                    row[p] += shift[p] * above[p]
        for p in range(size):
            shift[p] = 1.0
        for power in range(terms):
            row, value = work[power], values[power, start:]
            for p in range(size):
                value[p] = row[p] * shift[p]
                shift[p] *= inverse[p]
