"""Rounds of tasks, one after another. Their results are stored, so that a resumed run need not repeat them."""

import hashlib
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.protocols.archive import Shelf
from bsde_pipeline.protocols.progress import Observer, Progress
from bsde_pipeline.protocols.runner import Runner
from bsde_pipeline.streams import Streams

_TASK_SECONDS = 0.2
"""The shortest task for which its overhead of a few milliseconds is negligible."""
_SCHEDULING_SECONDS = 0.003
"""The scheduler's serial time for each task, which no number of workers lessens."""
_UNDIVIDED_SECONDS = 0.02
_MOST_TASKS = 8192
_FIXED_SHARE = 0.25
_GRAPH_SECONDS, _GRAPH_SHARE = 3.0, 1 / 40
"""A round is run as several graphs, with a report after each, if it is longer than these core-seconds and this share of
the budget. A large budget is meant for many workers, which need large graphs."""


class Rounds:
    """Runs one point's rounds, and keeps account of its budget."""

    def __init__(
        self, runner: Runner, observer: Observer, shelf: Shelf | None, streams: Streams, budget: float
    ) -> None:
        self._runner, self._observer, self._shelf, self._streams = runner, observer, shelf, streams
        self.budget, self.spent, self._number, self._history = budget, 0.0, 0, repr(streams)

    @property
    def left(self) -> float:
        """What is left of the budget, in modelled core-seconds."""
        return self.budget - self.spent

    def reallot(self, seconds: float) -> None:
        """Go on with a new budget, of which nothing is spent."""
        self.budget, self.spent = max(seconds, 0.0), 0.0

    def generator(self) -> np.random.Generator:
        """Random numbers for work outside the rounds."""
        return self._streams.under(0).generator()

    def depend_on(self, detail: object) -> None:
        """Tell of something from outside these rounds that later results depend on, and so their names on the shelf."""
        self._history = hashlib.blake2b(repr((self._history, detail)).encode(), digest_size=10).hexdigest()

    def report(self, label: str) -> None:
        """Tell of work that goes on outside the rounds."""
        self._observer(Progress(f"point {self._streams.key[0] + 1} ({label})", 0, 1))

    def run(
        self,
        label: str,
        function: Callable[..., Any],
        jobs: Sequence[tuple[Any, ...]],
        merge: Callable[[list[Any]], Mapping[str, Any]],
        seconds: float,
        detail: object = None,
    ) -> dict[str, Array]:
        """Merge the results of `function(streams, *job)`, where each job has streams of its own.

        The jobs, `detail` and the rounds before must determine the result, since they name it on the shelf.
        `seconds` is the modelled work of all the jobs.
        """
        self._number += 1
        self._history = hashlib.blake2b(repr((self._history, label, jobs, detail)).encode(), digest_size=10).hexdigest()
        if self._shelf is not None and (shelved := self._shelf.get(self._history)) is not None:
            return shelved
        title = f"point {self._streams.key[0] + 1}, round {self._number} ({label})"
        tasks = [(self._streams.under(self._number, index), *job) for index, job in enumerate(jobs)]
        self._observer(Progress(title, 0, len(tasks)))
        results: list[Any] = []
        per_task = seconds / len(jobs)
        size = 2 * math.ceil(max(_GRAPH_SECONDS, _GRAPH_SHARE * self.budget) / (per_task + 1e-9) / 2)
        for first in range(0, len(tasks), size):
            key = (*self._streams.key, first, self._number)
            results += self._runner.map("estimate", key, function, tasks[first : first + size], per_task)
            self._observer(Progress(title, len(results), len(tasks)))
        merged = {name: np.array(values, order="C") for name, values in merge(results).items()}
        if self._shelf is not None:
            self._shelf.put(self._history, merged)
        return merged


def task_count(seconds: float) -> int:
    """The number of tasks for this many core-seconds of work. It is even, so that two workers share fairly.

    On many workers n tasks take n·scheduling + seconds/n, so a large round gets longer tasks.
    """
    return min(2 * math.ceil(min(seconds / _TASK_SECONDS, math.sqrt(seconds / _SCHEDULING_SECONDS)) / 2), _MOST_TASKS)


def chunks(count: int, seconds: float, most: int = _MOST_TASKS, fixed: float = 0.0) -> list[int]:
    """The sizes of the tasks for `count` samples, which take `seconds` in all, and `fixed` more in each task."""
    most = min(most, max(int(_FIXED_SHARE * seconds / fixed), 2)) if fixed else most
    tasks = min(task_count(seconds), most, max(count // 16, 1)) if seconds > _UNDIVIDED_SECONDS else 1
    return [(count + task) // tasks for task in range(tasks)]


def blocks(count: int, size: int) -> list[int]:
    """Divide a task's samples into blocks of about one size."""
    number = max(round(count / size), 1)
    return [(count + block) // number for block in range(number)]
