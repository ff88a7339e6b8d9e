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
    padded: bool = False
    """Whether its ends lie far out in the paths' tails, so that an interpolant may safely go on beyond them."""

    def _measure(self, x: Array) -> Array:
        return x if self.origin is None else np.log(x - self.origin)

    def to_unit(self, x: Array, margin: float = 0.0) -> Array:
        """Points beyond [-1 - margin, 1 + margin] are moved onto its ends."""
        low, high = self._measure(np.array([self.low, self.high]))
        least, most = self._unmeasure(np.array([-1 - margin, 1 + margin])) if margin else (self.low, self.high)
        inside = np.minimum(np.maximum(x, least), most)
        return (self._measure(inside) - (low + high) / 2) * (2 / (high - low))

    def _unmeasure(self, unit: Array) -> Array:
        low, high = self._measure(np.array([self.low, self.high]))
        measured = (low + high) / 2 + unit * (high - low) / 2
        return measured if self.origin is None else self.origin + np.exp(measured)

    def from_unit(self, unit: Array) -> Array:
        return np.where(unit <= -1, self.low, np.where(unit >= 1, self.high, self._unmeasure(unit)))


def to_cube(axes: tuple[Axis, ...], x: Array, margin: float = 0.0) -> Array:
    """x of shape (d, ...) as points of the cube, of shape (d, n)."""
    unit = np.empty(x.shape)
    for index, axis in enumerate(axes):
        unit[index] = axis.to_unit(x[index], margin)
    return unit.reshape(len(axes), -1)
