"""From a problem and its settings to the first pass."""

import numpy as np

from bsde_pipeline.branching.finite import Checked
from bsde_pipeline.errors import InputError, NonFiniteError
from bsde_pipeline.grids import SparseGrid
from bsde_pipeline.planning.knobs import first_knobs
from bsde_pipeline.planning.plan import Plan
from bsde_pipeline.planning.refinement import grown
from bsde_pipeline.planning.survey import check_finite, survey
from bsde_pipeline.problem import Problem, payoff
from bsde_pipeline.settings import Settings

_LARGEST_START = 5000
"""An adaptive grid is first refined on g alone, which costs no pass, up to about this many points."""


def first_plan(problem: Problem, settings: Settings) -> Plan:
    """The first pass. All that is wrong with the input is raised here, before any work."""
    facts = survey(problem, settings)
    plan = Plan(facts, settings, first_knobs(facts, settings))
    if settings.prior is not None:
        for t in (0.0, problem.horizon):
            try:
                Checked("solver.prior", plan.prior)(t, plan.grid.points)
            except NonFiniteError as error:
                raise InputError(f"{error} Make it finite on the whole box.") from None
    if settings.grid.refine and not facts.rough_terminal:
        while isinstance(plan.grid, SparseGrid) and plan.grid.size < _LARGEST_START:
            finer = grown(plan, np.abs(plan.grid.surpluses(payoff(problem, plan.grid.points))) * plan.relevance)
            if finer is None:
                break
            plan = finer
    check_finite(facts.problem, plan.grid.points[:, :: 1 + plan.grid.size // 20_000], "Make it finite on the grid.")
    _ = plan.key  # Resolves every other setting.
    return plan
