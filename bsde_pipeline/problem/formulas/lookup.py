"""Multilinear interpolation and steps, as operations of formulas. Tables are constants, so formulas stay plain data."""

from collections.abc import Sequence

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.problem.frame import SAME_TIME


def pack(axes: Sequence[Array], values: Array) -> Array:
    """The number of knots on each axis, then the knots, then the values."""
    return np.concatenate([values.shape, *axes, values.ravel()])


def axes_of(packed: Array, arguments: int) -> list[Array]:
    return np.split(packed, arguments + np.cumsum([0, *packed[:arguments].astype(int)]))[1:-1]


def lookup(packed: Array, *arguments: Array) -> Array:
    """Flat beyond the ends of each axis, and NaN where an argument is."""
    from bsde_pipeline.problem.formulas.lookup_kernel import multilinear

    points = np.empty((len(arguments), *np.broadcast_shapes(*map(np.shape, arguments))))
    for axis, argument in enumerate(arguments):
        points[axis] = argument
    values = np.empty(points.shape[1:])
    multilinear(packed.reshape(-1), points.reshape(len(points), -1), values.reshape(-1))
    return values


def step(argument: Array, knots: Array, values: Array) -> Array:
    """The value of the last knot that the argument has reached, up to rounding, or else of the first."""
    later = knots.ravel()[1:]
    found = values.ravel()[np.searchsorted(later - SAME_TIME * np.abs(later), argument, side="right")]
    return np.where(np.isnan(argument), np.nan, found)
