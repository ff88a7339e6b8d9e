"""Rerun the paper's experiments and draw their figures. The same command again resumes.

Usage: python -m pipelines.experiments [--quick] [--output FOLDER]
"""

import argparse
import contextlib
import hashlib
import math
import warnings
from pathlib import Path

import matplotlib as mpl
import numpy as np
from distributed import Client, LocalCluster
from matplotlib.figure import Figure

import bsde_pipeline as bp
from pipelines import cases
from pipelines.experiments import illustrations
from pipelines.experiments.runs import Run, figures


def errors_at_nodes(run: Run, folder: Path) -> tuple[np.ndarray, np.ndarray, int]:
    """The grid's points, the error of u(0, ·) on them, and how many points hit the cap.

    As in the paper, the error is absolute for the toy case and relative for the others.
    """
    problem, settings = cases.load(run.case, *run.overrides)
    name = hashlib.sha256(repr(run.overrides).encode()).hexdigest()[:12]
    with warnings.catch_warnings(action="ignore", category=bp.AccuracyWarning):  # The table shows capped points.
        ds = bp.solve(problem, settings, store=folder / "stores" / f"{run.case}-{name}.zarr")
    start = ds.u.isel(time=0)
    x = np.stack([start[f"x{axis}"].broadcast_like(start).values.ravel() for axis in range(problem.dimension)])
    exact = problem.exact(0.0, x)
    return x, np.abs(start.values.ravel() - exact) / (1 if run.case == "toy" else exact), ds.attrs["report"]["capped"]


def draw(panels: dict[str, list[Run]], folder: Path, table: list[str]) -> Figure:
    columns = 3 if len(panels) > 4 else 2
    rows = math.ceil(len(panels) / columns)
    figure = Figure(figsize=(3.7 * columns, 2.8 * rows), layout="constrained")
    for number, (title, runs) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(rows, columns, number)
        for run in runs:
            x, errors, capped = errors_at_nodes(run, folder)
            table.append(f"| {run.case} | {title} | {run.label} | {errors.max():.1e} | {capped} |")
            print(table[-1], flush=True)
            if len(x) == 1:
                axes.semilogy(x[0], errors, ".-", label=run.label, linewidth=0.8)
            else:
                axes.semilogy(errors, ".", label=run.label, markersize=2, rasterized=True)
        kind = "absolute" if runs[0].case == "toy" else "relative"
        axes.set(title=title, xlabel="x" if len(x) == 1 else "point number", ylabel=f"{kind} error")
        bottom, top = (max(each, 1e-9) for each in axes.get_ylim())
        axes.set_ylim(bottom, top * (top / bottom) ** 0.4)  # Leaves room for the legend.
        axes.legend(loc="upper center", fontsize=6, ncols=1 + (len(runs) > 4), markerscale=1 if len(x) == 1 else 3)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small runs in this process, to check that all works")
    parser.add_argument("--output", type=Path, default=Path("output/experiments"))
    options = parser.parse_args()
    folder = options.output
    folder.mkdir(parents=True, exist_ok=True)
    mpl.rcParams.update({"font.size": 8, "savefig.dpi": 90})
    table = ["| case | panel | run | largest error at the nodes | points at the cap |", "|---" * 5 + "|"]
    with np.errstate(all="ignore"), contextlib.ExitStack() as stack:
        illustrations.tree().savefig(folder / "tree.png")
        illustrations.drivers().savefig(folder / "drivers.png")
        if not options.quick:
            cluster = LocalCluster(threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0")
            stack.enter_context(Client(stack.enter_context(cluster)))
        for name, panels in figures(options.quick).items():
            draw(panels, folder, table).savefig(folder / f"{name}.png")
    (folder / "results.md").write_text("\n".join(table) + "\n")
    print(f"Figures and results.md are in {folder}")


if __name__ == "__main__":
    main()
