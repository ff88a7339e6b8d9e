"""A step by quadrature of the trees' first generation. It has order 2, and no noise where the data are smooth.

It takes what it is much the fastest at: three or more dimensions, with no face and no stiff driver.

A stored step holds `path_steps` inner ones. Under a tolerance, two passes are joined by Richardson's rule.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from bsde_pipeline.accuracy.bar import SAMPLING
from bsde_pipeline.accuracy.richardson import richardson_weights
from bsde_pipeline.analysis.probing import Analysis, is_stiff
from bsde_pipeline.analysis.survey import Survey
from bsde_pipeline.arrays import Array, Function
from bsde_pipeline.grids import FullGrid
from bsde_pipeline.grids.times import even_mesh
from bsde_pipeline.model.paths import Paths
from bsde_pipeline.problem.settings import Settings, has_tolerance
from bsde_pipeline.protocols.runner import Runner
from bsde_pipeline.steppers.branching.blow_up import check_growth
from bsde_pipeline.steppers.branching.first_mesh import (
    MOST_FOR_RATES,
    MOST_FOR_SEASONS,
    STEPS_PER_DRIFT_RATE,
    STEPS_PER_NONLINEARITY,
    first_aim,
    first_mesh,
)
from bsde_pipeline.steppers.branching.mesh import STEP_MULTIPLE, PathMesh
from bsde_pipeline.steppers.branching.path_stepper import SAMPLES_FACTOR, PathStepper, faceless
from bsde_pipeline.steppers.branching.workload import Workload, particle_seconds
from bsde_pipeline.steppers.interface import Fetch, Refusal, SideTask
from bsde_pipeline.steppers.mesh import TIME_STEP, Ladder, Level
from bsde_pipeline.steppers.outcome import Outcome
from bsde_pipeline.steppers.quadrature.cubature import Cubature, cubature
from bsde_pipeline.steppers.quadrature.rough_steps import RoughSteps, first_targets
from bsde_pipeline.steppers.quadrature.step import stored_step
from bsde_pipeline.steppers.schedule import Step
from bsde_pipeline.steppers.slices import Slice

_MOST_STORED = 64
"""Beyond this many steps, further ones are inner steps, which are not stored."""
_EVEN_SHARES = 8
"""Among many dates, no stored step is longer than the horizon over this."""
_STEP_SECONDS = 3e-4
"""What an inner step costs however few its points; and as much again for z."""
_LEAF_SHARE = 0.5
"""Of a tree's particle, as measured: leaves share their normals and their cells."""
_FIRST_NOISE, _FIRST_NOISE_ABOVE = {3: 5e-3}, 2e-2
"""By dimension, shares of the size. A first grid follows a kink no better, so less noise there would be wasted."""
_MOST_FACTOR = 6
"""On the steps, in one refinement."""


