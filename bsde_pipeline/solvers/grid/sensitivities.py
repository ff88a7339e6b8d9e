"""∂u(0, ·)/∂p, by differences between passes that share their mesh and their random numbers.

The same quotient is taken on every mesh of the main pass's ladders, so the estimator of u's error gives its bar. The
size of the shift is one more axis of error.
"""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bsde_pipeline.accuracy.bar import DEFAULT_BUDGET, ROUNDING, error_bar
from bsde_pipeline.accuracy.ladder import measure
from bsde_pipeline.arrays import Array, significant
from bsde_pipeline.errors import InputError
from bsde_pipeline.grids import Grid
from bsde_pipeline.problem import Problem
from bsde_pipeline.problem.bumps import FIELD, Bump, checked_bumps
from bsde_pipeline.protocols.archive import Shelf
from bsde_pipeline.protocols.progress import Observer, Progress
from bsde_pipeline.protocols.runner import Runner, Serial
from bsde_pipeline.solvers.grid.comparison import Comparison
from bsde_pipeline.solvers.grid.quotients import SHIFT, Quotients, is_continuous, stencil
from bsde_pipeline.solvers.grid.solved import Solved
from bsde_pipeline.steppers.choice import IMPLICIT
from bsde_pipeline.steppers.interface import Refusal, Stepper
from bsde_pipeline.steppers.mesh import GRID
from bsde_pipeline.steppers.outcome import Outcome
from bsde_pipeline.steppers.reuse import Pattern

_MANY_KNOTS = 8
"""From so many on, a table's quotients are taken one rung down the ladder, at a fraction of the cost. The axes
of error other than the grid are then measured once, for a shift of the whole table."""
_LARGE_PASS = 1.5
"""In modelled core-seconds. A longer pass of samples is a graph for each step, and not one task."""
_TASKS_AT_ONCE, _MOST_WARNINGS = 32, 8


class Sensitivities(NamedTuple):
    values: Array
    """Shape (bumps, unknowns, points)."""
    errors: Array
    """Shape (bumps, unknowns)."""
    warnings: list[str]


class _Measured(NamedTuple):
    values: Array
    sources: list[dict[str, float]]
    """Of each unknown's error."""
    failure: str = ""


def check_sensitivities(first: Stepper) -> None:
    """Raise `Refusal` if this stepper could not take a shifted problem, and refuse what is beyond the budget."""
    settings, problem = first.settings, first.analysis.system.problem
    if not (bumps := checked_bumps(problem, settings.sensitivities)):
        return
    seconds, budget = first.seconds() * len(bumps), settings.budget or DEFAULT_BUDGET
    if seconds > budget:
        raise InputError(
            f"{FIELD}: these are {len(bumps):,} numbers, each of which takes a pass or more, so {seconds:,.0f} "
            f"core-seconds at the least. Use fewer knots, or raise solver.budget to {significant(1.1 * seconds, 2):g}."
        )
    for bump in {bump.name: bump for bump in bumps}.values() if first.name != IMPLICIT else ():
        try:
            stencil(problem, settings, Pattern.of(first), [first.mesh], bump)
        except Refusal as refusal:
            raise Refusal(f"the sensitivity to {bump.name}, since that is {refusal}") from None


def sensitivities(
    passes: Comparison, bumps: list[Bump], runner: Runner, shelf: Shelf, observer: Observer
) -> Sensitivities:
    """Of the main pass among some. With no ladders there is no bar."""
    main, values, errors, said = passes.main.stepper, [], [], []
    continuous = is_continuous(main)

    def measured(used: Comparison, own: list[Bump], measures_shift: bool) -> list[_Measured]:
        task = Quotients.of(used, measures_shift, continuous)
        results = _results(task, own, main, runner, shelf, observer)
        return [_measured(used, task, result, main.grid) for result in results]

    for name in dict.fromkeys(bump.name for bump in bumps):
        own = [bump for bump in bumps if bump.name == name]
        shared: list[dict[str, float]] = [{}] * len(main.analysis.parts)
        if passes.ladders and own[0].of_table and len(own) >= _MANY_KNOTS and main.name == IMPLICIT:
            lower, grid_alone = _one_rung_down(passes)
            (whole,) = measured(lower, [own[0]._replace(entry=(), label=name)], True)
            found, shared = measured(grid_alone, own, False), whole.sources
        else:
            found = measured(passes, own, bool(passes.ladders))
        blind = bool(passes.ladders) and _is_blind(passes, own[0]._replace(entry=()), continuous)
        for bump, one in zip(own, found, strict=True):
            bars = [
                math.inf if blind else error_bar(common | sources)
                for common, sources in zip(shared, one.sources, strict=True)
            ]
            values.append(one.values)
            errors.append(bars)
            if one.failure:
                said.append(f"There is no sensitivity to {bump.label}. {one.failure}")
            elif not np.isfinite(bars).all():
                said.append(f"The error of the sensitivity to {bump.label} cannot be bounded: do not rely on it.")
    return Sensitivities(np.array(values), np.array(errors), said[:_MOST_WARNINGS])


