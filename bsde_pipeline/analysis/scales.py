"""The solution's size and range, and the driver's rates over it, from dy/ds = f at fixed points."""

from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array, significant
from bsde_pipeline.model.conditions import Conditions
from bsde_pipeline.model.driver import Driver
from bsde_pipeline.problem.conditions import DIRICHLET

_STEPS = 16
_SHARE_OF_TERMINAL = 0.1
"""A solution that decays still counts as this share of g, whose errors it inherits."""
_LINEAR = 1e-9
"""Slopes that differ by this share differ by rounding."""


class Scales(NamedTuple):
    size: float
    """Of the solution on the domain."""
    span: tuple[float, float]
    """Its range where paths are likely to go."""
    nonlinearity: float
    """How much ∂f/∂y varies."""
    growth: float
    """The largest ∂f/∂y, or 0."""
    decay: float
    """The largest -∂f/∂y, or 0."""
    plain_rate: float
    """r, if the driver seems to be r·y, and else 0."""
    discounts_only: bool
    """f = r·y exactly: it is a formula of y alone, and is that for values of any size and sign."""
    levels: Array
    """Shape (steps + 1, n): what the solution might be at each point, from the horizon back to time 0."""


def scales(driver: Driver, conditions: Conditions, x: Array, values: Array, in_domain: int) -> Scales:
    """From g's `values` at the points x, of which the first lie in the domain. Ignoring the noise keeps the scales."""
    y, problem = values.astype(float), driver.problem
    dt, seen, slopes, events = problem.horizon / _STEPS, [y], [], list(problem.events)
    for step in range(_STEPS):
        t, nudge = problem.horizon - (step + 0.5) * dt, 1e-4 * np.abs(y).mean() + 1e-200
        push = driver(t, x, y)
        slope = np.nan_to_num((driver(t, x, y + nudge) - push) / nudge + 0 * y, posinf=0, neginf=0)
        slopes.append(slope)
        # A linearly implicit step, which neither a stiff nor an explosive driver can throw far.
        y = y + np.nan_to_num(push * dt / (1 + np.abs(slope) * dt), posinf=0, neginf=0)
        while events and events[-1].time >= t - dt * 0.5001:
            y = conditions.paid(events.pop(), x, y)
        seen.append(y := conditions.constrained(t, x, y))
    sizes = [np.abs(y[:in_domain]).max(), np.abs(y[in_domain:]).mean()]
    sizes.append(_SHARE_OF_TERMINAL * np.abs(seen if problem.has_conditions else seen[:1])[:, :in_domain].max())
    for face in problem.boundary:  # A face can feed a solution that is otherwise 0.
        if face.function is not None:
            assert problem.domain is not None
            on, times = x.copy(), np.linspace(0, problem.horizon, x.shape[1])
            on[face.axis], length = face.position, 1 if face.kind == DIRICHLET else np.ptp(problem.domain[face.axis])
            sizes.append(_SHARE_OF_TERMINAL * length * np.abs(np.nan_to_num(face.function(times, on, y))).max())
    low, high = np.quantile(slopes, [0.02, 0.98])
    span, spread = (float(np.min(seen)), float(np.max(seen))), significant(high - low)
    rate = _plain_rate(driver, x, np.linspace(1, 2, x.shape[1]))
    spread = spread if spread > _LINEAR * max(abs(low), abs(high)) else 0.0
    size = significant(max(sizes) or 1.0)
    wide = size * np.outer([-1, 1], np.geomspace(1e-9, 1e9, 512)).ravel()
    linear = driver.uses <= {"y"} and np.allclose(driver(0.0, x[:, :1], wide), rate * wide, _LINEAR, 0)
    return Scales(size, span, spread, max(high, 0.0), max(-low, 0.0), rate, linear, np.array(seen))


def _plain_rate(driver: Driver, x: Array, y: Array) -> float:
    ratios = driver.broadcast(np.linspace(0, driver.problem.horizon, len(y)), x, y) / y
    return float(ratios[0]) if np.ptp(ratios) <= _LINEAR * abs(ratios[0]) and not driver.uses_gradient else 0.0
