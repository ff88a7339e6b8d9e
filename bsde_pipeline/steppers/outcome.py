"""What one whole pass yields."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from bsde_pipeline.arrays import Array, root_mean_square
from bsde_pipeline.steppers.slices import Slice


def _nothing() -> Array:
    return np.empty(0)


@dataclass
class Outcome:
    """A pass's values at time 0, as in a `Slice`, and its running totals."""

    u: Array = field(default_factory=_nothing)
    continuation: Array = field(default_factory=_nothing)
    replicates: Array = field(default_factory=_nothing)
    history: list[Slice] = field(default_factory=list)
    """Of a level: each stored time before the horizon, from 0 on."""
    profile: list[Array] = field(default_factory=list)
    """Of any other pass under a tolerance: u just after each of those times, of shape (unknowns, watched points)."""
    barred: list[Array] = field(default_factory=list)
    """Of such a pass too: the continuation value on the grid at each later time that the bar covers."""
    barred_noise: list[Array] = field(default_factory=list)
    """Of any pass, at the same times: each unknown's largest standard deviation on the domain."""
    surpluses: Array = field(default_factory=_nothing)
    """On an adaptive grid, each point's largest surplus over time that noise cannot explain."""
    roughness: Array = field(default_factory=lambda: np.zeros(1))
    """On a full grid, for each knot of each axis in turn, about its share in the error of interpolation."""
    steps: int = 0
    effort: float = 0.0
    """Summed over steps, of the mean over points."""
    variance: float = 0.0
    """Of the noise in u(0, ·) that no error replicates hold."""
    extremes: Array = field(default_factory=lambda: np.empty((0, 2)))
    """The grid point and the value, at each step, of the least and of the greatest u where paths are likely to go."""
    capped: int = 0
    worst_stderr: float = 0.0
    """Among the capped points, which count only where paths are likely to go."""
    truncated: int = 0
    truncation: float = 0.0
    """Summed over steps, of the largest amount taken off, weighted by the chance to get there."""
    changes: list[float] = field(default_factory=list)
    """For each sweep after the first, its largest change from the one before."""
    noises: list[float] = field(default_factory=list)
    """For the same sweeps, the largest change that Monte Carlo noise explains."""

    @property
    def mean_effort(self) -> float:
        return self.effort / max(self.steps, 1)

    @property
    def settled(self) -> bool:
        return bool(self.changes) and self.changes[-1] <= self.noises[-1]

    def noise(self, replicates: Sequence[Array]) -> Array:
        """The standard deviation of the Monte Carlo error, given the error replicates at some points."""
        return root_mean_square(np.array(replicates)) if len(replicates) else np.sqrt([self.variance])

    def begin_sweep(self, sweep: int) -> None:
        self.capped, self.worst_stderr, self.truncated, self.truncation = 0, 0.0, 0, 0.0
        self.surpluses, self.variance, self.profile, self.history = _nothing(), 0.0, [], []
        self.barred, self.barred_noise = [], []
        if sweep:
            self.changes.append(0.0)
            self.noises.append(0.0)
