"""Where and when a pass computes."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.grids import Grid
from bsde_pipeline.grids.times import TimeMesh

GRID, TIME_STEP, PATHS, BOX_EDGE, TRUNCATION = "grid", "time step", "paths", "box edge", "truncation"
"""Axes of error that several steppers have, as reports name them."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Mesh:
    """Points and times, to which each stepper adds numbers of its own.

    It holds no coefficient and nothing worked out from one, so it serves as well for other values of the parameters.
    """

    grid: Grid
    time: TimeMesh
    substeps: int = 1
    """Stored times in each step of `time`."""
    sweeps: int = 1
    trial: bool = False
    """Whether its pass serves only to measure another's error."""
    level: bool = False
    """Whether its pass is a level of an extrapolation, and so keeps all its stored times."""

    @property
    def steps(self) -> int:
        return self.time.steps

    @property
    def stored_times(self) -> Array:
        return self.time.at(np.arange(self.steps * self.substeps + 1) / self.substeps)


class Level(NamedTuple):
    """A pass, and its weight in Richardson's extrapolation."""

    mesh: Mesh
    weight: float


class Ladder(NamedTuple):
    """Meshes that differ along one axis of error, from the coarsest to the finest."""

    meshes: tuple[Mesh, ...]
    ratio: float
    """By which the resolution grows from one to the next."""
    upwards: bool = False
    """Whether the first of two has the resolution in question. Otherwise the last has."""
    noisy: bool = False
    """Whether their passes draw different random numbers."""
