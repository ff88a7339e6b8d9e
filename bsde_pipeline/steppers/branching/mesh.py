"""The mesh of a method that follows paths from each grid point."""

import math
from dataclasses import dataclass, replace
from typing import Self

from bsde_pipeline.accuracy.bar import NOISE_MARGIN, NOISE_SHARE
from bsde_pipeline.analysis.probing import Analysis
from bsde_pipeline.arrays import significant
from bsde_pipeline.errors import InputError
from bsde_pipeline.grids.times import even_mesh
from bsde_pipeline.problem.settings import Settings
from bsde_pipeline.steppers.branching.recipes import GridRecipe
from bsde_pipeline.steppers.mesh import Mesh

STEP_MULTIPLE = 4
"""The solver's own counts of steps are multiples of this, so that trials can take a half and a quarter."""

_MOST_PATH_STEPS = 100_000
_STABLE_STEPS = 2
"""Per unit of the drift's rate times the time. Explicit schemes are unstable on longer steps."""


@dataclass(frozen=True, eq=False, kw_only=True)
class PathMesh(Mesh):
    recipe: GridRecipe
    """What `grid` was built from."""
    pieces: int
    path_scheme: str
    path_steps: int = 1
    """Sub-steps of a path in one step."""
    stderr: float | None
    """None if every point takes the same samples."""
    min_samples: int
    max_samples: int
    threshold: float | None
    """The surplus above which an adaptive grid refines."""
    fitted: bool = False
    """Whether to fit the driver though the user wrote its pieces out, in order to measure their error."""

    def noise_scaled(self, factor: float) -> Self:
        return self if self.stderr is None else replace(self, stderr=significant(self.stderr * factor))

    def with_recipe(self, analysis: Analysis, recipe: GridRecipe) -> Self:
        return replace(self, recipe=recipe, grid=recipe.build(analysis))

    def with_steps(self, analysis: Analysis, settings: Settings, steps: int, path_total: float) -> Self:
        """With even steps, and paths of `path_total` or more sub-steps over the horizon if the user left that open."""
        horizon, breaks = analysis.problem.horizon, analysis.timeline.breaks
        steps = max(steps, len(breaks) + 1)
        if settings.paths.step is not None:
            path_total = horizon / settings.paths.step
        elif self.path_scheme == "exact":
            path_total = 1
        else:
            path_total = max(path_total, self.stable_steps(analysis), analysis.timeline.paths.affordable_steps)
        if path_total / steps > _MOST_PATH_STEPS:
            raise InputError(
                f"solver.paths.step: paths would take over {_MOST_PATH_STEPS:,} sub-steps a step. Raise it."
            )
        path_steps = max(1, math.ceil(path_total / steps - 1e-9))
        return replace(self, time=even_mesh(horizon, steps, breaks), path_steps=path_steps)

    def stable_steps(self, analysis: Analysis) -> float:
        """The fewest over the horizon on which an explicit scheme for the paths is stable, all over the box."""
        horizon = analysis.problem.horizon
        return max(_STABLE_STEPS * analysis.drift_rate * horizon, analysis.region.far_steps(self.recipe.reach, horizon))


def whole_steps(count: float) -> int:
    return STEP_MULTIPLE * math.ceil(count / STEP_MULTIPLE)


def noise_target(aim: float, steps: int) -> float:
    """The standard error of one step that keeps the noise of all of them within its share of `aim`."""
    return significant(NOISE_SHARE * aim / NOISE_MARGIN / math.sqrt(steps))
