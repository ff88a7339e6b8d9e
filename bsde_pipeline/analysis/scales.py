"""The solution's size and range, and the driver's rates over it, from dy/ds = f at fixed points."""

from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array, significant
from bsde_pipeline.model.driver import Driver
from bsde_pipeline.model.system import Rows, System, midway
from bsde_pipeline.problem import payoff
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


def scales(system: System, x: Array, in_domain: int) -> list[Scales]:
    """For each unknown, from points of which the first lie in the domain. Ignoring the noise keeps the scales."""
    horizon, y = system.problem.horizon, np.array([payoff(equation, x) for equation in system.equations], float)
    dt, seen, slopes = horizon / _STEPS, [y], []
    events = list(zip(*(equation.events for equation in system.equations), strict=True))
    for step in range(_STEPS):
        t, pushes, rates = horizon - (step + 0.5) * dt, np.empty(y.shape), np.empty(y.shape)
        for own, row in enumerate(y):
            nudge = 1e-4 * np.abs(row).mean() + 1e-200
            pushes[own] = _push(system, own, t, x, y)
            rates[own] = (_push(system, own, t, x, [*y[:own], row + nudge, *y[own + 1 :]]) - pushes[own]) / nudge
        slopes.append(rates := np.nan_to_num(rates, posinf=0, neginf=0))
        # A linearly implicit step, which neither a stiff nor an explosive driver can throw far.
        change = np.nan_to_num(pushes * dt / (1 + np.abs(rates) * dt), posinf=0, neginf=0)
        if len(y) > 1 and step:  # Unknowns that drive each other may at most double, as a single one does.
            peak = np.abs(seen).max(axis=(0, 2))[:, None]
            change = np.where(peak > 0, change.clip(-peak, peak), change)
        y = y + change
        while events and events[-1][0].time >= t - dt * 0.5001:
            y = np.array(
                [
                    system.paid(own, event, x, y, **midway(event.decision, event.time, x))
                    for own, event in enumerate(events.pop())
                ]
            )
        seen.append(y := system.constrained(t, x, y))
    levels, rates = np.array(seen), np.array(slopes)
    return [_of_unknown(system, own, x, in_domain, levels, rates[:, own]) for own in range(len(y))]


def _push(system: System, own: int, t: float, x: Array, y: Rows) -> Array:
    """dy/ds, with the controls midway."""
    controls = midway(system.equations[own].decision, t, x)
    return system.driver(own, t, x, y, **controls) + system.jump_payments(own, t, x, y)


def _of_unknown(system: System, own: int, x: Array, in_domain: int, levels: Array, slopes: Array) -> Scales:
    """`levels` has shape (steps + 1, unknowns, n)."""
    problem, seen, y = system.equations[own], levels[:, own], levels[-1, own]
    sizes = [np.abs(y[:in_domain]).max(), np.abs(y[in_domain:]).mean()]
    passing = system.problem.has_conditions or system.problem.unknowns
    sizes.append(_SHARE_OF_TERMINAL * np.abs(seen if passing else seen[:1])[:, :in_domain].max())
    for face in problem.boundary:  # A face can feed a solution that is otherwise 0.
        if face.function is not None:
            assert problem.domain is not None
            on, times = x.copy(), np.linspace(0, problem.horizon, x.shape[1])
            on[face.axis], length = face.position, 1 if face.kind == DIRICHLET else np.ptp(problem.domain[face.axis])
            fed = np.nan_to_num(system.call(face.function, own, times, on, levels[-1]))
            sizes.append(_SHARE_OF_TERMINAL * length * np.abs(fed).max())
    if problem.outside is not None:
        sizes.append(_SHARE_OF_TERMINAL * np.abs(np.nan_to_num(problem.outside(0.0, x))).max())
    low, high = np.quantile(slopes, [0.02, 0.98])
    span, spread = (float(np.min(seen)), float(np.max(seen))), significant(high - low)
    driver = Driver(system.alone(own))
    rate = _plain_rate(driver, x, np.linspace(1, 2, x.shape[1]))
    spread = spread if spread > _LINEAR * max(abs(low), abs(high)) else 0.0
    size = significant(max(sizes) or 1.0)
    wide = size * np.outer([-1, 1], np.geomspace(1e-9, 1e9, 512)).ravel()
    linear = driver.uses <= {"y"} and np.allclose(driver(0.0, x[:, :1], wide), rate * wide, _LINEAR, 0)
    return Scales(size, span, spread, max(high, 0.0), max(-low, 0.0), rate, linear, seen)


def _plain_rate(driver: Driver, x: Array, y: Array) -> float:
    ratios = driver.broadcast(np.linspace(0, driver.problem.horizon, len(y)), x, y) / y
    return float(ratios[0]) if np.ptp(ratios) <= _LINEAR * abs(ratios[0]) and not driver.uses_gradient else 0.0
