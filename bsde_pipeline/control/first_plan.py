"""From an analysis and the settings to the first pass."""

import math
from dataclasses import replace

import numpy as np

from bsde_pipeline.accuracy.bar import THREE_DIGITS
from bsde_pipeline.analysis.checks import check_finite
from bsde_pipeline.analysis.probing import Analysis
from bsde_pipeline.arrays import significant
from bsde_pipeline.control.direct_plan import DirectPlan, steps_directly
from bsde_pipeline.control.orders import extrapolated_order
from bsde_pipeline.control.plan import Plan
from bsde_pipeline.control.quadrature_plan import QuadraturePlan, free_to_choose, takes_quadrature
from bsde_pipeline.control.reach import check_reach
from bsde_pipeline.control.rough_steps import first_targets
from bsde_pipeline.errors import InputError, NonFiniteError
from bsde_pipeline.model.paths import path_scheme
from bsde_pipeline.problem import payoff
from bsde_pipeline.problem.finite import Checked
from bsde_pipeline.problem.settings import Settings
from bsde_pipeline.steppers.branching.first_grid import GRID_SHARE, first_recipe, sized_by_user
from bsde_pipeline.steppers.branching.mesh import STEP_MULTIPLE, Discretisation, controlled, whole_steps
from bsde_pipeline.steppers.branching.recipes import FullRecipe
from bsde_pipeline.steppers.branching.sampling import sampling_for

_FIRST_PRECISION = 1e-4
"""No first pass aims below this share of the solution's size. A tighter tolerance is approached in stages."""
_FIRST_NOISE, _FIRST_NOISE_ABOVE = {1: 0, 2: 5e-4, 3: 5e-3}, 2e-2
"""By dimension, shares of the size. A first grid follows a kink no better, so less noise there would be wasted."""
_STEPS_PER_ROOT = 0.7
"""Times the cube root of size/aim. Noise falls fast with the step, so steps buy precision cheaper than samples do."""
_STEPS_PER_NONLINEARITY, _STEPS_PER_DRIFT_RATE = 2, 3
"""Per unit of each rate times the horizon: enough for a pass to be in the range where its order shows."""
_MOST_FOR_RATES, _MOST_FOR_SEASONS = 64, 96
"""Beyond these, the first pass would be costly on a guess. Its measured errors decide."""
_SINGLE_PASS_PATH_STEPS = 10
"""Per unit of the drift's rate times the horizon, since a single pass does not measure the paths' error."""
_FIRST_INNER_STEPS = {1: 16, 2: 12}
"""By dimension: enough for a quarter of them to show an order, where steps are cheap."""
_DIRECT_ROOM = 3
"""For the noise of a direct pass, which has no error in time to share the tolerance with."""
_USUAL_ERROR, _LEAST_HOPED_ORDER = 0.03, 1.5
"""About the bar of a single step, as a share of the size; and the order that most problems show at first."""
_MOST_HOPED_STEPS, _MOST_HOPED_DENSER = 128, 2
"""In one dimension, the steps and the further knots at which a pass takes about as long again as its set-up."""
_PICARD_SWEEPS = 12
_LARGEST_START = 5000
"""An adaptive grid is first refined on g alone, which costs no pass, up to about this many points."""
_MOST_CHECKED = 20_000


