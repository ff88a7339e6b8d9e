"""The variables, coordinates and attributes of a solution on a grid."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.grids import together
from bsde_pipeline.model.search import Controls
from bsde_pipeline.problem import Problem
from bsde_pipeline.problem.bumps import Bump, bumps_of, shapes_of
from bsde_pipeline.problem.finite import finite_or_zero
from bsde_pipeline.problem.functions import UserFunction
from bsde_pipeline.problem.regions import REGION
from bsde_pipeline.problem.settings import has_tolerance, recorded
from bsde_pipeline.protocols.archive import Layout, Variable
from bsde_pipeline.solvers.grid.exercise import exercise
from bsde_pipeline.steppers.interface import Stepper
from bsde_pipeline.steppers.reuse import Pattern
from bsde_pipeline.steppers.slices import Fitted, Slice

_DESCRIPTIONS = {
    "z": "volatility of the solution, sigma^T grad u",
    "stderr": "Monte Carlo standard error of one step",
    "samples": "samples drawn",
    "capped": "1 where sampling stopped at its cap",
    "truncated": "amount removed by truncation at the bound",
    "exercise": "1 where stopping is optimal and raises u, -1 where it lowers u",
    "continuation": "solution just {side} any event at this time{extended}",
    "obstacle": "lower obstacle",
    "upper_obstacle": "upper obstacle",
    "inside": "1 within the region",
    "outside": "value beyond the region",
    "u": "solution",
    "error": "bound on the error of u at time {answer_time:g}{others}, over the whole domain",
}
"""A step's variables are written in this order, so whoever sees its u sees the rest."""
_IDLE = {"obstacle": -np.inf, "upper_obstacle": np.inf}
_JUST_AFTER = 1e-3
"""Of a step."""


def layout_of(stepper: Stepper, given: Mapping[str, Any]) -> Layout:
    """If the `given` attributes hold the mesh of an earlier run, there is no bar."""
    analysis, timeline = stepper.analysis, stepper.analysis.timeline
    facts = {
        "dimension": len(analysis.domain),
        "horizon": analysis.problem.frame.recorded_horizon,
        "domain": analysis.domain.tolist(),
    }
    bumps = bumps_of(analysis.system.problem, stepper.settings.sensitivities)
    attributes = {
        "mesh": given.get("mesh") or Pattern.of(stepper).text(),
        **({"sensitivities": shapes_of(bumps)} if bumps else {}),
        **given,
        "problem": {**given["problem"], **facts},
        "stepper": stepper.name,
        "settings": recorded(stepper.settings, stepper.in_force),
        "grid": stepper.grid.describe(),
        "breaks": {
            "any": list(timeline.breaks),
            "diffusion": list(timeline.diffusion_breaks),
            "terminal": analysis.rough_terminal,
            "events": sorted(analysis.system.dates),
            "rough": sorted(analysis.rough_times),
        },
        "time_mesh": {name: np.array(row).tolist() for name, row in asdict(stepper.mesh.time).items()},
        "step": stepper.describe(),
    }
    variables = _variables(stepper, has_tolerance(stepper.settings) and "mesh" not in given)
    return Layout(stepper.key, variables | _sensitivities(variables, bumps), attributes)


def _sensitivities(variables: Mapping[str, Variable], bumps: list[Bump]) -> dict[str, Variable]:
    if not bumps:
        return {}
    found = {"parameter": Variable(("parameter",), (len(bumps),), np.array([bump.label for bump in bumps]))}
    for name, like, skipped, description in (
        ("sensitivity", "u", 1, "derivative of u in a parameter, at the answer's time"),
        ("sensitivity_error", "error", 0, "bound on the error of that, over the whole domain"),
    ):
        if like in variables:
            dimensions, shape = (row[skipped:] for row in variables[like][:2])
            found[name] = Variable(("parameter", *dimensions), (len(bumps), *shape), None, description)
    return found


