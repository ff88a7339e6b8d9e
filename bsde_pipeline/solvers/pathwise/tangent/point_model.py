"""The problem as the regression method's tasks see it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.model.barriers import Barriers
from bsde_pipeline.model.conditions import Conditions
from bsde_pipeline.model.motion import Motion
from bsde_pipeline.problem.conditions import Event
from bsde_pipeline.solvers.pathwise.sampling.guide import Guide
from bsde_pipeline.solvers.pathwise.surrogate.features import Feature
from bsde_pipeline.solvers.pathwise.surrogate.index import Chart
from bsde_pipeline.solvers.pathwise.tangent.coefficients import Field, Reaction
from bsde_pipeline.solvers.pathwise.tangent.conditions import StationCondition
from bsde_pipeline.solvers.pathwise.tangent.penalties import Penalty

_BLOCK_VALUES = 40_000
"""Entries of x in a block of paths: enough to hide Python's cost per call, and few enough to stay in the cache."""
_FARTHEST_ROOM = 2.0
"""In deviations of the paths: how far a region's wall is looked for."""


@dataclass(frozen=True, eq=False)
class PointModel:
    """The problem from one starting point, with what pilot paths found."""

    start: float
    x: Array  # (d,)
    motion: Motion
    reaction: Reaction
    terminal: Field
    obstacles: tuple[Field, ...]
    """The evaluators that `conditions` uses for the obstacles that the problem has."""
    conditions: Conditions
    features: tuple[Feature, ...]
    chart: Chart
    size: float
    """The scale of u."""
    spread: Array
    """Each coordinate's standard deviation at the horizon. It is never 0."""
    linear_events: frozenset[str]
    """The names of the events whose value is seen to be linear in y."""
    dated_events: frozenset[str]
    """The names of the events whose value may change abruptly from one date to the next."""
    penalty: Penalty | None = None
    """A stiff penalty, if the driver is one. `reaction` is then 0."""
    guide: Guide | None = None
    """What sends paths to their value, if plain ones seldom meet it."""

    @property
    def horizon(self) -> float:
        return self.motion.dynamics.problem.horizon

    @cached_property
    def events(self) -> tuple[Event, ...]:
        """The events from the start on."""
        return tuple(event for event in self.conditions.problem.events if event.time >= self.start)

    @cached_property
    def barriers(self) -> Barriers | None:
        return Barriers.of(self.conditions)

    @property
    def has_obstacle(self) -> bool:
        """Whether an obstacle or a penalty acts at every station."""
        return bool(self.obstacles) or self.penalty is not None

    @property
    def fits_each_mesh(self) -> bool:
        """Whether the surrogate's own error in time counts at first order, so that meshes cannot share one."""
        return self.has_obstacle

    @cached_property
    def decides(self) -> bool:
        """Whether the tangent of a condition may depend on the surrogate."""
        return self.has_obstacle or any(event.value and event.name not in self.linear_events for event in self.events)

    @property
    def defers_first_choice(self) -> bool:
        """Whether runs leave out the obstacles at the start, which are then applied to the extrapolated value.

        Stopping at once on every mesh would hide the error in time.
        """
        return self.has_obstacle and all(event.time != self.start for event in self.events)

    @cached_property
    def first_obstacles(self) -> tuple[float, float]:
        """The bounds that the obstacles set on u at the start, if runs leave them out. Else infinite."""
        free = np.array([[-np.inf], [np.inf]])
        lower, upper = self.conditions.across(self.start, [self.starts(1)], free) if self.defers_first_choice else free
        return float(lower[0]), float(upper[0])

    @property
    def unknowns(self) -> int:
        return 1

    @property
    def clouds(self) -> int:
        """The number of groups of unknowns that each need paths of their own."""
        return 1

    @property
    def width(self) -> int:
        """Normals per step."""
        return self.motion.width

    @property
    def views(self) -> float:
        """How many times a path evaluates a fit at one station."""
        return 1.0

    @property
    def calls(self) -> float:
        """The fixed cost of a station, over that for a single equation without jumps."""
        return 1.0

    @property
    def is_linear(self) -> bool:
        """Whether the tangent leaves no remainder, except at a condition."""
        return self.reaction.linear

    @property
    def is_controlled(self) -> bool:
        """Whether the payoff after one exact step to the horizon can serve as a control variate, at little cost."""
        free = self.barriers is None and self.guide is None and all(event.state is None for event in self.events)
        return self.motion.scheme == "exact" and free

    @property
    def needs_surrogate(self) -> bool:
        """Whether the tangent depends on a surrogate. Otherwise one only hedges."""
        return self.decides or not self.is_linear

    @property
    def is_steered(self) -> bool:
        """Whether the paths' drift may depend on the surrogate."""
        return self.reaction.uses_gradient and not self.reaction.linear

    @property
    def is_smooth(self) -> bool:
        """Whether g is seen to have no kink or discontinuity."""
        return self.terminal.graph is not None and self.terminal.graph.is_smooth

    @property
    def block(self) -> int:
        """The number of paths that are stepped together."""
        problem = self.motion.dynamics.problem
        full = len(problem.diffusion.shape) == 2 and "x" in problem.diffusion.uses
        return min(max(_BLOCK_VALUES // (len(self.x) ** 2 // 8 + 1 if full else self.motion.width), 32), 4096)

    def starts(self, count: int) -> Array:
        return np.repeat(self.x[:, None], count, axis=1)

    def condition_at(self, time: float, opening: bool) -> StationCondition | None:
        """The condition at a station, or None if nothing acts there."""
        if self.penalty is not None:
            return self.penalty.flow(self.conditions, time, self.penalty.lead) if time < self.horizon else None
        condition = StationCondition(self.conditions, self.motion.dynamics.limits, time, opening, self.linear_events)
        return condition if condition.events or self.obstacles else None

    def payoff(self, x: Array) -> Array:
        """u just before the horizon."""
        states = self.conditions.states(self.horizon, x, self.motion.dynamics.limits)
        return self.conditions.across(self.horizon, states, self.terminal(self.horizon, states[-1]))

    def room(self, t: float, x: Array) -> Array:
        """How far each coordinate may move either way and still be where u is defined."""
        room, limits = np.where(self.motion.lognormal[:, None], np.abs(x), np.inf), self.motion.dynamics.limits
        if limits is not None:
            room = np.minimum(room, np.minimum(x - limits[:, :1], limits[:, 1:] - x))
        if self.barriers is not None:
            room = np.minimum(room, self.barriers.room(t, x, _FARTHEST_ROOM * self.spread))
        return np.maximum(room, 0)
