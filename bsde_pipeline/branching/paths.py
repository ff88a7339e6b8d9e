"""Paths of X, as equal sub-steps of one scheme."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import log_ndtr

from bsde_pipeline.arrays import Array
from bsde_pipeline.branching.dynamics import Dynamics
from bsde_pipeline.branching.steppers import Stepper, Time, growth_ratio, stepper

_NEAR_WALL = 4
"""In standard deviations of one step."""


@dataclass(frozen=True)
class Paths:
    dynamics: Dynamics
    scheme: str
    substeps: int
    merged: int = 1
    """Draws that make up one sub-step. Halving `substeps` and doubling this follows the same Brownian path."""

    @cached_property
    def stepper(self) -> Stepper:
        return stepper(self.dynamics, self.scheme)

    def normals(self, rng: np.random.Generator, batch: tuple[int, ...]) -> Iterator[Array]:
        """Independent noise for `advance`, one sub-step at a time."""
        for _ in range(self.substeps):
            draws = rng.standard_normal((self.merged, self.stepper.width, *batch))
            yield draws[0] if self.merged == 1 else draws.sum(axis=0) / np.sqrt(self.merged)

    def cubature(self) -> Array:
        """Normals of shape (substeps, width, d) which, with their negatives, average any cubic exactly."""
        d = self.dynamics.problem.dimension
        return np.tile(np.eye(self.stepper.width, d) * np.sqrt(d / self.substeps), (self.substeps, 1, 1))

    def advance(self, t: Time, duration: Time, x: Array, normals: Iterable[Array]) -> Array:
        """Where paths from x of shape (d, *batch) are after `duration`. All arguments broadcast over the batch."""
        dt = duration / self.substeps
        for index, noise in enumerate(normals):
            now = t + index * dt if index else t
            moved = self.stepper.step(self.dynamics, now, dt, x, noise)
            if self.dynamics.root_walls and self.scheme == "weak2":
                _redraw_near_walls(self.dynamics, now, dt, x, noise, moved)
            x = self.dynamics.confine(moved)
        return x


def _redraw_near_walls(dynamics: Dynamics, t: Time, dt: Time, x: Array, normals: Array, moved: Array) -> None:
    """Near a square-root wall, replace a step by Andersen's quadratic-exponential draw with its mean and variance.

    Clipping alone would shift the mean, and cut the order to 1 or less when paths can touch the wall.
    """
    assert dynamics.limits is not None
    middle, batch_ndim = t + dt / 2, x.ndim - 1
    drift, sigma = dynamics.drift(middle, x) + 0 * x, dynamics.diffusion(middle, x)
    volatility = dynamics.volatility(sigma, batch_ndim) + 0 * x
    push = dynamics.problem.correlation.mix(normals[: len(x)])
    if len(dynamics.problem.diffusion.shape) == 2 or sigma.min() < 0:
        push = np.nan_to_num(dynamics.times(sigma, push) / volatility) + (volatility == 0) * push
    mean = x + (drift + dynamics.drift(middle, dynamics.confine(x + drift * dt))) * (dt / 2)
    for axis, side in dynamics.root_walls:
        wall, inward = dynamics.limits[axis, side], 1 - 2 * side
        # With the drift's slope, the mean and the variance below are exact for a Cox–Ingersoll–Ross process.
        nudged = x + 0 * mean
        nudged[axis] += inward * 1e-3 * (np.abs(x[axis] - wall) + np.abs(drift[axis]) * dt + 1e-200)
        exponent = ((dynamics.drift(middle, dynamics.confine(nudged)) - drift)[axis] * dt) / (nudged - x + 1e-300)[axis]
        growth = growth_ratio(exponent)
        mean[axis] += drift[axis] * dt * (growth - 1 - exponent / 2)
        later = dynamics.volatility(dynamics.diffusion(middle, dynamics.confine(mean.copy())), batch_ndim) + 0 * mean
        room = inward * (mean[axis] - wall)
        ratio = (later[axis] ** 2 + (1 + exponent * growth) * volatility[axis] ** 2) * growth * (dt / 2) / room**2
        near = (room > 0) & (ratio > _NEAR_WALL**-2)
        if near.any():
            np.copyto(moved[axis], wall + inward * room * _unit_mean_draw(ratio, inward * push[axis]), where=near)


def _unit_mean_draw(variance: Array, z: Array) -> Array:
    """A non-negative variable with mean 1 and this variance, as a function of a standard normal."""
    inverse = 2 / np.minimum(variance, 1.5)
    shift = inverse - 1 + np.sqrt(inverse * (inverse - 1))
    draw = (np.sqrt(shift) + z) ** 2 / (1 + shift)
    if (wide := variance > 1.5).any():
        scale = (variance + 1) / 2
        np.copyto(draw, np.maximum(-np.log(scale) - log_ndtr(-z), 0) * scale, where=wide)
    return draw
