"""Errors from steps in time: those of the scheme, and those of its paths."""

import math
from collections.abc import Mapping
from dataclasses import replace

from bsde_pipeline.control.chains import HALF, LONE, QUARTER
from bsde_pipeline.control.comparison import MAIN, NO_LUCK, Comparison, Measured, extrapolate
from bsde_pipeline.control.orders import JUMP_ORDER, extrapolated_order
from bsde_pipeline.control.outcome import Outcome
from bsde_pipeline.control.plan import Plan
from bsde_pipeline.control.quadrature_plan import QuadraturePlan
from bsde_pipeline.control.sources.base import Found, Refinement, Source, Trials
from bsde_pipeline.control.sources.space import GridSpacing

_DOUBLE, _PATHS = "more steps", "paths"

_FEWEST_FOR_ORDER = 12
"""A quarter of fewer steps is under three, on which no order shows."""
_SHARE_OF_FINER = 2.5
"""Of the gap to a finer trial. That would be 2 for an error of order 1, and less for any higher order."""
_GRID_LEAK = 3
"""Each step interpolates, so fewer steps also change the grid's error, which is counted already: by it over this."""
_ORDERS = {"euler": 1.0, "weak2": 2, "exact": 3}
_ROOT_BOUNDARY_ORDER = 1.3
"""Steps next to a square-root boundary converge slowly, and at first not even steadily."""
_FEW_STEPS, _TRUST = 24, 0.88
"""A quarter of fewer steps errs by its higher terms too, so only that share of the order that it shows is real."""
_STEEPEST_FALL = 4
"""Below order 1, terms of either sign cancel over a wide range of steps, in which all trials agree. So from one pass to
the next the error is not believed to fall by more than this power of the steps."""
_MOST_INNER_FACTOR = {1: 10.0, 2: 5.0}
"""By dimension. In one, it is up to four times that where a high order has shown."""
_CLEAN_ORDER, _THIRD_CHAIN_FROM, _THIRD_CHAIN_GAIN = 2.5, 2.3, 3
"""Where two chains show such an order, a third removes the next power of h too. It costs as much as that many times the
steps. The error goes from (ch)³ of the solution's size to about (ch)⁴/8, and this much of the 8 is counted on."""
_LEAST_ORDER, _MOST_FACTOR = 1.5, 4
_STALLED_SHARE = 0.75
"""Of the order that may show. Gaps that fall more slowly are not those of the steps."""
_GRID_ECHO = 3
"""Times the grid's error: about the most that it can add to the estimate for the steps."""
_MOSTLY_SAMPLING = 8
"""Times the Gauss rule's nodes. Where kinks raise a step's mean effort beyond this, more steps cost next to nothing."""
_MOST_STEPS_FOR_PATHS = 64
"""Up to this many steps, paths are refined by more steps, which also cuts the noise. Beyond, they get sub-steps, unless
those would add the noise of Lévy areas."""


class TimeStep(Source):
    name = "time step"

    def settings(self, plan: Plan) -> Mapping[str, object]:
        return {"steps": plan.settings.steps}

    def trials(self, plan: Plan, main: Outcome, earlier: Trials) -> Trials:
        chosen, stretches = plan.discretisation, len(plan.analysis.timeline.breaks) + 1
        if chosen.steps < 2 * stretches:
            return {_DOUBLE: replace(chosen, steps=2 * chosen.steps).noise_scaled(1)}
        factors = {HALF: 2, QUARTER: 4} if chosen.steps >= max(_FEWEST_FOR_ORDER, 4 * stretches) else {HALF: 2}
        # A trial's own error is factor² times the pass's, so it may be noisier by half of that.
        longer = {
            name: replace(chosen, steps=round(chosen.steps / factor)).noise_scaled(factor**2 / 2)
            for name, factor in factors.items()
        }
        return {
            name: plan.sampling.for_longer_steps(each, factors[name], main.mean_effort) for name, each in longer.items()
        }

    def estimate(self, passes: Comparison, earlier: Found) -> Measured:
        return _split(passes, earlier)[0]

    def refine(self, refinement: Refinement) -> None:
        refinement.more_steps = refinement.factor(self.name, _LEAST_ORDER, _MOST_FACTOR)