def _variables(stepper: Stepper, barred: bool) -> dict[str, Variable]:
    times, axes = stepper.times, stepper.grid.coordinates()
    sizes = {dimension: len(row) for dimension, row in axes.values()}
    space, shape = tuple(sizes), tuple(sizes.values())
    problem = stepper.analysis.system.problem
    each, count = (("unknown",), (len(problem.unknowns),)) if problem.unknowns else ((), ())
    found = dict.fromkeys(_DESCRIPTIONS, Variable(("time", *each, *space), (len(times), *count, *shape)))
    found["z"] = Variable(("time", *each, "component", *space), (len(times), *count, len(axes), *shape))
    found["error"] = Variable(each, count)
    stops = (
        one.obstacle or one.upper_obstacle or any(event.value for event in one.events) for one in problem.equations
    )
    wanted = {
        "truncated": stepper.settings.bound is not None,
        "error": barred,
        "exercise": any(stops),
        "continuation": bool(stepper.analysis.system.dates) or problem.has_region,
        **{name: _is_kept(problem, name) for name in _IDLE},
        "inside": problem.has_region,
        "outside": any(_is_kept(problem, name) for name in REGION),
    }
    found = {name: variable for name, variable in found.items() if wanted.get(name, True)}
    words = {"answer_time": problem.frame.answer_time, "side": "before" if problem.frame.forward else "after"}
    controls = {name: found["u"]._replace(description="best control") for name in control_names(problem)}
    words["extended"] = ", extended smoothly beyond the region" * problem.has_region
    words["others"] = " and at solver.times" * (len(stepper.analysis.barred_times) > 1)
    return {
        **controls,
        **{
            name: variable._replace(description=_DESCRIPTIONS[name].format(**words)) for name, variable in found.items()
        },
        **{name: Variable((dimension,), row.shape, row) for name, (dimension, row) in axes.items()},
        **{name: Variable(each, count, np.array(problem.unknowns)) for name in each},
        "time": Variable(("time",), times.shape, times),
        "in_domain": Variable(space, shape, stepper.in_domain.reshape(shape)),
    }


def rows(stepper: Stepper, index: int, values: Slice, slopes: Array) -> dict[str, Array]:
    """What the dataset holds at one time, given the step's values and ∇u."""
    t = stepper.times[index]
    if t in stepper.analysis.timeline.diffusion_breaks:  # Z takes its value just after the break.
        t += _JUST_AFTER * (stepper.times[index + 1] - t)
    with np.errstate(all="ignore"):
        system, fitted = (
            stepper.analysis.system,
            Fitted(stepper.analysis, stepper.grid, float(stepper.times[index]), values),
        )
        policy = stepper.policy(fitted) if system.problem.decisions else [{}] * len(values.u)
        pairs = enumerate(zip(slopes.reshape(len(values.u), *fitted.grid.points.shape), policy, strict=True))
        z = np.array(
            [system.z(own, t, fitted.grid.points, values.continuation, rows, **best) for own, (rows, best) in pairs]
        )
        shown = {name: np.full(values.u.shape, row) for name, row in values._asdict().items() if name in _DESCRIPTIONS}
        found = {**shown, "z": np.where(np.isfinite(z), z, 0.0), **_controls(fitted, policy)}
        return found | _conditions(stepper, index, values) if stepper.analysis.problem.has_conditions else found


def control_names(problem: Problem) -> list[str]:
    return list(dict.fromkeys(control.name for decision in problem.decisions for control in decision.controls))


def _controls(fitted: Fitted, policy: list[Controls]) -> dict[str, Array]:
    """A control is 0 for an unknown that does not use it, and an event's at other times."""
    system, x, t = fitted.analysis.system, fitted.grid.points, fitted.time
    found = {name: np.zeros(fitted.values.u.shape) for name in control_names(system.problem)}
    for own, conditions in enumerate(system.conditions if found else ()):
        chosen = [(conditions.problem.decision, policy[own])]
        for position, event in enumerate(conditions.events.get(t, [])):
            if event.decision:
                chosen.append(
                    (event.decision, system.decided(own, t, position, together(fitted.continuations), x).controls)
                )
        for decision, best in chosen:
            for control in decision.controls if decision else ():
                found[control.name][own] = best[control.key][0]
    return found


def _conditions(stepper: Stepper, index: int, values: Slice) -> dict[str, Array]:
    """An obstacle that is a Python function is kept on the grid. Far from the solution it is cut off, to keep it
    tame."""
    problem, t = stepper.analysis.problem, stepper.times[index]
    found = {"exercise": exercise(Fitted(stepper.analysis, stepper.grid, float(t), values))}
    for name in (name for name in _IDLE if _is_kept(problem, name)):
        found[name] = np.empty(values.u.shape)
        for row, part, u in zip(found[name], stepper.analysis.parts, values.u, strict=True):
            obstacle = getattr(part.problem, name)
            row[...] = np.clip(
                obstacle(t, stepper.grid.points) if obstacle else _IDLE[name], u - part.size, u + part.size
            )
    return found | _region(stepper, t) if stepper.analysis.system.problem.has_region else found


def _region(stepper: Stepper, t: float) -> dict[str, Array]:
    system, x = stepper.analysis.system, stepper.grid.points
    t, found = system.side(t, 1), {}
    found["inside"] = np.array([own.inside(t, x) for own in system.conditions], float)
    if any(_is_kept(system.problem, name) for name in REGION):
        values = (one.outside(t, x) if one.outside else np.zeros(1) for one in system.equations)
        found["outside"] = np.array([finite_or_zero(row) + np.zeros(x.shape[1]) for row in values])
    return found


def _is_kept(problem: Problem, name: str) -> bool:
    return any(isinstance(getattr(equation, name), UserFunction) for equation in problem.equations)
