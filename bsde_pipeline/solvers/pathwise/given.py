"""Points at which the problem's data give u without any path: on a face, outside the region, or at the horizon."""

import numpy as np

from bsde_pipeline.analysis.timeline import joined, scan
from bsde_pipeline.arrays import Array, Function
from bsde_pipeline.errors import NonFiniteError
from bsde_pipeline.model.dynamics import Dynamics
from bsde_pipeline.model.motion import Motion
from bsde_pipeline.model.system import System
from bsde_pipeline.problem import Problem
from bsde_pipeline.problem.finite import Checked
from bsde_pipeline.problem.settings import Settings, of_each_unknown
from bsde_pipeline.solvers.pathwise.result import PointEstimate

_NUDGE = 1e-6
_AXES_AT_ONCE = 64


def given_values(problem: Problem, settings: Settings, time: float, x: Array) -> tuple[PointEstimate, ...]:
    """Each unknown just before `time` at x of shape (d,), or none if it takes paths to find them."""
    point, plain = x[:, None], System(problem)
    on_face = plain.conditions[0].absorbed(time, point)[0]
    if not on_face and time < problem.horizon:
        return ()
    breaks: tuple[float, ...] = ()
    if 0 < time < problem.horizon:
        scans = [scan(plain.alone(own), np.tile(point, 2), np.zeros(2)) for own in range(len(plain.equations))]
        breaks = joined(scans, problem.horizon).breaks
    system, found = System(problem, breaks), []
    values = system.before(time, system.terminal)
    for own, (equation, aim) in enumerate(
        zip(system.equations, of_each_unknown(settings, problem.unknowns), strict=True)
    ):
        for name, obstacle in (("obstacle", equation.obstacle), ("upper_obstacle", equation.upper_obstacle)):
            if obstacle is not None:
                Checked(name, obstacle)(system.side(time, -1), point)
        known = PointEstimate(0.0, 0.0, 0, {"sampling": 0.0}, aim.tolerance or 0.0, "given")
        if on_face:  # The path has stopped before any event at this time.
            conditions = system.conditions[own]
            value = conditions.constrained(system.side(time, -1), point, conditions.in_region(time, point, np.zeros(1)))
            found.append(known._replace(u=float(value[0])))
        else:
            found.append(_with_z(known, equation, lambda x, own=own: values(x)[own], x))  # type: ignore[misc]
    return tuple(found)


def _with_z(known: PointEstimate, equation: Problem, value: Function, x: Array) -> PointEstimate:
    known = known._replace(u=float(value(x[:, None])[0]))
    try:
        z = Motion(Dynamics(equation), "euler").z(equation.horizon, x[:, None], _gradient(value, x)[:, None])
    except NonFiniteError:  # g or σ does not exist on both sides of the point.
        return known
    return known._replace(z=z[:, 0], z_stderr=0.0) if np.isfinite(z).all() else known


def _gradient(function: Function, x: Array) -> Array:
    """Central differences at x of shape (d,), a few axes at a time so that memory stays linear in d."""
    nudges, gradient = _NUDGE * (np.abs(x) + _NUDGE), np.empty(len(x))
    for first in range(0, len(x), _AXES_AT_ONCE):
        axes = np.arange(first, min(first + _AXES_AT_ONCE, len(x)))
        shifts = (np.arange(len(x))[:, None] == axes) * nudges[:, None]
        gradient[axes] = (function(x[:, None] + shifts) - function(x[:, None] - shifts)) / (2 * nudges[axes])
    return gradient
