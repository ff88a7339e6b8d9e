"""Where a full grid resolves a function least."""

import numpy as np

from bsde_pipeline.arrays import Array, column
from bsde_pipeline.grids.protocol import tensor_points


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


def quintic_midpoints(knots: tuple[Array, ...], values: Array, box: Array) -> tuple[Array, Array]:
    """The knots and the cells' middles within a box, and the values there of quintics through the nearest knots."""
    table, places = values.reshape(tuple(map(len, knots))), []
    for axis, (row, ends) in enumerate(zip(knots, box, strict=True)):
        x = np.unique(np.clip([*row, *(row[1:] + row[:-1]) / 2], *ends))
        near = np.clip(np.searchsorted(row, x) - 3, 0, len(row) - 6)[:, None] + np.arange(6)
        nodes, own = row[near], np.eye(6, dtype=bool)
        weights = np.where(own, 1, (x[:, None] - nodes)[:, None] / (nodes[..., None] - nodes[:, None] + own)).prod(
            axis=2
        )
        table = np.moveaxis(np.einsum("pk,pk...->p...", weights, np.moveaxis(table, axis, 0)[near]), 0, axis)
        places.append(x)
    return tensor_points(tuple(places)), table.ravel()
