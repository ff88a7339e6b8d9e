"""Turn the knobs whose errors are too large, as far as their measured orders say is needed."""

import math
from collections.abc import Mapping
from dataclasses import replace

from bsde_pipeline.arrays import significant
from bsde_pipeline.grids import SPARSE_GRIDS
from bsde_pipeline.planning.accuracy import Source
from bsde_pipeline.planning.knobs import NOISE_SHARE, Knobs, noise_scaled, with_steps
from bsde_pipeline.planning.outcome import Outcome
from bsde_pipeline.planning.plan import Plan

_SHARES = {"grid": 0.35, "time step": 0.2, "paths": 0.3, "sampling": NOISE_SHARE, "polynomials": 0.05, "box edge": 0.05}
_MOST_STEPS_FOR_PATHS = 64
"""Up to this many steps, paths are refined by taking more steps, which also cuts the noise; beyond, by sub-steps."""


def fixed_by(plan: Plan, source: str) -> str | None:
    """The user's setting that keeps the solver from refining a source, if there is one."""
    given = plan.settings
    adaptive = given.grid.refine is not None
    settings = {
        "grid": {"grid.points": given.grid.points, "grid.level": None if adaptive else given.grid.level},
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
    }[source]
    settings |= {"grid.threshold": given.grid.threshold} if source == "grid" else {}
    return next((name for name, value in settings.items() if value is not None), None)


def allowances(found: Mapping[str, Source], aim: float) -> dict[str, float]:
    """Share an error among the sources. What one does not need goes to the others."""
    allowed, open_sources = {}, sorted(found, key=lambda name: found[name].error / _SHARES[name])
    for index, name in enumerate(open_sources):
        share = aim * _SHARES[name] / sum(_SHARES[each] for each in open_sources[index:])
        allowed[name] = share
        aim -= min(share, 1.3 * found[name].error)
    return allowed


def refined(plan: Plan, main: Outcome, free: Mapping[str, Source], aim: float) -> Knobs:
    """Knobs that should bring the sum of the `free` sources within `aim`."""
    knobs, survey, given = plan.knobs, plan.survey, plan.settings
    allowed = allowances(free, aim)
    excess = {name: each.error / allowed[name] for name, each in free.items() if each.error > allowed[name]}

    def factor(name: str, least_order: float, most: float) -> float:
        if name not in excess:
            return 1.0
        if math.isinf(excess[name]):
            return min(2.0, most)
        return min(max((1.25 * excess[name]) ** (1 / max(free[name].order, least_order)), 1.2), most)

    grid = knobs.grid
    if "grid" in excess and knobs.threshold is not None:
        knobs = replace(knobs, threshold=significant(knobs.threshold / factor("grid", 1, 4) ** 2))
    elif "grid" in excess and grid.kind == "sparse":
        grid = grid.finer() if grid.level < SPARSE_GRIDS[grid.interpolation].deepest else grid
    elif "grid" in excess:
        grid = grid.scaled(factor("grid", 3, {1: 4.0, 2: 2.5}.get(survey.problem.dimension, 1.8)))
    if "box edge" in excess:
        grid = replace(grid, reach=min(grid.reach + 1, len(survey.region.boxes) - 1))
    knobs = replace(knobs, grid=grid, pieces=min(math.ceil(knobs.pieces * factor("polynomials", 2, 4)), 1024))

    more_steps, path_total = factor("time step", 1.5, 4), knobs.steps * knobs.path_steps * factor("paths", 1.5, 4)
    if "paths" in excess:
        more_steps = max(more_steps, min(path_total, _MOST_STEPS_FOR_PATHS) / knobs.steps)
    if "sampling" in excess:
        if main.capped:  # Shorter steps cut the noise far faster than more samples do.
            more_steps = max(more_steps, min(excess["sampling"] ** 0.4, 2))
        knobs = knobs if main.capped and excess["sampling"] < 2 else noise_scaled(knobs, 0.8 / min(excess["sampling"], 30))
    if main.capped and given.sampling.max_samples is None:
        knobs = replace(knobs, max_samples=4 * knobs.max_samples if "sampling" in excess else knobs.max_samples)
    steps = given.steps or 4 * math.ceil(knobs.steps * more_steps / 4)
    if given.sampling.stderr is None:
        knobs = noise_scaled(knobs, math.sqrt(knobs.steps / steps))
    return with_steps(survey, given, knobs, steps, path_total)
