"""Estimate each source of a pass's error on its own, from trial passes in which one knob is changed.

Trials share the main pass's seed, so that little noise enters their differences from it.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.grids import SparseGrid
from bsde_pipeline.grids.refinement import refine
from bsde_pipeline.planning.gridding import GridRecipe
from bsde_pipeline.planning.knobs import NOISE_MARGIN, Knobs, noise_scaled
from bsde_pipeline.planning.outcome import Outcome
from bsde_pipeline.planning.plan import Plan
from bsde_pipeline.planning.region import FARTHEST, probes

_SAFETY = 1.25
_GRID_RATIO = 1.5


class Source(NamedTuple):
    error: float
    order: float = 2.0
    """How fast the error was seen to fall with its knob. On a sparse grid, per level as a power of 2."""


def trials(plan: Plan, main: Outcome | None) -> dict[str, Plan]:
    """The trial passes by name. A name ending in 2 takes its change twice. An adaptive grid needs `main`."""
    knobs, survey = plan.knobs, plan.survey
    changed: dict[str, Knobs] = {}

    if main is not None and isinstance(plan.grid, SparseGrid) and knobs.threshold is not None:
        nodes = refine(plan.grid, main.surpluses > knobs.threshold / 8, str(plan.settings.grid.refine)).nodes
        changed["finer grid"] = replace(knobs, grid=replace(knobs.grid, nodes=nodes))
    elif (coarse := _coarser(knobs.grid)) is None:
        changed["finer grid"] = replace(knobs, grid=knobs.grid.finer())
    else:
        changed["grid"] = replace(knobs, grid=coarse)
        if (coarsest := _coarser(coarse)) is not None:
            changed["grid 2"] = replace(knobs, grid=coarsest)

    # Halving the steps with the paths' own step kept, and then without, tells the two apart.
    total, exact = knobs.steps * knobs.path_steps, knobs.path_scheme == "exact"
    for name, factor in (("", 2), (" 2", 4)) if knobs.steps > 1 else ((" finer", 0.5),):
        if knobs.steps >= factor:
            steps = round(knobs.steps / factor)
            longer = noise_scaled(replace(knobs, steps=steps), max(factor / 2, 1))
            changed["time" + name] = replace(longer, path_steps=1 if exact else max(1, round(total / steps)))
            if not exact:
                changed["paths" + name] = replace(longer, path_steps=knobs.path_steps * (2 if total < steps else 1))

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
    return {name: Plan(survey, plan.settings, each) for name, each in changed.items()}


def _coarser(recipe: GridRecipe) -> GridRecipe | None:
    if recipe.kind == "sparse":
        return replace(recipe, level=recipe.level - 1) if recipe.level > 1 else None
    coarse = recipe.scaled(1 / _GRID_RATIO)
    return coarse if all(few < many for few, many in zip(coarse.points, recipe.points, strict=True)) else None


class _Comparison:
    """Passes' values at time 0 on points all over the domain. A pass that failed is missing."""

    def __init__(self, passes: Mapping[str, tuple[Plan, Outcome]]) -> None:
        plan = passes["main"][0]
        inside = plan.grid.points[:, plan.in_domain]
        x = np.hstack([probes(plan.survey.domain, 4096), inside[:, :: max(1, inside.shape[1] // 4096)]])
        self.values: dict[str, Array] = {name: each.grid.fit(outcome.u)(x) for name, (each, outcome) in passes.items()}
        self.noise = {name: np.abs(each.grid.fit(outcome.noise)(x)) for name, (each, outcome) in passes.items()}

    def gap(self, one: str, other: str, independent: bool = False) -> float:
        """The largest difference between two passes; less its usual noise, if they share no random numbers."""
        if one not in self.values or other not in self.values:
            return math.inf
        noise = np.hypot(self.noise[one], self.noise[other]) if independent else 0.0
        return max(float((np.abs(self.values[one] - self.values[other]) - noise).max()), 0.0)


def _extrapolate(near: float, far: float, ratio: float, best_order: float) -> Source:
    """The error of the finest of three passes, from the gap to the next (`near`) and from that to the coarsest.

    The gaps' ratio shows the order. It is trusted only up to the method's own, and a gap far smaller than that order
    allows is taken for luck.
    """
    best = ratio**best_order
    if not math.isfinite(far) or near == 0:
        return Source(_SAFETY * near / (ratio**1.5 - 1))
    near = max(near, far / (4 * best))
    gain = min(max(far / near, ratio**0.7), best)
    return Source(_SAFETY * near / (gain**0.85 - 1), math.log(gain, ratio))


def sources(plan: Plan, main: Outcome, tried: Mapping[str, Plan], results: Mapping[str, Outcome]) -> dict[str, Source]:
    """The error of u(0, ·) on the domain, by source. Their sum is the error bar."""
    compare = _Comparison({"main": (plan, main), **{name: (tried[name], results[name]) for name in results}})
    gap, knobs, recipe = compare.gap, plan.knobs, plan.knobs.grid
    rounding = 1e-15 * main.steps * float(np.abs(compare.values["main"]).max())
    found = {"sampling": Source(NOISE_MARGIN * float(compare.noise["main"].max()) + rounding)}

    if "finer grid" in tried:
        unrefined = main.surpluses[main.surpluses <= (knobs.threshold or 0) / 8].max(initial=0)
        found["grid"] = Source(2 * gap("main", "finer grid") + float(unrefined))
    elif recipe.kind == "sparse":
        found["grid"] = _extrapolate(gap("main", "grid"), gap("grid", "grid 2"), 2, _ORDERS[recipe.interpolation])
    else:
        ratio = (recipe.points[0] - 1) / (tried["grid"].knobs.grid.points[0] - 1)
        order = _ORDERS[recipe.interpolation] * (1.5 if recipe.interpolation == "chebyshev" else 1)
        found["grid"] = _extrapolate(gap("main", "grid"), gap("grid", "grid 2"), ratio, order)

    if "time finer" in tried:
        found["time step"] = Source(2.5 * gap("main", "time finer", True))
        if "paths finer" in tried:
            found["paths"] = Source(2.5 * gap("time finer", "paths finer"))
    else:
        # Each step interpolates, so fewer steps also change the grid's error, which is counted already.
        shared = found["grid"].error / 3
        near, far = (max(gap(*pair, True) - shared, 0) for pair in (("main", "time"), ("time", "time 2")))
        ratio = knobs.steps / tried["time"].knobs.steps
        found["time step"] = _extrapolate(near, far, ratio, 2.5)
        if "paths" in tried:
            near = gap("time", "paths", True)
            far = max(gap("time 2", "paths 2", True) - near, 0)
            found["paths"] = _extrapolate(near, far, ratio, 1 if knobs.path_scheme == "euler" else 2)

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


_ORDERS = {"cubic": 4, "quadratic": 3, "chebyshev": 4}
