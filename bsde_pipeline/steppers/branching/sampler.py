"""Sample one step at a chunk of grid points, with either estimator, and carry its noise along."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bsde_pipeline.arrays import Array, Function
from bsde_pipeline.model.conditions import Conditions
from bsde_pipeline.model.paths import Paths
from bsde_pipeline.steppers.branching.interval import BATCH, Estimator, Interval
from bsde_pipeline.steppers.branching.steering import Steering
from bsde_pipeline.streams import Streams


@dataclass(frozen=True)
class LaterErrors:
    """Draws of the Monte Carlo error in u just before a time, from those in its continuation value."""

    conditions: Conditions
    t: float
    continuation: Function
    draws: Function
    """Of shape (replicates, *batch)."""

    def __call__(self, x: Array) -> Array:
        if not self.conditions.problem.has_conditions:
            return self.draws(x)
        states = self.conditions.states(self.t, x)
        y, across = self.continuation(states[-1]), partial(self.conditions.across, self.t, states)
        return across(y + self.draws(states[-1])) - across(y)


@dataclass(frozen=True)
class ChunkSampler:
    """All that a step's tasks share."""

    interval: Interval
    tracks_noise: bool
    later_errors: LaterErrors | None
    """None at the horizon, and if the pass does not track its noise."""
    estimator: Estimator
    streams: Streams

    def __call__(self, chunk: int, x: Array, steering: Steering | None, target: Array) -> Array:
        """Rows of the value, its standard error, the samples, the effort and any replicates, at x of shape (d, n)."""
        whole, parts = replace(self.interval, steering=steering), []
        for first in range(0, len(target), BATCH):
            batch = slice(first, first + BATCH)
            interval, at = whole.only(batch), np.ascontiguousarray(x[:, batch])
            result = self.estimator(interval, at, target[batch], self.streams, (chunk, first))
            replicates: Any = result.replicates + self._carried(interval, at) if self.tracks_noise else []
            parts.append([*result[:4], *replicates])
        return np.hstack(parts)

    def _carried(self, interval: Interval, x: Array) -> Array | float:
        """The later error replicates, moved as an error is: averaged over the paths, and grown at the rate ∂f/∂y."""
        if self.later_errors is None:
            return 0.0
        normals, weights = gauss_rule(interval.paths)
        duration = interval.end - interval.start
        ends = interval.advance(interval.start, duration, x[:, None], normals)
        level = interval.terminal(ends)
        rate = interval.expand(interval.end - duration / 2, ends, level, level)[1]
        weights = weights * np.exp(np.minimum(rate * duration, 50))
        return (weights * self.later_errors(ends)).sum(axis=1)


def gauss_rule(paths: Paths) -> tuple[Array, Array]:
    """Normals for 2d + 1 paths from each point and their weights. In one and two dimensions it is Gauss's rule."""
    d = paths.dynamics.problem.dimension
    weight = 1 / max(d, 3)
    normals = paths.cubature()[..., None] / np.sqrt(d * weight)
    normals = np.concatenate([normals, -normals, 0 * normals[:, :, :1]], axis=2)
    return normals, np.append(np.full(2 * d, weight / 2), 1 - d * weight)[:, None]
