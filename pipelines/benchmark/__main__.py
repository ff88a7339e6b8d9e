"""Run us and the peers in one go, and print ratios and errors. Run it on an otherwise idle machine.

Usage: python -m pipelines.benchmark [--quick] [--output FOLDER] [PART ...]
"""

import argparse
import json
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

from matplotlib.figure import Figure

from pipelines.benchmark import kernels, scaling
from pipelines.benchmark.adi_peer import adi
from pipelines.benchmark.features import features, features_by_paths
from pipelines.benchmark.finite_difference_peer import differences
from pipelines.benchmark.high_dimensions import dimensions, estimate_model, estimate_workers, rare_and_steady
from pipelines.benchmark.implicit_growth import implicit
from pipelines.benchmark.no_symmetry import no_symmetry
from pipelines.benchmark.reference_runs import hard, runs
from pipelines.benchmark.related_solves import related
from pipelines.benchmark.timing import Timing, time_command, time_process, time_warm

Lines = Iterator[str]


def _paper_stack(folder: Path) -> Path | None:
    """The C++ peer, or None if it cannot be built here."""
    source, program = Path(__file__).with_name("paper_stack.cpp"), folder / "paper_stack"
    command = ["g++", "-O3", "-DNDEBUG", "-std=c++17", "-I/usr/include/eigen3", source, "-lstopt", "-o", program]
    return program if shutil.which("g++") and subprocess.run(command, capture_output=True).returncode == 0 else None


def paper(quick: bool, folder: Path) -> Lines:
    """The paper's method in C++, and its timed run."""
    program = _paper_stack(folder)
    if program is None:
        yield "The C++ peer needs g++, libstopt-dev and libeigen3-dev, so its ratios are left out."

    def peer(dimension: int, trees: int) -> dict[str, float]:
        return json.loads(subprocess.check_output([program, str(dimension), str(trees)])) if program else {}

    projected = peer(3, 200 if quick else 10_000).get("projected_core_seconds")
    on_paper_grid = "solver.grid.level=4", f"solver.steps={8 if quick else 160}", "solver.polynomials.pieces=80"
    ours_by_title = {"on the paper's grid": on_paper_grid} | ({} if quick else {"to 5e-4": ("solver.tolerance=5e-4",)})
    for title, overrides in ours_by_title.items():
        ours = time_command("sine", *overrides)
        ratio = (
            f"; {projected / (2 * ours.seconds):,.0f} times fewer than the projected {projected:,.0f}"
            if projected
            else ""
        )
        cost = f"{ours.seconds:.1f} s or {2 * ours.seconds:.0f} core-seconds"
        yield f"sine, d = 3, {title}: error {ours.error:.1e} in {cost}{ratio}"
    toy = time_warm("toy", "solver.steps=12", "solver.grid.points=41", repeats=3)
    yield f"toy, 12 steps and 41 points, warm: {toy.seconds:.2f} s, error {toy.error:.1e}"
    for d in (3,) if quick else (3, 4, 5):
        seconds, theirs = kernels.interpolation_seconds(d), peer(d, 0).get("interpolation_seconds")
        ratio = f", {theirs / seconds:.0f} times StOpt's speed ({theirs * 1e6:.1f} µs)" if theirs else ""
        yield f"sparse interpolation, d = {d}: {seconds * 1e6:.2f} µs a point{ratio}"


def wave(quick: bool, folder: Path) -> Lines:
    """py-pde and plain finite differences. The peers' meshes are chosen by hand, and our goal is py-pde's error."""
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    settings = {
        1: (2, 3.3e-5, (64, 256, 1024), (1e-3, 3.3e-5, 1e-7)),
        3: (0.5, 9.2e-5, (26, 52, 104), (1e-3, 9.2e-5, 1e-5)),
    }
    for axes, d in zip(figure.subplots(1, 2), (1,) if quick else (1, 3), strict=False):
        horizon, goal, cells, tolerances = settings[d]
        case = "wave", f"problem.dimension={d}", f"problem.horizon={horizon}"

        def peer(solver: str, count: int, d: int = d, horizon: float = horizon) -> Timing:
            timing = time_process("-m", "pipelines.benchmark.wave_peers", solver, d, horizon, count)
            return timing._replace(error=float(timing.output.split()[-1]))

        curves = {
            "bsde": [
                time_command(*case, f"solver.tolerance={each}", workers=None)
                for each in ([goal] if quick else tolerances)
            ],
            **{f"py-pde, {each}": [peer(each, cells[0])] for each in (() if quick else ("numpy", "numba"))},
            "plain differences": [peer("plain", each) for each in cells[: 1 if quick else 9]],
        }
        # A quick run leaves py-pde out, whose start alone is longer than all the rest.
        theirs = [points[0].seconds for name, points in curves.items() if name.startswith("py-pde")]
        for name, points in curves.items():
            for each in points:
                cost = f"{each.seconds:.1f} s" + (f", {each.seconds / min(theirs):.2f} of py-pde's" if theirs else "")
                yield f"wave, d = {d}, {name}: error {each.error:.1e} in {cost}"
            axes.loglog([each.seconds for each in points], [each.error for each in points], "o-", label=name)
        axes.axhline(goal, color="grey", linewidth=0.5)
        axes.set(title=f"wave, d = {d}, T = {horizon}", xlabel="seconds, whole process", ylabel="error of u(0, ·)")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center", fontsize=8)
    figure.savefig(folder / "error_against_time.png", dpi=100)


