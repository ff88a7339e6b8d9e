"""The first generation of the recentred trees, by quadrature.

At a grid point, let λ and β be the driver's slopes in y and in ∇u. Let λ act as a discount and β as a further drift,
and let R = f - λu - β·∇u be what is left of the driver. Then, over a step h that ends in φ,

    u(t, x) = e^{λh} E[φ(X_h)] + ∫ e^{λs} E[R(t + s, X_s)] ds.

The integral is the first branching. It is taken at its two ends, where no deeper generation is needed: at s = h the
children are φ itself, and at s = 0 R depends on u only at second order. The step has order 2. Since λ and β are taken
exactly, a strong dependence on z does not limit it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.jit import kernel
from bsde_pipeline.model.driver import Driver
from bsde_pipeline.model.paths import Paths
from bsde_pipeline.steppers.branching.steering import advance_with_drift
from bsde_pipeline.steppers.quadrature.means import Integrator

_SERIES_BELOW = 0.1
"""Below this |λh| the weights' closed forms cancel, and their series are exact to rounding."""
_LARGEST_EXPONENT = 50


class Roots(NamedTuple):
    """Some grid points, and a guess of the solution there."""

    numbers: Array
    x: Array
    level: Array | None
    """None for a plain step, which needs no guess."""
    gradient: Array | None
    spread: Array | None
    target: Array

    def only(self, chunk: slice) -> "Roots":
        return Roots(*(None if field is None else field[..., chunk] for field in self))  # type: ignore[arg-type]


@dataclass(frozen=True)
class FirstGeneration:
    """One step, for any chunk of grid points."""

    start: float
    duration: float
    reading: float
    """When to read the driver for the start: just after it, since it may be discontinuous there."""
    paths: Paths
    driver: Driver
    leaves: Callable[[Array], Array]
    """Rows of φ; then f - `plain_rate`·φ at the step's end, unless the step is `plain`; then ∇φ, if the driver uses
    it."""
    plain_rate: float
    plain: bool
    """Whether the driver is just that discount, at every grid point and at both ends of the step."""
    integrator: Integrator
    size: float

    def __call__(self, roots: Roots) -> Array:
        """Rows of u, its standard error and the samples."""
        if self.plain:
            means = self.integrator(partial(self._leaves, roots.x, None), roots.numbers, roots.target)
            value = math.exp(min(self.plain_rate * self.duration, _LARGEST_EXPONENT)) * means.rows[0]
            return np.array([value, means.stderr, means.samples])
        assert roots.level is not None
        spread = 0.0 if roots.spread is None else roots.spread
        tangent = self.driver.tangent(self.reading, roots.x, roots.level, roots.gradient, self.size, spread)
        means = self.integrator(partial(self._leaves, roots.x, tangent.drift), roots.numbers, roots.target)
        later, source = means.rows[0], self.plain_rate * means.rows[0] + means.rows[1]
        carried = np.zeros(()) if tangent.drift is None else (tangent.drift * roots.gradient).sum(axis=0)
        value = tangent.value - tangent.rate * roots.level - carried
        _combine(value, tangent.rate, later, source, self.duration)
        return np.array([value, means.stderr, means.samples])

    def _leaves(self, x: Array, drift: Array | None, points: Array | slice, normals: Array) -> Array:
        x, drift = x[:, None, points], None if drift is None else drift[:, None, points]
        ends = advance_with_drift(self.paths, self.start, self.duration, x, [normals], drift)
        rows = self.leaves(ends)
        if drift is not None:
            rows[1] -= (drift * rows[2:]).sum(axis=0)
        return rows[:2]


@kernel
def _combine(first: Array, rate: Array, later: Array, source: Array, duration: float) -> None:
    """Overwrite R at the start with u, taking R as linear in time up to its mean at the end."""
    for p in range(len(first)):
        z = min(rate[p] * duration, _LARGEST_EXPONENT)
        if abs(z) < _SERIES_BELOW:
            tail = 1 / 720 + z * (1 / 5040 + z * (1 / 40_320 + z * (1 / 362_880 + z / 3_628_800)))
            at_start = 1 / 2 + z * (1 / 6 + z * (1 / 24 + z * (1 / 120 + z * tail)))
            kept = 1 + z * (1 + z * at_start)
        else:
            kept = math.exp(z)
            at_start = (kept - 1 - z) / (z * z)
        last = source[p] - rate[p] * later[p]
        first[p] = kept * later[p] + duration * (at_start * first[p] + (1 + (z - 1) * at_start) * last)
