"""Gauss rules for the normals of one step. Each is symmetric, and exact for polynomials of degree 5 or more.

That keeps a step's weak order 2. Up to seven dimensions the weights are positive, so a step cannot amplify anything.

Gauss–Hermite nodes are almost evenly spaced, so a wave of that length passes a step undamped, and kinks and faces make
such waves. The rules here avoid even spacing.
"""

import itertools
from functools import cache
from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array

_MOST_CORNERS = 7
"""Above this dimension, the 2^d corners of a cube cost over twice as much as a rule on pairs of axes."""
_BISECTIONS = 64


class Cubature(NamedTuple):
    normals: Array  # (width, nodes)
    weights: Array  # (nodes,)


@cache
def cubature(dimension: int, areas: int, ninth_degree: bool) -> Cubature:
    """Of degree 9 or more up to two dimensions; above, of degree 5 unless `ninth_degree` is worth its 5^d nodes.

    Normals that stand for Lévy `areas` act at order h, so they need only their variance, which the centre's weight
    buys.
    """
    if dimension < 3:
        normals, weights = _blended() if dimension == 1 else _polar()
    else:
        normals, weights = _tensor(dimension, 5) if ninth_degree else _fifth_degree(dimension)
    if not areas:
        return Cubature(normals, weights)
    centre = ~normals.any(axis=0)
    spare = float(weights[centre].sum())
    extra = np.sqrt(areas / spare) * np.hstack([np.eye(areas), -np.eye(areas)])
    blocks = [[normals[:, ~centre], np.zeros((dimension, 2 * areas))], [np.zeros((areas, (~centre).sum())), extra]]
    return Cubature(np.block(blocks), np.append(weights[~centre], np.full(2 * areas, spare / (2 * areas))))


def _blended() -> Cubature:
    """The mean of two Gauss–Hermite rules, each of which damps the wave that the other lets pass."""
    nodes, weights = (np.concatenate(parts) for parts in zip(hermite(6), hermite(9), strict=True))
    return Cubature(nodes[None], weights / 2)


def _polar() -> Cubature:
    """The centre and two staggered decagons, at the radii of the Gauss–Radau rule for r²/2."""
    halves = np.array([3 - np.sqrt(3), 3 + np.sqrt(3)])
    angles = np.pi / 10 * (2 * np.arange(10) + np.arange(2)[:, None])
    rings = np.sqrt(2 * halves)[:, None] * np.array([np.cos(angles), np.sin(angles)])
    weights = np.repeat(1 / (30 * (1 - 2 * halves + halves**2 / 2) ** 2), 10)
    return Cubature(np.hstack([np.zeros((2, 1)), rings.reshape(2, -1)]), np.append(1 / 3, weights))


def _tensor(dimension: int, count: int) -> Cubature:
    nodes, weights = hermite(count)
    index = np.indices((count,) * dimension).reshape(dimension, -1)
    return Cubature(nodes[index], weights[index].prod(axis=0))


def hermite(count: int) -> tuple[Array, Array]:
    """By bisection, since LAPACK's last bits depend on the kernels that a worker has loaded."""
    polynomial, mesh = np.polynomial.HermiteE.basis(count), np.linspace(1e-3, 2 * np.sqrt(count), 16 * count)
    crossings = np.flatnonzero(np.diff(np.sign(polynomial(mesh))))
    low, high = mesh[crossings], mesh[crossings + 1]
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        same = np.sign(polynomial(middle)) == np.sign(polynomial(low))
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    nodes = np.concatenate([-low[::-1], [0.0] * (count % 2), low])
    weights = polynomial.deriv()(nodes) ** -2.0
    return nodes, weights / weights.sum()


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
