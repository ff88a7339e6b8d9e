"""What an estimator is given, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from bsde_pipeline.arrays import Array, Function, Time
from bsde_pipeline.model.paths import Paths
from bsde_pipeline.steppers.branching.polynomials import LocalDriver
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
