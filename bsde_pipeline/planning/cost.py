"""What a pass takes in memory and in work."""

from pathlib import Path

import psutil

from bsde_pipeline.branching.paths import Paths
from bsde_pipeline.branching.reduced import LEAST_SAMPLES
from bsde_pipeline.errors import InputError
from bsde_pipeline.grids import Grid

STEP_SECONDS = 0.004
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
            f"solver.grid: {points:,} points need {as_gigabytes(need)} of memory, and this machine has "
            f"{as_gigabytes(limit)}. {mend} grid.points or grid.level. In a high dimension, use a sparse grid "
            "or 'bsde estimate'."
        )


def as_gigabytes(count: int) -> str:
    return f"{min(count, 10**300) / 1e9:.3g} GB"


def point_seconds(grid: Grid, paths: Paths, estimator: str, samples: float) -> float:
    """A model of the core-seconds for one point and step. It uses no clock, so that budgets act alike everywhere."""
    d = len(grid.box)
    per_term = 0.15 if grid.describe()["interpolation"] == "chebyshev" else 0.8
    path = {"exact": 4 * d, "euler": 12 * d}.get(paths.scheme, 10 * (d + paths.stepper.width))
    particle = 1e-9 * (25 + 5 * d + per_term * grid.terms + path * paths.substeps)
    if estimator == "published":
        return 2 * particle * samples
    return particle * (3 * (d * d + d + 2) + 9 * LEAST_SAMPLES + 2.5 * max(samples - LEAST_SAMPLES, 0))
