"""Run graphs in this process."""

from collections.abc import Callable
from typing import Any

from bsde_pipeline.protocols.runner import Arguments, Serial, run_task


class InProcess(Serial):
    """The same graphs as on a cluster, on Dask's synchronous scheduler. Users' functions need not pickle."""

    def map(
        self,
        name: str,
        key: tuple[int, ...],
        function: Callable[..., Any],
        arguments: Arguments,
        seconds: float | None = None,
    ) -> list[Any]:
        if len(arguments) == 1:  # There is nothing to schedule, and a small step takes less time than its graph.
            return super().map(name, key, function, arguments)
        from dask.local import get_sync
        from dask.task_spec import Task

        keys: list[Any] = [(name, *key, index) for index in range(len(arguments))]
        graph = {key: Task(key, run_task, function, given) for key, given in zip(keys, arguments, strict=True)}
        return list(get_sync(graph, keys))
