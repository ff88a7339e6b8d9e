"""The reduced estimator: the mean of the paper's product, at a tiny part of its variance.

It takes the formula in `trees` at a grid point, forces the first branching, and samples the three expectations (leaves,
shift and brood) each on its own, with the rules in `rules`. Standard errors come from independent shifts of a rule.

All points share their random numbers. The noise is then smooth in x, so interpolation does not amplify it.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.branching.interval import BATCH, Estimate, Interval, Streams
from bsde_pipeline.branching.rules import LARGEST_NET, Draw, Rule
from bsde_pipeline.branching.trees import Forest, Node, Thinning

REPLICATES = 8
LEAST_SAMPLES = 2 * REPLICATES
_BLOCK = 512  # pairs drawn at once
_THIN, _DENSE = Thinning(0.5, 0.25), Thinning(1.0, 0.3)


def _leaves(forest: Forest, root: Node, draw: Draw) -> Array:
    growth = np.exp(root.powers[1] * (forest.interval.end - root.t))
    return growth * forest.leaves(root, draw.normals)


def _shift(forest: Forest, root: Node, draw: Draw) -> Array:
    node, weight = forest.branch(root, draw.fraction, draw.normals)
    return forest.shift(root, node).sum(axis=0) * (weight / 2)


def _brood(forest: Forest, root: Node, draw: Draw) -> Array:
    node, weight = forest.branch(root, draw.fraction, draw.normals)
    return forest.brood(root, node, draw.child_normals).sum(axis=0) * (weight / 2)


class _Term(NamedTuple):
    integrand: Callable[[Forest, Node, Draw], Array]
    rule: Rule
    streams: Streams
    share: float
    """Of the variance that the earlier terms left unspent. Cheap terms take less."""


def estimate(
    interval: Interval, x: Array, target: Array, cap: int, least: tuple[int, int], streams: Streams
) -> Estimate:
    """Sample at the points x, of shape (d, n), until each standard error meets `target` or a term has `cap` samples.

    `least` holds the samples to start with for the leaves and for the driver. A jump or kink that a first, small sample
    misses would pass for zero variance, so rough data needs more.
    """
    forest, start = Forest(interval, streams.generator(), _THIN), np.full((1, 1), interval.start)
    plain = forest.node(start, x[:, None])
    guess = forest.linear(plain, forest.leaves(plain, interval.paths.cubature()).mean(axis=0))[0]
    forest = replace(forest, trend=guess / (interval.end - interval.start))
    root = forest.node(start, x[:, None])
    value = (root.centre + forest.linear(root, np.zeros(())))[0]
    variance, samples = np.zeros_like(value), np.zeros(len(value), np.int64)
    terms = (
        _Term(_leaves, Rule(interval.paths, timed=False, controlled=True), streams.under(0), 0.25),
        _Term(_shift, Rule(interval.paths, timed=True, controlled=True), streams.under(1), 0.4),
        _Term(_brood, Rule(interval.paths, timed=True, controlled=False, child=True), streams.under(2), 1.0),
    )
    for term, first in zip(terms, (least[0], least[1], least[1]), strict=True):
        allowed = np.sqrt(term.share * np.maximum(target**2 - variance, 0.3 * target**2))
        part = _climb(forest, term, root, allowed, min(first, cap), cap)
        value += part.value
        variance += part.stderr**2
        samples = np.maximum(samples, part.samples)
    return Estimate(value, np.sqrt(variance), samples)


def _climb(forest: Forest, term: _Term, root: Node, allowed: Array, first: int, cap: int) -> Estimate:
    """Replace a sample that misses its target by a fresh, larger one. Keeping it would tie the mean to the stopping."""
    count = len(allowed)
    result = Estimate(np.zeros(count), np.zeros(count), np.zeros(count, np.int64))
    wanted, pending = np.full(count, first), np.ones(count, bool)
    while pending.any():
        size = int(wanted[pending].min())
        points = np.flatnonzero(pending & (wanted == size))
        pairs = min(2 ** max((size // LEAST_SAMPLES).bit_length() - 1, 0), LARGEST_NET)
        replicates = size // (2 * pairs)
        means = _replicate(term, *_at(forest, root, points), pairs, replicates)
        stderr = means.std(axis=0, ddof=1) / np.sqrt(replicates)
        result.value[points], result.stderr[points] = means.mean(axis=0), stderr
        result.samples[points] = 2 * pairs * replicates
        excess = np.nan_to_num(stderr / allowed[points], nan=0.0, posinf=0.0)
        pending[points] = (excess > 1) & (size < cap)
        wanted[points] = np.minimum(size * np.where(excess > 4, 16, 4), cap)
    return result


def _at(forest: Forest, root: Node, points: Array | slice) -> tuple[Forest, Node]:
    root = Node(root.t, root.x[..., points], root.centre[..., points], root.powers[..., points])
    return replace(forest, trend=np.asarray(forest.trend)[points]), root


def _replicate(term: _Term, forest: Forest, root: Node, pairs: int, replicates: int) -> Array:
    """Independent estimates of one term, of shape (replicates, points)."""
    rule, streams = term.rule, term.streams.under(pairs, replicates)
    rng = streams.generator()
    shifts = rule.shifts(rng, replicates)
    count = root.centre.shape[-1]
    forest = replace(forest, thinning=_THIN if pairs < 64 else _DENSE)

    def evaluate(draw: Draw, trees: Streams) -> Array:
        width = max(16, BATCH // (2 * len(draw.fraction) * min(len(root.x), 2)))
        parts = [
            term.integrand(*_at(replace(forest, rng=trees.generator()), root, slice(at, at + width)), draw)
            for at in range(0, count, width)
        ]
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
