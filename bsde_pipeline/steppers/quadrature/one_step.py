"""Quadrature with no error in time: with exact paths and the driver r·y, one step spans a whole stretch."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bsde_pipeline.analysis.probing import Analysis
from bsde_pipeline.analysis.region import FARTHEST, probes
from bsde_pipeline.arrays import Array, significant
from bsde_pipeline.grids import FullGrid
from bsde_pipeline.grids.times import even_mesh
from bsde_pipeline.problem import payoff
from bsde_pipeline.problem.settings import Settings, paper_settings
from bsde_pipeline.steppers.branching.first_mesh import first_aim
from bsde_pipeline.steppers.branching.mesh import PathMesh
from bsde_pipeline.steppers.branching.path_stepper import PathStepper
from bsde_pipeline.steppers.branching.recipes import FEWEST_CUBIC, FullRecipe
from bsde_pipeline.steppers.mesh import GRID, Ladder
from bsde_pipeline.steppers.outcome import Outcome
from bsde_pipeline.steppers.quadrature.rough_steps import EASING
from bsde_pipeline.steppers.quadrature.stepper import Quadrature

_TAIL_REACH, _TAIL_MASS, _TAIL_SHARE = 7, 1.3e-12, 0.01
"""One step sees this many standard deviations. What g is worth beyond them must be below that share of the
tolerance."""
_CUBIC, _MOST_CUBICS = 4, 16
"""Stored steps in a stretch: enough for a cubic in time, up to so many stretches. Beyond, each has two."""
_CLOSE_UP_RATIO, _CLOSE_UP_SHARE = 2, 0.5
"""A trial on the domain alone has so many times the resolution. It is taken if it has at most that share of the
pass's points, which is about what two coarser trials have."""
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
        if problem.obstacle or problem.upper_obstacle or len(region.boxes) <= FARTHEST:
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
        """There is no error in time."""
        if (close_up := self._close_up) is not None:
            return {GRID: Ladder((self.mesh, close_up), _CLOSE_UP_RATIO, upwards=True, noisy=True)}
        return PathStepper.ladders(self, outcome)

    def refined(self, factors: Mapping[str, float], outcome: Outcome) -> PathMesh:
        """Two grids show no order, so the factor is one for order 2. A smooth mean is interpolated at order 4."""
        if GRID in factors and self._close_up is not None:
            factors = {**factors, GRID: math.sqrt(factors[GRID])}
        return super().refined(factors, outcome)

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

    def with_total(self, mesh: PathMesh, total: float) -> PathMesh:
        analysis, breaks = self.analysis, self.analysis.timeline.breaks
        stretches = len(breaks) + 1
        stored = _CUBIC if stretches <= _MOST_CUBICS else 2
        time = even_mesh(analysis.problem.horizon, stretches, breaks)
        even = self.on(replace(mesh, path_steps=1, substeps=stored, time=time))
        return replace(even.mesh, time=time.graded(analysis.rough_times, even.shortest_step, stored, False))


def _subdivided(knots: Array, span: Array) -> Array:
    """Knots over `span`, spaced like these but closer by the close-up's ratio."""
    numbers = np.arange(len(knots))
    first, last = np.interp(span, knots, numbers)
    count = max(1 + math.ceil(significant(_CLOSE_UP_RATIO * (last - first))), FEWEST_CUBIC)
    return np.interp(np.linspace(first, last, count), numbers, knots)
