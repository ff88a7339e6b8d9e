"""Mark where it is optimal to stop."""

import numpy as np

from bsde_pipeline.arrays import Array, Function
from bsde_pipeline.control.outcome import Slice
from bsde_pipeline.control.plan import Plan

MARGIN = 1e-5
"""As a share of the solution's size. Stopping must gain this much at a date, or at this rate over the horizon, to
count.

Far out of the money both choices are worth nothing, and rounding would decide."""
_NUDGE = 1e-6


def exercise(plan: Plan, index: int, values: Slice, continuation: Function) -> Array:
    """1 where u is raised by stopping, as by an obstacle or a holder's exercise; -1 where it is lowered; else 0."""
    analysis, t, x = plan.analysis, float(plan.times[index]), plan.grid.points
    conditions, marks = analysis.conditions, np.zeros(plan.grid.size)
    if len(values.chains):
        free, after = values.chains[-1], conditions.side(t, 1)
        gain = conditions.between_obstacles(after, x, free) - free
        step = (plan.times[index + 1] - t) / (2 ** max(len(values.chains) - 1, 1) * plan.discretisation.path_steps)
        marks = np.sign(gain) * (np.abs(gain) > MARGIN * analysis.size * step / analysis.problem.horizon)
        marks *= ~_idle(plan, after, free + gain, marks)
    if t in conditions.events:
        ends = conditions.outcome(t, continuation, x, MARGIN * analysis.size).ends
        marks = np.where(ends, ends, marks)
    return marks + 0.0


def _idle(plan: Plan, t: float, bound: Array, marks: Array) -> Array:
    """Where the obstacle is flat and the driver does not push towards it. Only an interpolant's ripple crosses it
    there."""
    analysis, x, far = plan.analysis, plan.grid.points, np.where(marks > 0, -np.inf, np.inf)
    shift = _NUDGE * np.diff(analysis.domain) * np.linspace(1, 2, len(x))[:, None]
    nudged = analysis.conditions.between_obstacles(t + _NUDGE * analysis.problem.horizon, x + shift, far)
    return (nudged == bound) & (marks * analysis.driver.each(t, x, bound) >= 0)
