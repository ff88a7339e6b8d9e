"""Errors from the grid: its spacing, and its box's edge."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bsde_pipeline.accuracy.bar import SAMPLING
from bsde_pipeline.analysis.region import FARTHEST, probes
from bsde_pipeline.arrays import Array, significant
from bsde_pipeline.control.chains import HALF, LONE
from bsde_pipeline.control.comparison import MAIN, Comparison, Luck, Measured, extrapolate
from bsde_pipeline.control.outcome import Outcome
from bsde_pipeline.control.plan import Plan
from bsde_pipeline.control.sources.base import Found, Refinement, Source, Trials
from bsde_pipeline.grids import FullGrid
from bsde_pipeline.grids.roughness import quintic_midpoints
from bsde_pipeline.problem.settings import GridSettings
from bsde_pipeline.steppers.branching.first_grid import first_recipe, misfit
from bsde_pipeline.steppers.branching.mesh import Discretisation
from bsde_pipeline.steppers.branching.recipes import FullRecipe, GridRecipe

_COARSE, _COARSEST, _FINER, _EDGE = "grid", "grid 2", "finer grid", "edge"

_WEIGHT_PER_AXIS = 0.7
_TRIAL_THRESHOLD = 8
"""An adaptive grid's trial refines down to its threshold over this: the gain of one more quadratic level."""
_LEAST_EFFORT = 14
"""Particles per first sample. A pass that took more had samples of several sizes, whose noise does not cancel."""
_SHARE_OF_QUINTIC = 2
"""Of a spline's gap to quintics through the same values, which is its whole error if they err by half as much."""
_FADED_SHARE = 0.3
"""Of g's misfit: about what diffusion leaves of it at time 0."""
_LEAST_SMOOTH_ORDER = 1.5
"""Splines converge faster wherever noise smooths the solution, though their gaps scatter. Chebyshev polynomials that
converge more slowly have met a solution that is not smooth."""
_MOST_FACTOR, _MOST_FACTOR_ABOVE = {1: 12.0, 2: 2.5, 3: 2.2}, 2.0
"""By dimension, so that one refinement multiplies the points by about 6 to 16."""
ORDER_AT_KINK = 2
"""Of a grid whose cells are wider than what noise has made of a kink."""
_ORDER_AT_STEEP_JUMP = 1
"""The gradient of a jump is as large as the cells allow, so a driver that reads it errs in proportion to them."""
_FEWEST_FOR_ORDER = 21
"""With fewer knots, the coarsest trial misses a smoothed kink so badly that any order seems to show."""
_ORDERS_AT_ROOT = (2, 3)
"""Next to a square-root boundary a step stays within a cell, where a spline's curvature has order 2. Noise along other
axes averages that to the second. There z is a square root too, which is worse."""
_ORDERS_AT_DRIVER_KINK = (2.2, 3.3)
"""Knots alias a driver's kink, at order 2 and with any sign. Along a front in more dimensions that mostly cancels,
unless the kink is in z: the spline's slope then errs with one sign all along it."""
_LUCK = Luck(1.2, 2)
"""A gap that falls faster than an interpolant's own order has cancelled, or its coarser trial was wild."""
_MOST_AT_KINK = 3
"""Times that, where the error is so local that refining it adds few points."""
_AFTER_OVERFLOW = 3
"""The next pass's coarsest trial is then finer than the pass that did not overflow."""
_GRADING_ROOM = 1.25
"""On each axis, for knots that even out its cells. More would put a pass in 3 or 4 dimensions beyond the budget."""
_AXIS_MARGIN = 1.2
"""An axis that is nearly as rough as the roughest is refined as much."""
_FRUITLESS = 0.7
"""Of the grid's error. A refinement that leaves more of it has missed its source."""
_NARROWING = 0.75
"""In standard deviations. That raises the edge's error by a factor of 10 or more."""
_SHARE_OF_NARROWER, _SHARE_OF_WIDER = 0.3, 1.3
"""Of the gap to a trial with such a box: the narrower one holds most of the error, and the wider one least."""
_STEPS_FOR_EDGE = 20
"""With fewer, paths that leave the box and come back within a step would hide much of it."""
_KNOTS_FOR_EDGE = 11
"""With fewer, the coarser grid has none that a narrower box could drop."""
_EDGE_GROWTH = 2
"""The most that a finer pass is taken to raise the edge's error, as its shorter steps see more paths leave."""
_GAIN_PER_DEVIATION = 30
_FAR_RATIO, _SHARE_IN_FAR_FIELD = 1.5, 2
"""Where the volatility outgrows x, the error falls only as the square of the reach, and is 0.8 of the gap in the
limit."""


