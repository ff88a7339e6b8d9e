"""The task behind one sensitivity: a difference quotient of u(0, ·) on each of some meshes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.errors import InputError, NonFiniteError
from bsde_pipeline.grids import Grid, gradient
from bsde_pipeline.problem import Problem
from bsde_pipeline.problem.bumps import Bump
from bsde_pipeline.problem.settings import Settings
from bsde_pipeline.protocols.progress import ignore
from bsde_pipeline.protocols.runner import Runner, Serial
from bsde_pipeline.solvers.grid.checkpoints import Remembered
from bsde_pipeline.solvers.grid.comparison import Comparison
from bsde_pipeline.solvers.grid.induction import backward_induction
from bsde_pipeline.solvers.grid.solved import Solved
from bsde_pipeline.steppers.choice import IMPLICIT
from bsde_pipeline.steppers.interface import Refusal, Stepper
from bsde_pipeline.steppers.mesh import Mesh
from bsde_pipeline.steppers.reuse import Pattern

_SAMPLED_SHIFT, SHIFT, _KNOT_SHIFT = 1e-2, 1e-3, 1e-4
"""As shares of an input. Enough samples must cross a discontinuity; implicit steps need only stay clear of the seven
digits to which a kink is placed; and a table's value moves no kink, so a one-sided difference serves for it."""
_CENTRAL, _FORWARD, _BACKWARD = (1, -1), (1, 0), (0, -1)
"""The two ends of a difference, in shifts."""


class Start(NamedTuple):
    """u(0, ·) at a mesh's points, or a quotient of two."""

    u: Array
    replicates: Array


@dataclass(frozen=True)
class Quotients:
    """The task for one bump."""

    problem: Problem
    settings: Settings
    pattern: Pattern
    meshes: list[Mesh]
    """The pattern's own meshes. The first gives the value."""
    grids: list[Grid]
    unshifted: list[Start]
    cheapest: int | None
    """The mesh on which the shift's error is measured, if it is."""
    reseeds: bool
    """Whether the noise must be measured by a second seed, since no pass carries draws of it."""
    continuous: bool
    """Whether a table's value cannot move anything that the knots must follow."""

    @classmethod
    def of(cls, passes: Comparison, measures_shift: bool, continuous: bool) -> "Quotients":
        main, solved = passes.main, [passes.main, *passes.trials.values()]
        steppers = [one.stepper for one in solved]
        return cls(
            main.stepper.analysis.system.problem,
            main.stepper.settings,
            Pattern.of(main.stepper),
            [stepper.mesh for stepper in steppers],
            [stepper.grid for stepper in steppers],
            [Start(one.outcome.u, one.outcome.replicates) for one in solved],
            int(np.argmin([stepper.seconds() for stepper in steppers])) if measures_shift else None,
            main.outcome.variance > 0 and not len(main.outcome.replicates),
            continuous,
        )

    def __call__(self, bump: Bump, runner: Runner | None = None) -> dict[str, Any]:
        try:
            return self._quotients(bump, runner or Serial())
        except (InputError, NonFiniteError) as error:
            return {"failure": f"Its mesh cannot take {error}." if isinstance(error, Refusal) else str(error)}

    def _quotients(self, bump: Bump, runner: Runner) -> dict[str, Any]:
        knot, widest = bump.of_table and self.continuous, 1 if self.cheapest is None else 2
        shift, ends, steppers = stencil(self.problem, self.settings, self.pattern, self.meshes, bump, knot, widest)
        done: dict[tuple[int, int, str], Solved] = {}

        def start(end: int, number: int, seed: int) -> Start:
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

        def quotient(number: int, width: int = 1, seed: int = 0) -> Start:
            up, down = (start(width * end, number, seed) for end in ends)
            step = width * (ends[0] - ends[1]) * shift * bump.scale
            return Start(*((high - low) / step for high, low in zip(up, down, strict=True)))

        quotients = [*map(quotient, range(len(self.meshes)))]
        found: dict[str, Any] = {str(number): one.u for number, one in enumerate(quotients)}
        found |= {"replicates": quotients[0].replicates, "order": ends[0] - ends[1], "step": shift * bump.scale}
        if self.cheapest is not None:
            found["wider"] = quotient(self.cheapest, width=2).u
            if self.reseeds:
                found["replicates"] = (quotient(0, seed=1).u - quotients[0].u)[None] / math.sqrt(2)
        return found


def stencil(
    problem: Problem,
    settings: Settings,
    pattern: Pattern,
    meshes: Sequence[Mesh],
    bump: Bump,
    knot: bool = False,
    widest: int = 2,
) -> tuple[float, tuple[int, int], Callable[[int], list[Stepper]]]:
    """The shift, the ends of the first difference that the input's range allows, and the steppers at so many shifts."""
    shift, known = _KNOT_SHIFT if knot else SHIFT if pattern.stepper == IMPLICIT else _SAMPLED_SHIFT, {}

    def steppers(end: int) -> list[Stepper]:
        if end not in known:
            known[end] = pattern.carried(bump.applied(problem, end * shift), settings, meshes, knot, knot)
        return known[end]

    failures = []
    for ends in (_CENTRAL, _FORWARD, _BACKWARD)[knot:]:
        try:
            for end in filter(None, ends):
                steppers(widest * end)
        except InputError as error:
            failures.append(error)
        else:
            return shift, ends, steppers
    raise failures[0]


def _carried_back(solved: Solved, grid: Grid) -> Start:
    """To the points of the unshifted grid, by Taylor's rule: some lie just beyond a face that has moved."""
    own, u = solved.stepper.grid, solved.outcome.u
    if own is not grid and (way := grid.points - own.points).any():
        u = u + [(gradient(own.fit(row), own.points, own.box) * way).sum(axis=0) for row in u]
    return Start(u, solved.outcome.replicates)


def is_continuous(stepper: Stepper) -> bool:
    """Whether implicit steps meet no discontinuity of an obstacle or a coefficient."""
    if stepper.name != IMPLICIT:
        return False
    from bsde_pipeline.steppers.implicit.resolution import marked_roughness

    return not any(found.discontinuous and not averaged for found, _, averaged in marked_roughness(stepper.analysis))
