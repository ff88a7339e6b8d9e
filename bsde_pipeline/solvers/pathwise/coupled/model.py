"""A system, or an equation with jumps, as the regression method's tasks see it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.errors import InputError, place
from bsde_pipeline.model.barriers import Barriers
from bsde_pipeline.model.motion import Motion
from bsde_pipeline.model.system import System
from bsde_pipeline.solvers.pathwise.coupled.reactions import Reactions, affine_part, unknowns_read
from bsde_pipeline.solvers.pathwise.tangent.conditions import StationCondition
from bsde_pipeline.solvers.pathwise.tangent.point_model import PointModel

_MATRIX_VALUES = 2**19
"""The most entries of the coupling's matrices in a block of paths."""


@dataclass(frozen=True, eq=False, kw_only=True)
class SystemModel(PointModel):
    """The fields of a `PointModel` are those of the unknown that is estimated. But `obstacles` holds those of all."""

    own: int
    reactions: Reactions
    groups: tuple[tuple[int, ...], ...]
    """The unknowns that move and jump alike, and so share their paths."""
    importance: Array
    """The scale of what each unknown passes on to those that read it. A path changes its group in proportion to it."""
    usual: Array
    """Shape (times, m): the drivers' flow from the median of g, at even times from the start to the horizon."""
    growth: Array
    """Shape (m, m): about the most that a change of each unknown (column) does to each (row), next to that flow."""
    curved_jumps: tuple[tuple[int, int], ...]
    """The unknown and the number of each jump whose value is not seen to be linear in the unknowns."""
    jump_rate: float
    """A high rate of jumps, among those that pilot paths met."""

    def seen_from(self, own: int) -> "SystemModel":
        return replace(
            self, own=own, motion=self.motions[own], conditions=self.system.conditions[own], size=float(self.sizes[own])
        )

    @property
    def system(self) -> System:
        return self.reactions.system

    @property
    def motions(self) -> tuple[Motion, ...]:
        return self.reactions.motions

    @property
    def sizes(self) -> Array:
        return self.reactions.sizes

    @property
    def unknowns(self) -> int:
        return len(self.sizes)

    @property
    def clouds(self) -> int:
        return len(self.groups)

    @cached_property
    def membership(self) -> Array:
        """Shape (groups, m): 1 for the unknowns of each group."""
        return np.array([np.isin(np.arange(self.unknowns), members) for members in self.groups], float)

    @cached_property
    def all_barriers(self) -> tuple[Barriers, ...]:
        """Of each unknown, if the problem has faces or a region."""
        return tuple(filter(None, map(Barriers.of, self.system.conditions)))

    @cached_property
    def decides(self) -> bool:
        values = (event for equation in self.system.equations for event in equation.events if event.value)
        return self.has_obstacle or any(event.name not in self.linear_events for event in values)

    @property
    def fits_each_mesh(self) -> bool:
        return self.has_obstacle or self.reactions.reads_other_gradients

    @property
    def is_linear(self) -> bool:
        return not (self.reactions.inexact or self.curved_jumps)

    @cached_property
    def sloped(self) -> tuple[int, ...]:
        """The unknowns on whose gradient a remainder depends."""
        return tuple(sorted(set().union(*map(self.reactions.gradients_read, self.reactions.inexact))))

    @property
    def is_steered(self) -> bool:
        return bool(self.sloped)

    @property
    def is_controlled(self) -> bool:
        return False

    @property
    def width(self) -> int:
        return max(motion.width for motion in self.motions)

    @property
    def block(self) -> int:
        return min(super().block, max(_MATRIX_VALUES // self.unknowns**2, 32))

    @cached_property
    def views(self) -> float:
        """Each kind of jump takes two more looks, and one for each jump that a path makes."""
        kinds = max(len(equation.jumps) for equation in self.system.equations)
        return self.unknowns * (1 + kinds * (3 + self.jump_rate * (self.horizon - self.start) / 8))

    @cached_property
    def calls(self) -> float:
        kinds = sum(len(self.system.equations[members[0]].jumps) for members in self.groups)
        rounds = 1 + self.jump_rate * (self.horizon - self.start) / 32
        return 1.5 + 1.8 * self.unknowns + self.clouds + kinds * (5 + 2 * self.unknowns) * rounds

    def noise(self, own: int) -> float:
        """An unknown's volatility at the start, summed over the axes in units of their `spread`."""
        return float((self.motions[own].dynamics.spread(self.start, self.starts(1))[:, 0] / self.spread).sum())

    @cached_property
    def noisiest(self) -> int:
        return max(range(self.unknowns), key=self.noise)

    def jump_reads(self, own: int, number: int) -> list[int]:
        """The unknowns on which the value of a jump depends, where it lands."""
        value = self.system.equations[own].jumps[number].value
        return [own] if value is None else [read for _, read in unknowns_read(value.uses, own).values()]

    def condition_at(self, time: float, opening: bool) -> "SystemCondition | None":
        condition = SystemCondition(self.conditions, self._limits, time, opening, self.linear_events, self.reactions)
        return condition if condition.events or self.obstacles else None

    @cached_property
    def _limits(self) -> Array | None:
        """The box that holds the limits of every group."""
        boxes = [motion.dynamics.limits for motion in self.motions]
        if any(box is None for box in boxes):
            return None
        return np.column_stack([np.array(boxes)[..., 0].min(axis=0), np.array(boxes)[..., 1].max(axis=0)])

    def payoffs(self, x: Array) -> Array:
        """All unknowns just before the horizon."""
        states = self.conditions.states(self.horizon, x, self._limits)
        return self.system.before(self.horizon, lambda _: self.system.terminal(states[-1]))(x)

    def room(self, t: float, x: Array) -> Array:
        return np.min([PointModel.room(self.seen_from(members[0]), t, x) for members in self.groups], axis=0)

    def require_within(self, own: int, x: Array, cause: str) -> None:
        """Refuse points beyond a boundary of an unknown's dynamics, at which its discrete paths are held."""
        limits = self.motions[own].dynamics.limits
        if limits is None:
            return
        beyond = np.maximum(limits[:, :1] - x, x - limits[:, 1:]) > 1e-6 * self.spread[:, None]
        if beyond.any():
            axis, lane = np.argwhere(beyond)[0]
            raise InputError(
                f"{cause} takes paths to {place(None, x[:, lane])}, across a boundary at which the noise of x[{axis}] "
                "vanishes or ceases to exist. 'estimate' cannot follow them. Keep them inside, or use 'bsde solve'."
            )


@dataclass(frozen=True, eq=False)
class SystemCondition(StationCondition):
    """The step condition of all unknowns at one station. Values have the shape (m, n)."""

    reactions: Reactions

    @cached_property
    def choosers(self) -> Array:
        """For each unknown, whether its tangent may depend on the surrogate."""
        own = (
            StationCondition(conditions, None, self.time, self.opening, self.linear)
            for conditions in self.reactions.system.conditions
        )
        return np.array([condition.chooses for condition in own])

    @property
    def chooses(self) -> bool:
        return bool(self.choosers.any())

    @cached_property
    def couples(self) -> bool:
        return self.opening and self.reactions.system.couples_at(self.time)

    def before(self, states: list[Array], after: Array) -> Array:
        system = self.reactions.system
        if self.opening:
            return system.before(self.time, lambda _: after)(states[0])
        time = system.side(self.time, -1)
        return np.array(
            [own.between_obstacles(time, states[0], y) for own, y in zip(system.conditions, after, strict=True)]
        )

    def tangent(self, states: list[Array], after: Array, size: float) -> tuple[Array, Array]:
        return affine_part(lambda y: self.before(states, y), after, self.reactions.sizes, self.couples)
