"""Turn the knobs whose errors are too large, as far as their measured orders say is needed."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bsde_pipeline.arrays import Array, significant
from bsde_pipeline.branching.reduced import LEAST_SAMPLES
from bsde_pipeline.grids import SparseGrid
from bsde_pipeline.grids.refinement import refine
from bsde_pipeline.planning.accuracy import Source
from bsde_pipeline.planning.first_grid import first_recipe
from bsde_pipeline.planning.knobs import NOISE_SHARE, Knobs, noise_scaled, noise_target, with_steps
from bsde_pipeline.planning.outcome import Outcome
from bsde_pipeline.planning.plan import Plan
from bsde_pipeline.settings import GridSettings

_WEIGHTS = {"time step": 1.0, "paths": 1.0, "polynomials": 0.15, "box edge": 0.2}
"""How an error is shared out: by what it costs to refine each source. The grid weighs in with its dimension."""
_MOST_STEPS_FOR_PATHS = 64
"""Up to this many steps, paths are refined by more steps, which also cuts the noise. Beyond, they get sub-steps, unless
those would add the noise of Lévy areas."""


def fixed_by(plan: Plan, source: str) -> str | None:
    """The user's setting that keeps the solver from refining a source, if there is one."""
    given = plan.settings
    adaptive = given.grid.refine is not None
    by_source: dict[str, dict[str, object]] = {
        "grid": {
            "grid.points": given.grid.points,
            "grid.level": None if adaptive else given.grid.level,
            "grid.threshold": given.grid.threshold,
        },
        "time step": {"steps": given.steps},
        "paths": {"paths.step": given.paths.step},
        "sampling": {"sampling.stderr": given.sampling.stderr},
        "polynomials": {
            "polynomials.pieces": given.polynomials.pieces,
            "polynomials.coefficients": given.polynomials.coefficients,
        },
        "box edge": {"grid.box": given.grid.box},
        "sweeps": {"sweeps": plan.knobs.sweeps},
        "truncation": {"bound": given.bound},
    }
    return next((name for name, value in by_source[source].items() if value is not None), None)


def allowances(found: Mapping[str, Source], aim: float, dimension: int) -> dict[str, float]:
    """Share an error among the sources. What one does not need goes to the others."""
    allowed = {"sampling": NOISE_SHARE * aim}
    noise = min(allowed["sampling"], 1.3 * found["sampling"].error) if "sampling" in found else 0.0
    left, weights = math.sqrt(aim**2 - noise**2), _WEIGHTS | {"grid": 0.7 * dimension}
    biases = sorted(found.keys() - {"sampling"}, key=lambda name: (found[name].error / weights[name], name))
    for index, name in enumerate(biases):
        allowed[name] = left * weights[name] / sum(weights[each] for each in biases[index:])
        left -= min(allowed[name], 1.2 * found[name].error)
    return allowed


def refined(plan: Plan, main: Outcome, free: Mapping[str, Source], aim: float) -> Knobs:
    """Knobs that should bring the sum of the `free` sources within `aim`."""
    knobs, survey, given = plan.knobs, plan.survey, plan.settings
    allowed = allowances(free, aim, survey.problem.dimension)
    excess = {name: each.error / allowed[name] for name, each in free.items() if each.error > allowed[name]}
    if "sampling" in excess and "grid" in excess and free["grid"].error < free["sampling"].error / 2:
        del excess["grid"]  # So much noise leaks into the grid's estimate that it says nothing yet.

    def factor(name: str, least_order: float, most: float) -> float:
        if name not in excess:
            return 1.0
        if math.isinf(excess[name]):
            return min(2.0, most)
        return min(max((1.5 * excess[name]) ** (1 / max(free[name].order, least_order)), 1.2), most)

    grid = knobs.grid
    if "grid" in excess and knobs.threshold is not None:
        knobs = replace(knobs, threshold=significant(knobs.threshold / factor("grid", 1, 4) ** 2))
    elif "grid" in excess and grid.kind == "sparse":
        grid = grid.finer()
        # Chebyshev polynomials that converge this slowly have met a solution that is not smooth.
        if free["grid"].order < 1.5 and given.grid == GridSettings(box=given.grid.box) and survey.problem.dimension < 5:
            grid = first_recipe(survey, GridSettings(kind="full", box=given.grid.box), aim, generous=True)
    elif "grid" in excess:
        most = factor("grid", 3, {1: 4.0, 2: 2.5}.get(survey.problem.dimension, 1.8))
        shares = np.nan_to_num(main.roughness / main.roughness.max(), nan=1.0) ** 0.25  # Smooth axes need less.
        grid = grid.scaled(np.maximum(most * np.minimum(1.2 * shares, 1), 1))
    if "box edge" in excess:
        grid = replace(grid, reach=min(grid.reach + 1, len(survey.region.boxes) - 1))
    knobs = replace(knobs, grid=grid, pieces=min(math.ceil(knobs.pieces * factor("polynomials", 2, 4)), 1024))

    more_steps, path_total = factor("time step", 1.5, 4), knobs.steps * knobs.path_steps * factor("paths", 1.5, 4)
    if "paths" in excess:
        most = _MOST_STEPS_FOR_PATHS if survey.dynamics.separable else math.inf
        more_steps = max(more_steps, min(path_total, most) / knobs.steps)
    if "sampling" in excess and knobs.stderr is None:
        more_steps = max(more_steps, 1 if given.steps else min(excess["sampling"] ** 0.4, 2))
        if excess["sampling"] > 0.8 * more_steps**1.5 or given.steps:
            least = min(4 * knobs.min_samples, given.sampling.max_samples or 2**20)
            knobs = replace(
                knobs, min_samples=least, max_samples=given.sampling.max_samples or max(4 * least, knobs.max_samples)
            )
    elif "sampling" in excess:
        if main.capped:  # Shorter steps cut the noise far faster than more samples do.
            more_steps = max(more_steps, min(excess["sampling"] ** 0.4, 3))
        # The target is lowered only if it, and not the cap, let the noise through.
        due = noise_target(allowed["sampling"] / NOISE_SHARE, knobs.steps) / (knobs.stderr or 1)
        knobs = noise_scaled(knobs, min(due, 1) if main.capped else 0.8 / min(excess["sampling"], 30))
    elif (
        "sampling" in free
        and free["sampling"].error < allowed["sampling"] / 8 * more_steps**1.5
        and not survey.rough_driver
    ):
        knobs = replace(knobs, min_samples=max(knobs.min_samples // 4, LEAST_SAMPLES))
    if main.capped and given.sampling.max_samples is None:
        knobs = replace(knobs, max_samples=4 * knobs.max_samples if "sampling" in excess else knobs.max_samples)
    steps = given.steps or 4 * math.ceil(knobs.steps * more_steps / 4)
    if given.sampling.stderr is None:
        knobs = noise_scaled(knobs, math.sqrt(knobs.steps / steps))
    return with_steps(survey, given, knobs, steps, path_total)


def grown(plan: Plan, surpluses: Array) -> Plan | None:
    """The plan with its adaptive grid refined once, or None if nothing is left to refine."""
    knobs = plan.knobs
    if knobs.threshold is None or not isinstance(plan.grid, SparseGrid) or not (surpluses > knobs.threshold).any():
        return None
    nodes = refine(plan.grid, surpluses > knobs.threshold, str(plan.settings.grid.refine)).nodes
    if len(nodes) == plan.grid.size:
        return None
    return replace(plan, knobs=replace(knobs, grid=replace(knobs.grid, nodes=nodes)))
