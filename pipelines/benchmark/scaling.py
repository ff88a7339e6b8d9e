"""A model of one step on many workers, from costs measured on this machine."""

import math
import time
from typing import NamedTuple

import numpy as np

from bsde_pipeline.execution.clusters import cluster_runner
from bsde_pipeline.execution.runners import InProcess
from bsde_pipeline.protocols.progress import ignore
from bsde_pipeline.steppers.choice import choose
from bsde_pipeline.steppers.schedule import Scheme
from bsde_pipeline.steppers.slices import Fitted, terminal_slice
from pipelines import cases


class DaskCosts(NamedTuple):
    per_step: float
    per_task: float


def dask_costs(repeats: int) -> DaskCosts:
    """From graphs of tasks that do nothing."""
    seconds = []
    with cluster_runner(2, None, None, ignore, "bsde_pipeline.api.preload") as runner:
        runner.prepare()
        for tasks in (2, 34):
            started = time.perf_counter()
            for repeat in range(repeats):
                runner.map("idle", (repeat,), int, [()] * tasks)
            seconds.append((time.perf_counter() - started) / repeats)
    per_task = (seconds[1] - seconds[0]) / 32
    return DaskCosts(seconds[0] - 2 * per_task, per_task)


class _FirstTask(InProcess):
    """Times a step's first task, and lets it stand for the others."""

    seconds = 0.0

    def map(self, name, key, function, arguments, seconds=None):
        started = time.perf_counter()
        ((first, _),) = super().map(name, key, function, arguments[:1])
        self.seconds = time.perf_counter() - started
        return [(first[..., : len(each[-1])], None) for each in arguments]


def model_row(costs: DaskCosts, name: str, *overrides: str) -> str:
    """A step takes Dask's costs, the coordinator's serial work, and the busiest worker's chunks, Z included."""
    with np.errstate(all="ignore"):
        problem, settings = cases.load(name, *overrides)
        stepper, runner = choose(problem, settings).stepper, _FirstTask()
        step = list(Scheme(stepper.method, stepper.mesh.steps, stepper.mesh.substeps, 1).sweep(0))[1]
        values = terminal_slice(stepper.analysis, stepper.grid).values
        stepper.grid.fit(values.u[0])
        started = time.perf_counter()
        fitted = Fitted(stepper.analysis, stepper.grid, stepper.times[step.terminal.time], values)
        stepper.step(step, lambda slot: fitted, runner, None)
        serial = time.perf_counter() - started - runner.seconds
    load, chunks = stepper.workload, len(stepper.workload.chunks)
    chunk = runner.seconds * (1 + load.gradient_seconds / (chunks * load.chunk_seconds))

    def step_seconds(workers: int) -> float:
        tasks = min(chunks, workers)
        return costs.per_step + serial + tasks * costs.per_task + math.ceil(chunks / tasks) * chunk

    speedups = " | ".join(f"{step_seconds(1) / step_seconds(workers):.0f}" for workers in (10, 100, 1000))
    size = f"{name}, d = {len(stepper.grid.box)}, {stepper.grid.size:,} points"
    return f"| {size} | {chunks} | {chunk:.2f} s | {serial * 1e3:.0f} ms | {speedups} |"
