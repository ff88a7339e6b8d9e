"""A whole run: the passes that the search asks for, each with its trials, and then the finished dataset."""

import math
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.errors import NonFiniteError, OverBudgetError
from bsde_pipeline.problem.bumps import bumps_of
from bsde_pipeline.problem.settings import has_tolerance
from bsde_pipeline.protocols.archive import RESULTS, Archive
from bsde_pipeline.protocols.progress import Notice, Observer, Progress, ignore
from bsde_pipeline.protocols.runner import Runner, Serial
from bsde_pipeline.solvers.grid.checkpoints import Checkpoints, InDataset, PassResults, Remembered, Result, scratch
from bsde_pipeline.solvers.grid.comparison import Comparison
from bsde_pipeline.solvers.grid.crosscheck import crosscheck
from bsde_pipeline.solvers.grid.induction import backward_induction
from bsde_pipeline.solvers.grid.layout import layout_of
from bsde_pipeline.solvers.grid.recording import Recorder
from bsde_pipeline.solvers.grid.report import Report
from bsde_pipeline.solvers.grid.search import Search, pass_limit
from bsde_pipeline.solvers.grid.sensitivities import sensitivities
from bsde_pipeline.solvers.grid.solved import Solved
from bsde_pipeline.steppers.interface import Stepper
from bsde_pipeline.steppers.memory import check_memory
from bsde_pipeline.steppers.mesh import Mesh
from bsde_pipeline.steppers.outcome import Outcome
from bsde_pipeline.steppers.schedule import Slot
from bsde_pipeline.steppers.slices import Fitted, terminal_slice

_RESCANS = 3
_SMALL_PASS = 1.5
"""In modelled core-seconds. A trial or a level below this is one task, since a graph per step would cost more."""


def solve_on_grid(
    first: Stepper, attributes: Mapping[str, object], runner: Runner, archive: Archive, observer: Observer
) -> None:
    """`attributes` are those that the dataset is to carry whichever pass it shows."""
    runner.prepare()
    search = Search(first)
    passes = _Passes(attributes, runner, archive, observer, search)
    try:
        report = (_to_tolerance if has_tolerance(first.settings) else _once)(first, passes, search)
    except OverBudgetError:
        report = search.out_of_budget()
    shown = passes.show(report.solved)
    analysis = report.stepper.analysis
    if math.isfinite(report.error) and not analysis.system.problem.obstruction:  # Then it has no paths.
        surfaces, seed = shown.surfaces(), first.settings.seed
        for own, (part, accuracy) in enumerate(zip(analysis.parts, report.unknowns, strict=True)):
            if found := crosscheck(analysis.system.problem, own, part.faces, surfaces, accuracy.error, seed):
                report = report.contradicted(own, found)
    bars = [accuracy.error for accuracy in report.unknowns] or [math.nan] * len(first.analysis.parts)
    passes.finish(report, report.as_json(), {"error": np.array(bars if first.analysis.problem.unknowns else bars[0])})


def repeat_on_grid(
    stepper: Stepper,
    doubts: list[str],
    attributes: Mapping[str, object],
    runner: Runner,
    archive: Archive,
    observer: Observer,
) -> None:
    """One pass on the mesh of an earlier run. `doubts` say why that may not suit it."""
    runner.prepare()
    passes = _Passes(attributes, runner, archive, observer, Search(stepper))
    report = Report(passes.main(stepper, "", math.inf))
    passes.show(report.solved)
    facts = report.as_json()
    # The warnings of a single pass are for one whose mesh no bar has vouched for.
    said = [] if has_tolerance(stepper.settings) else facts["warnings"]
    passes.finish(report, facts | {"warnings": [*doubts, *said]}, {})


def _once(stepper: Stepper, passes: "_Passes", search: Search) -> Report:
    solved, adapted = _adapt(stepper, passes, search, "")
    return Report(solved, stopped=None if adapted else "budget")


def _to_tolerance(first: Stepper, passes: "_Passes", search: Search) -> Report:
    following: Stepper | Report = first
    number = rescans = 0
    while isinstance(following, Stepper):
        number += 1
        label = f"pass {number}"
        try:
            main, _ = _adapt(following, passes, search, label)
        except NonFiniteError as error:
            if isinstance(following := search.after_failure(following, error), Stepper):
                passes.observer(Notice(f"{label}: a value was not finite; trying a finer pass"))
            continue
        stepper, effort = main.stepper, main.outcome.mean_effort
        if rescans < _RESCANS and (rescanned := _rescanned(main)) is not None:
            passes.observer(Notice(f"{label}: the driver changes in time at values that it reached; starting anew"))
            following, rescans = rescanned, rescans + 1
            search.restart()
            continue
        if (narrowed := stepper.narrowed(main.outcome)) is not None:
            passes.observer(Notice(f"{label}: the best controls keep paths within a smaller box; starting anew"))
            following = narrowed
            continue
        ladders = stepper.ladders(main.outcome)
        meshes = [mesh for ladder in ladders.values() for mesh in ladder.meshes if mesh is not stepper.mesh]
        trials = passes.trials(stepper, meshes, effort, f"{label}, error checks")
        report = Report.of(Comparison(main, ladders, trials))
        passes.observer(Notice(f"{label}: {report.brief()}"))
        following = search.after(report, partial(passes.watched, stepper, effort, f"{label}, shaping the mesh"))
    return following


