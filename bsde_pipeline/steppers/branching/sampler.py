"""Sample one step at a chunk of grid points, with either estimator, and carry its noise along."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bsde_pipeline.arrays import Array, Function
from bsde_pipeline.steppers.branching.interval import BATCH, Estimator, Interval
from bsde_pipeline.streams import Streams


@dataclass(frozen=True)
class ChunkSampler:
    """All that a step's tasks share."""

    interval: Interval
    later_replicates: tuple[Function, ...] | None
    """None if the pass does not track its noise."""
    estimator: Estimator
    streams: Streams

    def __call__(self, chunk: int, x: Array, target: Array) -> Array:
        """Rows of the value, its standard error, the samples, the effort and any replicates, at x of shape (d, n)."""
        parts = []
        for first in range(0, len(target), BATCH):
            at, aim = np.ascontiguousarray(x[:, first : first + BATCH]), target[first : first + BATCH]
            result = self.estimator(self.interval, at, aim, self.streams, (chunk, first))
            replicates: Any = [] if self.later_replicates is None else result.replicates + self._carried(at)
            parts.append([*result[:4], *replicates])
        return np.hstack(parts)

    def _carried(self, x: Array) -> Array | float:
        """The later error replicates, moved as an error is: averaged over the paths, and grown at the rate ∂f/∂y."""
        if not self.later_replicates:
            return 0.0
        interval, d = self.interval, len(x)
        weight = 1 / max(d, 3)  # In one and two dimensions, this and a path with no noise make a Gauss rule.
        normals = interval.paths.cubature()[..., None] / np.sqrt(d * weight)
        normals = np.concatenate([normals, -normals, 0 * normals[:, :, :1]], axis=2)
        weights = np.append(np.full(2 * d, weight / 2), 1 - d * weight)[:, None]
        duration = interval.end - interval.start
        ends = interval.paths.advance(interval.start, duration, x[:, None], normals)
        level = interval.terminal(ends)
        rate = interval.polynomials.expand(interval.end - duration / 2, ends, level, level)[1]
        weights = weights * np.exp(np.minimum(rate * duration, 50))
        return np.array([(weights * replicate(ends)).sum(axis=0) for replicate in self.later_replicates])
