"""From samples to a value and its sources of error, now or as they would be with more samples.

    u = E[extrapolated - run] + E[run - β·plain] + β·E[plain] + remainder

Each mean has samples of its own: of the "ladder" of three meshes, of the "run" on one of them, of the "plain" payoff
after one exact step, and of the "remainder". The hedges, whose mean is 0, are regressed out of the first two.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bsde_pipeline.accuracy.bar import NOISE_MARGIN, SAMPLING
from bsde_pipeline.accuracy.richardson import richardson_weights
from bsde_pipeline.arrays import Array
from bsde_pipeline.solvers.pathwise.result import HORIZON, RARE
from bsde_pipeline.solvers.pathwise.sampling.moments import Moments
from bsde_pipeline.solvers.pathwise.sampling.tail import Tail
from bsde_pipeline.solvers.pathwise.tangent.remainder import COLUMNS

_BIAS_MARGIN = 1.0
"""Standard errors that are added to a measured bias. One is enough, since noise adds most of another to its absolute
value, and each bias has a safety factor of its own."""
_NOISE_ERRORS = 1.5
"""So many standard errors of a measured bias may be noise, which more samples would take away."""
_INNER_BIAS_FACTOR = 2.5
"""The inner bias that extrapolation leaves, over the column "unresolved", if that bias falls only like the root of the
inner samples, as on a kink."""
_REMAINDER_SHARE = 0.25
"""The share of the driver's remainder that is allowed for its quadrature in time and the inner runs' own steps."""
_BETWEEN_STATIONS = 0.2
"""The share of the remainder's magnitude that is allowed for the stations that were not drawn."""
_SMALL_EXPONENT, _GROWTH_MARGIN = 0.25, 1.5
"""Up to this change of the discount's exponent, Newton's method surely converges. The margin covers later steps."""
_GAP_SHARE = 0.65
"""The share of the duality gap in the bar. The value is the gap's middle and the truth may be at its end, and since the
bar adds in squares, a half is too little."""
_SLOWEST, _FASTEST = 1.4, 2.7
"""The range of the ratio in which errors fall as the step halves. A discontinuity in g can slow that to √2."""
_NOMINAL_SHARE = 0.875
"""Errors that fall by this share of 2^order have the nominal order. Extrapolation then removes that term, and what is
left is taken to fall by `_FASTEST`."""
_CORRECTION_SHARE = {1: 0.1, 2: 0.25}
"""By order, the share of the extrapolation's correction in the bar, in case two extrapolations agree by chance."""
_SHARE_BETWEEN_OBSTACLES = 0.4
"""That share between two obstacles. Their errors have opposite signs, so the correction is only their net."""
_OVERSHOOT_SHARE = 0.6
"""The share in the bar of the correction that is left out for a penalty. The overshoot is half as much where the
penalty acts at the start."""


class SampleMean(NamedTuple):
    """A Monte Carlo mean, with what its standard error needs."""

    mean: float
    deviation: float
    """The standard deviation of one sample."""
    samples: int

    def stderr(self, count: float | None = None) -> float:
        return self.deviation / math.sqrt(count or self.samples)

    @property
    def firm(self) -> float:
        """|mean|, less what noise could explain."""
        return max(abs(self.mean) - _NOISE_ERRORS * self.stderr(), 0.0)

    def bound(self, count: float) -> float:
        """The bound on |mean| that is expected with `count` samples."""
        noise = (abs(self.mean) - self.firm) * math.sqrt(self.samples / count)
        return self.firm + noise + _BIAS_MARGIN * self.stderr(count)


_ZERO = SampleMean(0.0, 0.0, 1)


class Design(NamedTuple):
    """How the tangent run is split into terms. `beta` is the weight of the plain payoff as a control variate."""

    level: int | None
    """The level of the mesh on which the "run" is sampled, or None if the ladder's samples serve for it."""
    beta: float


