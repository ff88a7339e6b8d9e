"""A driver that depends on ∇u, as a further drift of the paths.

For any constant vector β, paths with the drift μ + β and the driver f - β·∇u give the same solution. From each grid
point, β is ∂f/∂∇u there. What is left of the driver then depends on ∇u only at second order, so a step may read ∇u
from its end and keep order 2, however strong the dependence is.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array, Function, Time
from bsde_pipeline.model.paths import Paths


class Steering(NamedTuple):
    gradient: Function
    """∇u at the step's end, of shape (d, *batch)."""
    drift: Array
    """β, of shape (d, points)."""

    def only(self, points: Array | slice) -> "Steering":
        return self._replace(drift=self.drift[:, points])

    def drift_like(self, x: Array) -> Array:
        """β, to broadcast against x of shape (d, ..., points)."""
        return np.expand_dims(self.drift, tuple(range(1, x.ndim - 1)))


def advance_with_drift(
    paths: Paths, t: Time, duration: Time, x: Array, normals: Iterable[Array], drift: Array | None
) -> Array:
    """`Paths.advance` with a further constant drift, by Strang's splitting, which keeps weak order 2."""
    if drift is None:
        return paths.advance(t, duration, x, normals)
    half, confine = drift * (duration / 2), paths.dynamics.confine
    return confine(paths.advance(t, duration, confine(x + half), normals) + half)
