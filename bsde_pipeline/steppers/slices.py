"""The solution at one stored time. Its values have an axis for the unknown, of length 1 for a single equation."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from bsde_pipeline.analysis.survey import Survey
from bsde_pipeline.arrays import Array, Function
from bsde_pipeline.grids import Grid, fit_rows, together
from bsde_pipeline.problem.finite import Checked

_ZERO = np.zeros((1, 1))


class Slice(NamedTuple):
    """Each array broadcasts to shape (unknowns, points), which the first two have."""

    u: Array
    continuation: Array
    """What the next step goes on from: the value just after any event at this time."""
    stderr: Array = _ZERO
    """The Monte Carlo error of this step alone."""
    samples: Array = _ZERO
    capped: Array = _ZERO
    """1 where sampling stopped at the cap, short of its target."""
    truncated: Array = _ZERO
    """How much the truncation at M took off."""
    effort: Array = _ZERO
    """The work that a point took, in its stepper's unit."""
    push: Array = _ZERO
    """The rate at which an obstacle raises u, or lowers it: the reflected BSDE's dK/dt."""
    replicates: Array = np.zeros((0, 1, 1))
    """Shape (k, unknowns, points): draws of the Monte Carlo error built up since time T, if they are tracked."""

    @classmethod
    def single(cls, **fields: Array) -> "Slice":
        """From the arrays of a single equation, which lack the axis for the unknown."""
        return cls(**{name: values[..., None, :] for name, values in fields.items()})


@dataclass(frozen=True, eq=False)
class Fitted:
    """A finished time, with the functions that later steps call."""

    analysis: Survey
    grid: Grid
    time: float
    values: Slice

    @cached_property
    def continuations(self) -> list[Function]:
        """One for each unknown. At time T, steps call g itself and not its interpolant."""
        if self.time == self.analysis.problem.horizon:
            return [*map(terminal, self.analysis.parts)]
        return [*map(self.grid.fit, self.values.continuation)]

    @property
    def continuation(self) -> Function:
        """That of a single equation."""
        (function,) = self.continuations
        return function

    @cached_property
    def functions(self) -> list[Function]:
        """u just before any event, for each unknown."""
        return self.analysis.system.each_before(self.time, self.continuations, together(self.continuations))

    @property
    def function(self) -> Function:
        """That of a single equation."""
        (function,) = self.functions
        return function


def terminal(analysis: Survey) -> Function:
    problem = analysis.problem
    return partial(Checked("terminal", problem.terminal).spread, problem.horizon)


def terminal_slice(analysis: Survey, grid: Grid) -> Fitted:
    system, horizon, g = analysis.system, analysis.problem.horizon, together([*map(terminal, analysis.parts)])
    u, after = system.before(horizon, g)(grid.points), system.after(horizon, g, grid.points)
    return Fitted(analysis, grid, horizon, Slice(u, after))


def with_conditions(analysis: Survey, grid: Grid, t: float, continuation: Array) -> Array:
    """u at the grid's points, in the shape (unknowns, points) of its continuation value."""
    system = analysis.system
    if t in system.dates or t in system.breaks:
        return system.before(t, fit_rows(grid, continuation))(grid.points)
    return system.constrained(system.side(t, 1), grid.points, continuation)
