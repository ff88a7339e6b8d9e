"""A long list of independent calls on a cluster, of which only a few are under way at any time.

Short calls share a task, by the time that earlier ones took. They are pure, so that cannot change a bit of a result.
"""

import concurrent.futures
import time
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

from bsde_pipeline.protocols.runner import Lost, Numbers

_TASK_SECONDS = 0.4
"""Long beside the milliseconds that a task costs, and short enough for an even finish."""
_TASKS_PER_THREAD = 3
"""Under way. No worker then waits for the coordinator, and an autoscaler sees work for more."""
_POLL = 0.5
_DEATHS = 2
"""How often Dask may give a single call up for the workers that died under it."""


class Timed(NamedTuple):
    function: Callable[[int], Any]

    def __call__(self, number: int) -> tuple[Any, float]:
        began = time.perf_counter()
        return self.function(number), time.perf_counter() - began


class Launcher(Protocol):
    def threads(self) -> int: ...

    def launch(self, numbers: list[int]) -> concurrent.futures.Future[Any]:
        """Start one task of `Timed` calls."""

    def collect(self, task: concurrent.futures.Future[Any]) -> list[tuple[Any, float]] | None:
        """The results of one that has ended, or None if its workers died."""


def stream(launcher: Launcher, numbers: Numbers) -> Iterator[tuple[int, Any]]:
    running: dict[concurrent.futures.Future[Any], tuple[list[int], int]] = {}
    again = deque[tuple[list[int], int]]()
    position, paces = 0, deque[float](maxlen=32)
    while running or again or position < len(numbers):
        most = _TASKS_PER_THREAD * max(launcher.threads(), 1)
        while len(running) < most and (again or position < len(numbers)):
            if not again:
                size = int(_TASK_SECONDS * len(paces) / (sum(paces) + 1e-9))
                size = max(min(size, 2 * len(paces), (len(numbers) - position) // (2 * most)), 1)
                again.append(([*map(int, numbers[position : position + size])], 0))
                position += size
            if running and any(deaths for _, deaths in (again[0], *running.values())):
                break  # A last try runs alone, since Dask blames a death on every task that the worker held.
            running[launcher.launch(again[0][0])] = again[0]
            again.popleft()
        for task in concurrent.futures.wait(running, _POLL, concurrent.futures.FIRST_COMPLETED).done:
            (own, deaths), found = running.pop(task), launcher.collect(task)
            if found is not None:
                paces.extend(seconds for _, seconds in found)
                yield from zip(own, (result for result, _ in found), strict=True)
            elif len(own) > 1 or deaths + 1 < _DEATHS:
                again.extend(([number], deaths + (len(own) == 1)) for number in own)
            else:
                yield own[0], Lost("Workers keep dying on it. They may lack memory, or a function may crash them.")
