"""A family of nested meshes, on which every cell and step shrinks together."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bsde_pipeline.analysis.region import deviations
from bsde_pipeline.arrays import Array
from bsde_pipeline.grids import FullGrid
from bsde_pipeline.grids.times import TimeMesh
from bsde_pipeline.steppers.implicit.spacing import Pin, Spacing
from bsde_pipeline.steppers.mesh import Mesh

FEWEST_CELLS = 3
"""A cubic needs as many."""
_KEPT_GRIDS = 32


class Spot(NamedTuple):
    """A place on an axis near which the data need cells of about some width."""

    place: float
    width: float


class Move(NamedTuple):
    """Where a place on an axis goes for a related problem. Those between two such places follow in proportion."""

    origin: float
    target: float


def moved_knots(knots: Array, moves: tuple[Move, ...]) -> Array:
    if not moves:
        return knots
    origins, targets = np.transpose(moves)
    return np.interp(knots, origins, targets) + (knots - np.clip(knots, origins[0], origins[-1]))


class AxisPlan(NamedTuple):
    spacing: Spacing
    cells: float
    """At the scale 1."""
    pins: tuple[Pin, ...] = ()
    spots: tuple[Spot, ...] = ()
    moves: tuple[Move, ...] = ()


@dataclass(frozen=True, eq=False)
class Family:
    axes: tuple[AxisPlan, ...]
    time: TimeMesh
    inner: int
    """Steps in each step of `time`, at the scale 1."""
    scales: tuple[int, ...]
    """Of its levels, from the coarsest to the finest."""
    stored: int
    """The most stored times in a step of `time`."""
    boxes: Array
    """Shape (levels, d, 2), as in a `Region`: how far out each point of the padding is taken to lie."""
    interpolation: str = "cubic"
    resolves_data: bool = True
    graded: bool = True
    """Whether its steps shorten towards the horizon, as they must if the solution starts fast."""
    density: float = 1.0
    """Of the scan over any controls, as a multiple of the usual one."""
    adapted: bool = False
    widens: bool = False
    """Whether it comes after a first pass, so that an error at its edge is believed however few its cells."""
    time_shift: float = 1.0
    """The factor on its steps that would balance their error with that of its cells."""
    gain: float = 1.0
    """By which it has shrunk in adapting to a solution, for the same error."""

    @property
    def box(self) -> Array:
        return np.array([axis.spacing.places[[0, -1]] for axis in self.axes])

    def cells(self, scale: int) -> list[int]:
        """No axis has fewer than a cubic needs, unless the finest level has."""
        finest = self.scales[-1]
        return [max(round(axis.cells * scale), min(round(axis.cells * finest), FEWEST_CELLS)) for axis in self.axes]

    def nests(self, scale: int) -> bool:
        """Whether a level's cells are as much wider as its scale says."""
        return min(round(axis.cells * scale) for axis in self.axes) >= FEWEST_CELLS

    def grid(self, scale: int) -> FullGrid:
        return _grid(self, scale)

    def chances(self, axis: int, x: Array) -> Array:
        """About the chance that a path from the domain gets so far along an axis."""
        return np.exp(-(deviations(self.boxes, axis, x) ** 2) / 2)

    def level(self, scale: int, coarser: int = 0) -> "ImplicitMesh":
        """The mesh of one level; or that of its extrapolation from a `coarser` one, which stores the times of both."""
        stored = math.gcd(self.stored, scale * self.inner, coarser * self.inner)
        return ImplicitMesh(
            grid=self.grid(scale),
            time=self.time.refined(stored),
            level=not coarser,
            family=self,
            scale=scale,
            coarser=coarser,
            inner=scale * self.inner // stored,
        )

    def with_axis(self, number: int, **changes: object) -> "Family":
        axes = list(self.axes)
        axes[number] = axes[number]._replace(**changes)  # type: ignore[arg-type]
        return replace(self, axes=tuple(axes))


@lru_cache(_KEPT_GRIDS)
def _grid(family: Family, scale: int) -> FullGrid:
    pairs = zip(family.axes, family.cells(scale), family.cells(family.scales[0]), strict=True)
    knots = tuple(
        moved_knots(axis.spacing.knots(cells, axis.pins, coarsest), axis.moves) for axis, cells, coarsest in pairs
    )
    return FullGrid(knots, family.interpolation)


@dataclass(frozen=True, eq=False, kw_only=True)
class ImplicitMesh(Mesh):
    grid: FullGrid
    family: Family
    scale: int
    coarser: int
    """The scale of the other level that it is extrapolated from, or 0."""
    inner: int
    """Steps in each stored one."""

    @property
    def cells(self) -> int:
        """On its longest axis, less any that a trial of the box has added."""
        return max(self.family.cells(self.scale))
