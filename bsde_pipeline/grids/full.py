"""Full grids with piecewise polynomial interpolation, on any increasing knots."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array, Function
from bsde_pipeline.grids.kernels import TENSOR_TERM, tensor_kernel
from bsde_pipeline.grids.protocol import Grid, rows, tensor_coordinates, tensor_points
from bsde_pipeline.grids.splines import SplineAxis

_BUCKETS_PER_CELL = 16
_UNBOUNDED = np.empty((2, 0))
_UNCORRECTED = np.empty((0, 0, 0))
_KNOTS_FOR_QUARTIC = 5
_TINY = 1e-300

Origins = tuple[float | None, ...]


class _Cells(NamedTuple):
    """One axis, cut into cells on each of which a few consecutive basis functions are non-zero."""

    edges: Array  # (cells + 1,)
    first: Array  # (cells,): the index of the first of those functions
    powers: Array  # (cells, 4, 4): each function in powers of x - edge; a quadratic axis pads with zeros


class FullGrid:
    """A tensor grid, with one of two interpolants.

    "cubic" is the not-a-knot spline, of order 4. "quadratic" is the paper's: Lagrange interpolation on three knots per
    cell and axis, clipped to the cell's least and greatest value. It has order 3, or 2 where an extremum is clipped.

    Along an axis that has an entry in `origins`, the pieces are polynomials in log(x - origin).
    """

    term_nanoseconds = TENSOR_TERM

    def __init__(self, knots: tuple[Array, ...], interpolation: str, origins: Origins = ()) -> None:
        self.knots = knots
        self.interpolation = interpolation
        self.origins = origins if any(origin is not None for origin in origins) else ()
        self.measured = [measure(row, origin) for row, origin in itertools.zip_longest(knots, self.origins)]
        self._shape = tuple(map(len, knots))
        self._taps = 4 if interpolation == "cubic" else 3
        self.size = math.prod(self._shape)
        self.terms = self._taps ** len(knots)
        self.box = np.array([axis[[0, -1]] for axis in knots])

    def __reduce__(self) -> tuple[Any, ...]:
        return FullGrid, (self.knots, self.interpolation, self.origins)

    @cached_property
    def points(self) -> Array:
        return tensor_points(self.knots)

    def coordinates(self) -> dict[str, tuple[str, Array]]:
        return tensor_coordinates(self.knots)

    def describe(self) -> dict[str, Any]:
        origins = {"origins": list(self.origins)} if self.origins else {}
        return {"kind": "full", "interpolation": self.interpolation, "size": self.size, **origins}

    def fit(self, values: Array) -> "TensorInterpolant":
        if self.interpolation == "cubic":
            return self.fit_splines(values.reshape(1, -1))
        coefficients = np.zeros((1, self.size + 1))
        coefficients[0, :-1] = values.ravel()
        table = coefficients[0, :-1].reshape(self._shape)
        bounds = [table, table]
        for axis, (side, pick) in itertools.product(range(table.ndim), enumerate((np.minimum, np.maximum))):
            bounds[side] = pick.reduce([np.roll(bounds[side], -shift, axis) for shift in range(3)])
        return TensorInterpolant(self._layout, coefficients, np.stack(bounds).reshape(2, -1), self.origins)

    def fit_splines(self, rows: Array) -> "TensorInterpolant":
        """One cubic spline for each row of values."""
        coefficients = np.zeros((len(rows), self.size + 1))
        coefficients[:, :-1] = rows
        for row in coefficients[:, :-1]:
            for spline, shape in self._sweeps:
                spline.solve(row.reshape(shape))
        return TensorInterpolant(self._layout, coefficients, _UNBOUNDED, self.origins)

    def fit_unbiased(self, values: Array) -> "TensorInterpolant":
        """The cubic spline, plus what it misses of a quartic along each axis. It has jumps of order 5 between cells.

        A spline's error has one sign between all knots, so it builds up over steps, to order 2 if they are short.
        """
        spline = self.fit(values)
        if min(self._shape) < _KNOTS_FOR_QUARTIC:
            return spline
        table, fourths = np.array(values, float), np.empty((1, len(self.knots), self.size))
        for row, (axis, shape) in zip(fourths[0], self._sweeps, strict=True):
            axis.fourth_derivatives(table.reshape(shape), row.reshape(shape))
        return replace(spline, defects=self._defects, fourths=fourths)

    @cached_property
    def _defects(self) -> Array:
        defects = np.zeros((len(self.knots), max(self._shape) - 3, 4))
        for row, spline in zip(defects, self._splines, strict=True):
            row[: len(spline.defects)] = spline.defects
        return defects

    @cached_property
    def _splines(self) -> list[SplineAxis]:
        return [SplineAxis(axis) for axis in self.measured]

    @cached_property
    def _sweeps(self) -> list[tuple[SplineAxis, tuple[int, int, int]]]:
        shape = self._shape
        return [(spline, (math.prod(shape[:axis]), shape[axis], -1)) for axis, spline in enumerate(self._splines)]

    @cached_property
    def _layout(self) -> tuple[Any, ...]:
        """The axes' cells as padded arrays, which the kernel takes."""
        axes = list(map(_cubic_cells, self._splines) if self._taps == 4 else map(_quadratic_cells, self.measured))
        d, most = len(axes), max(len(axis.first) for axis in axes)
        strides = [math.prod(self._shape[axis + 1 :]) for axis in range(d)]
        edges, first, powers = np.zeros((d, most + 1)), np.zeros((d, most), np.uint64), np.zeros((d, most, 4, 4))
        buckets = np.zeros((d, _BUCKETS_PER_CELL * most + 2), np.uint32)
        for index, axis in enumerate(axes):
            count = len(axis.first)
            edges[index, : count + 1], powers[index, :count] = axis.edges, axis.powers.transpose(0, 2, 1)
            first[index, :count] = axis.first * strides[index]
            starts = np.linspace(axis.edges[0], axis.edges[-1], _BUCKETS_PER_CELL * most + 1)
            buckets[index] = np.searchsorted(axis.edges[1:-1], [*starts, np.inf], side="right")
        box = np.array([axis[[0, -1]] for axis in self.measured])
        return box, edges, buckets, first, powers, np.array(strides, np.uint64), self._taps


