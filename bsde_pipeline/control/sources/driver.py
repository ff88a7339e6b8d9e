"""Errors from the driver's treatment: its local polynomials, Picard's sweeps, and truncation at a bound."""

import math
from collections.abc import Mapping
from dataclasses import replace

from bsde_pipeline.control.comparison import SAFETY, Comparison, Measured
from bsde_pipeline.control.outcome import Outcome
from bsde_pipeline.control.plan import Plan
from bsde_pipeline.control.sources.base import Found, Refinement, Source, Trials
from bsde_pipeline.control.sources.space import gap_on_cheap_grid, on_cheap_grid

_REFERENCE_PIECES = 32
"""Of the fit that written pieces are measured against."""
_MOST_PIECES = 1024
_SHARE_OF_COARSER, _SHARE_OF_FINER = 0.5, 1.5
"""Of the gap to such a trial. Half the pieces have at least three times the error, even at a kink."""
_SELF_CHECKING_SWEEPS = 3
"""With fewer, a pass cannot tell from its own changes how far it is from their limit."""


class Polynomials(Source):
    name = "polynomials"

    def weight(self, plan: Plan) -> float:
        return 0.15  # More pieces cost next to nothing.

    def settings(self, plan: Plan) -> Mapping[str, object]:
        given = plan.settings.polynomials
        return {"polynomials.pieces": given.pieces, "polynomials.coefficients": given.coefficients}

    def trials(self, plan: Plan, main: Outcome, earlier: Trials) -> Trials:
        base, pieces = on_cheap_grid(plan, earlier), plan.discretisation.pieces
        if plan.localisation.written is not None:
            return {self.name: replace(base, fitted=True, pieces=_REFERENCE_PIECES)}
        if "y" in plan.analysis.driver.uses:
            return {self.name: replace(base, pieces=pieces // 2 if pieces >= 4 else 4 * pieces)}
        return {}

    def estimate(self, passes: Comparison, earlier: Found) -> Measured | None:
        if self.name not in passes.tried:
            return None
        trial = passes.tried[self.name].discretisation
        coarser = not trial.fitted and trial.pieces < passes.plan.discretisation.pieces
        return Measured((_SHARE_OF_COARSER if coarser else _SHARE_OF_FINER) * gap_on_cheap_grid(passes, self.name))

    def refine(self, refinement: Refinement) -> None:
        pieces = math.ceil(refinement.draft.pieces * refinement.factor(self.name, 2, 4))
        refinement.draft = replace(refinement.draft, pieces=min(pieces, _MOST_PIECES))


class Sweeps(Source):
    name = "sweeps"

    def settings(self, plan: Plan) -> Mapping[str, object]:
        return {"sweeps": plan.discretisation.sweeps}

    def trials(self, plan: Plan, main: Outcome, earlier: Trials) -> Trials:
        sweeps = plan.discretisation.sweeps
        if plan.settings.method != "picard" or sweeps >= _SELF_CHECKING_SWEEPS:
            return {}
        return {self.name: replace(on_cheap_grid(plan, earlier), sweeps=sweeps + _SELF_CHECKING_SWEEPS)}

    def estimate(self, passes: Comparison, earlier: Found) -> Measured | None:
        if self.name in passes.tried:
            return Measured(SAFETY * gap_on_cheap_grid(passes, self.name, True))
        unsettled = passes.plan.settings.method == "picard" and not passes.main.settled
        return Measured(passes.main.changes[-1]) if unsettled else None


class Truncation(Source):
    name = "truncation"

    def settings(self, plan: Plan) -> Mapping[str, object]:
        return {"bound": plan.settings.bound}

    def estimate(self, passes: Comparison, earlier: Found) -> Measured | None:
        return Measured(passes.main.truncation) if passes.main.truncation else None
