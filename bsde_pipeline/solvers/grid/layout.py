"""The variables, coordinates and attributes of a solution on a grid."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.control.outcome import Slice
from bsde_pipeline.control.plan import Plan
from bsde_pipeline.problem.functions import UserFunction
from bsde_pipeline.protocols.archive import Layout, Variable
from bsde_pipeline.solvers.grid.exercise import exercise
from bsde_pipeline.solvers.grid.step import Fitted
from bsde_pipeline.steppers.branching.mesh import controlled

_DESCRIPTIONS = {
    "z": "volatility of the solution, sigma^T grad u",
    "stderr": "Monte Carlo standard error of one step",
    "samples": "samples drawn",
    "capped": "1 where sampling stopped at its cap",
    "truncated": "amount removed by truncation at the bound",
    "exercise": "1 where stopping is optimal and raises u, -1 where it lowers u",
    "continuation": "solution just {side} any event at this time",
    "obstacle": "lower obstacle",
    "upper_obstacle": "upper obstacle",
    "u": "solution",
    "error": "bound on the error of u at time {answer_time:g}, over the whole domain",
}
"""A step's variables are written in this order, so whoever sees its u sees the rest."""
_JUST_AFTER = 1e-3
"""Of a step."""


def layout_of(plan: Plan, problem: Mapping[str, Any]) -> Layout:
    analysis, timeline = plan.analysis, plan.analysis.timeline
    facts = {"dimension": len(analysis.domain), "horizon": analysis.problem.horizon, "domain": analysis.domain.tolist()}
    attributes = {
        "problem": {**problem, **facts},
        "settings": plan.in_force,
        "grid": plan.grid.describe(),
        "breaks": {
            "any": list(timeline.breaks),
            "diffusion": list(timeline.diffusion_breaks),
            "terminal": analysis.rough_terminal,
            "events": sorted(analysis.conditions.events),
            "rough": sorted(analysis.rough_times),
        },
        "time_mesh": {name: np.array(row).tolist() for name, row in asdict(plan.mesh).items()},
        "step": plan.describe(),
    }
    return Layout(plan.key, _variables(plan), attributes)


def _variables(plan: Plan) -> dict[str, Variable]:
    times, axes = plan.times, plan.grid.coordinates()
    sizes = {dimension: len(row) for dimension, row in axes.values()}
    space, shape = tuple(sizes), tuple(sizes.values())
    found = dict.fromkeys(_DESCRIPTIONS, Variable(("time", *space), (len(times), *shape)))
    found["z"] = Variable(("time", "component", *space), (len(times), len(axes), *shape))
    found["error"] = Variable((), ())
    problem = plan.analysis.problem
    wanted = {
        "truncated": plan.settings.bound is not None,
        "error": controlled(plan.settings),
        "exercise": bool(problem.obstacle or problem.upper_obstacle or any(each.value for each in problem.events)),
        "continuation": bool(problem.events),
        "obstacle": isinstance(problem.obstacle, UserFunction),
        "upper_obstacle": isinstance(problem.upper_obstacle, UserFunction),
    }
    found = {name: each for name, each in found.items() if wanted.get(name, True)}
    words = {"answer_time": problem.frame.answer_time, "side": "before" if problem.frame.forward else "after"}
    return {
        **{name: each._replace(description=_DESCRIPTIONS[name].format(**words)) for name, each in found.items()},
        **{name: Variable((dimension,), row.shape, row) for name, (dimension, row) in axes.items()},
        "time": Variable(("time",), times.shape, times),
        "in_domain": Variable(space, shape, plan.in_domain.reshape(shape)),
    }


def rows(plan: Plan, index: int, values: Slice, slopes: Array) -> dict[str, Array]:
    """What the dataset holds at one time, given the step's values and ∇u."""
    t = plan.times[index]
    if t in plan.analysis.timeline.diffusion_breaks:  # Z jumps here, and takes its value just after.
        t += _JUST_AFTER * (plan.times[index + 1] - t)
    with np.errstate(all="ignore"):
        z = plan.analysis.dynamics.z(t, plan.grid.points, slopes)
        found = {**values._asdict(), "z": np.nan_to_num(z, nan=0.0, posinf=0.0, neginf=0.0)}
        return found | _conditions(plan, index, values) if plan.analysis.problem.has_conditions else found


def _conditions(plan: Plan, index: int, values: Slice) -> dict[str, Array]:
    """An obstacle that is a Python function is kept on the grid. Far from the solution it is cut off, to keep it
    tame."""
    problem, t, room = plan.analysis.problem, plan.times[index], plan.analysis.size
    found = {"exercise": exercise(plan, index, values, Fitted(plan, index, values).continuation)}
    for name, obstacle in (("obstacle", problem.obstacle), ("upper_obstacle", problem.upper_obstacle)):
        if isinstance(obstacle, UserFunction):
            found[name] = np.clip(obstacle(t, plan.grid.points), values.u - room, values.u + room)
    return found
