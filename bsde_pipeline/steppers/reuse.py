"""The mesh of one run, set up for a related problem."""

import json
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from bsde_pipeline.analysis import findings
from bsde_pipeline.analysis.findings import Findings
from bsde_pipeline.analysis.survey import Survey
from bsde_pipeline.analysis.systems import survey_of
from bsde_pipeline.analysis.timeline import SAME_BREAK
from bsde_pipeline.errors import InputError
from bsde_pipeline.grids import Grid
from bsde_pipeline.grids.times import TimeMesh
from bsde_pipeline.problem import Problem
from bsde_pipeline.problem.settings import Settings
from bsde_pipeline.steppers import records
from bsde_pipeline.steppers.choice import IMPLICIT, first_of
from bsde_pipeline.steppers.interface import Refusal, Stepper
from bsde_pipeline.steppers.mesh import Mesh


class Pattern(NamedTuple):
    """All of a pass that another problem can take over. It holds no coefficient."""

    stepper: str
    rule: str
    """How it takes a step."""
    shape: str
    """JSON of what must not change."""
    findings: Findings
    mesh: Any

    @classmethod
    def of(cls, stepper: Stepper) -> "Pattern":
        shape = json.dumps(_shape(stepper.analysis.system.problem))
        return cls(stepper.name, _rule(stepper), shape, Findings.of(stepper.analysis), stepper.mesh)

    def text(self) -> str:
        """Its grid is left out, since a dataset has that."""
        return records.written(self._replace(mesh=replace(self.mesh, grid=None)))

    @classmethod
    def read(cls, text: str, stepper: str, grid: Callable[[], Grid]) -> "Pattern":
        try:
            found = _parsed(text, stepper)
            mesh = found.mesh
            own = mesh.family.grid(mesh.scale) if stepper == IMPLICIT else None
        except (KeyError, TypeError, ValueError, AttributeError, IndexError, RecursionError):
            raise InputError("like: the dataset's attribute 'mesh' is changed or damaged. Solve again.") from None
        return found._replace(mesh=replace(mesh, grid=own or grid()))

    def carried(
        self, problem: Problem, settings: Settings, meshes: Sequence[Mesh], paths: bool = False, fixed: bool = False
    ) -> list[Stepper]:
        """A stepper for the problem on each of some meshes of this run, which follow its dates, faces and kinks.

        Implicit steps probe anew where paths go, unless `paths`; and for breaks and kinks, unless those are `fixed`.
        Raises `Refusal` with the difference that keeps the meshes from serving.
        """
        old, new = json.loads(self.shape), _shape(problem)
        for name in (name for name in new if old[name] != new[name]):
            raise Refusal(f"a change of its {name}, from {old[name] or 'none'} to {new[name] or 'none'}")
        if self.stepper == IMPLICIT:
            found = self._implicit(problem, settings, meshes, paths, fixed)
        else:
            first = first_of(self.stepper, problem, settings)
            if _rule(first) != self.rule:
                raise Refusal("a change after which its steps or its paths are no longer exact")
            ends = self._stretch_ends(first.analysis)
            found = [first.on(replace(mesh, time=replace(mesh.time, ends=ends))) for mesh in meshes]
        domain, box = found[0].analysis.domain, found[0].grid.box
        if (np.array([-1, 1]) * (domain - box) > 1e-12 * np.diff(box)).any():
            raise Refusal("a domain that reaches beyond its grid")
        return found

    def _implicit(
        self, problem: Problem, settings: Settings, meshes: Sequence[Any], paths: bool, fixed: bool
    ) -> list[Stepper]:
        from bsde_pipeline.steppers.implicit.moving import moved, moves_of
        from bsde_pipeline.steppers.implicit.stepper import Implicit

        survey = survey_of(problem, settings)
        self.findings.lend(survey, problem, paths)
        if fixed:
            self.findings.lend_timeline(survey)
        ends, moves = self._stretch_ends(survey), [] if fixed else moves_of(self.mesh.family, self.findings, survey)
        found: list[Stepper] = []
        for mesh in meshes:
            if ends != mesh.time.ends:
                family = replace(mesh.family, time=replace(mesh.family.time, ends=ends))
                mesh = replace(mesh, time=replace(mesh.time, ends=ends), family=family)
            found.append(Implicit(survey, settings, moved(mesh, moves)))
        return found

    def _stretch_ends(self, survey: Survey) -> tuple[float, ...]:
        """The new breaks stand for the old ones, unless they are some of those."""
        old, new, horizon = self.findings.timeline.breaks, survey.timeline.breaks, survey.problem.horizon
        if len(new) != len(old):
            gaps = np.abs(np.subtract.outer(new, old)).min(axis=1, initial=np.inf)
            if horizon != self.findings.horizon or (gaps > 2 * SAME_BREAK * horizon).any():
                raise Refusal(f"a change in the number of dates and breaks in time, from {len(old)} to {len(new)}")
            self.findings.lend_timeline(survey)
        return (0.0, *survey.timeline.breaks, horizon)


@lru_cache(4)
def _parsed(text: str, stepper: str) -> Any:
    """A calibration reads one pattern many times."""
    return records.read(text, (Pattern, TimeMesh, *findings.RECORDS, *_mesh_records(stepper)))


def _rule(stepper: Stepper) -> str:
    exact = getattr(stepper.mesh, "path_scheme", None) == "exact"
    return f"{stepper.describe()['rule']}{', exact paths' * exact}"


def _shape(problem: Problem) -> dict[str, Any]:
    equations = problem.equations
    return {
        "dimension": problem.dimension,
        "unknowns": list(problem.unknowns),
        "condition": "steady state" if problem.frame.steady else problem.frame.condition,
        "closed faces": sorted(f"{['low', 'high'][face.side]} x[{face.axis}]" for face in equations[0].boundary),
        "obstacles": [name for one in equations for name in ("obstacle", "upper_obstacle") if getattr(one, name)],
        "number of dates": len({event.time for event in equations[0].events}),
        "number of jumps": sum(len(one.jumps) for one in equations),
    }


def _mesh_records(stepper: str) -> tuple[type, ...]:
    """The classes that its meshes are made of. Each stepper is imported only when it is needed."""
    if stepper == IMPLICIT:
        from bsde_pipeline.steppers.implicit.mesh import AxisPlan, Family, ImplicitMesh, Spot
        from bsde_pipeline.steppers.implicit.spacing import Pin, Spacing

        return ImplicitMesh, Family, AxisPlan, Spacing, Pin, Spot
    from bsde_pipeline.steppers.branching.mesh import PathMesh
    from bsde_pipeline.steppers.branching.recipes import ChebyshevRecipe, FullRecipe, SparseRecipe
    from bsde_pipeline.steppers.branching.spacing import Crowding

    return PathMesh, FullRecipe, ChebyshevRecipe, SparseRecipe, Crowding
