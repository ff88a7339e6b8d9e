"""The sources of a pass's error, each measured and refined on its own."""

import math
from collections.abc import Mapping
from dataclasses import replace

from bsde_pipeline.accuracy.bar import SAMPLING, error_bar, room_beside
from bsde_pipeline.control.comparison import Comparison, Earlier, Measured
from bsde_pipeline.control.direct_plan import DirectPlan
from bsde_pipeline.control.outcome import Outcome
from bsde_pipeline.control.plan import Plan
from bsde_pipeline.control.quadrature_plan import QuadraturePlan
from bsde_pipeline.control.sources.base import Found, Refinement, Source
from bsde_pipeline.control.sources.driver import Polynomials, Sweeps, Truncation
from bsde_pipeline.control.sources.noise import Noise
from bsde_pipeline.control.sources.space import BoxEdge, GridSpacing
from bsde_pipeline.control.sources.time import InnerStep, PathStep, TimeStep
from bsde_pipeline.steppers.branching.mesh import NOISE_SHARE, Discretisation

_OF_TREES = (Noise(), GridSpacing(), TimeStep(), PathStep(), Polynomials(), BoxEdge(), Sweeps(), Truncation())
_OF_QUADRATURE = (Noise(), GridSpacing(), InnerStep(), BoxEdge(), Sweeps(), Truncation())
_SOURCES: Mapping[type[Plan], tuple[Source, ...]] = {
    Plan: _OF_TREES,
    QuadraturePlan: _OF_QUADRATURE,
    DirectPlan: (Noise(), GridSpacing(), BoxEdge()),
}

_NOISE_RESERVE, _BIAS_RESERVE = 1.3, 1.2
"""A source within its allowance keeps this multiple of its error, which may grow when others are refined."""
_OVERLAP_POWER = 1.5
"""The grid's error and the steps' add in this power, which takes up to a fifth off their sum. They seldom peak at one
place with one sign, and each step interpolates, so each one's trials also see some of the other. That is measured for
quadrature on cubic splines. Clipped quadratics err more erratically, and need the whole sum."""


def of(plan: Plan) -> dict[str, Source]:
    return {source.name: source for source in _SOURCES[type(plan)]}


def trials(plan: Plan, main: Outcome) -> dict[str, Plan]:
    changed: dict[str, Discretisation] = {}
    for source in of(plan).values():
        changed |= source.trials(plan, main, changed)
    return {name: replace(plan, discretisation=replace(each, trial=True)) for name, each in changed.items()}


def measure(passes: Comparison) -> dict[str, Measured]:
    found: dict[str, Measured] = {}
    for name, source in of(passes.plan).items():
        if (measured := source.estimate(passes, found)) is not None:
            found[name] = measured
    found = {name: each._replace(error=math.inf) if math.isnan(each.error) else each for name, each in found.items()}
    splined = type(passes.plan) is QuadraturePlan and passes.plan.discretisation.grid.interpolation == "cubic"
    return found | _overlapping(found) if splined else found


def _overlapping(found: Found) -> dict[str, Measured]:
    """The errors of the grid and of the steps, less what their sum counts twice."""
    pair = {name: found[name] for name in (GridSpacing.name, InnerStep.name)}
    if not 0 < (both := sum(each.error for each in pair.values())) < math.inf:
        return {}
    share = sum((each.error / both) ** _OVERLAP_POWER for each in pair.values()) ** (1 / _OVERLAP_POWER)
    return {name: each._replace(error=share * each.error) for name, each in pair.items()}


def total(found: Found) -> float:
    return error_bar({name: each.error for name, each in found.items()})


def refined(plan: Plan, main: Outcome, free: Found, aim: float, earlier: Earlier | None) -> Discretisation:
    """What should bring the bar of the `free` sources within `aim`."""
    refinement = Refinement(plan, main, free, aim, _allowances(plan, free, aim), plan.discretisation, earlier)
    # The grid and the noise follow from the steps, so they come last.
    for name in sorted(of(plan), key=lambda name: (name == SAMPLING, name == GridSpacing.name)):
        of(plan)[name].refine(refinement)
    return plan.finer_in_time(refinement.draft, refinement.more_steps, refinement.more_path_steps)


def _allowances(plan: Plan, found: Found, aim: float) -> dict[str, float]:
    """Share an error among the sources. What one does not need goes to the others."""
    allowed = {SAMPLING: NOISE_SHARE * aim}
    noise = min(allowed[SAMPLING], _NOISE_RESERVE * found[SAMPLING].error) if SAMPLING in found else 0.0
    left, weights = room_beside(noise, aim), {name: of(plan)[name].weight(plan) for name in found}
    biases = sorted(found.keys() - {SAMPLING}, key=lambda name: (found[name].error / weights[name], name))
    for index, name in enumerate(biases):
        allowed[name] = left * weights[name] / sum(weights[each] for each in biases[index:])
        left -= min(allowed[name], _BIAS_RESERVE * found[name].error)
    return allowed
