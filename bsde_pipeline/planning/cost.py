"""What a pass takes in memory and in work."""

from pathlib import Path

import psutil

from bsde_pipeline.branching.paths import Paths
from bsde_pipeline.errors import InputError
from bsde_pipeline.grids import Grid

STEP_SECONDS = 0.006
"""What a step costs however few its points."""


def memory_needed(points: int, dimension: int, kept_times: int = 0) -> int:
    """The coordinator's bytes of arrays: working copies of one step, and the times that it keeps in memory."""
    return 8 * points * (40 + 6 * dimension + kept_times * (5 + dimension))


def memory_limit() -> int:
    limits = [psutil.virtual_memory().total]
    container = Path("/sys/fs/cgroup/memory.max")
    if container.is_file() and (text := container.read_text().strip()).isdigit():
        limits.append(int(text))
    return min(limits)


def check_memory(points: int, dimension: int, kept_times: int = 0) -> None:
    need, limit = memory_needed(points, dimension, kept_times), memory_limit()
    if need > limit:
        mend = "Give a store, so that finished steps go to disk, or lower" if kept_times else "Lower"
        raise InputError(
            f"solver.grid: {points:,} points need {as_bytes(need)} of memory, and this machine has "
            f"{as_bytes(limit)}. {mend} grid.points or grid.level. In a high dimension, use a sparse grid "
            "or 'bsde estimate'."
        )


def as_bytes(count: int) -> str:
    return f"{min(count, 10**300) / 1e9:.3g} GB" if count >= 1e9 else f"{count / 1e6:.3g} MB"


def particle_seconds(grid: Grid | None, paths: Paths) -> float:
    """A model of one particle's core-seconds. It uses no clock, so that a budget acts alike on every machine."""
    d, interpolation = paths.dynamics.problem.dimension, 0.0
    if grid is not None:
        interpolation = grid.terms * (0.15 if grid.describe()["interpolation"] == "chebyshev" else 0.8)
    path = {"exact": 5 * d, "euler": 15 * d}.get(paths.scheme, 20 + 25 * d + 8 * paths.stepper.width)
    path += 150 * len(dict(paths.dynamics.root_walls))
    return 1e-9 * (
        35 + (4 if grid is None else 10) * d + interpolation + path * paths.substeps * (len(paths.breaks) + 1)
    )
