"""Graphs on a Dask cluster, which may lose workers, gain them, or have none yet."""

import asyncio
import concurrent.futures
import copy
import io
import itertools
import marshal
import math
import pickle
import time
import types
import uuid
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import cloudpickle
import tblib

from bsde_pipeline import __version__
from bsde_pipeline.errors import InputError, RunError
from bsde_pipeline.pipeline.events import Notice, Observer
from bsde_pipeline.pipeline.runners import Arguments, run_task

if TYPE_CHECKING:
    from distributed import Client

_INLINE_BYTES = 32_000_000
"""Up to this total, each task carries its own copy of the shared data, which lets any free worker take it at once."""
_LOST = "Lost the connection to the Dask scheduler."
_RESUBMISSIONS = 5
_TASK_SECONDS = 0.5
_POLL = 0.5
_RELEASE_DELAY = 0.03


def _envelope() -> Callable[..., tuple[str, Any]]:
    """The function of every task. Being local, it pickles by value and so runs where this package is missing."""

    def task(version: str, function: Any = None, arguments: Any = None, dask_worker: Any = None) -> tuple[str, Any]:
        from distributed import get_worker

        try:
            import bsde_pipeline

            found = f"has version {bsde_pipeline.__version__} of bsde-pipeline"
            if bsde_pipeline.__version__ == version:
                from bsde_pipeline.pipeline.remote import execute

                found = ""
        except Exception as error:
            found = f"cannot import bsde_pipeline ({error})"
        if found:
            worker = dask_worker or get_worker()
            return "unfit", f"{worker.name} at {worker.address} {found}"
        return execute(function.data, arguments.data) if function else ("done", None)

    # Spares Dask from pickling this function thrice in every graph, only to hash it.
    task.__dict__["__dask_tokenize__"] = "bsde-task".lower
    return task


def execute(function: bytes, arguments: bytes) -> tuple[str, Any]:
    """Run a task on a worker. An exception comes back as a result, so that no worker logs it a second time."""
    try:
        try:
            call, calls = pickle.loads(function), pickle.loads(arguments)
        except ImportError as error:
            raise InputError(
                f"A worker cannot load the problem's functions: {error}. Install that module on the workers, "
                "or define the functions in the main script."
            ) from None
        return "done", [run_task(call, each) for each in calls]
    except Exception as error:
        try:
            pickle.loads(packed := cloudpickle.dumps(error))
        except Exception:
            packed = pickle.dumps(RuntimeError(f"{type(error).__name__}: {error}"))
        return "raised", (packed, tblib.Traceback(error.__traceback__).as_dict())


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        # Cloudpickle drops the name of a function's file, without which a traceback shows no source.
        if isinstance(value, types.CodeType):
            return marshal.loads, (marshal.dumps(value),)
        return super().reducer_override(value)


def _pack(value: Any) -> bytes:
    try:
        _Pickler(buffer := io.BytesIO()).dump(value)
        return buffer.getvalue()
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(
            f"The problem's functions cannot be sent to workers: {error}. Keep open files, locks and connections "
            "out of them, or solve with no client."
        ) from error


def _parcel(data: bytes, token: str) -> types.SimpleNamespace:
    """Bytes under a name of their own, which spares Dask from hashing them."""
    return types.SimpleNamespace(data=data, __dask_tokenize__=token.lower)


def _unfit(reasons: list[str]) -> InputError:
    return InputError(f"{'; '.join(reasons)}. Install bsde-pipeline {__version__} on every worker.")


class OnCluster:
    def __init__(self, connect: Callable[[], "Client"], observer: Observer) -> None:
        """`connect` is called only once there is work, so a run that has nothing to do starts no cluster."""
        self._connect, self._observer = connect, observer
        self._task = _envelope()
        self._waiting, self._counted = False, (0, -math.inf)

    @cached_property
    def _client(self) -> "Client":
        return self._connect()

    def prepare(self) -> None:
        if self._client.status != "running":
            raise InputError("client: this Dask client is closed. Give an open one.")
        # A task, unlike a bare wait, makes an adaptive cluster scale up from zero.
        if not self._threads():
            self.map("hello", (), int, [()])
        answers = self._client.run(self._task, __version__, on_error="ignore")
        if unfit := [f"Worker {text}" for kind, text in answers.values() if kind == "unfit"]:
            raise _unfit(unfit[:5])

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
        shared, each = _pack(function), [_pack(arguments[first:end]) for first, end in itertools.pairwise(bounds)]
        for _ in range(_RESUBMISSIONS):
            try:
                answers = self._gather(self._submit(name, key, shared, each))
                return [result for answer in answers for result in _unpack(*answer)]
            except KilledWorker:
                # Dask blames a task for the workers that die under it, though preemption is none of its doing.
                self._observer(Notice("Workers died during a step. Running it again.", urgent=True))
        raise RunError("Workers keep dying on one step. They may lack memory, or a function may crash them.")

    def _submit(self, name: str, key: tuple[int, ...], shared: bytes, each: list[bytes]) -> list[Any]:
        from dask.task_spec import Task, TaskRef

        token = uuid.uuid4().hex
        graph: dict[Any, Any] = {}
        common: Any = _parcel(shared, token)
        if len(shared) * len(each) > _INLINE_BYTES:
            # A task, unlike scattered data, is computed again if its worker dies.
            source: Any = (f"interpolant-{token}", *map(int, key))
            graph[source], common = Task(source, copy.copy, common), TaskRef(source)
        keys = [(f"{name}-{token}", *map(int, key), index) for index in range(len(each))]
        for one, data in zip(keys, each, strict=True):
            graph[one] = Task(one, self._task, __version__, common, _parcel(data, f"{token}-{one[-1]}"))
        self._require_scheduler()
        return self._client.get(graph, keys, sync=False)

    def _gather(self, futures: list[Any]) -> list[Any]:
        """Wait for results, with an eye on the cluster: a worker can take one with it even after it is computed."""
        loop: Any = self._client.loop
        gathering = asyncio.run_coroutine_threadsafe(self._client.gather(futures, asynchronous=True), loop.asyncio_loop)
        try:
            while not concurrent.futures.wait([gathering], _POLL).done:
                self._threads()
            self._waiting = False
            return gathering.result()
        except (concurrent.futures.CancelledError, OSError) as error:
            time.sleep(0.2)  # The client takes a moment to see that its connection is gone.
            self._require_scheduler()
            raise RunError(f"The Dask scheduler dropped the run's tasks: {error}") from None
        finally:
            gathering.cancel()
            # Dask holds back a message that closely follows another. So the next step's graph goes first.
            loop.add_callback(loop.call_later, _RELEASE_DELAY, _release, futures)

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


def _release(futures: list[Any]) -> None:
    for future in futures:
        future.release()


def _unpack(kind: str, value: Any) -> Any:
    if kind == "unfit":
        raise _unfit([f"Worker {value}"])
    if kind == "raised":
        raise pickle.loads(value[0]).with_traceback(tblib.Traceback.from_dict(value[1]).as_traceback())
    return value
