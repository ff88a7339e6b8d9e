"""What related solves cost: on one mesh, for sensitivities, in a calibration, and as a sweep."""

import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

import bsde_pipeline as bp
from bsde_pipeline.api.sweeps.running import sweep_at
from bsde_pipeline.execution.clusters import cluster_runner
from bsde_pipeline.protocols.progress import ignore
from bsde_pipeline.protocols.runner import Runner
from pipelines import cases
from pipelines.benchmark.timing import time_process

_PRELOAD = "bsde_pipeline.api.preload"
_SPOT = np.array([[100.0]])


def related(quick: bool, folder: Path) -> Iterator[str]:
    """Passes on one mesh, sensitivities, a calibration and sweeps."""
    yield from on_one_mesh(1 if quick else 15)
    yield buckets(1 if quick else 3, (2, 2) if quick else (4, 5))
    if not quick:
        seconds = time_process(Path(__file__).parents[1] / "examples/heston_calibration.py").seconds
        yield f"Heston's model fitted to 20 quotes, as a whole process: {seconds:.1f} s"
    yield from sweeps(10 if quick else 1000, folder / "sweep.zarr")
    if not quick:
        yield memory((1000, 10_000), folder / "sweep.zarr")


def _cpu_seconds(repeats: int, *calls: Callable[[], object]) -> list[float]:
    """The least of each call, taken in turn."""
    times = np.empty((repeats, len(calls)))
    for row in times:
        for number, call in enumerate(calls):
            started = time.process_time()
            call()
            row[number] = time.process_time() - started
    return times.min(axis=0).tolist()


def on_one_mesh(repeats: int) -> Iterator[str]:
    problem, _ = cases.load("call")
    bumped = problem.replace(parameters={"vol": 0.25 + 1e-5})
    for tolerance in (1e-3, 1e-6):
        settings = bp.Settings(tolerance=tolerance)
        ds = bp.solve(problem, settings, progress=False)
        whole, like = _cpu_seconds(
            repeats,
            lambda settings=settings: bp.solve(problem, settings, progress=False),
            lambda ds=ds: bp.solve(bumped, like=ds, progress=False),
        )
        change = bp.evaluate(bp.solve(bumped, like=ds), 0, 100) - bp.evaluate(ds, 0, 100)
        miss = abs(change / (bumped.exact(0, _SPOT) - problem.exact(0, _SPOT))[0] - 1)
        cost = f"{like * 1e3:.1f} ms, {like / whole:.2f} of a solve"
        yield f"like=, a call to {tolerance:g}: {cost}; a bump of 1e-5 gives vega to {miss:.1e}"


def buckets(repeats: int, shape: tuple[int, int]) -> str:
    times, spots = np.linspace(0, 1, shape[0]), np.linspace(70, 130, shape[1])
    surface = times, spots, 0.25 + 0.02 * times[:, None] - 0.001 * (spots - 100)
    problem = cases.load("call")[0].replace(diffusion="surface(t, x)*x", tables={"surface": surface})
    settings, found = bp.Settings(tolerance=1e-3), []
    one, bucketed = _cpu_seconds(
        repeats,
        lambda: bp.solve(problem, settings, progress=False),
        lambda: found.append(bp.solve(problem, settings.replace(sensitivities=["surface"]), progress=False)),
    )
    ds = found[0].sel(x0=slice(70, 130))
    bar = float(ds["sensitivity_error"].max() / abs(ds["sensitivity"]).max())
    return (
        f"{np.prod(shape)} buckets of a surface: {bucketed / one:.1f} times one solve; bars to {bar:.1e} of the largest"
    )


def _sweep(over: dict[str, object], runner: Runner, store: Path) -> float:
    """Its seconds on the clock."""
    problem, started = cases.load("call")[0], time.perf_counter()
    sweep_at(problem, bp.Settings(tolerance=1e-2), over, _SPOT, None, False, store, True, runner, ignore)
    return time.perf_counter() - started


def sweeps(count: int, store: Path) -> Iterator[str]:
    problem, settings, seconds = cases.load("call")[0], bp.Settings(tolerance=1e-2), []
    strikes = np.linspace(80, 120, count)
    sample = [problem.replace(parameters={"K": strike}) for strike in strikes[:: 1 + count // 50]]
    (alone,) = _cpu_seconds(1, lambda: [bp.solve(one, settings, progress=False) for one in sample])
    for workers in (1, 2):
        with cluster_runner(workers, None, None, ignore, _PRELOAD) as runner:
            _sweep({"K": [90, 95, 100, 105]}, runner, store)  # The workers start, and load their kernels.
            seconds.append(_sweep({"K": strikes}, runner, store))
    one, two = seconds
    yield f"a sweep of {count:,} calls: one worker {one:.1f} s, two {two:.1f} s, {one / two:.2f} times faster"
    overheads = [1e3 * (spent * workers / count - alone / len(sample)) for workers, spent in enumerate(seconds, 1)]
    yield f"a member's overhead beyond bp.solve: {overheads[0]:.1f} ms on one worker, {overheads[1]:.1f} ms on two"


def memory(counts: tuple[int, int], store: Path) -> str:
    """Real members would take minutes, and the coordinator sees only their results. So these fail at once."""
    peaks, command = [], "import sys; from bsde_pipeline.cli import run; sys.exit(run(sys.argv[1:]) != 3)"
    for count in counts:
        over = "--over", f"K=linspace(80, 120, {count // 10})", "--over", "horizon=linspace(-10, -1, 10)"
        flags = "--at", 100, *over, "--store", store, "--overwrite", "--workers", 2
        peaks.append(
            time_process("-c", command, "sweep", cases.PROBLEMS / "call.toml", *flags, watch=0).coordinator_bytes
        )
    sizes = (f"{peak / 1e6:.0f} MB for {count:,} members" for peak, count in zip(peaks, counts, strict=True))
    return f"the coordinator's process, with its scheduler: {', '.join(sizes)}"