def _rescanned(main: Solved) -> Stepper | None:
    """A new first pass, if the driver shows a break in time at the least, the greatest or the last values reached."""
    stepper, extremes = main.stepper, main.outcome.extremes
    if not len(extremes):
        return None
    rows = extremes[np.array([extremes[:, 1].argmin(), extremes[:, 1].argmax(), len(extremes) // 2, -1])]
    analysis = stepper.analysis.rescanned(stepper.grid.points[:, rows[:, 0].astype(int)], rows[:, 1])
    return None if analysis is stepper.analysis else stepper.first(analysis, stepper.settings)


def _adapt(stepper: Stepper, passes: "_Passes", search: Search, label: str) -> tuple[Solved, bool]:
    """Run a pass, and on an adaptive grid refine and repeat. Also tells whether refinement came to its end."""
    allowance = search.allowance
    while True:
        size = f"{stepper.grid.size} points" if stepper.settings.grid.refine else ""
        solved = passes.main(stepper, ", ".join(filter(None, [label, size])), allowance)
        finer = stepper.grown(solved.outcome)
        if finer is None or not search.affords(stepper.on(finer), solved.outcome.mean_effort):
            return solved, finer is None
        stepper = stepper.on(finer)


def _attempt(
    stepper: Stepper, runner: Runner, checkpoints: Checkpoints, observer: Observer, label: str, allowance: float
) -> Result:
    try:
        return backward_induction(stepper, runner, checkpoints, observer, label, allowance)
    except NonFiniteError as error:
        return error.with_traceback(None)


def _small_pass(stepper: Stepper) -> Result:
    return _attempt(stepper, Serial(), Remembered(stepper), ignore, "", pass_limit(stepper.settings))


class _Passes:
    """Runs passes, and none twice."""

    def __init__(
        self, attributes: Mapping[str, object], runner: Runner, archive: Archive, observer: Observer, search: Search
    ) -> None:
        self.attributes, self.runner, self.archive, self.observer = attributes, runner, archive, observer
        self._search, self._results = search, PassResults(archive)
        self._shown: dict[str, InDataset] = {}
        """The one pass that this run has brought to its end in the dataset, by its key."""

    def show(self, solved: Solved) -> InDataset:
        """Of a pass that has blown up, the dataset gets the steps that its finest level could take."""
        stepper = solved.stepper if solved.levels else solved.stepper.parts[-1]
        if stepper.key not in self._shown:
            if solved.levels:
                self._publish_extrapolated(solved)
            else:
                self._publish(stepper, "best pass", math.inf)
        return self._shown[stepper.key]

    def finish(self, report: Report, facts: dict[str, Any], values: dict[str, Array]) -> None:
        """Close the dataset, with the sensitivities that were asked for."""
        stepper, status = report.stepper, report.status
        if not report.blow_up and (bumps := bumps_of(stepper.analysis.system.problem, stepper.settings.sensitivities)):
            passes = report.unknowns[0].passes if report.unknowns else Comparison(report.solved, {}, {})
            found = sensitivities(passes, bumps, self.runner, self.archive.shelf(RESULTS), self.observer)
            own = slice(None) if stepper.analysis.problem.unknowns else 0
            values = {**values, "sensitivity": found.values[:, own], "sensitivity_error": found.errors[:, own]}
            facts = {**facts, "warnings": [*facts["warnings"], *found.warnings]}
            status = "unmet" if found.warnings else status
        self.archive.finish(status, facts, values)

    def main(self, stepper: Stepper, label: str, allowance: float) -> Solved:
        """A pass that may become the solution. Raises what it failed with, or OverBudgetError past `allowance`."""
        if stepper.levels:
            return self._extrapolated(stepper, label, allowance)
        result = self._results.get(stepper)
        if result is None:
            if self.archive.settled and not self.archive.shows(stepper.key):
                result = _attempt(stepper, self.runner, scratch(stepper, self.archive), self.observer, label, allowance)
            else:
                result = self._publish(stepper, label, allowance)
            self._results.keep(stepper, result)
        self._search.charge(stepper, result if isinstance(result, Outcome) else None)
        if not isinstance(result, Outcome):
            raise result
        return Solved(stepper, result)

    def _extrapolated(self, stepper: Stepper, label: str, allowance: float) -> Solved:
        shows = self.archive.durable and not self.archive.settled
        fresh = any(self._results.get(part) is None for part in stepper.parts)
        if shows and fresh and not self._shown:  # A store must name its run before anything is shelved in it.
            self.archive.publish(layout_of(stepper, self.attributes))
        levels = self._run(stepper.parts, None, label or "steps", allowance)
        for level in reversed(levels.values()):
            if isinstance(level, NonFiniteError):
                raise level
        solved = Solved.extrapolated(stepper, [level for level in levels.values() if isinstance(level, Solved)])
        if shows and fresh:
            self._publish_extrapolated(solved)
        return solved

    def trials(self, main: Stepper, meshes: Iterable[Mesh], effort: float, label: str) -> dict[Mesh, Solved]:
        """Those that do not fail. `effort` is a guess of their work for each point."""
        steppers = {mesh: main.on(mesh) for mesh in meshes}
        done = self._run(
            [part for stepper in steppers.values() for part in stepper.parts], effort, label, pass_limit(main.settings)
        )
        found = {}
        for mesh, stepper in steppers.items():
            parts = [solved for part in stepper.parts if isinstance(solved := done[part.key], Solved)]
            if len(parts) == len(stepper.parts):
                found[mesh] = Solved.extrapolated(stepper, parts) if stepper.levels else parts[0]
        return found

    def watched(self, main: Stepper, effort: float, label: str, meshes: list[Mesh]) -> list[Array | None]:
        found = self.trials(main, meshes, effort, label)
        return [found[mesh].start(main.watched) if mesh in found else None for mesh in meshes]

    def _run(
        self, steppers: Iterable[Stepper], effort: float | None, label: str, allowance: float
    ) -> dict[str, Solved | NonFiniteError]:
        """Passes that the dataset does not show, by their keys. Small ones run side by side."""
        unique = {stepper.key: stepper for stepper in steppers}
        known = {key: result for key, stepper in unique.items() if (result := self._results.get(stepper)) is not None}
        seconds = {key: stepper.seconds(effort) for key, stepper in unique.items() if key not in known}
        wanted = [unique[key] for key in sorted(seconds, key=seconds.__getitem__, reverse=True)]
        large = [stepper for stepper in wanted if seconds[stepper.key] > _SMALL_PASS]
        for number, stepper in enumerate(large, 1):
            name, checkpoints = f"{label}, {number} of {len(large)}", scratch(stepper, self.archive)
            known[stepper.key] = _attempt(stepper, self.runner, checkpoints, self.observer, name, allowance)
            self._results.keep(stepper, known[stepper.key])
        if small := wanted[len(large) :]:
            self.observer(Progress(label, 0, len(small)))
            results = self.runner.map("trial", (), _small_pass, list(zip(small)))
            for stepper, result in zip(small, results, strict=True):
                known[stepper.key] = result
                self._results.keep(stepper, result)
            self.observer(Progress(label, len(small), len(small)))
        found: dict[str, Solved | NonFiniteError] = {}
        for key, stepper in unique.items():
            result = known[key]
            self._search.charge(stepper, result if isinstance(result, Outcome) else None)
            found[key] = Solved(stepper, result) if isinstance(result, Outcome) else result
        return found

    def _lay_out(self, stepper: Stepper) -> InDataset:
        if not self.archive.durable:
            check_memory(stepper.grid.size, len(stepper.grid.box), len(stepper.times), len(stepper.analysis.parts))
        self.archive.publish(layout_of(stepper, self.attributes))
        self._shown = {stepper.key: InDataset(stepper, self.archive)}
        return self._shown[stepper.key]

    def _publish(self, stepper: Stepper, label: str, allowance: float) -> Result:
        try:
            return _attempt(stepper, self.runner, self._lay_out(stepper), self.observer, label, allowance)
        except OverBudgetError:
            self._shown = {}
            raise

    def _publish_extrapolated(self, solved: Solved) -> None:
        stepper = solved.stepper
        analysis, grid, times = stepper.analysis, stepper.grid, stepper.times.tolist()
        with Recorder(stepper, Serial(), self._lay_out(stepper)) as recorder:
            recorder.add(Slot(0, len(times) - 1), terminal_slice(analysis, grid), False)
            for index, values in solved.slices():
                recorder.add(Slot(0, index), Fitted(analysis, grid, times[index], values), False)
