"""Which stepper takes a problem, and why."""

from collections.abc import Iterator
from typing import NamedTuple

from bsde_pipeline.analysis.probing import analyse
from bsde_pipeline.analysis.survey import Survey
from bsde_pipeline.errors import InputError
from bsde_pipeline.problem import Problem
from bsde_pipeline.problem.settings import Settings, paper_settings
from bsde_pipeline.steppers.interface import Refusal, Stepper

BRANCHING, QUADRATURE, IMPLICIT = "branching", "quadrature", "implicit"

_MOST_FOR_IMPLICIT, _MOST_FOR_QUADRATURE = 3, 5
"""Dimensions. Above the second, a Gauss rule has as many nodes as trees need samples."""
_MOST_STEPS_FOR_PULSES = 512
"""A driver that needs more to resolve its pulses is cheaper with trees, which meet them at random times."""


class Choice(NamedTuple):
    stepper: Stepper
    """On its first mesh."""
    reason: str


def choose(problem: Problem, settings: Settings) -> Choice:
    """All that is wrong with the problem or the settings is raised here, before any work."""
    survey, named = Survey(problem, settings), settings.stepper != "auto"
    refusals: dict[str, str] = {}
    for name, reason in [(settings.stepper, "solver.stepper names it")] if named else _preferences(survey, settings):
        try:
            stepper = _method(name).first(survey, settings)
        except Refusal as refusal:
            refusals.setdefault(name, f"{name} cannot take {refusal}")
        else:
            return Choice(stepper, "; ".join([*refusals.values(), reason]))
    if not named:
        raise InputError(f"solver: no stepper takes this problem with these settings: {'; '.join(refusals.values())}.")
    others = [
        f'"{name}"'
        for name in (IMPLICIT, BRANCHING, QUADRATURE)
        if name not in refusals and _takes(name, survey, settings)
    ]
    mend = f"Use {' or '.join(others)}, or remove it." if others else "Nor can any other with these settings."
    raise InputError(f"solver.stepper: {refusals[settings.stepper]}. {mend}")


def _preferences(survey: Survey, settings: Settings) -> Iterator[tuple[str, str]]:
    """Steppers from the first choice to the last, each with the reason for its place."""
    d = survey.problem.dimension
    if given := paper_settings(settings):
        yield BRANCHING, f"solver.{given[0]} is one of the paper's settings"
    elif d <= _MOST_FOR_IMPLICIT:
        yield IMPLICIT, "it is the fastest on a full grid in up to three dimensions"
    if not given and d <= _MOST_FOR_QUADRATURE and _is_smooth(survey, settings):
        yield QUADRATURE, "it is the fastest here, since the coefficients are continuous"
    if not given:
        yield BRANCHING, "sampled trees suit this dimension and these coefficients"
    for name in (QUADRATURE, IMPLICIT):
        yield name, "it is the next that can"


def _is_smooth(survey: Survey, settings: Settings) -> bool:
    """Whether a Gauss rule can integrate its coefficients."""
    analysis = analyse(survey, settings)
    return not analysis.discontinuous_coefficients and analysis.timeline.driver.steps <= _MOST_STEPS_FOR_PULSES


def _takes(name: str, survey: Survey, settings: Settings) -> bool:
    try:
        _method(name).first(survey, settings)
    except InputError:
        return False
    return True


def _method(name: str) -> type[Stepper]:
    """Each is imported only when it is needed, since that takes a noticeable time."""
    if name == IMPLICIT:
        from bsde_pipeline.steppers.implicit.stepper import Implicit

        return Implicit
    if name == QUADRATURE:
        from bsde_pipeline.steppers.quadrature.stepper import Quadrature

        return Quadrature
    from bsde_pipeline.steppers.branching.stepper import Branching

    return Branching
