"""A whole run: plan it, run the passes that the search asks for, and finish the dataset."""

import math
import os
from collections.abc import Sequence
from functools import partial

import numpy as np

from bsde_pipeline.errors import NonFiniteError
from bsde_pipeline.pipeline.events import Notice, Observer, Progress, ignore
from bsde_pipeline.pipeline.march import march
from bsde_pipeline.pipeline.runners import InProcess, Runner
from bsde_pipeline.planning.outcome import Result
from bsde_pipeline.planning.plan import Plan
from bsde_pipeline.planning.search import Search
from bsde_pipeline.planning.start import first_plan
from bsde_pipeline.problem import Problem, definition
from bsde_pipeline.settings import Settings
from bsde_pipeline.storage.journals import Journal, Remembered
from bsde_pipeline.storage.memory import Archive, Memory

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


def _attempt(plan: Plan, runner: Runner, journal: Journal, observer: Observer, label: str, allowance: float) -> Result:
    try:
        return march(plan, runner, journal, observer, label, allowance)
    except NonFiniteError as error:
        return error.with_traceback(None)


def _small_trial(plan: Plan) -> Result:
    return _attempt(plan, InProcess(), Remembered(plan), ignore, "", math.inf)


class _Run:
    def __init__(self, runner: Runner, archive: Archive, observer: Observer) -> None:
        self.runner, self.archive, self.observer = runner, archive, observer
        self.shown: str | None = None
        """The key of the pass that this run has brought to its end in the dataset."""

    def complete(self, first: Plan) -> None:
        self.runner.prepare()
        verdict = Search(first, self, lambda text: self.observer(Notice(text))).run()
        if self.shown != verdict.plan.key:
            self._publish(verdict.plan, "best pass", math.inf)
        self.archive.finish(verdict)

    def _publish(self, plan: Plan, label: str, allowance: float) -> Result:
        self.shown = plan.key
        return _attempt(plan, self.runner, self.archive.publish(plan), self.observer, label, allowance)

    def main(self, plan: Plan, label: str, allowance: float) -> Result:
        result = self.archive.result(plan)
        if result is None:
            if self.archive.settled and not self.archive.shows(plan):
                result = _attempt(plan, self.runner, self.archive.scratch(plan), self.observer, label, allowance)
            else:
                result = self._publish(plan, label, allowance)
            self.archive.keep(plan, result)
        return result

    def trials(self, plans: Sequence[Plan], effort: float, label: str) -> list[Result]:
        seconds = partial(Plan.seconds, effort=effort)
        known = {plan.key: result for plan in plans if (result := self.archive.result(plan)) is not None}
        wanted = sorted({plan.key: plan for plan in plans if plan.key not in known}.values(), key=seconds, reverse=True)
        large = [plan for plan in wanted if seconds(plan) > _SMALL_PASS]
        for number, plan in enumerate(large, 1):
            name = f"{label}, error check {number} of {len(large)}"
            known[plan.key] = _attempt(plan, self.runner, self.archive.scratch(plan), self.observer, name, math.inf)
            self.archive.keep(plan, known[plan.key])
        if small := wanted[len(large) :]:
            name = f"{label}, quick error checks"
            self.observer(Progress(name, 0, len(small)))
            for plan, result in zip(small, self.runner.map("trial", (), _small_trial, list(zip(small))), strict=True):
                known[plan.key] = result
                self.archive.keep(plan, result)
            self.observer(Progress(name, len(small), len(small)))
        return [known[plan.key] for plan in plans]
