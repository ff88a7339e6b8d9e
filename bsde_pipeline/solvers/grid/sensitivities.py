"""∂u(0, ·)/∂p, by differences between passes that share their mesh and their random numbers.

The same quotient is taken on every mesh of the main pass's ladders, so the estimator of u's error gives its bar. The
size of the shift is one more axis of error.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bsde_pipeline.accuracy.bar import DEFAULT_BUDGET, ROUNDING, error_bar
from bsde_pipeline.accuracy.ladder import measure
from bsde_pipeline.arrays import Array, significant
from bsde_pipeline.errors import InputError, NonFiniteError
from bsde_pipeline.grids import Grid, gradient
from bsde_pipeline.names import SENSITIVITY_ARRAYS
from bsde_pipeline.problem import Problem
from bsde_pipeline.problem.bumps import FIELD, Bump, bumps_of
from bsde_pipeline.problem.settings import Settings
from bsde_pipeline.protocols.archive import Shelf
from bsde_pipeline.protocols.progress import Observer, Progress, ignore
from bsde_pipeline.protocols.runner import Runner, Serial
from bsde_pipeline.solvers.grid.checkpoints import Remembered
from bsde_pipeline.solvers.grid.comparison import Comparison
from bsde_pipeline.solvers.grid.induction import backward_induction
from bsde_pipeline.solvers.grid.solved import Solved
from bsde_pipeline.steppers.choice import IMPLICIT
from bsde_pipeline.steppers.interface import Refusal, Stepper
from bsde_pipeline.steppers.mesh import GRID, Ladder, Mesh
from bsde_pipeline.steppers.outcome import Outcome
from bsde_pipeline.steppers.reuse import Pattern

_SAMPLED_SHIFT, _SHIFT, _KNOT_SHIFT = 1e-2, 1e-3, 1e-4
"""As shares of an input. Enough samples must cross a discontinuity; implicit steps need only stay clear of the seven
digits to which a kink is placed; and a table's value moves no kink, so a one-sided difference serves for it."""
_CENTRAL, _FORWARD, _BACKWARD = (1, -1), (1, 0), (0, -1)
"""The two ends of a difference, in shifts."""
_MANY_KNOTS = 8
"""From so many on, a table's quotients are taken one rung down the ladder, at a fraction of the cost."""
_LARGE_PASS = 1.5
"""In modelled core-seconds. A longer pass of samples is a graph for each step, and not one task."""
_TASKS_AT_ONCE = 32


class Sensitivities(NamedTuple):
    values: Array
    """Shape (bumps, unknowns, points)."""
    errors: Array
    """Shape (bumps, unknowns)."""
    warnings: list[str]


class _Start(NamedTuple):
    """u(0, ·) at a mesh's points, or a quotient of two."""

    u: Array
    replicates: Array


@dataclass(frozen=True)
class _Differences:
    """The task for one bump."""

    problem: Problem
    settings: Settings
    pattern: Pattern
    meshes: list[Mesh]
    """The pattern's own meshes. The first gives the value."""
    grids: list[Grid]
    unshifted: list[_Start]
    cheapest: int | None
    """The mesh on which the shift's error is measured, if there is to be a bar."""
    reseeds: bool
    """Whether the noise must be measured by a second seed, since no pass carries draws of it."""

    def __call__(self, bump: Bump, runner: Runner | None = None) -> dict[str, Any]:
        try:
            return self._quotients(bump, runner or Serial())
        except (InputError, NonFiniteError) as error:
            return {"failure": f"Its mesh cannot take {error}." if isinstance(error, Refusal) else str(error)}

    def _quotients(self, bump: Bump, runner: Runner) -> dict[str, Any]:
        shift, ends, steppers = _stencil(self.problem, self.settings, self.pattern, self.meshes, bump)
        done: dict[tuple[int, int, str], Solved] = {}

        def start(end: int, number: int, seed: int) -> _Start:
            if not end and not seed:
                return self.unshifted[number]
            stepper = steppers(end)[number]
            if seed:
                stepper = replace(stepper, settings=self.settings.replace(seed=self.settings.seed + seed))
            for part in (part for part in stepper.parts if (end, seed, part.key) not in done):
                outcome = backward_induction(part, runner, Remembered(part), ignore, "", math.inf)
                done[end, seed, part.key] = Solved(part, outcome)
            parts = [done[end, seed, part.key] for part in stepper.parts]
            return _carried_back(
                Solved.extrapolated(stepper, parts) if stepper.levels else parts[0], self.grids[number]
            )

        def quotient(number: int, width: int = 1, seed: int = 0) -> _Start:
            up, down = (start(width * end, number, seed) for end in ends)
            step = width * (ends[0] - ends[1]) * shift * bump.scale
            return _Start(*((high - low) / step for high, low in zip(up, down, strict=True)))

        quotients = [*map(quotient, range(len(self.meshes)))]
        found: dict[str, Any] = {str(number): one.u for number, one in enumerate(quotients)}
        found |= {"replicates": quotients[0].replicates, "order": ends[0] - ends[1], "step": shift * bump.scale}
        if self.cheapest is not None:
            found["wider"] = quotient(self.cheapest, width=2).u
            if self.reseeds:
                found["replicates"] = (quotient(0, seed=1).u - quotients[0].u)[None] / math.sqrt(2)
        return found


