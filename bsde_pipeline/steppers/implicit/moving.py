"""Let the knots of a mesh follow the faces and the kinks of a related problem.

On knots that stayed, a barrier would act at the same node until it passed the next, and u would move in steps.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from bsde_pipeline.analysis.findings import Findings
from bsde_pipeline.analysis.roughness import may_be_rough
from bsde_pipeline.analysis.survey import Survey
from bsde_pipeline.grids import FullGrid
from bsde_pipeline.problem import Problem, backward
from bsde_pipeline.problem.formulas.expression import Formula
from bsde_pipeline.steppers.implicit.mesh import AxisPlan, Family, ImplicitMesh, Move, moved_knots
from bsde_pipeline.steppers.implicit.resolution import features, marked_roughness

Moves = list[tuple[Move, ...]]
"""For each axis, in increasing order."""


def moves_of(family: Family, old: Findings, new: Survey) -> Moves:
    pins, limits = features(new)[0], zip(old.region.boundaries.position, new.region.boundaries.position, strict=True)
    return [
        _along(axis, sorted(pin.place for pin in own), dict(zip(was.tolist(), now.tolist(), strict=True)))
        for axis, own, (was, now) in zip(family.axes, pins, limits, strict=True)
    ]


def _along(axis: AxisPlan, places: list[float], limits: dict[float, float]) -> tuple[Move, ...]:
    """An end that lies on a face or a boundary goes with it. Pins go to the new places, if those are as many."""
    ends = axis.spacing.places[[0, -1]].tolist()
    low, high = (Move(end, limits[end] if np.isfinite(limits.get(end, np.inf)) else end) for end in ends)
    pinned = sorted(pin.place for pin in axis.pins)
    inner = map(Move, pinned, places) if len(pinned) == len(places) else ()
    moves = (low, *(move for move in inner if all(map(_between, low, move, high))), high)
    return moves if any(move.origin != move.target for move in moves) else ()


def _between(low: float, place: float, high: float) -> bool:
    return low < place < high


def moved(mesh: ImplicitMesh, moves: Moves) -> ImplicitMesh:
    if not any(moves):
        return mesh
    axes = tuple(axis._replace(moves=own) for axis, own in zip(mesh.family.axes, moves, strict=True))
    grid = FullGrid(tuple(map(moved_knots, mesh.grid.knots, moves)), mesh.grid.interpolation)
    return replace(mesh, grid=grid, family=replace(mesh.family, axes=axes))


def moves_unseen(stepper: Any, shifted: Callable[[], Problem]) -> bool:
    """Whether an obstacle or a coefficient has a discontinuity that no knot is pinned to, and may have moved it."""
    survey, pinned = stepper.analysis, [{pin.place for pin in axis.pins} for axis in stepper.mesh.family.axes]
    loose = any(
        found.discontinuous and not any(own.intersection(row) for own, row in zip(pinned, found.places, strict=True))
        for found, _, averaged in marked_roughness(survey)
        if not averaged
    )
    new = backward(shifted()).coefficients if loose else {}
    return any(
        isinstance(old, Formula) and may_be_rough(old) and old.digest != getattr(new[name], "digest", None)
        for name, old in (survey.system.problem.coefficients.items() if loose else ())
        if not name.startswith(("terminal", "events"))
    )
