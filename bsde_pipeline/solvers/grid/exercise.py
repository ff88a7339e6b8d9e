"""Mark where it is optimal to stop."""

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.grids import together
from bsde_pipeline.model.system import midway
from bsde_pipeline.steppers.slices import Fitted

MARGIN = 1e-5
"""As a share of the solution's size. Stopping must gain this much at a date, or at this rate over the horizon, to
count.

Far out of the money both choices are worth nothing, and rounding would decide."""
_NUDGE = 1e-6


def exercise(fitted: Fitted) -> Array:
    """1 where u is raised by stopping, as by an obstacle or a holder's exercise; -1 where it is lowered; else 0."""
    system, t, x, values = fitted.analysis.system, fitted.time, fitted.grid.points, fitted.values
    push, found = np.broadcast_to(values.push, values.u.shape), np.zeros(values.u.shape)
    for own, part in enumerate(fitted.analysis.parts):
        marks = np.sign(push[own]) * (np.abs(push[own]) > MARGIN * part.size / part.problem.horizon)
        if marks.any():
            marks *= ~_idle(fitted, own, marks)
        if t in system.dates:
            ends = system.outcome(own, t, together(fitted.continuations), x, MARGIN * part.size).ends
            marks = np.where(ends, ends, marks)
        found[own] += marks
    return found


def _idle(fitted: Fitted, own: int, marks: Array) -> Array:
    """Where the obstacle is flat and the driver does not push towards it. Only an interpolant's ripple crosses it
    there."""
    analysis, x, rows = fitted.analysis, fitted.grid.points, list(fitted.values.continuation)
    conditions, t, far = (
        analysis.system.conditions[own],
        analysis.system.side(fitted.time, 1),
        np.where(marks > 0, -np.inf, np.inf),
    )
    rows[own] = conditions.between_obstacles(t, x, far)
    shift = _NUDGE * np.diff(analysis.domain) * np.linspace(1, 2, len(x))[:, None]
    nudged = conditions.between_obstacles(t + _NUDGE * analysis.problem.horizon, x + shift, far)
    return (nudged == rows[own]) & (
        marks * analysis.system.driver(own, t, x, rows, **midway(conditions.problem.decision, t, x)) >= 0
    )