def _stencil(
    problem: Problem, settings: Settings, pattern: Pattern, meshes: Sequence[Mesh], bump: Bump
) -> tuple[float, tuple[int, int], Callable[[int], list[Stepper]]]:
    """The shift, the ends of the first difference that the input's range allows, and the steppers at so many shifts."""
    knot = bump.of_table and pattern.stepper == IMPLICIT
    shift, known = _KNOT_SHIFT if knot else _SHIFT if pattern.stepper == IMPLICIT else _SAMPLED_SHIFT, {}

    def steppers(end: int) -> list[Stepper]:
        if end not in known:
            known[end] = pattern.carried(bump.applied(problem, end * shift), settings, meshes, knot, knot)
        return known[end]

    failures = []
    for ends in (_CENTRAL, _FORWARD, _BACKWARD)[knot:]:
        try:
            for end in filter(None, ends):
                steppers(2 * end)
        except InputError as error:
            failures.append(error)
        else:
            return shift, ends, steppers
    raise failures[0]


def _carried_back(solved: Solved, grid: Grid) -> _Start:
    """To the points of the unshifted grid, by Taylor's rule: some lie just beyond a face that has moved."""
    own, u = solved.stepper.grid, solved.outcome.u
    if own is not grid and (way := grid.points - own.points).any():
        u = u + [(gradient(own.fit(row), own.points, own.box) * way).sum(axis=0) for row in u]
    return _Start(u, solved.outcome.replicates)


def check_sensitivities(first: Stepper) -> None:
    """Raise `Refusal` if this stepper could not take a shifted problem, and refuse what is beyond the budget."""
    settings, problem = first.settings, first.analysis.system.problem
    if not (bumps := bumps_of(problem, settings.sensitivities)):
        return
    for name in set(SENSITIVITY_ARRAYS).intersection(problem.frame.names):
        raise InputError(f"coordinates: '{name}' is a name in a dataset with sensitivities. Choose another.")
    seconds, budget = first.seconds() * len(bumps), settings.budget or DEFAULT_BUDGET
    if seconds > budget:
        raise InputError(
            f"{FIELD}: these are {len(bumps):,} numbers, each of which takes a pass or more, so {seconds:,.0f} "
            f"core-seconds at the least. Use fewer knots, or raise solver.budget to {significant(1.1 * seconds, 2):g}."
        )
    for bump in {bump.name: bump for bump in bumps}.values() if first.name != IMPLICIT else ():
        try:
            _stencil(problem, settings, Pattern.of(first), [first.mesh], bump)
        except Refusal as refusal:
            raise Refusal(f"the sensitivity to {bump.name}, since that is {refusal}") from None


