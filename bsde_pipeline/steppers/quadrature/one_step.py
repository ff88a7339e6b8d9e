"""Quadrature with no error in time: with exact paths and the driver r·y, one step spans a whole stretch."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from bsde_pipeline.accuracy.bar import SAMPLING
from bsde_pipeline.analysis.probing import Analysis
from bsde_pipeline.analysis.region import FARTHEST, probes
from bsde_pipeline.analysis.survey import Survey
from bsde_pipeline.arrays import Array, Function, significant
from bsde_pipeline.grids import FullGrid
from bsde_pipeline.grids.times import even_mesh
from bsde_pipeline.model.paths import Paths
from bsde_pipeline.problem import payoff
from bsde_pipeline.problem.settings import Settings, paper_settings
from bsde_pipeline.protocols.runner import Runner
from bsde_pipeline.steppers.branching.first_mesh import first_aim
from bsde_pipeline.steppers.branching.mesh import PathMesh
from bsde_pipeline.steppers.branching.path_stepper import SAMPLES_FACTOR, PathStepper
from bsde_pipeline.steppers.branching.recipes import FEWEST_CUBIC, FullRecipe
from bsde_pipeline.steppers.branching.workload import LEAF_SHARE, Workload
from bsde_pipeline.steppers.interface import Fetch, SideTask
from bsde_pipeline.steppers.mesh import GRID, Ladder
from bsde_pipeline.steppers.outcome import Outcome
from bsde_pipeline.steppers.quadrature.nets import ShiftedNets
from bsde_pipeline.steppers.quadrature.noise import EASING, PointNoise, first_target
from bsde_pipeline.steppers.schedule import Step
from bsde_pipeline.steppers.slices import Slice, with_conditions
from bsde_pipeline.streams import Streams

_TAIL_REACH, _TAIL_MASS, _TAIL_SHARE = 7, 1.3e-12, 0.01
"""One step sees this many standard deviations. What g is worth beyond them must be below that share of the
tolerance."""
_CUBIC, _MOST_CUBICS = 4, 16
"""Stored steps in a stretch: enough for a cubic in time, up to so many stretches. Beyond, each has two."""
_CLOSE_UP_RATIO, _CLOSE_UP_SHARE = 2, 0.5
"""A trial on the domain alone has so many times the resolution. It is taken if it has at most that share of the
pass's points, which is about what two coarser trials have."""
_FIRST_NOISE, _FIRST_NOISE_ABOVE = {3: 5e-3}, 2e-2
"""By dimension, shares of the size. A first grid follows an event's kink no better, so less noise would be wasted."""
_FIRST_SAMPLES, _MOST_SAMPLES = 128, 2**19
_ROOM = 3
"""For the noise, which has no error in time to share the tolerance with."""


