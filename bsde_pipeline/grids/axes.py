"""Maps from a box to [-1, 1]^d, for the grids whose nodes are fixed on that cube."""

from dataclasses import dataclass

import numpy as np

from bsde_pipeline.arrays import Array


@dataclass(frozen=True)
class Axis:
    """An interval. With an `origin` below it, it is measured in log(x - origin)."""

    low: float
    high: float
    origin: float | None = None

    def _measure(self, x: Array) -> Array:
        return x if self.origin is None else np.log(x - self.origin)

    def to_unit(self, x: Array) -> Array:
        low, high = self._measure(np.array([self.low, self.high]))
        inside = np.minimum(np.maximum(x, self.low), self.high)
        return (self._measure(inside) - (low + high) / 2) * (2 / (high - low))

    def from_unit(self, unit: Array) -> Array:
        low, high = self._measure(np.array([self.low, self.high]))
        measured = (low + high) / 2 + unit * (high - low) / 2
        x = measured if self.origin is None else self.origin + np.exp(measured)
        return np.where(unit <= -1, self.low, np.where(unit >= 1, self.high, x))


def to_cube(axes: tuple[Axis, ...], x: Array) -> Array:
    """x of shape (d, ...) as points of the cube, of shape (d, n)."""
    unit = np.empty(x.shape)
    for index, axis in enumerate(axes):
        unit[index] = axis.to_unit(x[index])
    return unit.reshape(len(axes), -1)