class InnerStep(TimeStep):
    """The steps of a pass by quadrature, each of which is one step of its paths too."""

    def trials(self, plan: Plan, main: Outcome, earlier: Trials) -> Trials:
        assert isinstance(plan, QuadraturePlan)
        longer = {name: each for name, factor in ((HALF, 2), (QUARTER, 4)) if (each := plan.with_longer_steps(factor))}
        if plan.lends_chains:
            longer = {LONE[name]: replace(each, chains=1) for name, each in longer.items()}
        return longer or {_DOUBLE: replace(plan.discretisation, path_steps=2 * plan.discretisation.path_steps)}

    def estimate(self, passes: Comparison, earlier: Found) -> Measured:
        plan, gap = passes.plan, passes.gap
        assert isinstance(plan, QuadraturePlan)
        if plan.blurs_time:
            return Measured(math.inf)
        if _DOUBLE in passes.tried:
            return Measured(_SHARE_OF_FINER * gap(MAIN, _DOUBLE))
        order, trust = extrapolated_order(plan), _TRUST if plan.total_steps < _FEW_STEPS else 1
        seen = extrapolate(gap(MAIN, HALF, True), gap(HALF, QUARTER, True), 2, order, luck=NO_LUCK, trust=trust)
        seen = passes.pointwise(seen, (HALF, QUARTER), 2, order)
        last = passes.earlier if passes.of_start and order < 1 else None
        if last is None or not isinstance(last.plan, QuadraturePlan) or last.plan.total_steps >= plan.total_steps:
            return seen
        least = last.found[self.name].error * (last.plan.total_steps / plan.total_steps) ** _STEEPEST_FALL
        return seen._replace(error=least) if seen.error < least < math.inf else seen

    def refine(self, refinement: Refinement) -> None:
        own, grid = refinement.found.get(self.name), refinement.found.get(GridSpacing.name)
        if own is None:
            return
        assert isinstance(refinement.plan, QuadraturePlan)
        analysis = refinement.plan.analysis
        if grid and _left_to_grid(refinement, own, grid):
            return
        most = _MOST_INNER_FACTOR.get(analysis.problem.dimension, _MOST_FACTOR)
        most *= max(own.order - 1, 1) ** 2 if analysis.problem.dimension == 1 else 1
        # Spare steps cost little in one dimension. In more, they also add to the error of a coarse grid.
        hoped = min(own.order + own.steeper / 2, _CLEAN_ORDER) if analysis.problem.dimension > 1 else 0
        refinement.more_steps = more = refinement.factor(self.name, max(hoped, _LEAST_ORDER), most)
        if more > _THIRD_CHAIN_FROM and refinement.draft.chains == 2 and own.order > _CLEAN_ORDER:
            gain = _THIRD_CHAIN_GAIN * max(analysis.size / own.error, 1) ** (1 / own.order)
            refinement.found = {**refinement.found, self.name: Measured(own.error / gain, own.order + 1)}
            refinement.draft = replace(refinement.draft, chains=3)
            refinement.more_steps = refinement.factor(self.name, _LEAST_ORDER, most)
            more = 2 * refinement.more_steps
        # Each step adds an error of interpolation, which costs the grid an order. Short ones leave a kink sharp.
        if grid and analysis.problem.dimension == 1:
            refinement.found = {**refinement.found, GridSpacing.name: Measured(grid.error * more, grid.order - 1)}
        elif grid and analysis.keeps_kinks:
            refinement.found = {**refinement.found, GridSpacing.name: grid._replace(error=grid.error * math.sqrt(more))}


