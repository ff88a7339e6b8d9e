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
    ("counterparty", "solver.tolerance=2e-3"),
    ("basket", "solver.tolerance=5e-3"),
    ("cosine", "solver.tolerance=1e-3"),
    ("sine", "problem.dimension=5", "solver.tolerance=1e-3"),
    ("two_rates", "solver.tolerance=1e-4"),
    ("control", "problem.dimension=2", "solver.tolerance=1e-4"),
    ("regulator", "problem.dimension=3", "solver.tolerance=1e-3"),
    ("burgers", "problem.dimension=1", "solver.tolerance=1e-5"),
    ("burgers", "problem.dimension=3", "solver.tolerance=1e-3"),
    *((name, "solver.tolerance=1e-4") for name in ("american_put", "down_and_out", "double_barrier", "dividend")),
    ("plate", "solver.tolerance=1e-4"),
    ("max_call", "problem.dimension=2", "solver.tolerance=5e-3"),
    ("heston_put", "solver.tolerance=1e-3"),
    ("heston_call", "solver.tolerance=1e-3"),
    ("stiff", "solver.tolerance=1e-4"),
    ("smooth", "solver.tolerance=1e-9"),
    ("asian", "solver.tolerance=1e-2"),
    ("bistable", "solver.tolerance=1e-3"),
    ("mean_call", "problem.dimension=4", "solver.tolerance=1e-2"),
)
_HARD = (
    *("heston_long", "heston_decade", "sabr", "convertible", "fixing", "log_contract", "liquidation"),
    *("sphere", "slab", "uptake", "thin_layer", "steep_front", "cooled_plate", "two_wells", "bratu", "density"),
)
"""Their files hold their tolerances."""


def _row(name: str, keys: Iterable[str], error: float, bar: float, seconds: float) -> str:
    errors = f"{error:.1e} | {bar:.1e}".replace("nan", "")
    return f"| {name} | {', '.join(each.partition('.')[2] for each in keys)} | {errors} | {seconds:.1f} |"


def hard(quick: bool, folder: Path) -> Iterator[str]:
    """Long horizons, stiff sources and thin layers, with no cluster flag."""
    for name in () if quick else _HARD:
        timing, tolerance = time_command(name, workers=None), cases.load(name)[1].tolerance
        yield _row(name, [f"solver.tolerance={tolerance:g}"], timing.error, timing.bar, timing.seconds)


def runs(quick: bool, folder: Path) -> Iterator[str]:
    """Reference runs, with no cluster flag."""
    for name, *overrides in () if quick else _SOLVES:
        timing = time_command(name, *overrides, workers=None)
        yield _row(name, overrides, timing.error, timing.bar, timing.seconds)
    for d, horizon, x, value, *_ in cases.references("allen_cahn")[: 1 if quick else 3]:
        keys = f"problem.dimension={d}", f"problem.horizon={horizon}", f"solver.tolerance={5e-4 if d == 10 else 5e-5}"
        flags = [part for each in keys for part in ("--set", each)]
        timing = time_process(
            "-m", "bsde_pipeline", "estimate", cases.PROBLEMS / "allen_cahn.toml", "--at", x[0], "--json", *flags
        )
        (found,) = json.loads(timing.output.splitlines()[-1])
        yield _row("allen_cahn, estimate", keys, abs(found["u"] - value), found["error"], timing.seconds)
