"""The quantities that trade work for accuracy."""

import math
from dataclasses import dataclass, replace

from bsde_pipeline.accuracy.bar import NOISE_MARGIN
from bsde_pipeline.analysis.probing import Analysis
from bsde_pipeline.arrays import significant
from bsde_pipeline.errors import InputError
from bsde_pipeline.grids.times import TimeMesh
from bsde_pipeline.problem.settings import Settings
from bsde_pipeline.steppers.branching.recipes import GridRecipe

NOISE_SHARE = 0.55
"""The part of a tolerance that is left to Monte Carlo error, which adds to the biases in quadrature."""
STEP_MULTIPLE = 4
"""The solver's own counts of steps are multiples of this, so that trials can take a half and a quarter."""

_MOST_PATH_STEPS = 100_000
_STABLE_STEPS = 2
"""Per unit of the drift's rate times the time. Explicit schemes are unstable on longer steps."""


@dataclass(frozen=True)
class Discretisation:
    grid: GridRecipe
    steps: int
    sweeps: int
    pieces: int
    path_scheme: str
    path_steps: int
    """Sub-steps of a path in one step."""
    stderr: float | None
    """None if every point takes the same samples."""
    min_samples: int
    max_samples: int
    threshold: float | None
    """The surplus above which an adaptive grid refines."""
    trial: bool = False
    """Whether the pass serves only to measure another's error."""
    fitted: bool = False
    """Whether to fit the driver though the user wrote its pieces out, in order to measure their error."""
    resampled: bool = False
    """Whether a trial takes its values at time 0 from its pass's interpolant."""
    mesh: TimeMesh | None = None
    """None for even steps."""
    chains: int = 2
    """That a pass by quadrature extrapolates from, each with twice the steps of the last."""

    def noise_scaled(self, factor: float) -> "Discretisation":
        return self if self.stderr is None else replace(self, stderr=significant(self.stderr * factor))

    def with_grid(self, **changes: object) -> "Discretisation":
        return replace(self, grid=replace(self.grid, **changes))  # type: ignore[arg-type]

    def with_steps(self, analysis: Analysis, settings: Settings, steps: int, path_total: float) -> "Discretisation":
        """Set the steps, and paths of `path_total` or more sub-steps over the horizon if the user left that open."""
        horizon, steps = analysis.problem.horizon, max(steps, len(analysis.timeline.breaks) + 1)
        if settings.paths.step is not None:
            path_total = horizon / settings.paths.step
        elif self.path_scheme == "exact":
            path_total = 1
        else:
            stable = _STABLE_STEPS * analysis.drift_rate * horizon
            path_total = max(path_total, stable, analysis.timeline.paths.affordable_steps)
        if path_total / steps > _MOST_PATH_STEPS:
            raise InputError(
                f"solver.paths.step: paths would take over {_MOST_PATH_STEPS:,} sub-steps a step. Raise it."
            )
        return replace(self, steps=steps, path_steps=max(1, math.ceil(path_total / steps - 1e-9)))


def controlled(settings: Settings) -> bool:
    """Whether the solver aims at a tolerance, or makes one pass."""
    return settings.tolerance is not None or settings.steps is None


def whole_steps(count: float) -> int:
    return STEP_MULTIPLE * math.ceil(count / STEP_MULTIPLE)


def noise_target(aim: float, steps: int) -> float:
    """The standard error of one step that keeps the noise of all of them within its share of `aim`."""
    return significant(NOISE_SHARE * aim / NOISE_MARGIN / math.sqrt(steps))