def extrapolation(order: int | None, first: int = 0) -> Array:
    """Weights of the three meshes for Richardson's extrapolation from two of them."""
    if order is None:
        return np.array([1.0])
    weights = np.zeros(3)
    weights[first : first + 2] = richardson_weights((2, 1), order)[::-1]
    return weights


def _hedged(moments: Moments, levels: Array, beta: float) -> SampleMean:
    """Σ levels·payments - β·plain payoff, less its regression on the hedges."""
    weights = np.append(np.kron(levels, [1, 0, 0]), -beta)
    covariance, hedges = moments.covariance, np.flatnonzero(np.arange(len(weights)) % 3)
    if not np.isfinite(covariance).all():
        return SampleMean(math.nan, math.inf, moments.count)
    scale = np.sqrt(np.diag(covariance)[hedges]) + 1e-150
    inner = covariance[np.ix_(hedges, hedges)] / np.outer(scale, scale) + 1e-9 * np.eye(len(hedges))
    weights[hedges] = -np.linalg.solve(inner, covariance[hedges] @ weights / scale) / scale
    return SampleMean(float(weights @ moments.mean), math.sqrt(max(weights @ covariance @ weights, 0)), moments.count)


def best_design(ladder: Moments, order: int | None, seconds: Mapping[Any, float]) -> Design:
    """The design that reaches a variance soonest. `seconds` is a sample's cost, by term and by level."""
    whole, covariance = extrapolation(order), ladder.covariance
    plain = math.sqrt(covariance[-1, -1])
    most = covariance[0, -1] / plain**2 if 0 < plain < math.inf else 0.0

    def effort(design: Design) -> float:
        level, beta = design
        cost = abs(beta) * plain * math.sqrt(seconds["plain"])
        if level is None:
            return cost + _hedged(ladder, whole, beta).deviation * math.sqrt(seconds["ladder"])
        own = np.eye(len(whole))[level]
        cost += _hedged(ladder, own, beta).deviation * math.sqrt(seconds[level])
        return cost + _hedged(ladder, whole - own, 0).deviation * math.sqrt(seconds["ladder"])

    betas = [float(f"{share * most:.3g}") for share in (0, 0.25, 0.5, 0.75, 0.9, 0.97, 1)]
    return min((Design(level, beta) for level in (None, *range(3 if order else 0)) for beta in betas), key=effort)


