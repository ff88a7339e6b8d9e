"""The one way in which kernels are compiled."""

import contextlib
from collections.abc import Callable
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

# Fused multiply-adds only: the other fast-math flags would let NaN slip through, or reorder sums.
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy", "no_cfunc_wrapper": True}


class _ExpendableCache(FunctionCache):
    """A cache that is damaged, or on a full disk, costs a compilation and not the run."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # Numba's own method first imports all that compiling needs, which takes a third of a second.
        # Compiled code on numbers and arrays needs only the runtime.
        rtsys.initialize(target_context)
        try:
            return self._load_overload(sig, target_context)
        except Exception:  # Unpickling a damaged file can raise anything.
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(sig, data)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use and cache on disk. A kernel calls no other file's, whose edits the cache would miss."""
    compiled: Any = numba.njit(**_OPTIONS)(function)
    with contextlib.suppress(RuntimeError):  # No cache folder is writable.
        compiled._cache = _ExpendableCache(function)
    return compiled


def subroutine(function: Callable[..., Any]) -> Any:
    """A part of a kernel. Python cannot call it, which spares most of the time that compiling it would take."""
    options: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True}
    return numba.njit(**options)(function)
