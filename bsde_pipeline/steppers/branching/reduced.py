"""The reduced estimator: the mean of the paper's product, at a tiny part of its variance.

It takes the formula in `trees` at a grid point, forces the first branching, and samples the three expectations (leaves,
shift and offspring) each on its own, with the rules in `rules`.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.steppers.branching.interval import Estimate, Interval
from bsde_pipeline.steppers.branching.polynomials import recentre
from bsde_pipeline.steppers.branching.rules import Draw, Rule
from bsde_pipeline.steppers.branching.terms import Samples, Term, sample_terms
from bsde_pipeline.steppers.branching.trees import Forest, Particle, Thinning
from bsde_pipeline.streams import Streams


def _leaves(forest: Forest, root: Particle, draw: Draw) -> Array:
    growth = np.exp(root.powers[1] * (forest.interval.end - root.t))
    return growth * forest.leaves(root, draw.normals)


def _shift(forest: Forest, root: Particle, draw: Draw) -> Array:
    node, weight = forest.branch(root, draw.fraction, draw.normals)
    return forest.shift(root, node).sum(axis=0) * (weight / 2)


def _offspring(forest: Forest, root: Particle, draw: Draw) -> Array:
    node, weight = forest.branch(root, draw.fraction, draw.normals)
    return forest.offspring(root, node, draw.child_normals).sum(axis=0) * (weight / 2)


class _Integrand(NamedTuple):
    function: Callable[[Forest, Particle, Draw], Array]
    forest: Forest
    root: Particle

    def only(self, points: Array | slice) -> "_Integrand":
        _, forest, root = self
        forest = replace(forest, interval=forest.interval.only(points), trend=np.asarray(forest.trend)[points])
        return _Integrand(self.function, forest, Particle(root.t, *(field[..., points] for field in root[1:])))

    def __call__(self, draw: Draw, trees: Streams) -> Array:
        forest = self.forest if draw.child_normals is None else replace(self.forest, rng=trees.generator())
        return self.function(forest, self.root, draw)


class Reduced(NamedTuple):
    leaves: Samples
    driver: Samples
    thinning: Thinning
    terms: int
    """How many of the three can differ from 0. A driver r·y has no shift, and one without y has no offspring."""

    def __call__(
        self, interval: Interval, x: Array, target: Array, streams: Streams, batch: tuple[int, int]
    ) -> Estimate:
        forest = Forest(interval, streams.generator(), self.thinning)
        plain, inner = forest.root(x), interval.paths.to_branchings
        guess = forest.linear(plain, forest.along(inner).leaves(plain, inner.cubature()).mean(axis=0))[0]
        forest = replace(forest, trend=guess / (interval.end - interval.start))
        root = plain._replace(centre=plain.centre + guess, powers=recentre(plain.powers, guess))
        parts = (
            (_leaves, Rule(interval.paths, timed=False, controlled=True), self.leaves, 0.6, 0.25),
            (_shift, Rule(inner, timed=True, controlled=True), self.driver, 1.5, 0.4),
            (_offspring, Rule(inner, timed=True, controlled=False, child=True), self.driver, 7, 1),
        )
        terms = (
            Term(
                _Integrand(function, forest.along(rule.paths), root), rule, streams.under(number), samples, cost, share
            )
            for number, (function, rule, samples, cost, share) in enumerate(parts[: self.terms])
        )
        return sample_terms((root.centre + forest.linear(root, np.zeros(())))[0], terms, target)
