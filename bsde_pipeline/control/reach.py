"""Refuse at once a tolerance that no grid within the budget can meet, where `estimate` can serve instead."""

import numpy as np

from bsde_pipeline.accuracy.bar import DEFAULT_BUDGET, THREE_DIGITS
from bsde_pipeline.analysis.region import probes
from bsde_pipeline.control import sources
from bsde_pipeline.control.outcome import Outcome
from bsde_pipeline.control.plan import Plan
from bsde_pipeline.control.sources.base import Found
from bsde_pipeline.control.sources.space import ORDER_AT_KINK, GridSpacing
from bsde_pipeline.errors import InputError
from bsde_pipeline.problem import Problem, payoff
from bsde_pipeline.problem.conditions import DIRICHLET
from bsde_pipeline.steppers.branching.first_grid import misfit, sized_by_user
from bsde_pipeline.steppers.branching.mesh import controlled

_FEWEST_DIMENSIONS = 5
"""Below this a first pass is quick, and its error bar says more than a forecast."""
_LEAST_SHARE = 0.1
"""Of the misfit at a kink of g. It is a third of what diffusion is taken to leave, so as to err towards trying."""
_BEST_GAIN = 0.7
"""The power of the work by which an error at a kink falls on a sparse grid. On a full one it falls more slowly."""


def better_without_grid(problem: Problem, fewest: int = _FEWEST_DIMENSIONS) -> bool:
    """Only a grid takes faces other than Dirichlet ones."""
    return problem.dimension >= fewest and all(face.kind == DIRICHLET for face in problem.boundary)


def out_of_reach(plan: Plan, found: Found, tolerance: float, growth: float) -> bool:
    """Whether a pass has shown a grid to converge too slowly for so many times its work to meet the tolerance."""
    grid = found[GridSpacing.name]
    slow = grid.order <= ORDER_AT_KINK and grid.error > tolerance
    return better_without_grid(plan.analysis.problem) and slow and sources.total(found) > tolerance * growth**_BEST_GAIN


def check_reach(plan: Plan) -> None:
    analysis, given = plan.analysis, plan.settings
    problem = analysis.problem
    if not better_without_grid(problem) or not controlled(given) or sized_by_user(given.grid):
        return
    budget, tolerance = max(given.budget or 0, DEFAULT_BUDGET), given.tolerance or THREE_DIGITS * analysis.size
    seconds = sum(each.seconds() for each in (plan, *sources.trials(plan, Outcome()).values()))
    if seconds > budget:
        reason = f"the coarsest grid would take {seconds:,.0f} core-seconds"
    elif (
        analysis.rough_terminal
        and plan.interpolates_kinks
        and (least := _least_error(plan, budget / seconds)) > tolerance
    ):
        reason = f"g has a kink or a jump, at which the finest such grid would still err by {least:.1g} or more"
    else:
        return
    raise InputError(
        f"No grid within the budget of {budget:g} core-seconds can meet the tolerance of {tolerance:.2g} in "
        f"{problem.dimension} dimensions: {reason}. Use 'bsde estimate' (bp.estimate), which needs no grid and gives "
        f"single points. To try a grid all the same, set solver.{plan.discretisation.grid.setting}."
    )


def _least_error(plan: Plan, growth: float) -> float:
    """If so many times the points all went to the axes along which g varies."""
    problem, x = plan.analysis.problem, probes(plan.analysis.domain, 256)
    shaken = (np.where(own[:, None], np.roll(x, 1, axis=1), x) for own in np.eye(len(x), dtype=bool))
    axes = sum(not np.array_equal(payoff(problem, each), payoff(problem, x)) for each in shaken)
    return _LEAST_SHARE * misfit(plan.analysis, plan.grid) / growth ** (ORDER_AT_KINK / max(axes, 1))
