"""Learn a guide from the paths that searches found, by the cross-entropy method for mixtures (Cappé et al., 2008).

An aim is added for the value that the guide so far leaves to rare paths. Rounds of guided samples then move each aim to
the value that it answers for, and give each law its share.
"""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.errors import NonFiniteError
from bsde_pipeline.model.elementary import normals
from bsde_pipeline.problem.finite import finite_or_zero
from bsde_pipeline.solvers.pathwise.rare.climbs import COVERED, Found, PlainSample
from bsde_pipeline.solvers.pathwise.rare.matching import diverted, matched, noise_of
from bsde_pipeline.solvers.pathwise.sampling.guide import WIDENINGS, Aim, Guide
from bsde_pipeline.solvers.pathwise.sampling.steering import Weights
from bsde_pipeline.solvers.pathwise.sampling.tail import WeightedPaths

_MOST_AIMS = 16
MOST_GAINS = 2**20
"""The most numbers in the matrices of one law of a guide, over all steps."""
_OUTSIZE = 30.0
"""A weighted payment of this many times the mean counts as left to rare paths."""
_GAIN = 0.95
"""An aim is kept if it brings the cross-entropy of such payments below this share."""
_PATHS, _FEWEST_PATHS, _HELD_VALUES = 4096, 512, 2**22
_MOST_ROUNDS, _PROGRESS = 40, 0.9
"""The rounds for each new aim. They end once several in a row leave more than this share of the second moment: the more
of them, the larger and so the noisier it is."""
_EVEN_SHARE = 0.3
"""The part of the mixture that all its laws share evenly, whatever their value."""
_LEAST_EFFECTIVE = 0.03
"""Weights are tempered until they are worth this share of the paths."""
_SOURCED = 0.1
"""A path's value lies in the driver's source if that pays this share of it."""
_EARLIER = 1.25
"""An aim lies before the horizon if the paths of value differ this many times as much from plain ones there."""
_WON = 0.3
"""It must also be that this share of them keep their value, whatever they do afterwards."""


def outsize(search: WeightedPaths, mean: float) -> Array:
    """What each path adds to the mean by a payment far above it."""
    return np.asarray(search.chance * np.maximum(search.sizes[0] - _OUTSIZE * mean, 0))


def _cross_entropy(searches: Sequence[WeightedPaths], mean: float) -> float:
    return sum(outsize(search, mean) @ np.log(np.maximum(search.sizes[0] / mean, 1)) for search in searches)


