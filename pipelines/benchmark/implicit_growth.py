"""How the implicit stepper's time and memory grow."""

from collections.abc import Iterator
from pathlib import Path

from pipelines.benchmark.timing import time_command, time_warm


def _one_pass(points: object, steps: int, *case: str) -> tuple[str, ...]:
    return *case, "solver.stepper=implicit", f"solver.grid.points={points}", f"solver.steps={steps}"


def implicit(quick: bool, folder: Path) -> Iterator[str]:
    """Implicit steps with ten times the points and the steps, and on a large grid."""
    across, steps = (21, 2) if quick else (201, 20)
    runs = {"base": (across, steps), "points": (10 * across, steps), "steps": (across, 10 * steps)}
    seconds = {
        title: time_warm(*_one_pass([count, 101], total, "heston_call"), repeats=3).seconds
        for title, (count, total) in runs.items()
    }
    for title in ("points", "steps"):
        yield f"heston_call, ten times the {title}: {seconds[title] / seconds['base']:.1f} times the time"
    if not quick:
        large = time_command(*_one_pass(129, 16, "mean_call", "problem.dimension=3"), workers=0, watch=True)
        size = f"{large.coordinator_bytes / 1e9:.2f} GB"
        yield f"mean_call, 129 points on three axes, 16 steps: {size} in {large.seconds:.0f} s"
