"""The calibration's tables, and whether it meets its targets."""

import math
import statistics
from collections.abc import Callable, Iterator
from typing import NamedTuple

from bsde_pipeline.accuracy.bar import DEFAULT_BUDGET
from pipelines.batches import Run

HELD, WORST, MET, RATIO, BUDGETS = 0.995, 1, 0.97, 15, 3
_FEWEST_FOR_MEDIAN = 30
"""Single ratios run from 1 to 50, so the median of fewer says little."""


class Score(NamedTuple):
    runs: int
    answered: int
    held: int
    met: int
    worst: float
    """The largest true error over the tolerance, among runs that claimed to meet it."""
    ratio: float
    """The median of the reported error over the true one."""
    seconds: float
    broken: int
    """Runs that ended in a traceback, or took over three times their budget."""

    @property
    def passes(self) -> bool:
        enough = self.held >= HELD * self.answered and self.met >= MET * self.runs
        return (
            enough
            and not self.broken
            and self.worst <= WORST
            and (self.ratio <= RATIO or self.runs < _FEWEST_FOR_MEDIAN)
        )


def score(runs: list[Run]) -> Score:
    answered = [run for run in runs if run.answered]
    return Score(
        len(runs),
        len(answered),
        sum(run.held for run in answered),
        sum(run.met for run in runs),
        max(((run.true - run.doubt) / run.tolerance for run in runs if run.met), default=0.0),
        statistics.median([run.bar / run.true if run.true else math.inf for run in answered] or [math.nan]),
        statistics.median(run.seconds for run in runs),
        sum(run.crashed or run.seconds > BUDGETS * DEFAULT_BUDGET for run in runs),
    )


def _row(title: str, runs: list[Run]) -> str:
    s = score(runs)
    return f"| {title} | {s.held}/{s.answered} | {s.met}/{s.runs} | {s.worst:.2f} | {s.ratio:.1f} | {s.seconds:.1f} |"


def _dimensions(run: Run) -> str:
    return f"d = {run.dimension}" if run.command == "solve" else "d = 5 to 100"


def _groups(runs: list[Run], key: Callable[[Run], str]) -> Iterator[str]:
    for command, title in sorted(
        {(run.command, key(run)) for run in runs}, key=lambda each: (each[0] != "solve", each)
    ):
        yield _row(f"`{command}`, {title}", [run for run in runs if (run.command, key(run)) == (command, title)])


def lines(runs: list[Run]) -> Iterator[str]:
    yield "| Problems | Bar held | Tolerance met | Worst true / tolerance | Median bar / true | Median CPU seconds |"
    yield "|---" * 6 + "|"
    yield from _groups(runs, lambda run: run.family)
    yield from _groups(runs, _dimensions)
    yield _row("All", runs)
    yield f"| Target | {HELD:.1%} | {MET:.0%} | {WORST} | {RATIO} | |\n"
    yield f"Tracebacks: {sum(run.crashed for run in runs)}. The longest run: {max(run.seconds for run in runs):.0f} s."
    for run in (run for run in runs if not (run.held and run.met)):
        figures = f"tolerance {run.tolerance:.1e}, true {run.true:.1e}, bar {run.bar:.1e}"
        yield f"{run.command}, seed {run.name}, {run.family}, d = {run.dimension}: {figures}. {run.said[:140]}"
