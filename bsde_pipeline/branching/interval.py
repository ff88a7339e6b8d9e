"""What an estimator is given, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array, Function, Time
from bsde_pipeline.branching.paths import Paths
from bsde_pipeline.branching.polynomials import LocalDriver

BATCH = 16_384
"""Particles simulated at once: enough to hide Python's cost per call, and few enough to stay in the cache."""

ECHOES = 8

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
    echoes: Array
    """Shape (ECHOES, n): draws of the error that `value` might have, with its true correlation between points."""


@dataclass(frozen=True)
class Streams:
    """Independent generators, each named by a key of whole numbers."""

    seed: int
    key: tuple[int, ...] = ()

    def under(self, *key: int) -> "Streams":
        return Streams(self.seed, (*self.key, *map(int, key)))

    def generator(self) -> np.random.Generator:
        return np.random.Generator(np.random.SFC64(np.random.SeedSequence(self.seed, spawn_key=self.key)))