class Learner:
    """A guide, and the searches' particles as its samples would meet them."""

    def __init__(self, sample: PlainSample) -> None:
        self._sample, self._payments, self._rounds = sample, sample.payments, sample.rounds
        self._count = min(max(_HELD_VALUES // sample.payments.entries, _FEWEST_PATHS), _PATHS)
        self._found: list[Found] = []
        self.guide, self.seen = sample.payments.plain_guide, list[WeightedPaths]()

    def cover(self, found: Sequence[Found], negligible: float, until: float) -> bool:
        """Add aims until a `negligible` value is left, or `until` of the budget is spent. Tells if it added any."""
        self._found += found
        self.seen += self._weighed(found, self.guide)
        mean, before = max(search.paths.mean for search in self._found), self.guide
        with contextlib.suppress(NonFiniteError, np.linalg.LinAlgError):
            while len(self.guide.aims) < _MOST_AIMS and (not self.guide.aims or self._rounds.spent < until):
                left = [outsize(search, mean) for search in self.seen]
                worst = int(np.argmax([values.sum() for values in left]))
                if not left[worst].sum() * self.seen[worst].margin > negligible:
                    break
                aim = self._aim(self._found[worst], left[worst])
                # Particles with one ancestor share its noise, which then passes for a detour.
                direct = [replace(aim, detour=0 * aim.detour)] * bool(aim.detour.any())
                if not any(self._added(one, mean, until) for one in (aim, *direct)):
                    break
        return self.guide is not before

    def _added(self, aim: Aim, mean: float, until: float) -> bool:
        """Refine the guide with one more aim, and keep it if that helps."""
        laws = 1 + (len(self.guide.aims) + 1) * len(WIDENINGS)
        trial = self._refined(replace(self.guide, aims=(*self.guide.aims, aim), shares=np.full(laws, 1 / laws)), until)
        seen = self._weighed(self._found, trial)
        if helps := _cross_entropy(seen, mean) < _GAIN * _cross_entropy(self.seen, mean):
            self.guide, self.seen = trial, seen
        return helps

    def finished(self) -> Guide:
        noise = 2 * self._sample.noise
        weights = Weights.beside(self._payments.steering(self.guide), noise.shape[1])
        try:
            sizes = self._sample.sizes_of(self._payments(noise, weights)[0])[0]
        except NonFiniteError:
            return self.guide
        return replace(self.guide, unseen=float(finite_or_zero(sizes * np.exp(weights.log_weight)).max()))

    def _weighed(self, found: Sequence[Found], guide: Guide) -> list[WeightedPaths]:
        steering, seen = self._payments.steering(guide), []
        for search in found:
            weights = Weights.beside(steering, search.noise.shape[1])
            self._payments(search.noise, weights)
            self._rounds.spent += self._payments.seconds(search.noise.shape[1], guide)
            seen.append(search.paths.weighted(np.exp(weights.log_weight)))
        return seen

    def _coordinates(self, tracks: Array) -> Array:
        return np.stack([self.guide.coordinates(x) for x in tracks])

    def _aim(self, found: Found, values: Array) -> Aim:
        """A first aim for the particles of a search, of which it is to cover these values."""
        tracks, weights = self._payments(found.noise)[1], values / values.sum()
        own, sources = self._coordinates(tracks), self._payments.sources(tracks)
        route, sourced = own @ weights, weights @ (sources.sum(axis=0) > _SOURCED * found.paths.sizes[0])
        push = self._payments.pushes(found.noise @ weights)
        if sourced > 0.5 and self._payments.steps * len(tracks) * len(tracks[0]) ** 2 <= MOST_GAINS:
            time, points = None, np.take_along_axis(own, sources.argmax(axis=0)[None, None], axis=0)[0]
        else:
            k = self._most_unusual(route, np.square(own - route[..., None]) @ weights)
            k = k if k == len(push) or weights @ self._is_won(found, k) > _WON else len(push)
            time, points = self._payments.moment(k), own[k]
        aim = Aim(time, route[-1], np.zeros(()), route, push * (time is not None), 0 * push)
        projection = self._payments.projection(self.guide, aim)
        aim = matched(replace(aim, mean=projection.mean, covariance=projection.covariance), points, weights)
        return aim if time is None else diverted(aim, projection, push, noise_of(weights), self.guide.times)

    def _is_won(self, found: Found, k: int) -> Array:
        """Which particles keep a tenth of their value if their normals from `times[k]` on are drawn afresh."""
        noise, first = found.noise.copy(), k * self._payments.stride * len(self._payments.x)
        noise[first:] = normals(self._sample.rng, *noise[first:].shape)
        self._rounds.spent += self._payments.seconds(noise.shape[1])
        return np.asarray(self._sample.sizes_of(self._payments(noise)[0])[0] > found.paths.sizes[0] / 10)

    def _most_unusual(self, means: Array, variances: Array) -> int:
        """The time at which paths with these moments diverge most from plain ones."""
        plain = self._coordinates(self._sample.tracks)
        ratios = variances / plain.var(axis=2)
        gaps = np.square(means - plain.mean(axis=2)) / plain.var(axis=2) + ratios - 1 - np.log(ratios)
        divergences = finite_or_zero(gaps).sum(axis=1)[1:]
        return 1 + int(divergences.argmax()) if divergences.max() > _EARLIER * divergences[-1] else len(divergences)

    def _refined(self, guide: Guide, until: float) -> Guide:
        best, least, idle, rng = guide, math.inf, 0, self._sample.rng
        for _ in range(_MOST_ROUNDS):
            self._rounds.report("guide")
            weights = Weights(self._payments.steering(guide), rng.random(self._count))
            paid, tracks = self._payments(noise := normals(rng, self._payments.width, self._count), weights)
            self._rounds.spent += self._payments.seconds(self._count, guide)
            weight, posterior = np.exp(weights.log_weight), weights.posterior
            sizes, paid = self._sample.sizes_of(paid)[0] * weight, finite_or_zero(paid[0] * weight)
            yields = posterior @ np.abs(paid) / posterior.sum(axis=1)
            guide = replace(guide, values=_regressed(paid, posterior), yields=yields, size=float(sizes.mean()))
            shares = sizes / sizes.sum()
            moment = self._count * float(shares @ shares)
            idle = 0 if moment < _PROGRESS * least else idle + 1
            best, least = (best, least) if moment >= least else (guide, moment)
            if idle > 1 + 2 * math.log(least) or self._rounds.spent > until or not sizes.any():
                break
            guide = self._improved(guide, noise, self._coordinates(tracks), _tempered(shares), weights)
        return replace(best, log_scales=self._payments.log_scales(best, tracks))

    def _improved(self, guide: Guide, noise: Array, tracks: Array, shares: Array, weights: Weights) -> Guide:
        """`shares` are those of the value that each path holds."""
        aims, posterior, timed = list(guide.aims), weights.posterior, weights.timed_posterior
        for number, aim in enumerate(guide.aims):
            drawn, *wider, widest = timed[1 + number * len(WIDENINGS) :][: len(WIDENINGS)]
            # The widest law may be the plain one, and ordinary payments tell nothing of this aim.
            wanted = shares * (drawn + sum(wider) + widest * (weights.log_weight < math.log(COVERED)))
            if not (wanted.any() and drawn.any()):
                continue
            met = tracks[1:] if aim.time is None else tracks[[self._payments.index(aim.time)]]
            aim = matched(aim, met.transpose(1, 2, 0).reshape(len(aim.mean), -1), wanted.T.ravel(), drawn.T.ravel())
            wanted, drawn = (own.sum(axis=0) / own.sum() for own in (wanted, drawn))
            aim = replace(aim, route=tracks @ wanted)
            if aim.time is not None:
                push, pushed = (self._payments.pushes(noise @ own) for own in (wanted, drawn))
                projection = self._payments.projection(guide, aim := replace(aim, push=push))
                aim = diverted(aim, projection, push - pushed, noise_of(wanted, drawn), guide.times)
            aims[number] = aim
        mixture = (1 - _EVEN_SHARE) * (posterior @ shares) + _EVEN_SHARE / len(posterior)
        return replace(guide, aims=tuple(aims), shares=mixture / mixture.sum())


def _tempered(shares: Array) -> Array:
    for _ in range(32):
        if len(shares) * _LEAST_EFFECTIVE * (shares @ shares) > 1:
            shares = shares**0.8 / (shares**0.8).sum()
    return shares


def _regressed(paid: Array, posterior: Array) -> Array:
    """Weighted payments on the chances of the laws, with a ridge since some laws may be alike."""
    gram = posterior @ posterior.T + np.eye(len(posterior))
    return np.asarray(paid.mean() + np.linalg.solve(gram, posterior @ (paid - paid.mean())))
