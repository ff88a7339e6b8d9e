"""Quadrature: the trees' first generation, with a rule in place of samples.

It takes two kinds of problem: smooth data, here; and a rough payoff that is only discounted, in `one_step`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bsde_pipeline.accuracy.richardson import richardson_weights
from bsde_pipeline.analysis.probing import Analysis, is_stiff
from bsde_pipeline.analysis.survey import Survey
from bsde_pipeline.grids import together
from bsde_pipeline.grids.times import even_mesh
from bsde_pipeline.model.conditions import INSTANT
from bsde_pipeline.model.paths import Paths
from bsde_pipeline.problem.settings import Settings, has_tolerance, paper_settings
from bsde_pipeline.protocols.runner import Runner
from bsde_pipeline.steppers.branching.blow_up import check_growth
from bsde_pipeline.steppers.branching.differences import differences
from bsde_pipeline.steppers.branching.first_mesh import (
    MOST_FOR_RATES,
    STEPS_PER_DRIFT_RATE,
    STEPS_PER_NONLINEARITY,
    first_mesh,
)
from bsde_pipeline.steppers.branching.mesh import STEP_MULTIPLE, PathMesh, whole_steps
from bsde_pipeline.steppers.branching.path_stepper import PathStepper, faceless
from bsde_pipeline.steppers.branching.workload import LEAF_SHARE, Workload
from bsde_pipeline.steppers.interface import Fetch, Refusal, SideTask
from bsde_pipeline.steppers.mesh import TIME_STEP, Ladder, Level
from bsde_pipeline.steppers.outcome import Outcome
from bsde_pipeline.steppers.quadrature.cubature import Cubature, cubature
from bsde_pipeline.steppers.quadrature.formula import FirstGeneration
from bsde_pipeline.steppers.quadrature.one_step import OneStepQuadrature
from bsde_pipeline.steppers.schedule import Step
from bsde_pipeline.steppers.slices import Slice

_MOST_STEPS_FOR_PULSES = 512
"""A driver that needs more to resolve its pulses is cheaper with trees, which meet them at random times."""
_STEP_SECONDS = 1e-3
"""What a step costs however few its points."""
_MOST_FACTOR = 6
"""On the steps, in one refinement."""


@dataclass(frozen=True, eq=False)
class Quadrature(PathStepper):
    """Steps by a Gauss rule, of order 2 and with no noise. Under a tolerance, Richardson's rule joins two passes."""

    name = "quadrature"

    @classmethod
    def first(cls, survey: Survey, settings: Settings) -> PathStepper:
        if given := [key for key in paper_settings(settings) if key != "steps"]:
            raise Refusal(f"solver.{given[0]}")
        analysis = faceless(survey, settings)
        mesh = first_mesh(analysis, settings)
        if OneStepQuadrature.serves(analysis, settings, mesh):
            return OneStepQuadrature.starting_from(analysis, settings, mesh)
        _require_smooth(analysis)
        draft = cls(analysis, settings, mesh)
        return draft.on(draft._with_steps(mesh, _first_steps(analysis, mesh.path_scheme))).checked()

    @cached_property
    def levels(self) -> tuple[Level, ...]:
        """A trial with half the steps has this pass's coarser level as its finer one."""
        if self.mesh.level or not has_tolerance(self.settings):
            return ()
        mesh, (coarse, fine) = replace(self.mesh, level=True, trial=False), richardson_weights((2, 1), self.order)
        return Level(mesh, coarse), Level(replace(mesh, time=mesh.time.refined(2)), fine)

    @cached_property
    def paths(self) -> Paths:
        return Paths(replace(self.analysis.dynamics, polynomial_draws=True), self.mesh.path_scheme, 1)

    @cached_property
    def rule(self) -> Cubature:
        _, width, areas = self.paths.method
        return cubature(width - areas, areas)

    def step(self, step: Step, fetch: Fetch, runner: Runner, side_task: SideTask | None) -> Slice:
        """The driver's values are interpolated, which keeps it from amplifying the error of φ's interpolant."""
        analysis, grid, load = self.analysis, self.grid, self.workload
        start, later = float(self.times[step.slot.time]), fetch(step.terminal)
        check_growth(self, start, later.time, later, 0, self.paths)
        duration, rate, (level,) = later.time - start, analysis.scales.plain_rate, later.values.u
        instant = min(INSTANT * analysis.problem.horizon, duration / 4)
        gradient, fields = None, [later.continuation if later.time == self.times[-1] else self.fit_unbiased(level)]
        if analysis.driver.uses_gradient:
            gradient = differences(analysis, grid, start, duration, fields[0], level)
        if not analysis.scales.discounts_only:
            slopes = gradient and gradient.central
            source = analysis.driver.finite(later.time - instant, grid.points, level, slopes) - rate * level
            fields += map(self.fit_unbiased, [source, *([] if slopes is None else slopes)])
        task = FirstGeneration(
            start, duration, instant, self.paths, self.rule, analysis.driver, together(fields), rate, analysis.size
        )
        chunks = [(grid.points[:, chunk], level[chunk], gradient and gradient.only(chunk)) for chunk in load.chunks]
        (u,) = self.joined([part[None] for part in runner.map("sample", step.slot, task, chunks, load.chunk_seconds)])
        nodes = np.full(grid.size, load.effort)
        return Slice.single(u=u, continuation=u, samples=nodes, effort=nodes)

    @property
    def blurs_time(self) -> bool:
        timeline, steps = self.analysis.timeline, self.parts[-1].mesh.steps
        return timeline.paths.blurred_by(steps) or timeline.driver.blurred_by(steps)

    @cached_property
    def workload(self) -> Workload:
        analysis = self.analysis
        fields = 1 + (not analysis.scales.discounts_only) + len(self.grid.box) * analysis.driver.uses_gradient
        return Workload(self.grid, self.paths, float(len(self.rule.weights)), fields, _STEP_SECONDS, LEAF_SHARE)

    def ladders(self, outcome: Outcome) -> Mapping[str, Ladder]:
        mesh = self.spectral_stand_in
        trial, counts = replace(mesh, trial=True), np.array(mesh.time.counts)
        longer = [replace(trial, time=mesh.time.coarsened(factor)) for factor in (4, 2) if not (counts % factor).any()]
        finer = replace(trial, time=mesh.time.refined(2))
        steps = Ladder((*longer, mesh), 2) if longer else Ladder((mesh, finer), 2, upwards=True)
        return {**super().ladders(outcome), TIME_STEP: steps}

    def refined(self, factors: Mapping[str, float], outcome: Outcome) -> PathMesh:
        more = min(factors.get(TIME_STEP, 1), _MOST_FACTOR)
        return self.with_more_steps(self.refined_in_space(factors, outcome), more)

    def with_more_steps(self, mesh: PathMesh, factor: float) -> PathMesh:
        return self._with_steps(mesh, self.mesh.steps * factor)

    def _with_steps(self, mesh: PathMesh, wanted: float) -> PathMesh:
        """The user's number; or else so many or more, in multiples that trials can quarter in each stretch."""
        analysis, given = self.analysis, self.settings.steps
        breaks, stable = analysis.timeline.breaks, 0 if mesh.path_scheme == "exact" else mesh.stable_steps(analysis)
        unit = 1 if given else STEP_MULTIPLE
        steps = max(given or whole_steps(max(wanted, stable)), unit * (len(breaks) + 1))
        return replace(mesh, path_steps=1, time=even_mesh(analysis.problem.horizon, steps, breaks, unit))

    def describe(self) -> dict[str, Any]:
        return {"rule": "gauss", "nodes": len(self.rule.weights), "inner_steps": [1, 2][: len(self.parts)]}


