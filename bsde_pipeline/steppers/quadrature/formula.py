"""The first generation of the recentred trees, by quadrature.

At a grid point, let λ and β be the driver's slopes in y and in ∇u. Let λ act as a discount and β as a further drift,
and let R = f - λu - β·∇u be what is left of the driver. Then, over a step h that ends in φ,

    u(t, x) = e^{λh} E[φ(X_h)] + ∫ e^{λs} E[R(t + s, X_s)] ds.

The integral is the first branching. It is taken at its two ends, where no deeper generation is needed: at s = h the
children are φ itself, and at s = 0 R depends on u only at second order. The step has order 2. Since λ and β are taken
exactly, neither a stiff reaction nor a strong dependence on z limits it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.jit import kernel
from bsde_pipeline.model.driver import Driver, Tangent
from bsde_pipeline.model.faces import ABSORBING
from bsde_pipeline.model.paths import Paths
from bsde_pipeline.problem.conditions import Face
from bsde_pipeline.steppers.branching.steering import advance_with_drift
from bsde_pipeline.steppers.quadrature.images import layered, overshoot_power
from bsde_pipeline.steppers.quadrature.means import Integrator

_NEWTON_STEPS, _SETTLED = 12, 1e-11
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
    """When to read the driver for the start: just after it, since it may jump there."""
    paths: Paths
    driver: Driver
    leaves: Callable[[Array], Array]
    """Rows of φ; then f - `plain_rate`·φ at the step's end, unless the step is `plain`; then ∇φ, if the driver uses
    it."""
    plain_rate: float
    plain: bool
    """Whether the driver is just that discount, at every grid point and at both ends of the step."""
    faces: tuple[Face, ...]
    integrator: Integrator
    size: float
    stiff: bool
    """Whether λ can change so much within a step that it must be taken at the new value."""
    implicit: bool
    """Whether to take the driver at the new value alone. Across a stiff kink, its value at the step's end
    overshoots."""

    def __call__(self, roots: Roots) -> Array:
        """Rows of u, its standard error, the samples, and the mean `overshoot_power` of each layered face."""
        if self.plain:
            means = self.integrator(partial(self._leaves, roots.x, None), roots.numbers, roots.target)
            value = math.exp(min(self.plain_rate * self.duration, _LARGEST_EXPONENT)) * means.rows[0]
            return np.array([value, means.stderr, means.samples, *means.rows[1:]])
        assert roots.level is not None
        spread = 0.0 if roots.spread is None else roots.spread
        tangent = self.driver.tangent(self.reading, roots.x, roots.level, roots.gradient, self.size, spread)
        means = self.integrator(partial(self._leaves, roots.x, tangent.drift), roots.numbers, roots.target)
        later, source = means.rows[0], self.plain_rate * means.rows[0] + means.rows[1]
        carried = np.zeros(()) if tangent.drift is None else (tangent.drift * roots.gradient).sum(axis=0)
        level, value = roots.level, self._combined(tangent, roots.level, later, source, carried)
        for _ in range(_NEWTON_STEPS if self.stiff else 0):
            if np.abs(value - level).max() <= _SETTLED * self.size:
                break
            level, tangent = value, self.driver.tangent(self.reading, roots.x, value, roots.gradient, self.size, spread)
            value = self._combined(tangent, level, later, source, carried)
        return np.array([value, means.stderr, means.samples, *means.rows[2:]])

    def _leaves(self, x: Array, drift: Array | None, points: Array | slice, normals: Array) -> Array:
        x, drift = x[:, None, points], None if drift is None else drift[:, None, points]
        ends = advance_with_drift(self.paths, self.start, self.duration, x, [normals], drift)
        for face in self.faces:
            if face.kind == ABSORBING:
                np.copyto(ends[face.axis], face.position, where=x[face.axis] == face.position)
        rows = self.leaves(ends)
        if drift is not None:
            rows[1] -= (drift * rows[2:]).sum(axis=0)
        powers = [overshoot_power(face, ends)[None] for face in layered(self.faces)]
        return np.concatenate([rows[:2], *powers]) if powers else rows[:2]

    def _combined(self, tangent: Tangent, level: Array, later: Array, source: Array, carried: Array) -> Array:
        value = tangent.value - tangent.rate * level - carried
        if self.implicit:
            exponent = tangent.rate * self.duration
            growth = np.exp(np.clip(exponent, 0, _LARGEST_EXPONENT)) / (1 - np.minimum(exponent, 0))
            return (later + self.duration * value) * growth
        _combine(value, tangent.rate, later, source, self.duration)
        return value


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
