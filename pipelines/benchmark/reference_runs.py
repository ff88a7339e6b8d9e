"""Whole runs of the problem files, as a user would type them."""

import json
from collections.abc import Iterable, Iterator
from pathlib import Path

from pipelines import cases
from pipelines.benchmark.timing import time_command, time_process

_SOLVES = (
    ("toy", "solver.steps=20"),
    ("log", "solver.steps=40"),
    ("sine", "problem.dimension=2", "solver.steps=40"),
    ("wave", "solver.steps=40"),
    ("sine", "problem.dimension=8", "solver.steps=20", "solver.grid.interpolation=chebyshev", "solver.grid.level=4"),
    ("toy", "solver.tolerance=1e-4"),
    ("log", "solver.tolerance=2e-4"),
    ("wave", "problem.horizon=10", "solver.tolerance=5e-4"),
    ("default_risk", "solver.tolerance=2e-3"),
    ("counterparty", "solver.tolerance=2e-3"),
    ("basket", "solver.tolerance=5e-3"),
    ("cosine", "solver.tolerance=1e-3"),
    ("sine", "problem.dimension=5", "solver.tolerance=1e-3"),
)


def _row(name: str, keys: Iterable[str], error: float, seconds: float) -> str:
    return f"| {name} | {', '.join(each.partition('.')[2] for each in keys)} | {error:.1e} | {seconds:.1f} |"


def runs(quick: bool, folder: Path) -> Iterator[str]:
    """Reference runs on two workers."""
    for name, *overrides in () if quick else _SOLVES:
        timing = time_command(name, *overrides)
        yield _row(name, overrides, timing.error, timing.seconds)
    for d, horizon, x, value, *_ in cases.references("allen_cahn")[: 1 if quick else 3]:
        keys = f"problem.dimension={d}", f"problem.horizon={horizon}", f"solver.tolerance={5e-4 if d == 10 else 5e-5}"
        flags = [part for each in keys for part in ("--set", each)]
        timing = time_process(
            "-m", "bsde_pipeline", "estimate", cases.PROBLEMS / f"{name}.toml", "--at", x[0], "--json", *flags
        )
        error = abs(json.loads(timing.output.splitlines()[-1])[0]["u"] - value)
        yield _row(f"{name}, estimate", keys, error, timing.seconds)
