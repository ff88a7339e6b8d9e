"""Sample the expectations that make up a step, each on its own and to its share of a target for the standard error.

Standard errors come from independent shifts of a rule. All points share their random numbers. The noise is then smooth
in x, so interpolation does not amplify it.
"""

from collections.abc import Iterable
from typing import NamedTuple, Protocol

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.steppers.branching.interval import BATCH, ERROR_REPLICATES, Estimate
from bsde_pipeline.steppers.branching.rules import LARGEST_NET, Draw, Rule
from bsde_pipeline.streams import Streams

REPLICATES = 8
LEAST_SAMPLES = 2 * REPLICATES
_BLOCK = 512  # pairs drawn at once


class Samples(NamedTuple):
    """Where a term's sampling starts and ends.

    A discontinuity or kink that a small first sample misses would pass for zero variance, so rough data needs more.
    """

    first: int
    cap: int


class Integrand(Protocol):
    """A function of random numbers at some grid points."""

    def only(self, points: Array | slice) -> "Integrand": ...

    def __call__(self, draw: Draw, trees: Streams) -> Array:
        """Shape (pairs, points). `trees` gives what further numbers the descendants need."""


class Term(NamedTuple):
    integrand: Integrand
    rule: Rule
    streams: Streams
    samples: Samples
    particles: float
    """The cost of one sample."""
    share: float
    """Of the variance that the earlier terms left unspent. Cheap terms take less."""
    skewed: bool = False
    """Whether a twin sample must judge if a size will do. A skewed sample that looks calm has missed a tail, so keeping
    it for that reason would bias every step the same way."""


def sample_terms(known: Array, terms: Iterable[Term], target: Array) -> Estimate:
    """`known` plus the terms' means, each sampled until the standard error meets `target` or it reaches its cap."""
    total = _nothing(len(target))._replace(value=known)
    for term in terms:
        unspent = np.maximum(target**2 - total.stderr**2, 0.3 * target**2)
        part = _sample_to_target(term, np.sqrt(term.share * unspent))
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


def _sample_to_target(term: Term, allowed: Array) -> Estimate:
    """Replace a sample that misses its target by a fresh, larger one. Keeping it would tie the mean to the stopping."""
    result, cap = _nothing(len(allowed)), term.samples.cap
    wanted, pending = np.full(len(allowed), min(term.samples.first, cap)), np.ones(len(allowed), bool)
    while pending.any():
        size = int(wanted[pending].min())
        points = np.flatnonzero(pending & (wanted == size))
        pairs = min(2 ** max((size // LEAST_SAMPLES).bit_length() - 1, 0), LARGEST_NET)
        replicates = size // (2 * pairs)
        twins = 1 + bool(term.skewed and size < cap and np.isfinite(allowed).any())
        means = _replicate(term, term.integrand.only(points), len(points), pairs, twins * replicates)
        deviations, stderr = (
            _deviations(means[:replicates]),
            np.sqrt((_deviations(means[-replicates:]) ** 2).sum(axis=0)),
        )
        result.value[points], result.stderr[points] = means[:replicates].mean(axis=0), stderr
        # Without a random sign, the error replicates of all steps would sum to zero, as each step's deviations do.
        signs = term.streams.under(size).generator().choice([-1, 1], (replicates, 1)) * np.sqrt(ERROR_REPLICATES)
        result.replicates[:, points] = [
            (signs * deviations)[first::ERROR_REPLICATES].sum(axis=0) for first in range(ERROR_REPLICATES)
        ]
        result.samples[points] = 2 * pairs * replicates
        result.effort[points] += term.particles * (2 * pairs * replicates * twins + 2 * term.rule.anchor_count)
        excess = np.nan_to_num(stderr / allowed[points], nan=0.0, posinf=0.0)
        pending[points] = (excess > 1) & (size < cap)
        wanted[points] = np.minimum(size * np.where(excess > 4, 16, 4), cap)
    return result


def _deviations(means: Array) -> Array:
    """Of replicates from their mean, scaled so that their squares add up to its variance."""
    return (means - means.mean(axis=0)) / np.sqrt(len(means) * (len(means) - 1))


def _replicate(term: Term, integrand: Integrand, count: int, pairs: int, replicates: int) -> Array:
    """Independent estimates of one term at so many points, of shape (replicates, points)."""
    rule, streams = term.rule, term.streams.under(pairs, replicates)
    rng = streams.generator()
    shifts = rule.shifts(rng, replicates)

    def evaluate(draw: Draw, trees: Streams) -> Array:
        width = max(16, BATCH // (2 * len(draw.fraction) * min(rule.dimension, 2)))
        parts = [integrand.only(slice(at, at + width))(draw, trees) for at in range(0, count, width)]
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
