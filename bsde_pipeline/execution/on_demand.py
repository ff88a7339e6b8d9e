"""Run graphs in this process until workers would repay their start, and after that each graph where it ends sooner.

This is the only choice that reads a clock. Tasks are pure, so it cannot change a bit of the result.
"""

import time
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

from bsde_pipeline.protocols.progress import Notice, Observer
from bsde_pipeline.protocols.runner import Arguments, Numbers, Runner, run_task

_START_SECONDS = 1.5
"""About what starting workers holds a run up. They start once they would have saved that much, so that neither a run
which ends just then nor one which goes on loses more."""
_WARM_UP_SECONDS = 1.5
"""What the workers' server takes to load its libraries. Short tasks go on here meanwhile."""
_LOADING_SECONDS = 1.5
"""As much of the first task of a kind may go on loading kernels and libraries, which says nothing about the rest."""
_GRAPH_SECONDS, _TASK_SECONDS = 0.015, 0.004
"""The measured cost of a graph on a local cluster, and of each of its tasks."""


class OnDemand:
    def __init__(
        self, cluster: Runner, warm_up: Callable[[], None], cores: Callable[[], int], observer: Observer
    ) -> None:
        """`warm_up` begins in the background what `cluster.prepare` waits for."""
        self._cluster, self._warm_up, self._count_cores, self._observer = cluster, warm_up, cores, observer
        self._shareable = self._forgone = 0.0
        """The seconds of graphs with several tasks that have run here, and what workers would have saved of them."""
        self._uncounted: list[tuple[int, float]] = []
        """The tasks, and the seconds of each, of graphs that `_forgone` does not count yet."""
        self._warm_at: float | None = None
        self._started = self._failed = self.remote = False
        self._pace: dict[tuple[str, bool], float] = {}
        """For each kind of task, the seconds that it last took: as a multiple of its hint, if it has one."""

    def prepare(self) -> None:
        """This process is always ready."""

    def map(
        self,
        name: str,
        key: tuple[int, ...],
        function: Callable[..., Any],
        arguments: Arguments,
        seconds: float | None = None,
    ) -> list[Any]:
        kind, unit = (name, bool(seconds)), seconds or 1.0
        # With no hint and no past, a task is taken for short while there are no workers, and for long once there are.
        per_task = unit * self._pace.get(kind, 1.0 if seconds or self._started else 0.0)
        results: list[Any] = []
        times: list[float] = []
        while len(results) < len(arguments):
            left = arguments[len(results) :]
            if self._wants_workers(len(left), len(times), per_task):
                began, self.remote = time.perf_counter(), True
                results += self._cluster.map(name, key, function, left, seconds)
                busy = time.perf_counter() - began - self._overhead(len(left))
                self._pace[kind] = max(busy, 0) * min(self._cores, len(left)) / len(left) / unit
                return results
            began = time.perf_counter()
            results.append(run_task(function, left[0]))
            times.append(time.perf_counter() - began)
            first = len(times) == 1 and kind not in self._pace
            per_task = max(per_task, times[0] - _LOADING_SECONDS) if first else min(times[-2:])
        if len(times) > 1:
            per_task = (sum(times) / len(times)) if kind in self._pace else sum(times[1:]) / len(times[1:])
            self._pace[kind], self.remote = per_task / unit, False
            self._shareable += len(times) * per_task
            self._uncounted.append((len(times), per_task))
        return results

    def stream(self, name: str, function: Callable[[int], Any], numbers: Numbers) -> Iterator[tuple[int, Any]]:
        per_task = spent = 0.0
        for done, number in enumerate(map(int, numbers)):
            if self._wants_workers(len(numbers) - done, done, per_task):
                yield from self._cluster.stream(name, function, numbers[done:])
                return
            began = time.perf_counter()
            result = run_task(function, (number,))
            spent += max(time.perf_counter() - began - _LOADING_SECONDS * (not done), 0)
            per_task = spent / (done + 1)
            yield number, result

    @cached_property
    def _cores(self) -> int:
        return self._count_cores()

    def _overhead(self, tasks: int) -> float:
        return _GRAPH_SECONDS + _TASK_SECONDS * min(tasks, self._cores)

    def _saving(self, tasks: int, per_task: float) -> float:
        """The seconds that workers would save on one graph."""
        if tasks * per_task < _GRAPH_SECONDS:
            return 0.0
        rounds = -(-tasks // self._cores)
        return max((tasks - rounds) * per_task - self._overhead(tasks), 0.0)

    def _wants_workers(self, left: int, done: int, per_task: float) -> bool:
        """For the tasks that are left of a graph. Starts them if so."""
        if not self._started and self._shareable + (left + done) * per_task < _START_SECONDS:
            return False  # Even counting the cores takes a slow import.
        self._forgone += sum(self._saving(*graph) for graph in self._uncounted)
        self._uncounted.clear()
        repays = self._saving(left, per_task) > 0
        if self._started or self._failed:
            return self._started and repays
        if self._forgone + self._saving(left + done, per_task) < _START_SECONDS:
            return False
        try:
            if self._warm_at is None:
                self._warm_up()
                self._warm_at = time.perf_counter() + _WARM_UP_SECONDS
            if repays and time.perf_counter() + per_task > self._warm_at:
                self._cluster.prepare()
                self._started = True
        except Exception as error:  # Nobody asked for workers, and the run can do without.
            self._failed = True
            self._observer(Notice(f"Could not start workers, so the run goes on without: {error}", urgent=True))
        return self._started
