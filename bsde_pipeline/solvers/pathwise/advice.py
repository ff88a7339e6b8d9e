"""When to send a user to the grid, and problems that no sampling can settle."""

import math

import numpy as np

from bsde_pipeline.analysis.checks import check_diffusivity
from bsde_pipeline.analysis.degenerate import cross_section
from bsde_pipeline.arrays import Array
from bsde_pipeline.errors import InputError
from bsde_pipeline.model.conditions import Conditions
from bsde_pipeline.model.dynamics import Dynamics
from bsde_pipeline.problem import Problem, payoff
from bsde_pipeline.problem.conditions import DIRICHLET, PERIODIC
from bsde_pipeline.problem.finite import finite_or_zero

_GRID_DIMENSION = 3
"""The highest dimension in which a grid is advised. Above it, 'solve' may exceed the usual budget."""
_GRID_ONLY_DIMENSION = 5
"""The highest dimension in which a grid is advised for a face that only a grid can take."""
_DISTANCES = 2.0 ** np.arange(-6, 24.1, 0.25)
"""The distances at which σ is probed, in units of the coordinate's size at the point."""
_REACHABLE = 6.0
"""Infinity counts as reachable if ∫dx/σ up to it is less than this many times the root of the duration."""
_MOST_AXES = 12


def grid_advice(problem: Problem, grid_only: bool = False) -> str:
    """A sentence that points to `solve`, or none if a grid would not serve."""
    if problem.dimension > (_GRID_ONLY_DIMENSION if grid_only else _GRID_DIMENSION):
        return ""
    domain = "Give the problem a domain, and use" if problem.domain is None else "Use"
    return f"{domain} 'bsde solve' (bp.solve), which takes short steps on a grid."


def require_dirichlet_faces(problem: Problem) -> None:
    """Refuse a reflecting or a periodic face, which only a grid can take."""
    for face in problem.boundary:
        if face.kind != DIRICHLET:
            kind = "periodic" if face.kind == PERIODIC else "reflecting (it gives a derivative or a flux)"
            raise InputError(
                f"boundary.{face.name}: this face is {kind}, and 'estimate' takes only faces that give a value. "
                f"{grid_advice(problem, grid_only=True) or 'Remove it, or give a value on it.'}"
            )


def require_expansion(equation: Problem, x: Array, duration: float) -> None:
    """Refuse terms in conservation form that are negative at x, or discontinuous where paths from it may go."""
    if equation.transport is None:
        return
    point = x[:, None]
    check_diffusivity(equation, point)
    spread = Dynamics(equation).volatility(equation.diffusion(0.0, point), 1) * math.sqrt(duration)
    reach = finite_or_zero(spread + np.abs(equation.drift(0.0, point)) * duration) + 1e-3 * np.abs(point)
    if cause := equation.transport.probed_within(point + reach * [-1, 1], equation.horizon).obstruction:
        raise implicit_only(cause)


def implicit_only(cause: str) -> InputError:
    return InputError(f"problem: 'estimate' cannot take {cause}. Use 'bsde solve', whose implicit stepper does.")


def bubble_reason(problem: Problem, x: Array, duration: float) -> str | None:
    """Why the payoff's mean cannot be sampled, if X is a strict local martingale and g grows with it.

    That is so if σ outgrows the coordinate, with no drift to hold it. Every discrete path is a true martingale, so
    all steps agree on another solution of the equation than the expectation.
    """
    if "x" not in problem.diffusion.uses:
        return None
    box, size, dynamics = np.column_stack([x, x]), np.abs(x) + (x == 0), Dynamics(problem)
    for outward in (1, -1):
        positions = x[:, None] + outward * size[:, None] * _DISTANCES
        volatility, drift = (section.max(axis=2) for section in cross_section(dynamics, box, positions))
        far, near = np.abs(positions[:, -1]), np.abs(positions[:, -21])
        power = np.log(volatility[:, -1] / volatility[:, -21]) / np.log(far / near)
        held = -outward * drift[:, -1] * far / volatility[:, -1] ** 2 > 0.1
        deviations = (np.abs(np.diff(positions)) / volatility[:, 1:]).sum(axis=1) / math.sqrt(duration)
        for axis in np.flatnonzero((power > 1.02) & ~held & (deviations < _REACHABLE))[:_MOST_AXES]:
            if any(face.axis == axis and face.outward == outward for face in problem.boundary):
                continue
            points = np.repeat(x[:, None], 2, axis=1)
            points[axis] = positions[axis, [-21, -1]]
            if problem.inside is not None and not Conditions(problem).inside(0.0, points).any():
                continue
            less, more = np.abs(payoff(problem, points))
            if more > less * (far[axis] / near[axis]) ** 0.9:
                return (
                    f"The volatility of x[{axis}] grows like its power {power[axis]:.3g}, so it is a strict local "
                    "martingale (a bubble), and the terminal value grows with it. The equation then has many "
                    "solutions, and simulated paths tend to the wrong one. Bound the terminal value, as in "
                    "min(payoff, cap), or let the volatility grow no faster than x."
                )
    return None
