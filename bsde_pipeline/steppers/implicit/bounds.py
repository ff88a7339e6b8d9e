"""The least and the greatest u at each node: from obstacles, Dirichlet faces, a region's wall and far ends."""

import math

import numpy as np

from bsde_pipeline.analysis.survey import Survey
from bsde_pipeline.arrays import Array
from bsde_pipeline.problem.conditions import DIRICHLET
from bsde_pipeline.steppers.implicit.kernels import OPEN, Lattice
from bsde_pipeline.steppers.implicit.lattice import on_end
from bsde_pipeline.steppers.implicit.terms import is_steady
from bsde_pipeline.steppers.implicit.walls import Wall

_ASIDE = 2e-6
"""Of a coordinate's size: just beyond where a scan has placed a discontinuity."""


class Bounds:
    def __init__(self, whole: Survey, own: int, lattice: Lattice, nodes: Array, wall: Wall | None) -> None:
        self._system, self._own, self._survey = whole.system, own, whole.parts[own]
        self._nodes, self._wall, self._time = nodes, wall, math.nan
        self._escapes = self._far_ends(lattice)
        problem = whole.system.equations[own]
        given = [problem.obstacle, problem.upper_obstacle, problem.inside]
        given += [face.function for face in problem.boundary if face.kind == DIRICHLET]
        self.steady = is_steady(*given)
        self.table = np.zeros((2, nodes.shape[1] * (any(given) or bool(self._escapes.any()))))
        """Shape (2, nodes), as last read. It is empty if nothing bounds u."""

    def _far_ends(self, lattice: Lattice) -> Array:
        """The nodes at which paths escape for good, and u keeps its start.

        In a steady state that nothing discounts, an open end that turned paths back would in the end bring all of them
        to a face.
        """
        whole, escapes = self._system.problem, np.zeros(self._nodes.shape[1], bool)
        if whole.frame.steady and not whole.decay and whole.absorbs:
            for axis, side in np.argwhere(lattice.ends == OPEN).tolist():
                place = on_end(lattice, self._nodes[axis], axis, side)
                on_end(lattice, escapes, axis, side)[...] |= (
                    place != self._survey.region.boundaries.position[axis, side]
                )
        return escapes

    def read(self, t: float, u: Array) -> None:
        """Beyond a wall, u becomes its own extension and is held at that."""
        if self.table.size and (not self.steady or math.isnan(self._time)):
            self._read_obstacles(t)
        if wall := self._wall:
            wall.read(t)
            wall.extend(u)
            self.table[:, ~wall.inside] = u[~wall.inside]

    def _read_obstacles(self, t: float) -> None:
        """A discontinuous obstacle binds on the node that lies on its discontinuity, as it does on the nearer side."""
        table, conditions, x, self._time = self.table, self._survey.conditions, self._nodes, t
        table[0], table[1] = -np.inf, np.inf
        if self._escapes.any():
            table[:, self._escapes] = self._system.terminal(x[:, self._escapes])[self._own]
        table[...] = conditions.constrained_inside(t, x, table)
        for way in (-_ASIDE, _ASIDE) if self._survey.discontinuous_obstacle else ():
            beside = x + way * np.maximum(np.abs(x), np.diff(self._survey.domain))
            low, high = conditions.between_obstacles(t, beside, np.array([[-np.inf], [np.inf]]) + np.zeros(table.shape))
            np.fmax(table[0], low, out=table[0])
            np.fmin(table[1], high, out=table[1])
