"""Whatever runs a graph of pure tasks."""

import ctypes
import platform
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple, Protocol

import numpy as np

from bsde_pipeline.arrays import Array

Arguments = Sequence[tuple[Any, ...]]
Numbers = Array | Sequence[int]


class Lost(NamedTuple):
    """What a stream gives in place of a result that no worker lived to deliver."""

    reason: str


class Runner(Protocol):
    @property
    def remote(self) -> bool:
        """Whether tasks run in other processes."""

    def prepare(self) -> None:
        """Wait until tasks can run, and refuse workers that are unfit."""

    def map(
        self,
        name: str,
        key: tuple[int, ...],
        function: Callable[..., Any],
        arguments: Arguments,
        seconds: float | None = None,
    ) -> list[Any]:
        """One graph, with a task `function(*each)` for each of `arguments`. `name` and `key` label its tasks.

        `seconds` says that the calls all take about that long, so that short ones may share a task.
        """

    def stream(self, name: str, function: Callable[[int], Any], numbers: Numbers) -> Iterator[tuple[int, Any]]:
        """Each number with `function(number)`, in the order in which they end. The memory does not grow with them."""


@cache
def _keep_freed_memory() -> None:
    """By default glibc hands a freed temporary array back at once, and the next one faults its pages in anew."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold = -1, -3
        for option, size in ((trim_threshold, 64 << 20), (mmap_threshold, 16 << 20)):
            ctypes.CDLL(None).mallopt(option, size)


def run_task(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    _keep_freed_memory()
    # Formulas may compute NaN on a branch that they do not choose. Values that count are checked where they arise.
    with np.errstate(all="ignore"):
        return function(*arguments)


class Serial:
    """A plain loop, for work that is itself inside a task."""

    remote = False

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
        return [run_task(function, task) for task in arguments]

    def stream(self, name: str, function: Callable[[int], Any], numbers: Numbers) -> Iterator[tuple[int, Any]]:
        return ((number, run_task(function, (number,))) for number in map(int, numbers))