def _require_smooth(analysis: Analysis) -> None:
    """A Gauss rule loses its order at a kink, and the step reads the driver only at its two ends."""
    if analysis.rough_times:
        raise Refusal("obstacles, events or a kinked g, except a payoff that is only discounted along exact paths")
    if is_stiff(analysis):
        raise Refusal("a stiff driver")
    if analysis.rough_driver or analysis.discontinuous_coefficients:
        raise Refusal("a kinked driver or a discontinuous coefficient")
    if max(analysis.timeline.driver.steps, analysis.timeline.paths.steps) > _MOST_STEPS_FOR_PULSES:
        raise Refusal("such short pulses in time")


def _first_steps(analysis: Analysis, scheme: str) -> float:
    """A stable reaction is no limit to them."""
    horizon, scales, timeline = analysis.problem.horizon, analysis.scales, analysis.timeline
    return max(
        2 * STEP_MULTIPLE,
        2 * max(analysis.least_steps, timeline.paths.steps, timeline.driver.steps),  # Half must serve for a trial.
        STEPS_PER_NONLINEARITY * horizon * min(scales.nonlinearity, 2 * scales.growth),
        0 if scheme == "exact" else min(STEPS_PER_DRIFT_RATE * horizon * analysis.drift_rate, MOST_FOR_RATES),
    )
