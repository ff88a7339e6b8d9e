"""Decide which passes to run: one, if the user gave the steps, or as many as a tolerance needs."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from bsde_pipeline.arrays import significant
from bsde_pipeline.errors import BlowUpError, InputError, NonFiniteError, OverBudgetError
from bsde_pipeline.planning import accuracy
from bsde_pipeline.planning.knobs import THREE_DIGITS, controlled, with_steps
from bsde_pipeline.planning.outcome import Outcome, Result
from bsde_pipeline.planning.plan import Plan
from bsde_pipeline.planning.refinement import fixed_by, grown, refined
from bsde_pipeline.planning.verdict import DEFAULT_BUDGET, Verdict

_RETRIES = 4
_STALLS = 3
_LARGEST_GAIN = 100
"""One round aims at most this far below the last error, since orders measured on coarse passes carry no further."""


class Passes(Protocol):
    """Runs passes, and none twice."""

    def main(self, plan: Plan, label: str, allowance: float) -> Result:
        """A pass that may become the solution. Raises OverBudgetError once it has taken `allowance`."""

    def trials(self, plans: Sequence[Plan], effort: float, label: str) -> list[Result]:
        """`effort` is a guess of their particles per point and step."""


class Search:
    def __init__(self, first: Plan, passes: Passes, notify: Callable[[str], None]) -> None:
        self.first, self.passes, self.notify = first, passes, notify
        self.budget = first.settings.budget or DEFAULT_BUDGET
        self.work: dict[str, float] = {}
        """Modelled core-seconds of each pass so far."""

    def run(self) -> Verdict:
        if not controlled(self.first.settings):
            plan, outcome, adapted = self._adapt(self.first, "", math.inf)
            return Verdict(plan, outcome, stopped=None if adapted else "budget")
        plan, best, stalls, failures = self.first, None, 0, 0
        for number in range(1, 100):
            try:
                # There must be one result. After it, a pass may take about the share that leaves room for its trials.
                verdict = self._assess(plan, f"pass {number}", math.inf if best is None else 0.6 * self._left())
            except OverBudgetError:
                assert best is not None
                return replace(best, stopped="budget")
            except NonFiniteError as error:
                # Long steps can overflow where the solution itself is sound.
                failures += 2 if isinstance(error, BlowUpError) else 1  # A blow-up that is seen twice is real.
                tripled = with_steps(plan.survey, plan.settings, plan.knobs, 3 * plan.knobs.steps, 0)
                longer = replace(plan, knobs=tripled)
                if plan.settings.steps is None and failures < _RETRIES and 8 * longer.seconds() < self._left():
                    self.notify(f"pass {number}: a value was not finite; trying shorter steps")
                    plan = longer
                    continue
                if isinstance(error, BlowUpError):
                    return Verdict(plan, Outcome(), tolerance=plan.settings.tolerance, blow_up=str(error))
                raise
            self.notify(f"pass {number}: {verdict.brief()}")
            stalls = 0 if best is None or verdict.error < 0.9 * best.error else stalls + 1
            best = verdict if best is None or verdict.met or verdict.error <= best.error else best
            following = "stalled" if stalls >= _STALLS else self._next(verdict)
            if verdict.met or isinstance(following, str):
                return replace(best, stopped=None if verdict.met else str(following))
            plan = following
        raise AssertionError("Every pass costs work, so the budget ends the search long before this.")

    def _left(self) -> float:
        return self.budget - sum(self.work.values())

    def _charge(self, plan: Plan, result: Result) -> None:
        self.work[plan.key] = plan.seconds(result.mean_effort) if isinstance(result, Outcome) else plan.seconds()

    def _adapt(self, plan: Plan, label: str, allowance: float) -> tuple[Plan, Outcome, bool]:
        """Run a pass, and on an adaptive grid refine and repeat. Also tells whether refinement came to its end."""
        while True:
            size = f"{plan.grid.size} points" if plan.knobs.threshold else ""
            outcome = self.passes.main(plan, ", ".join(filter(None, [label, size])), allowance)
            self._charge(plan, outcome)
            if not isinstance(outcome, Outcome):
                raise outcome
            finer = grown(plan, outcome.surpluses)
            if finer is None or finer.seconds(outcome.mean_effort) > self._left():
                return plan, outcome, finer is None
            plan = finer

    def _assess(self, plan: Plan, label: str, allowance: float) -> Verdict:
        plan, main, _ = self._adapt(plan, label, allowance)
        tried, results = accuracy.trials(plan, main), {}
        for (name, trial), result in zip(
            tried.items(), self.passes.trials(list(tried.values()), main.mean_effort, label), strict=True
        ):
            self._charge(trial, result)
            if isinstance(result, Outcome):
                results[name] = result
        size = float(np.abs(main.u[plan.distance <= plan.distance.min()]).max())
        tolerance = plan.settings.tolerance or significant(THREE_DIGITS * max(size, 1e-6 * plan.survey.size))
        return Verdict(plan, main, accuracy.sources(plan, main, tried, results), tolerance)

    def _next(self, verdict: Verdict) -> Plan | str:
        """The next main pass, or the reason why there is none."""
        plan, found = verdict.plan, verdict.sources
        assert verdict.tolerance is not None
        free = {name: each for name, each in found.items() if fixed_by(plan, name) is None}
        held = accuracy.total({name: each for name, each in found.items() if name not in free})
        reducible = accuracy.total(free)
        aim = 0.9 * (verdict.tolerance - held) if held < 0.95 * verdict.tolerance else 0.3 * held
        if reducible <= aim:
            return "fixed"
        finite = accuracy.total({name: each for name, each in free.items() if math.isfinite(each.error)})
        aim = max(aim, finite / _LARGEST_GAIN)
        while True:
            candidate = replace(plan, knobs=refined(plan, verdict.outcome, free, aim))
            if candidate.knobs == plan.knobs:
                return "stalled"
            if self._forecast(candidate, verdict) <= self._left():
                return candidate
            aim *= 1.5
            if aim > 0.7 * finite:
                return "budget"

    @staticmethod
    def _forecast(plan: Plan, last: Verdict) -> float:
        """The work of a main pass and its trials. Shorter steps need fewer samples and a lower target more."""
        before, knobs = last.plan.knobs, plan.knobs
        demand = knobs.min_samples / before.min_samples
        if before.stderr and knobs.stderr:
            demand = (before.stderr / knobs.stderr * (before.steps / knobs.steps) ** 2) ** 1.2
        effort = max(min(last.outcome.mean_effort * demand, 20 * knobs.max_samples), 10 * knobs.min_samples)
        if knobs.grid.size(plan.survey.problem.dimension) > 20 * last.plan.grid.size + 1000:
            return math.inf
        try:
            tried = accuracy.trials(plan, last.outcome)
            return sum(each.seconds(effort) for each in (plan, *tried.values()))
        except InputError:  # The grid would not fit in memory.
            return math.inf
