"""A whole run: plan it, run the passes that the search asks for, and finish the dataset."""

import os
from collections.abc import Sequence

import numpy as np

from bsde_pipeline.errors import NonFiniteError
from bsde_pipeline.pipeline.events import Notice, Observer, Progress
from bsde_pipeline.pipeline.march import march
from bsde_pipeline.pipeline.runners import InProcess, Runner
from bsde_pipeline.planning.plan import Plan
from bsde_pipeline.planning.search import Search, first_plan
from bsde_pipeline.problem import Problem, definition
from bsde_pipeline.settings import Settings
from bsde_pipeline.storage.journals import Journal, Remembered
from bsde_pipeline.storage.memory import Archive, Memory, Result

_SMALL_PASS = 1.5
"""In modelled core-seconds. A trial pass below this is one task, since a graph per step would cost more than it."""


def solve_in_memory(problem: Problem, settings: Settings, runner: Runner, observer: Observer) -> Memory:
    with np.errstate(all="ignore"):
        first, memory = first_plan(problem, settings), Memory(definition(problem))
        _Run(runner, memory, observer).complete(first)
    return memory


def solve_into_store(
    problem: Problem,
    settings: Settings,
    location: str | os.PathLike[str],
    overwrite: bool,
    runner: Runner,
    observer: Observer,
) -> None:
    from bsde_pipeline.storage.store import Store

    with np.errstate(all="ignore"):
        first = first_plan(problem, settings)
        store = Store(location, first, definition(problem), overwrite)
        if store.is_finished():
            observer(Notice("The store holds this run's result already."))
            return
        with store.writing():
            _Run(runner, store, observer).complete(first)


def _attempt(plan: Plan, runner: Runner, journal: Journal, observer: Observer, label: str) -> Result:
    try:
        return march(plan, runner, journal, observer, label)
    except NonFiniteError as error:
        return error.with_traceback(None)


def _small_trial(plan: Plan) -> Result:
    return _attempt(plan, InProcess(), Remembered(plan), lambda event: None, "")


class _Run:
    def __init__(self, runner: Runner, archive: Archive, observer: Observer) -> None:
        self.runner, self.archive, self.observer = runner, archive, observer
        self.shown: str | None = None
        """The key of the pass that this run has brought to its end in the dataset."""

    def complete(self, first: Plan) -> None:
        self.runner.prepare()
        verdict = Search(first, self, lambda text: self.observer(Notice(text))).run()
        if self.shown != verdict.plan.key:
            self._publish(verdict.plan, "best pass")
        self.archive.finish(verdict)

    def _publish(self, plan: Plan, label: str) -> Result:
        self.shown = plan.key
        return _attempt(plan, self.runner, self.archive.publish(plan), self.observer, label)

    def run(self, main: Plan, trials: Sequence[Plan], label: str) -> list[Result]:
        archive = self.archive
        results = {plan.key: archive.result(plan) for plan in (main, *trials)}
        wanted = {plan.key: plan for plan in trials if results[plan.key] is None and plan.key != main.key}
        small = sorted((plan for plan in wanted.values() if _is_small(plan)), key=lambda plan: -plan.seconds())
        gather = self.runner.start("trial", (), _small_trial, [(plan,) for plan in small]) if small else list

        def keep(plan: Plan, result: Result) -> None:
            results[plan.key] = result
            archive.keep(plan, result)

        if results[main.key] is None:
            if archive.settled and not archive.shows(main):
                keep(main, _attempt(main, self.runner, archive.scratch(main), self.observer, label))
            else:
                keep(main, self._publish(main, label))
        failure = results[main.key]
        if isinstance(failure, NonFiniteError):
            return [failure] * (1 + len(trials))
        large = [plan for plan in wanted.values() if not _is_small(plan)]
        for number, plan in enumerate(large, 1):
            name = f"{label}, error check {number} of {len(large)}"
            keep(plan, _attempt(plan, self.runner, archive.scratch(plan), self.observer, name))
        if small:
            self.observer(Progress(f"{label}, quick error checks", 0, len(small)))
            for plan, result in zip(small, gather(), strict=True):
                keep(plan, result)
            self.observer(Progress(f"{label}, quick error checks", len(small), len(small)))
        return [result for plan in (main, *trials) if (result := results[plan.key]) is not None]


def _is_small(plan: Plan) -> bool:
    return plan.seconds(plan.likely_samples) < _SMALL_PASS
