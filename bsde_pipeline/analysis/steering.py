"""The drift ∂f/∂(∇u) that a driver adds to the paths, guessed before the solution is known."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from bsde_pipeline.analysis.degenerate import cross_section
from bsde_pipeline.arrays import Array, Time, column, fixed_generator
from bsde_pipeline.errors import NonFiniteError
from bsde_pipeline.model.conditions import Conditions
from bsde_pipeline.model.driver import Driver
from bsde_pipeline.model.dynamics import Dynamics
from bsde_pipeline.problem import Problem, payoff
from bsde_pipeline.problem.formulas.knots import Knots

_SPANS = (1, 4, 16, 64)
"""In standard deviations over the horizon. Where g is flat the slightest slope can steer, so wider spans are tried."""
_MOST_STEPS = 2**14


@dataclass(frozen=True)
class SteeredDrift:
    """μ + ∂f/∂(∇u), with secants of a crude solution for ∇u. It stands in for a problem's drift."""

    problem: Problem
    sign: int = 1
    """Of the crude solution, as the driver is given it."""
    uses = frozenset("tx")
    knots: ClassVar[Knots] = {}

    @property
    def shape(self) -> tuple[int]:
        return (self.problem.dimension,)

    @cached_property
    def _span(self) -> Array:
        domain = self.problem.domain
        assert domain is not None
        volatility = cross_section(Dynamics(self.problem), domain, domain.mean(axis=1, keepdims=True))[0]
        return np.nan_to_num(volatility.max(axis=(1, 2))) * np.sqrt(self.problem.horizon) + np.diff(domain)[:, 0] / 20

    def _crude(self, x: Array) -> Array:
        problem, conditions = self.problem, Conditions(self.problem)
        y = payoff(problem, x)
        for event in {event.name: event for event in problem.events if event.value}.values():
            y = event.value(event.time, x, y) + 0 * y  # type: ignore[misc]
        return conditions.between_obstacles(0.0, x, y)

    def _secants(self, x: Array) -> Array:
        slopes, driver, horizon = np.zeros(x.shape), Driver(self.problem), self.problem.horizon
        for factor in _SPANS:
            if not (flat := ~slopes.any(axis=0)).any():
                break
            at, spans = x[:, flat], factor * self._span
            both = at[:, None, None] + (np.eye(len(x)) * spans)[:, None, :, None] * column(np.array([1, -1]), 3)
            values = self._crude(both)
            rise = np.nan_to_num(values[0] - values[1], nan=0.0, posinf=0.0, neginf=0.0)
            if not rise.any():  # The slope then comes from the driver's own dependence on x.
                values = horizon * driver.broadcast(horizon / 2, both, values)
                rise = np.nan_to_num(values[0] - values[1], nan=0.0, posinf=0.0, neginf=0.0)
            slopes[:, flat] = rise / (2 * spans[:, None])
        return slopes

    def added(self, t: Time, x: Array) -> Array:
        batch = np.broadcast_shapes(np.shape(t), x.shape[1:])
        t, x = np.broadcast_to(t, batch).ravel(), np.broadcast_to(x, (len(x), *batch)).reshape(len(x), -1)
        driver, drift = Driver(self.problem), np.zeros(x.shape)
        y, slopes = self.sign * self._crude(x), self.sign * self._secants(x)
        exists = np.isfinite(driver.broadcast(t, x, y, slopes))
        try:
            size = float(np.abs(y[exists]).mean()) if exists.any() else 0.0
            drift[:, exists] = driver.tangent(t[exists], x[:, exists], y[exists], slopes[:, exists], size or 1.0).drift
        except NonFiniteError:
            pass
        return drift.reshape(len(x), *batch)

    def __call__(self, t: Time, x: Array, y: Array | None = None, **vectors: Array) -> Array:
        return self.problem.drift(t, x) + self.added(t, x)


def steered(problem: Problem, domain: Array) -> Iterator[Problem]:
    """The problems whose paths the box must hold too.

    The guess may point the wrong way. Noise pads both ends of an axis regardless, and a trial then shows whether that
    is enough. Without it, an end would get no padding and no trial, so the opposite guess is followed as well.
    """
    noisy = cross_section(Dynamics(problem), domain, domain)[0].any(axis=2).all()
    for sign in (1,) if noisy else (1, -1):
        twin = copy.copy(problem)
        twin.drift = SteeredDrift(problem, sign)
        yield twin


def steps_for_steering(problem: Problem, x: Array) -> int:
    """The fewest steps in which the added drift, as it changes along a step from x, moves a path less than the
    noise."""
    drift, dynamics, rng, steps = SteeredDrift(problem), Dynamics(problem), fixed_generator(), 1
    t = problem.horizon * rng.random(x.shape[1:])
    here, volatility = drift.added(t, x), dynamics.volatility(problem.diffusion(t, x), 1) + np.zeros(x.shape)
    while steps < _MOST_STEPS:
        dt = problem.horizon / steps
        change = np.abs(drift.added(t, x + here * dt + volatility * np.sqrt(dt) * rng.standard_normal(x.shape)) - here)
        if not (change * np.sqrt(dt) > volatility)[volatility > 0].any():
            break
        steps *= 2
    return steps