@dataclass(frozen=True, eq=False)
class Quadrature(PathStepper):
    name = "quadrature"

    @classmethod
    def first(cls, survey: Survey, settings: Settings) -> "Quadrature":
        from bsde_pipeline.steppers.quadrature.one_step import OneStepQuadrature

        if settings.estimator == "published" or settings.polynomials.coefficients is not None:
            raise Refusal("the published estimator" if settings.estimator == "published" else "written polynomials")
        analysis = faceless(survey, settings)
        if is_stiff(analysis):
            raise Refusal("a stiff driver")
        mesh = first_mesh(analysis, settings)
        kind = OneStepQuadrature if OneStepQuadrature.serves(analysis, settings, mesh) else Quadrature
        draft = kind(analysis, settings, mesh)
        targets = first_targets(analysis, settings, draft.first_noise, mesh.recipe.local)
        total = settings.steps or _first_total(analysis, mesh.path_scheme)
        return draft.on(draft.with_total(replace(mesh, **targets._asdict()), total)).checked()

    @property
    def first_noise(self) -> float:
        """The error that the first pass's sampled means are sized for."""
        aim, share = first_aim(self.analysis, self.settings), _FIRST_NOISE.get(len(self.grid.box), _FIRST_NOISE_ABOVE)
        return max(aim, share * self.analysis.size) if has_tolerance(self.settings) else aim

    @property
    def extrapolates(self) -> bool:
        return not self.mesh.level and (self.order <= 1 or has_tolerance(self.settings))

    @cached_property
    def levels(self) -> tuple[Level, ...]:
        """A trial's finer level stores the main pass's times, so that it is that pass's coarser one."""
        if not self.extrapolates:
            return ()
        mesh, found = replace(self.mesh, level=True, trial=False, merged=1), []
        for factor, weight in zip((1, 2), richardson_weights((2, 1), self.order), strict=True):
            stored = math.gcd(self.mesh.merged, factor * mesh.path_steps)
            own = replace(mesh, time=mesh.time.refined(stored), path_steps=factor * mesh.path_steps // stored)
            found.append(Level(own, weight))
        return tuple(found)

    @property
    def total_steps(self) -> int:
        """Of the coarser level, over the horizon."""
        return self.mesh.steps * self.mesh.path_steps

    @cached_property
    def inner_times(self) -> Array:
        count = self.mesh.substeps * self.mesh.path_steps
        return self.mesh.time.at(np.arange(self.mesh.steps * count + 1) / count)

    @cached_property
    def paths(self) -> Paths:
        return Paths(replace(self.analysis.dynamics, polynomial_draws=True), self.mesh.path_scheme, 1)

    @cached_property
    def rule(self) -> Cubature:
        _, width, areas = self.paths.method
        return cubature(width - areas, areas)

    @cached_property
    def rough_steps(self) -> RoughSteps:
        return RoughSteps(self)

    def fit(self, values: Array, t: float) -> Function:
        """The interpolant that a step reads at its end t.

        A plain spline's error builds up over steps, by where the rule's nodes fall in its cells. An unbiased one gains
        nothing beside a kink, which an obstacle renews at each step.
        """
        cubic = isinstance(self.grid, FullGrid) and self.grid.interpolation == "cubic"
        if isinstance(self.grid, FullGrid) and cubic and self.order == 2 and t not in self.analysis.rough_times:
            return self.grid.fit_unbiased(values)
        return self.grid.fit(values)

    def step(self, step: Step, fetch: Fetch, runner: Runner, side_task: SideTask | None) -> Slice:
        start, later = float(self.times[step.slot.time]), fetch(step.terminal)
        check_growth(self, start, later.time, later)
        at_horizon = later.time == self.times[-1]
        continuation = later.continuation if at_horizon else self.fit(later.values.continuation[0], later.time)
        guess = None if step.localiser == (step.terminal,) else partial(self.localiser(step, fetch)[0], start)
        return stored_step(self, step, continuation, guess, runner)

    def tally(self, outcome: Outcome, t: float, values: Slice) -> None:
        super().tally(outcome, t, values)
        outcome.variance += sum(self.rough_steps.variance_at_start(t, stderr) for stderr in values.stderr)

    def feeds_start(self, t: float) -> bool:
        """Whether u(0, ·) depends on the values at this stored time."""
        return True

    @property
    def blurs_time(self) -> bool:
        timeline, steps = self.analysis.timeline, self.total_steps * (1 + self.extrapolates)
        return timeline.paths.blurred_by(steps) or timeline.driver.blurred_by(steps)

    @cached_property
    def workload(self) -> Workload:
        analysis, gradient = self.analysis, self.analysis.driver.uses_gradient
        fields = 1 + (not analysis.scales.plain_rate) + analysis.problem.dimension * gradient
        fields *= self.meets_edge or analysis.closed
        nodes, fixed = len(self.rule.weights), _STEP_SECONDS * (1 + gradient)
        return Workload(self.grid, self.paths, nodes, self.mesh.path_steps, fields, fixed, _LEAF_SHARE)

    @cached_property
    def first_leaf_share(self) -> float:
        """What a leaf at the horizon costs beside a later one, since it reads g and no interpolant."""
        load = self.workload
        if self.analysis.driver.uses_gradient:
            return 1.0
        later = load.particle_share * particle_seconds(self.grid, self.paths, load.interpolants)
        return min(particle_seconds(None, self.paths) / later, 1.0)

    def forecast_effort(self, last: Self, effort: float) -> float:
        """The Gauss rule's nodes, and the rough steps' further samples, which grow as their target falls."""
        before, after, nodes = last.mesh, self.mesh, self.workload.effort
        demand = after.min_samples / before.min_samples
        demand = before.stderr / after.stderr if before.stderr and after.stderr else demand
        return nodes + max(effort - nodes, 0) * demand * last.total_steps / self.total_steps

    def ladders(self, outcome: Outcome) -> Mapping[str, Ladder]:
        mesh = self.time_ladder_mesh
        longer = [trial for factor in (4, 2) if (trial := _with_longer_steps(mesh, factor))]
        finer = replace(mesh, trial=True, path_steps=2 * mesh.path_steps)
        steps = Ladder((*longer, mesh), 2, noisy=True) if longer else Ladder((mesh, finer), 2, upwards=True)
        return {**super().ladders(outcome), TIME_STEP: steps}

    def refined(self, factors: Mapping[str, float], outcome: Outcome) -> PathMesh:
        mesh, cap = self.refined_in_space(factors, outcome), self.settings.sampling.max_samples
        if SAMPLING in factors:
            least = mesh.min_samples if mesh.stderr else min(SAMPLES_FACTOR * mesh.min_samples, cap or math.inf)
            mesh = replace(mesh, min_samples=int(least), max_samples=cap or SAMPLES_FACTOR * mesh.max_samples)
            mesh = mesh.noise_scaled(1 / factors[SAMPLING])
        return self.with_more_steps(mesh, min(factors.get(TIME_STEP, 1), _MOST_FACTOR))

    def with_more_steps(self, mesh: PathMesh, factor: float) -> PathMesh:
        return self.with_total(mesh, self.total_steps * factor)

    def with_total(self, mesh: PathMesh, total: float) -> PathMesh:
        """With at least so many inner steps over the horizon, graded to suit its grid."""
        analysis, given = self.analysis, self.settings
        horizon, breaks = analysis.problem.horizon, analysis.timeline.breaks
        total = max(total, horizon / given.paths.step if given.paths.step else _least_total(analysis, mesh))
        if given.steps:
            steps, unit = max(given.steps, len(breaks) + 1), 1
            inner = math.ceil(total / steps - 1e-9)
        else:
            steps, inner, unit = _divided(total, np.diff([0, *breaks, horizon]) / horizon)
        even = self.on(replace(mesh, path_steps=inner, time=even_mesh(horizon, steps, breaks, unit)))
        # The last steps leave a narrow error wherever the equation is not smooth, and nothing spreads it out.
        at_start = self.order <= 1 or analysis.rough_driver
        finest, time = inner * (1 + self.extrapolates), even.mesh.time
        return replace(even.mesh, time=time.graded(analysis.rough_times, even.shortest_step, finest, at_start))

    def describe(self) -> dict[str, Any]:
        inner = [self.mesh.path_steps * factor for factor in (1, 2)[: 1 + self.extrapolates]]
        return {"rule": "gauss", "nodes": len(self.rule.weights), "inner_steps": inner}


def _with_longer_steps(mesh: PathMesh, factor: int) -> PathMesh | None:
    """A trial on every second or fourth of the same inner times, if the mesh allows it."""
    shared = math.gcd(mesh.path_steps, factor)
    stride = factor // shared
    if any(count % stride for count in mesh.time.counts):
        return None
    time = mesh.time.coarsened(stride)
    return replace(mesh, trial=True, time=time, path_steps=mesh.path_steps // shared, merged=stride)


def _first_total(analysis: Analysis, scheme: str) -> float:
    """The inner steps of a first pass, to which a stable reaction is no limit."""
    horizon, scales = analysis.problem.horizon, analysis.scales
    return max(
        2 * STEP_MULTIPLE,
        2 * analysis.least_steps,  # Half of them must serve for a trial.
        min(STEPS_PER_NONLINEARITY * horizon * min(scales.nonlinearity, 2 * scales.growth), MOST_FOR_RATES),
        0 if scheme == "exact" else min(STEPS_PER_DRIFT_RATE * horizon * analysis.drift_rate, MOST_FOR_RATES),
        min(2 * max(analysis.timeline.paths.steps, analysis.timeline.driver.steps), 4 * MOST_FOR_SEASONS),
    )


def _least_total(analysis: Analysis, mesh: PathMesh) -> float:
    """What the paths and the driver need over the horizon, however loose the tolerance."""
    timeline, explicit = analysis.timeline, 0 if mesh.path_scheme == "exact" else mesh.stable_steps(analysis)
    return max(explicit, analysis.least_steps, timeline.paths.affordable_steps, timeline.driver.affordable_steps)


def _divided(total: float, lengths: Array) -> tuple[int, int, int]:
    """Stored steps, inner steps in each, and the multiple of stored steps in a stretch that trials can quarter."""
    least = len(lengths) if len(lengths) <= STEP_MULTIPLE else int(np.ceil(_EVEN_SHARES * lengths - 1e-9).sum())
    for inner in (1, 2):
        unit = STEP_MULTIPLE // inner
        if (steps := unit * max(math.ceil(total / STEP_MULTIPLE - 1e-9), least)) <= _MOST_STORED:
            return steps, inner, unit
    inner = STEP_MULTIPLE * math.ceil(total / (STEP_MULTIPLE * max(_MOST_STORED, least)) - 1e-9)
    return max(math.ceil(total / inner - 1e-9), least), inner, 1
