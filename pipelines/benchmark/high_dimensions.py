"""The grid-free `estimate` on the standard cases in up to 100 dimensions, and how its cost grows and divides."""

import json
import math
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

import bsde_pipeline as bp
from bsde_pipeline.api.estimating import estimate_at
from bsde_pipeline.execution.runners import InProcess
from bsde_pipeline.protocols.progress import ignore
from bsde_pipeline.protocols.runner import run_task
from bsde_pipeline.solvers.pathwise.sampling.rounds import task_count
from pipelines import cases
from pipelines.benchmark.scaling import DaskCosts, dask_costs
from pipelines.benchmark.timing import Timing, time_process

_DEEP_BSDE = "E, Han and Jentzen (2017)"
_PICARD = "multilevel Picard, as quoted in philipschw/mlpSolver"
_DEEP_STOPPING = "Becker, Cheridito and Jentzen (2019), 95 % interval"


class Case(NamedTuple):
    name: str
    dimension: int
    tolerance: float
    credit: str = ""
    """For the published value."""
    horizon: float | None = None
    at: float = 0.0
    """Every coordinate of the point, where a formula gives the truth."""
    budget: float | None = None

    @property
    def overrides(self) -> list[str]:
        keys = [f"problem.dimension={self.dimension}", f"solver.tolerance={self.tolerance}"]
        given = {"problem.horizon": self.horizon, "solver.budget": self.budget}
        return keys + [f"{key}={value}" for key, value in given.items() if value is not None]

    @property
    def reference(self) -> cases.Reference:
        problem, _ = cases.load(self.name, *self.overrides)
        if problem.exact is not None:
            x = np.full(self.dimension, self.at)
            return cases.Reference(self.dimension, problem.horizon, x, problem.exact(0.0, x[:, None]).item(), "", 0.0)
        return next(each for each in cases.references(self.name) if each[:2] == (self.dimension, problem.horizon))


CASES = (
    Case("default_risk_min", 100, 0.02, _PICARD),
    Case("counterparty_min", 100, 0.02, _PICARD),
    Case("long_basket", 10, 0.01),
    Case("long_basket", 100, 0.01),
    Case("allen_cahn", 10, 1e-3, horizon=4),
    Case("control", 100, 5e-4, _DEEP_BSDE),
    Case("regulator", 100, 0.03),
    Case("two_rates_max", 100, 0.05, f"{_DEEP_BSDE}; too high"),
    Case("burgers", 20, 5e-3),
    Case("max_call", 5, 0.03, _DEEP_STOPPING),
    Case("max_call", 50, 0.1, _DEEP_STOPPING),
    Case("product_put", 10, 5e-4),
    Case("product_put", 40, 5e-4),
)
_RARE_AND_STEADY = (
    Case("density_many", 10, 0.034),
    Case("density_many", 20, 0.058),
    Case("point_source", 3, 1.27e-3),
    Case("phoenix", 5, 0.2),
    Case("oscillating", 8, 0.02, at=0.5, budget=15),
    Case("ball", 10, 2e-3),
)
_MINUTE = Case("long_basket", 100, 0.0023)
_LEARNING_MINUTE = Case("four_directions", 16, 7e-4)
"""They take one to two minutes on one core."""
_LONGER = (1, 100, 10_000)
"""Times the samples, as for a tolerance 10 and 100 times tighter."""
_SAMPLING_ROUNDS = 8
"""A long run's samples come in about so many rounds of one size."""


def _command(case: Case, workers: int | None = None) -> tuple[Timing, dict]:
    flags = [part for each in case.overrides for part in ("--set", each)] + ["--workers", workers] * bool(workers)
    point = ",".join(map(str, case.reference.x))
    command = "estimate", cases.PROBLEMS / f"{case.name}.toml", "--at", point, "--json", *flags
    timing = time_process("-m", "bsde_pipeline", *command, watch=workers or 0, may_miss=True)
    return timing, json.loads(next(line for line in timing.output.splitlines() if line.startswith("[{")))[0]


def table(chosen: tuple[Case, ...] = CASES) -> Iterator[str]:
    """Whole processes, with only the tolerance set."""
    yield "| Case | d | Tolerance | Estimate | Reference | Published | Seconds |\n" + "|---" * 7 + "|"
    for case in chosen:
        (timing, row), reference = _command(case), case.reference
        digits = max(1 - math.floor(math.log10(row["error"])), 2)
        found = f"{row['u']:.{digits}f} ± {row['error']:.{digits}f}"
        found += " (missed)" * (abs(row["u"] - reference.u) > row["error"] + reference.within)
        found += " (unmet)" * (row["error"] > case.tolerance)
        published = f"{reference.published}: {case.credit}" if reference.published else ""
        cells = case.name, case.dimension, case.tolerance, found, f"{reference.u:.7g}", published
        yield f"| {' | '.join(map(str, cells))} | {timing.seconds:.1f} |"


