"""Compare a main pass with trial passes in which one thing is changed.

Trials share the main pass's seed, so that little noise enters their differences from it.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from bsde_pipeline.analysis.region import probes
from bsde_pipeline.arrays import Array, Function
from bsde_pipeline.control.chains import LONE, completed
from bsde_pipeline.control.outcome import Outcome
from bsde_pipeline.control.plan import Plan
from bsde_pipeline.problem.functions import UserFunction

MAIN = "main"
"""The name of the main pass, among its trials."""

SAFETY = 1.2
"""On an extrapolated error, which is right only in the limit."""

_PROBES = 4096
_USUAL_NOISE = 2
"""Standard deviations: the gap that noise alone leaves between passes with other random numbers."""
_UNSEEN_SHARE, _MOST_UNSEEN = 0.8, 1.6
"""With two passes no order shows. This share of the method's is assumed, up to that order."""
_LEAST_ORDER = 0.8
"""Gaps that fall more slowly than this are mostly other errors, and would extrapolate to no useful bound."""
_HIGH_ORDER = 3
"""From this order, the coarser gap may peak elsewhere, in a higher term, and flatter the order by one."""
_ORDER_DISCOUNT = 0.9
"""An order seen on coarse passes is trusted to this share."""


class Luck(NamedTuple):
    """A gap that is `gain` times smaller than the method's order allows may be a cancellation, and counts more."""

    gain: float
    most: float

    def factor(self, unexplained: float) -> float:
        """Far beyond, it is likelier that the coarsest pass was wild, so the factor grows slowly after 2."""
        excess = max(unexplained / self.gain, 1)
        return min(excess, 2 * (excess / 2) ** 0.25, self.most)


_USUAL_LUCK, NO_LUCK = Luck(4, 2), Luck(1, 1)


class Measured(NamedTuple):
    error: float
    order: float = 2.0
    """How fast the error was seen to fall under refinement. On a sparse grid, per level as a power of 2."""
    steeper: float = 0.0
    """By how much more the gaps fell than the bar may believe."""


class Earlier(NamedTuple):
    """The main pass before this one, which shows what the last refinement gained."""

    plan: Plan
    found: Mapping[str, Measured]


@dataclass(frozen=True)
class Comparison:
    """What each pass makes of one quantity on points all over the domain. A pass that failed is missing."""

    plan: Plan
    main: Outcome
    tried: Mapping[str, Plan]
    results: Mapping[str, Outcome]
    values: Mapping[str, Array]
    noise: Array
    """The standard deviation of the main pass's values."""
    of_start: bool = True
    """Whether the quantity is u(0, ·)."""
    earlier: Earlier | None = None

    @classmethod
    def at_start(cls, plan: Plan, main: Outcome, tried: Mapping[str, Plan], results: Mapping[str, Outcome]) -> Self:
        results = {
            name: _resampled(tried[name], each, plan.grid.fit(main.u)) if tried[name].discretisation.resampled else each
            for name, each in results.items()
        } | completed(plan, main, results)
        tried = {**tried, **{name: tried[lone] for name, lone in LONE.items() if lone in tried}}
        inside = plan.grid.points[:, plan.in_domain]
        stride = max(1, inside.shape[1] // _PROBES)
        between = (inside[:, 1:] + inside[:, :-1])[:, ::stride] / 2  # Cells may be narrower than the probes' spacing.
        x = np.hstack([probes(plan.analysis.domain, _PROBES), inside[:, ::stride], between])
        values = {name: start_of(tried[name], outcome)(x) for name, outcome in results.items()}
        values[MAIN] = start_of(plan, main)(x)
        return cls(plan, main, tried, results, values, main.noise([plan.grid.fit(each)(x) for each in main.replicates]))

    def gap(self, one: str, other: str, noisy: bool = False) -> float:
        """The largest difference between two passes; less the usual noise, if they share no random numbers."""
        if one not in self.values or other not in self.values:
            return math.inf
        return float(np.abs(self._difference(one, other, noisy)).max())

    def pointwise(self, seen: Measured, trials: tuple[str, str], ratio: float, order: float) -> Measured:
        """An error from the largest gaps, raised to what the gaps at each point show, if that is more."""
        if not self.values.keys() >= set(trials):
            return seen
        near, far = (self._difference(*pair, self.main.variance > 0) for pair in pairwise((MAIN, *trials)))
        errors, worst = [seen.error, SAFETY * np.abs(two_terms(near, far, ratio, order)).max()], np.abs(near).argmax()
        if order >= _HIGH_ORDER:
            there = abs(float(near.flat[worst])), abs(float(far.flat[worst]))
            errors.append(extrapolate(*there, ratio, order, order - 1, NO_LUCK).error)
        return seen._replace(error=float(np.max(errors)))

    def _difference(self, one: str, other: str, noisy: bool) -> Array:
        difference = self.values[other] - self.values[one]
        noise = _USUAL_NOISE * self.noise if noisy else 0
        return difference - np.clip(difference, -noise, noise)


def _resampled(trial: Plan, outcome: Outcome, start: Function) -> Outcome:
    u, profile = start(trial.grid.points), outcome.profile.copy()
    profile[0, 1:] = trial.grid.fit(u)(trial.watched)
    return replace(outcome, u=u, continuation=u, profile=profile)


def start_of(plan: Plan, outcome: Outcome) -> Function:
    """As `evaluate` will give it, which can apply an event at time 0 only if that is a formula."""
    conditions = plan.analysis.conditions
    events = conditions.events.get(0.0, [])
    if any(isinstance(each, UserFunction) for event in events for each in (event.state, event.value)):
        return plan.grid.fit(outcome.u)
    return conditions.before(0.0, plan.grid.fit(outcome.continuation))


def two_terms(near: Array, far: Array, ratio: float, order: float) -> Array:
    """The error of the finest of three passes, if it is a term of this order plus one of the next.

    Where the two have opposite signs, the error turns as the passes get finer, and the last gap says nothing of it.
    """
    first, second = ratio**order, ratio ** (order + 1)
    return np.asarray(((first + second - 1) * near - far) / ((first - 1) * (second - 1)))


def extrapolate(
    near: float,
    far: float,
    ratio: float,
    best_order: float,
    least_order: float = _LEAST_ORDER,
    luck: Luck = _USUAL_LUCK,
    trust: float = 1.0,
) -> Measured:
    """The error of the finest of three passes, from the gap to the next (`near`) and from that to the coarsest.

    The gaps' ratio shows the order, which is trusted only up to the method's own, and only to the share `trust`.
    """
    best = ratio**best_order
    if not math.isfinite(far) or near == 0:
        return Measured(SAFETY * near / (ratio ** min(_UNSEEN_SHARE * best_order, _MOST_UNSEEN) - 1))
    gain, trusted = (min(max((far / near) ** share, ratio**least_order), best) for share in (1, trust))
    error = SAFETY * luck.factor(far / near / best) * near / (trusted**_ORDER_DISCOUNT - 1)
    return Measured(error, math.log(gain, ratio), math.log(max(far / near / best, 1), ratio))
