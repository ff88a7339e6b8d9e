"""Learn a guide from the paths that the searches found, by the cross-entropy method for mixtures (Cappé et al., 2008).

An aim is added for the value that the guide so far leaves to rare paths. Guided samples then move each aim by the gap
between the law of its paths and that of its value, which vanishes with the noise as the weighted payments even out.
"""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.errors import NonFiniteError
from bsde_pipeline.model.elementary import normals
from bsde_pipeline.solvers.pathwise.rare.payments import Payments
from bsde_pipeline.solvers.pathwise.sampling.guide import WIDENINGS, Aim, Guide, whitening_of
from bsde_pipeline.solvers.pathwise.sampling.rounds import Rounds
from bsde_pipeline.solvers.pathwise.sampling.steering import Weights
from bsde_pipeline.solvers.pathwise.sampling.tail import WeightedPaths

_MOST_AIMS = 8
_OUTSIZE = 30.0
"""A weighted payment of this many times the mean counts as left to rare paths."""
_GAIN = 0.7
"""An aim is kept if it brings the second moment below this share."""
_PATHS, _FEWEST_PATHS, _HELD_VALUES = 4096, 512, 2**22
_MOST_ROUNDS, _PATIENCE = 24, 2
"""The rounds of guided samples for each new aim, and how many in a row may bring no gain."""
_EVEN_SHARE = 0.3
"""The part of the mixture that all its laws share evenly, whatever their value."""
_LEAST_EFFECTIVE = 0.03
"""Weights are tempered until they are worth this share of the paths."""
_KINSHIP = 4.0
"""The factor on the noise of a search's particles, which have common ancestors."""
_EARLIER = 1.25
"""An aim lies before the horizon if the paths of value differ this many times as much from plain ones there."""


class Found(NamedTuple):
    """The particles of a search that hold its value."""

    paths: WeightedPaths
    noise: Array

    def under(self, payments: Payments, guide: Guide) -> WeightedPaths:
        """As a guided sample would meet them."""
        weights = Weights(payments.steering(guide), np.zeros(self.noise.shape[1]), steers=False)
        payments(self.noise, weights)
        return self.paths.weighted(np.exp(weights.log_weight))


def mean_size(searches: Sequence[WeightedPaths]) -> float:
    return max(float(search.chance @ search.sizes[0]) for search in searches)


def second_moment(searches: Sequence[WeightedPaths], unit: float) -> float:
    return max(float(search.chance * (search.sizes[0] / unit) @ (search.sizes[0] / unit)) for search in searches)


def outsize(search: WeightedPaths, mean: float) -> Array:
    """What each path adds to the mean by a payment far above it."""
    return np.asarray(search.chance * np.maximum(search.sizes[0] - _OUTSIZE * mean, 0))


