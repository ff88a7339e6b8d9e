"""The paper's estimator: the plain product over a tree, with independent trees at each point.

Its standard deviation is of the order of the solution, however short the step. `reduced` has the same mean.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.steppers.branching.interval import BATCH, ERROR_REPLICATES, Estimate, Interval
from bsde_pipeline.streams import Streams

_LEAST_BRANCHINGS = 100
"""With fewer first branchings than this to expect, a batch could hold none, and its variance would look tiny."""


@dataclass(frozen=True)
class TreeLaw:
    lifetime_rate: float
    offspring: tuple[float, ...]
    """p: the probabilities of 0, 1, 2, ... children."""

    def expected_size(self, duration: float) -> float:
        """About how many particles one tree holds."""
        mean = sum(count * chance for count, chance in enumerate(self.offspring))
        events = self.lifetime_rate * duration
        return (1 + events) * math.exp(min(max(mean - 1, 0) * events, 700))


class Generation(NamedTuple):
    """One generation of particles, each at the end of its life."""

    tree: Array
    born: Array
    died: Array
    x: Array
    children: Array  # -1 for a particle that lives to the interval's end


def generations(interval: Interval, law: TreeLaw, x: Array, rng: np.random.Generator) -> Iterator[Generation]:
    """Grow one tree from each of the points x, of shape (d, n), until no particle is left."""
    tree, born = np.arange(x.shape[1]), np.full(x.shape[1], interval.start)
    thresholds = np.cumsum(law.offspring)[:-1]
    while len(tree):
        died = np.minimum(born + rng.exponential(1 / law.lifetime_rate, len(tree)), interval.end)
        x = interval.paths.advance(born, died - born, x, interval.paths.normals(rng, tree.shape))
        children = np.where(died < interval.end, np.searchsorted(thresholds, rng.random(len(tree))), -1)
        yield Generation(tree, born, died, x, children)
        parent = np.repeat(np.arange(len(tree)), np.maximum(children, 0))
        tree, born, x = tree[parent], died[parent], x[:, parent]


def products(interval: Interval, law: TreeLaw, x: Array, rng: np.random.Generator) -> Array:
    """V for one tree from each point: φ/F̄ for each leaf, times a_ξ/(p_ξ ρ) for each branching."""
    result = np.ones(x.shape[1])
    for generation in generations(interval, law, x, rng):
        factor = np.exp(law.lifetime_rate * (generation.died - generation.born))
        leaves, splits = np.flatnonzero(generation.children < 0), np.flatnonzero(generation.children >= 0)
        if len(leaves):
            factor[leaves] *= interval.terminal(generation.x[:, leaves])
        if len(splits):
            t, at, children = generation.died[splits], generation.x[:, splits], generation.children[splits]
            level = interval.localiser(t, at)
            powers = interval.polynomials.expand(t, at, level, np.zeros_like(level))
            chance = np.asarray(law.offspring)[children]
            factor[splits] *= powers[children, np.arange(len(splits))] / (chance * law.lifetime_rate)
        np.multiply.at(result, generation.tree, factor)
    return result


def estimate(interval: Interval, x: Array, target: Array, cap: int, law: TreeLaw, rng: np.random.Generator) -> Estimate:
    """Sample at each point of x, of shape (d, n), until its standard error meets `target` or it has `cap` trees."""
    count, duration = x.shape[1], interval.end - interval.start
    batch = max(1, int(BATCH / law.expected_size(duration)))
    least = max(1000, math.ceil(_LEAST_BRANCHINGS / -math.expm1(-law.lifetime_rate * duration)))
    # Sums are taken about a nearby value, so that the variance does not cancel away.
    centre = interval.terminal(x)
    total, squares, samples = np.zeros(count), np.zeros(count), np.zeros(count, np.int64)
    wanted = np.full(count, min(least, cap))
    while True:
        ends = np.cumsum(wanted - samples)
        for first in range(0, ends[-1], batch):
            point = np.searchsorted(ends, np.arange(first, min(first + batch, ends[-1])), side="right")
            values = products(interval, law, x[:, point], rng) - centre[point]
            total += np.bincount(point, values, count)
            squares += np.bincount(point, values**2, count)
        samples = wanted
        stderr = np.sqrt(np.maximum(squares - total**2 / samples, 0) / (samples - 1) / samples)
        short = (stderr > target) & (samples < cap)
        if not short.any():
            effort, replicates = (
                2 * samples * law.expected_size(duration),
                stderr * rng.standard_normal((ERROR_REPLICATES, count)),
            )
            return Estimate(centre + total / samples, stderr, samples, effort, replicates)
        more = np.minimum(np.ceil(samples * np.minimum(1.1 * (stderr / target) ** 2, 16)), cap)
        wanted = np.where(short, more, samples).astype(np.int64)


@dataclass(frozen=True)
class Published:
    law: TreeLaw
    cap: int

    def __call__(
        self, interval: Interval, x: Array, target: Array, streams: Streams, batch: tuple[int, int]
    ) -> Estimate:
        return estimate(interval, x, target, self.cap, self.law, streams.under(*batch).generator())
