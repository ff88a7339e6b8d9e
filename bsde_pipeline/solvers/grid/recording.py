"""Put each finished step into the checkpoints, with its gradient, while the next step runs."""

from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from bsde_pipeline.arrays import Array, Function
from bsde_pipeline.protocols.runner import Runner, run_task
from bsde_pipeline.solvers.grid.checkpoints import Checkpoints
from bsde_pipeline.steppers.interface import SideTask, Stepper
from bsde_pipeline.steppers.schedule import Slot
from bsde_pipeline.steppers.slices import Fitted, Slice

_LEAST_SIDE_TASK, _LEAST_GRAPH = 0.004, 0.2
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
    take it along, and the step is written one step later. All three ways go by the stepper's chunks, for the same bits.
    """

    def __init__(self, stepper: Stepper, runner: Runner, checkpoints: Checkpoints) -> None:
        self._stepper, self._runner, self._checkpoints = stepper, runner, checkpoints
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
        stepper, seconds = self._stepper, self._stepper.gradient_seconds
        if not self._checkpoints.keeps_z:  # There is no gradient to compute, so a thread would only slow it down.
            self._checkpoints.record(slot, fitted.values, lambda: np.empty(0), recalled)
            return
        step = _Finished(slot, fitted.values, stepper.slopes(fitted), recalled)
        self._release()
        here = recalled or not self._runner.remote
        if here or seconds < _LEAST_SIDE_TASK or slot.time == len(stepper.times) - 1:
            self._write(step, None)
        elif seconds < _LEAST_GRAPH and stepper.carries_side_tasks:
            self._held = step
        elif seconds < _LEAST_GRAPH:
            self._write(step, None)
        else:
            seconds /= len(stepper.chunks)
            self._write(step, self._runner.map("gradient", slot, step.slopes_at, self._points(), seconds))

    @property
    def side_task(self) -> SideTask | None:
        """What the next step's tasks are to compute on the side."""
        return None if self._held is None else SideTask(self._held.slopes_at, self._release)

    def recall(self, slot: Slot) -> Slice | None:
        """A step that was added earlier."""
        if self._held is not None and self._held.slot == slot:
            return self._held.values
        self._wait()
        return self._checkpoints.recall(slot)

    def _points(self) -> list[tuple[Array]]:
        return [(self._stepper.grid.points[:, chunk],) for chunk in self._stepper.chunks]

    def _release(self, parts: list[Array] | None = None) -> None:
        if self._held is not None:
            self._write(self._held, parts)
            self._held = None

    def _write(self, step: _Finished, parts: list[Array] | None) -> None:
        def slopes() -> Array:
            return self._stepper.joined(parts or [run_task(step.slopes_at, chunk) for chunk in self._points()])

        self._wait()
        record = partial(self._checkpoints.record, step.slot, step.values, slopes, step.recalled)
        if self._checkpoints.durable or self._stepper.gradient_seconds > _LEAST_SIDE_TASK:
            self._writing = self._writer.submit(record)
        else:
            record()

    def _wait(self) -> None:
        if self._writing is not None:
            self._writing.result()