class Learner:
    def __init__(self, payments: Payments, usual: float, plain: Array, rounds: Rounds, rng: np.random.Generator):
        """`plain` holds plain paths, and `usual` is their median payment."""
        self.payments, self.usual, self.plain, self.rounds, self.rng = payments, usual, plain, rounds, rng
        self.count = min(max(_HELD_VALUES // payments.entries, _FEWEST_PATHS), _PATHS)

    def guide(self, found: Sequence[Found], negligible: float, until: float) -> tuple[Guide, list[WeightedPaths]]:
        """A guide that leaves a `negligible` value to rare paths, as far as it can before `until` of the budget is
        spent; and the searches as its samples would meet them."""
        guide, seen = self.payments.plain_guide, [search.paths for search in found]
        mean = mean_size(seen)
        with contextlib.suppress(NonFiniteError, np.linalg.LinAlgError):
            while len(guide.aims) < _MOST_AIMS and (not guide.aims or self.rounds.spent < until):
                left = [outsize(search, mean) for search in seen]
                worst = int(np.argmax([values.sum() for values in left]))
                if not left[worst].sum() > negligible:
                    break
                aim = self._aim(guide, self.payments(found[worst].noise)[1], left[worst] / left[worst].sum())
                laws = len(guide.shares) + len(WIDENINGS)
                trial = self._refined(replace(guide, aims=(*guide.aims, aim), shares=np.full(laws, 1 / laws)), until)
                now = [search.under(self.payments, trial) for search in found]
                self.rounds.spent += sum(self.payments.seconds(len(search.chance), trial) for search in now)
                if not second_moment(now, mean) < _GAIN * second_moment(seen, mean):
                    break
                guide, seen = trial, now
        return guide, seen

    def _aim(self, guide: Guide, tracks: Array, weights: Array) -> Aim:
        """A first aim for paths of shape (times, d, n), whose weights sum to 1."""
        own, plain = (np.stack([guide.coordinates(x) for x in paths]) for paths in (tracks, self.plain))
        route = own @ weights
        variances = np.square(own - route[..., None]) @ weights / plain.var(axis=2)
        gaps = np.square(route - plain.mean(axis=2)) / plain.var(axis=2) + variances - 1 - np.log(variances)
        divergences = np.where(np.isfinite(gaps), gaps, 0).sum(axis=1)[1:]
        k = 1 + int(divergences.argmax()) if divergences.max() > _EARLIER * divergences[-1] else len(divergences)
        aim = Aim(self.payments.moment(k), route[k], np.zeros(()), route)
        forecast = self.payments.forecast(guide, aim)
        aim = replace(aim, mean=forecast.mean, covariance=forecast.covariance)
        whitening = whitening_of(aim.covariance)[0]
        mean, covariance = _moments(whitening @ (own[k] - aim.mean[:, None]), weights)
        return _moved(aim, mean, covariance, _KINSHIP * float(weights @ weights))

    def _refined(self, guide: Guide, until: float) -> Guide:
        best, least, idle = guide, math.inf, 0
        for _ in range(_MOST_ROUNDS):
            self.rounds.report("guide")
            weights = Weights(self.payments.steering(guide), self.rng.random(self.count))
            paid, tracks = self.payments(normals(self.rng, self.payments.width, self.count), weights)
            self.rounds.spent += self.payments.seconds(self.count, guide)
            weight, posterior = np.exp(weights.log_weight), weights.posterior
            sizes = np.nan_to_num(np.abs(paid[0] - self.usual) * weight, nan=0.0, posinf=0.0)
            values = _values(posterior, np.nan_to_num(paid[0] * weight, nan=0.0, posinf=0.0, neginf=0.0))
            guide, shares = replace(guide, values=values, size=float(sizes.mean())), sizes / sizes.sum()
            unevenness = self.count * float(shares @ shares)
            idle = 0 if unevenness < 0.9 * least or unevenness * _LEAST_EFFECTIVE > 1 else idle + 1
            best, least = (guide, unevenness) if not unevenness >= least else (best, least)
            if idle >= _PATIENCE or self.rounds.spent > until or not sizes.any():
                break
            guide = self._improved(guide, np.stack([guide.coordinates(x) for x in tracks]), _tempered(shares), posterior)
        return best

    def _improved(self, guide: Guide, tracks: Array, shares: Array, posterior: Array) -> Guide:
        """`shares` are those of the value that each path holds."""
        aims = []
        for aim, own in zip(guide.aims, np.split(posterior[1:], len(guide.aims)), strict=True):
            # The widest law may be the plain one, so its paths tell nothing of this aim.
            wanted, drawn = shares * own[:-1].sum(axis=0), own[0]
            if not (wanted.sum() > 0 and drawn.sum() > 0):
                aims.append(aim)
                continue
            wanted, drawn = wanted / wanted.sum(), drawn / drawn.sum()
            s = whitening_of(aim.covariance)[0] @ (tracks[self.payments.index(aim.time)] - aim.mean[:, None])
            (target, spread), (reached, achieved) = _moments(s, wanted), _moments(s, drawn)
            variances, axes = np.linalg.eigh(achieved)
            undo = axes / np.sqrt(np.maximum(variances, 1e-6)) @ axes.T
            aim = _moved(aim, target - reached, undo @ spread @ undo, float(np.square(wanted - drawn).sum()))
            aims.append(replace(aim, route=tracks @ wanted))
        mixture = (1 - _EVEN_SHARE) * (posterior @ shares) + _EVEN_SHARE / len(posterior)
        return replace(guide, aims=tuple(aims), shares=mixture / mixture.sum())


def _moments(s: Array, weights: Array) -> tuple[Array, Array]:
    mean = s @ weights
    return mean, (s - mean[:, None]) * weights @ (s - mean[:, None]).T


def _moved(aim: Aim, shift: Array, covariance: Array, noise: float) -> Aim:
    """The aim with a mean and a covariance that are given in its own whitened coordinates, less their noise.

    `noise` is one over the effective number of paths behind them. Variances within Marchenko and Pastur's band are
    pooled, and the shift is shrunk as by James and Stein.
    """
    (variances, axes), colouring = np.linalg.eigh(covariance), whitening_of(aim.covariance)[1]
    reach, level = math.sqrt(noise) * (math.sqrt(len(shift)) + 1), variances.mean()
    pooled = (variances >= level * max(1 - reach, 0) ** 2 - 1e-15 * (reach > 1)) & (variances <= level * (1 + reach) ** 2)
    variances = np.maximum(np.where(pooled, variances @ pooled / max(pooled.sum(), 1), variances), 1e-14)
    length = float(np.square(shift @ axes) @ (1 / variances))
    shift = shift * max(1 - noise * (len(shift) - 2) / (length + 1e-300), 0) if len(shift) > 2 else shift
    root = colouring @ axes * np.sqrt(variances)
    return replace(aim, mean=aim.mean + colouring @ shift, covariance=root @ root.T)


def _tempered(shares: Array) -> Array:
    tempered = shares
    for _ in range(32):
        if len(shares) * _LEAST_EFFECTIVE * (tempered @ tempered) <= 1:
            break
        tempered = tempered**0.8 / (tempered**0.8).sum()
    return tempered


def _values(posterior: Array, paid: Array) -> Array:
    """The regression of weighted payments on the chances of the laws, with a ridge since some laws may be alike."""
    gram = posterior @ posterior.T
    return np.asarray(paid.mean() + np.linalg.solve(gram + np.eye(len(gram)), posterior @ (paid - paid.mean())))
