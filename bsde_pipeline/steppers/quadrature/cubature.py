"""Gauss rules for the normals of one step. Each is symmetric, and exact for polynomials of degree 5.

That keeps a step's weak order 2. Up to seven dimensions the weights are positive, so a step cannot amplify anything.
"""

import itertools
from functools import cache
from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array

_MOST_CORNERS = 7
"""Above this dimension, the 2^d corners of a cube cost over twice as much as a rule on pairs of axes."""


class Cubature(NamedTuple):
    normals: Array  # (width, nodes)
    weights: Array  # (nodes,)


@cache
def cubature(dimension: int, areas: int) -> Cubature:
    """Normals that stand for Lévy `areas` act at order h, so two nodes each, in the centre's place, will do."""
    normals, weights = _fifth_degree(dimension)
    if not areas:
        return Cubature(normals, weights)
    centre = ~normals.any(axis=0)
    spare = float(weights[centre].sum())
    extra = np.sqrt(areas / spare) * np.hstack([np.eye(areas), -np.eye(areas)])
    blocks = [[normals[:, ~centre], np.zeros((dimension, 2 * areas))], [np.zeros((areas, (~centre).sum())), extra]]
    return Cubature(np.block(blocks), np.append(weights[~centre], np.full(2 * areas, spare / (2 * areas))))


def _fifth_degree(d: int) -> Cubature:
    """The centre, two points on each axis, and the corners of a cube (Stroud) or of a square in each pair of axes."""
    axes = np.hstack([np.eye(d), -np.eye(d)])
    if d <= _MOST_CORNERS:
        corners = np.array(list(itertools.product((-1.0, 1.0), repeat=d))).T * np.sqrt((d + 2) / d)
        radius, on_axis, on_corner = np.sqrt(d + 2), (d + 2) ** -2.0, (d / (d + 2)) ** 2 / 2**d
    else:
        pairs = [(i, j) for i, j in itertools.combinations(range(2 * d), 2) if j != i + d]
        corners = np.sqrt(3) * np.stack([axes[:, i] + axes[:, j] for i, j in pairs], axis=1)
        radius, on_axis, on_corner = np.sqrt(3), (4 - d) / 18, 1 / 36
    weights = np.concatenate([np.full(2 * d, on_axis), np.full(corners.shape[1], on_corner)])
    return Cubature(np.hstack([np.zeros((d, 1)), radius * axes, corners]), np.append(1 - weights.sum(), weights))