def sensitivities(
    passes: Comparison, bumps: list[Bump], runner: Runner, shelf: Shelf, observer: Observer
) -> Sensitivities:
    """Of the main pass among some. With no ladders there is no bar."""
    main, barred, found, said = passes.main.stepper, bool(passes.ladders), {}, []
    for name in dict.fromkeys(bump.name for bump in bumps):
        own = [bump for bump in bumps if bump.name == name]
        many = barred and own[0].of_table and len(own) >= _MANY_KNOTS and main.name == IMPLICIT
        used = _one_rung_down(passes) if many else passes
        solved = [used.main, *used.trials.values()]
        task = _task(solved, barred)
        for bump, result in zip(own, _results(task, own, main, runner, shelf, observer), strict=True):
            found[bump.label] = _judged(used, task, bump, result, main.grid)
            if "failure" in result:
                said.append(f"There is no sensitivity to {bump.label}. {result['failure']}")
            elif barred and not np.isfinite(found[bump.label][1]).all():
                said.append(f"The error of the sensitivity to {bump.label} cannot be bounded: do not rely on it.")
    values, errors = zip(*found.values(), strict=True)
    return Sensitivities(np.array(values), np.array(errors), said[:_MANY_KNOTS])


def _one_rung_down(passes: Comparison) -> Comparison:
    ladder = passes.ladders[GRID]
    if len(ladder.meshes) < 3 or ladder.meshes[-2] not in passes.trials:
        return passes
    lower: dict[str, Ladder] = {**passes.ladders, GRID: ladder._replace(meshes=ladder.meshes[:-1])}
    trials = dict(passes.trials)
    return Comparison(trials.pop(ladder.meshes[-2]), lower, trials)


def _task(solved: list[Solved], barred: bool) -> _Differences:
    main, steppers = solved[0], [one.stepper for one in solved]
    return _Differences(
        main.stepper.analysis.system.problem,
        main.stepper.settings,
        Pattern.of(main.stepper),
        [stepper.mesh for stepper in steppers],
        [stepper.grid for stepper in steppers],
        [_Start(one.outcome.u, one.outcome.replicates) for one in solved],
        int(np.argmin([stepper.seconds() for stepper in steppers])) if barred else None,
        main.outcome.variance > 0 and not len(main.outcome.replicates),
    )


def _results(
    task: _Differences, bumps: list[Bump], main: Stepper, runner: Runner, shelf: Shelf, observer: Observer
) -> list[Mapping[str, Any]]:
    """From the shelf, where an earlier run has left them."""
    names = [f"sensitivity-{main.key}-{bumps[0].name.encode().hex()[:100]}-{number}" for number in range(len(bumps))]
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


def _judged(
    passes: Comparison, task: _Differences, bump: Bump, result: Mapping[str, Any], grid: Grid
) -> tuple[Array, Array]:
    """The values on the dataset's grid, and each unknown's bar."""
    main, count = passes.main, len(passes.main.outcome.u)
    if "failure" in result:
        return np.full((count, grid.size), np.nan), np.full(count, np.inf)
    values = result["0"]
    if task.grids[0] is not grid:
        values = np.array([task.grids[0].fit(row)(grid.points) for row in values])
    if task.cheapest is None:
        return values, np.full(count, np.nan)
    numbers, x, errors = {mesh: str(number) for number, mesh in enumerate(task.meshes)}, passes.points, []
    for own in range(count):

        def quantity(solved: Solved, own: int = own) -> Array:
            return solved.stepper.grid.fit(result[numbers[solved.stepper.mesh]][own])(x)

        draws = [main.stepper.grid.fit(draw[own])(x) for draw in result["replicates"]]
        found = replace(passes, unknown=own).errors(quantity, Outcome().noise(draws))
        shifts = [task.grids[task.cheapest].fit(result[name][own])(x) for name in ("wider", str(task.cheapest))]
        sources = {axis: measured.error for axis, measured in found.items()}
        sources["shift"] = measure(shifts, 2.0 ** int(result["order"])).error
        sources["rounding"] = ROUNDING * main.outcome.steps * np.abs(main.outcome.u[own]).max() / result["step"]
        errors.append(math.inf if _is_blind(passes, bump) else error_bar(sources))
    return values, np.array(errors)


def _is_blind(passes: Comparison, bump: Bump) -> bool:
    """Whether all passes may miss the same thing: a feature of the data, or the move of a discontinuity in a cell."""
    stepper = passes.main.stepper
    if not all(np.isfinite(error).all() for error in stepper.known_errors(passes.main.outcome).values()):
        return True
    if bump.of_table or stepper.name != IMPLICIT:
        return False
    from bsde_pipeline.steppers.implicit.moving import moves_unseen

    return moves_unseen(stepper, bump.applied(stepper.analysis.system.problem, _SHIFT))
