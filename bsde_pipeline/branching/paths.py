"""Paths of X, as equal sub-steps of one scheme."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.branching.dynamics import Dynamics
from bsde_pipeline.branching.steppers import Stepper, Time, stepper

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
        """Normals of shape (substeps, width, d) which, with their negatives, average a cubic in the increment exactly."""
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
    from scipy.special import log_ndtr

    assert dynamics.limits is not None
    batch, drift = moved.shape[1:], dynamics.drift(t, x)
    guess = dynamics.confine(x + drift * dt)
    later_drift = dynamics.drift(t + dt, guess)
    mean = x + (drift + later_drift) * (dt / 2)
    sigma = dynamics.diffusion(t + dt / 2, (x + guess) / 2)
    volatility = np.broadcast_to(dynamics.volatility(sigma, len(batch)), moved.shape)
    push = np.broadcast_to(dynamics.times(sigma, dynamics.problem.correlation.mix(normals[: len(x)])), moved.shape)
    # Mean reversion damps the noise of the step's first half by the factor with which it slows the drift.
    slowing = np.broadcast_to(np.clip(np.nan_to_num(later_drift / drift, nan=1.0), 0.5, 1.5), moved.shape)
    for axis, side in dynamics.root_walls:
        wall, inward = dynamics.limits[axis, side], 1 - 2 * side
        room = np.broadcast_to(inward * (mean[axis] - wall), batch)
        variance = volatility[axis] ** 2 * dt
        near = (room > 0) & (room**2 < _NEAR_WALL**2 * variance)
        room, z = room[near], inward * push[axis][near] / volatility[axis][near]
        ratio = variance[near] * slowing[axis][near] / room**2
        inverse = 2 / np.minimum(ratio, 1.5)
        shift = inverse - 1 + np.sqrt(inverse * (inverse - 1))
        quadratic = (np.sqrt(shift) + z) ** 2 / (1 + shift)
        exponential = np.maximum(np.log(2 / (ratio + 1)) - log_ndtr(-z), 0) * (ratio + 1) / 2
        moved[axis][near] = wall + inward * room * np.where(ratio <= 1.5, quadratic, exponential)