def _one_rung_down(passes: Comparison) -> tuple[Comparison, Comparison]:
    """With all ladders, and with that of the grid alone."""
    ladder, trials, main = passes.ladders[GRID], dict(passes.trials), passes.main
    if len(ladder.meshes) > 2 and ladder.meshes[-2] in trials:
        ladder, main = ladder._replace(meshes=ladder.meshes[:-1]), trials.pop(ladder.meshes[-2])
    own = {mesh: solved for mesh, solved in trials.items() if mesh in ladder.meshes}
    return Comparison(main, {**passes.ladders, GRID: ladder}, trials), Comparison(main, {GRID: ladder}, own)


def _results(
    task: Quotients, bumps: list[Bump], main: Stepper, runner: Runner, shelf: Shelf, observer: Observer
) -> list[Mapping[str, Any]]:
    """From the shelf, where an earlier run has left them."""
    names = [hashlib.sha256(f"{main.key} {bump.label}".encode()).hexdigest()[:32] for bump in bumps]
    found: list[Any] = [*map(shelf.get, names)]
    wanted = [number for number, result in enumerate(found) if result is None]
    large = len(main.chunks) > 1 and main.seconds() > _LARGE_PASS
    size, label = 1 if large else _TASKS_AT_ONCE, f"sensitivity to {bumps[0].name}"
    for first in range(0, len(wanted), size):
        observer(Progress(label, first, len(wanted)))
        batch = wanted[first : first + size]
        call, where = (partial(task, runner=runner), Serial()) if large else (task, runner)
        for number, result in zip(batch, where.map("bump", (first,), call, [(bumps[k],) for k in batch]), strict=True):
            found[number] = result
            shelf.put(names[number], result)
    return found


def _measured(passes: Comparison, task: Quotients, result: Mapping[str, Any], grid: Grid) -> _Measured:
    """With its values on the dataset's grid."""
    main, count = passes.main, len(passes.main.outcome.u)
    if "failure" in result:
        return _Measured(np.full((count, grid.size), np.nan), [{GRID: math.inf}] * count, str(result["failure"]))
    values = result["0"]
    if task.grids[0] is not grid:
        values = np.array([task.grids[0].fit(row)(grid.points) for row in values])
    numbers, x, each = {mesh: number for number, mesh in enumerate(task.meshes)}, passes.points, []
    for own in range(count):

        def quantity(solved: Solved, own: int = own) -> Array:
            return solved.stepper.grid.fit(result[str(numbers[solved.stepper.mesh])][own])(x)

        draws = [main.stepper.grid.fit(draw[own])(x) for draw in result["replicates"]]
        found = replace(passes, unknown=own).errors(quantity, Outcome().noise(draws))
        sources = {axis: measured.error for axis, measured in found.items()}
        sources["rounding"] = ROUNDING * main.outcome.steps * np.abs(main.outcome.u[own]).max() / result["step"]
        if task.cheapest is not None:
            shifts = [task.grids[task.cheapest].fit(result[name][own])(x) for name in ("wider", str(task.cheapest))]
            sources["shift"] = measure(shifts, 2.0 ** int(result["order"])).error
        each.append(sources)
    return _Measured(values, each)


def _is_blind(passes: Comparison, bump: Bump, continuous: bool) -> bool:
    """Whether all passes may miss the same thing: a feature of the data, or the move of a discontinuity in a cell."""
    stepper = passes.main.stepper
    if not all(np.isfinite(error).all() for error in stepper.known_errors(passes.main.outcome).values()):
        return True
    if continuous or stepper.name != IMPLICIT:
        return False
    from bsde_pipeline.steppers.implicit.moving import moves_unseen

    return moves_unseen(stepper, partial(_shifted, bump, stepper.analysis.system.problem))


def _shifted(bump: Bump, problem: Problem) -> Problem:
    try:
        return bump.applied(problem, SHIFT)
    except InputError:
        return bump.applied(problem, -SHIFT)
