"""Graphs on a Dask cluster, which may lose workers, gain them, or have none yet."""

import asyncio
import concurrent.futures
import contextlib
import copy
import itertools
import math
import operator
import pkgutil
import platform
import time
import uuid
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

from bsde_pipeline.errors import InputError, RunError
from bsde_pipeline.execution import streaming
from bsde_pipeline.execution.serialisation import (
    ENTRY,
    named_bytes,
    pack,
    python_series,
    unfit_workers,
    unpack,
    versions,
)
from bsde_pipeline.protocols.progress import Notice, Observer
from bsde_pipeline.protocols.runner import Arguments, Numbers

if TYPE_CHECKING:
    from distributed import Client

_INLINE_BYTES = 32_000_000
"""Up to this total, each task carries its own copy of the shared data, which lets any free worker take it at once."""
_LOST = "Lost the connection to the Dask scheduler."
_RESUBMISSIONS = 5
_TASK_SECONDS = 0.5
_POLL = 0.5
_RELEASE_DELAY = 0.4


class OnCluster:
    remote = True

    def __init__(self, connect: Callable[[], "Client"], observer: Observer) -> None:
        """`connect` is called only once there is work, so a run that has nothing to do starts no cluster."""
        self._connect, self._observer = connect, observer
        self._waiting, self._counted = False, (0, -math.inf)
        self._spent: list[Any] = []

    @cached_property
    def _client(self) -> "Client":
        return self._connect()

    def prepare(self) -> None:
        if self._client.status != "running":
            raise InputError("client: this Dask client is closed. Give an open one.")
        if inside_a_task():
            from distributed import secede

            with contextlib.suppress(KeyError):  # It has given its thread up already.
                secede()  # Our tasks may need the very thread that waits for them.
        # A task, unlike a bare wait, makes an adaptive cluster scale up from zero.
        if not self._threads():
            self._gather([self._client.submit(int, key=f"hello-{uuid.uuid4().hex}")])
        self._check_workers()

    def _check_workers(self) -> None:
        """Asks only through functions of the standard library, which travel by name."""
        package, python = versions()
        run = partial(self._client.run, on_error="return")
        reasons = {}
        for name, wanted in ((f"{ENTRY}.__name__", "execute"), ("bsde_pipeline:__version__", package)):
            for address, found in run(pkgutil.resolve_name, name).items():
                if isinstance(found, str) and found != wanted:
                    reasons[address] = f"has version {found} of bsde-pipeline"
                elif isinstance(found, Exception) and not isinstance(found, OSError):  # That one has only left.
                    reasons[address] = f"cannot import bsde_pipeline ({found})"
        for address, found in run(platform.python_version).items():
            if isinstance(found, str) and python_series(found) != python:
                reasons[address] = f"runs Python {found}"
        if reasons:
            workers = self._client.scheduler_info(n_workers=-1)["workers"]
            named = [f"Worker {workers.get(at, {}).get('name', '')} at {at} {why}" for at, why in reasons.items()]
            raise unfit_workers(named[:5])

    def map(
        self,
        name: str,
        key: tuple[int, ...],
        function: Callable[..., Any],
        arguments: Arguments,
        seconds: float | None = None,
    ) -> list[Any]:
        from distributed import KilledWorker

        # A task costs milliseconds, and a step waits for its last one. So each thread gets the same few long tasks.
        count = len(arguments)
        if seconds is not None and count > 2:
            threads = self._recent_threads() or count
            count = min(count, threads * math.ceil(count * seconds / threads / _TASK_SECONDS))
        bounds = [len(arguments) * task // count for task in range(count + 1)]
        shared, batches = pack(function), [pack(arguments[first:end]) for first, end in itertools.pairwise(bounds)]
        for _ in range(_RESUBMISSIONS):
            try:
                answers = self._gather(self._submit(name, key, shared, batches))
                if any(kind == "unfit" for kind, _ in answers):  # It joined after the run began.
                    self._check_workers()
                return [result for answer in answers for result in unpack(*answer)]
            except KilledWorker:
                # Dask blames a task for the workers that die under it, though preemption is none of its doing.
                self._observer(Notice("Workers died during a step. Running it again.", urgent=True))
        raise RunError("Workers keep dying on one step. They may lack memory, or a function may crash them.")

    def stream(self, name: str, function: Callable[[int], Any], numbers: Numbers) -> Iterator[tuple[int, Any]]:
        launcher = _Tasks(self, name, pack(streaming.Timed(function)))
        try:
            yield from streaming.stream(launcher, numbers)
        finally:
            launcher.release()

    def _submit(
        self, name: str, key: tuple[int, ...], shared: bytes, batches: list[bytes], group: str = ""
    ) -> list[Any]:
        """Tasks of one `group` need keys that differ. A scheduler keeps a record of each group for good."""
        from dask.task_spec import Task, TaskRef

        token = uuid.uuid4().hex
        graph: dict[Any, Any] = {}
        common: Any = named_bytes(shared, token)
        if len(shared) * len(batches) > _INLINE_BYTES:
            # A task, unlike scattered data, is computed again if its worker dies.
            source: Any = (f"interpolant-{token}", *map(int, key))
            graph[source], common = Task(source, copy.copy, common), TaskRef(source)
        keys = [(f"{name}-{group or token}", *map(int, key), index) for index in range(len(batches))]
        entry = Task(None, pkgutil.resolve_name, ENTRY)
        for one, data in zip(keys, batches, strict=True):
            graph[one] = Task(one, operator.call, entry, versions(), common, named_bytes(data, f"{token}-{one[-1]}"))
        self._require_scheduler()
        return self._client.get(graph, keys, sync=False)

    def _gather(self, futures: list[Any]) -> list[Any]:
        return self._await(self._begin_gathering(futures), futures)

    def _begin_gathering(self, futures: list[Any]) -> concurrent.futures.Future[Any]:
        loop: Any = self._client.loop
        return asyncio.run_coroutine_threadsafe(self._client.gather(futures, asynchronous=True), loop.asyncio_loop)

    def _await(self, gathering: concurrent.futures.Future[Any], futures: list[Any]) -> list[Any]:
        """Wait for results, with an eye on the cluster: a worker can take one with it even after it is computed."""
        try:
            while not concurrent.futures.wait([gathering], _POLL).done:
                self._threads()
            self._waiting = False
            return gathering.result()
        except (concurrent.futures.CancelledError, OSError) as error:
            time.sleep(0.2)  # The client takes a moment to see that its connection is gone.
            self._require_scheduler()
            raise RunError(f"The Dask scheduler dropped the run's tasks: {error}") from None
        except (ImportError, AttributeError, TypeError):  # A task did not find its entry, or found another release's.
            self._check_workers()
            raise
        finally:
            self._drop(gathering, futures)

    def _drop(self, gathering: concurrent.futures.Future[Any], futures: list[Any]) -> None:
        loop: Any = self._client.loop
        gathering.cancel()
        loop.add_callback(self._release_soon, futures)

    def _release_soon(self, futures: list[Any]) -> None:
        """Several short steps share one round of messages, and none of those holds back the next step's graph."""
        if not self._spent:
            asyncio.get_running_loop().call_later(_RELEASE_DELAY, _release, self._spent)
        self._spent += futures

    def _require_scheduler(self) -> None:
        if self._client.status != "running":
            raise RunError(_LOST) from None

    def _recent_threads(self) -> int:
        """Asking takes as long as a task does, so an answer serves for a while."""
        count, asked = self._counted
        return count if time.monotonic() - asked < _POLL else self._threads()

    def _threads(self) -> int:
        """How many threads the cluster has now. Says so if it has none."""
        self._require_scheduler()
        try:
            found = sum(self._client.sync(self._client.scheduler.ncores, callback_timeout=120).values())
        except OSError:
            raise RunError(_LOST) from None
        if not found and not self._waiting:
            self._observer(Notice("The cluster has no workers. Waiting for one to join.", urgent=True))
        self._waiting, self._counted = not found, (found, time.monotonic())
        return found


class _Tasks:
    """Those of one stream that are under way."""

    def __init__(self, cluster: OnCluster, name: str, shared: bytes) -> None:
        self._cluster, self._name, self._shared = cluster, name, shared
        self._group, self._serial = uuid.uuid4().hex, itertools.count()
        self._futures: dict[concurrent.futures.Future[Any], list[Any]] = {}

    def threads(self) -> int:
        return self._cluster._recent_threads()

    def launch(self, numbers: list[int]) -> concurrent.futures.Future[Any]:
        futures = self._cluster._submit(
            self._name, (next(self._serial),), self._shared, [pack([*zip(numbers)])], self._group
        )
        self._futures[task := self._cluster._begin_gathering(futures)] = futures
        return task

    def collect(self, task: concurrent.futures.Future[Any]) -> list[tuple[Any, float]] | None:
        from distributed import KilledWorker

        try:
            ((kind, value),) = self._cluster._await(task, self._futures.pop(task))
        except KilledWorker:
            return None
        if kind == "unfit":
            self._cluster._check_workers()
        return list(unpack(kind, value))

    def release(self) -> None:
        with contextlib.suppress(RuntimeError, AttributeError):  # The client may be closed.
            for task, futures in self._futures.items():
                self._cluster._drop(task, futures)


def inside_a_task() -> bool:
    from distributed import get_worker

    try:
        get_worker()
    except ValueError:
        return False
    return True


def _release(futures: list[Any]) -> None:
    while futures:
        futures.pop().release()
