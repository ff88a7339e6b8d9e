"""The reduced estimator: the mean of the paper's product, at a tiny part of its variance.

It takes the formula in `trees` at a grid point, forces the first branching, and samples the three expectations (leaves,
shift and offspring) each on its own, with the rules in `rules`. Standard errors come from independent shifts of a rule.

All points share their random numbers. The noise is then smooth in x, so interpolation does not amplify it.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.steppers.branching.interval import BATCH, ERROR_REPLICATES, Estimate, Interval
from bsde_pipeline.steppers.branching.polynomials import recentre
from bsde_pipeline.steppers.branching.rules import LARGEST_NET, Draw, Rule
from bsde_pipeline.steppers.branching.trees import Forest, Particle, Thinning
from bsde_pipeline.streams import Streams

REPLICATES = 8
LEAST_SAMPLES = 2 * REPLICATES
_BLOCK = 512  # pairs drawn at once


def _leaves(forest: Forest, root: Particle, draw: Draw) -> Array:
    growth = np.exp(root.powers[1] * (forest.interval.end - root.t))
    return growth * forest.leaves(root, draw.normals)


def _shift(forest: Forest, root: Particle, draw: Draw) -> Array:
    node, weight = forest.branch(root, draw.fraction, draw.normals)
    return forest.shift(root, node).sum(axis=0) * (weight / 2)


def _offspring(forest: Forest, root: Particle, draw: Draw) -> Array:
    node, weight = forest.branch(root, draw.fraction, draw.normals)
    return forest.offspring(root, node, draw.child_normals).sum(axis=0) * (weight / 2)


class Samples(NamedTuple):
    """Where a term's sampling starts and ends.

    A discontinuity or kink that a small first sample misses would pass for zero variance, so rough data needs more.
    """

    first: int
    cap: int


class _Term(NamedTuple):
    integrand: Callable[[Forest, Particle, Draw], Array]
    rule: Rule
    streams: Streams
    samples: Samples
    particles: float
    """The cost of one sample."""
    share: float
    """Of the variance that the earlier terms left unspent. Cheap terms take less."""


class Reduced(NamedTuple):
    leaves: Samples
    driver: Samples
    thinning: Thinning
    terms: int
    """How many of the three can differ from 0. A driver r·y has no shift, and one without y has no offspring."""

    def __call__(
        self, interval: Interval, x: Array, target: Array, streams: Streams, batch: tuple[int, int]
    ) -> Estimate:
        return _estimate(self, interval, x, target, streams)


def _estimate(estimator: Reduced, interval: Interval, x: Array, target: Array, streams: Streams) -> Estimate:
    """Sample at the points x, of shape (d, n), until each standard error meets `target` or a term reaches its cap."""
    leaves, driver, thinning, terms = estimator
    forest = Forest(interval, streams.generator(), thinning)
    plain, inner = forest.root(x), interval.paths.to_branchings
    guess = forest.linear(plain, forest.along(inner).leaves(plain, inner.cubature()).mean(axis=0))[0]
    forest = replace(forest, trend=guess / (interval.end - interval.start))
    root = plain._replace(centre=plain.centre + guess, powers=recentre(plain.powers, guess))
    total = _nothing(len(target))._replace(value=(root.centre + forest.linear(root, np.zeros(())))[0])
    for term in (
        _Term(_leaves, Rule(interval.paths, timed=False, controlled=True), streams.under(0), leaves, 0.6, 0.25),
        _Term(_shift, Rule(inner, timed=True, controlled=True), streams.under(1), driver, 1.5, 0.4),
        _Term(_offspring, Rule(inner, timed=True, controlled=False, child=True), streams.under(2), driver, 7, 1),
    )[:terms]:
        unspent = np.maximum(target**2 - total.stderr**2, 0.3 * target**2)
        part = _sample_to_target(forest.along(term.rule.paths), term, root, np.sqrt(term.share * unspent))
        total = Estimate(
            total.value + part.value,
            np.hypot(total.stderr, part.stderr),
            np.maximum(total.samples, part.samples),
            total.effort + part.effort,
            total.replicates + part.replicates,
        )
    return total


def _nothing(count: int) -> Estimate:
    value, stderr, samples, effort = np.zeros((4, count))
    return Estimate(value, stderr, samples, effort, np.zeros((ERROR_REPLICATES, count)))


def _sample_to_target(forest: Forest, term: _Term, root: Particle, allowed: Array) -> Estimate:
    """Replace a sample that misses its target by a fresh, larger one. Keeping it would tie the mean to the stopping."""
    result, cap = _nothing(len(allowed)), term.samples.cap
    wanted, pending = np.full(len(allowed), min(term.samples.first, cap)), np.ones(len(allowed), bool)
    while pending.any():
        size = int(wanted[pending].min())
        points = np.flatnonzero(pending & (wanted == size))
        pairs = min(2 ** max((size // LEAST_SAMPLES).bit_length() - 1, 0), LARGEST_NET)
        replicates = size // (2 * pairs)
        means = _replicate(term, *_at(forest, root, points), pairs, replicates)
        mean = means.mean(axis=0)
        deviations = (means - mean) / np.sqrt(replicates * (replicates - 1))
        stderr = np.sqrt((deviations**2).sum(axis=0))
        result.value[points], result.stderr[points] = mean, stderr
        # Without a random sign, the error replicates of all steps would sum to zero, as each step's deviations do.
        signs = term.streams.under(size).generator().choice([-1, 1], (replicates, 1)) * np.sqrt(ERROR_REPLICATES)
        result.replicates[:, points] = [
            (signs * deviations)[first::ERROR_REPLICATES].sum(axis=0) for first in range(ERROR_REPLICATES)
        ]
        result.samples[points] = 2 * pairs * replicates
        result.effort[points] += term.particles * (2 * pairs * replicates + 2 * term.rule.anchor_count)
        excess = np.nan_to_num(stderr / allowed[points], nan=0.0, posinf=0.0)
        pending[points] = (excess > 1) & (size < cap)
        wanted[points] = np.minimum(size * np.where(excess > 4, 16, 4), cap)
    return result


def _at(forest: Forest, root: Particle, points: Array | slice) -> tuple[Forest, Particle]:
    root = Particle(root.t, root.x[..., points], root.centre[..., points], root.powers[..., points])
    return replace(forest, interval=forest.interval.only(points), trend=np.asarray(forest.trend)[points]), root


def _replicate(term: _Term, forest: Forest, root: Particle, pairs: int, replicates: int) -> Array:
    """Independent estimates of one term, of shape (replicates, points)."""
    rule, streams = term.rule, term.streams.under(pairs, replicates)
    rng = streams.generator()
    shifts = rule.shifts(rng, replicates)
    count = root.centre.shape[-1]

    def evaluate(draw: Draw, trees: Streams) -> Array:
        width = max(16, BATCH // (2 * len(draw.fraction) * min(len(root.x), 2)))
        parts = []
        for at in range(0, count, width):
            # Only children draw further numbers. Each batch draws the same ones, so that all points share them.
            own = replace(forest, rng=trees.generator()) if rule.child else forest
            parts.append(term.integrand(*_at(own, root, slice(at, at + width)), draw))
        return np.concatenate(parts, axis=1)

    anchors = evaluate(rule.anchors(), streams) if rule.controlled else None
    means = np.zeros((replicates, count))
    length, group = min(pairs, _BLOCK), max(_BLOCK // pairs, 1)
    for first in range(0, replicates, group):
        for start in range(0, pairs, length):
            draw, weight, lead = rule.draw(shifts[:, first : first + group], slice(start, start + length), rng)
            weight = weight.reshape(-1, length)
            values = evaluate(draw, streams.under(first, start)).reshape(-1, length, count)
            mean = np.einsum("rk,rkp->rp", weight / length, values)
            if anchors is not None:
                correction = rule.correction(weight, draw.fraction.reshape(-1, length), lead.reshape(-1, *weight.shape))
                mean += np.einsum("ra,ap->rp", correction, anchors)
            means[first : first + group] += mean * (length / pairs)
    return means
