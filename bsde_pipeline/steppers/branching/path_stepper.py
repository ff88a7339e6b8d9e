"""What trees and quadrature share: both follow paths from each grid point, and interpolate where they land."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from bsde_pipeline.accuracy.bar import SAMPLING
from bsde_pipeline.analysis.checks import check_finite
from bsde_pipeline.analysis.probing import Analysis, analyse
from bsde_pipeline.analysis.region import FARTHEST
from bsde_pipeline.analysis.survey import Survey
from bsde_pipeline.arrays import Array, Function, Time, significant
from bsde_pipeline.errors import InputError, NonFiniteError
from bsde_pipeline.grids import FullGrid, SparseGrid
from bsde_pipeline.grids.full import measured_knots
from bsde_pipeline.grids.refinement import refine, significant_surpluses
from bsde_pipeline.grids.roughness import roughness
from bsde_pipeline.model.paths import Paths
from bsde_pipeline.problem import Coefficient, field_of, payoff
from bsde_pipeline.problem.finite import Checked
from bsde_pipeline.problem.settings import Settings
from bsde_pipeline.steppers.branching.first_grid import data_error, misfit, sized_by_user
from bsde_pipeline.steppers.branching.interval import Localiser
from bsde_pipeline.steppers.branching.localisation import Localisation
from bsde_pipeline.steppers.branching.mesh import PathMesh
from bsde_pipeline.steppers.branching.regridding import finer_recipe, wider_recipe
from bsde_pipeline.steppers.branching.sampling import Sampling, sampling_for
from bsde_pipeline.steppers.branching.workload import Workload
from bsde_pipeline.steppers.interface import ErrorAxis, Fetch, Refusal, Stepper
from bsde_pipeline.steppers.mesh import BOX_EDGE, GRID, PATHS, TIME_STEP, Ladder
from bsde_pipeline.steppers.outcome import Outcome
from bsde_pipeline.steppers.schedule import Step, TimeInterpolant
from bsde_pipeline.steppers.slices import Slice

SWEEPS = "sweeps"
SAMPLES_FACTOR = 4

_CAP_MATTERS = 2
"""In standard deviations. Further out, a point that misses the solver's own target does no harm."""
_LARGEST_START = 5000
"""An adaptive grid is first refined on g alone, which costs no pass, up to about this many points."""
_MOST_CHECKED = 20_000
_TRIAL_THRESHOLD = 8
"""An adaptive grid's trial refines down to its threshold over this: the gain of one more quadratic level."""
_NARROWING, _EDGE_RATIO = 0.75, 10
"""A box that is so many standard deviations narrower is left by at least that many times the paths."""
_FAR_RATIO = 1.5
"""Where the volatility outgrows x, the share of paths that leave falls only as the square of the reach."""
_FEWEST_SWEEPS, _SWEEPS_RATIO = 3, 8
"""With fewer, a pass cannot tell how far it is from their limit. So many more come that much closer."""
_COSTLY_CHEBYSHEV = 3
"""Dimensions. In fewer, a pass costs little more than one on the grid below."""
_RETRY_FACTOR = 3
_NOTABLE_MISFIT = 0.02
"""Of the solution's size: plainly visible in a plot."""


def faceless(survey: Survey, settings: Settings) -> Analysis:
    """The analysis of a problem whose paths no face stops or reflects. Any other is refused."""
    if survey.parts[0].problem.boundary:
        raise Refusal("boundary conditions")
    analysis = analyse(survey, settings)
    if analysis.faces:
        raise Refusal("a singular edge that paths reach")
    return analysis


