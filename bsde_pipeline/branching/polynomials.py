"""The local polynomial driver f(t, x, y, y') = Σ_j φ_j(y') P_j(t, x, y).

The pieces P_j are built where a branching needs them, so no table over t and x exists.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, Protocol

import numpy as np

from bsde_pipeline.arrays import Array, column
from bsde_pipeline.branching.finite import Checked, all_finite, require_finite
from bsde_pipeline.branching.steppers import Time
from bsde_pipeline.jit import kernel
from bsde_pipeline.problem import Coefficient

OVERLAP = 0.02
"""How far a kernel φ_j reaches into its neighbour, as a share of the narrower piece."""


class LocalDriver(Protocol):
    @property
    def degree(self) -> int: ...

    def expand(self, t: Time, x: Array, level: Array, centre: Array) -> Array:
        """f(t, x, y, level) in powers of y - centre: shape (degree + 1, *batch), for x of shape (d, *batch)."""


class Partition:
    """Pieces between increasing edges, with trapezoidal kernels. The outermost pieces go on for ever."""

    def __init__(self, edges: Array) -> None:
        self.edges = edges
        widths = np.diff(edges)
        self._reach = np.concatenate([[0], OVERLAP * np.minimum(widths[:-1], widths[1:]), [0]])

    def locate(self, level: Array) -> tuple[Array, Array, Array, Array]:
        """For levels of shape (n,): each one's piece; then the few in an overlap, their other piece and its φ_j."""
        piece, shared, other = np.empty((3, len(level)), np.int64)
        weight = np.empty(len(level))
        count = _locate(level, self.edges, self._reach, piece, shared, other, weight)
        return piece, shared[:count], other[:count], weight[:count]

    def kernels(self, level: Array) -> Array:
        """φ_j(level), of shape (pieces, n)."""
        piece, shared, other, weight = self.locate(level)
        values = np.zeros((len(self.edges) - 1, len(level)))
        values[piece, np.arange(len(level))] = 1
        values[piece[shared], shared], values[other, shared] = 1 - weight, weight
        return values


def partition(core: tuple[float, float], whole: tuple[float, float], pieces: int, cuts: Sequence[float]) -> Partition:
    """Equal pieces over `core`, ever wider ones out to `whole`, and an edge at each of `cuts`."""
    width = (core[1] - core[0]) / pieces
    edges = list(np.linspace(*core, pieces + 1))
    for way, start, stop in ((-1, core[0], whole[0]), (1, core[1], whole[1])):
        edge = start
        while way * (stop - edge) > 0:
            stride = width * (1 + abs(edge - start) / (core[1] - core[0]))
            if way * (stop - edge) < stride / 2:
                edges.remove(edge)  # A sliver's high coefficients would be rounding noise.
            edge = stop if way * (stop - edge) < stride else edge + way * stride
            edges.append(edge)
    ends = min(edges), max(edges)
    inside = [cut for cut in cuts if ends[0] + width / 1000 < cut < ends[1] - width / 1000]
    kept = [edge for edge in edges if edge in ends or all(abs(edge - cut) > width / 3 for cut in inside)]
    return Partition(np.unique([*kept, *inside]))


@dataclass(frozen=True)
class FittedPolynomials:
    """Each piece interpolates the driver at its Gauss points, so the error is O(width^(degree + 1)).

    Those points avoid a piece's edges, where a driver may jump or cease to exist.
    """

    driver: Coefficient
    partition: Partition
    degree: int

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
        return _gauss(self.degree)

    def _repaired(self, result: Array, t: Time, x: Array, level: Array, centre: Array, width: Array) -> Array:
        if not all_finite(result):
            lost = np.flatnonzero(~np.isfinite(result).all(axis=0))
            mended = self._retreat(*_pick(t, x, level, centre, lost), width.reshape(-1)[lost])
            result.reshape(len(result), -1)[:, lost] = mended
        return result

    def _interpolate(self, t: Time, x: Array, centre: Array, low: Array, width: Array) -> Array:
        fractions = self._nodes()
        nodes, matrix = low + width * column(fractions, centre.ndim + 1), _to_powers(tuple(fractions))
        nodes[...] = self.driver(t, x[:, None], nodes)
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
        return require_finite("driver", result, t, x, level)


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
        ahead, behind = (self._interpolate(t, x, centre, level, each) for each in (width, -width))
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
        return _recentre(result, centre)


def load_kernels() -> None:
    """Have Numba start up now, and not in the middle of a first task."""
    Partition(np.arange(2.0)).locate(np.zeros(1))


def _recentre(coefficients: Array, shift: Array) -> Array:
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


@cache
def _gauss(degree: int) -> Array:
    return (np.polynomial.legendre.leggauss(degree + 1)[0] + 1) / 2


@cache
def _to_powers(nodes: tuple[float, ...]) -> Array:
    """The map from values at nodes in [0, 1] to coefficients of powers of (node - ½)."""
    return np.linalg.inv(np.vander(np.array(nodes) - 0.5, increasing=True))


@kernel
def _locate(level: Array, edges: Array, reach: Array, piece: Array, shared: Array, other: Array, weight: Array) -> int:
    count, low = 0, 0
    for p in range(len(level)):
        y = level[p]
        if not edges[low] <= y < edges[low + 1]:  # Neighbouring particles often share a piece.
            low, span = 0, len(edges) - 1
            while span > 1:
                half = span >> 1
                low += half * (y >= edges[low + half])
                span -= half
        piece[p] = low
        for side in range(2):
            distance = abs(y - edges[low + side])
            if distance < reach[low + side]:
                shared[count], other[count] = p, low + 2 * side - 1
                weight[count] = 0.5 - 0.5 * distance / reach[low + side]
                count += 1
    return count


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
