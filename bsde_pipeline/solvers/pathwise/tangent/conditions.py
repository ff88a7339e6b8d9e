"""The step condition at one instant, as a function of the value after it, and its tangent."""

from dataclasses import dataclass

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.model.conditions import Conditions
from bsde_pipeline.model.motion import Motion
from bsde_pipeline.problem.conditions import Event
from bsde_pipeline.solvers.pathwise.tangent.coefficients import Field

_NUDGE = 1e-7
_STEEPEST = 1e3
"""A difference that is steeper than this has met a jump."""


@dataclass(frozen=True, eq=False)
class StationCondition:
    motion: Motion
    time: float
    events: tuple[Event, ...]
    lower: Field | None
    upper: Field | None

    @property
    def chooses(self) -> bool:
        """Whether its tangent may depend on the surrogate."""
        return self.lower is not None or self.upper is not None or any(event.value for event in self.events)

    def steepest(self, kept: Array | float) -> Array:
        """The share of a later advantage that a better policy may keep, where this one keeps `kept`."""
        return np.where(kept == 0, 1.0, np.abs(kept))

    def states(self, x: Array) -> list[Array]:
        """X before each event, and after the last."""
        states, dynamics = [x], self.motion.dynamics
        for event in self.events:
            if event.state is not None:
                x = dynamics.confine(Conditions(dynamics.problem).jump(event, x))
            states.append(x)
        return states

    def before(self, states: list[Array], after: Array) -> Array:
        """u before the instant, from u after it, of shape (m, n)."""
        y = self._clipped(states[-1], after)
        for event, x in zip(self.events[::-1], states[-2::-1], strict=True):
            y = Conditions(self.motion.dynamics.problem).paid(event, x[:, None], y)
        return np.broadcast_to(self._clipped(states[0], y) if self.events else y, after.shape)

    def _clipped(self, x: Array, y: Array) -> Array:
        y = y if self.lower is None else np.maximum(y, self.lower(self.time, x))
        return y if self.upper is None else np.minimum(y, self.upper(self.time, x))

    def tangent(self, states: list[Array], after: Array, size: float) -> tuple[Array, Array]:
        """(kept, paid), such that u before is about paid + kept·(u after). For an exercise right, this is a policy."""
        if not self.events:
            value = self.before(states, after[None])[0]
            kept = (value == after).astype(float)
        else:
            nudge = _NUDGE * (np.abs(after) + size)
            value, nudged = self.before(states, np.stack([after, after + nudge]))
            kept = ((nudged - value) / nudge).round(6)
            kept = np.where(np.abs(kept) < _STEEPEST, kept, 0.0)
        return kept, value - kept * after