def _cheap_grid(trials: Mapping[str, object]) -> str:
    return _COARSE if _COARSE in trials else MAIN


def on_cheap_grid(plan: Plan, earlier: Trials) -> Discretisation:
    """Where other sources take their trials. They hardly depend on the grid, so the coarser one will do."""
    return earlier.get(_COARSE, plan.discretisation)


def gap_on_cheap_grid(passes: Comparison, trial: str, noisy: bool = False) -> float:
    return passes.gap(_cheap_grid(passes.tried), trial, noisy)


class GridSpacing(Source):
    name = "grid"

    def weight(self, plan: Plan) -> float:
        return _WEIGHT_PER_AXIS * plan.analysis.problem.dimension

    def settings(self, plan: Plan) -> Mapping[str, object]:
        given = plan.settings.grid
        size = given.points or (None if given.refine else given.level)
        return {plan.discretisation.grid.setting: size, "grid.threshold": given.threshold}

    def trials(self, plan: Plan, main: Outcome, earlier: Trials) -> Trials:
        chosen = plan.discretisation
        if chosen.threshold and len(main.surpluses) == plan.grid.size:
            return {_FINER: plan.with_children(main.surpluses > chosen.threshold / _TRIAL_THRESHOLD)}
        coarser = dict(zip((_COARSE, _COARSEST), plan.on_coarser_grids(), strict=False))
        return coarser or {_FINER: replace(chosen, grid=chosen.grid.finer())}

    def estimate(self, passes: Comparison, earlier: Found) -> Measured:
        plan, main, gap = passes.plan, passes.main, passes.gap
        chosen, recipe = plan.discretisation, plan.discretisation.grid
        if _FINER in passes.tried:
            unrefined = main.surpluses[main.surpluses <= (chosen.threshold or 0) / _TRIAL_THRESHOLD].max(initial=0)
            return Measured(2 * gap(MAIN, _FINER) + float(unrefined))
        near, far = gap(MAIN, _COARSE), gap(_COARSE, _COARSEST)
        coarse = passes.tried[_COARSE].discretisation.grid
        ratio = recipe.ratio_to(coarse)
        if not recipe.mixes_axes:
            seen = extrapolate(near, far, ratio, recipe.order)
            return seen._replace(error=seen.error + (min(_defect(plan, main), 2 * near) if passes.of_start else 0))
        order = _best_order(plan)
        if passes.tried[_COARSE].discretisation.resampled and passes.of_start:
            x, better = quintic_midpoints(plan.grid.knots or (), main.u, plan.analysis.domain)
            return Measured(_SHARE_OF_QUINTIC * float(np.abs(plan.grid.fit(main.u)(x) - better).max()), order)
        mixed = chosen.stderr is not None and main.mean_effort > _LEAST_EFFORT * chosen.min_samples
        near = (gap(MAIN, _COARSE, mixed or main.variance > 0) + near) / 2
        if not recipe.local:
            return extrapolate(near, far, ratio, order)
        luck = _LUCK._replace(gain=_LUCK.gain * ratio ** (recipe.order - order))
        if plan.analysis.keeps_kinks:
            seen = extrapolate(near, far, ratio, order, luck=luck)
        else:
            seen = extrapolate(near, far, ratio, order, min(_LEAST_SMOOTH_ORDER, order), luck)
        # Aliasing at a kink has no expansion in powers of the spacing.
        return seen if mixed or order < recipe.order else passes.pointwise(seen, (_COARSE, _COARSEST), ratio, order)

    def refine(self, refinement: Refinement) -> None:
        found, draft = refinement.found, refinement.draft
        if not refinement.excess(self.name):
            return
        if refinement.excess(SAMPLING) and found[self.name].error < found[SAMPLING].error / 2:
            return  # So much noise leaks into the grid's estimate that it says nothing yet.
        if draft.threshold is not None:
            lower = significant(draft.threshold / refinement.factor(self.name, 1, 4) ** 2)
            refinement.draft = replace(draft, threshold=lower)
        else:
            refinement.draft = replace(draft, grid=self._finer(refinement, draft.grid))

    def _finer(self, refinement: Refinement, recipe: GridRecipe) -> GridRecipe:
        analysis, given = refinement.plan.analysis, refinement.plan.settings.grid
        d = analysis.problem.dimension
        if isinstance(recipe, FullRecipe):
            return self._denser(refinement, recipe)
        if refinement.found[self.name].order < _LEAST_SMOOTH_ORDER and given == GridSettings(box=given.box) and d < 5:
            return first_recipe(analysis, GridSettings(kind="full", box=given.box), refinement.aim, generous=True)
        return recipe.finer()

    def _denser(self, refinement: Refinement, recipe: FullRecipe) -> FullRecipe:
        """Each axis, and each part of it, by its share in the error."""
        plan, roughness = refinement.plan, refinement.main.roughness
        analysis, knots = plan.analysis, plan.grid.knots or ()
        shares = np.nan_to_num(roughness / roughness.max(), nan=1.0) ** 0.25  # of fourth differences
        by_axis = np.split(np.minimum(_AXIS_MARGIN * shares, 1), np.cumsum([*map(len, knots)])[:-1])
        most = _MOST_FACTOR.get(len(knots), _MOST_FACTOR_ABOVE)
        if math.isinf(refinement.excess(self.name)):  # A coarser trial overflowed, so the next one's must be finer.
            return recipe.scaled(min(most, _AFTER_OVERFLOW))
        needed = refinement.factor(self.name, 3, _MOST_AT_KINK * most)
        if (growth := _fruitless_growth(refinement)) is not None:
            return recipe.scaled(np.clip(min(needed, most) * growth.min() / growth, 1, most))
        overall = np.clip(needed * np.array([each.max() for each in by_axis]), 1, most)
        if not recipe.local or plan.settings.grid.stretch is False:
            return recipe.scaled(overall)
        smooth = not (analysis.rough_times or analysis.rough_driver)
        least = 1 if analysis.keeps_kinks or len(knots) == 1 else 4 if smooth else min(len(knots), 3)
        order = min(max(refinement.found[self.name].order, least), 4)
        peak = refinement.factor(self.name, order, _MOST_AT_KINK * most)
        # The shares are only a guide, so no knot of an axis gets less than the root of the axis's factor.
        local = [
            np.maximum(np.maximum(needed * each, peak * each ** (4 / order)), np.sqrt(floor))
            for each, floor in zip(by_axis, overall, strict=True)
        ]
        power = np.mean([np.log(each.mean()) for each in local]) / np.log(most)
        assert isinstance(plan.grid, FullGrid)
        denser = recipe.denser(plan.grid, [each ** (1 / max(power, 1)) for each in local])
        # Evening out very unequal cells adds knots of its own, which must not put the next pass beyond the budget.
        excess = (denser.size(len(knots)) / plan.grid.size) ** (1 / len(knots)) / (_GRADING_ROOM * min(needed, most))
        return denser.scaled(1 / excess) if excess > 1 and len(knots) > 2 else denser


