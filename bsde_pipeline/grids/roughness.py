"""Where a full grid resolves a function least."""

import numpy as np

from bsde_pipeline.arrays import Array, column


def roughness(knots: tuple[Array, ...], values: Array, weights: Array) -> Array:
    """At each knot of each axis in turn: the largest weighted |Δx⁴ ∂⁴u| across the other axes.

    `weights` has a row for each axis.
    """
    shape, found = tuple(map(len, knots)), []
    for axis, (row, weight) in enumerate(zip(knots, weights, strict=True)):
        if len(row) < 5:
            found.append(np.zeros(len(row)))
            continue
        table = np.moveaxis(values.reshape(shape), axis, 0)
        for order in range(1, 5):
            table = (table[1:] - table[:-1]) * column(order / (row[order:] - row[:-order]), table.ndim)
        sizes = np.abs(table) * np.moveaxis(weight.reshape(shape), axis, 0)[2:-2]
        sizes = sizes.reshape(len(sizes), -1).max(axis=1) * ((row[4:] - row[:-4]) / 4) ** 4
        found += [sizes[[0, 0]], sizes, sizes[[-1, -1]]]
    return np.concatenate(found)
