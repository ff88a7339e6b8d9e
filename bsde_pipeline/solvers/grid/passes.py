"""A whole run: the passes that the search asks for, each with its trials, and then the finished dataset."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from bsde_pipeline.control import sources
from bsde_pipeline.control.comparison import Comparison
from bsde_pipeline.control.first_plan import first_plan
from bsde_pipeline.control.outcome import Outcome, Result
from bsde_pipeline.control.plan import Plan
from bsde_pipeline.control.report import Report
from bsde_pipeline.control.search import Search, assess
from bsde_pipeline.errors import NonFiniteError, OverBudgetError
from bsde_pipeline.protocols.archive import Archive
from bsde_pipeline.protocols.progress import Notice, Observer, Progress, ignore
from bsde_pipeline.protocols.runner import Runner, Serial
from bsde_pipeline.solvers.grid.checkpoints import Checkpoints, InDataset, PassResults, Remembered, scratch
from bsde_pipeline.solvers.grid.crosscheck import crosscheck
from bsde_pipeline.solvers.grid.induction import backward_induction
from bsde_pipeline.solvers.grid.layout import layout_of
from bsde_pipeline.steppers.branching.mesh import controlled
from bsde_pipeline.steppers.memory import check_memory

_RESCANS = 3
_SMALL_PASS = 1.5
"""In modelled core-seconds. A trial pass below this is one task, since a graph per step would cost more than it."""


def solve_on_grid(
    first: Plan, problem: Mapping[str, object], runner: Runner, archive: Archive, observer: Observer
) -> None:
    """`problem` is the definition that the dataset is to carry."""
    runner.prepare()
    passes, search = _Passes(problem, runner, archive, observer), Search(first)
    report = _to_tolerance(first, passes, search) if controlled(first.settings) else _once(first, passes, search)
    shown = passes.show(report.plan)
    if math.isfinite(report.error):
        analysis = report.plan.analysis
        if found := crosscheck(analysis.problem, analysis.faces, shown.surface(), report.error, first.settings.seed):
            report = report.contradicted(*found)
    archive.finish(report.status, report.as_json(), {"error": report.error})


def _once(plan: Plan, passes: "_Passes", search: Search) -> Report:
    plan, outcome, adapted = _adapt(plan, passes, search, "")
    return Report(plan, outcome, stopped=None if adapted else "budget")


def _to_tolerance(first: Plan, passes: "_Passes", search: Search) -> Report:
    following: Plan | Report = first
    number = rescans = 0
    while isinstance(following, Plan):
        number += 1
        label = f"pass {number}"
        try:
            plan, main, _ = _adapt(following, passes, search, label)
        except OverBudgetError:
            return search.out_of_budget()
        except NonFiniteError as error:
            if isinstance(following := search.after_failure(following, error), Plan):
                passes.observer(Notice(f"{label}: a value was not finite; trying a finer pass"))
            continue
        if (analysis := plan.rescanned(main.extremes)) is not plan.analysis and rescans < _RESCANS:
            passes.observer(
                Notice(f"{label}: the driver changes in time at values that this pass reached; starting anew")
            )
            following, rescans = search.restart(first_plan(analysis, plan.settings)), rescans + 1
            continue
        tried = sources.trials(plan, main)
        results = passes.trials(tried, main.mean_effort, label)
        for name, result in results.items():
            search.charge(tried[name], result)
        outcomes = {name: result for name, result in results.items() if isinstance(result, Outcome)}
        report = assess(replace(Comparison.at_start(plan, main, tried, outcomes), earlier=search.earlier))
        passes.observer(Notice(f"{label}: {report.brief()}"))
        following = search.after(report)
    return following


def _adapt(plan: Plan, passes: "_Passes", search: Search, label: str) -> tuple[Plan, Outcome, bool]:
    """Run a pass, and on an adaptive grid refine and repeat. Also tells whether refinement came to its end."""
    allowance = search.allowance
    while True:
        size = f"{plan.grid.size} points" if plan.discretisation.threshold else ""
        outcome = passes.main(plan, ", ".join(filter(None, [label, size])), allowance)
        search.charge(plan, outcome)
        if not isinstance(outcome, Outcome):
            raise outcome
        finer = plan.adapted(outcome.surpluses)
        if finer is None or not search.affords(finer, outcome.mean_effort):
            return plan, outcome, finer is None
        plan = finer


def _attempt(
    plan: Plan, runner: Runner, checkpoints: Checkpoints, observer: Observer, label: str, allowance: float = math.inf
) -> Result:
    try:
        return backward_induction(plan, runner, checkpoints, observer, label, allowance)
    except NonFiniteError as error:
        return error.with_traceback(None)


def _small_trial(plan: Plan) -> Result:
    return _attempt(plan, Serial(), Remembered(plan), ignore, "")


class _Passes:
    """Runs passes, and none twice."""

    def __init__(self, problem: Mapping[str, object], runner: Runner, archive: Archive, observer: Observer) -> None:
        self.problem, self.runner, self.archive, self.observer = problem, runner, archive, observer
        self._results = PassResults(archive)
        self._shown: dict[str, InDataset] = {}
        """The one pass that this run has brought to its end in the dataset, by its key."""

    def show(self, plan: Plan) -> InDataset:
        if plan.key not in self._shown:
            self._publish(plan, "best pass", math.inf)
        return self._shown[plan.key]

    def main(self, plan: Plan, label: str, allowance: float) -> Result:
        """A pass that may become the solution. Raises OverBudgetError once it has taken `allowance`."""
        result = self._results.get(plan)
        if result is None:
            if self.archive.settled and not self.archive.shows(plan.key):
                result = _attempt(plan, self.runner, scratch(plan, self.archive), self.observer, label, allowance)
            else:
                result = self._publish(plan, label, allowance)
            self._results.keep(plan, result)
        return result

    def trials(self, plans: Mapping[str, Plan], effort: float, label: str) -> dict[str, Result]:
        """`effort` is a guess of their particles per point and step."""
        seconds, unique = partial(Plan.seconds, effort=effort), {plan.key: plan for plan in plans.values()}
        known = {key: result for key, plan in unique.items() if (result := self._results.get(plan)) is not None}
        wanted = sorted((plan for key, plan in unique.items() if key not in known), key=seconds, reverse=True)
        large = [plan for plan in wanted if seconds(plan) > _SMALL_PASS]
        for number, plan in enumerate(large, 1):
            name = f"{label}, error check {number} of {len(large)}"
            known[plan.key] = _attempt(plan, self.runner, scratch(plan, self.archive), self.observer, name)
            self._results.keep(plan, known[plan.key])
        if small := wanted[len(large) :]:
            name = f"{label}, quick error checks"
            self.observer(Progress(name, 0, len(small)))
            for plan, result in zip(small, self.runner.map("trial", (), _small_trial, list(zip(small))), strict=True):
                known[plan.key] = result
                self._results.keep(plan, result)
            self.observer(Progress(name, len(small), len(small)))
        return {name: known[plan.key] for name, plan in plans.items()}

    def _publish(self, plan: Plan, label: str, allowance: float) -> Result:
        if not self.archive.durable:
            check_memory(plan.grid.size, len(plan.grid.box), len(plan.times))
        self.archive.publish(layout_of(plan, self.problem))
        self._shown = {plan.key: InDataset(plan, self.archive)}
        try:
            return _attempt(plan, self.runner, self._shown[plan.key], self.observer, label, allowance)
        except OverBudgetError:
            self._shown = {}
            raise
