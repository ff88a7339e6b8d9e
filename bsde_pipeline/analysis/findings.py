"""What a survey has found, as plain data, and the survey of a related problem that starts from it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bsde_pipeline.analysis.degenerate import DegenerateBoundaries
from bsde_pipeline.analysis.region import LIKELY, Region, probes
from bsde_pipeline.analysis.roughness import Roughness
from bsde_pipeline.analysis.survey import IN_DOMAIN, Survey
from bsde_pipeline.analysis.timeline import Timeline, Trace
from bsde_pipeline.arrays import Array
from bsde_pipeline.model.dynamics import Edge
from bsde_pipeline.problem import Problem, backward
from bsde_pipeline.problem.formulas.expression import Formula


class Findings(NamedTuple):
    horizon: float
    domain: Array
    timeline: Timeline
    region: Region
    """Without its sample of paths."""
    spreads: Array
    """About each coordinate's standard deviation over the horizon."""
    sizes: tuple[float, ...]
    payoffs: tuple[tuple[Roughness, ...], ...]
    """For each unknown."""
    formulas: tuple[str, ...] | None
    """The digests of what `payoffs` describes, unless a Python function is among that."""

    @classmethod
    def of(cls, survey: Survey) -> "Findings":
        return cls(
            survey.problem.horizon,
            survey.domain,
            survey.timeline,
            replace(survey.region, ends=np.empty(0)),
            spreads_of(survey),
            tuple(part.size for part in survey.parts),
            tuple(tuple(part.payoffs) for part in survey.parts),
            _payoff_formulas(survey.system.problem),
        )

    def lend(self, survey: Survey, problem: Problem, region: bool) -> None:
        """Spare a new survey the probing that need not be repeated, and whose rounding would make u jitter.

        With `region`, paths are taken to go where they went, if the domain and the horizon are the same.
        """
        same_box = survey.problem.horizon == self.horizon and np.array_equal(survey.domain, self.domain)
        same_payoffs = self.formulas is not None and self.formulas == _payoff_formulas(backward(problem))
        for part, size, payoffs in zip(survey.parts, self.sizes, self.payoffs, strict=True):
            part.size = size
            if same_box and same_payoffs:
                part.payoffs = list(payoffs)
        if same_box and region and not survey.problem.unknowns:  # A system has found its own by now.
            survey.region = replace(self.region, ends=probes(self.region.box(LIKELY - 1), IN_DOMAIN))

    def lend_timeline(self, survey: Survey) -> None:
        for part in (survey, *survey.parts):
            part.timeline = self.timeline
            for outdated in ("conditions", "system", "rough_times", "barred_times"):
                vars(part).pop(outdated, None)


RECORDS = (Findings, Timeline, Trace, Region, DegenerateBoundaries, Edge, Roughness)
"""The classes that findings are made of."""


def spreads_of(survey: Survey) -> Array:
    return np.asarray(survey.typical_volatility * np.sqrt(survey.problem.horizon))


def _payoff_formulas(problem: Problem) -> tuple[str, ...] | None:
    payoffs = [
        coefficient
        for equation in problem.equations
        for name, coefficient in equation.coefficients.items()
        if name.startswith(("terminal", "obstacle", "upper_obstacle", "events"))
    ]
    formulas = [payoff for payoff in payoffs if isinstance(payoff, Formula)]
    return tuple(formula.digest for formula in formulas) if len(formulas) == len(payoffs) else None
