"""The branching step for systems and jumps. It has order 2 in time, on steps no longer than the coupling's own time."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from bsde_pipeline.analysis.coupling import Feed, coupling_rate, feeds
from bsde_pipeline.analysis.survey import Survey
from bsde_pipeline.arrays import Array, Function, significant
from bsde_pipeline.errors import InputError, NonFiniteError
from bsde_pipeline.grids import fit_rows
from bsde_pipeline.model.paths import Paths
from bsde_pipeline.problem.settings import Settings
from bsde_pipeline.protocols.runner import Runner
from bsde_pipeline.steppers.branching.blow_up import check_growth
from bsde_pipeline.steppers.branching.multitype.gradients import gradients_at
from bsde_pipeline.steppers.branching.multitype.sampler import SystemSampler
from bsde_pipeline.steppers.branching.multitype.trees import MOST_SPHERICAL, Species, TypedForest
from bsde_pipeline.steppers.branching.sampling import ReducedSampling
from bsde_pipeline.steppers.branching.stepper import Branching
from bsde_pipeline.steppers.branching.trees import Thinning
from bsde_pipeline.steppers.branching.workload import STEP_SECONDS, Workload
from bsde_pipeline.steppers.interface import Fetch, SideTask
from bsde_pipeline.steppers.mesh import Ladder
from bsde_pipeline.steppers.schedule import Step
from bsde_pipeline.steppers.slices import Fitted, Slice
from bsde_pipeline.streams import Streams

_DEGREE = 2
_LIKELY = 2
"""In standard deviations: where the coupling is measured."""
_STRONGEST = 3
"""The coupling's rate times the step. Beyond it much of the value lies in deep trees, which a sample seldom meets, so
that a wrong mean could come with a small standard error."""
_EVEN_ODDS = 0.2
"""The share of branchings that choose among the feeds evenly, since a feed may be strong where no probe was."""
_CALLS_PER_COUPLING = 4
"""The cost of the generations that the coupling's rate times the step adds, in steps of a single equation."""
_PARTICLE_FACTOR = 0.5
"""What a particle costs beside a single equation's, as measured, for each node of its descendants' rule."""


