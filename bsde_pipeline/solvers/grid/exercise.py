"""Mark where it is optimal to stop."""

import numpy as np

from bsde_pipeline.analysis.survey import Survey
from bsde_pipeline.arrays import Array
from bsde_pipeline.steppers.slices import Fitted

MARGIN = 1e-5
"""As a share of the solution's size. Stopping must gain this much at a date, or at this rate over the horizon, to
count.

Far out of the money both choices are worth nothing, and rounding would decide."""
_NUDGE = 1e-6


def exercise(fitted: Fitted) -> Array:
    """1 where u is raised by stopping, as by an obstacle or a holder's exercise; -1 where it is lowered; else 0."""
    analysis, t, x, values = fitted.analysis, fitted.time, fitted.grid.points, fitted.values
    conditions, push = analysis.conditions, np.broadcast_to(values.push, values.u.shape)
    marks, after = (
        np.sign(push) * (np.abs(push) > MARGIN * analysis.size / analysis.problem.horizon),
        conditions.side(t, 1),
    )
    if marks.any():
        marks *= ~_idle(analysis, after, x, marks)
    if t in conditions.events:
        ends = conditions.outcome(t, fitted.continuation, x, MARGIN * analysis.size).ends
        marks = np.where(ends, ends, marks)
    return marks + 0.0


def _idle(analysis: Survey, t: float, x: Array, marks: Array) -> Array:
    """Where the obstacle is flat and the driver does not push towards it. Only an interpolant's ripple crosses it
    there."""
    far = np.where(marks > 0, -np.inf, np.inf)
    bound = analysis.conditions.between_obstacles(t, x, far)
    shift = _NUDGE * np.diff(analysis.domain) * np.linspace(1, 2, len(x))[:, None]
    nudged = analysis.conditions.between_obstacles(t + _NUDGE * analysis.problem.horizon, x + shift, far)
    return (nudged == bound) & (marks * analysis.driver.broadcast(t, x, bound) >= 0)
