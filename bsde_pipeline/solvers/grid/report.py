"""The result of a search: which pass to keep, how good it is, and what the user must be told."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bsde_pipeline.accuracy.bar import DEFAULT_BUDGET, NOISE_MARGIN, THREE_DIGITS, error_bar
from bsde_pipeline.accuracy.ladder import Measured
from bsde_pipeline.arrays import significant
from bsde_pipeline.errors import place
from bsde_pipeline.problem.settings import of_each_unknown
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


class Accuracy(NamedTuple):
    """Of one unknown."""

    sources: Mapping[str, Measured]
    tolerance: float
    size: float
    """Of u on the domain, at the times that the bar covers."""
    passes: Comparison

    @classmethod
    def of(cls, passes: Comparison, tolerance: float | None) -> "Accuracy":
        stepper, own = passes.main.stepper, passes.unknown
        largest = float(np.abs(passes.main.start(stepper.watched)[own]).max())
        size = max(largest, _LEAST_SIZE * stepper.analysis.parts[own].size)
        return cls(passes.of_u(), tolerance or significant(THREE_DIGITS * size), size, passes)

    @property
    def error(self) -> float:
        return total(self.sources)

    def as_json(self) -> dict[str, Any]:
        """An error that could not be bounded is null."""
        return {
            "tolerance": self.tolerance,
            "error": self.error if math.isfinite(self.error) else None,
            "sources": {axis: error if math.isfinite(error) else None for axis, (error, _) in self.sources.items()},
            "estimates": estimates(self.passes),
        }


@dataclass(frozen=True)
class Report:
    """Its `error` and `sources` are the worst of any unknown, in proportion to its tolerance."""

    solved: Solved
    unknowns: tuple[Accuracy, ...] = ()
    """Empty if the pass has no error bar."""
    stopped: str | None = None
    """Why the search ended short of its aim: "budget", "points", "fixed", "stalled" or "overflow"."""
    blow_up: str | None = None
    contradiction: str | None = None
    """What the cross-check found, if it disagrees."""

    @classmethod
    def of(cls, passes: Comparison) -> "Report":
        stepper = passes.main.stepper
        each = enumerate(of_each_unknown(stepper.settings, stepper.analysis.problem.unknowns))
        return cls(passes.main, tuple(Accuracy.of(replace(passes, unknown=own), one.tolerance) for own, one in each))

    @property
    def stepper(self) -> Stepper:
        return self.solved.stepper

    @property
    def tolerance(self) -> float:
        return self.unknowns[0].tolerance

    @property
    def sources(self) -> dict[str, Measured]:
        found: dict[str, Measured] = {}
        for own in self.unknowns:
            for axis, (error, order) in own.sources.items():
                scaled = Measured(error * (self.tolerance / own.tolerance), order)
                found[axis] = max(found.get(axis, scaled), scaled, key=lambda measured: measured.error)
        return found

    @property
    def error(self) -> float:
        return max((own.error * (self.tolerance / own.tolerance) for own in self.unknowns), default=math.nan)

    @property
    def has_meaning(self) -> bool:
        return all(own.error < own.size for own in self.unknowns)

    @property
    def _worst(self) -> Accuracy:
        return max(self.unknowns, key=lambda own: own.error / own.tolerance)

    def _of(self, own: int) -> str:
        return "".join(f" for {name}" for name in self.stepper.analysis.problem.unknowns[own : own + 1])

    @property
    def met(self) -> bool:
        return bool(self.unknowns) and self.error <= self.tolerance and not self.contradiction

    @property
    def status(self) -> str:
        return "blow-up" if self.blow_up else "unmet" if self.sources and not self.met else "complete"

    @property
    def largest(self) -> str:
        return max(self._worst.sources.items(), key=lambda source: source[1].error)[0]

    def contradicted(self, own: int, found: Disagreement) -> "Report":
        """With what fresh paths have shown, which the bar must then cover."""
        x, solved, sampled, stderr = found
        gap = Measured(_CONTRADICTION * (abs(sampled - solved) + NOISE_MARGIN * stderr))
        doubt = (
            f"Fresh paths from {place(0, x)} give {sampled:.6g} ± {stderr:.2g} (one standard error), but the grid "
            f"gives {solved:.6g}{self._of(own)}. All passes have missed something, so do not rely on this result. "
            f"{self._suspects()}'bsde estimate' gives a second opinion."
        )
        unknowns = list(self.unknowns)
        unknowns[own] = unknowns[own]._replace(sources={**unknowns[own].sources, CROSS_CHECK: gap})
        return replace(self, unknowns=tuple(unknowns), contradiction=doubt)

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
        steps = self.stepper.mesh.steps
        size = f"{self.stepper.grid.size:,} points, {steps} step{'s' * (steps > 1)}"
        return f"{size}, error {self._worst.error:.1e}{self._of(self._worst.passes.unknown)} (largest: {self.largest})"

    def as_json(self) -> dict[str, Any]:
        """JSON for the store. A system's errors are under `unknowns`, and those of the worst stand above too."""
        outcome, names = self.solved.outcome, self.stepper.analysis.problem.unknowns
        shown = np.sort(self.stepper.analysis.problem.frame.shown(self.stepper.analysis.barred_times))
        each = [own.as_json() for own in self.unknowns]
        unmeasured: dict[str, Any] = {"tolerance": self.stepper.settings.tolerance, "error": None, "sources": {}}
        return {
            **(each[self._worst.passes.unknown] if each else unmeasured),
            **({"unknowns": dict(zip(names, each, strict=True))} if names and each else {}),
            **({"times": shown.tolist()} if each and len(shown) > 1 else {}),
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
        if outcome.truncation > THREE_DIGITS * min(part.size for part in stepper.analysis.parts):
            said.append(
                f"Truncation at M = {stepper.settings.bound:g} changed {outcome.truncated:,} values, by up to about "
                f"{outcome.truncation:.2g} in all. If the solution can pass M, raise solver.bound."
            )
        near, box = stepper.analysis.region.box(2), stepper.grid.box
        if ((near[:, 0] < box[:, 0]) | (near[:, 1] > box[:, 1])).any():
            said.append("Paths often leave solver.grid.box, so values near its edge are off. Widen it, or remove it.")
        return said

    def _shortfall(self) -> str:
        stepper, name, worst = self.stepper, self.largest, self._worst
        axis = stepper.axes[name]
        if special := stepper.advice(name, self.solved.outcome):
            advice = special
        elif (setting := axis.fixed_by) is not None:
            advice = f"{_VERBS.get(setting, 'Raise')} solver.{setting}, or remove it so that the solver chooses."
        else:
            budget = stepper.settings.budget or DEFAULT_BUDGET
            advice = {
                "budget": f"Refining it would pass the budget of {budget:g} core-seconds. Raise solver.budget or",
                "points": (
                    "The solver chooses no grid of over four million points, whatever the budget, and fewer with many "
                    "dates or unknowns. Raise"
                ),
                "overflow": "A finer pass overflowed or did not settle. Check that u stays finite, or raise",
            }.get(self.stopped or "", "Refining no longer lowers the error. Raise")
            advice += f" solver.tolerance, or set solver.{next(iter(axis.settings))} yourself."
            if better_without_grid(stepper.analysis.problem, _COSTLY_DIMENSION):
                advice += " For single points, 'bsde estimate' needs no grid."
        return (
            f"The tolerance of {worst.tolerance:.2g}{self._of(worst.passes.unknown)} was not met: the error may be "
            f"{worst.error:.2g}. Its largest source is {name}, at {worst.sources[name].error:.2g}. {advice}"
        )
