"""Which stepper takes a problem, and why."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple

from bsde_pipeline.analysis.probing import Analysis, analyse, is_stiff
from bsde_pipeline.analysis.survey import Survey
from bsde_pipeline.analysis.systems import survey_of
from bsde_pipeline.errors import InputError
from bsde_pipeline.problem import Problem
from bsde_pipeline.problem.settings import Settings, paper_settings
from bsde_pipeline.steppers.interface import Refusal, Stepper

BRANCHING, QUADRATURE, IMPLICIT = "branching", "quadrature", "implicit"

_FEWEST_FOR_QUADRATURE = 3
_MOST_FOR_IMPLICIT, _MOST_FOR_FULL_GRIDS = 4, 5
"""Dimensions. Up to the first, finite differences are as fast as any step on a sparse grid. Above the second, a full
grid is too large, and a Gauss rule has as many nodes as trees need samples."""


class Choice(NamedTuple):
    stepper: Stepper
    """On its first mesh."""
    reason: str


def choose(problem: Problem, settings: Settings, check: Callable[[Stepper], None] = lambda stepper: None) -> Choice:
    """All that is wrong with the problem or the settings is raised here, before any work. `check` may refuse too."""
    survey, named = survey_of(problem, settings), settings.stepper != "auto"
    analysis, refusals = cache(partial(analyse, survey, settings)), dict[str, str]()
    order = (
        [(settings.stepper, "solver.stepper names it")] if named else _preferences(problem, survey, analysis, settings)
    )
    for name, reason in order:
        try:
            _check_features(name, problem)
            follows_paths = name != IMPLICIT and not problem.equations[0].boundary
            stepper = _method(name, problem).first(analysis() if follows_paths else survey, settings)
            check(stepper)
        except Refusal as refusal:
            refusals.setdefault(name, f"{name} cannot take {refusal}")
        else:
            return Choice(stepper, "; ".join([*refusals.values(), reason]))
    if not named:
        changed = [f"solver.{key}" for key in ["grid"] * _asks_for_global_grid(settings) + paper_settings(settings)]
        mend = f" Change or remove {' or '.join(changed)}." if changed else ""
        said = "; ".join(refusals.values())
        raise InputError(f"solver: no stepper takes this problem with these settings: {said}.{mend}")
    others = [
        f'"{name}"'
        for name in (IMPLICIT, BRANCHING, QUADRATURE)
        if name not in refusals and _takes(name, survey, settings)
    ]
    mend = f"Use {' or '.join(others)}, or remove it." if others else "Nor can any other with these settings."
    raise InputError(f"solver.stepper: {refusals[settings.stepper]}. {mend}")


def first_of(name: str, problem: Problem, settings: Settings) -> Stepper:
    """The stepper of this name on its first mesh, or its `Refusal`."""
    _check_features(name, problem)
    return _method(name, problem).first(survey_of(problem, settings), settings)


def _preferences(
    whole: Problem, survey: Survey, analysis: Callable[[], Analysis], settings: Settings
) -> Iterator[tuple[str, str]]:
    """Steppers from the first choice to the last, each with the reason for its place."""
    problem, d = survey.problem, survey.problem.dimension
    if feature := for_implicit_alone(whole):
        yield IMPLICIT, f"only implicit takes {feature}"
    elif _coupled(problem):
        if given := paper_settings(settings):
            yield BRANCHING, f"solver.{given[0]} is one of the paper's settings"
        elif d <= _MOST_FOR_IMPLICIT:
            yield IMPLICIT, "it is the fastest on a full grid"
        yield BRANCHING, "sampled trees suit this dimension"
    elif given := paper_settings(settings):
        if d <= _MOST_FOR_IMPLICIT and (survey.driver.uses_gradient or problem.has_conditions) and is_stiff(survey):
            yield IMPLICIT, "the driver is stiff, and trees would need very short steps"
        yield BRANCHING, f"solver.{given[0]} is one of the paper's settings"
    elif not problem.boundary:
        if _FEWEST_FOR_QUADRATURE <= d <= _MOST_FOR_FULL_GRIDS:
            if _only_discounts_a_kink(survey) and analysis().dynamics.affine is not None:
                yield QUADRATURE, "it is the fastest here, since one step with exact paths spans each stretch of time"
            elif not survey.rough_times and (d > _MOST_FOR_IMPLICIT or _asks_for_global_grid(settings)):
                yield QUADRATURE, "it is the fastest for smooth data on such a grid, or in so many dimensions"
        if d == 1 and survey.transports:
            yield QUADRATURE, "it follows the drift, which far outweighs the noise"
            if not survey.scales.nonlinearity:
                yield BRANCHING, "its paths follow the drift, which far outweighs the noise"
        if d <= _MOST_FOR_FULL_GRIDS:
            yield IMPLICIT, "it is the fastest on a full grid"
        yield BRANCHING, "sampled trees suit this dimension and these coefficients"
    yield IMPLICIT, "only implicit takes faces and singular edges"
    yield BRANCHING, "only branching takes every kind of grid"


def _coupled(problem: Problem) -> str:
    """What it has beyond one equation with continuous paths."""
    return "a system" if problem.unknowns else "jumps" if problem.jumps else ""


def for_implicit_alone(problem: Problem) -> str:
    return problem.feedback or "an infinite horizon" * problem.frame.steady or "a region" * problem.has_region


def _check_features(name: str, problem: Problem) -> None:
    if name != IMPLICIT and (feature := for_implicit_alone(problem) or _coupled(problem) * (name == QUADRATURE)):
        raise Refusal(feature)


def _only_discounts_a_kink(survey: Survey) -> bool:
    """Whether f = r·y, g or an event is rough, and nothing else acts on u."""
    held = survey.problem.obstacle or survey.problem.upper_obstacle or survey.faces
    return survey.scales.discounts_only and bool(survey.rough_times) and not held


def _asks_for_global_grid(settings: Settings) -> bool:
    return settings.grid.kind == "sparse" or bool(settings.grid.level) or settings.grid.interpolation == "chebyshev"


def _takes(name: str, survey: Survey, settings: Settings) -> bool:
    try:
        _check_features(name, survey.system.problem)
        _method(name, survey.problem).first(survey, settings)
    except InputError:
        return False
    return True


def _method(name: str, problem: Problem) -> type[Stepper]:
    """Each is imported only when it is needed, since that takes a noticeable time."""
    if name == IMPLICIT:
        from bsde_pipeline.steppers.implicit.stepper import Implicit

        return Implicit
    if name == QUADRATURE:
        from bsde_pipeline.steppers.quadrature.stepper import Quadrature

        return Quadrature
    if _coupled(problem):
        from bsde_pipeline.steppers.branching.multitype.stepper import MultiTypeBranching

        return MultiTypeBranching
    from bsde_pipeline.steppers.branching.stepper import Branching

    return Branching
