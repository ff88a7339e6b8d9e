"""Multilinear interpolation as an operation of formulas. Its table is one constant, so a formula stays plain data."""

from collections.abc import Sequence

import numpy as np

from bsde_pipeline.arrays import Array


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
