"""What an estimator is given, and what it returns."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from bsde_pipeline.arrays import Array, Function, Time
from bsde_pipeline.model.paths import Paths
from bsde_pipeline.steppers.branching.polynomials import LocalDriver
from bsde_pipeline.steppers.branching.steering import Steering, advance_with_drift
from bsde_pipeline.streams import Streams

BATCH = 16_384
"""Particles simulated at once: enough to hide Python's cost per call, and few enough to stay in the cache."""

ERROR_REPLICATES = 8

Localiser = Callable[[Time, Array], Array]


@dataclass(frozen=True)
class Interval:
    """The equation on one stretch of time: v(end, ·) is `terminal`, and `localiser` picks the driver's piece."""

    start: float
    end: float
    paths: Paths
    polynomials: LocalDriver
    terminal: Function
    localiser: Localiser
    steering: Steering | None = None
    """For a driver that depends on ∇u. The last axis of every batch then runs over its grid points."""

    def only(self, points: Array | slice) -> "Interval":
        """For trees from some of the grid points."""
        return self if self.steering is None else replace(self, steering=self.steering.only(points))

    def advance(self, t: Time, duration: Time, x: Array, normals: Iterable[Array]) -> Array:
        drift = None if self.steering is None else self.steering.drift_like(x)
        return advance_with_drift(self.paths, t, duration, x, normals, drift)

    def expand(self, t: Time, x: Array, level: Array, centre: Array) -> Array:
        """The driver, less what `advance` takes as a drift, in powers of y - centre."""
        if self.steering is None:
            return self.polynomials.expand(t, x, level, centre)
        gradient = self.steering.gradient(x)
        powers = self.polynomials.expand(t, np.concatenate([x, gradient]), level, centre)
        powers[0] -= (self.steering.drift_like(x) * gradient).sum(axis=0)
        return powers


class Estimate(NamedTuple):
    """v(start, ·) at n points."""

    value: Array
    stderr: Array
    samples: Array
    effort: Array
    """About how many particles were simulated, discarded samples included."""
    replicates: Array
    """Shape (ERROR_REPLICATES, n): draws of the error of `value`, with its true correlation between points."""


class Estimator(Protocol):
    def __call__(
        self, interval: Interval, x: Array, target: Array, streams: Streams, batch: tuple[int, int]
    ) -> Estimate:
        """Sample at the points x, of shape (d, n), towards a standard error for each. `batch` names these points."""
