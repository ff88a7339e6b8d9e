"""Smooth maps from a box to [-1, 1]^d, for the grids whose nodes are fixed on that cube."""

from dataclasses import dataclass

import numpy as np

from bsde_pipeline.arrays import Array


@dataclass(frozen=True)
class Axis:
    """An interval. With `origin` it is measured in log|x - origin|; with `focus` its nodes gather about `centre`.

    `centre` and `focus` are in that measure.
    """

    low: float
    high: float
    origin: float | None = None
    centre: float = 0.0
    focus: float | None = None

    def measure(self, x: Array) -> Array:
        return x if self.origin is None else np.log(np.abs(x - self.origin))

    def _warp(self, x: Array) -> Array:
        w = self.measure(x)
        return w if self.focus is None else np.arctan((w - self.centre) / self.focus)

    def to_unit(self, x: Array) -> Array:
        low, high = self._warp(np.array([self.low, self.high]))
        inside = np.minimum(np.maximum(x, self.low), self.high)
        return (self._warp(inside) - (low + high) / 2) * (2 / (high - low))

    def from_unit(self, unit: Array) -> Array:
        low, high = self._warp(np.array([self.low, self.high]))
        w = (low + high) / 2 + unit * (high - low) / 2
        w = w if self.focus is None else self.centre + self.focus * np.tan(w)
        x = w if self.origin is None else self.origin + np.sign(self.low - self.origin) * np.exp(w)
        return np.where(unit <= -1, self.low, np.where(unit >= 1, self.high, x))


def to_cube(axes: tuple[Axis, ...], x: Array) -> Array:
    """x of shape (d, ...) as points of the cube, of shape (d, n)."""
    unit = np.empty(x.shape)
    for index, axis in enumerate(axes):
        unit[index] = axis.to_unit(x[index])
    return unit.reshape(len(axes), -1)
