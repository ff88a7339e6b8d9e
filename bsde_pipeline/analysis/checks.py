"""Refuse coefficients that do not exist where they are needed, and obstacles that leave no room."""

import numpy as np

from bsde_pipeline.analysis.region import probes
from bsde_pipeline.arrays import Array
from bsde_pipeline.errors import InputError, NonFiniteError, place
from bsde_pipeline.model.conditions import Conditions
from bsde_pipeline.model.driver import Driver
from bsde_pipeline.problem import Problem, payoff
from bsde_pipeline.problem.finite import Checked, require_finite
from bsde_pipeline.problem.transport import require_diffusive
from bsde_pipeline.problem.unknowns import others_read

_TIMES = 33
_ROUNDING = 1e-12


def grid_probes(box: Array) -> Array:
    """Even probes, and the centre and the origin, where singularities like to sit."""
    return np.column_stack([probes(box, 513), box.mean(axis=1), np.clip(0, box[:, 0], box[:, 1])])


def check_diffusivity(problem: Problem, x: Array) -> None:
    """Refuse one that is negative at some of the points x, at the values that g has there."""
    if problem.transport and (term := problem.transport.diffusivity) and not others_read(term.uses):
        for t in (problem.horizon, problem.horizon / 2, 0.0):
            if (points := x[:, Conditions(problem).inside(t, x)]).size:
                require_diffusive(term(t, points, payoff(problem, points)), len(term.shape), t, points)


def check_finite(problem: Problem, x: Array, mend: str, start: float = 0.0) -> None:
    """Refuse a coefficient that is not finite at some of the points x, of shape (d, n)."""
    horizon, driver = problem.horizon, Driver(problem)
    try:
        values = np.broadcast_to(Checked("terminal", problem.terminal)(horizon, x), x.shape[1:])
        for t in (horizon, (start + horizon) / 2, start):
            Checked("drift", problem.drift)(t, x)
            Checked("diffusion", problem.diffusion)(t, x)
            # The solution is not known yet, so the driver may be undefined at some levels, but not at all of them.
            levels = values + np.array([0, 1e-6, -1e-6] if t == horizon else [0, 1, -1, -0.5, -0.99])[:, None] * (
                np.abs(values) + 1e-6
            )
            finite = np.isfinite(driver.broadcast(t, x[:, None], levels)).any(axis=0)
            if not finite.all():
                driver.finite(t, x[:, ~finite], values[~finite])
    except NonFiniteError as error:
        raise InputError(f"{error} {mend}") from None


def check_conditions(problem: Problem, box: Array) -> None:
    """Probe obstacles, events, faces and jumps over a box. An obstacle may be infinite where it is not to bind."""
    if not (problem.has_conditions or problem.jumps):
        return
    x, t, conditions = grid_probes(box), np.linspace(0, problem.horizon, _TIMES)[:, None], Conditions(problem)
    y, bounds = payoff(problem, x), []
    try:
        for name, obstacle, idle in (
            ("obstacle", problem.obstacle, -np.inf),
            ("upper_obstacle", problem.upper_obstacle, np.inf),
        ):
            bounds.append((idle if obstacle is None else obstacle(t, x[:, None])) + np.zeros((_TIMES, len(y))))
            require_finite(name, np.where(bounds[-1] == idle, 0, bounds[-1]), t, x[:, None])
        for event in {event.name: event for event in problem.events}.values():
            conditions.moved(event, x)
            conditions.paid(event, x, y)
        for jump in problem.jumps:
            jump.rate_at(t, x[:, None])
        for face in problem.boundary:
            on = x.copy()
            on[face.axis] = face.position
            if face.function is not None:
                Checked(f"boundary.{face.name}.{face.kind}", face.function)(t, on[:, None], y)
    except NonFiniteError as error:
        raise InputError(f"{error} Make it finite wherever paths go.") from None
    lower, upper = bounds
    for when, where in np.argwhere(lower - upper > _ROUNDING * np.abs(lower))[:1]:
        raise InputError(
            f"obstacle: it is {lower[when, where]:.6g} at {place(t[when, 0], x[:, where])}, above upper_obstacle, "
            f"which is {upper[when, where]:.6g}, so no solution lies between them. Make the one that is to yield say "
            'so, as in upper_obstacle = "max(..., the obstacle)".'
        )
