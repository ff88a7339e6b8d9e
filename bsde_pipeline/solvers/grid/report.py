"""The result of a search: which pass to keep, how good it is, and what the user must be told."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bsde_pipeline.accuracy.bar import DEFAULT_BUDGET, NOISE_MARGIN, THREE_DIGITS, error_bar
from bsde_pipeline.accuracy.ladder import Measured
from bsde_pipeline.arrays import significant
from bsde_pipeline.errors import place
from bsde_pipeline.solvers.grid.comparison import Comparison
from bsde_pipeline.solvers.grid.crosscheck import Disagreement
from bsde_pipeline.solvers.grid.estimates import estimates
from bsde_pipeline.solvers.grid.reach import better_without_grid
from bsde_pipeline.solvers.grid.solved import Solved
from bsde_pipeline.steppers.interface import Stepper

CROSS_CHECK = "cross-check"
_COSTLY_DIMENSION = 4
_CONTRADICTION = 2
"""Three points need not hold the largest error."""
_LEAST_SIZE = 1e-6
"""Of the size that the analysis expected, for the default tolerance of a solution that vanishes on the domain."""
_VERBS = {
    "paths.step": "Lower",
    "sampling.stderr": "Lower",
    "grid.threshold": "Lower",
    "grid.box": "Widen",
    "polynomials.coefficients": "Improve",
}


def total(found: Mapping[str, Measured]) -> float:
    return error_bar({axis: measured.error for axis, measured in found.items()})


@dataclass(frozen=True)
class Report:
    solved: Solved
    sources: Mapping[str, Measured] = field(default_factory=dict)
    tolerance: float | None = None
    stopped: str | None = None
    """Why the search ended short of its aim: "budget", "points", "fixed", "stalled" or "overflow"."""
    blow_up: str | None = None
    passes: Comparison | None = None
    contradiction: str | None = None
    """What the cross-check found, if it disagrees."""

    @classmethod
    def of(cls, passes: Comparison) -> "Report":
        report = cls(passes.main, passes.at_start(), passes=passes)
        return replace(report, tolerance=report.stepper.settings.tolerance or significant(THREE_DIGITS * report.size))

    @property
    def stepper(self) -> Stepper:
        return self.solved.stepper

    @property
    def size(self) -> float:
        """Of u(0, ·) on the domain."""
        largest = float(np.abs(self.solved.start(self.stepper.watched)).max())
        return max(largest, _LEAST_SIZE * self.stepper.analysis.size)

    @property
    def error(self) -> float:
        return total(self.sources) if self.sources else math.nan

    @property
    def met(self) -> bool:
        return self.tolerance is not None and self.error <= self.tolerance and not self.contradiction

    @property
    def status(self) -> str:
        return "blow-up" if self.blow_up else "unmet" if self.sources and not self.met else "complete"

    @property
    def largest(self) -> str:
        return max(self.sources, key=lambda axis: self.sources[axis].error)

    def contradicted(self, found: Disagreement) -> "Report":
        """With what fresh paths have shown, which the bar must then cover."""
        x, solved, sampled, stderr = found
        gap = Measured(_CONTRADICTION * (abs(sampled - solved) + NOISE_MARGIN * stderr))
        doubt = (
            f"Fresh paths from {place(0, x)} give {sampled:.6g} ± {stderr:.2g} (one standard error), but the grid "
            f"gives {solved:.6g}. All passes have missed something, so do not rely on this result. {self._suspects()}"
            "'bsde estimate' gives a second opinion."
        )
        return replace(self, sources={**self.sources, CROSS_CHECK: gap}, contradiction=doubt)

    def _suspects(self) -> str:
        """What this problem could have hidden from every pass."""
        analysis = self.stepper.analysis
        timed = [name for name, coefficient in analysis.problem.coefficients.items() if "t" in coefficient.uses]
        timed = [name for name in timed if name != "terminal" and not name.startswith("events")]
        return (
            "".join(
                f"If the {name} changes for an instant, write that under [[problem.events]]. " for name in timed[:1]
            )
            + "If the value comes from far away, widen solver.grid.box. " * (not analysis.closed)
            + "If the data have a narrow spike, set solver.grid.points to resolve it. "
        )

    def brief(self) -> str:
        size = f"{self.stepper.grid.size:,} points, {self.stepper.mesh.steps} steps"
        return f"{size}, error {self.error:.1e} (largest: {self.largest})"

    def as_json(self) -> dict[str, Any]:
        """JSON for the store. An error that could not be bounded is null."""
        outcome = self.solved.outcome
        return {
            "tolerance": self.tolerance,
            "error": self.error if math.isfinite(self.error) else None,
            "sources": {axis: error if math.isfinite(error) else None for axis, (error, _) in self.sources.items()},
            **({} if self.passes is None else {"estimates": estimates(self.passes)}),
            "capped": outcome.capped,
            "truncated": outcome.truncated,
            "sweep_changes": outcome.changes,
            "notes": self.stepper.notes(),
            "warnings": self.warnings(),
        }

    def warnings(self) -> list[str]:
        if fatal := self.blow_up or self.contradiction:
            return [fatal]
        stepper, outcome, said = self.stepper, self.solved.outcome, []
        if self.status == "unmet":
            said.append(self._shortfall())
        elif self.stopped:
            said.append("The budget ended the grid's refinement early. Raise solver.budget or solver.grid.threshold.")
        said += stepper.warnings(outcome, has_bar=bool(self.sources))
        if self.sources:
            return said
        if outcome.truncation > THREE_DIGITS * stepper.analysis.size:
            said.append(
                f"Truncation at M = {stepper.settings.bound:g} changed {outcome.truncated:,} values, by up to about "
                f"{outcome.truncation:.2g} in all. If the solution can pass M, raise solver.bound."
            )
        near, box = stepper.analysis.region.box(2), stepper.grid.box
        if ((near[:, 0] < box[:, 0]) | (near[:, 1] > box[:, 1])).any():
            said.append("Paths often leave solver.grid.box, so values near its edge are off. Widen it, or remove it.")
        return said

    def _shortfall(self) -> str:
        stepper, name = self.stepper, self.largest
        axis = stepper.axes[name]
        if special := stepper.advice(name, self.solved.outcome):
            advice = special
        elif (setting := axis.fixed_by) is not None:
            advice = f"{_VERBS.get(setting, 'Raise')} solver.{setting}, or remove it so that the solver chooses."
        else:
            budget = stepper.settings.budget or DEFAULT_BUDGET
            advice = {
                "budget": f"Refining it would pass the budget of {budget:g} core-seconds. Raise solver.budget or",
                "points": "The solver chooses no grid of over four million points, whatever the budget. Raise",
                "overflow": "A finer pass overflowed, so the solution may blow up. Check the driver, or raise",
            }.get(self.stopped or "", "Refining no longer lowers the error. Raise")
            advice += f" solver.tolerance, or set solver.{next(iter(axis.settings))} yourself."
            if better_without_grid(stepper.analysis.problem, _COSTLY_DIMENSION):
                advice += " For single points, 'bsde estimate' needs no grid."
        return (
            f"The tolerance of {self.tolerance:.2g} was not met: the error may be {self.error:.2g}. "
            f"Its largest source is {name}, at {self.sources[name].error:.2g}. {advice}"
        )
