"""Independent samples of one tree from a single point to the horizon."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.model.paths import Paths
from bsde_pipeline.solvers.pathwise.sampling.bumps import random_bumps
from bsde_pipeline.solvers.pathwise.sampling.tally import Tally
from bsde_pipeline.steppers.branching import published
from bsde_pipeline.steppers.branching.interval import Interval
from bsde_pipeline.steppers.branching.trees import Forest, Thinning
from bsde_pipeline.streams import Streams

_BLOCK_VALUES = 2**17
_WIDE_SHARE, _WIDE_SCALE = 0.2, 2.5

MOST_WIDENED = 4
"""The highest dimension in which some paths get wider noise. Above it, such paths hardly ever go far in the one
direction that matters and in no other."""


class _WideNoise:
    """Normals for some paths, of which a share end far out in the tails, so that rare events are met.

    Those paths get a random drift, which widens the law of their whole increment and leaves the rest as it is.
    """

    def __init__(self, paths: Paths, rng: np.random.Generator, count: int) -> None:
        self._normals, self._root = paths.normals(rng, (count,)), math.sqrt(paths.substeps * (len(paths.breaks) + 1))
        d = paths.dynamics.problem.dimension
        self._drift = self._total = np.zeros((0, count))
        if d <= MOST_WIDENED:
            wide = rng.random(count) < _WIDE_SHARE
            self._drift = rng.standard_normal((d, count)) * (wide * math.sqrt(_WIDE_SCALE**2 - 1) / self._root)
            self._total = np.zeros((d, count))

    def __iter__(self) -> Iterator[Array]:
        for normals in self._normals:
            own = normals[: len(self._drift)]
            own += self._drift
            self._total += own / self._root
            yield normals

    @property
    def weight(self) -> Array | float:
        """The true density over the sampled one, once all the normals are drawn."""
        return _wide_weight(len(self._drift), np.square(self._total).sum(axis=0)) if len(self._drift) else 1.0


def _wide_weight(dimension: int, radius: Array) -> Array:
    exponent = radius * (1 - _WIDE_SCALE**-2) / 2
    return 1 / (1 - _WIDE_SHARE + _WIDE_SHARE * np.exp(exponent) / _WIDE_SCALE**dimension)


@dataclass(frozen=True)
class PointSampler:
    """Samples the terms whose means add up to v(start, x): "leaves" and "trees", or else the paper's "product"."""

    interval: Interval
    x: Array  # (d,)
    thinning: Thinning
    law: published.TreeLaw | None
    usual_payoff: float
    """The median of g. Only the difference from it is weighted, so that weights add no noise where g is flat."""

    @property
    def terms(self) -> tuple[str, ...]:
        return ("leaves", "trees") if self.law is None else ("product",)

    def weight(self, radius: Array) -> Array | float:
        """The true density over the sampled one, for paths whose Brownian increment has this |W|² over the duration."""
        return _wide_weight(len(self.x), radius) if self.law is None and len(self.x) <= MOST_WIDENED else 1.0

    def __call__(self, streams: Streams, term: str, count: int, coupled: bool) -> Tally:
        """`count` samples of a term. If `coupled`, they are differences from the same trees with half the sub-steps."""
        paths, tally = self.interval.paths, Tally()
        coarse = replace(self.interval, paths=replace(paths, substeps=paths.substeps // 2, merged=2))
        size = min(max(_BLOCK_VALUES // paths.method.width, 16), 8192)
        for block, first in enumerate(range(0, count, size)):
            arguments = term, min(size, count - first), streams.under(block)
            values = self._draw(self.interval, *arguments)
            tally += Tally.of(values - self._draw(coarse, *arguments) if coupled else values)
        return tally

    def slopes(self, streams: Streams, count: int, scales: Array) -> Iterator[Array]:
        """Samples of z in blocks of shape (d, n), each from the same tree on both sides of the point."""
        paths, rng, d = self.interval.paths, streams.generator(), len(self.x)
        forest, size = Forest(self.interval, rng, self.thinning), min(max(_BLOCK_VALUES // d // 2, 16), 4096)
        start, point = self.interval.start, self.x[:, None]
        for first in range(0, count, size):
            shift, dual = random_bumps(rng, np.repeat(scales[:, None], min(size, count - first), axis=1))
            node = forest.node(np.full((shift.shape[1], 1), start), point[..., None] + shift[..., None] * [1, -1])
            up, down = (node.centre + forest.deviation(node, paths.normals(rng, shift.shape[1:]))).T
            yield paths.dynamics.z(start, point, dual * (up - down) / 2)

    def _draw(self, interval: Interval, term: str, count: int, streams: Streams) -> Array:
        rng = streams.generator()
        if self.law is not None:
            return published.products(interval, self.law, np.repeat(self.x[:, None], count, axis=1), rng)
        forest = Forest(interval, rng, self.thinning)
        root = forest.root(self.x[:, None])
        noise = _WideNoise(interval.paths, rng, count)
        if term == "leaves":
            usual = self.usual_payoff - root.centre
            leaves = (forest.leaves(root, noise) - usual).T * noise.weight
            return (root.centre + forest.linear(root, usual + leaves.T)).ravel()
        node, weight = forest.branch(root, rng.random(count), noise)
        return ((forest.shift(root, node) + forest.offspring(root, node)).mean(axis=0) * weight).ravel() * noise.weight