def _fruitless_growth(refinement: Refinement) -> Array | None:
    """How the last refinement grew each axis, if it gained little. Roughness has then pointed to the wrong ones."""
    earlier, knots = refinement.earlier, refinement.plan.grid.knots or ()
    if earlier is None or earlier.plan.grid.knots is None or len(knots) == 1:
        return None
    growth = np.array([len(now) / len(before) for now, before in zip(knots, earlier.plan.grid.knots, strict=True)])
    now, before = (each.found[GridSpacing.name].error for each in (refinement, earlier))
    return growth if growth.max() > 1 and now > _FRUITLESS * before else None


def _best_order(plan: Plan) -> float:
    """The most that a full grid's trials are believed to show."""
    analysis, order = plan.analysis, plan.discretisation.grid.order
    if analysis.driver.uses_gradient and analysis.jumpy_data:
        return _ORDER_AT_STEEP_JUMP
    silent = [axis for axis, smoothed in enumerate(analysis.smoothed) if not smoothed]
    if silent and plan.interpolates_kinks:
        # Noise crosses any kink, unless that lies across the silent axes alone.
        kept = len(silent) > 1 or len(silent) == len(analysis.smoothed) or analysis.features[silent[0]]
        return 1 if kept else ORDER_AT_KINK
    if plan.interpolates_kinks and min(map(len, plan.grid.knots or ())) < _FEWEST_FOR_ORDER:
        renewed = analysis.problem.obstacle or analysis.problem.upper_obstacle  # It puts its kink back at each step.
        return _LEAST_SMOOTH_ORDER if renewed else ORDER_AT_KINK
    if analysis.dynamics.root_boundaries:
        return (
            _LEAST_SMOOTH_ORDER
            if "z" in analysis.driver.uses
            else min(order, _ORDERS_AT_ROOT[len(analysis.domain) > 1])
        )
    cancels = len(analysis.domain) > 1 and not analysis.driver.uses_gradient
    return min(order, _ORDERS_AT_DRIVER_KINK[cancels]) if analysis.rough_driver else order


