"""Estimate each source of a pass's error on its own, from trial passes in which one knob is changed.

Trials share the main pass's seed, so that little noise enters their differences from it.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import root_mean_square
from bsde_pipeline.grids import SparseGrid
from bsde_pipeline.grids.refinement import refine
from bsde_pipeline.planning.first_grid import misfit
from bsde_pipeline.planning.gridding import GridRecipe
from bsde_pipeline.planning.knobs import NOISE_MARGIN, Knobs, noise_scaled
from bsde_pipeline.planning.outcome import Outcome
from bsde_pipeline.planning.plan import Plan
from bsde_pipeline.planning.region import FARTHEST, probes

_SAFETY = 1.2
_GRID_RATIO = 1.5
_ORDERS = {"cubic": 4, "quadratic": 3, "chebyshev": 4}


class Source(NamedTuple):
    error: float
    order: float = 2.0
    """How fast the error was seen to fall with its knob. On a sparse grid, per level as a power of 2."""


def trials(plan: Plan, main: Outcome) -> dict[str, Plan]:
    """The trial passes by name. A name ending in 2 takes its change twice."""
    knobs, survey = plan.knobs, plan.survey
    changed: dict[str, Knobs] = {}

    if isinstance(plan.grid, SparseGrid) and len(main.surpluses) == plan.grid.size and knobs.threshold:
        nodes = refine(plan.grid, main.surpluses > knobs.threshold / 8, str(plan.settings.grid.refine)).nodes
        changed["finer grid"] = replace(knobs, grid=replace(knobs.grid, nodes=nodes))
    elif (coarse := _coarser(knobs.grid)) is None:
        changed["finer grid"] = replace(knobs, grid=knobs.grid.finer())
    else:
        changed["grid"] = replace(knobs, grid=coarse)
        if (coarsest := _coarser(coarse)) is not None:
            changed["grid 2"] = replace(knobs, grid=coarsest)

    stretches = len(survey.timeline.breaks) + 1
    for name, factor in (("steps", 2), ("steps 2", 4)) if knobs.steps >= 2 * stretches else (("more steps", 0.5),):
        if factor < 4 or knobs.steps >= max(12, 4 * stretches):  # Under three steps, no order shows.
            changed[name] = noise_scaled(replace(knobs, steps=round(knobs.steps / factor)), max(factor**2 / 2, 1))
            if (
                plan.settings.estimator == "reduced" and factor > 1
            ):  # Long steps would need many samples for any target.
                cap = max(round(2 * main.mean_effort / factor**2), knobs.min_samples)
                changed[name] = replace(changed[name], max_samples=min(cap, knobs.max_samples))
    # Halving the steps doubles the paths' step too. Putting that back tells the two errors apart.
    if knobs.path_scheme != "exact":
        twin = changed.get("steps", knobs)
        changed["paths"] = replace(twin, path_steps=2 * twin.path_steps)

    # The other sources hardly depend on the grid, so the coarser one will do.
    base = changed.get("grid", knobs)
    if plan.written is not None:
        changed["polynomials"] = replace(base, fitted=True, pieces=32)
    elif "y" in survey.problem.driver.uses:
        changed["polynomials"] = replace(base, pieces=knobs.pieces // 2 if knobs.pieces >= 4 else 4 * knobs.pieces)
    if survey.fixed_box is not None and not survey.closed:
        changed["edge"] = replace(base, grid=replace(base.grid, edge=FARTHEST - 2))
    elif not survey.closed:
        changed["edge"] = replace(base, grid=replace(base.grid, edge=knobs.grid.reach - 0.75))
    if plan.settings.method == "picard" and knobs.sweeps < 3:
        changed["sweeps"] = replace(base, sweeps=knobs.sweeps + 3)
    return {name: Plan(survey, plan.settings, replace(each, trial=True)) for name, each in changed.items()}


def _coarser(recipe: GridRecipe) -> GridRecipe | None:
    if recipe.kind == "sparse":
        return replace(recipe, level=recipe.level - 1) if recipe.level > 1 else None
    coarse = recipe.scaled(1 / _GRID_RATIO)
    return coarse if all(few < many for few, many in zip(coarse.points, recipe.points, strict=True)) else None


class _Comparison:
    """Passes' values at time 0 on points all over the domain. A pass that failed is missing."""

    def __init__(self, plan: Plan, main: Outcome, tried: Mapping[str, Plan], results: Mapping[str, Outcome]) -> None:
        inside = plan.grid.points[:, plan.in_domain]
        x = np.hstack([probes(plan.survey.domain, 4096), inside[:, :: max(1, inside.shape[1] // 4096)]])
        self.values = {name: tried[name].grid.fit(outcome.u)(x) for name, outcome in results.items()}
        self.values["main"] = plan.grid.fit(main.u)(x)
        self.noise = root_mean_square(np.array([plan.grid.fit(echo)(x) for echo in main.echoes]))

    def gap(self, one: str, other: str, noisy: bool = False) -> float:
        """The largest difference between two passes; less the usual noise, if they share no random numbers."""
        if one not in self.values or other not in self.values:
            return math.inf
        difference = np.abs(self.values[one] - self.values[other]) - (2 * self.noise if noisy else 0)
        return max(float(difference.max()), 0.0)


def _extrapolate(near: float, far: float, ratio: float, best_order: float) -> Source:
    """The error of the finest of three passes, from the gap to the next (`near`) and from that to the coarsest.

    The gaps' ratio shows the order. It is trusted only up to the method's own, and a gap far smaller than that order
    allows may be luck.
    """
    best = ratio**best_order
    if not math.isfinite(far) or near == 0:
        return Source(_SAFETY * near / (ratio ** min(0.8 * best_order, 1.6) - 1))
    gain = min(max(far / near, ratio**0.8), best)
    luck = min(max(far / near / (4 * best), 1), 2)
    return Source(_SAFETY * luck * near / (gain**0.9 - 1), math.log(gain, ratio))


def _defect(plan: Plan, main: Outcome) -> float:
    """About what interpolating g and the driver's values costs, measured off the grid. Diffusion fades g's part.

    A sparse grid meets a product of many coordinates only at a high level, so its first levels can seem to converge.
    Such products are largest in the box's corners, so levels do show them if the domain is the box and f is smooth.
    """
    if plan.survey.closed and not plan.survey.rough_driver:
        return 0.0
    problem, grid, x = plan.survey.problem, plan.grid, probes(plan.survey.domain, 1024)
    on_grid = np.broadcast_to(problem.driver(0.0, grid.points, main.u), grid.size)
    missed = np.abs(grid.fit(on_grid)(x) - problem.driver(0.0, x, grid.fit(main.u)(x))).max()
    return float(np.nan_to_num(0.3 * misfit(plan.survey, grid) + problem.horizon * missed, nan=math.inf))


def total(found: Mapping[str, Source]) -> float:
    """The error bar. Biases may all point one way, so they add; noise is independent of them."""
    bias = sum(source.error for name, source in found.items() if name != "sampling")
    return math.hypot(bias, found["sampling"].error if "sampling" in found else 0.0)


def sources(plan: Plan, main: Outcome, tried: Mapping[str, Plan], results: Mapping[str, Outcome]) -> dict[str, Source]:
    """The error of u(0, ·) on the domain, by source."""
    compare = _Comparison(plan, main, tried, results)
    gap, knobs, recipe = compare.gap, plan.knobs, plan.knobs.grid
    rounding = 1e-15 * main.steps * float(np.abs(compare.values["main"]).max())
    found = {"sampling": Source(NOISE_MARGIN * float(compare.noise.max()) + rounding)}

    if "finer grid" in tried:
        unrefined = main.surpluses[main.surpluses <= (knobs.threshold or 0) / 8].max(initial=0)
        found["grid"] = Source(2 * gap("main", "finer grid") + float(unrefined))
    elif recipe.kind == "sparse":
        near = gap("main", "grid")
        seen = _extrapolate(near, gap("grid", "grid 2"), 2, _ORDERS[recipe.interpolation])
        found["grid"] = seen._replace(error=seen.error + min(_defect(plan, main), 2 * near))
    else:
        ratio = (recipe.points[0] - 1) / (tried["grid"].knobs.grid.points[0] - 1)
        order = _ORDERS[recipe.interpolation] * (1.5 if recipe.interpolation == "chebyshev" else 1)
        order = 1 if plan.survey.degenerate and plan.survey.rough_terminal else order
        mixed = knobs.stderr is not None and main.mean_effort > 14 * knobs.min_samples  # so the noise does not cancel
        near = (gap("main", "grid", mixed) + gap("main", "grid")) / 2
        found["grid"] = _extrapolate(near, gap("grid", "grid 2"), ratio, order)

    if "more steps" in tried:
        found["time step"] = Source(2.5 * gap("main", "more steps", True))
        if "paths" in tried:
            found["paths"] = Source(2.5 * gap("main", "paths", True))
    else:
        # Each step interpolates, so fewer steps also change the grid's error, which is counted already.
        def own(one: str, other: str) -> float:
            return max(gap(one, other, True) - found["grid"].error / 3, 0)

        ratio, near = knobs.steps / tried["steps"].knobs.steps, own("main", "steps")
        order, dynamics = {"euler": 1.0, "weak2": 2, "exact": 3}[knobs.path_scheme], plan.survey.dynamics
        if knobs.path_scheme == "weak2" and {axis for axis, _ in dynamics.root_walls} - set(dynamics.cir_axes):
            order = 1.3  # Steps next to such a wall converge slowly, and at first not even steadily.
        order = 0.5 if plan.survey.jumpy_paths else order
        far = own("steps", "steps 2")
        found["time step"] = both = _extrapolate(near, far, ratio, order)
        if "paths" in tried:
            time, paths = gap("main", "paths", True), gap("paths", "steps", True)
            share = paths / (time + paths) if 0 < time + paths < math.inf else 0.5
            found["time step"] = both._replace(error=both.error * (1 - share) if share < 1 else 0.0)
            found["paths"] = both._replace(error=both.error * share if share else 0.0)

    if plan.blurs_time:
        found["paths"] = Source(math.inf)

    base = "grid" if "grid" in tried else "main"
    if "polynomials" in tried:
        coarser = plan.written is None and tried["polynomials"].knobs.pieces < knobs.pieces
        found["polynomials"] = Source((0.5 if coarser else 1.5) * gap(base, "polynomials"))
    if "edge" in tried:
        found["box edge"] = Source((0.3 if plan.survey.fixed_box is None else 1.3) * gap(base, "edge"))
    if "sweeps" in tried:
        found["sweeps"] = Source(_SAFETY * gap(base, "sweeps", True))
    elif plan.settings.method == "picard" and not main.settled:
        found["sweeps"] = Source(main.changes[-1])
    if main.truncation:
        found["truncation"] = Source(main.truncation)
    return {name: each._replace(error=math.inf) if math.isnan(each.error) else each for name, each in found.items()}
