"""The mean, the variance and the tail of scalar samples, in a form that merges across tasks."""

import math
from dataclasses import dataclass, field

import numpy as np

from bsde_pipeline.arrays import Array

_TAIL = 256


@dataclass(frozen=True)
class Tally:
    """The count, the mean, the sum of squares and the largest deviations of scalar samples."""

    count: int = 0
    mean: float = 0.0
    squares: float = 0.0
    """The sum of squared deviations from the mean."""
    largest: Array = field(default_factory=lambda: np.empty(0))
    """The largest deviations, in increasing order."""
    unseen: float = 0.0
    """The size of an event that may be too rare for the samples to hold. It counts as if it had happened once."""

    @classmethod
    def of(cls, values: Array) -> "Tally":
        deviations = np.abs(values - np.median(values))
        largest = np.sort(np.partition(deviations, max(len(values) - _TAIL, 0))[-_TAIL:])
        return cls(len(values), float(values.mean()), float(values.var() * len(values)), largest)

    def __add__(self, other: "Tally") -> "Tally":
        count, gap = self.count + other.count, other.mean - self.mean
        squares = self.squares + other.squares + gap * gap * self.count * other.count / count
        largest = np.sort(np.concatenate([self.largest, other.largest]))[-_TAIL:]
        return Tally(count, self.mean + gap * other.count / count, squares, largest, self.unseen)

    @property
    def deviation(self) -> float:
        return math.sqrt((self.squares + self.unseen**2) / (self.count - 1))

    @property
    def stderr(self) -> float:
        return self.deviation / math.sqrt(self.count)

    @property
    def tail_index(self) -> float:
        """Hill's estimate of α in P(|V| > v) ~ v^-α. The variance is infinite below 2, and the mean below 1."""
        top = self.largest[-min(max(self.count // 200, 32), _TAIL) :]
        spread = np.log(top[1:] / top[0]).mean() if top[0] > 0 else 0.0
        return 1 / spread if spread > 0 else math.inf