@dataclass(frozen=True)
class TensorInterpolant:
    layout: tuple[Any, ...]
    coefficients: Array
    bounds: Array
    origins: Origins
    defects: Array = field(default_factory=lambda: _UNCORRECTED)
    fourths: Array = field(default_factory=lambda: _UNCORRECTED)

    def __call__(self, x: Array) -> Array:
        return self.rows(x)[0, ...]

    def rows(self, x: Array) -> Array:
        """A row of values for each row of coefficients."""
        values = np.empty((len(self.coefficients), *x.shape[1:]))
        if self.origins:
            x = np.array([measure(row, origin) for row, origin in zip(x, self.origins, strict=True)])
        tables = self.coefficients, self.bounds, self.defects, self.fourths
        tensor_kernel(rows(x), *self.layout, *tables, values.reshape(len(values), -1))
        return values


def measured_knots(grid: Grid) -> tuple[Array, ...]:
    """Those of any full grid, in the coordinates in which its cells are to be judged."""
    return tuple(grid.measured) if isinstance(grid, FullGrid) else grid.knots or ()


def fit_rows(grid: Grid, rows: Array) -> Function:
    """The interpolants through values of shape (k, size), as one function whose values have shape (k, *batch)."""
    if isinstance(grid, FullGrid) and grid.interpolation == "cubic":
        return grid.fit_splines(rows).rows
    return partial(_stacked, [grid.fit(row) for row in rows])


def together(functions: Sequence[Function]) -> Function:
    """A row for each function. Splines on one grid share the search for a point's cell, which is most of the work."""
    splines = [
        function for function in functions if isinstance(function, TensorInterpolant) and not function.bounds.size
    ]
    if len(splines) == len(functions) and len({(id(spline.layout), id(spline.defects)) for spline in splines}) == 1:
        coefficients = np.concatenate([spline.coefficients for spline in splines])
        fourths = np.concatenate([spline.fourths for spline in splines])
        return replace(splines[0], coefficients=coefficients, fourths=fourths).rows
    return partial(_stacked, functions)


def _stacked(functions: Sequence[Function], x: Array) -> Array:
    values = np.empty((len(functions), *x.shape[1:]))
    for row, function in enumerate(functions):
        values[row] = function(x)
    return values


def measure(x: Array, origin: float | None) -> Array:
    """The coordinate in which the pieces along an axis are polynomials."""
    return x if origin is None else np.log(np.maximum(x - origin, _TINY))


def _cubic_cells(spline: SplineAxis) -> _Cells:
    return _Cells(spline.edges, np.arange(len(spline.powers)), spline.powers)


def _quadratic_cells(knots: Array) -> _Cells:
    starts = np.arange(0, len(knots) - 1, 2)
    first = np.minimum(starts, len(knots) - 3)  # With an even count of knots, the last cell borrows one.
    nodes = knots[first[:, None] + np.arange(3)] - knots[starts, None]
    powers = np.zeros((len(first), 4, 4))
    for tap in range(3):
        own, one, other = np.roll(nodes, -tap, axis=1).T
        lagrange = np.array([one * other, -one - other, np.ones_like(own)]) / ((own - one) * (own - other))
        powers[:, tap, :3] = lagrange.T
    return _Cells(np.append(knots[starts], knots[-1]), first, powers)