@dataclass(frozen=True, eq=False)
class OneStepQuadrature(PathStepper):
    """As in Method B, each stored time takes its own step to the end of its stretch."""

    name = "quadrature"

    @classmethod
    def first(cls, survey: Survey, settings: Settings) -> PathStepper:
        from bsde_pipeline.steppers.quadrature.stepper import Quadrature

        return Quadrature.first(survey, settings)

    @staticmethod
    def serves(analysis: Analysis, settings: Settings, mesh: PathMesh) -> bool:
        """Smooth data is left to short steps, which are cheaper than sampling one long one."""
        problem, region = analysis.problem, analysis.region
        if not (analysis.scales.discounts_only and analysis.rough_times and mesh.path_scheme == "exact"):
            return False
        if problem.obstacle or problem.upper_obstacle or len(region.boxes) <= FARTHEST:
            return False
        tail = np.abs(payoff(problem, probes(region.box(_TAIL_REACH), 256))).max() * _TAIL_MASS
        tolerance = settings.tolerance or first_aim(analysis, settings)
        return mesh.recipe.local and not paper_settings(settings) and bool(tail <= _TAIL_SHARE * tolerance)

    @classmethod
    def starting_from(cls, analysis: Analysis, settings: Settings, mesh: PathMesh) -> Self:
        """As a first pass, on the grid of this mesh."""
        aim, share = first_aim(analysis, settings), _FIRST_NOISE.get(len(mesh.grid.box), _FIRST_NOISE_ABOVE)
        stderr = first_target(analysis, max(aim, share * analysis.size) if analysis.timeline.breaks else _ROOM * aim)
        mesh = replace(mesh, stderr=stderr, min_samples=_FIRST_SAMPLES, max_samples=_MOST_SAMPLES)
        draft = cls(analysis, settings, mesh)
        return draft.on(draft.with_more_steps(mesh, 1)).checked()

    @cached_property
    def paths(self) -> Paths:
        return Paths(self.analysis.dynamics, self.mesh.path_scheme, 1)

    @cached_property
    def workload(self) -> Workload:
        return Workload(self.grid, self.paths, self.mesh.min_samples, int(self.meets_edge), particle_share=LEAF_SHARE)

    @cached_property
    def noise(self) -> PointNoise:
        return PointNoise(self)

    def step(self, step: Step, fetch: Fetch, runner: Runner, side_task: SideTask | None) -> Slice:
        """u(t, x) = e^{rτ} E[φ(X_τ)], over the time τ that is left of the stretch."""
        analysis, mesh, load = self.analysis, self.mesh, self.workload
        start, later = float(self.times[step.slot.time]), fetch(step.terminal)
        nets = ShiftedNets(
            self.paths,
            Streams(self.settings.seed, (step.slot.time, 0, 0)),
            first=mesh.min_samples,
            cap=mesh.max_samples,
            last=start in analysis.barred_times,
            size=analysis.size,
            discontinuous=analysis.discontinuous_data,
        )
        task = partial(_means, nets, start, later.time - start, later.function)
        numbers, targets = self.noise.point_numbers, self.noise.targets(start)
        chunks = [(self.grid.points[:, chunk], numbers[chunk], targets[chunk]) for chunk in load.chunks]
        means, stderr, samples = self.joined(runner.map("sample", step.slot, task, chunks, load.chunk_seconds))
        growth = np.exp(analysis.scales.plain_rate * (later.time - start))
        (u,) = with_conditions(analysis, self.grid, start, growth * means[None])
        return Slice.single(u=u, continuation=growth * means, stderr=growth * stderr, samples=samples, effort=samples)

    def tally(self, outcome: Outcome, t: float, values: Slice) -> None:
        super().tally(outcome, t, values)
        outcome.variance += sum(self.noise.variance_at_start(t, stderr) for stderr in values.stderr)

    def forecast_effort(self, last: Self, effort: float) -> float:
        """The samples beyond the first grow as their target falls."""
        assert last.mesh.stderr and self.mesh.stderr
        return _FIRST_SAMPLES + max(effort - _FIRST_SAMPLES, 0) * last.mesh.stderr / self.mesh.stderr

    @property
    def blurs_time(self) -> bool:
        return False

    @property
    def meets_edge(self) -> bool:
        return self.mesh.steps > 1

    @property
    def later_noise(self) -> float:
        return EASING

    def interpolation_weights(self, t: float) -> Array:
        return super().interpolation_weights(t) * self.noise.feeds_start(t)

    def ladders(self, outcome: Outcome) -> Mapping[str, Ladder]:
        """There is no error in time."""
        if (close_up := self._close_up) is not None:
            return {GRID: Ladder((self.mesh, close_up), _CLOSE_UP_RATIO, upwards=True, noisy=True)}
        return super().ladders(outcome)

    def refined(self, factors: Mapping[str, float], outcome: Outcome) -> PathMesh:
        """Two grids show no order, so the factor is one for order 2. A smooth mean is interpolated at order 4."""
        if GRID in factors and self._close_up is not None:
            factors = {**factors, GRID: math.sqrt(factors[GRID])}
        mesh = self.refined_in_space(factors, outcome)
        if SAMPLING in factors:
            mesh = replace(mesh, max_samples=SAMPLES_FACTOR * mesh.max_samples).noise_scaled(1 / factors[SAMPLING])
        return self.with_more_steps(mesh, 1)

    def retried(self) -> None:
        """No other mesh would keep a mean finite."""

    def describe(self) -> dict[str, Any]:
        return {"rule": "nets", "nodes": self.mesh.min_samples, "inner_steps": [1]}

    @cached_property
    def coarser_grids(self) -> list[PathMesh]:
        """They store every other time."""
        return [replace(mesh, substeps=self.mesh.substeps // 2) for mesh in super().coarser_grids]

    @cached_property
    def _close_up(self) -> PathMesh | None:
        """A finer trial with no padding, if that is small. A step that reads g alone needs none.

        Where the domain spans only a few cells, coarser trials would err far more than the pass, and widen its bar.
        """
        grid, recipe = self.grid, self.mesh.recipe
        if self.meets_edge or self.analysis.problem.events:
            return None
        assert isinstance(grid, FullGrid) and isinstance(recipe, FullRecipe)
        knots = tuple(map(_subdivided, grid.knots, self.analysis.domain))
        close_up = FullGrid(knots, grid.interpolation, grid.origins)
        if close_up.size > _CLOSE_UP_SHARE * grid.size:
            return None
        return replace(self.mesh, trial=True, grid=close_up, recipe=replace(recipe, points=tuple(map(len, knots))))

    def with_more_steps(self, mesh: PathMesh, factor: float) -> PathMesh:
        """More would gain nothing. The stored times are graded to suit the mesh's grid."""
        analysis, breaks = self.analysis, self.analysis.timeline.breaks
        stretches = len(breaks) + 1
        stored = _CUBIC if stretches <= _MOST_CUBICS else 2
        time = even_mesh(analysis.problem.horizon, stretches, breaks)
        even = self.on(replace(mesh, path_steps=1, substeps=stored, time=time))
        return replace(even.mesh, time=time.graded(analysis.rough_times, even.shortest_step, stored, False))


def _means(
    nets: ShiftedNets, start: float, duration: float, later: Function, x: Array, numbers: Array, target: Array
) -> Array:
    def leaves(points: Array, normals: Array) -> Array:
        return later(nets.paths.advance(start, duration, x[:, None, points], [normals]))

    return nets(leaves, numbers, target)


def _subdivided(knots: Array, span: Array) -> Array:
    """Knots over `span`, spaced like these but closer by the close-up's ratio."""
    numbers = np.arange(len(knots))
    first, last = np.interp(span, knots, numbers)
    count = max(1 + math.ceil(significant(_CLOSE_UP_RATIO * (last - first))), FEWEST_CUBIC)
    return np.interp(np.linspace(first, last, count), numbers, knots)
