"""Quadrature with no error in time: with exact paths and the driver r·y, one step spans a whole stretch."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bsde_pipeline.analysis.probing import Analysis
from bsde_pipeline.analysis.region import FARTHEST, probes
from bsde_pipeline.arrays import Array, significant
from bsde_pipeline.grids.times import even_mesh
from bsde_pipeline.problem import payoff
from bsde_pipeline.problem.settings import Settings, paper_settings
from bsde_pipeline.steppers.branching.first_mesh import first_aim
from bsde_pipeline.steppers.branching.mesh import PathMesh
from bsde_pipeline.steppers.branching.path_stepper import PathStepper
from bsde_pipeline.steppers.branching.recipes import FullRecipe
from bsde_pipeline.steppers.mesh import Ladder
from bsde_pipeline.steppers.outcome import Outcome
from bsde_pipeline.steppers.quadrature.rough_steps import EASING
from bsde_pipeline.steppers.quadrature.stepper import Quadrature

_TAIL_REACH, _TAIL_MASS, _TAIL_SHARE = 7, 1.3e-12, 0.01
"""One step sees this many standard deviations. What g is worth beyond them must be below that share of the
tolerance."""
_STORED, _CUBIC, _MOST_CUBICS = {1: 16, 2: 8}, 4, 16
"""By dimension, the stored steps in each of a few stretches. Up to so many stretches, each has enough for a cubic."""
_ROOM = 3
"""For the noise, which has no error in time to share the tolerance with."""


@dataclass(frozen=True, eq=False)
class OneStepQuadrature(Quadrature):
    """As in Method B, each stored time takes its own step to the end of its stretch."""

    @staticmethod
    def serves(analysis: Analysis, settings: Settings, mesh: PathMesh) -> bool:
        """Smooth data is left to short steps, whose Gauss rules are cheaper than a rule for one long one."""
        problem, region = analysis.problem, analysis.region
        if not (analysis.scales.discounts_only and analysis.rough_times and mesh.path_scheme == "exact"):
            return False
        if problem.obstacle or problem.upper_obstacle or analysis.faces or len(region.boxes) <= FARTHEST:
            return False
        tail = np.abs(payoff(problem, probes(region.box(_TAIL_REACH), 256))).max() * _TAIL_MASS
        tolerance = settings.tolerance or first_aim(analysis, settings)
        return mesh.recipe.local and not paper_settings(settings) and bool(tail <= _TAIL_SHARE * tolerance)

    @property
    def first_noise(self) -> float:
        return super().first_noise if self.analysis.timeline.breaks else _ROOM * first_aim(self.analysis, self.settings)

    @property
    def extrapolates(self) -> bool:
        return False

    @property
    def meets_edge(self) -> bool:
        return self.mesh.steps > 1

    @property
    def later_noise(self) -> float:
        return EASING

    def feeds_start(self, t: float) -> bool:
        return t in self.mesh.time.ends

    def interpolation_weights(self, t: float) -> Array:
        return super().interpolation_weights(t) * self.feeds_start(t)

    def ladders(self, outcome: Outcome) -> Mapping[str, Ladder]:
        return PathStepper.ladders(self, outcome)

    @cached_property
    def coarser_grids(self) -> list[PathMesh]:
        """They store every other time."""
        substeps, resampled = self.mesh.substeps // 2, self._resolves_start
        return [replace(mesh, substeps=substeps, resampled=resampled) for mesh in super().coarser_grids]

    @property
    def _resolves_start(self) -> bool:
        """Whether u(0, ·) is one costly sampled mean, which noise has smoothed over a cell in every direction.

        The interpolant then holds all that a coarser grid could find.
        """
        problem, inside = self.analysis.problem, self.out_to(0)
        if self.meets_edge or problem.events or self.paths.method.width == 1:
            return False
        assert isinstance(self.mesh.recipe, FullRecipe)
        centre = np.tile(self.grid.points[:, inside].mean(axis=1, keepdims=True), problem.dimension)
        noise = self.analysis.dynamics.z(0.0, centre, np.eye(problem.dimension))
        noise = np.nan_to_num(noise * self.cell_times[:, inside].max(axis=1) ** -0.5 / np.linalg.norm(noise, axis=0))
        return significant(np.linalg.svd(noise, compute_uv=False).min() ** 2 * problem.horizon) >= 1

    def with_total(self, mesh: PathMesh, total: float) -> PathMesh:
        analysis, breaks = self.analysis, self.analysis.timeline.breaks
        stretches, least = len(breaks) + 1, _STORED.get(analysis.problem.dimension, _CUBIC)
        stored = _CUBIC * math.ceil(least / _CUBIC / math.ceil(stretches / _CUBIC)) if stretches <= _MOST_CUBICS else 2
        time = even_mesh(analysis.problem.horizon, stretches, breaks)
        even = self.on(replace(mesh, path_steps=1, substeps=stored, time=time))
        return replace(even.mesh, time=time.graded(analysis.rough_times, even.shortest_step, stored, False))