def _left_to_grid(refinement: Refinement, own: Measured, grid: Measured) -> bool:
    """Whether the gaps between the trials in time are the grid's, to which more steps would add. It may then take the
    steps' allowance, and answer for their error."""
    plan = refinement.plan
    assert isinstance(plan, QuadraturePlan)
    slow = own.order < _STALLED_SHARE * min(extrapolated_order(plan), _CLEAN_ORDER)
    if plan.analysis.problem.dimension == 1:
        return slow and own.order < _LEAST_ORDER and own.error < grid.error and refinement.excess(GridSpacing.name) > 0
    nearly_free = refinement.main.mean_effort > _MOSTLY_SAMPLING * plan.workload.effort
    if nearly_free or not slow or own.error >= _GRID_ECHO * grid.error:
        return False
    room = refinement.allowed[InnerStep.name] + refinement.allowed[GridSpacing.name]
    refinement.allowed = {**refinement.allowed, GridSpacing.name: room}
    refinement.found = {**refinement.found, GridSpacing.name: grid._replace(error=grid.error + own.error)}
    return True


class PathStep(Source):
    name = "paths"

    def settings(self, plan: Plan) -> Mapping[str, object]:
        return {"paths.step": plan.settings.paths.step}

    def trials(self, plan: Plan, main: Outcome, earlier: Trials) -> Trials:
        """Halving the steps doubles the paths' step too. Putting that back tells the two errors apart."""
        twin = earlier.get(HALF, plan.discretisation)
        return {} if twin.path_scheme == "exact" else {_PATHS: replace(twin, path_steps=2 * twin.path_steps)}

    def estimate(self, passes: Comparison, earlier: Found) -> Measured | None:
        return Measured(math.inf) if passes.plan.blurs_time else _split(passes, earlier)[1]

    def refine(self, refinement: Refinement) -> None:
        if refinement.excess(self.name):
            before = refinement.plan.discretisation
            refinement.more_path_steps = factor = refinement.factor(self.name, _LEAST_ORDER, _MOST_FACTOR)
            most = _MOST_STEPS_FOR_PATHS if refinement.plan.analysis.dynamics.separable else math.inf
            wanted = min(before.steps * before.path_steps * factor, most)
            refinement.more_steps = max(refinement.more_steps, wanted / before.steps)


def _split(passes: Comparison, earlier: Found) -> tuple[Measured, Measured | None]:
    """The error of the time step, and that of the paths if they have one."""
    tried, gap = passes.tried, passes.gap
    if _DOUBLE in tried:
        time, paths = (Measured(_SHARE_OF_FINER * gap(MAIN, each, True)) for each in (_DOUBLE, _PATHS))
        return time, paths if _PATHS in tried else None
    leak = earlier[GridSpacing.name].error / _GRID_LEAK
    near, far = (max(gap(*pair, True) - leak, 0) for pair in ((MAIN, HALF), (HALF, QUARTER)))
    ratio = passes.plan.discretisation.steps / tried[HALF].discretisation.steps
    both = extrapolate(near, far, ratio, _best_order(passes.plan))
    if _PATHS not in tried:
        return both, None
    of_time, of_paths = gap(MAIN, _PATHS, True), gap(_PATHS, HALF, True)
    share = of_paths / (of_time + of_paths) if 0 < of_time + of_paths < math.inf else 0.5
    time, paths = (both._replace(error=both.error * each if each else 0.0) for each in (1 - share, share))
    return time, paths


def _best_order(plan: Plan) -> float:
    scheme, dynamics = plan.discretisation.path_scheme, plan.analysis.dynamics
    if plan.analysis.jumpy_paths:
        return JUMP_ORDER
    if scheme == "weak2" and {axis for axis, _ in dynamics.root_boundaries} - set(dynamics.cir_axes):
        return _ROOT_BOUNDARY_ORDER
    return _ORDERS[scheme]
