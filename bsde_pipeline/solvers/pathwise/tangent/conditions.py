"""The tangent of the step condition at one station, as a function of the continuation value."""

from dataclasses import dataclass

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.model.conditions import Conditions
from bsde_pipeline.problem.conditions import Event

_NUDGE = 1e-7
_STEEPEST = 1e3
"""A difference quotient above this has met a discontinuity, and counts as 0."""


@dataclass(frozen=True, eq=False)
class StationCondition:
    """The part of the step condition that acts at one station."""

    conditions: Conditions
    limits: Array | None
    """Shape (d, 2): the box within which events leave a path."""
    time: float
    opening: bool
    """Whether the station opens a stretch, and so takes the whole condition, with its events.

    Any other station lies just before its time and within the faces, so that only the obstacles act there.
    """
    linear: frozenset[str]
    """The names of the events whose value is seen to be linear in y, like a coupon."""

    @property
    def events(self) -> list[Event]:
        return self.conditions.events.get(self.time, []) if self.opening else []

    @property
    def chooses(self) -> bool:
        """Whether its tangent may depend on the surrogate."""
        problem = self.conditions.problem
        return bool(problem.obstacle or problem.upper_obstacle) or any(
            event.value and event.name not in self.linear for event in self.events
        )

    def slope_bound(self, kept: Array | float) -> Array:
        """A bound on the slope that a better policy may have in the continuation value, where this one has `kept`."""
        return np.where(kept == 0, 1.0, kept)

    def states(self, x: Array) -> list[Array]:
        """X before each event, and after the last."""
        return self.conditions.states(self.time, x, self.limits) if self.opening else [x]

    def before(self, states: list[Array], after: Array) -> Array:
        """u before the condition, from the continuation value `after`, of shape (..., n)."""
        if self.opening:
            return self.conditions.across(self.time, states, after)
        return self.conditions.between_obstacles(self.conditions.side(self.time, -1), states[0], after)

    def tangent(self, states: list[Array], after: Array, size: float) -> tuple[Array, Array]:
        """(kept, paid), such that u before is about paid + kept·(u after). For an exercise right, this is a policy."""
        if not self.events:
            value = self.before(states, after)
            kept = (value == after).astype(float)
        else:
            nudge = _NUDGE * (np.abs(after) + size)
            value, nudged = self.before(states, np.stack([after, after + nudge]))
            kept = ((nudged - value) / nudge).round(6)
            kept = np.where(np.abs(kept) < _STEEPEST, kept, 0.0)
        return kept, value - kept * after
