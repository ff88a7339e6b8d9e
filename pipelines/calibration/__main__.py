"""Does the error bar hold? Solve many problems to two tolerances with several seeds, and compare with the truth.

Usage: python -m pipelines.calibration [--quick] [--seeds N] [NAME ...]
"""

import argparse
import multiprocessing
import statistics
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import bsde_pipeline as bp
from pipelines import cases

CASES: dict[str, tuple[tuple[float, float], tuple[str, ...]]] = {
    "toy": ((1e-3, 1e-4), ()),
    "log": ((2e-3, 2e-4), ()),
    "wave": ((5e-3, 5e-4), ("problem.horizon=10",)),
    "default_risk": ((2e-2, 2e-3), ()),
    "counterparty": ((2e-2, 2e-3), ()),
    "basket": ((5e-2, 5e-3), ()),
    "cosine": ((1e-2, 1e-3), ()),
    "sine": ((1e-2, 1e-3), ("problem.dimension=5",)),
    "call": ((1e-2, 1e-3), ()),
    "digital": ((1e-3, 1e-4), ()),
    "vasicek": ((1e-3, 1e-4), ()),
    "cir_bond": ((1e-3, 1e-4), ()),
    "variance_call": ((1e-4, 1e-5), ()),
    "strong_drift": ((1e-3, 1e-4), ()),
    "pension": ((1e3, 1e2), ()),
    "tiny": ((1e-7, 1e-8), ()),
    "early_exercise": ((2e-2, 2e-3), ()),
    "exchange": ((5e-2, 5e-3), ()),
    "twisted": ((1e-2, 1e-3), ()),
}


class Run(NamedTuple):
    name: str
    tolerance: float
    true: float
    reported: float
    met: bool
    seconds: float


def run_case(name: str, tolerance: float, seeds: int) -> list[Run]:
    overrides, runs = CASES[name][1], []
    problem, _ = cases.load(name, *overrides)
    for seed in range(seeds):
        started = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=bp.AccuracyWarning):
            ds = bp.solve(problem, bp.Settings(tolerance=tolerance, seed=seed), progress=False)
        seconds, error = time.perf_counter() - started, cases.true_error(ds, cases.truth(name, *overrides))
        runs.append(Run(name, tolerance, error, float(ds["error"]), ds.attrs["status"] == "complete", seconds))
    return runs


def row(runs: list[Run]) -> str:
    true, reported, seconds = (
        statistics.median(getattr(run, key) for run in runs) for key in ("true", "reported", "seconds")
    )
    held = sum(run.true <= run.reported for run in runs)
    cells = [runs[0].name, f"{runs[0].tolerance:.0e}", f"{true:.1e}", f"{reported:.1e}", f"{held}/{len(runs)}"]
    return f"| {' | '.join(cells)} | {sum(run.met for run in runs)}/{len(runs)} | {seconds:.1f} |"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CASES), metavar="NAME")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--quick", action="store_true", help="three problems, one tolerance and one seed")
    options = parser.parse_args()
    names, seeds = (["cir_bond", "digital", "vasicek"], 1) if options.quick else (options.names, options.seeds)
    jobs = [(name, tolerance, seeds) for name in names for tolerance in CASES[name][0][: 1 if options.quick else 2]]
    print("| problem | tolerance | true error | reported | bar held | tolerance met | seconds |\n" + "|---" * 7 + "|")
    runs: list[Run] = []
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for group in pool.map(run_case, *zip(*jobs, strict=True)):
            print(row(group), flush=True)
            runs += group
    held = statistics.mean(run.true <= run.reported for run in runs)
    worst = max(run.true / run.tolerance for run in runs if run.met)
    ratio = statistics.median(run.reported / run.true for run in runs)
    print(f"\nTrue error within the reported one: {held:.1%} of {len(runs)} runs (wanted: 95% or more)")
    print(f"Worst true error of a run that met its tolerance: {worst:.2f} of the tolerance (wanted: 2 or less)")
    print(f"Median of reported over true error: {ratio:.1f} (wanted: 5 or less)")
    return int(held < 0.95 or worst > 2 or (ratio > 5 and not options.quick))


if __name__ == "__main__":
    sys.exit(main())
