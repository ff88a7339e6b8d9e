"""Along which axes an interpolant is taken in a logarithm."""

import math

import numpy as np

from bsde_pipeline.analysis.probing import Analysis
from bsde_pipeline.grids.full import Origins
from bsde_pipeline.problem import payoff

ORIGIN_SHIFT = 0.003
"""Of the domain's lower end. A spline's origin lies this far below 0, and its knots crowd down to as far above it."""
_WIDE_SPANS, _WIDE_SPAN_ABOVE = {1: math.inf, 2: 200}, 30
"""By dimension, the ratio of a lognormal axis's ends from which its knots are too few for a spline in x."""
_STEP, _ROUNDING = 0.02, 1e-9
"""As a share of x, for a fourth difference; and the share of the first difference below which that is 0."""


def spline_origins(analysis: Analysis, reach: float) -> Origins:
    """Where few knots span decades, a spline in x swings between them. Yet it is exact on the sides of a call."""
    boundaries = analysis.region.boundaries
    below = boundaries.position[:, 0]
    low, high = (analysis.region.box(reach) if analysis.fixed_box is None else analysis.fixed_box).T - below
    wide = boundaries.lognormal & (high / _WIDE_SPANS.get(len(low), _WIDE_SPAN_ABOVE) > low) & (low >= 0)
    shifts = ORIGIN_SHIFT * (analysis.domain[:, 0] - below)
    return tuple(
        float(below[axis] - shift)
        if wide[axis] and shift > 0 and not all(_made_of_cubics(part, axis) for part in analysis.parts)
        else None
        for axis, shift in enumerate(shifts)
    )


def _made_of_cubics(analysis: Analysis, axis: int) -> bool:
    """Whether g mostly is, along an axis, where paths end and it is not flat."""
    x, below = np.stack([analysis.region.ends] * 5, axis=1), analysis.region.boundaries.position[axis, 0]
    x[axis] -= _STEP * np.arange(5)[:, None] * (x[axis] - below)
    values = payoff(analysis.problem, x)
    first, fourth = np.abs(values[1] - values[0]), np.abs(np.diff(values, 4, axis=0)[0])
    return bool(2 * np.count_nonzero(fourth < _ROUNDING * first) > np.count_nonzero(first))
