"""Draw some entries of the gallery, each beside its independent answer.

Usage: python -m pipelines.gallery.pictures FILE
"""

import sys

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import bsde_pipeline as bp
from pipelines.entries import Entry, known
from pipelines.gallery.runs import entry_of

_SHOWN = {
    "finance": ("chooser", "levered_equity", "worse_of_two"),
    "physics": ("burgers_between_walls", "kramers", "eccentric_cable"),
    "biology": ("nerve_pulse", "crowded_front", "starved_core"),
    "control": ("bang_bang", "sequential_test", "fastest_way_out"),
}
_PIXELS, _MARKS = 200, 25


def _draw(axes: Axes, name: str, entry: Entry) -> None:
    problem = entry.problem
    ds, t = bp.solve(problem, entry.settings, progress=False), problem.frame.answer_time
    lines = [np.linspace(low, high, _PIXELS) for low, high in problem.domain]
    if problem.dimension == 1:
        x, truth = known(entry._replace(points=np.linspace(*problem.domain[0], _MARKS)))
        axes.plot(lines[0], bp.evaluate(ds, t, lines[0]).T)
        axes.plot(x[0], truth.T, "k.", markersize=4)
    else:
        x = np.array(np.meshgrid(*lines))
        inside = problem.inside(t, x) > 0 if problem.inside else True
        axes.figure.colorbar(axes.contourf(*x, np.where(inside, bp.evaluate(ds, t, *x), np.nan), 12))
    axes.set_title(f"{name}, ± {float(ds['error'].max()):.0e}", fontsize=10)


def main(path: str) -> None:
    figure = Figure(figsize=(11, 11), layout="constrained")
    for row, (field, names) in zip(figure.subplots(len(_SHOWN), 3), _SHOWN.items(), strict=True):
        row[0].set_ylabel(field, fontsize=12)
        for axes, name in zip(row, names, strict=True):
            _draw(axes, name, entry_of(field, name))
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    main(sys.argv[1])
