"""The gradient that a step hands to its driver, by central differences over about one deviation of the step."""

from typing import NamedTuple

import numpy as np

from bsde_pipeline.analysis.probing import Analysis
from bsde_pipeline.arrays import Array, Function
from bsde_pipeline.grids import ChebyshevGrid, Grid
from bsde_pipeline.grids.sparse import ChebyshevSparseGrid

_NOISY_SPAN = 0.7
"""In standard deviations of a step. Over this span a difference is good to order h, which is all that the step needs of
∇φ, and it stays bounded at a discontinuity and on a very fine grid."""
SILENT_SPAN = 2
"""Times what the driver's slope in ∇u carries a path in a step. Along an axis with no noise, a shorter difference lets
that slope amplify the grid's ripples."""
_LEAST_SPAN = 1e-5
"""As a share of the domain, to stay clear of rounding."""


class Gradient(NamedTuple):
    central: Array
    spread: Array
    """Half the gap between the differences ahead and behind. Secants over it keep β continuous across a kink in ∇u."""

    def only(self, points: slice) -> "Gradient":
        return Gradient(self.central[:, points], self.spread[:, points])


def differences(
    analysis: Analysis,
    grid: Grid,
    start: float,
    duration: float,
    function: Function,
    level: Array,
    least: Array | float = 0.0,
) -> Gradient:
    """At the grid's points, where `function` has the values `level`. No span is below `least`, of shape (d, 1)."""
    x, dynamics = grid.points, analysis.dynamics
    volatility = dynamics.spread(start + duration / 2, x)
    box = dynamics.limits if _goes_beyond_box(grid) and dynamics.limits is not None else grid.box

    def along(axis: int, span: Array) -> Array:
        """The central difference and its spread. It stops at the box's edge, and has no spread there."""
        ends = box[axis]
        both = np.stack([x, x], axis=1)
        both[axis] = np.clip(both[axis] + [[1], [-1]] * span, *ends)
        ahead, behind = function(both)
        whole = np.minimum(x[axis] - ends[0], ends[1] - x[axis]) >= span
        return np.array([ahead - behind, whole * np.abs(ahead + behind - 2 * level)]) / (both[axis, 0] - both[axis, 1])

    spans = np.maximum(
        _NOISY_SPAN * np.sqrt(duration) * volatility, np.maximum(_LEAST_SPAN * np.diff(analysis.domain), least)
    )
    rows = np.stack([along(axis, span) for axis, span in enumerate(spans)], axis=1)
    if len(silent := np.flatnonzero(~volatility.any(axis=1))):
        speeds = np.abs(analysis.driver.steering(start, x, level, rows[0], analysis.size)).max(axis=1)
        for axis in silent.tolist():
            rows[:, axis] = along(axis, np.maximum(spans[axis], SILENT_SPAN * speeds[axis] * duration))
    return Gradient(*rows)


def _goes_beyond_box(grid: Grid) -> bool:
    """Such an interpolant would spread the error of a one-sided difference at its edge over the domain."""
    return isinstance(grid, ChebyshevGrid | ChebyshevSparseGrid) and all(axis.padded for axis in grid.axes)
