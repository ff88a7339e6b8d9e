"""How a call travels to a worker, and how its result or its exception travels back."""

import io
import marshal
import pickle
import platform
import types
from typing import Any

import cloudpickle
import tblib

from bsde_pipeline import __version__
from bsde_pipeline.errors import InputError
from bsde_pipeline.protocols.runner import run_task

ENTRY = f"{__name__}:execute"
"""Tasks look their function up by this name. So a graph holds no bytecode, which would crash another version of Python,
and a scheduler needs none of this package."""


def python_series(version: str) -> str:
    """3.11 for 3.11.7. Bytecode is the same within a series."""
    return ".".join(version.split(".")[:2])


def versions() -> tuple[str, str]:
    return __version__, python_series(platform.python_version())


def execute(wanted: tuple[str, str], function: Any, arguments: Any) -> tuple[str, Any]:
    """Run a task on a worker. An exception comes back as a result, so that no worker logs it a second time."""
    if wanted != versions():
        return "unfit", None
    try:
        try:
            call, calls = pickle.loads(function.data), pickle.loads(arguments.data)
        except ImportError as error:
            raise InputError(
                f"A worker cannot load the problem's functions: {error}. Install that module on the workers, "
                "or define the functions in the main script."
            ) from None
        return "done", [run_task(call, given) for given in calls]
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
    package, python = versions()
    return InputError(f"{'; '.join(reasons)}. Every worker needs bsde-pipeline {package} on Python {python}, as here.")


def unpack(kind: str, value: Any) -> Any:
    if kind == "unfit":
        raise unfit_workers(["A worker has another version of bsde-pipeline or of Python"])
    if kind == "raised":
        raise pickle.loads(value[0]).with_traceback(tblib.Traceback.from_dict(value[1]).as_traceback())
    return value
