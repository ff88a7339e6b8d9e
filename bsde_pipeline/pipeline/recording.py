"""Put each finished step into its journal, with its gradient, while the next step runs."""

from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import NamedTuple, Self

from bsde_pipeline.arrays import Array, Function
from bsde_pipeline.grids import gradient
from bsde_pipeline.pipeline.runners import InProcess, Runner, run_task
from bsde_pipeline.pipeline.step import Errand, Fitted
from bsde_pipeline.planning.outcome import Slice
from bsde_pipeline.planning.plan import Plan
from bsde_pipeline.schemes import Slot
from bsde_pipeline.storage.journals import Journal

_LEAST_ERRAND, _LEAST_GRAPH = 0.004, 0.2
"""In modelled core-seconds of one step's gradient."""


class _Finished(NamedTuple):
    slot: Slot
    values: Slice
    slopes_at: Function
    recalled: bool


class Recorder:
    """Leaving its block writes every step that it was given, also after an error.

    A small gradient is computed in the writer's thread, and a large one in a graph of its own. In between, the thread
    would hold up the workers that share its cores, and a graph would cost more than the work. So the next step's tasks
    take it along, and the step is written one step later. All three ways go by the plan's chunks, for the same bits.
    """

    def __init__(self, plan: Plan, runner: Runner, journal: Journal) -> None:
        self._plan, self._runner, self._journal = plan, runner, journal
        self._writer = ThreadPoolExecutor(1, "bsde-writer")
        self._writing: Future[None] | None = None
        self._held: _Finished | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        with self._writer:
            try:
                self._release()
                self._wait()
            except Exception:
                if kind is None:  # Otherwise the first error is the one to report.
                    raise

    def add(self, slot: Slot, fitted: Fitted, recalled: bool) -> None:
        plan, load = self._plan, self._plan.workload
        step = _Finished(slot, fitted.values, partial(gradient, fitted.function, box=plan.grid.box), recalled)
        self._release()
        here = recalled or plan.knobs.trial or isinstance(self._runner, InProcess)
        if here or load.gradient_seconds < _LEAST_ERRAND or slot.time == plan.scheme.last:
            self._write(step, None)
        elif load.gradient_seconds < _LEAST_GRAPH:
            self._held = step
        else:
            seconds = load.gradient_seconds / len(load.chunks)
            self._write(step, self._runner.map("gradient", slot, step.slopes_at, self._points(), seconds))

    @property
    def errand(self) -> Errand | None:
        """What the next step's tasks are to compute on the side."""
        return None if self._held is None else Errand(self._held.slopes_at, self._release)

    def recall(self, slot: Slot) -> Slice | None:
        """A step that was added earlier."""
        if self._held is not None and self._held.slot == slot:
            return self._held.values
        self._wait()
        return self._journal.recall(slot)

    def _points(self) -> list[tuple[Array]]:
        return [(self._plan.grid.points[:, chunk],) for chunk in self._plan.workload.chunks]

    def _release(self, parts: list[Array] | None = None) -> None:
        if self._held is not None:
            self._write(self._held, parts)
            self._held = None

    def _write(self, step: _Finished, parts: list[Array] | None) -> None:
        def slopes() -> Array:
            return self._plan.workload.joined(parts or [run_task(step.slopes_at, each) for each in self._points()])

        self._wait()
        self._writing = self._writer.submit(self._journal.record, step.slot, step.values, slopes, step.recalled)

    def _wait(self) -> None:
        if self._writing is not None:
            self._writing.result()