def first_plan(analysis: Analysis, settings: Settings) -> Plan:
    """The first pass. All that is wrong with the settings is raised here, before any work."""
    problem, plan = analysis.problem, _first_pass(analysis, settings)
    if settings.prior is not None:
        for t in (0.0, problem.horizon):
            try:
                Checked("solver.prior", plan.prior)(t, plan.grid.points)
            except NonFiniteError as error:
                raise InputError(f"{error} Make it finite on the whole box.") from None
    while settings.grid.refine and not analysis.rough_terminal and plan.grid.size < _LARGEST_START:
        finer = plan.adapted(np.abs(plan.sparse_grid.surpluses(payoff(problem, plan.grid.points))) * plan.relevance)
        if finer is None:
            break
        plan = finer
    check_finite(problem, plan.grid.points[:, :: 1 + plan.grid.size // _MOST_CHECKED], "Make it finite on the grid.")
    _ = plan.key  # Resolves every other setting.
    check_reach(plan)
    return plan


def _first_pass(analysis: Analysis, settings: Settings) -> Plan:
    searching, aim = controlled(settings), _FIRST_PRECISION * analysis.size
    aim = max(settings.tolerance or THREE_DIGITS * analysis.size, aim) if searching else aim
    scheme, sampling = path_scheme(analysis.dynamics, settings), sampling_for(analysis, settings)
    quadrature = takes_quadrature(analysis, settings)
    grid = first_recipe(analysis, settings.grid, aim * GRID_SHARE, generous=not searching)
    steps = settings.steps or _first_steps(analysis, aim, scheme, large=analysis.problem.dimension > 2 and grid.local)
    threshold = significant(aim * (GRID_SHARE if searching else 1)) if settings.grid.refine else None
    first = Discretisation(
        grid=grid,
        steps=steps,
        sweeps=settings.sweeps or (_PICARD_SWEEPS if settings.method == "picard" else 1),
        pieces=settings.polynomials.pieces or sampling.pieces,
        path_scheme=scheme,
        path_steps=1,
        threshold=settings.grid.threshold or threshold,
        **sampling.first_targets(aim, steps, grid.local)._asdict(),
    )
    if quadrature:
        direct = steps_directly(analysis, settings, first, settings.tolerance or aim)
        noisy = max(aim, _FIRST_NOISE.get(analysis.problem.dimension, _FIRST_NOISE_ABOVE) * analysis.size)
        staged = searching and not (direct and not analysis.timeline.breaks)
        first = replace(
            first,
            **first_targets(
                analysis, settings, noisy if staged else aim * (_DIRECT_ROOM if direct else 1), grid.local
            )._asdict(),
        )
        plan = (DirectPlan if direct else QuadraturePlan)(analysis, settings, first)
        total = settings.steps or _first_total(analysis, aim, scheme)
        if analysis.problem.dimension == 1 and settings.tolerance and free_to_choose(settings):
            first, total = _head_start(plan, settings.tolerance, total)
        return replace(plan, discretisation=plan.with_total(first, total))
    path_total = math.ceil(_SINGLE_PASS_PATH_STEPS * analysis.drift_rate * analysis.problem.horizon)
    return Plan(analysis, settings, first.with_steps(analysis, settings, steps, 0 if searching else path_total))


def _head_start(plan: QuadraturePlan, tolerance: float, total: float) -> tuple[Discretisation, float]:
    """In one dimension a small pass costs mostly its set-up, so the first is sized in the hope of being the last."""
    first, demand = plan.discretisation, plan.analysis.size / tolerance
    if isinstance(first.grid, FullRecipe) and first.grid.local and not sized_by_user(plan.settings.grid):
        denser = np.clip((_FIRST_PRECISION * demand) ** (1 / first.grid.order), 1, _MOST_HOPED_DENSER)
        first = replace(first, grid=first.grid.scaled(significant(denser)))
    hoped = (_USUAL_ERROR * demand) ** (1 / max(extrapolated_order(plan), _LEAST_HOPED_ORDER))
    return first, max(total, min(hoped, _MOST_HOPED_STEPS / plan.step_parts))


def _first_total(analysis: Analysis, aim: float, scheme: str) -> float:
    """The inner steps of a first pass by quadrature, to which a stable reaction is no limit."""
    horizon, d = analysis.problem.horizon, analysis.problem.dimension
    return max(
        _FIRST_INNER_STEPS.get(d, 2 * STEP_MULTIPLE),
        2 * analysis.least_steps,  # Half of them must serve for a trial.
        min(_STEPS_PER_NONLINEARITY * horizon * min(analysis.nonlinearity, 2 * analysis.growth), _MOST_FOR_RATES),
        0 if scheme == "exact" else min(_STEPS_PER_DRIFT_RATE * horizon * analysis.drift_rate, _MOST_FOR_RATES),
        min(2 * max(analysis.timeline.paths.steps, analysis.timeline.driver.steps), 4 * _MOST_FOR_SEASONS),
    )


def _first_steps(analysis: Analysis, aim: float, scheme: str, large: bool) -> int:
    """A `large` grid starts with half as many, since each step is costly."""
    horizon, timeline, share = analysis.problem.horizon, analysis.timeline, 0.5 if large else 1
    needs = (
        2 * STEP_MULTIPLE * share,
        STEP_MULTIPLE * (len(timeline.breaks) + 1),
        _STEPS_PER_ROOT * (analysis.size / aim) ** (1 / 3) * share,
        min(_STEPS_PER_NONLINEARITY * horizon * analysis.nonlinearity, _MOST_FOR_RATES),
        0 if scheme == "exact" else min(_STEPS_PER_DRIFT_RATE * horizon * analysis.drift_rate, _MOST_FOR_RATES),
        min(max(timeline.paths.steps, timeline.driver.steps), _MOST_FOR_SEASONS),
    )
    return whole_steps(max(needs))
