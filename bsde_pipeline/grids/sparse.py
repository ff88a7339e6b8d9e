"""Sparse grids on any set of hierarchical nodes that holds each node's ancestors.

Fitting applies a one-dimensional transform along one axis after another, so it never forms a matrix over all points.
"""

from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass
from functools import cache, cached_property
from typing import Any, ClassVar, Self

import numpy as np

from bsde_pipeline.arrays import Array, Function
from bsde_pipeline.grids import hierarchy
from bsde_pipeline.grids.axes import Axis, to_cube
from bsde_pipeline.grids.chebyshev import ChebyshevSeries, lobatto, series_matrix
from bsde_pipeline.grids.hierarchy import NodeIndex, cell_of, fraction_of, level_of, node_at
from bsde_pipeline.grids.kernels import DENSE_TERM, PATCH, SCATTERED_TERM, hierarchical_kernel
from bsde_pipeline.grids.patches import Patches, patches_of
from bsde_pipeline.grids.products import ProductTree, product_tree


class SparseGrid(ABC):
    """At a regular grid's `level`, each axis has 2^level + 1 points."""

    interpolation: ClassVar[str]
    deepest: ClassVar[int]
    free_levels: ClassVar[int]
    term_nanoseconds: ClassVar[float]
    knots = None

    def __init__(self, axes: tuple[Axis, ...], nodes: Array) -> None:
        self.axes, self.nodes = axes, nodes
        self.size = len(nodes)
        self.box = np.array([[axis.low, axis.high] for axis in axes])

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.axes, self.nodes)

    @classmethod
    def regular(cls, axes: tuple[Axis, ...], level: int) -> Self:
        return cls(axes, hierarchy.regular_nodes(len(axes), level - cls.free_levels, cls.free_levels))

    @classmethod
    def regular_size(cls, dimension: int, level: int) -> int:
        return hierarchy.regular_size(dimension, level - cls.free_levels, cls.free_levels)

    @classmethod
    def through(cls, axes: tuple[Axis, ...], points: Array) -> Self:
        """The grid that has these points, in this order."""
        return cls(axes, node_at(cls._fraction(to_cube(axes, points))).T)

    @cached_property
    def points(self) -> Array:
        unit = self._unit(fraction_of(self.nodes.T))
        return np.stack([axis.from_unit(row) for axis, row in zip(self.axes, unit, strict=True)])

    def coordinates(self) -> dict[str, tuple[str, Array]]:
        return {f"x{axis}": ("point", row) for axis, row in enumerate(self.points)}

    def describe(self) -> dict[str, Any]:
        axes = list(map(asdict, self.axes))
        return {"kind": "sparse", "interpolation": self.interpolation, "size": self.size, "axes": axes}

    @staticmethod
    @abstractmethod
    def _unit(fraction: Array) -> Array: ...

    @staticmethod
    @abstractmethod
    def _fraction(unit: Array) -> Array: ...

    @property
    @abstractmethod
    def terms(self) -> int: ...

    @abstractmethod
    def surpluses(self, values: Array) -> Array:
        """What each point adds to the interpolant of its ancestors."""

    @abstractmethod
    def fit(self, values: Array) -> Function: ...


@dataclass(frozen=True)
class HierarchicalInterpolant:
    axes: tuple[Axis, ...]
    tree: tuple[Array, ...]
    patches: Array

    def __call__(self, x: Array) -> Array:
        values = np.empty(x.shape[1:])
        hierarchical_kernel(to_cube(self.axes, x), *self.tree, self.patches, values.reshape(-1))
        return values


