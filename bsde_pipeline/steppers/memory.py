"""The memory that a pass takes, checked before it starts."""

from pathlib import Path

import psutil

from bsde_pipeline.errors import InputError

_CONTAINER_LIMITS = Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes")
"""Under cgroup v2 and v1."""
_LEVEL_BYTES = 32
"""For u and an obstacle's push, and the copies that shelving them makes."""


def memory_needed(points: int, dimension: int, kept_times: int = 0, unknowns: int = 1, levels: int = 0) -> int:
    """The coordinator's bytes of arrays: working copies of one step, and the times that it keeps in memory.

    `levels` counts the values of u that the levels of an extrapolation keep.
    """
    coupling = 2 * dimension * (unknowns - 1)
    return (
        8 * points * unknowns * (40 + 6 * dimension + coupling + kept_times * (5 + dimension)) + _LEVEL_BYTES * levels
    )


def memory_limit() -> int:
    limits = [psutil.virtual_memory().total]
    for path in _CONTAINER_LIMITS:
        if path.is_file() and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)


def check_memory(points: int, dimension: int, kept_times: int = 0, unknowns: int = 1, levels: int = 0) -> None:
    need, limit = memory_needed(points, dimension, kept_times, unknowns, levels), memory_limit()
    if need > limit:
        mend = "Give a store, so that finished steps go to disk, or lower" if kept_times else "Lower"
        raise InputError(
            f"solver.grid: {points:,} points need {as_bytes(need)} of memory, and this machine has "
            f"{as_bytes(limit)}. {mend} grid.points or grid.level. In a high dimension, use a sparse grid "
            "or 'bsde estimate'."
        )


def as_bytes(count: int) -> str:
    return f"{min(count, 10**300) / 1e9:.3g} GB" if count >= 1e9 else f"{count / 1e6:.3g} MB"
