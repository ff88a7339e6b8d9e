"""Points at which the problem's data give u without any path: on a Dirichlet face, or at the horizon."""

from functools import partial

import numpy as np

from bsde_pipeline.analysis.timeline import scan
from bsde_pipeline.arrays import Array, Function
from bsde_pipeline.errors import NonFiniteError
from bsde_pipeline.model.conditions import Conditions
from bsde_pipeline.model.dynamics import Dynamics
from bsde_pipeline.model.motion import Motion
from bsde_pipeline.problem import Problem
from bsde_pipeline.problem.finite import Checked
from bsde_pipeline.problem.settings import Settings
from bsde_pipeline.solvers.pathwise.result import PointEstimate

_NUDGE = 1e-6
_AXES_AT_ONCE = 64


def given_value(problem: Problem, settings: Settings, time: float, x: Array) -> PointEstimate | None:
    """u just before `time` at x of shape (d,), or None if it takes paths to find it."""
    point = x[:, None]
    on_face = Conditions(problem).absorbed(point)[0]
    if not on_face and time < problem.horizon:
        return None
    lower, upper = (
        None if obstacle is None else Checked(name, obstacle)
        for name, obstacle in (("obstacle", problem.obstacle), ("upper_obstacle", problem.upper_obstacle))
    )
    breaks = scan(problem, np.tile(point, 2), np.zeros(2)).breaks if 0 < time < problem.horizon else ()
    conditions = Conditions(problem, breaks, (lower, upper))
    known = PointEstimate(0.0, 0.0, 0, {"sampling": 0.0}, settings.tolerance or 0.0, "given")
    if on_face:  # The path has stopped before any event at this time.
        return known._replace(u=float(conditions.constrained(conditions.side(time, -1), point, np.zeros(1))[0]))
    value = conditions.before(time, partial(Checked("terminal", problem.terminal).spread, time))
    known = known._replace(u=float(value(point)[0]))
    try:
        z = Motion(Dynamics(problem), "euler").z(time, point, _gradient(value, x)[:, None])
    except NonFiniteError:  # g or σ does not exist on both sides of the point.
        return known
    return known._replace(z=z[:, 0], z_stderr=0.0)


def _gradient(function: Function, x: Array) -> Array:
    """Central differences at x of shape (d,), a few axes at a time so that memory stays linear in d."""
    nudges, gradient = _NUDGE * (np.abs(x) + _NUDGE), np.empty(len(x))
    for first in range(0, len(x), _AXES_AT_ONCE):
        axes = np.arange(first, min(first + _AXES_AT_ONCE, len(x)))
        shifts = (np.arange(len(x))[:, None] == axes) * nudges[:, None]
        gradient[axes] = (function(x[:, None] + shifts) - function(x[:, None] - shifts)) / (2 * nudges[axes])
    return gradient
