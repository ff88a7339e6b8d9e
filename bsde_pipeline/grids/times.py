"""The times at which a pass steps."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bsde_pipeline.arrays import Array, significant

FULL_GRADING = 0.99
"""Steps at a graded end are then a hundredth of the others, at the least. Shorter ones gain nothing."""


@dataclass(frozen=True)
class TimeMesh:
    """Stretches between breaks, each cut into steps that may shorten towards its ends.

    At the share s of a stretch's steps, their length goes as (1 - early·(1 - s))·(1 - late·s). A solution that moves
    like the root of the time to a kink is smooth in s, so a scheme keeps its order and extrapolates.
    """

    ends: tuple[float, ...]
    counts: tuple[int, ...]
    early: tuple[float, ...]
    late: tuple[float, ...]

    def at(self, position: Array) -> Array:
        """The times after so many steps from 0, which need not be whole. Breaks come out exactly."""
        firsts = np.cumsum([0, *self.counts])
        stretch = np.clip(np.searchsorted(firsts, position, side="right") - 1, 0, len(self.counts) - 1)
        low, high, count, a, b = (
            np.asarray(column)[stretch] for column in (self.ends, self.ends[1:], self.counts, self.early, self.late)
        )
        s = (position - firsts[stretch]) / count
        linear, square, cube = 1 - a, (a - b + a * b) / 2, -a * b / 3
        return np.where(
            s == 1, high, low + (high - low) * (s * (linear + s * (square + s * cube)) / (linear + square + cube))
        )

    @property
    def steps(self) -> int:
        return sum(self.counts)

    def refined(self, factor: int) -> "TimeMesh":
        return replace(self, counts=tuple(count * factor for count in self.counts))

    def coarsened(self, factor: int) -> "TimeMesh":
        return replace(self, counts=tuple(count // factor for count in self.counts))

    def graded(self, kinks: Collection[float], shortest: float, inner: int, at_start: bool) -> "TimeMesh":
        """Towards each of `kinks`, down to inner steps of `shortest`, of which a step has `inner`."""
        late = []
        for end, length, count in zip(self.ends[1:], np.diff(self.ends), self.counts, strict=True):
            share = min(shortest * count * inner / length, 1)  # of an even step
            strength = (1 - share) / (1 - share / 2 - 1 / (2 * count * inner)) if share < 1 and count * inner > 1 else 0
            late.append(significant(min(strength, FULL_GRADING), 4) if end in kinks else 0.0)
        return replace(self, early=(FULL_GRADING * at_start, *self.early[1:]), late=tuple(late))


def even_mesh(horizon: float, steps: int, breaks: Sequence[float], unit: int = 1) -> TimeMesh:
    """Each stretch gets a multiple of `unit` steps.

    Half of them are shared equally between the stretches, so that even a short one is refined with the rest.
    """
    ends, units = (0.0, *breaks, horizon), steps // unit
    lengths = np.diff(ends)
    counts = np.full(len(lengths), math.ceil(units / (2 * len(lengths))) if breaks else units)
    while counts.sum() < units:
        counts[np.argmax(lengths / counts)] += 1
    return TimeMesh(ends, tuple((unit * counts).tolist()), (0.0,) * len(counts), (0.0,) * len(counts))
