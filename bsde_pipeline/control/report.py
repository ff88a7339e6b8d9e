"""The result of a search: which pass to keep, how good it is, and what the user must be told."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bsde_pipeline.accuracy.bar import DEFAULT_BUDGET, NOISE_MARGIN
from bsde_pipeline.arrays import Array, significant
from bsde_pipeline.control import sources
from bsde_pipeline.control.comparison import Comparison, Measured
from bsde_pipeline.control.estimates import estimates
from bsde_pipeline.control.outcome import Outcome
from bsde_pipeline.control.plan import Plan
from bsde_pipeline.control.reach import better_without_grid
from bsde_pipeline.control.sources.base import Found
from bsde_pipeline.errors import place
from bsde_pipeline.model.faces import ABSORBING
from bsde_pipeline.steppers.branching.first_grid import misfit

CROSS_CHECK = "cross-check"

_COSTLY_DIMENSION = 4
_CONTRADICTION = 2
"""Three points need not hold the largest error."""
_NOTABLE_TRUNCATION, _NOTABLE_MISFIT = 1e-3, 0.02
"""Shares of the solution's size above which a single pass warns: three digits, and plainly visible in a plot."""
_VERBS = {
    "paths.step": "Lower",
    "sampling.stderr": "Lower",
    "grid.threshold": "Lower",
    "grid.box": "Widen",
    "polynomials.coefficients": "Improve",
}