def _defect(plan: Plan, main: Outcome) -> float:
    """About what interpolating g and the driver's values costs, measured off the grid.

    A sparse grid meets a product of many coordinates only at a high level, so its first levels can seem to converge.
    Such products are largest in the box's corners, so levels do show them if the domain is the box and f is smooth.
    """
    analysis, grid = plan.analysis, plan.grid
    if analysis.closed and not analysis.rough_driver:
        return 0.0
    x, on_grid = probes(analysis.domain, 1024), analysis.driver.each(0.0, grid.points, main.u)
    missed = np.abs(grid.fit(on_grid)(x) - analysis.driver(0.0, x, grid.fit(main.u)(x))).max()
    return float(np.nan_to_num(_FADED_SHARE * misfit(analysis, grid) + analysis.problem.horizon * missed, nan=math.inf))


def _twin_for_edge(plan: Plan, trials: Trials) -> str:
    """The cheapest pass that can show the edge's error. That hardly depends on the grid, nor on extrapolation."""
    lone = trials.get(LONE[HALF])
    if lone is not None and plan.analysis.region.far_rates is None:
        few_knots = plan.discretisation.grid.local and max(map(len, plan.grid.knots or ())) < _KNOTS_FOR_EDGE
        if few_knots or lone.steps * lone.path_steps >= _STEPS_FOR_EDGE:
            return LONE[HALF]
    return _cheap_grid(trials)


class BoxEdge(Source):
    name = "box edge"

    def weight(self, plan: Plan) -> float:
        return 0.2

    def settings(self, plan: Plan) -> Mapping[str, object]:
        return {"grid.box": plan.settings.grid.box}

    def fixed_by(self, plan: Plan) -> str | None:
        """No setting helps once the box is as wide as steps can follow a far field."""
        spent = plan.analysis.region.far_rates is not None and plan.discretisation.grid.reach >= FARTHEST
        return super().fixed_by(plan) or ("tolerance" if spent else None)

    def trials(self, plan: Plan, main: Outcome, earlier: Trials) -> Trials:
        reach, far = plan.discretisation.grid.reach, plan.analysis.region.far_rates is not None
        edge = (reach / _FAR_RATIO if far else reach - _NARROWING) if plan.analysis.fixed_box is None else FARTHEST - 2
        twin = earlier.get(_twin_for_edge(plan, earlier), plan.discretisation)
        return {_EDGE: twin.with_grid(edge=edge)} if plan.meets_edge else {}

    def estimate(self, passes: Comparison, earlier: Found) -> Measured | None:
        analysis = passes.plan.analysis
        share = _SHARE_OF_NARROWER if analysis.fixed_box is None else _SHARE_OF_WIDER
        share = share if analysis.region.far_rates is None else _SHARE_IN_FAR_FIELD
        if _EDGE not in passes.tried:
            return None
        twin = _twin_for_edge(passes.plan, {name: each.discretisation for name, each in passes.tried.items()})
        error, last = share * passes.gap(twin, _EDGE), passes.earlier
        if last and passes.of_start and passes.main.variance and self.name in last.found:
            # Noise leaks into the gap, and the box has not shrunk since the last pass.
            error = min(error, _EDGE_GROWTH * last.found[self.name].error)
        return Measured(error)

    def refine(self, refinement: Refinement) -> None:
        if refinement.excess(self.name):
            farthest = len(refinement.plan.analysis.region.boxes) - 1
            more = 1 + (refinement.excess(self.name) > _GAIN_PER_DEVIATION)
            more = more if refinement.plan.analysis.region.far_rates is None else FARTHEST
            refinement.draft = refinement.draft.with_grid(reach=min(refinement.draft.grid.reach + more, farthest))
