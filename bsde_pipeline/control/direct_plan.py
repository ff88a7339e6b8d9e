"""A pass with no error in time: with exact paths and a driver that only discounts, one step spans a whole stretch."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bsde_pipeline.analysis.probing import Analysis
from bsde_pipeline.analysis.region import FARTHEST, probes
from bsde_pipeline.arrays import Array, significant
from bsde_pipeline.control.quadrature_plan import QuadraturePlan, free_to_choose
from bsde_pipeline.grids.times import even_mesh
from bsde_pipeline.problem import payoff
from bsde_pipeline.problem.settings import Settings
from bsde_pipeline.steppers.branching.mesh import Discretisation
from bsde_pipeline.steppers.branching.recipes import FullRecipe

_TAIL_REACH, _TAIL_MASS, _TAIL_SHARE = 7, 1.3e-12, 0.01
"""One step sees this many standard deviations. What g is worth beyond them must be below that share of the
tolerance."""
_STORED, _CUBIC, _MOST_CUBICS = {1: 16, 2: 8}, 4, 16
"""By dimension, the stored steps in each of a few stretches. Up to so many stretches, each has enough for a cubic."""
_EASING = 8
"""Of the noise's target at the stored times within a stretch, from which no step goes on."""
_FEWEST_TO_THIN = 13
"""Knots, of which every fourth still gives a cubic."""


def steps_directly(analysis: Analysis, settings: Settings, first: Discretisation, tolerance: float) -> bool:
    """Smooth data is left to short steps, whose Gauss rules are cheaper than a rule for one long one."""
    problem, region = analysis.problem, analysis.region
    if not (analysis.discounts_only and analysis.rough_times and first.path_scheme == "exact" and first.grid.local):
        return False
    if problem.obstacle or problem.upper_obstacle or analysis.faces or len(region.boxes) <= FARTHEST:
        return False
    tail = np.abs(payoff(problem, probes(region.box(_TAIL_REACH), 256))).max() * _TAIL_MASS
    return free_to_choose(settings) and bool(tail <= _TAIL_SHARE * tolerance)


@dataclass(frozen=True)
class DirectPlan(QuadraturePlan):
    """As in Method B, each stored time takes its own step to the end of its stretch."""

    @cached_property
    def chains(self) -> tuple[tuple[int, float], ...]:
        return ((1, 1.0),)

    @property
    def substeps(self) -> int:
        stretches, least = self.discretisation.steps, _STORED.get(self.analysis.problem.dimension, _CUBIC)
        count = _CUBIC * math.ceil(least / _CUBIC / math.ceil(stretches / _CUBIC)) if stretches <= _MOST_CUBICS else 2
        return count // 2 if self.discretisation.trial else count

    @property
    def meets_edge(self) -> bool:
        return self.discretisation.steps > 1

    @property
    def interpolates_kinks(self) -> bool:
        return self.meets_edge

    @property
    def later_noise(self) -> float:
        return _EASING

    def on_coarser_grids(self) -> list[Discretisation]:
        recipe = self.discretisation.grid
        if not isinstance(recipe, FullRecipe) or min(recipe.points) < _FEWEST_TO_THIN or not self._resolves_start:
            return super().on_coarser_grids()
        return [replace(self.discretisation, grid=recipe.thinned(stride), resampled=True) for stride in (2, 4)]

    @cached_property
    def _resolves_start(self) -> bool:
        """Whether u(0, ·) is one costly sampled mean, which noise has smoothed over a cell in every direction.

        The interpolant then holds all that a coarser grid could find.
        """
        problem, inside = self.analysis.problem, self.out_to(0)
        if self.meets_edge or problem.events or self.paths.method.width == 1:
            return False
        centre, per_cell = (
            np.tile(self.grid.points[:, inside].mean(axis=1, keepdims=True), problem.dimension),
            self.cell_times[:, inside].max(axis=1) ** -0.5,
        )
        noise = self.analysis.dynamics.z(0.0, centre, np.eye(problem.dimension))
        noise = np.nan_to_num(noise * per_cell / np.linalg.norm(noise, axis=0))
        return significant(np.linalg.svd(noise, compute_uv=False).min() ** 2 * problem.horizon) >= 1

    def eased_targets(self, t: float, target: float) -> Array:
        if t not in self.mesh.ends:
            return super().eased_targets(0, _EASING * target)
        return super().eased_targets(t, math.inf if self.discretisation.resampled else target)

    def noise_at_start(self, t: float, stderr: Array) -> float:
        return super().noise_at_start(t, stderr) if t in self.mesh.ends else 0.0

    def interpolation_weights(self, t: float) -> Array:
        return super().interpolation_weights(t) * (t in self.mesh.ends)

    def with_total(self, draft: Discretisation, total: float) -> Discretisation:
        breaks, horizon = self.analysis.timeline.breaks, self.analysis.problem.horizon
        draft = replace(draft, steps=len(breaks) + 1, path_steps=1, mesh=even_mesh(horizon, len(breaks) + 1, breaks))
        even = replace(self, discretisation=draft)
        return replace(
            draft, mesh=even.mesh.graded(self.analysis.rough_times, even.shortest_step, even.substeps, False)
        )
