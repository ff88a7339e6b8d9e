"""Chebyshev interpolation, which converges faster than any power for a smooth solution and badly for a kinked one."""

import math
from dataclasses import asdict, dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.grids.axes import Axis, to_cube
from bsde_pipeline.grids.kernels import DENSE_TERM, chebyshev_kernel
from bsde_pipeline.grids.products import ProductTree, product_tree
from bsde_pipeline.grids.protocol import tensor_coordinates, tensor_points

MAX_POINTS = 1025
"""Per axis: fitting uses a dense matrix over one axis's points."""
_CARRIED = 4
"""Beyond a padded box, polynomials up to this degree go on. Higher ones would grow too fast, and keep their edge value.

If all did that, the solution would get a layer at the edge, whose error a global interpolant spreads over the domain.
"""


def lobatto(fraction: Array) -> Array:
    """The Chebyshev–Lobatto point at a fraction of the way from -1 to 1."""
    return np.sin(np.pi * (fraction - 0.5))


@cache
def series_matrix(count: int) -> Array:
    """Maps values at `count` increasing Lobatto points to the coefficients of T_0, T_1, ..."""
    if count == 1:
        return np.ones((1, 1))
    matrix = np.cos(np.pi * np.outer(np.arange(count), np.linspace(1, 0, count))) * (2 / (count - 1))
    matrix[:, [0, -1]] /= 2
    matrix[[0, -1]] /= 2
    return matrix


@dataclass(frozen=True)
class ChebyshevSeries:
    axes: tuple[Axis, ...]
    tree: tuple[Array, ...]
    coefficients: Array

    @classmethod
    def of(cls, axes: tuple[Axis, ...], tree: ProductTree, coefficients: Array) -> "ChebyshevSeries":
        ordered = np.empty(len(coefficients))
        ordered[tree.term_of] = coefficients
        return cls(axes, tree[:3], ordered)

    def __call__(self, x: Array) -> Array:
        values = np.empty(x.shape[1:])
        padded = all(axis.padded for axis in self.axes)
        unit = to_cube(self.axes, x, 1.0 if padded else 0.0)
        chebyshev_kernel(unit, *self.tree, self.coefficients, _CARRIED * padded, values.reshape(-1))
        return values


class ChebyshevGrid:
    """A full tensor grid of Lobatto points. One evaluation sums a term for every point."""

    term_nanoseconds = DENSE_TERM

    def __init__(self, axes: tuple[Axis, ...], counts: tuple[int, ...]) -> None:
        self.axes, self.counts = axes, counts
        self.size = self.terms = math.prod(counts)
        self.box = np.array([[axis.low, axis.high] for axis in axes])
        self.knots = tuple(
            axis.from_unit(lobatto(np.linspace(0, 1, count))) for axis, count in zip(axes, counts, strict=True)
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return ChebyshevGrid, (self.axes, self.counts)

    @cached_property
    def points(self) -> Array:
        return tensor_points(self.knots)

    @cached_property
    def _tree(self) -> ProductTree:
        return product_tree(np.indices(self.counts).reshape(len(self.counts), -1).T)

    def coordinates(self) -> dict[str, tuple[str, Array]]:
        return tensor_coordinates(self.knots)

    def describe(self) -> dict[str, Any]:
        return {"kind": "full", "interpolation": "chebyshev", "size": self.size, "axes": list(map(asdict, self.axes))}

    def fit(self, values: Array) -> ChebyshevSeries:
        table = np.reshape(values, self.counts)
        for count in self.counts:
            table = np.einsum("kj,j...->...k", series_matrix(count), table)
        return ChebyshevSeries.of(self.axes, self._tree, table.ravel())