@dataclass(frozen=True, eq=False)
class MultiTypeBranching(Branching):
    @staticmethod
    def check_settings(survey: Survey, settings: Settings) -> None:
        feature = "a system" if survey.problem.unknowns else "jumps"
        if settings.estimator == "published":
            raise InputError(f'solver.estimator: "published" cannot take {feature}. Use "reduced".')
        for key in ("coefficients", "pieces", "breakpoints"):
            if getattr(settings.polynomials, key) is not None:
                raise InputError(
                    f"solver.polynomials.{key}: pieces cannot take {feature}, whose trees expand the driver about the "
                    "localiser. Remove it."
                )

    @property
    def degree(self) -> int:
        return self.settings.polynomials.degree or _DEGREE

    @property
    def order(self) -> float:
        """No drift can stand for another unknown's gradient, so reading it at the step's end errs at order 1."""
        return min(super().order, 1 if self._crosses_gradients else 2)

    @property
    def _crosses_gradients(self) -> bool:
        return any(set(read) - {own} for own, read in enumerate(self.analysis.system.reads_gradients))

    @cached_property
    def _paths(self) -> list[Paths]:
        return [replace(self.paths, dynamics=part.dynamics) for part in self.analysis.parts]

    @cached_property
    def workload(self) -> Workload:
        system, paths = self.analysis.system, max(self._paths, key=lambda paths: paths.nanoseconds)
        read = sum(map(len, system.reads_gradients)) / len(self._paths)
        jumps, d = sum(len(equation.jumps) for equation in system.equations), len(self.grid.box)
        nodes = 2 * d + 1 if d <= MOST_SPHERICAL else 3
        coupling = self.analysis.coupling_rate * self.times[-1] / self.mesh.steps
        return Workload(
            self.grid,
            paths,
            self.sampling.effort(self.mesh),
            interpolants=1 + math.ceil(read * len(self.grid.box) / 2),
            fixed_seconds=STEP_SECONDS * len(self._paths) * (1 + self.depth + coupling * _CALLS_PER_COUPLING),
            particle_share=_PARTICLE_FACTOR * nodes * (len(self._paths) + jumps / 2),
        )

    def step(self, step: Step, fetch: Fetch, runner: Runner, side_task: SideTask | None) -> Slice:
        start, later, points, load = (
            float(self.times[step.slot.time]),
            fetch(step.terminal),
            self.grid.points,
            self.workload,
        )
        analysis, system = self.analysis, self.analysis.system
        for own, paths in enumerate(self._paths):
            if set(system.reads[own] + system.reads_gradients[own]) == {own}:
                check_growth(self, start, later.time, later, own, paths)
        gradients, drifts = gradients_at(analysis, start, later) if system.steep else ({}, {})
        sampler = SystemSampler(
            self._forest(step, fetch, gradients),
            *ReducedSampling(analysis, self.settings).samples(self.mesh, later.time in analysis.rough_times),
            Streams(self.settings.seed, step.slot),
            self.tracks_noise,
            self._later_draws(later),
        )
        chunks = [
            (points[:, chunk], {own: drift[:, chunk] for own, drift in drifts.items()}, self.targets[:, chunk])
            for chunk in load.chunks
        ]
        task = partial(_sample, sampler, side_task.function if side_task else None)
        return self.gathered(step, runner.map("sample", step.slot, task, chunks, load.chunk_seconds), side_task)

    def _forest(self, step: Step, fetch: Fetch, gradients: Mapping[int, Array]) -> TypedForest:
        analysis, grid, likely = self.analysis, self.grid, self.out_to(_LIKELY)
        start, later, sizes = float(self.times[step.slot.time]), fetch(step.terminal), analysis.sizes
        duration, near = later.time - start, {number: rows[:, likely] for number, rows in gradients.items()}
        x, y = grid.points[:, likely], later.values.u[:, likely]
        found = feeds(analysis.system, start + duration / 2, x, y, sizes, near)
        if (rate := coupling_rate(found)) * duration > _STRONGEST:
            raise NonFiniteError(
                f"Near t = {later.time:.6g}, the unknowns feed each other or jumps come at a rate of {rate:g}, and "
                f"trees cannot follow that over a step of {duration:.3g}. Raise solver.steps to "
                f'{math.ceil(rate * self.times[-1]):,} or more, or use stepper = "implicit". If the rate keeps '
                "growing, the solution may blow up."
            )
        terminals, fading = self.at_leaves(later), math.sqrt(duration / self.times[-1])
        species = (
            Species(
                paths,
                terminals[own],
                self.localiser(step, fetch, own)[0],
                fit_rows(grid, gradients[own]) if own in gradients else None,
                sizes[own],
                found[own],
                _odds(own, found[own], sizes, fading),
            )
            for own, paths in enumerate(self._paths)
        )
        thinning = Thinning.suited_to(duration * max(rate, analysis.nonlinearity) / 2)
        return TypedForest(analysis.system, start, later.time, tuple(species), self.degree, thinning)

    def _later_draws(self, later: Fitted) -> list[Function]:
        replicates, system = later.values.replicates, self.analysis.system
        if not self.tracks_noise or not len(replicates):
            return []
        draws = [fit_rows(self.grid, rows) for rows in replicates.swapaxes(0, 1)]
        if not system.problem.has_conditions:
            return draws
        disturbed = [partial(_disturbed, *pair) for pair in zip(later.continuations, draws, strict=True)]
        return [partial(_errors, function) for function in system.each_before(later.time, disturbed)]

    def bound(self, step: Step) -> float | None:
        """The paper's wider bound for Picard's inner times is proved for a single equation without jumps."""
        return None if step.inner else self.settings.bound

    @property
    def measures_paths_apart(self) -> bool:
        """Not where a path takes each step whole. Trials with sub-steps cost more, and Lévy areas make them noisy."""
        return super().measures_paths_apart and (self.mesh.path_steps > 1 or self.settings.paths.step is not None)

    def piece_ladders(self) -> dict[str, Ladder]:
        return {}

    def polynomial_choices(self) -> dict[str, Any]:
        return {"degree": self.degree}


def _odds(own: int, row: Sequence[Feed], sizes: Sequence[float], fading: float) -> Array:
    """In proportion to what each child may add. Within a step, a driver's own slope varies by only the share `fading`
    of what it does over the horizon."""
    weights = np.array([strength * sizes[source] for _, source, strength in row])
    weights *= [fading if (feed.jump, feed.source) == (None, own) else 1 for feed in row]
    shares = weights / weights.sum() if weights.any() else np.ones(len(row)) / len(row)
    odds = np.array([significant((1 - _EVEN_ODDS) * share + _EVEN_ODDS / len(row), 2) for share in shares])
    return odds / odds.sum()


def _disturbed(continuation: Function, draws: Function, x: Array) -> Array:
    """The continuation value, and then it plus each draw of its error, for x of shape (d, 1, *batch)."""
    value = continuation(x)
    return np.concatenate([value, value + draws(x[:, 0])])


def _errors(disturbed: Function, x: Array) -> Array:
    values = disturbed(x[:, None])
    return values[1:] - values[0]


def _sample(
    sampler: SystemSampler, extra: Function | None, x: Array, drifts: Mapping[int, Array], targets: Array
) -> tuple[Array, Array | None]:
    return sampler(x, drifts, targets), None if extra is None else extra(x)
