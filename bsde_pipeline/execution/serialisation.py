"""How a call travels to a worker, and how its result or its exception travels back."""

import io
import marshal
import pickle
import types
from collections.abc import Callable
from typing import Any

import cloudpickle
import tblib

from bsde_pipeline import __version__
from bsde_pipeline.errors import InputError
from bsde_pipeline.protocols.runner import run_task


def task_function() -> Callable[..., tuple[str, Any]]:
    """The function of every task. Being local, it pickles by value and so runs where this package is missing."""

    def task(version: str, function: Any = None, arguments: Any = None, dask_worker: Any = None) -> tuple[str, Any]:
        from distributed import get_worker

        try:
            import bsde_pipeline

            found = f"has version {bsde_pipeline.__version__} of bsde-pipeline"
            if bsde_pipeline.__version__ == version:
                from bsde_pipeline.execution.serialisation import execute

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


def pack(value: Any) -> bytes:
    try:
        _Pickler(buffer := io.BytesIO()).dump(value)
        return buffer.getvalue()
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(
            f"The problem's functions cannot be sent to workers: {error}. Keep open files, locks and connections "
            "out of them, or solve with no client."
        ) from error


def named_bytes(data: bytes, token: str) -> types.SimpleNamespace:
    """Bytes under a name of their own, which spares Dask from hashing them."""
    return types.SimpleNamespace(data=data, __dask_tokenize__=token.lower)


def unfit_workers(reasons: list[str]) -> InputError:
    return InputError(f"{'; '.join(reasons)}. Install bsde-pipeline {__version__} on every worker.")


def unpack(kind: str, value: Any) -> Any:
    if kind == "unfit":
        raise unfit_workers([f"Worker {value}"])
    if kind == "raised":
        raise pickle.loads(value[0]).with_traceback(tblib.Traceback.from_dict(value[1]).as_traceback())
    return value
