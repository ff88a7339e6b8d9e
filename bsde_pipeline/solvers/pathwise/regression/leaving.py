"""The pilot's part for paths that leave a region or have no horizon: how long they last, and a mesh that follows it."""

import math
from itertools import pairwise

import numpy as np

from bsde_pipeline.analysis.from_point import TRACK_STEPS, track_stride
from bsde_pipeline.analysis.survival import Survival, survival
from bsde_pipeline.analysis.timeline import Timeline
from bsde_pipeline.arrays import Array, significant
from bsde_pipeline.model.motion import Motion
from bsde_pipeline.model.system import System
from bsde_pipeline.problem import Problem
from bsde_pipeline.problem.finite import finite_or_zero
from bsde_pipeline.problem.formulas.derivatives import Graph
from bsde_pipeline.problem.settings import Settings
from bsde_pipeline.solvers.pathwise.limits import require_budget
from bsde_pipeline.solvers.pathwise.regression.wall_probes import steps_for_thin_walls
from bsde_pipeline.solvers.pathwise.tangent.coefficients import graph_of
from bsde_pipeline.solvers.pathwise.tangent.stations import StationMesh

_NUDGE = 1e-4
_FIRST_LOSS, _MOST_HALVINGS = 0.2, 14
"""The first stretch is halved until it loses no more weight than this, as it must be next to a wall."""
_SPENT = 16.0
"""After this loss, the rest of a finite horizon is one stretch."""
_CELLS_PER_LOSS, _GRADING = 8, 0.25
"""A stretch takes so many cells for each unit of its loss, times this power of the weight that reaches it."""
_STEP_SECONDS = 0.02
"""About what one step adds to the roughest estimate."""
_UNIT = 4
"""The error in time is measured on meshes of a half and a quarter of the steps."""


def survival_of(system: System, own: int, motion: Motion, start: float, x: Array, duration: float) -> Survival:
    """That of one unknown's paths, with the drivers linearised about g. It leaves out growth, z and jumps."""

    def reaction(t: float, x: Array) -> tuple[Array, Array]:
        y = system.terminal(x)
        nudge = _NUDGE * (np.abs(y).max() or 1)
        value, nudged = (system.driver(own, t, x, y + change) + np.zeros(x.shape[1]) for change in (0, nudge))
        return np.maximum(finite_or_zero((value - nudged) / nudge), 0), finite_or_zero(value)

    interval = (system.problem.horizon - start) / TRACK_STEPS
    unlimited = math.isinf(duration) and (motion.scheme == "exact" or not motion.dynamics.problem.drift.uses)
    return survival(
        motion, start, x, duration, math.inf if unlimited else interval / track_stride(motion, start, x), reaction
    )


def wall_graphs(problem: Problem, t: float, x: Array) -> list[Graph | None]:
    """The formulas of the region and of the values on walls and faces, which shape u where paths seldom see g."""
    if problem.inside is None and not problem.frame.steady:
        return []
    faces = {id(face.function): face.function for face in problem.boundary}
    given = filter(None, (problem.inside, problem.outside, *faces.values()))
    return [graph_of(one, {"t": t, "x": x}, one(t, x)) for one in given if "x" in one.uses]


def with_thin_walls(timeline: Timeline, settings: Settings, motion: Motion, times: Array, tracks: Array) -> Timeline:
    """A thin wall needs short steps, as a pulse does."""
    steps = steps_for_thin_walls(motion, times, tracks)
    require_budget(steps * _STEP_SECONDS, settings, f"a wall so thin that it needs {steps:,} steps", "use 'bsde solve'")
    return timeline._replace(paths=timeline.paths._replace(steps=max(timeline.paths.steps, steps)))


def graded(mesh: StationMesh, found: Survival, steady: bool, step: float | None) -> StationMesh:
    """The mesh with stretches that double from the start, each with cells for the weight that it loses.

    That of a steady problem has ends at a quarter and at a half of its horizon. A `step` that the user has set
    is not shortened, except by the stretches.
    """
    start, duration = float(mesh.ends[0]), float(mesh.ends[-1] - mesh.ends[0])
    spans = [duration / 2, duration / 4] if steady or found.loss(duration / 4) > _FIRST_LOSS else []
    while spans and found.loss(spans[-1]) > _FIRST_LOSS and len(spans) < _MOST_HALVINGS:
        spans = [span for span in spans if steady or found.loss(span / 2) < _SPENT] + [spans[-1] / 2]
    marks = [
        start + span for span in spans if np.abs(np.array(mesh.ends) - start - span).min() > span / 8 * (not steady)
    ]
    ends, cells = sorted({*mesh.ends, *marks}), []
    for first, last in pairwise(ends):
        old = int(np.searchsorted(mesh.ends, first, side="right")) - 1
        inherited = mesh.cells[old] * (last - first) / (mesh.ends[old + 1] - mesh.ends[old])
        before, after = found.loss(first - start), found.loss(last - start)
        needed = _CELLS_PER_LOSS * min(after - before, _SPENT) * math.exp(-_GRADING * before)
        cells.append(_UNIT * math.ceil(significant(max(inherited, needed * (step is None)) / _UNIT, 2)))
    return StationMesh(tuple(ends), tuple(cells))
