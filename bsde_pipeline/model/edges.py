"""Coordinates that stop at an edge past which the coefficients do not exist, as at 0 for σ = 1/√x.

Next to such an edge σ may be infinite, and an ordinary step would throw a path far away. There σ is taken as a power β
of the distance r. Then r^(1 - β) is a Bessel process, so the step is drawn as r·(a + Z)₊^p with p = 1/(1 - β), scaled
to its true mean. The offset a gives the true chance of stopping close to the edge, and the true spread further out.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import gammainc, ndtri

from bsde_pipeline.arrays import Array
from bsde_pipeline.legendre import gauss_nodes, gauss_weights
from bsde_pipeline.model.dynamics import Dynamics
from bsde_pipeline.model.elementary import exp

_NEAR = 4.0
"""The distance from an edge within which a step is redrawn, in deviations of the Bessel process over that step."""
_BLEND = (1.5, 3.0)
"""Between these distances, the offset a passes from matching the chance of stopping to matching the spread."""
_STEEPEST, _FLATTEST = -3.0, 0.75
"""The range of β."""
_GAUSS_POINTS = 32


@dataclass(frozen=True, eq=False)
class SingularEdges:
    """The singular edges of all coordinates, and the draw of a step next to them."""

    position: Array
    """Shape (d, 2), with ±inf where there is none. The coefficients still exist on the edge itself."""
    repels: Array
    """Whether the drift keeps paths off that edge, like that of a Bessel process. They then never stop."""

    def stopped(self, x: Array) -> Array:
        low, high = np.where(self.repels, [-np.inf, np.inf], self.position).T
        return (x <= low[:, None]) | (x >= high[:, None])

    def redraw(
        self, dynamics: Dynamics, t: float, h: float, x: Array, noise: Array, moved: Array
    ) -> tuple[Array, Array, Array | None]:
        """Redraw the coordinates of `moved` that start near an edge.

        Returns the step's end, the factor by which each coordinate's noise was damped, and the part of the step that
        the damped noise leaves out, whose mean is 0.
        """
        t, root = t + h / 2, math.sqrt(h)

        def deviation(sigma: Array) -> Array:
            return np.broadcast_to(dynamics.volatility(sigma, 1), x.shape) * root + 1e-300

        below, above, sigma = x - self.position[:, :1], self.position[:, 1:] - x, dynamics.diffusion(t, x)
        room, inward, usual = np.minimum(below, above), np.where(below <= above, 1.0, -1.0), deviation(sigma)
        close = room < _NEAR * (1 - _STEEPEST) * usual
        if not close.any():
            return moved, np.ones(x.shape), None
        further = deviation(dynamics.diffusion(t, x + np.where(close, inward * room * 0.05, 0)))
        power = 1 / (1 - np.clip(np.log(further / usual) / math.log(1.05), _STEEPEST, _FLATTEST))
        near = close & (power * room < _NEAR * usual)
        going, surplus = ~self.stopped(x), np.zeros(x.shape)
        moved, near, damping = np.where(going, moved, x), near & going, going.astype(float)

        normal = (dynamics.times(sigma, noise) * inward * root / usual)[near]
        # The drift may be singular too. It cannot carry a path further than the noise and the distance together.
        push = (inward * dynamics.drift(t, x) * h)[near]
        edge, repels = (
            np.where(inward > 0, sides[:, :1], sides[:, 1:])[near] for sides in (self.position, self.repels)
        )
        room, inward, usual, power = room[near], inward[near], usual[near], power[near]
        mean = np.maximum(room + np.minimum(push, room + _NEAR * usual), 0)
        factor, survival = _unit_mean(power * mean / usual, power, normal)
        spread = np.minimum(usual, mean / np.sqrt(survival))
        # Off a repelling edge, the distance's square has a bounded drift, and this step gives it its true mean.
        turned = np.sqrt((room + usual * normal) ** 2 + 2 * np.maximum(room * push, 0))
        moved[near] = edge + inward * np.where(repels, turned, mean * factor)
        damping[near] = np.where(repels, np.minimum(room / usual, 1), spread / usual)
        surplus[near] = np.where(repels, 0, inward * (mean * (factor - 1) - spread * normal))
        return dynamics.confine(moved), damping, surplus


def _unit_mean(distance: Array, power: Array, normal: Array) -> tuple[Array, Array]:
    """(a + Z)₊^p over its mean, and about the chance that it is not 0. `distance` is the Bessel process's."""
    survival = np.clip(gammainc(power / 2, distance**2 / 2), 1e-12, 1 - 1e-12)
    far = np.clip((distance - _BLEND[0]) / (_BLEND[1] - _BLEND[0]), 0, 1)
    offset = (1 - far) * ndtri(survival) + far * (distance + 0.75 * (1 - power) / np.maximum(distance, _BLEND[0]))
    # The mean, by Gauss's rule in the root of a + Z, which smooths the power at 0.
    top, roots = offset + np.sqrt(np.minimum(offset, 0) ** 2 + 49), gauss_nodes(_GAUSS_POINTS)[:, None]
    density = exp((2 * power + 1) * np.log(roots) - (top * roots**2 - offset) ** 2 / 2)
    mean = np.einsum("k,kn->n", 2 * gauss_weights(_GAUSS_POINTS), density) * top ** (power + 1) / math.sqrt(2 * math.pi)
    return np.maximum(offset + normal, 0) ** power / mean, survival
