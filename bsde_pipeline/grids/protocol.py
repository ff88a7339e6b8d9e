"""What every grid offers."""

from typing import Any, Protocol

import numpy as np

from bsde_pipeline.arrays import Array, Function


class Grid(Protocol):
    """Points in a box, and an interpolant through values on them."""

    @property
    def points(self) -> Array:
        """Shape (d, size)."""

    @property
    def size(self) -> int: ...

    @property
    def box(self) -> Array:
        """Shape (d, 2)."""

    @property
    def knots(self) -> tuple[Array, ...] | None:
        """A full grid's coordinates along each axis, or None for a sparse grid."""

    @property
    def terms(self) -> int:
        """The number of basis functions that one evaluation sums."""

    @property
    def term_nanoseconds(self) -> float:
        """The modelled cost of each."""

    def coordinates(self) -> dict[str, tuple[str, Array]]:
        """For each axis of a dataset on it: the dimension that it runs along, and its values."""

    def fit(self, values: Array) -> Function:
        """The interpolant through values of shape (size,). It has a value outside the box too."""

    def describe(self) -> dict[str, Any]:
        """JSON that rebuilds the grid, given its points."""


def rows(x: Array) -> Array:
    """x of shape (d, ...) as the kernels take it: one contiguous, writable row per coordinate."""
    x = np.ascontiguousarray(x, float)
    return (x if x.flags.writeable else x.copy()).reshape(len(x), -1)


def tensor_points(knots: tuple[Array, ...]) -> Array:
    return np.stack(np.meshgrid(*knots, indexing="ij")).reshape(len(knots), -1)


def gradient(function: Function, x: Array, box: Array) -> Array:
    """∇function at x of shape (d, n), by central differences that stay within the box.

    Where an interpolant has a corner, this is the mean of its two slopes.
    """
    slopes = np.empty_like(x)
    for axis, (low, high) in enumerate(box):
        # A box may span decades, so the step follows the coordinate's own size where that is smaller.
        step = 1e-6 * np.minimum(high - low, np.abs(x[axis]) + 1e-3 * (high - low)) + 1e-12 * np.abs(x[axis])
        ahead, behind = x.copy(), x.copy()
        ahead[axis], behind[axis] = np.minimum(x[axis] + step, high), np.maximum(x[axis] - step, low)
        slopes[axis] = (function(ahead) - function(behind)) / (ahead[axis] - behind[axis])
    return slopes


def tensor_coordinates(knots: tuple[Array, ...]) -> dict[str, tuple[str, Array]]:
    return {f"x{axis}": (f"x{axis}", row) for axis, row in enumerate(knots)}
