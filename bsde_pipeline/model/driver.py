"""The driver f, as every part of the solver sees it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array, Time, column
from bsde_pipeline.model.dynamics import Dynamics
from bsde_pipeline.problem import Problem
from bsde_pipeline.problem.finite import require_finite

_NUDGE = 1e-6
"""The step of a central difference, relative to its argument. Slopes are then good to about 1e-10."""


class Tangent(NamedTuple):
    """Near a point (y, ∇u), f is about value + rate·Δy + drift·Δ∇u."""

    value: Array
    rate: Array
    drift: Array | None
    """Shape (d, *batch), or None if f does not depend on the gradient."""


@dataclass(frozen=True)
class Driver:
    """Points x have shape (d, *batch), as does `gradient`, which is ∇u and by default 0.

    t and y broadcast against the batch, and so do the results.
    """

    problem: Problem
    shape = ()

    @property
    def uses(self) -> frozenset[str]:
        return self.problem.driver.uses

    @cached_property
    def uses_gradient(self) -> bool:
        return bool(self.uses & {"z", "grad"})

    @cached_property
    def _dynamics(self) -> Dynamics:
        return Dynamics(self.problem)

    def __call__(self, t: Time, x: Array, y: Array, gradient: Array | None = None) -> Array:
        if not self.uses_gradient:
            return self.problem.driver(t, x, y)
        if gradient is None:
            z = gradient = column(np.zeros(len(x)), x.ndim)
        else:
            z = self._dynamics.z(t, x, gradient) if "z" in self.uses else gradient
        return self.problem.driver(t, x, y, z=z, grad=gradient)

    def finite(self, t: Time, x: Array, y: Array, gradient: Array | None = None) -> Array:
        """f, checked: a value that is NaN or infinite raises an error that names its place."""
        return require_finite("driver", self(t, x, y, gradient), t, x, y)

    def broadcast(self, t: Time, x: Array, y: Array, gradient: Array | None = None) -> Array:
        """f, broadcast to the shape of y even if the driver is constant."""
        return np.broadcast_to(self(t, x, y, gradient), y.shape)

    def tangent(
        self, t: Time, x: Array, y: Array, gradient: Array | None = None, size: float = 1.0, spread: Array | float = 0.0
    ) -> Tangent:
        """The linearisation of f at (y, ∇u) by central differences, for y of the batch's shape.

        `size` is the solution's scale, which sets the step where y is near 0. On a kink this gives the mean of the two
        slopes. A slope that does not exist counts as 0. With a `spread`, the slope in ∇u is a secant of that
        half-width.
        """
        value = np.broadcast_to(self.finite(t, x, y, gradient), y.shape)
        signs, rate = column(np.array([1.0, -1.0]), y.ndim + 1), np.zeros(y.shape)
        if "y" in self.uses:
            nudge = _NUDGE * (np.abs(y) + 1e-3 * size)
            both = self.broadcast(t, x[:, None], y + signs * nudge, None if gradient is None else gradient[:, None])
            rate = _slope(both, value, nudge)
        if not self.uses_gradient or gradient is None:
            return Tangent(value, rate, None)
        return Tangent(value, rate, self.steering(t, x, y, gradient, size, value, spread))

    def steering(
        self,
        t: Time,
        x: Array,
        y: Array,
        gradient: Array,
        size: float,
        value: Array | None = None,
        spread: Array | float = 0.0,
    ) -> Array:
        """∂f/∂∇u, in the shape of x. Given f's `value` there, a slope that exists on one side only is taken there."""
        d, signs = len(x), column(np.array([1.0, -1.0]), y.ndim + 1)
        widths = column(np.ones(d) if self.problem.domain is None else np.diff(self.problem.domain)[:, 0], x.ndim)
        nudge = np.maximum(_NUDGE * (np.abs(gradient * widths).max(axis=0) + 1e-3 * size) / widths, spread)
        moved = gradient[:, None, None] + column(np.eye(d)[:, None], x.ndim + 2) * (signs[:, None] * nudge)
        both = np.broadcast_to(self(t, x[:, None, None], y, moved), (2, d, *y.shape))
        return _slope(both, np.array(np.nan) if value is None else value, nudge)


def _slope(both: Array, value: Array, nudge: Array) -> Array:
    """The central difference of the values at ±nudge, or a one-sided one where only one of them is finite."""
    slope = (both[0] - both[1]) / (2 * nudge)
    if not np.isfinite(slope).all():
        sided = np.where(np.isfinite(both[0]), both[0] - value, value - both[1]) / nudge
        slope = np.nan_to_num(np.where(np.isfinite(slope), slope, sided), nan=0.0, posinf=0.0, neginf=0.0)
    return slope


def time_to_explode(driver: Callable[[float, Array, Array], Array], t: float, x: Array, y: Array) -> Array:
    """How long dy/ds = f(t, x, y) takes to reach infinity from each y, at x of shape (d, n). Or inf, for never.

    This is ∫ dy/f along levels that run outwards. It is finite only if f keeps its sign and outgrows y.
    `driver` gives f in the shape of y.
    """
    push = driver(t, x, y)
    distance = np.where(y == 0, 1e-3, np.abs(y)) * np.concatenate([[0], 2.0 ** np.arange(-6, 60, 0.25)])[:, None]
    speed = np.sign(push) * driver(t, x[:, None], y + np.sign(push) * distance)
    times = np.diff(distance, axis=0) * (1 / speed[1:] + 1 / speed[:-1]) / 2
    total = times.sum(axis=0)
    return np.where((speed > 0).all(axis=0) & (times[-1] < 1e-4 * total), total, np.inf)
