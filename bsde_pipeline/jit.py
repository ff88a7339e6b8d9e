"""The one way in which kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba

# Fused multiply-adds only: the other fast-math flags would let NaN slip through, or reorder sums.
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy"}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use and cache on disk. A kernel calls no other file's, whose edits the cache would miss."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # No cache folder is writable.
        return numba.njit(**_OPTIONS)(function)
