"""Time whole processes, and solves in this one."""

import contextlib
import math
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import psutil

import bsde_pipeline as bp
from pipelines import cases


class Timing(NamedTuple):
    seconds: float
    error: float = 0.0
    output: str = ""
    computing: float = 0.0
    """Core-seconds of the workers' task threads."""
    worker_bytes: int = 0
    coordinator_bytes: int = 0
    bar: float = math.nan


def time_process(*arguments: object, watch: int | None = None, may_miss: bool = False, **environment: str) -> Timing:
    """Run `python *arguments`. `watch` is the number of its workers to follow, which takes a little CPU.

    With `may_miss`, the exit status of an unmet tolerance is no error.
    """
    threads: dict[tuple[int, int], float] = {}
    workers: list[psutil.Process] = []
    worker_bytes = coordinator_bytes = 0
    with tempfile.TemporaryFile("w+") as log:
        started = time.perf_counter()
        process = psutil.Popen(
            [sys.executable, *map(str, arguments)], stdout=log, stderr=log, env=os.environ | environment
        )
        while watch is not None and process.poll() is None:
            with contextlib.suppress(psutil.Error):
                coordinator_bytes = max(coordinator_bytes, process.memory_info().rss)
                if len(workers) < watch:  # Listing processes is the costly part.
                    workers = [each for each in process.children(recursive=True) if each.ppid() != process.pid]
                for worker in workers:
                    worker_bytes = max(worker_bytes, worker.memory_info().rss)
                    threads |= {(worker.pid, each.id): each.user_time + each.system_time for each in worker.threads()}
            time.sleep(0.1)
        code, seconds = process.wait(), time.perf_counter() - started
        log.seek(0)
        output = log.read()
    if code and not (may_miss and code == 3):
        raise subprocess.CalledProcessError(code, process.args, output)
    busiest = [
        max(spent for (pid, _), spent in threads.items() if pid == worker) for worker in {pid for pid, _ in threads}
    ]
    return Timing(seconds, 0.0, output, sum(busiest), worker_bytes, coordinator_bytes)


def _error(ds: object, name: str, overrides: tuple[str, ...]) -> float:
    x, values = cases.known(name, *(each for each in overrides if each.startswith("problem.")))
    return float(abs(bp.evaluate(ds, cases.load(name)[0].frame.answer_time, *x) - values).max())


def time_command(
    name: str, *overrides: str, workers: int | None = 2, watch: bool = False, **environment: str
) -> Timing:
    """`bsde solve` as a whole process, into a store. With no number of `workers`, it starts them if they repay."""
    with tempfile.TemporaryDirectory() as folder:
        store, flags = Path(folder) / "out.zarr", [part for each in overrides for part in ("--set", each)]
        command = (
            "-m",
            "bsde_pipeline",
            "solve",
            cases.PROBLEMS / f"{name}.toml",
            "--store",
            store,
            *(() if workers is None else ("--workers", workers)),
        )
        timing = time_process(*command, *flags, watch=(workers or 0) if watch else None, **environment)
        ds = bp.open_solution(store)
        return timing._replace(error=_error(ds, name, overrides), bar=float(ds.get("error", math.nan)))


def time_warm(name: str, *overrides: str, repeats: int = 1) -> Timing:
    """`bp.solve` in this process, on one core: the least of some repeats."""
    times = []
    for _ in range(repeats):
        problem, settings = cases.load(name, *overrides)
        started = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=bp.AccuracyWarning):  # Some runs are meant to hit a cap.
            ds = bp.solve(problem, settings, progress=False)
        times.append(time.perf_counter() - started)
    return Timing(min(times), _error(ds, name, overrides), bar=float(ds.get("error", math.nan)))
