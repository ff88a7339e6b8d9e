"""One pass backwards in time, with every choice made."""

import hashlib
import json
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bsde_pipeline.analysis.probing import Analysis, rescanned
from bsde_pipeline.analysis.region import probes
from bsde_pipeline.arrays import Array, fixed_generator, significant, within
from bsde_pipeline.grids import Grid, SparseGrid
from bsde_pipeline.grids.refinement import refine
from bsde_pipeline.grids.times import TimeMesh, even_mesh
from bsde_pipeline.model.paths import Paths
from bsde_pipeline.problem import Coefficient, field_of, plain
from bsde_pipeline.problem.settings import Settings
from bsde_pipeline.steppers.branching.localisation import Localisation
from bsde_pipeline.steppers.branching.mesh import Discretisation, controlled, whole_steps
from bsde_pipeline.steppers.branching.sampling import Sampling, sampling_for
from bsde_pipeline.steppers.branching.workload import Workload

_SUBSTEPS = {"A": 1, "B": 4, "picard": 2}
_WATCHED = 128
_DEMAND_POWER = 1.2
"""Samples grow as this power of the precision, between a net's 1 and plain Monte Carlo's 2."""
_USUAL_SWEEPS = 4
"""Sweeps mostly settle within this many, however many are allowed."""


