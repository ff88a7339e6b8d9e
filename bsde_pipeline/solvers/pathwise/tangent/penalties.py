"""A driver that pulls hard on one side of a level and hardly on the other, as λ·max(level - y, 0) does.

That is a right to exercise at the times of a Poisson process. A tangent at û cannot serve it: wherever the penalty
acts, it pins u to the level, so neither the next pass nor the remainder can tell that waiting was worth more. The
driver's flow over a station therefore becomes a condition, which acts on the value of waiting and has a duality gap.
"""

from dataclasses import dataclass

import numpy as np

from bsde_pipeline.arrays import Array, significant
from bsde_pipeline.model.conditions import Conditions
from bsde_pipeline.model.path_schemes import growth_ratio
from bsde_pipeline.solvers.pathwise.tangent.coefficients import Reaction
from bsde_pipeline.solvers.pathwise.tangent.conditions import StationCondition

_STIFF = 25.0
"""The least λ times the duration for a penalty. Below it, a first mesh resolves the driver's own tangent."""
_SLACK = 0.05
"""Each probe's -∂f/∂y must lie within this share of λ from λ or from 0."""
_CLOSING = (32, 4)
"""In units of 1/λ before the horizon: where shorter steps begin, and shorter ones again."""
_MOST_CLOSING = 0.4
"""The longest such stretch, as a share of the duration. Even steps serve as well as a longer one."""


def is_stiff_choice(decays: Array, duration: float) -> bool:
    """Whether -∂f/∂y is either about 0 or about one large λ, at each of some probes."""
    rate = float(decays.max())
    idle, acting = np.abs(decays) < _SLACK * rate, decays > (1 - _SLACK) * rate
    astride = np.count_nonzero(~(idle | acting))  # A probe's difference may span the kink.
    return bool(rate * duration > _STIFF and idle.any() and astride <= _SLACK * len(decays))


@dataclass(frozen=True, eq=False)
class Penalty:
    reaction: Reaction
    rate: float
    """λ."""
    lead: float = 0.0
    """The time for which the penalty must act on a fitted continuation value to give u. Only `simulate` needs it."""

    @classmethod
    def among(cls, reaction: Reaction, decays: Array, duration: float) -> "Penalty | None":
        """The penalty, if the driver is one, given `decays`, the values of -∂f/∂y at probes."""
        found = is_stiff_choice(decays, duration) and not reaction.uses_gradient
        return cls(reaction, float(decays.max())) if found else None

    def flow(self, conditions: Conditions, time: float, weight: float) -> "PenaltyFlow":
        return PenaltyFlow(conditions, None, time, False, frozenset(), self.reaction, weight)

    def layers(self, start: float, horizon: float, x: Array, payoffs: Array) -> list[float]:
        """The ends of the short stretches before the horizon, if the penalty acts on `payoffs`, which is g at x.

        Paths diffuse while it closes the gap to g, which costs a value of order 1/λ. Longer steps all miss that alike.
        """
        decays = -self.reaction.tangent(horizon, x, payoffs, np.zeros(x.shape)).rate
        if not (decays > _SLACK * self.rate).any():
            return []
        widths = [significant(multiple / self.rate, 2) for multiple in _CLOSING]
        return [*(horizon - width for width in widths if width < _MOST_CLOSING * (horizon - start)), horizon]

    def overshoot(self, step: float) -> float:
        """The share of a first-order extrapolation's correction that goes too far.

        Long steps extrapolate to exercise at any time, and Poisson's dates lose as much as regular ones 2/λ apart.
        Short steps have errors of the first and the second order, for which that share is 0 and 2/3.
        """
        return 1 / (2 + self.rate * step / 2)


@dataclass(frozen=True, eq=False)
class PenaltyFlow(StationCondition):
    """The driver's flow over a station's weight. One exponential step is exact on either side of the level."""

    reaction: Reaction
    weight: float

    def before(self, states: list[Array], after: Array) -> Array:
        kept, paid = self.tangent(states, after, 0.0)
        return paid + kept * after

    def tangent(self, states: list[Array], after: Array, size: float) -> tuple[Array, Array]:
        value, rate, *_ = self.reaction.tangent(self.time, states[-1], after, np.zeros(states[-1].shape))
        duration = self.weight * growth_ratio(np.minimum(rate * self.weight, 1))
        return 1 + rate * duration, (value - rate * after) * duration

    def slope_bound(self, kept: Array | float) -> Array:
        return np.asarray(np.maximum(kept, 1.0))

    @property
    def chooses(self) -> bool:
        return True