@dataclass(frozen=True, eq=False)
class Accounts:
    """The value and its sources of error, from the moments of each term's samples."""

    order: int | None
    duration: float
    design: Design
    moments: Mapping[str, Moments]
    strata: Array
    """The weight of each stratum of the remainder."""
    unseen: Mapping[str, float] = field(default_factory=dict)
    """For each term, the size of an event that may be too rare for its samples. It counts as having happened once."""
    drawn: bool = False
    """Whether the remainder was measured at only some of the stations."""
    overshoot: float = 0.0
    """The share of the extrapolation's correction that is left out, for a penalty."""
    obstacles: tuple[float, float] = (-math.inf, math.inf)
    """The obstacles at the start, if the runs left them out."""
    stops: bool = False
    """Whether stopped paths add an error of order 1, which an extrapolation of order 2 leaves in."""
    tail: Tail = field(default_factory=Tail)
    truncation: float = 0.0
    """What the horizon leaves out of a steady state."""
    steered: bool = False
    """Whether the surrogate steers the paths. On every mesh it lags by a part of the finest step k, so that the error
    is like (h + k)². What extrapolation leaves of that falls half as fast as the meshes' differences."""

    def chosen(self, waiting: float) -> float:
        """u at the start: the continuation value, clipped to the obstacles there. An infinite value stays so."""
        return float(np.clip(waiting, *self.obstacles)) if math.isfinite(waiting) else waiting

    @cached_property
    def parts(self) -> dict[str, SampleMean]:
        """The independently sampled terms whose means add up to the value."""
        (level, beta), whole, parts = self.design, extrapolation(self.order), {}
        whole += self.overshoot * (np.eye(len(whole))[0] - whole)
        if level is None:
            parts["ladder"] = _hedged(self.moments["ladder"], whole, beta)
        else:
            parts["ladder"] = _hedged(self.moments["ladder"], whole - np.eye(3)[level], 0)
            parts["run"] = _hedged(self.moments["run"], np.ones(1), beta)
        if beta:
            plain = self.moments["plain"]
            parts["plain"] = SampleMean(
                beta * plain.mean[0], abs(beta) * math.sqrt(plain.covariance[0, 0]), plain.count
            )
        if "remainder" in self.moments:
            middle = self.remainder(driver=1, gain=0.5, loss=-0.5).mean
            parts["remainder"] = self.remainder(driver=1, gain=1, loss=-1)._replace(mean=middle)
        return parts

    def remainder(self, absolute: bool = False, **columns: float) -> SampleMean:
        if "remainder" not in self.moments:
            return _ZERO
        moments, weights = self.moments["remainder"], np.array([columns.get(name, 0.0) for name in COLUMNS])
        strata = np.abs(self.strata) if absolute else self.strata
        variance = np.einsum("k,i,kij,j->", strata**2, weights, moments.covariance, weights)
        return SampleMean(float(strata @ moments.mean @ weights), math.sqrt(max(variance, 0)), moments.count)

    @cached_property
    def value(self) -> float:
        return float(sum(part.mean for part in self.parts.values()))

    @property
    def counts(self) -> dict[str, float]:
        return {term: part.samples for term, part in self.parts.items()}

    @cached_property
    def time_error(self) -> tuple[SampleMean, float]:
        """The error of the last extrapolation, and a share of its correction.

        If the meshes' differences fall by the ratio r, that error is the change between two extrapolations over r - 1.
        """
        if self.order is None:
            return _ZERO, 0.0
        ladder, last = self.moments["ladder"], extrapolation(self.order)
        correction, change = (
            _hedged(ladder, last - weights, 0) for weights in (np.eye(3)[0], extrapolation(self.order, 1))
        )
        fine, coarse = (_hedged(ladder, weights, 0) for weights in -np.diff(np.eye(3), axis=0))
        # Noise alone must not pass for slow convergence.
        ratio = (abs(coarse.mean) + _NOISE_ERRORS * coarse.stderr() + 1e-300) / (fine.firm + 1e-305)
        if self.steered and self.order == 2:
            ratio = min(ratio / 2, 2)
        elif ratio > _NOMINAL_SHARE * 2**self.order and not (self.stops and self.order == 2):
            ratio = _FASTEST
        else:
            ratio = min(ratio, 2)
        factor = 1 / (max(ratio, _SLOWEST) - 1)
        error = SampleMean(factor * change.mean, factor * change.deviation, change.samples)
        # Where stopping at once is best, the correction only gives back what one step's wait has lost. What it adds
        # beyond that, no mesh has seen: next to the exercise boundary the errors are not yet linear in the step.
        finest = self.value - correction.mean
        lost = abs(self.chosen(finest) - finest)
        beyond = max(correction.firm - lost, 0.0)
        share = _SHARE_BETWEEN_OBSTACLES if np.isfinite(self.obstacles).all() else _CORRECTION_SHARE[self.order]
        return error, (share + _OVERSHOOT_SHARE * self.overshoot) * beyond + min(beyond, lost)

    @property
    def halving_gain(self) -> float:
        """By how much halving the step lessens a sample's deviation, as the hedges get better."""
        if self.order is None:
            return 1.0
        fine, half, quarter = (
            _hedged(self.moments["ladder"], level, self.design.beta).deviation for level in np.eye(3)
        )
        return max(half / (fine + 1e-300), quarter / (half + 1e-300) if self.design.level is None else 0)

    @cached_property
    def feedback(self) -> float:
        """The share of the driver's remainder that the inner runs may miss, since they lack their own remainders.

        Those act through the change of the tangent from û to u, so this is Grönwall's factor for that change.
        """
        mass = self.remainder(True, mass=1).mean
        if not mass:
            return 0.0
        squares = (self.remainder(True, rate=1), self.remainder(True, push=1))
        rate, push = (math.sqrt(max(square.mean + square.stderr(), 0) / mass) for square in squares)
        # A discount that fades shortens the time in which the change acts, unless the change may undo it.
        time = mass if mass * rate < _SMALL_EXPONENT else max(mass, self.duration)
        return math.expm1(min(_GROWTH_MARGIN * (time * rate + math.sqrt(time / 2) * push), 50))

    @cached_property
    def surrogate_error(self) -> tuple[SampleMean, SampleMean, SampleMean]:
        """The remainder's biases: two that a better surrogate would lessen, and one that more inner samples would."""
        return (
            self.remainder(driver=_REMAINDER_SHARE),
            self.remainder(
                True, magnitude=self.feedback + _BETWEEN_STATIONS * self.drawn, gain=_GAP_SHARE, loss=_GAP_SHARE
            ),
            self.remainder(unresolved=_INNER_BIAS_FACTOR),
        )

    def stderr(self, counts: Mapping[str, float]) -> float:
        noises = [part.stderr(counts[term]) for term, part in self.parts.items()]
        return math.hypot(*noises, *(size / counts[term] for term, size in self.unseen.items() if term in counts))

    def sources(self, counts: Mapping[str, float]) -> dict[str, float]:
        change, share = self.time_error
        return {
            SAMPLING: NOISE_MARGIN * self.stderr(counts) + 1e-13 * abs(self.value),
            "remainder": sum(bias.bound(counts.get("remainder", 1)) for bias in self.surrogate_error),
            "time": math.hypot(change.bound(counts["ladder"]), share),
            RARE: self.missed(counts),
            HORIZON: self.truncation,
        }

    def missed(self, counts: Mapping[str, float]) -> float:
        """The value on paths that are too rare for these counts."""
        level, beta = self.design
        shares = {"ladder" if level is None else "run": abs(1 - beta), "plain": abs(beta)}
        return sum(share * self.tail.missed(counts[term], self.value) for term, share in shares.items() if share)

    @property
    def firm_biases(self) -> dict[str, float]:
        """The biases that more samples would not lessen, keyed by what would."""
        (change, share), (driver, rest, unresolved) = self.time_error, self.surrogate_error
        blur = min(self.remainder(True, blur=1).firm, rest.firm)
        return {
            "time": math.hypot(change.firm, share),
            "surrogate": driver.firm + rest.firm - blur,
            "inner": unresolved.firm + blur,
        }

    @property
    def tangent_run(self) -> float:
        return float(sum(part.mean for term, part in self.parts.items() if term != "remainder"))

    def bounds(self) -> tuple[float, float]:
        """The tangent run, widened by its own errors, is a bound on one side if every remainder has one sign."""
        above, below = (self.remainder(True, **columns).mean > 1e-9 * abs(self.value) for columns in _SIGNS)
        sources = self.sources(self.counts)
        width = NOISE_MARGIN * self.stderr({**self.counts, "remainder": math.inf}) + sources["time"] + sources[RARE]
        width += self.truncation
        lower, upper = self.tangent_run - width, self.tangent_run + width
        if above == below:
            return -math.inf, math.inf
        gap = self.remainder(True, gain=1, loss=1)
        # Where the driver is linear, the gap alone bounds the other side.
        reach = math.inf if self.remainder(True, convex=1, concave=1).mean else gap.mean + NOISE_MARGIN * gap.stderr()
        return (lower, upper + reach) if above else (lower - reach, upper)


_SIGNS: tuple[dict[str, float], ...] = ({"convex": 1, "gain": 1}, {"concave": 1, "loss": 1})