@dataclass(frozen=True)
class Plan:
    analysis: Analysis
    settings: Settings
    """As the user gave them."""
    discretisation: Discretisation

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.analysis, self.settings, self.discretisation)

    @cached_property
    def grid(self) -> Grid:
        return self.discretisation.grid.build(self.analysis)

    @property
    def sparse_grid(self) -> SparseGrid:
        """The grid of a plan that refines it by surpluses."""
        assert isinstance(self.grid, SparseGrid)
        return self.grid

    @cached_property
    def sampling(self) -> Sampling:
        return sampling_for(self.analysis, self.settings)

    @cached_property
    def localisation(self) -> Localisation:
        pieces, fitted = self.discretisation.pieces, self.discretisation.fitted
        return Localisation(self.analysis, self.settings, self.sampling, pieces, fitted)

    @property
    def substeps(self) -> int:
        return self.settings.substeps or _SUBSTEPS[self.settings.method]

    @property
    def mesh(self) -> TimeMesh:
        chosen, analysis = self.discretisation, self.analysis
        return chosen.mesh or even_mesh(analysis.problem.horizon, chosen.steps, analysis.timeline.breaks)

    @cached_property
    def times(self) -> Array:
        """The stored ones."""
        return self.mesh.at(np.arange(self.discretisation.steps * self.substeps + 1) / self.substeps)

    @property
    def skipped_times(self) -> frozenset[int]:
        """The indices of stored times at which nobody reads this pass."""
        return frozenset()

    @cached_property
    def paths(self) -> Paths:
        chosen = self.discretisation
        longest = np.diff(self.times[:: self.substeps]).max() * chosen.steps / self.times[-1]
        substeps = math.ceil(chosen.path_steps * (longest if self.settings.paths.step else 1) - 1e-6)
        return Paths(self.analysis.dynamics, chosen.path_scheme, substeps)

    @property
    def blurs_time(self) -> bool:
        """Whether the paths' step is too long for a season or a pulse of the drift or σ."""
        return self.analysis.timeline.paths.blurred_by(self.discretisation.steps * self.discretisation.path_steps)

    @property
    def meets_edge(self) -> bool:
        """Whether a path can leave the box and land on an interpolant."""
        return not self.analysis.closed

    @property
    def interpolates_kinks(self) -> bool:
        """Whether an interpolant must follow what short steps leave of a kink."""
        return bool(self.analysis.rough_times)

    @property
    def later_noise(self) -> float:
        """The Monte Carlo error at later stored times, as a multiple of that at time 0."""
        return 1.0

    def on_coarser_grids(self) -> list[Discretisation]:
        """Up to two trials, each coarser than the last."""
        coarse = self.discretisation.grid.coarser()
        return [replace(self.discretisation, grid=each) for each in (coarse, coarse and coarse.coarser()) if each]

    @cached_property
    def watched(self) -> Array:
        """Points of the domain at which a pass notes u at every stored time."""
        return probes(self.analysis.domain, _WATCHED)

    @cached_property
    def in_domain(self) -> Array:
        return within(self.analysis.domain, self.grid.points)

    @cached_property
    def distance(self) -> Array:
        """How many standard deviations each point lies beyond the domain."""
        return np.max([self.analysis.region.distance(*axis) for axis in enumerate(self.grid.points)], axis=0)

    def out_to(self, deviations: float) -> Array:
        """Which points lie no further out than this; or the nearest, on a grid so coarse that none does."""
        return self.distance <= max(deviations, self.distance.min())

    @cached_property
    def relevance(self) -> Array:
        """How much an error at each point can matter on the domain: the root of the chance to get there."""
        return np.exp(-(self.distance**2) / 4)

    @cached_property
    def cell_times(self) -> Array:
        """Shape (d, points): how long the noise takes to cross the cell at each point, along each axis."""
        if not self.discretisation.grid.local:
            return np.full(self.grid.points.shape, np.inf)
        cells = np.stack(np.meshgrid(*map(np.gradient, self.grid.knots or ()), indexing="ij"))
        dynamics = self.paths.for_step(self.times[-1] / self.discretisation.steps).dynamics
        volatility = dynamics.spread(self.times[-1] / 2, self.grid.points)
        return np.nan_to_num((cells.reshape(volatility.shape) / volatility) ** 2, nan=np.inf, posinf=np.inf)

    def cell_chances(self, t: float) -> Array:
        """Shape (d, points): along each axis, the largest chance that a path is in a point's cell at time t."""
        return np.sqrt(np.minimum(self.cell_times / (2 * np.pi * t + 1e-300), 1))

    def interpolation_weights(self, t: float) -> Array:
        """Shape (d, points): how much of an interpolant's error at time t reaches u(0, ·) on the domain.

        Later errors swing in sign from cell to cell, so they count by the square of the chance to meet them.
        """
        if t == 0:
            return np.broadcast_to(self.in_domain, self.grid.points.shape)
        return self.cell_chances(t) ** 2 * (self.workload.inner_steps * self.relevance**2 / 2)

    @cached_property
    def targets(self) -> Array:
        """The standard error to reach at each point. The solver's own target eases where paths seldom go."""
        eased = self.settings.sampling.stderr is None and self.discretisation.grid.local
        easing = np.exp(self.distance**2 / 4) if eased else np.ones(self.grid.size)
        return (self.discretisation.stderr or np.inf) * easing

    @property
    def tracks_noise(self) -> bool:
        """Whether anything needs to know how Monte Carlo error builds up."""
        checked = controlled(self.settings) or self.discretisation.threshold is not None
        return self.discretisation.sweeps > 1 or (checked and not self.discretisation.trial)

    @property
    def resumes_from_dataset(self) -> bool:
        """Whether the dataset holds all that the next step needs."""
        return not self.tracks_noise

    @property
    def takes_polynomials(self) -> bool:
        return True

    @property
    def unseen_error(self) -> float:
        """What its rules may leave of u(0, ·) in every trial alike."""
        return 0.0

    def noise_at_start(self, t: float, stderr: Array) -> float:
        """The variance that a step to time t adds to u(0, ·), if no error replicates carry it there."""
        return 0.0

    def forecast_effort(self, last: "Plan", effort: float) -> float:
        """Given that of an earlier pass. Shorter steps need fewer samples, and a lower target more."""
        before, after = last.discretisation, self.discretisation
        demand = after.min_samples / before.min_samples
        if before.stderr and after.stderr:
            demand = (before.stderr / after.stderr * (before.steps / after.steps) ** 2) ** _DEMAND_POWER
        return self.sampling.within_limits(after, effort * demand)

    def finer_in_time(self, draft: Discretisation, more_steps: float, more_path_steps: float) -> Discretisation:
        """A draft of the next pass, with these factors on this one's steps and on its paths' steps."""
        before, given = self.discretisation, self.settings
        steps = given.steps or whole_steps(before.steps * more_steps)
        if given.sampling.stderr is None:
            draft = draft.noise_scaled(math.sqrt(before.steps / steps))
        return draft.with_steps(self.analysis, given, steps, before.steps * before.path_steps * more_path_steps)

    def describe(self) -> dict[str, Any]:
        """How a step is taken, as JSON."""
        return {"rule": "trees"}

    @cached_property
    def workload(self) -> Workload:
        return Workload(self.grid, self.paths, self.sampling.effort(self.discretisation))

    def seconds(self, effort: float | None = None, steps: int | None = None) -> float:
        """The modelled core-seconds of some steps, or of the whole pass, given the particles per point and step."""
        whole = (len(self.times) - 1) * min(self.discretisation.sweeps, _USUAL_SWEEPS)
        return self.workload.step_seconds(effort) * (steps or whole)

    @cached_property
    def prior(self) -> Coefficient:
        prior, problem = self.settings.prior, self.analysis.problem
        return problem.terminal if prior is None else field_of(problem, "solver.prior", prior)

    def rescanned(self, extremes: Array) -> Analysis:
        """The analysis, checked again at the least and the greatest values that this pass reached, and at its last."""
        rows = extremes[np.array([extremes[:, 1].argmin(), extremes[:, 1].argmax(), len(extremes) // 2, -1])]
        x, y = self.grid.points[:, rows[:, 0].astype(int)], rows[:, 1]
        slopes = fixed_generator().standard_normal(x.shape) * self.analysis.size / np.diff(self.analysis.domain)
        return rescanned(self.analysis, x, y, slopes)

    def adapted(self, surpluses: Array) -> "Plan | None":
        """The plan with its adaptive grid refined once, or None if nothing is left to refine."""
        threshold = self.discretisation.threshold
        if threshold is None or not (surpluses > threshold).any():
            return None
        finer = self.with_children(surpluses > threshold)
        return None if finer.grid.size(len(self.grid.box)) == self.grid.size else replace(self, discretisation=finer)

    def with_children(self, marked: Array) -> Discretisation:
        return self.discretisation.with_grid(
            nodes=refine(self.sparse_grid, marked, str(self.settings.grid.refine)).nodes
        )

    @cached_property
    def in_force(self) -> dict[str, Any]:
        """Every setting as JSON, with the solver's choices filled in."""
        chosen, recipe = self.discretisation, self.discretisation.grid
        settings = plain(self.settings.model_dump())
        settings |= {"steps": chosen.steps, "substeps": self.substeps, "sweeps": chosen.sweeps}
        settings["grid"] |= recipe.in_force() | {
            "interpolation": recipe.interpolation,
            "box": self.grid.box.tolist(),
            "stretch": recipe.stretch,
            "threshold": chosen.threshold,
        }
        settings["polynomials"] |= self.localisation.in_force()
        step = self.settings.paths.step or self.times[-1] / chosen.steps / chosen.path_steps
        settings["paths"] = {"scheme": chosen.path_scheme, "step": float(step)}
        return settings | self.sampling.in_force(chosen, self.localisation.degree)

    @cached_property
    def key(self) -> str:
        """Names this pass among those of one problem and one request."""
        chosen, points = self.discretisation, self.grid.points
        facts = [{**self.in_force, "budget": None}, chosen.path_steps, chosen.trial, len(self.workload.chunks)]
        facts += [self.describe(), chosen.min_samples, significant(float(np.square(self.times).sum()), 9)]
        # Weighted sums tell any two grids apart, and their rounding keeps a CPU's last bits out.
        weights = np.linspace(1, 2, self.grid.size)
        facts.append([self.grid.size, *(significant(float((np.abs(row) * weights).sum()), 9) for row in points)])
        return hashlib.blake2b(json.dumps(facts, sort_keys=True).encode(), digest_size=8).hexdigest()
