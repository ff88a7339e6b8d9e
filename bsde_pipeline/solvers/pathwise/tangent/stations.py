"""The mesh in time. The driver acts at its stations, with the trapezoid's weights, and paths diffuse between them."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array

_INSIDE = 1e-6
"""The offset, in steps, at which the driver is read inside a stretch, since it may be discontinuous at its end."""


class Station(NamedTuple):
    """A time at which the step condition and the driver act. `weight` is the trapezoid's."""

    time: float
    moment: float
    """When the driver is read."""
    weight: float
    step: float
    """The time to the next station. It is 0 at the end of a stretch, since the next one opens at the same time."""
    opening: bool


@dataclass(frozen=True)
class StationMesh:
    """Stretches of equal steps. An end that two stretches share has two stations: one closes, and one opens."""

    ends: tuple[float, ...]
    """The ends of the stretches: the start, each event or break of a coefficient, and the horizon."""
    cells: tuple[int, ...]
    """Equal steps in each stretch."""

    @cached_property
    def stations(self) -> list[Station]:
        stations = []
        for (start, end), cells in zip(pairwise(self.ends), self.cells, strict=True):
            h = (end - start) / cells
            stations.append(Station(start, start + _INSIDE * h, h / 2, h, True))
            stations += [Station(start + k * h, start + k * h, h, h, False) for k in range(1, cells)]
            stations.append(Station(end, end - _INSIDE * h, h / 2, 0.0, False))
        return stations

    @property
    def steps(self) -> int:
        return sum(self.cells)

    @property
    def longest_step(self) -> float:
        return max(station.step for station in self.stations)

    @cached_property
    def times(self) -> Array:
        return np.array([station.time for station in self.stations])

    @cached_property
    def closing(self) -> Array:
        return np.array([station.step == 0 for station in self.stations])

    def scaled(self, factor: float) -> "StationMesh":
        return StationMesh(self.ends, tuple(round(cells * factor) for cells in self.cells))