def against_dimension(sizes: tuple[int, ...] = (10, 25, 50, 100, 200)) -> Iterator[str]:
    """The basket has one correlation for all pairs, and much the same noise in every dimension."""
    for number, d in enumerate((sizes[0], *sizes)):
        problem, settings = cases.load("long_basket", *Case("long_basket", d, 0.02).overrides)
        started = time.process_time()
        bp.estimate(problem, 100, settings=settings, progress=False)
        if number:  # The first run loads the kernels.
            seconds = time.process_time() - started
            yield f"long_basket to 0.02, d = {d}: {seconds:.1f} CPU seconds, {1e3 * seconds / d:.0f} ms a dimension"


def two_against_one(case: Case) -> Iterator[str]:
    (one, first), (two, second) = (_command(case, workers) for workers in (1, 2))
    times = f"one worker {one.seconds:.1f} s, two {two.seconds:.1f} s, {one.seconds / two.seconds:.2f} times faster"
    yield f"{case.name}, d = {case.dimension}, to {case.tolerance}: {times}; the same bits: {first == second}"
    yield f"memory: {two.worker_bytes / 1e6:.0f} MB a worker, {two.coordinator_bytes / 1e6:.0f} MB coordinating"


class _Stopwatch(InProcess):
    """Notes the CPU seconds of every task."""

    def __init__(self) -> None:
        self.graphs: list[list[float]] = []

    def map(self, name, key, function, arguments, seconds=None):
        results, times = [], []
        for each in arguments:
            started = time.process_time()
            results.append(run_task(function, each))
            times.append(time.process_time() - started)
        self.graphs.append(times)
        return results


def many_workers(costs: DaskCosts, case: Case = _MINUTE) -> Iterator[str]:
    """A graph takes Dask's costs and its busiest worker's tasks. The coordinator's own work is serial."""
    problem, settings = cases.load(case.name, *case.overrides)
    runner, started = _Stopwatch(), time.process_time()
    estimate_at(problem, settings, None, case.reference.x, None, False, runner, ignore)
    whole, shared = time.process_time() - started, sum(map(sum, runner.graphs))
    graphs = f"{len(runner.graphs)} graphs of {sum(map(len, runner.graphs))} tasks"
    yield f"{whole:.1f} CPU seconds in {graphs}, of which {whole - shared:.2f} s or {1 - shared / whole:.1%} are serial"

    def seconds(graphs: list[list[float]], workers: int) -> float:
        busiest = (max(*each, math.ceil(len(each) / workers) * sum(each) / len(each)) for each in graphs)
        return whole - shared + sum(busiest) + sum(costs.per_step + costs.per_task * len(each) for each in graphs)

    yield "| Run on one core | Speed-up on 10 workers | 100 | 1,000 |\n" + "|---" * 4 + "|"
    for factor in _LONGER:
        each = (factor - 1) * shared / _SAMPLING_ROUNDS
        graphs = (
            runner.graphs + [[each / task_count(each)] * task_count(each)] * _SAMPLING_ROUNDS if each else runner.graphs
        )
        speedups = " | ".join(f"{seconds(graphs, 1) / seconds(graphs, workers):.0f}" for workers in (10, 100, 1000))
        yield f"| {seconds(graphs, 1):,.0f} s | {speedups} |"


def dimensions(quick: bool, folder: Path) -> Iterator[str]:
    """`estimate` in up to 100 dimensions."""
    yield from table((Case("long_basket", 10, 0.05),) if quick else CASES)
    if not quick:
        yield from against_dimension()


def rare_and_steady(quick: bool, folder: Path) -> Iterator[str]:
    """`estimate` on value that lies on rare paths, on daily dates, on a fast wave, and on a steady state in a ball."""
    yield from table(_RARE_AND_STEADY[: 1 if quick else None])


def estimate_model(quick: bool, folder: Path) -> Iterator[str]:
    """A model, not a measurement, of the speed-up of `estimate` on many workers."""
    yield from many_workers(dask_costs(2 if quick else 20), Case("long_basket", 10, 0.05) if quick else _MINUTE)


def estimate_workers(quick: bool, folder: Path) -> Iterator[str]:
    """Two workers against one for `estimate`: on a run that mostly samples, and on one that trains networks too."""
    for case in (Case("long_basket", 10, 0.1),) if quick else (_MINUTE, _LEARNING_MINUTE):
        yield from two_against_one(case)