@dataclass(frozen=True, eq=False)
class PathStepper(Stepper):
    analysis: Analysis
    mesh: PathMesh

    @property
    @abstractmethod
    def paths(self) -> Paths: ...

    @property
    @abstractmethod
    def workload(self) -> Workload: ...

    @property
    @abstractmethod
    def blurs_time(self) -> bool:
        """Whether its steps are too long for a season or a pulse."""

    @abstractmethod
    def with_more_steps(self, mesh: PathMesh, factor: float) -> PathMesh:
        """A draft of the next mesh, with this factor on this one's steps."""

    @property
    def order(self) -> float:
        """In time, before any extrapolation. Exercise at the steps' ends alone misses a value of order h."""
        if self.analysis.discontinuous_obstacle:  # It is a barrier, which paths cross and leave again between those.
            return 0.5
        return 1 if self.has_obstacle else 2

    @property
    def has_obstacle(self) -> bool:
        return any(part.obstacles for part in self.analysis.parts)

    @property
    def degree(self) -> int:
        """Of the polynomials that stand for the driver."""
        return self.localisation.degree

    def checked(self) -> Self:
        """As a first pass: with an adaptive grid fitted to g, and all that is wrong with the settings raised."""
        stepper, problem = self, self.analysis.problem
        for t in (0.0, problem.horizon) if self.settings.prior is not None else ():
            try:
                Checked("solver.prior", self.priors[0])(t, self.grid.points)
            except NonFiniteError as error:
                raise InputError(f"{error} Make it finite on the whole box.") from None
        while self.settings.grid.refine and not self.analysis.rough_terminal and stepper.grid.size < _LARGEST_START:
            rows = [stepper.sparse_grid.surpluses(payoff(one, stepper.grid.points)) for one in problem.equations]
            surpluses = np.abs(rows / self.analysis.units).max(axis=0) * stepper.relevance
            if (finer := stepper.grown(Outcome(surpluses=surpluses))) is None:
                break
            stepper = stepper.on(finer)
        points = stepper.grid.points
        for part in self.analysis.parts:
            check_finite(
                part.problem, points[:, :: 1 + points.shape[1] // _MOST_CHECKED], "Make it finite on the grid."
            )
        _ = stepper.key  # Resolves every other setting.
        return stepper

    @property
    def sparse_grid(self) -> SparseGrid:
        """The grid of a pass that refines it by surpluses."""
        assert isinstance(self.grid, SparseGrid)
        return self.grid

    @cached_property
    def sampling(self) -> Sampling:
        return sampling_for(self.analysis, self.settings)

    @cached_property
    def localisation(self) -> Localisation:
        return Localisation(self.analysis, self.settings, self.mesh.pieces, self.mesh.fitted)

    @cached_property
    def priors(self) -> list[Coefficient]:
        prior, equations = self.settings.prior, self.analysis.problem.equations
        return [one.terminal if prior is None else field_of(one, "solver.prior", prior) for one in equations]

    def fit_unbiased(self, values: Array) -> Function:
        """For smooth values. A plain spline's error has one sign between all knots, and builds up over the steps."""
        grid = self.grid
        if isinstance(grid, FullGrid) and grid.interpolation == "cubic":
            return grid.fit_unbiased(values)
        return grid.fit(values)

    def localiser(self, step: Step, fetch: Fetch, unknown: int = 0) -> tuple[Localiser, Array]:
        """The guess of an unknown during a step, and its values on the grid at a few times: shape (times, points)."""
        times, points = self.times, self.grid.points
        if step.localiser:
            parts = [fetch(slot) for slot in step.localiser]
            own = times[[slot.time for slot in step.localiser]]
            values = np.array([part.values.u[unknown] for part in parts])
            return TimeInterpolant(own, [part.functions[unknown] for part in parts], step.linear), values
        prior = partial(Checked("solver.prior", self.priors[unknown]).spread, bound=self.settings.bound)
        if self.settings.prior is None:
            return partial(_at_time, prior, times[-1]), prior(times[-1], points)[None]
        return prior, np.stack([prior(times[slot.time], points) for slot in (step.slot, step.terminal)])

    def bound(self, step: Step) -> float | None:
        return self.localisation.safe_step.bound if step.inner and self.settings.bound else self.settings.bound

    @property
    def chunks(self) -> list[slice]:
        return self.workload.chunks

    def step_seconds(self, effort: float | None = None) -> float:
        return self.workload.step_seconds(effort)

    @property
    def gradient_seconds(self) -> float:
        return self.workload.gradient_seconds

    @cached_property
    def cell_times(self) -> Array:
        """Shape (d, points): how long the noise takes to cross the cell at each point, along each axis."""
        if not self.mesh.recipe.local:
            return np.full(self.grid.points.shape, np.inf)
        cells = np.stack(np.meshgrid(*map(np.gradient, self.grid.knots or ()), indexing="ij"))
        volatility = np.max(
            [part.dynamics.spread(self.times[-1] / 2, self.grid.points) for part in self.analysis.parts], 0
        )
        return np.nan_to_num((cells.reshape(volatility.shape) / volatility) ** 2, nan=np.inf, posinf=np.inf)

    @property
    def shortest_step(self) -> float:
        """After a shorter step, a kink would still be narrower than a cell, and the grid would alias it."""
        if not self.analysis.rough_times:
            return math.inf
        points, times, kinked = self.grid.points, self.cell_times, []
        outside = np.where(self.out_to(0) | (len(points) == 1), 0, self.distance)
        for axis, places in enumerate(self.analysis.features):
            for place in places:
                gaps = outside + np.abs(points[axis] - place) * 1e9
                kinked.append(np.median(times[axis, gaps <= gaps.min() * (1 + 1e-12)]))
        finite = [time for time in kinked if math.isfinite(time)]
        return float(max(finite) if finite else np.median(times[:, self.out_to(0)], axis=1).min())

    def cell_chances(self, t: float) -> Array:
        """Shape (d, points): along each axis, the largest chance that a path is in a point's cell at time t."""
        return np.sqrt(np.minimum(self.cell_times / (2 * np.pi * t + 1e-300), 1))

    def interpolation_weights(self, t: float) -> Array:
        """Shape (d, points): how much of an interpolant's error at time t reaches u(0, ·) on the domain.

        Later errors swing in sign from cell to cell, so they count by the square of the chance to meet them.
        """
        if t in self.analysis.barred_times:
            return np.broadcast_to(self.in_domain, self.grid.points.shape)
        return self.cell_chances(t) ** 2 * (self.relevance**2 / 2)

    def tally(self, outcome: Outcome, t: float, values: Slice) -> None:
        if values.capped.any():
            capped = (values.capped > 0) & (self.out_to(_CAP_MATTERS) | (self.settings.sampling.stderr is not None))
            outcome.capped += int(capped.sum())
            outcome.worst_stderr = max(outcome.worst_stderr, float(values.stderr[capped].max(initial=0)))
        if self.mesh.trial:
            return
        units = self.analysis.units
        for unknown, continuation in enumerate(values.continuation / units):
            if self.grid.knots is not None:
                weights = self.interpolation_weights(t)
                outcome.roughness = outcome.roughness + roughness(measured_knots(self.grid), continuation, weights)
            if self.settings.grid.refine:
                noise = values.replicates[:, unknown] if self.tracks_noise else values.stderr[[unknown]]
                sizes = (
                    significant_surpluses(self.sparse_grid, values.u[unknown], noise) * self.relevance / units[unknown]
                )
                outcome.surpluses = np.maximum(outcome.surpluses, sizes) if len(outcome.surpluses) else sizes

    def grown(self, outcome: Outcome) -> PathMesh | None:
        threshold = self.mesh.threshold
        if threshold is None or not (outcome.surpluses > threshold).any():
            return None
        finer = self._with_children(outcome.surpluses > threshold)
        return None if finer.grid.size == self.grid.size else finer

    def _with_children(self, marked: Array) -> PathMesh:
        nodes = refine(self.sparse_grid, marked, str(self.settings.grid.refine)).nodes
        return self.mesh.with_recipe(self.analysis, replace(self.mesh.recipe, nodes=nodes))  # type: ignore[call-arg]

    @property
    def axes(self) -> Mapping[str, ErrorAxis]:
        given, recipe = self.settings, self.mesh.recipe
        size = given.grid.points or (None if given.grid.refine else given.grid.level)
        # A Chebyshev grid's error falls faster than any power, so a smaller share of the tolerance costs it little.
        claim = 1 if recipe.interpolation == "chebyshev" else len(self.grid.box)
        # No setting helps once the box is as wide as steps can follow a far field.
        spent = {"tolerance": True} if self.analysis.region.far_rates is not None and recipe.reach >= FARTHEST else {}
        return {
            **super().axes,
            GRID: ErrorAxis(claim, {recipe.setting: size, "grid.threshold": given.grid.threshold}),
            TIME_STEP: ErrorAxis(1, {"steps": given.steps}),
            BOX_EDGE: ErrorAxis(0.2, {"grid.box": given.grid.box, **spent}),
            SWEEPS: ErrorAxis(1, {"sweeps": self.mesh.sweeps}),
        }

    @property
    def meets_edge(self) -> bool:
        """Whether a path can leave the box and land on an interpolant."""
        return not self.analysis.closed

    @cached_property
    def coarser_grids(self) -> list[PathMesh]:
        """Up to two trials, the finer first."""
        coarse = self.mesh.recipe.coarser()
        recipes = [recipe for recipe in (coarse, coarse and coarse.coarser()) if recipe]
        return [replace(self.mesh, trial=True).with_recipe(self.analysis, recipe) for recipe in recipes]

    @property
    def cheap_mesh(self) -> PathMesh:
        """Where to measure an error that hardly depends on the grid."""
        return self.coarser_grids[0] if self.coarser_grids else self.mesh

    @property
    def spectral_stand_in(self) -> PathMesh:
        """The Chebyshev grid below a costly one, for work that hardly depends on the grid; else the pass's own mesh.

        It serves to measure the error in time, which a coarse piecewise interpolant would blur with its own.
        """
        costly = self.mesh.recipe.interpolation == "chebyshev" and len(self.grid.box) >= _COSTLY_CHEBYSHEV
        return self.cheap_mesh if costly else self.mesh

    def ladders(self, outcome: Outcome) -> Mapping[str, Ladder]:
        found, mesh, cheap = {GRID: self._grid_ladder(outcome)}, self.mesh, self.cheap_mesh
        if self.meets_edge:
            found[BOX_EDGE] = self._edge_ladder()
        if self.settings.method == "picard" and mesh.sweeps < _FEWEST_SWEEPS:
            more = replace(cheap, trial=True, sweeps=mesh.sweeps + _FEWEST_SWEEPS)
            found[SWEEPS] = Ladder((cheap, more), _SWEEPS_RATIO, upwards=True, noisy=True)
        return found

    def _grid_ladder(self, outcome: Outcome) -> Ladder:
        mesh = self.mesh
        if mesh.threshold and len(outcome.surpluses) == self.grid.size:
            finer = replace(self._with_children(outcome.surpluses > mesh.threshold / _TRIAL_THRESHOLD), trial=True)
            return Ladder((mesh, finer), _TRIAL_THRESHOLD, upwards=True)
        if coarser := self.coarser_grids:
            return Ladder((*coarser[::-1], mesh), mesh.recipe.ratio_to(coarser[0].recipe), noisy=mesh.recipe.local)
        finer = replace(mesh, trial=True).with_recipe(self.analysis, mesh.recipe.finer())
        return Ladder((mesh, finer), finer.recipe.ratio_to(mesh.recipe), upwards=True)

    def _edge_ladder(self) -> Ladder:
        """On a local grid, its two meshes have the same inner points, so a coarse one serves.

        The nodes of a global grid move with its box, and on a coarse one the gap would be that grid's own error.
        """
        analysis, far = self.analysis, self.analysis.region.far_rates is not None
        twin = (self.on(self.cheap_mesh).parts[-1] if self.mesh.recipe.local else self.parts[0]).mesh
        reach, ratio = twin.recipe.reach, _FAR_RATIO**2 if far else _EDGE_RATIO
        edge = FARTHEST - 2 if analysis.fixed_box is not None else reach / _FAR_RATIO if far else reach - _NARROWING
        other = replace(twin, trial=True).with_recipe(analysis, replace(twin.recipe, edge=edge))
        if analysis.fixed_box is None:
            return Ladder((other, twin), ratio, noisy=True)
        return Ladder((twin, other), ratio, upwards=True, noisy=True)

    def known_errors(self, outcome: Outcome) -> Mapping[str, float | Array]:
        found: dict[str, float | Array] = (
            {PATHS if PATHS in self.axes else TIME_STEP: math.inf} if self.blurs_time else {}
        )
        mesh, units = self.mesh, self.analysis.units[:, 0]
        if mesh.threshold and len(surpluses := outcome.surpluses):
            found[GRID] = units * surpluses[surpluses <= mesh.threshold / _TRIAL_THRESHOLD].max(initial=0)
        elif not mesh.recipe.mixes_axes:
            found[GRID] = data_error(self.analysis, self.grid, outcome.u)
        if self.settings.method == "picard" and mesh.sweeps >= _FEWEST_SWEEPS and not outcome.settled:
            found[SWEEPS] = units * outcome.changes[-1]
        return found

    def refined_in_space(self, factors: Mapping[str, float], outcome: Outcome) -> PathMesh:
        mesh, recipe = self.mesh, self.mesh.recipe
        if GRID in factors and mesh.threshold is not None:
            mesh = replace(mesh, threshold=significant(mesh.threshold / min(factors[GRID], 4) ** 2))
        elif GRID in factors:
            recipe = finer_recipe(self.analysis, self.settings.grid, mesh, outcome.roughness, factors[GRID])
        if BOX_EDGE in factors:
            recipe = wider_recipe(self.analysis, recipe, factors[BOX_EDGE])
        return mesh if recipe is mesh.recipe else mesh.with_recipe(self.analysis, recipe)

    def retried(self) -> PathMesh | None:
        """Long steps can overflow where the solution is sound. With z, a front narrower than a cell is likelier."""
        mesh, recipe, d = self.mesh, self.mesh.recipe, len(self.grid.box)
        if self.settings.steps is not None:
            return None
        if not self.analysis.system.steep or sized_by_user(self.settings.grid):
            return self.with_more_steps(mesh, _RETRY_FACTOR)
        while recipe.finer() != recipe and recipe.size(d) < _RETRY_FACTOR * self.grid.size:
            recipe = recipe.finer()
        return self.with_more_steps(mesh.with_recipe(self.analysis, recipe), math.sqrt(_RETRY_FACTOR))

    def choices(self) -> dict[str, Any]:
        mesh, recipe = self.mesh, self.mesh.recipe
        grid = {"interpolation": recipe.interpolation, "stretch": recipe.stretch, "threshold": mesh.threshold}
        step = self.settings.paths.step or self.times[-1] / mesh.steps / mesh.path_steps
        return {
            "grid": recipe.in_force() | grid,
            "polynomials": self.polynomial_choices(),
            "paths": {"scheme": mesh.path_scheme, "step": float(step)},
            **self.sampling.in_force(mesh, self.degree),
        }

    def polynomial_choices(self) -> dict[str, Any]:
        return self.localisation.in_force()

    def distinctions(self) -> list[Any]:
        return [*super().distinctions(), self.mesh.path_steps, self.mesh.min_samples, len(self.chunks)]

    @property
    def overflow_advice(self) -> str:
        swings = " This kind of grid can also swing wildly if it is too coarse: refine it, or try 'bsde estimate'."
        return "" if self.mesh.recipe.local else swings

    def advice(self, axis: str, outcome: Outcome) -> str | None:
        if axis == SAMPLING and outcome.capped and self.settings.sampling.max_samples and not self.axes[axis].fixed_by:
            return "Raise solver.sampling.max_samples, or remove it so that the solver chooses."
        if self.analysis.discontinuous_obstacle and not self.axes[axis].fixed_by:
            return (
                "A discontinuous obstacle acts as a barrier, at which these steps converge slowly. Use stepper = "
                '"implicit"; or end the domain there, and give that face its value in [problem.boundary].'
            )
        return super().advice(axis, outcome)

    def warnings(self, outcome: Outcome, has_bar: bool) -> list[str]:
        analysis, said = self.analysis, []
        if outcome.capped and (not has_bar or self.settings.sampling.stderr is not None):
            said.append(
                f"Sampling hit the cap at {outcome.capped:,} points over all steps, with a standard error of up to "
                f"{outcome.worst_stderr:.2g} against a target of {self.mesh.stderr:.2g}. The variable "
                "'capped' marks them. Raise solver.sampling.max_samples or solver.steps."
            )
        if has_bar:
            return said
        if not analysis.rough_terminal and (miss := misfit(analysis, self.grid)) > _NOTABLE_MISFIT * analysis.size:
            said.append(f"The grid is too coarse: it misses g by {miss:.2g}. Refine it, or set solver.tolerance.")
        if self.blurs_time:
            said.append("The drift or the diffusion changes faster than the paths' step. Lower solver.paths.step.")
        if self.settings.method == "picard" and outcome.changes and not outcome.settled:
            said.append(f"The last sweep still changed u by {outcome.changes[-1]:.2g}. Raise solver.sweeps.")
        return said


def _at_time(function: Localiser, fixed: float, t: Time, x: Array) -> Array:
    return function(fixed, x)
