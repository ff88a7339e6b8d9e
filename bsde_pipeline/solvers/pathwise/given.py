"""Points that need no path: at the horizon, or on a face that gives u."""

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.errors import NonFiniteError
from bsde_pipeline.model.barriers import Barriers
from bsde_pipeline.model.dynamics import Dynamics
from bsde_pipeline.model.motion import Motion
from bsde_pipeline.problem import Problem
from bsde_pipeline.problem.settings import Settings
from bsde_pipeline.solvers.pathwise.result import PointEstimate
from bsde_pipeline.solvers.pathwise.tangent.coefficients import Field
from bsde_pipeline.solvers.pathwise.tangent.conditions import StationCondition

_NUDGE = 1e-6
_AXES_AT_ONCE = 64


def given_value(
    problem: Problem, settings: Settings, barriers: Barriers | None, time: float, x: Array
) -> PointEstimate | None:
    known = PointEstimate(0.0, 0.0, 0, {"sampling": 0.0}, settings.tolerance or 0.0, "given")
    if barriers is not None and (touched := barriers.distances(x[:, None])[:, 0] == 0).any():
        return known._replace(u=float(barriers.value(time, x[:, None], touched.argmax()[None])[0]))
    if time < problem.horizon:
        return None
    motion, terminal = Motion(Dynamics(problem), "euler"), Field("terminal", problem.terminal, None)
    lower, upper = (
        None if each is None else Field(name, each, None)
        for name, each in (("obstacle", problem.obstacle), ("upper_obstacle", problem.upper_obstacle))
    )
    conditions = StationCondition(
        motion, time, tuple(event for event in problem.events if event.time == time), lower, upper
    )

    def value(points: Array) -> Array:
        states = conditions.states(points)
        return np.asarray(conditions.before(states, terminal(time, states[-1])[None])[0])

    known, nudges, gradient = (
        known._replace(u=float(value(x[:, None])[0])),
        _NUDGE * (np.abs(x) + _NUDGE),
        np.empty(len(x)),
    )
    try:
        for first in range(0, len(x), _AXES_AT_ONCE):
            axes = np.arange(first, min(first + _AXES_AT_ONCE, len(x)))
            shifts = (np.arange(len(x))[:, None] == axes) * nudges[:, None]
            gradient[axes] = (value(x[:, None] + shifts) - value(x[:, None] - shifts)) / (2 * nudges[axes])
        return known._replace(z=motion.z(time, x[:, None], gradient[:, None])[:, 0], z_stderr=0.0)
    except NonFiniteError:  # g or σ ends here.
        return known
