"""The non-local term rate·E[value - u] of one unknown's jumps, on the nodes of one mesh.

The mean over the marks is a quadrature, whose nodes grow as the root of the mesh's cells. u is read where a jump lands
by cubics along the axes that it moves. Beyond the box, u is taken to rise as it did at the horizon.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from bsde_pipeline.analysis.survey import Survey
from bsde_pipeline.arrays import Array, Function, clipped
from bsde_pipeline.errors import NonFiniteError
from bsde_pipeline.grids.stencils import lagrange_weights
from bsde_pipeline.problem.finite import finite_or_zero
from bsde_pipeline.problem.jumps import Jump
from bsde_pipeline.problem.laws import Rule
from bsde_pipeline.problem.unknowns import others_read

_SPACING = 4.0
"""Of the rule for the marks, in deviations, times the root of the cells. The rule converges faster than any power, but
for a layer at each kink, whose error then falls with the square of the cells."""
_WIDEST_SPACING = 1.0


def rule_for(jump: Jump, cells: int) -> Rule:
    """For a level with so many on its longest axis. A trial on a wider box keeps the rule, or it would measure that."""
    return jump.rule(min(_SPACING / math.sqrt(cells + 1), _WIDEST_SPACING))


class _Landings(NamedTuple):
    """u where the jumps land is matrix·u + beyond, of shape (marks, nodes); or the mean of that, if that is all."""

    matrix: csr_array
    beyond: dict[int, Array]
    """By unknown."""
    stopped: Array
    """Which of them are absorbed by a face or a wall, and whose rows of the matrix are then left out."""
    x: Array
    """Where those lie."""


class JumpTerm:
    def __init__(
        self,
        survey: Survey,
        own: int,
        jump: Jump,
        knots: tuple[Array, ...],
        shape: tuple[int, ...],
        x: Array,
        cells: int,
    ) -> None:
        """`shape` counts the nodes x, of which a periodic axis has one fewer than it has knots."""
        self._survey, self._own, self._jump, self._knots, self._shape, self._x = survey, own, jump, knots, shape, x
        marks, self._weights = rule_for(jump, cells)
        self._marks = marks[..., None]
        uses = jump.value.uses if jump.value else frozenset()
        self._read = [own, *(number for _, number in others_read(uses).values())]
        self._moves_in_time = any(one and "t" in one.uses for one in (jump.state, survey.system.equations[own].inside))
        self._time = math.nan
        self._landings: _Landings | None = None

    def __call__(self, t: float, u: Array) -> tuple[Array, Array]:
        """The term and the jumps' rate, for u of shape (unknowns, nodes)."""
        jump, system, x = self._jump, self._survey.system, self._x
        if self._landings is None or (self._moves_in_time and t != self._time):
            self._landings, self._time = self._land(t), t
        matrix, beyond, stopped, at_faces = self._landings
        landed = list(u)
        for number in self._read:
            if jump.value is None:
                landed[number] = matrix @ u[number] + beyond[number]
            else:
                landed[number] = (matrix @ u[number]).reshape(stopped.shape) + beyond[number]
            if at_faces.size:
                paid = np.zeros(stopped.shape)
                paid[stopped] = system.conditions[number].constrained(t, at_faces, paid[stopped])
                landed[number] += paid if jump.value else self._mean(paid)
        value = system.jump_value(self._own, jump, t, x[:, None], self._marks, landed)
        rate = jump.rate_at(t, x)
        return rate * (
            (self._mean(np.broadcast_to(value, stopped.shape)) if jump.value else value) - u[self._own]
        ), rate

    @cached_property
    def moments(self) -> Array:
        """Shape (3, d, nodes): the rate times the means of 1, Δx and Δx², over the jumps after which u goes on."""
        jump, x, system = self._jump, self._x, self._survey.system
        landed = system.landing(self._own, jump, 0.0, x[:, None], self._marks)
        going = ~system.conditions[self._own].absorbed(0.0, landed) * (jump.value is None or "y" in jump.value.uses)
        moves = clipped(landed, np.array([row[[0, -1]] for row in self._knots])) - x[:, None]
        return jump.rate_at(0.0, x) * np.array(
            [[self._mean(going * row**power) for row in moves] for power in range(3)]
        )

    def _mean(self, values: Array) -> Array:
        return np.einsum("q,qn->n", self._weights, values)

    def _land(self, t: float) -> _Landings:
        system, x, averaged = self._survey.system, self._x, self._jump.value is None
        landed = system.landing(self._own, self._jump, t, x[:, None], self._marks)
        stopped = system.conditions[self._own].absorbed(t, landed)
        inside = clipped(landed, np.array([row[[0, -1]] for row in self._knots]))
        outside, beyond = (inside != landed).any(axis=0) & ~stopped, {}
        start = system.before(system.problem.horizon, system.terminal)
        rise = finite_or_zero(_or_nan(start, landed[:, outside]) - start(inside[:, outside])) if outside.any() else None
        for number in self._read:
            beyond[number] = np.zeros(stopped.shape)
            beyond[number][outside] = 0 if rise is None else rise[number]
            beyond[number] = self._mean(beyond[number]) if averaged else beyond[number]
        columns, entries = np.zeros((*stopped.shape, 1), np.int32), (~stopped)[..., None] * 1.0
        entries = entries * self._weights[:, None, None] if averaged else entries
        places = np.unravel_index(np.arange(x.shape[1]), self._shape)
        for axis, (row, count) in enumerate(zip(self._knots, self._shape, strict=True)):
            if (landed[axis] == x[axis]).all():
                columns = columns * count + places[axis][:, None].astype(np.int32)
                continue
            first, weights = lagrange_weights(row, inside[axis])
            taps = ((first[..., None] + np.arange(weights.shape[-1])) % count).astype(np.int32)
            columns = (columns[..., None] * count + taps[..., None, :]).reshape(*stopped.shape, -1)
            entries = (entries[..., None] * weights[..., None, :]).reshape(*stopped.shape, -1)
        if averaged:
            columns, entries = columns.swapaxes(0, 1), entries.swapaxes(0, 1)
        rows = x.shape[1] if averaged else stopped.size
        starts = np.arange(rows + 1) * (entries.size // rows)
        matrix = csr_array((entries.ravel(), columns.ravel(), starts), (rows, x.shape[1]))
        return _Landings(matrix, beyond, stopped, landed[:, stopped])


def _or_nan(function: Function, x: Array) -> Array:
    """The data need not exist so far out."""
    try:
        return function(x)
    except NonFiniteError:
        return np.array(np.nan)
