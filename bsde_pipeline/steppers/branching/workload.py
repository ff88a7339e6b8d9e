"""The modelled work of one step, and its division into chunks of grid points. The cluster has no say in either."""

import math
from dataclasses import dataclass
from functools import cached_property

from bsde_pipeline.grids import Grid
from bsde_pipeline.model.paths import Paths
from bsde_pipeline.problem.functions import UserFunction

LEAF_SHARE = 0.5
"""What a leaf of a quadrature costs beside a tree's particle, as measured: leaves share their normals."""

STEP_SECONDS = 0.006
"""What a step costs however few its points."""
_FUNCTION_FACTOR = 1.75
"""On the work, if a coefficient is a Python function: it gets copies of its arguments, and shares no terms."""
_CHUNK_SECONDS = 0.04
_MOST_CHUNKS = 4096
_LEAST_CHUNK = 16  # points
_LEAST_SPLIT = 0.4
"""In chunks' worth of work. A smaller step gains nothing from a second task."""
_PARTICLE_NANOSECONDS, _AXIS_NANOSECONDS, _GRID_AXIS_NANOSECONDS = 35, 4, 10
"""Measured costs of a particle: in all, for each coordinate, and for each coordinate with its lookup in a grid."""


def particle_seconds(grid: Grid | None, paths: Paths, interpolants: int = 1) -> float:
    """A model of one particle's core-seconds. It uses no clock, so that a budget acts alike on every machine."""
    d, interpolation = paths.dynamics.problem.dimension, 0.0 if grid is None else grid.terms * grid.term_nanoseconds
    per_axis = _AXIS_NANOSECONDS if grid is None else _GRID_AXIS_NANOSECONDS
    return 1e-9 * (_PARTICLE_NANOSECONDS + (per_axis * d + interpolation) * interpolants + paths.nanoseconds)


@dataclass(frozen=True)
class Workload:
    grid: Grid
    paths: Paths
    effort: float
    """A guess of the particles that one point will take, made before any are drawn."""
    interpolants: int = 1
    """That each particle calls."""
    fixed_seconds: float = STEP_SECONDS
    particle_share: float = 1.0
    """A particle's cost, as a share of what it takes in a tree."""

    @cached_property
    def _sweep_seconds(self) -> float:
        """One particle from every point."""
        return self.grid.size * self.particle_share * particle_seconds(self.grid, self.paths, self.interpolants)

    def step_seconds(self, effort: float | None = None) -> float:
        fixed = self.fixed_seconds * (2 + self.paths.substeps) / 3
        return (fixed + (effort or self.effort) * self._sweep_seconds) * self._coefficient_factor

    @cached_property
    def _coefficient_factor(self) -> float:
        coefficients = self.paths.dynamics.problem.coefficients.values()
        return _FUNCTION_FACTOR if any(isinstance(one, UserFunction) for one in coefficients) else 1.0

    @property
    def gradient_seconds(self) -> float:
        return 2 * len(self.grid.box) * self._sweep_seconds

    @property
    def chunk_seconds(self) -> float:
        return self.effort * self._sweep_seconds / len(self.chunks)

    @cached_property
    def chunks(self) -> list[slice]:
        """Each takes points from all over the grid, so that the costly ones are shared out.

        Their number is even, so that two workers share them fairly.
        """
        share = self.effort * self._sweep_seconds / _CHUNK_SECONDS
        share = min(share, 2 * math.sqrt(share))  # Large steps get longer tasks as well as more of them.
        most = min(_MOST_CHUNKS, max(2, self.grid.size // _LEAST_CHUNK // 2 * 2))
        count = 1 if share < _LEAST_SPLIT else min(2 * math.ceil(share / 2), most)
        return [slice(first, None, count) for first in range(count)]
