"""The paper's step: replace the driver by local polynomials, and sample branching trees from each grid point.

Each step is a graph whose tasks take chunks of grid points. It has order 2 in time with Method A, and its cost grows
with the points times the samples, whatever the dimension.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from bsde_pipeline.accuracy.bar import SAMPLING
from bsde_pipeline.accuracy.richardson import richardson_weights
from bsde_pipeline.analysis.survey import Survey
from bsde_pipeline.arrays import Array, Function
from bsde_pipeline.errors import InputError
from bsde_pipeline.grids import fit_rows, together
from bsde_pipeline.grids.times import TimeMesh, even_mesh
from bsde_pipeline.model.paths import Paths
from bsde_pipeline.problem.settings import Settings, has_tolerance
from bsde_pipeline.protocols.runner import Runner
from bsde_pipeline.steppers.branching.blow_up import check_growth
from bsde_pipeline.steppers.branching.differences import differences
from bsde_pipeline.steppers.branching.first_mesh import first_mesh
from bsde_pipeline.steppers.branching.interval import Interval
from bsde_pipeline.steppers.branching.mesh import PathMesh, whole_steps
from bsde_pipeline.steppers.branching.path_stepper import SAMPLES_FACTOR, PathStepper, faceless
from bsde_pipeline.steppers.branching.sampler import ChunkSampler, LaterErrors
from bsde_pipeline.steppers.branching.steering import Steering
from bsde_pipeline.steppers.branching.trees import Thinning
from bsde_pipeline.steppers.branching.workload import STEP_SECONDS, Workload
from bsde_pipeline.steppers.interface import ErrorAxis, Fetch, SideTask
from bsde_pipeline.steppers.mesh import PATHS, TIME_STEP, Ladder, Level
from bsde_pipeline.steppers.outcome import Outcome
from bsde_pipeline.steppers.schedule import Step
from bsde_pipeline.steppers.slices import Fitted, Slice, with_conditions
from bsde_pipeline.streams import Streams

POLYNOMIALS = "polynomials"

_DEMAND_POWER = 1.2
"""Samples grow as this power of the precision, between a net's 1 and plain Monte Carlo's 2."""
_FEWEST_FOR_ORDER = 12
"""A quarter of fewer steps is under three, on which no order shows."""
_UPWARD_RATIO = 4
"""Steps too few to halve are measured against so many times more, which cost little and leave little of their error."""
_REFERENCE_PIECES, _WRITTEN_RATIO = 32, 16
"""Of the fit that written pieces are measured against, and about how much finer than them it is."""
_MOST_PIECES = 1024
_MOST_FACTOR = 4
"""On the steps or the pieces, in one refinement."""
_NOISE_ORDER = 2.5
"""For the same samples, the noise falls about as this power of the step. So steps are the cheaper way to lower it."""
_MOST_STEPS_FOR_PATHS = 64
"""Up to this many steps, paths are refined by more steps, which also cuts the noise. Beyond, they get sub-steps, unless
those would add the noise of Lévy areas."""
_UNCAPPED = 2**20


@dataclass(frozen=True, eq=False)
class Branching(PathStepper):
    name = "branching"
    carries_side_tasks = True

    @classmethod
    def first(cls, survey: Survey, settings: Settings) -> "Branching":
        analysis = faceless(survey, settings)
        cls.check_settings(survey, settings)
        draft = cls(analysis, settings, first_mesh(analysis, settings))
        return draft.on(draft._graded(draft.mesh)).checked()

    @staticmethod
    def check_settings(survey: Survey, settings: Settings) -> None:
        """No other stepper takes these settings either."""
        gradient = "a driver that depends on z or grad" if survey.driver.uses_gradient else ""
        feature = gradient or ("obstacles or events" if survey.problem.has_conditions else "")
        if feature and settings.estimator == "published":
            raise InputError(f'solver.estimator: "published" cannot take {feature}. Use "reduced".')
        if gradient and settings.polynomials.coefficients is not None:
            raise InputError(
                f"solver.polynomials.coefficients: written pieces cannot stand for {gradient}. Remove them."
            )

    @cached_property
    def levels(self) -> tuple[Level, ...]:
        """Below order 2: its own steps and twice as many, whose noise together is that of one pass."""
        if self.mesh.level or self.order > 1:
            return ()
        coarse, fine = richardson_weights((2, 1), self.order)
        mesh = replace(self.mesh, level=True)
        if self.settings.sampling.stderr is None:
            mesh = mesh.noise_scaled(1 / math.sqrt(coarse**2 + 2 * fine**2))
        return Level(mesh, coarse), Level(replace(mesh, time=mesh.time.refined(2)), fine)

    def _graded(self, mesh: PathMesh) -> PathMesh:
        """With steps that shorten where ∇u or the exercise region changes fast: before a kink, and towards time 0.

        Trees alone integrate over a step, and need no such help.
        """
        if self.order > 1 and not self._uses_gradient:
            return mesh
        shortest, held = self.on(mesh).shortest_step, self.has_obstacle
        return replace(mesh, time=mesh.time.graded(self.analysis.rough_times, shortest, 1 + (self.order <= 1), held))

    @cached_property
    def paths(self) -> Paths:
        mesh = self.mesh
        longest = np.diff(self.times[:: mesh.substeps]).max() * mesh.steps / self.times[-1]
        substeps = math.ceil(mesh.path_steps * (longest if self.settings.paths.step else 1) - 1e-6)
        return Paths(self.analysis.dynamics, mesh.path_scheme, substeps)

    @cached_property
    def workload(self) -> Workload:
        rows = len(self.grid.box) * self.spectral_stand_in.grid.terms / self.grid.terms if self._uses_gradient else 0
        interpolants = 1 + math.ceil(rows / 2)  # About half of the particles are nodes, which read ∇u as well.
        return Workload(self.grid, self.paths, self.sampling.effort(self.mesh), interpolants, STEP_SECONDS * self.depth)

    @property
    def depth(self) -> float:
        """How many times the usual generations its trees have. Each takes NumPy calls, however few its particles."""
        strength = self.analysis.nonlinearity * self.times[-1] / self.mesh.steps
        return Thinning.suited_to(strength).density / Thinning.suited_to(0).density

    def step_seconds(self, effort: float | None = None) -> float:
        return super().step_seconds(effort or self.sampling.cautious_effort(self.mesh))

    @property
    def _uses_gradient(self) -> bool:
        return bool(self.analysis.system.steep)

    @cached_property
    def targets(self) -> Array:
        """Shape (unknowns, points): the standard error to reach. The solver's own target follows each unknown's size,
        and eases where paths seldom go."""
        units = self.analysis.units ** (self.settings.sampling.stderr is None)
        eased = self.settings.sampling.stderr is None and self.mesh.recipe.local
        return (
            (self.mesh.stderr or np.inf) * units * (np.exp(self.distance**2 / 4) if eased else np.ones(self.grid.size))
        )

    @property
    def tracks_noise(self) -> bool:
        checked = has_tolerance(self.settings) or self.mesh.threshold is not None
        return self.mesh.sweeps > 1 or (checked and not self.mesh.trial)

    @property
    def resumes_from_dataset(self) -> bool:
        return not self.tracks_noise and not self.analysis.problem.has_conditions

    def step(self, step: Step, fetch: Fetch, runner: Runner, side_task: SideTask | None) -> Slice:
        start, end = float(self.times[step.slot.time]), float(self.times[step.terminal.time])
        later, points, load = fetch(step.terminal), self.grid.points, self.workload
        check_growth(self, start, end, later, 0, self.paths)
        localiser, levels = self.localiser(step, fetch)
        polynomials = self.localisation.following(levels, self.out_to(1), points, start, end)
        interval = Interval(start, end, self.paths, polynomials, self.at_leaves(later)[0], localiser)
        from_rough = end in self.analysis.rough_times
        estimator = self.sampling.estimator(self.mesh, self.localisation.degree, end - start, from_rough)
        streams = Streams(self.settings.seed, step.slot)
        sampler = ChunkSampler(interval, self.tracks_noise, self._later_errors(later), estimator, streams)
        task = partial(_sample, sampler, side_task.function if side_task else None)
        steering = self._steering(start, later)
        chunks = [
            (index, points[:, chunk], steering and steering.only(chunk), self.targets[0, chunk])
            for index, chunk in enumerate(load.chunks)
        ]
        return self.gathered(step, runner.map("sample", step.slot, task, chunks, load.chunk_seconds), side_task)

    def gathered(self, step: Step, results: Sequence[tuple[Array, Any]], side_task: SideTask | None) -> Slice:
        """From what each chunk's task gave: the sampler's rows for each unknown, and the side task's values."""
        start, end = float(self.times[step.slot.time]), float(self.times[step.terminal.time])
        parts, extras = zip(*results, strict=True)
        if side_task:
            side_task.deliver(list(extras))
        rows, system = self.joined(parts), self.analysis.system
        value, stderr, samples, effort = np.where(np.isfinite(rows).all(axis=0), rows[:4], np.nan)
        held = system.constrained(system.side(start, 1), self.grid.points, value)
        return Slice(
            u=with_conditions(self.analysis, self.grid, start, value),
            continuation=value,
            stderr=stderr,
            samples=samples,
            capped=(stderr > self.targets).astype(float),
            effort=effort,
            push=(held - value) / (end - start),
            replicates=rows[4:],
        )

    def at_leaves(self, later: Fitted) -> list[Function]:
        """φ. Under a tolerance, more steps must not raise the grid's error; beside an obstacle's kink they still do."""
        if not has_tolerance(self.settings) or self.has_obstacle or later.time == self.times[-1]:
            return later.functions
        continuations = [*map(self.fit_unbiased, later.values.continuation)]
        return self.analysis.system.each_before(later.time, continuations, together(continuations))

    def _later_errors(self, later: Fitted) -> LaterErrors | None:
        draws = later.values.replicates[:, 0]
        if not self.tracks_noise or not len(draws):
            return None
        return LaterErrors(self.analysis.conditions, later.time, later.continuation, fit_rows(self.grid, draws))

    def _steering(self, start: float, later: Fitted) -> Steering | None:
        """An error in ∇u counts only by its square, so a coarser grid serves for it where that is cheaper to read."""
        analysis, grid = self.analysis, self.grid
        if not self._uses_gradient:
            return None
        t, (level,) = (start + later.time) / 2, later.values.u
        gradient, spread = differences(analysis, grid, start, later.time - start, later.function, level)
        value = analysis.driver.finite(t, grid.points, level, gradient)
        drift = analysis.driver.steering(t, grid.points, level, gradient, analysis.size, value, spread)
        if self.spectral_stand_in.grid is not grid:
            grid = self.spectral_stand_in.grid
            level = later.function(grid.points)
            gradient = differences(analysis, grid, start, later.time - start, later.function, level).central
        return Steering(fit_rows(grid, gradient), drift)

    def forecast_effort(self, last: Self, effort: float) -> float:
        """Shorter steps need fewer samples, and a lower target more."""
        before, after = last.mesh, self.mesh
        demand = after.min_samples / before.min_samples
        if before.stderr and after.stderr:
            demand = (before.stderr / after.stderr * (before.steps / after.steps) ** 2) ** _DEMAND_POWER
        return self.sampling.within_limits(after, effort * demand)

    @property
    def blurs_time(self) -> bool:
        return self.analysis.timeline.paths.blurred_by(self.mesh.steps * self.mesh.path_steps)

    @property
    def axes(self) -> Mapping[str, ErrorAxis]:
        given = self.settings.polynomials
        pieces = {"polynomials.pieces": given.pieces, "polynomials.coefficients": given.coefficients}
        paths = {"paths.step": self.settings.paths.step}
        return {**super().axes, PATHS: ErrorAxis(1, paths), POLYNOMIALS: ErrorAxis(0.15, pieces)}

    def ladders(self, outcome: Outcome) -> Mapping[str, Ladder]:
        return {**super().ladders(outcome), **self._time_ladders(outcome.mean_effort), **self.piece_ladders()}

    @property
    def measures_paths_apart(self) -> bool:
        """Whether the paths' error has a ladder of its own. Otherwise it is 0, or counts with that of the steps."""
        return self.mesh.path_scheme != "exact"

    def _time_ladders(self, effort: float) -> dict[str, Ladder]:
        """The steps change while the paths' step stays, and then the other way round."""
        mesh, horizon, breaks = self.spectral_stand_in, self.times[-1], self.analysis.timeline.breaks
        trial, stretches, apart = replace(mesh, trial=True), len(breaks) + 1, self.measures_paths_apart

        def with_steps(steps: int) -> TimeMesh:
            return replace(mesh.time, counts=even_mesh(horizon, steps, breaks).counts)

        if mesh.steps < 2 * stretches:
            finer = {TIME_STEP: replace(trial, time=with_steps(_UPWARD_RATIO * mesh.steps))}
            finer |= {PATHS: replace(trial, path_steps=_UPWARD_RATIO * mesh.path_steps)} if apart else {}
            return {axis: Ladder((mesh, finer[axis]), _UPWARD_RATIO, upwards=True, noisy=True) for axis in finer}

        def longer(factor: int, path_factor: int) -> PathMesh:
            """Its own error is factor² times the pass's, so it may be noisier by half of that."""
            time = with_steps(round(mesh.steps / factor))
            coarse = replace(trial, time=time, path_steps=mesh.path_steps * (path_factor if apart else 1))
            return self.sampling.for_longer_steps(coarse.noise_scaled(factor**2 / 2), factor, effort)

        factors = (4, 2) if mesh.steps >= max(_FEWEST_FOR_ORDER, 4 * stretches) else (2,)
        found = {TIME_STEP: Ladder((*(longer(factor, factor) for factor in factors), mesh), 2, noisy=True)}
        return found | {PATHS: Ladder((longer(2, 1), longer(2, 2)), 2, noisy=True)} if apart else found

    def piece_ladders(self) -> dict[str, Ladder]:
        cheap, pieces = self.cheap_mesh, self.mesh.pieces
        trial = replace(cheap, trial=True)
        if self.localisation.written is not None:
            fitted = replace(trial, fitted=True, pieces=_REFERENCE_PIECES)
            return {POLYNOMIALS: Ladder((cheap, fitted), _WRITTEN_RATIO, upwards=True)}
        if "y" not in self.analysis.driver.uses or self.analysis.scales.discounts_only:
            return {}
        if pieces < 4:
            return {POLYNOMIALS: Ladder((cheap, replace(trial, pieces=4 * pieces)), 4, upwards=True)}
        return {POLYNOMIALS: Ladder((replace(trial, pieces=pieces // 2), cheap), 2)}

    def refined(self, factors: Mapping[str, float], outcome: Outcome) -> PathMesh:
        given, before, mesh = self.settings, self.mesh, self.refined_in_space(factors, outcome)
        more, more_pieces, more_paths = (
            min(factors.get(axis, 1), _MOST_FACTOR) for axis in (TIME_STEP, POLYNOMIALS, PATHS)
        )
        mesh = replace(mesh, pieces=min(math.ceil(mesh.pieces * more_pieces), max(mesh.pieces, _MOST_PIECES)))
        path_total = before.steps * before.path_steps * more_paths
        if PATHS in factors:
            most = _MOST_STEPS_FOR_PATHS if all(part.dynamics.separable for part in self.analysis.parts) else math.inf
            more = max(more, min(path_total, most) / before.steps)
        if SAMPLING in factors:
            limited = given.steps is None and (mesh.stderr is None or outcome.capped)
            more = max(more, min(factors[SAMPLING] ** (1 / _NOISE_ORDER), _MOST_FACTOR)) if limited else more
            mesh = self._quieter(mesh, factors[SAMPLING], 1 if given.steps else more, bool(outcome.capped))
        return self.with_more_steps(mesh, more, path_total)

    def _quieter(self, mesh: PathMesh, factor: float, more_steps: float, capped: bool) -> PathMesh:
        """With its noise lower by a factor, of which more steps may see to a part."""
        cap = self.settings.sampling.max_samples
        if mesh.stderr is not None:
            mesh = mesh.noise_scaled(1 / min(factor, SAMPLES_FACTOR**2))
        elif factor > more_steps ** (_NOISE_ORDER - 1):
            mesh = replace(mesh, min_samples=min(SAMPLES_FACTOR * mesh.min_samples, cap or _UNCAPPED))
        return (
            replace(mesh, max_samples=cap or SAMPLES_FACTOR * mesh.max_samples) if capped or not mesh.stderr else mesh
        )

    def with_more_steps(self, mesh: PathMesh, factor: float, path_total: float = 0) -> PathMesh:
        given, before = self.settings, self.mesh.steps
        steps = given.steps or whole_steps(before * factor)
        if given.sampling.stderr is None:
            mesh = mesh.noise_scaled(math.sqrt(before / steps))
        return self._graded(mesh.with_steps(self.analysis, given, steps, path_total))

    def describe(self) -> dict[str, Any]:
        return {"rule": "trees"}


def _sample(
    sampler: ChunkSampler, extra: Function | None, chunk: int, x: Array, steering: Steering | None, target: Array
) -> tuple[Array, Array | None]:
    return sampler(chunk, x, steering, target)[:, None], None if extra is None else extra(x)