class QuadraticSparseGrid(SparseGrid):
    """The paper's sparse grid: piecewise quadratic, with boundary points. Its order is 3, up to logarithms."""

    interpolation = "quadratic"
    deepest = 14
    free_levels = 1
    term_nanoseconds = SCATTERED_TERM

    @staticmethod
    def _unit(fraction: Array) -> Array:
        return 2 * fraction - 1

    @staticmethod
    def _fraction(unit: Array) -> Array:
        return (unit + 1) / 2

    @cached_property
    def _stencils(self) -> list[tuple[Array, Array, Array]]:
        """Per axis: the rows that have ancestors along it, three ancestors of each, and their weights."""
        index, stencils = NodeIndex(self.nodes), []
        for axis, node in enumerate(self.nodes.T):
            rows = np.flatnonzero(node)
            own = node[rows]
            # The parent's parabola runs through the parent and the two ends of its support.
            to_parent = np.where(cell_of(own) % 2, -1.0, 1.0) / 2.0 ** level_of(own)
            ancestors = np.where(own > 2, node_at(fraction_of(own) + np.outer([-1, 1, 3], to_parent)), 0)
            weights = np.where(own > 2, [[3 / 8], [3 / 4], [-1 / 8]], [[0], [1], [0]])
            stencils.append((rows, index.along(rows, axis, ancestors), weights))
        return stencils

    def surpluses(self, values: Array) -> Array:
        result = np.array(values, dtype=float)
        for rows, ancestors, weights in self._stencils:
            result[rows] -= (weights * result[ancestors]).sum(axis=0)
        return result

    @cached_property
    def _patches(self) -> Patches:
        return patches_of(self.nodes)

    @property
    def terms(self) -> int:
        return PATCH * len(self._patches.tree[2])

    def fit(self, values: Array) -> HierarchicalInterpolant:
        return HierarchicalInterpolant(self.axes, self._patches.tree, self._patches.filled(self.surpluses(values)))


class ChebyshevSparseGrid(SparseGrid):
    """Smolyak's grid on Lobatto points. It holds whole levels, and one evaluation sums a term for every point."""

    interpolation = "chebyshev"
    deepest = 10
    free_levels = 0
    term_nanoseconds = DENSE_TERM

    @staticmethod
    def _unit(fraction: Array) -> Array:
        return lobatto(fraction)

    @staticmethod
    def _fraction(unit: Array) -> Array:
        return np.arcsin(np.clip(unit, -1, 1)) / np.pi + 0.5

    @property
    def terms(self) -> int:
        return self.size

    @cached_property
    def _lines(self) -> list[tuple[int, Array]]:
        """The grid's lines along each axis in turn, grouped by level, as rows of shape (lines, 2^level + 1)."""
        index, lines = NodeIndex(self.nodes), []
        for axis, node in enumerate(self.nodes.T):
            rows = np.flatnonzero(node == 1)
            for level in range(1, int(level_of(node).max()) + 1):
                longer = index.along(rows, axis, np.array(2**level + 1)) >= 0
                lines.append((level, index.along(rows[~longer, None], axis, np.arange(2**level + 1))))
                rows = rows[longer]
        return lines

    @cached_property
    def _tree(self) -> ProductTree:
        return product_tree(self.nodes)

    def _transform(self, values: Array, which: int) -> Array:
        result = np.array(values, dtype=float)
        for level, rows in self._lines:
            result[rows] = np.einsum("ij,lj->li", _line_matrices(level)[which], result[rows])
        return result

    def surpluses(self, values: Array) -> Array:
        return self._transform(values, 0)

    def fit(self, values: Array) -> ChebyshevSeries:
        return ChebyshevSeries.of(self.axes, self._tree, self._transform(self.surpluses(values), 1))


@cache
def _line_matrices(level: int) -> tuple[Array, Array]:
    """On one line: the map from values to surpluses, and the map from surpluses to Chebyshev coefficients."""
    count = 2**level + 1
    fractions = fraction_of(np.arange(count))
    to_surplus, to_series = np.eye(count), np.zeros((count, count))
    old, lagrange = 0, np.empty((0, 0))
    for new in (1, *(2**inner + 1 for inner in range(1, level + 1))):
        polynomials = np.cos(np.pi * np.outer(1 - fractions[old:new], np.arange(old)))
        to_surplus[old:new, :old] = -np.einsum("ik,kj->ij", polynomials, lagrange)
        lagrange = series_matrix(new)[:, np.argsort(np.argsort(fractions[:new]))]
        to_series[:new, old:new] = lagrange[:, old:]
        old = new
    return to_surplus, to_series


SPARSE_GRIDS: dict[str, type[SparseGrid]] = {"quadratic": QuadraticSparseGrid, "chebyshev": ChebyshevSparseGrid}