@dataclass(frozen=True)
class Report:
    plan: Plan
    outcome: Outcome
    sources: Found = field(default_factory=dict)
    tolerance: float | None = None
    stopped: str | None = None
    """Why the search ended short of its aim: "budget", "fixed" or "stalled"."""
    blow_up: str | None = None
    passes: Comparison | None = None
    contradiction: str | None = None
    """What the cross-check found, if it disagrees."""

    @property
    def error(self) -> float:
        return sources.total(self.sources) if self.sources else math.nan

    @property
    def met(self) -> bool:
        return self.tolerance is not None and self.error <= self.tolerance and not self.contradiction

    @property
    def status(self) -> str:
        return "blow-up" if self.blow_up else "unmet" if self.sources and not self.met else "complete"

    @property
    def largest(self) -> str:
        return max(self.sources, key=lambda name: self.sources[name].error)

    def contradicted(self, x: Array, solved: float, sampled: float, stderr: float) -> "Report":
        """With what fresh paths from x have shown, which the bar must then cover."""
        found = {
            **self.sources,
            CROSS_CHECK: Measured(_CONTRADICTION * (abs(sampled - solved) + NOISE_MARGIN * stderr)),
        }
        doubt = (
            f"Fresh paths from {place(0, x)} give {sampled:.6g} ± {stderr:.2g} (one standard error), but the grid "
            f"gives {solved:.6g}. All passes have missed something, such as a brief event, a narrow spike or a far "
            "payoff, so do not rely on this result. Write a brief event under [[problem.events]], give a spike enough "
            "solver.grid.points, or widen solver.grid.box; 'bsde estimate' gives a second opinion."
        )
        return replace(self, sources=found, contradiction=doubt)

    def notes(self) -> list[str]:
        """What the solver made of coefficients that leave the problem open."""
        analysis, said = self.plan.analysis, []
        for face in (each for each in analysis.faces if each.kind == ABSORBING):
            at = significant(face.position + face.outward * 1e-11 * float(np.ptp(analysis.domain[face.axis])), 8)
            said.append(
                f"The drift or the diffusion is singular or undefined at x[{face.axis}] = {round(at, 12) + 0.0:g}, "
                "which paths reach. They are stopped there: that coordinate stays at the edge from then on."
            )
        if analysis.region.far_rates is not None:
            said.append(
                "The volatility grows faster than x, so the far field matters and the equation may have several "
                "solutions. This is the one that is an expectation over paths."
            )
        return said

    def brief(self) -> str:
        size = f"{self.plan.grid.size:,} points, {self.plan.discretisation.steps} steps"
        return f"{size}, error {self.error:.1e} (largest: {self.largest})"

    def as_json(self) -> dict[str, Any]:
        """JSON for the store. An error that could not be bounded is null."""
        outcome = self.outcome
        return {
            "tolerance": self.tolerance,
            "error": self.error if math.isfinite(self.error) else None,
            "sources": {name: each.error if math.isfinite(each.error) else None for name, each in self.sources.items()},
            **({} if self.passes is None else {"estimates": estimates(self.passes)}),
            "capped": outcome.capped,
            "truncated": outcome.truncated,
            "sweep_changes": outcome.changes,
            "notes": self.notes(),
            "warnings": self.warnings(),
        }

    def warnings(self) -> list[str]:
        if fatal := self.blow_up or self.contradiction:
            return [fatal]
        plan, outcome, said = self.plan, self.outcome, []
        analysis, given = plan.analysis, plan.settings
        if self.status == "unmet":
            said.append(self._shortfall())
        elif self.stopped:
            said.append("The budget ended the grid's refinement early. Raise solver.budget or solver.grid.threshold.")
        if outcome.capped and (not self.sources or given.sampling.stderr is not None):
            said.append(
                f"Sampling hit the cap at {outcome.capped:,} points over all steps, with a standard error of up to "
                f"{outcome.worst_stderr:.2g} against a target of {plan.discretisation.stderr:.2g}. The variable "
                "'capped' marks them. Raise solver.sampling.max_samples or solver.steps."
            )
        if not self.sources and outcome.truncation > _NOTABLE_TRUNCATION * analysis.size:
            said.append(
                f"Truncation at M = {given.bound:g} changed {outcome.truncated:,} values, by up to about "
                f"{outcome.truncation:.2g} in all. If the solution can pass M, raise solver.bound."
            )
        if (
            not self.sources
            and not analysis.rough_terminal
            and (miss := misfit(analysis, plan.grid)) > _NOTABLE_MISFIT * analysis.size
        ):
            said.append(f"The grid is too coarse: it misses g by {miss:.2g}. Refine it, or set solver.tolerance.")
        if not self.sources and plan.blurs_time:
            said.append("The drift or the diffusion changes faster than the paths' step. Lower solver.paths.step.")
        near, box = analysis.region.box(2), plan.grid.box
        if not self.sources and ((near[:, 0] < box[:, 0]) | (near[:, 1] > box[:, 1])).any():
            said.append("Paths often leave solver.grid.box, so values near its edge are off. Widen it, or remove it.")
        if not self.sources and given.method == "picard" and outcome.changes and not outcome.settled:
            said.append(f"The last sweep still changed u by {outcome.changes[-1]:.2g}. Raise solver.sweeps.")
        return said

    def _shortfall(self) -> str:
        plan, name = self.plan, self.largest
        setting = sources.of(plan)[name].blamed(plan, self.outcome)
        if name == "box edge" and plan.analysis.region.far_rates is not None and plan.analysis.fixed_box is None:
            advice = (
                "The volatility grows faster than x, so the far field decides this much of the answer. Raise "
                "solver.tolerance above the error; or for a payoff that grows like x, solve for a bounded one."
            )
        elif plan.analysis.jumpy_obstacle and setting is None:
            advice = (
                "An obstacle with a jump acts as a barrier, at which steps converge slowly. End the domain there, and "
                "give that face its value in [problem.boundary]."
            )
        elif setting is not None:
            advice = f"{_VERBS.get(setting, 'Raise')} solver.{setting}, or remove it so that the solver chooses."
        else:
            key = next(iter(sources.of(plan)[name].settings(plan)))
            budget = plan.settings.budget or DEFAULT_BUDGET
            advice = (
                f"Refining it would pass the budget of {budget:g} core-seconds. Raise solver.budget or solver.tolerance"
                if self.stopped == "budget"
                else "Refining no longer lowers the error. Raise solver.tolerance"
            ) + f", or set solver.{key} yourself."
            if better_without_grid(plan.analysis.problem, _COSTLY_DIMENSION):
                advice += " For single points, 'bsde estimate' needs no grid."
        return (
            f"The tolerance of {self.tolerance:.2g} was not met: the error may be {self.error:.2g}. "
            f"Its largest source is {name}, at {self.sources[name].error:.2g}. {advice}"
        )
