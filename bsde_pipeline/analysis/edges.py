"""Where the coefficients outrun any step: singular edges that absorb paths, and a far field that they reach at once."""

import numpy as np

from bsde_pipeline.analysis.degenerate import DegenerateBoundaries, cross_section
from bsde_pipeline.arrays import Array
from bsde_pipeline.model.dynamics import Dynamics, Edge

_DEPTHS = 2.0 ** np.arange(-24, 0.1, 0.25)
"""From an edge, as shares of the way to the far side of the domain."""
_DISTANCES = 2.0 ** np.arange(-4, 24, 0.125)
"""Beyond the domain, in its widths."""
_SUPERLINEAR = 1.2
"""σ/|x| must grow by this factor over the last factor of 16 in x."""
_RATE_PER_REACH = 2
"""The box of k standard deviations ends where √T·σ/|x| is k times this. A path then comes back from infinity within
T/(2k)², so little is lost by turning it round there, and (4k)² steps can follow it."""


def singular_edges(dynamics: Dynamics, domain: Array, boundaries: DegenerateBoundaries) -> tuple[Edge, ...]:
    edges = []
    for axis, side in np.argwhere(boundaries.singular).tolist():
        position, inward = float(boundaries.position[axis, side]), 1 - 2 * side
        depths = abs(domain[axis, 1 - side] - position) * _DEPTHS
        positions = np.repeat(domain.mean(axis=1, keepdims=True), len(depths), axis=1)
        positions[axis] = position + inward * depths
        volatility, drift = (table[axis] for table in cross_section(dynamics, domain, positions))
        crossing = np.minimum((depths / volatility.max(axis=1)) ** 2, depths / np.abs(drift).max(axis=1))
        # By Feller's test, such a drift keeps paths off the edge, so a step that crosses it is turned round.
        repels = bool((2 * inward * drift[0] * depths[0] >= (1 - 1e-6) * volatility[0] ** 2).all())
        edges.append(Edge(axis, side, position, depths, np.minimum.accumulate(crossing[::-1])[::-1], repels))
    return tuple(edges)


def far_field(dynamics: Dynamics, domain: Array, levels: int) -> tuple[Array, Array]:
    """Boxes of shape (levels, d, 2) that end where a volatility which outgrows x gets too fast, and else at infinity.

    Also the rate (σ/x)² on each of their faces.
    """
    boxes, rates = np.tile([-np.inf, np.inf], (levels, len(domain), 1)), np.zeros((levels, len(domain), 2))
    if "x" not in dynamics.problem.diffusion.uses:
        return boxes, rates
    for side, outward in enumerate((-1, 1)):
        positions = domain[:, [side]] + outward * np.diff(domain) * _DISTANCES
        scale = np.abs(positions - domain[:, [side]]) + np.abs(domain).max(axis=1, keepdims=True)
        volatility = cross_section(dynamics, domain, positions)[0].max(axis=2)
        relative = np.maximum.accumulate(np.where(np.isnan(volatility), 0, volatility / scale), axis=1)
        for axis in np.flatnonzero((relative[:, -1] > _SUPERLINEAR * relative[:, -33]) | np.isinf(relative[:, -1])):
            reaches = np.arange(levels)
            least = relative[axis, 0] * (1 + reaches / 2)  # The padding must not vanish over a long horizon.
            wanted = np.maximum(_RATE_PER_REACH * reaches / np.sqrt(dynamics.problem.horizon), least)
            places = np.minimum(np.searchsorted(relative[axis], wanted), len(_DISTANCES) - 1)
            boxes[:, axis, side], rates[:, axis, side] = positions[axis, places], relative[axis, places] ** 2
    return boxes, rates
