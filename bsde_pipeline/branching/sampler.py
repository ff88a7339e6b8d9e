"""Sample one step at a chunk of grid points, with either estimator, and carry its noise along."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bsde_pipeline.arrays import Array, Function
from bsde_pipeline.branching import published, reduced
from bsde_pipeline.branching.interval import BATCH, Interval, Streams
from bsde_pipeline.branching.trees import Thinning


@dataclass(frozen=True)
class ChunkSampler:
    """All that a step's tasks share."""

    interval: Interval
    later_echoes: tuple[Function, ...] | None
    """None if the pass does not track its noise."""
    leaves: reduced.Samples
    driver: reduced.Samples
    thinning: Thinning
    law: published.TreeLaw | None
    streams: Streams

    def __call__(self, chunk: int, x: Array, target: Array) -> Array:
        """Rows of the value, its standard error, the samples, the effort and any echoes, at x of shape (d, n)."""
        parts = []
        for first in range(0, len(target), BATCH):
            at, aim = np.ascontiguousarray(x[:, first : first + BATCH]), target[first : first + BATCH]
            if self.law is None:
                result = reduced.estimate(self.interval, at, aim, self.leaves, self.driver, self.thinning, self.streams)
            else:
                rng = self.streams.under(chunk, first).generator()
                result = published.estimate(self.interval, at, aim, self.driver.cap, self.law, rng)
            echoes: Any = [] if self.later_echoes is None else result.echoes + self._carried(at)
            parts.append([*result[:4], *echoes])
        return np.hstack(parts)

    def _carried(self, x: Array) -> Array | float:
        """The echoes of later times, moved as an error is: averaged over the paths, and grown at the rate ∂f/∂y."""
        if not self.later_echoes:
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
        return np.array([(weights * echo(ends)).sum(axis=0) for echo in self.later_echoes])
