"""Refuse at once a tolerance that no grid within the budget can meet, where `estimate` can serve instead."""

from collections.abc import Mapping

import numpy as np

from bsde_pipeline.accuracy.bar import DEFAULT_BUDGET, THREE_DIGITS, error_bar
from bsde_pipeline.accuracy.ladder import Measured
from bsde_pipeline.analysis.region import probes
from bsde_pipeline.errors import InputError
from bsde_pipeline.problem import Problem, payoff
from bsde_pipeline.problem.conditions import DIRICHLET
from bsde_pipeline.problem.settings import has_tolerance
from bsde_pipeline.steppers.branching.first_grid import misfit, sized_by_user
from bsde_pipeline.steppers.interface import Stepper
from bsde_pipeline.steppers.mesh import GRID
from bsde_pipeline.steppers.outcome import Outcome

_FEWEST_DIMENSIONS = 5
"""Below this a first pass is quick, and its error bar says more than a forecast."""
_LEAST_SHARE = 0.1
"""Of the misfit at a kink of g. It is a third of what diffusion is taken to leave, so as to err towards trying."""
_ORDER_AT_KINK = 2
"""Of a grid whose cells are wider than what noise has made of a kink."""
_BEST_GAIN = 0.7
"""The power of the work by which an error at a kink falls on a sparse grid. On a full one it falls more slowly."""


def better_without_grid(problem: Problem, fewest: int = _FEWEST_DIMENSIONS) -> bool:
    """Only a grid takes faces other than Dirichlet ones."""
    return problem.dimension >= fewest and all(
        face.kind == DIRICHLET for one in problem.equations for face in one.boundary
    )


def out_of_reach(stepper: Stepper, found: Mapping[str, Measured], tolerance: float, growth: float) -> bool:
    """Whether a pass has shown a grid to converge too slowly for so many times its work to meet the tolerance."""
    grid, bar = found.get(GRID, Measured(0.0)), error_bar({axis: error for axis, (error, _) in found.items()})
    slow = (grid.order or 0) <= _ORDER_AT_KINK and grid.error > tolerance
    return better_without_grid(stepper.analysis.problem) and slow and bar > tolerance * growth**_BEST_GAIN


def check_reach(stepper: Stepper) -> None:
    analysis, given = stepper.analysis, stepper.settings
    problem = analysis.problem
    if problem.unknowns or not better_without_grid(problem) or not has_tolerance(given) or sized_by_user(given.grid):
        return
    budget, tolerance = max(given.budget or 0, DEFAULT_BUDGET), given.tolerance or THREE_DIGITS * analysis.size
    seconds = sum(part.seconds() for part in stepper.with_trials(Outcome()).values())
    if seconds > budget:
        reason = f"the coarsest grid would take {seconds:,.0f} core-seconds"
    elif (
        analysis.rough_terminal
        and stepper.mesh.steps > 1
        and (least := _least_error(stepper, budget / seconds)) > tolerance
    ):
        reason = (
            f"g has a kink or a discontinuity, at which the finest such grid would still err by {least:.1g} or more"
        )
    else:
        return
    raise InputError(
        f"No grid within the budget of {budget:g} core-seconds can meet the tolerance of {tolerance:.2g} in "
        f"{problem.dimension} dimensions: {reason}. Use 'bsde estimate' (bp.estimate), which needs no grid and gives "
        f"single points. To try a grid all the same, set solver.{next(iter(stepper.axes[GRID].settings))}."
    )


def _least_error(stepper: Stepper, growth: float) -> float:
    """If so many times the points all went to the axes along which g varies."""
    problem, x = stepper.analysis.problem, probes(stepper.analysis.domain, 256)
    shaken = (np.where(own[:, None], np.roll(x, 1, axis=1), x) for own in np.eye(len(x), dtype=bool))
    axes = sum(not np.array_equal(payoff(problem, moved), payoff(problem, x)) for moved in shaken)
    return _LEAST_SHARE * misfit(stepper.analysis, stepper.grid) / growth ** (_ORDER_AT_KINK / max(axes, 1))
