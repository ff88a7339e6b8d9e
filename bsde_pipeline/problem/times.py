"""The times, beside the answer's own, at which the user wants the tolerance to hold."""

import numpy as np

from bsde_pipeline.problem.equation import Problem
from bsde_pipeline.problem.frame import SAME_TIME
from bsde_pipeline.problem.settings import Settings

_FIELD = "solver.times"


def written_times(problem: Problem, settings: Settings) -> list[float]:
    """Those of `solver.times` as numbers, in the user's direction of time."""
    if not settings.times:
        return []
    reader = problem._reader()
    return sorted({reader.number(_FIELD, time) for time in problem.frame.calendar.resolved(_FIELD, settings.times)})


def inner_times(problem: Problem, settings: Settings) -> tuple[float, ...]:
    """The same as solvers count them, less the ends of the horizon: one has a bar anyway, and the other has g."""
    times = problem.frame.solver_times(np.array(written_times(problem, settings)), _FIELD, SAME_TIME)
    slack = SAME_TIME * problem.horizon
    return tuple(sorted(times[(slack < times) & (times < problem.horizon - slack)].tolist()))
