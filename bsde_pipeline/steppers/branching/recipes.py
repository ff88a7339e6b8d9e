"""Recipes for grids: one class for each kind, which knows how it is built, coarsened and refined."""

import math
import statistics
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import zip_longest
from typing import Any, ClassVar, Self

import numpy as np

from bsde_pipeline.analysis.probing import Analysis
from bsde_pipeline.arrays import Array, significant
from bsde_pipeline.grids import SPARSE_GRIDS, ChebyshevGrid, FullGrid, Grid, chebyshev
from bsde_pipeline.steppers.branching.logarithms import spline_origins
from bsde_pipeline.steppers.branching.spacing import Crowding, cube_axes, graded, spaced_knots
from bsde_pipeline.steppers.memory import check_memory

_TRIAL_RATIO = 1.5
"""Of a trial's spacing to its pass's: enough for a clear gap, and little enough for the same order to hold."""
_SIZING_RATIO = 1.3
FEWEST_CUBIC = 5


@dataclass(frozen=True)
class GridRecipe(ABC):
    interpolation: str
    stretch: bool
    reach: float
    """The padding, in standard deviations."""
    edge: float | None = None
    """Another reach for the same inner points, to measure what the box's edge does."""

    local: ClassVar[bool] = False
    """Whether an error at one point stays near it in the interpolant."""
    mixes_axes: ClassVar[bool] = True
    """Whether it resolves a product of all coordinates as well as it does each one."""
    setting: ClassVar[str]
    """The key that sets its size."""

    def build(self, analysis: Analysis) -> Grid:
        check_memory(self.size(analysis.problem.dimension), analysis.problem.dimension)
        return self._build(analysis)

    @abstractmethod
    def _build(self, analysis: Analysis) -> Grid: ...

    @abstractmethod
    def size(self, dimension: int) -> int: ...

    @abstractmethod
    def finer(self) -> Self:
        """The next size up, or the same if there is none."""

    @abstractmethod
    def coarser(self) -> Self | None: ...

    @abstractmethod
    def ratio_to(self, coarser: Any) -> float:
        """How much wider the spacing of a coarser recipe of its kind is."""

    @abstractmethod
    def in_force(self) -> dict[str, Any]:
        """Its keys of the `grid` table."""


@dataclass(frozen=True)
class FullRecipe(GridRecipe):
    """A tensor grid with piecewise polynomials."""

    points: tuple[int, ...] = ()
    crowding: tuple[Crowding, ...] = field(default=(), repr=False)
    """For each axis, what earlier passes have shown to need more knots."""
    parent: tuple[int, ...] = ()
    """For a trial, the points of its pass. Its knots are those thinned evenly, though that takes them off the domain's
    ends."""

    local = True
    setting = "grid.points"
    most_points: ClassVar[int] = 2**31

    def _build(self, analysis: Analysis) -> Grid:
        counts = tuple(zip(self.points, self.parent or self.points, strict=True))
        origins = spline_origins(analysis, self.reach) if self.interpolation == "cubic" and self.stretch else ()
        knots = spaced_knots(analysis, counts, self.stretch, self.reach, self.edge, self.crowding, origins)
        return FullGrid(knots, self.interpolation, origins)

    def size(self, dimension: int) -> int:
        return math.prod(self.points)

    def scaled(self, factor: float | Array) -> Self:
        """With its spacing divided by a factor, or one per axis. Counts stay odd, for quadratic cells."""
        halves = (np.array(self.points) - 1) * factor / 2
        counts = 2 * np.where(np.asarray(factor) > 1, np.ceil(halves), np.floor(halves)) + 1
        least = FEWEST_CUBIC if self.interpolation == "cubic" else 3
        return replace(self, points=tuple(map(int, np.clip(counts, least, self.most_points))))

    def denser(self, grid: FullGrid, factors: Sequence[Array]) -> Self:
        """With the spacing at each knot of its grid divided by a factor."""
        crowding, means = [], []
        for axis, (row, factor, origin) in enumerate(zip_longest(grid.knots, factors, grid.origins)):
            cells = np.gradient(grid.measured[axis])
            factor = cells / graded(grid.measured[axis], cells / factor)
            earlier = self.crowding[axis].at(row, origin) if self.crowding else 1
            crowding.append(Crowding(tuple(row), tuple(significant(density) for density in factor * earlier)))
            means.append(significant(float(factor.mean()), 2))
        return replace(self.scaled(np.array(means)), crowding=tuple(crowding))

    def finer(self) -> Self:
        return self.scaled(_SIZING_RATIO)

    def coarser(self) -> Self | None:
        coarse = replace(self.scaled(1 / _TRIAL_RATIO), parent=self.parent or self.points)
        if self.interpolation == "cubic":  # An odd count could widen a few cells so much that the trial is wild.
            counts = (max(1 + math.ceil((count - 1) / _TRIAL_RATIO), FEWEST_CUBIC) for count in self.points)
            coarse = replace(coarse, points=tuple(counts))
        return coarse if all(few < many for few, many in zip(coarse.points, self.points, strict=True)) else None

    def ratio_to(self, coarser: Self) -> float:
        return statistics.geometric_mean(
            (many - 1) / (few - 1) for many, few in zip(self.points, coarser.points, strict=True)
        )

    def in_force(self) -> dict[str, Any]:
        points = self.points[0] if len(set(self.points)) == 1 else list(self.points)
        return {"kind": "full", "points": points, "level": None}


@dataclass(frozen=True)
class ChebyshevRecipe(FullRecipe):
    local = False
    most_points = chebyshev.MAX_POINTS

    def _build(self, analysis: Analysis) -> Grid:
        return ChebyshevGrid(cube_axes(analysis, self.stretch, self.reach, self.edge), self.points)


@dataclass(frozen=True)
class SparseRecipe(GridRecipe):
    level: int = 0
    nodes: Array | None = field(default=None, compare=False)
    """An adapted grid's nodes, in place of `level`."""

    mixes_axes = False
    setting = "grid.level"

    @property
    def deepest(self) -> int:
        return SPARSE_GRIDS[self.interpolation].deepest

    def _build(self, analysis: Analysis) -> Grid:
        family, axes = SPARSE_GRIDS[self.interpolation], cube_axes(analysis, self.stretch, self.reach, self.edge)
        return family.regular(axes, self.level) if self.nodes is None else family(axes, self.nodes)

    def size(self, dimension: int) -> int:
        regular = SPARSE_GRIDS[self.interpolation].regular_size
        return regular(dimension, self.level) if self.nodes is None else len(self.nodes)

    def finer(self) -> Self:
        return replace(self, level=min(self.level + 1, self.deepest))

    def coarser(self) -> Self | None:
        return replace(self, level=self.level - 1) if self.level > 1 else None

    def ratio_to(self, coarser: Self) -> float:
        return 2 ** (self.level - coarser.level)

    def in_force(self) -> dict[str, Any]:
        return {"kind": "sparse", "points": None, "level": self.level or None}


def full_recipe(interpolation: str, stretch: bool, reach: float) -> FullRecipe:
    return (ChebyshevRecipe if interpolation == "chebyshev" else FullRecipe)(interpolation, stretch, reach)