def workers(quick: bool, folder: Path) -> Lines:
    """Two workers against one, and what Dask, Zarr, coordination and start-up take."""
    start_up = time_command("sine", "solver.grid.level=1", "solver.steps=1").seconds
    yield f"start-up, as a run with next to no work: {start_up:.1f} s"
    for d, level, steps in ((3, 1, 8),) if quick else ((5, 4, 16), (4, 4, 200)):
        run = "sine", f"problem.dimension={d}", f"solver.grid.level={level}", f"solver.steps={steps}"
        one, two = (time_command(*run, workers=count, watch=True) for count in (1, 2))
        times = f"one worker {one.seconds:.1f} s, two {two.seconds:.1f} s"
        yield f"sine, d = {d}, {steps} steps: {times}, {one.seconds / two.seconds:.2f} times faster"
        for count, each in enumerate((one, two), 1):
            lost = each.seconds - each.computing / count
            shares = f"{lost / each.seconds:.1%} of the run, or {(lost - start_up) / each.seconds:.1%} without start-up"
            yield f"{count} worker(s) outside tasks: {shares}"


def growth(quick: bool, folder: Path) -> Lines:
    """Ten times the points, the steps and the samples."""
    base = {"points": [25, 25], "steps": 1 if quick else 6, "samples": 16 if quick else 160}

    def run(**changes: object) -> tuple[str, ...]:
        keys = base | changes
        sampling = "solver.sampling.stderr=1e-14", f"solver.sampling.max_samples={keys['samples']}"
        return (
            "cosine",
            "problem.dimension=2",
            f"solver.grid.points={keys['points']}",
            f"solver.steps={keys['steps']}",
            *sampling,
        )

    seconds = time_warm(*run(), repeats=1 if quick else 9).seconds
    larger = {"points": [25, 250], "steps": 10 * base["steps"], "samples": 10 * base["samples"]}
    for title, overrides in {
        "base": run(),
        **{f"ten times the {key}": run(**{key: larger[key]}) for key in larger},
    }.items():
        line = f"{title}: {time_warm(*overrides, repeats=1 if quick else 3).seconds / seconds:.1f} times the time"
        if not quick:
            timing = time_command(*overrides, watch=True)
            line += f"; {timing.worker_bytes / 1e6:.0f} MB a worker"
            line += f", {timing.coordinator_bytes / 1e6:.0f} MB coordinating"
        yield line


def start(quick: bool, folder: Path) -> Lines:
    """Start-up, compilation and vector instructions."""
    yield f"bsde --help: {min(time_process('-m', 'bsde_pipeline', '--help').seconds for _ in range(3)):.2f} s"
    if not quick:
        with tempfile.TemporaryDirectory() as cache:
            cold, warm = (time_process("-m", "pipelines.benchmark.kernels", NUMBA_CACHE_DIR=cache) for _ in range(2))
        yield f"compiling every kernel: {cold.seconds - warm.seconds:.1f} s"
        with tempfile.TemporaryDirectory() as cache:
            cold, warm = (time_command("toy", "solver.steps=20", NUMBA_CACHE_DIR=cache) for _ in range(2))
        yield f"toy with 20 steps: {cold.seconds:.1f} s the first time, then {warm.seconds:.1f} s"
    yield f"packed multiplications in the machine code: {kernels.vector_instructions()}"


def model(quick: bool, folder: Path) -> Lines:
    """A model, not a measurement, of the speed-up on many workers."""
    costs = scaling.dask_costs(2 if quick else 20)
    yield f"Dask takes {costs.per_step * 1e3:.1f} ms a step and {costs.per_task * 1e3:.1f} ms a task"
    yield "| run | chunks | one chunk | serial | 10 workers | 100 | 1,000 |\n" + "|---" * 7 + "|"
    yield scaling.model_row(costs, "sine", "solver.steps=160", "solver.grid.level=4")
    if not quick:
        yield scaling.model_row(costs, "sine", "problem.dimension=5", "solver.steps=160", "solver.grid.level=4")
        yield scaling.model_row(costs, "sine", "problem.dimension=6", "solver.steps=160", "solver.grid.level=5")


PARTS = {
    part.__name__: part
    for part in (
        start,
        runs,
        hard,
        features,
        features_by_paths,
        differences,
        adi,
        implicit,
        paper,
        wave,
        workers,
        growth,
        model,
        dimensions,
        no_symmetry,
        rare_and_steady,
        estimate_workers,
        estimate_model,
        related,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--quick", action="store_true", help="tiny runs, to check that all works")
    parser.add_argument("--output", type=Path, default=Path("output/benchmark"))
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()}; choose from {', '.join(PARTS)}")
    options.output.mkdir(parents=True, exist_ok=True)
    kernels.call_every_kernel()
    for name in options.parts or PARTS:
        print(f"\n## {name}: {PARTS[name].__doc__}")
        for line in PARTS[name](options.quick, options.output):
            print(line, flush=True)


if __name__ == "__main__":
    main()
