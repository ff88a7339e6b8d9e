"""The driver f, as every part of the solver sees it."""

from dataclasses import dataclass

import numpy as np

from bsde_pipeline.arrays import Array, Time
from bsde_pipeline.problem import Problem
from bsde_pipeline.problem.finite import require_finite


@dataclass(frozen=True)
class Driver:
    """Points x have shape (d, *batch). t and y broadcast against the batch, and so do the results."""

    problem: Problem
    shape = ()

    @property
    def uses(self) -> frozenset[str]:
        return self.problem.driver.uses

    def __call__(self, t: Time, x: Array, y: Array) -> Array:
        return self.problem.driver(t, x, y)

    def finite(self, t: Time, x: Array, y: Array) -> Array:
        """The same, but a value that is NaN or infinite raises, with its place."""
        return require_finite("driver", self(t, x, y), t, x, y)

    def each(self, t: Time, x: Array, y: Array) -> Array:
        """One value for each y, even if the driver is constant."""
        return np.broadcast_to(self(t, x, y), y.shape)
