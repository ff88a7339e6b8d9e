"""Coordinates that stop at an edge past which the coefficients do not exist, as at 0 for σ = 1/√x.

Next to such an edge σ may be infinite, and an ordinary step would throw a path far away. There the distance is drawn
afresh with its true mean, from a law with an atom at the edge. u is nearly linear there, so the mean is what counts.
"""

import math
from dataclasses import dataclass

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.sde.dynamics import Dynamics
from bsde_pipeline.sde.positivity import _unit_mean

_NEAR = 3
"""In standard deviations of one step."""
_ITERATIONS = 8


@dataclass(frozen=True, eq=False)
class Edges:
    position: Array
    """Shape (d, 2), with ±inf where there is none. The coefficients still exist on the edge itself."""

    def stopped(self, x: Array) -> Array:
        return (x <= self.position[:, :1]) | (x >= self.position[:, 1:])

    def redraw(
        self, dynamics: Dynamics, t: float, h: float, x: Array, noise: Array, moved: Array
    ) -> tuple[Array, Array]:
        """The step's end, mended near the edges, and the factor by which each coordinate's noise was cut."""
        t, root = t + h / 2, math.sqrt(h)

        def deviation(at: Array) -> Array:
            return np.broadcast_to(dynamics.volatility(dynamics.diffusion(t, at), 1), at.shape) * root

        below, above = x - self.position[:, :1], self.position[:, 1:] - x
        room, usual, damping = np.minimum(below, above), deviation(x), np.ones(x.shape)
        near = room <= _NEAR * usual
        paths = np.flatnonzero(near.any(axis=0))
        if not len(paths):
            return moved, damping
        inward = np.where(below <= above, 1.0, -1.0)[:, paths]
        x, near, room, usual = x[:, paths], near[:, paths], room[:, paths], usual[:, paths]
        edge = np.where(inward > 0, self.position[:, :1], self.position[:, 1:])

        # Paths that survive a step from the edge end about as far from it as one step's deviation out there.
        reach = np.sqrt(room * usual) + 1e-300
        for _ in range(_ITERATIONS):
            reach = reach**0.75 * deviation(dynamics.confine(np.where(near, edge + inward * reach, x))) ** 0.25
        mean = np.maximum(room + np.minimum(inward * dynamics.drift(t, x) * h, room + reach), 0) * (room > 0)
        variance = np.minimum(usual**2, 2 * mean * reach)
        normal = dynamics.times(dynamics.diffusion(t, x), noise[:, paths]) * (inward * root / (usual + 1e-300))
        distance = mean * _unit_mean(dynamics, np.maximum(variance / (mean**2 + 1e-200), 1e-30), normal)
        moved[:, paths] = np.where(near, edge + inward * distance, moved[:, paths])
        damping[:, paths] = np.where(near, np.sqrt(variance) / (usual + 1e-300), 1.0)
        return dynamics.confine(moved), damping
