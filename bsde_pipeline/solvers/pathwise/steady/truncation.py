"""What a finite horizon leaves out of a steady state.

Nothing depends on time, so the stations from a quarter to a half of the horizon can be walked again and again, with a
tangent that is all but steady. Stopping at the time t then errs by no more than the weight of g at t, plus that of all
later payments. No obstacle stops these paths, and its value counts at every later time. The paths are resampled by
their weight after each step, so a weight far below one path's is measured too.
"""

import math
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.model.elementary import normals
from bsde_pipeline.solvers.pathwise.coupled.bundle import PAID, Bundle
from bsde_pipeline.solvers.pathwise.coupled.scheme import SystemScheme
from bsde_pipeline.solvers.pathwise.tangent.scheme import TangentScheme
from bsde_pipeline.streams import Streams

PATHS, PERIODS = 512, 48
"""A period is a quarter of the horizon. No more than so many are walked."""
_FADED = 1e-4
"""The walk ends once the weight and the payments have fallen to this share of what they were at the horizon."""
_SLOWEST = 0.95
"""What falls by less than this factor in a period is not taken to converge."""
_ABRUPT = 0.02
_LITTLE_MET = 3.0
_SAFETY = 2.0
"""It covers the noise, the coarse steps, and a tangent that is only that of a surrogate."""


class Truncation(NamedTuple):
    """Each array has an entry for each period."""

    weights: Array
    held: Array
    paid: Array
    """The weight at its end, the size of g then, and that of its payments. Both sizes are weighted."""

    @property
    def ratio(self) -> float:
        """The factor by which the slower of the two falls in a period, over the later half of the walk."""
        half = len(self.weights) // 2
        pairs = ((row[-half:].sum(), row[-2 * half : -half].sum()) for row in (self.weights, self.held + self.paid))
        return float(max(late / early if early else 0.0 for late, early in pairs) ** (1 / half))

    @property
    def has_grown(self) -> bool:
        return bool(self.weights[-1] > 2 * min(self.weights[len(self.weights) // 2], 1))

    @property
    def is_slow(self) -> bool:
        """Whether the weight has neither clearly grown, nor clearly faded over the later half of the walk."""
        return not self.has_grown and bool(self.weights[-1] > 0.1 * self.weights[len(self.weights) // 2])

    def beyond(self, periods: int) -> float:
        """A bound on the error of a horizon of so many periods."""
        if not (ratio := self.ratio) < _SLOWEST:
            return math.inf
        rest = (self.held[-1] + self.paid[-1]) * ratio ** max(periods - len(self.held), 1) / (1 - ratio)
        return _SAFETY * float(self.held[periods - 1 :].sum() + self.paid[periods:].sum() + rest)

    def holding(self, size: float) -> "Truncation":
        """For paths that are worth this much whenever they are stopped."""
        return self._replace(held=size * self.weights, paid=0 * self.paid)

    def unseen(self, value: float) -> float:
        """|u| if the walk has met little of it, as for a narrow source, and else 0. Later paths may be worth as much."""
        return abs(value) if abs(value) > _LITTLE_MET * (self.held.sum() + self.paid.sum()) else 0.0

    def periods_for(self, error: float, unseen: float) -> float:
        """The fewest periods that keep the error within this, also that of a payment of the size `unseen`.

        One is too few, unless the weight fades within it.
        """
        if math.isinf(self.beyond(1)):
            return math.inf
        rare = self.holding(unseen)
        least = 1 + int(self.weights[1] > _ABRUPT * self.weights[0])
        return next(k for k in count(least) if self.beyond(k) + rare.beyond(k) <= error)


class _Population(NamedTuple):
    x: Array
    weights: Array
    """Shape (unknowns, n)."""
    group: Array

    def resampled(self, scores: Array, rng: np.random.Generator) -> "_Population":
        """Systematically, in proportion to these scores."""
        totals = np.cumsum(scores)
        chosen = np.searchsorted(totals, (np.arange(PATHS) + rng.random()) * (totals[-1] / PATHS)).clip(max=PATHS - 1)
        weights = self.weights[:, chosen] * (totals[-1] / PATHS / scores[chosen])
        return _Population(self.x[:, chosen], weights, self.group[chosen])


@dataclass(frozen=True, eq=False)
class Continuation:
    """The task that walks on beyond the horizon."""

    scheme: TangentScheme

    def __call__(self, streams: Streams) -> Truncation:
        scheme, model, rng = self.scheme, self.scheme.model, streams.generator()
        quarter, half = np.searchsorted(scheme.mesh.times, [model.horizon / 4, model.horizon / 2]) + 1
        paths, sizes, rows = *self._first(rng), []
        for period in range(PERIODS):
            paid = 0.0
            for k in range(quarter, half) if period else range(quarter):
                earlier, (paths, payments) = paths, self._stepped(paths, k, rng)
                if not paths.weights.any():  # Less is left than one path could show.
                    paths = earlier._replace(weights=earlier.weights / PATHS)
                masses = (np.abs(paths.weights) * sizes).sum(axis=0)
                held = np.abs(paths.weights * self._payoffs(paths.x)).sum(axis=0)
                paid, values = paid + np.abs(payments).mean(), held + np.abs(payments) * (masses > 0)
                # Where the value grows along rare paths, those must be the ones that go on.
                paths = paths.resampled(masses / masses.sum() + (values / values.sum() if values.any() else 0), rng)
            rows.append((masses.mean(), held.mean(), paid))
            faded = period > 4 and (np.array(rows[-1]) <= _FADED * np.max(rows[3:], axis=0)).all()
            if faded or not 1e24 > rows[-1][0] > 1e-48:
                break
        return Truncation(*np.array(rows + rows[-1:] * (len(rows) < 2)).T)

    def _first(self, rng: np.random.Generator) -> tuple[_Population, Array]:
        """The paths at the start, and each unknown's size over that of the one that is estimated."""
        scheme, x = self.scheme, self.scheme.model.starts(PATHS)
        if not isinstance(scheme, SystemScheme):
            return _Population(x, np.ones((1, PATHS)), np.zeros(PATHS, int)), np.ones((1, 1))
        bundle = scheme.bundle(x, [scheme.model.own], scheme.keys(rng, PATHS))
        return _Population(x, bundle.weights[0], bundle.group), scheme.model.sizes[:, None] / scheme.model.size

    def _payoffs(self, x: Array) -> Array:
        scheme = self.scheme
        return scheme.model.payoffs(x) if isinstance(scheme, SystemScheme) else scheme.model.payoff(x)

    def _stepped(self, paths: _Population, k: int, rng: np.random.Generator) -> tuple[_Population, Array]:
        """From a station to the next, with each path's weighted payments."""
        scheme, (x, weights, group) = self.scheme, paths
        noise = normals(rng, scheme.model.width, PATHS) if scheme.mesh.stations[k].step else None
        if isinstance(scheme, SystemScheme):
            bundle = Bundle.of(x, group.copy(), weights[None], scheme.keys(rng, PATHS))
            scheme.advance(k, bundle, scheme.meet(k, bundle, False)[1], noise)
            return _Population(bundle.x, bundle.weights[0], bundle.group), bundle.totals[PAID, 0]
        arrival = scheme.arrive(k, x, scheme.model.penalty is not None)
        leg = scheme.leave(k, arrival.x, arrival.view, noise)
        paid = weights[0] * (arrival.paid + arrival.kept * leg.paid)
        return _Population(leg.x, weights * arrival.kept * leg.growth, group), paid
