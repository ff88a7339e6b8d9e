"""Stop at the first value that is NaN or infinite, and say where it came from."""

import math

import numpy as np

from bsde_pipeline.arrays import Array, Time
from bsde_pipeline.errors import NonFiniteError, place
from bsde_pipeline.problem.reader import Coefficient


def all_finite(values: Array) -> bool:
    return math.isfinite(values.sum()) or bool(np.isfinite(values).all())


def finite_or_zero(values: Array) -> Array:
    return values if all_finite(values) else np.nan_to_num(values, nan=0.0, posinf=0.0, neginf=0.0)


def require_finite(name: str, values: Array, t: Time, x: Array, y: Array | None = None) -> Array:
    """Return `values`, which `name` gave at points x of shape (d, *batch), if they are all finite."""
    if all_finite(values):
        return values
    shape = np.broadcast_shapes(values.shape, x.shape[1:], np.shape(t))
    index = tuple(np.argwhere(~np.isfinite(np.broadcast_to(values, shape)))[0])

    def pick(array: Array | float) -> float:
        return float(np.broadcast_to(array, shape)[index])

    level = "" if y is None else f", y = {pick(y):.6g}"
    word = "NaN" if math.isnan(pick(values)) else "infinite"
    raise NonFiniteError(f"{name}: the value is not finite ({word}) at {place(pick(t), map(pick, x))}{level}.")


class Checked:
    """A coefficient whose every value is finite."""

    def __init__(self, name: str, coefficient: Coefficient) -> None:
        self.name, self.coefficient = name, coefficient

    def __call__(self, t: Time, x: Array, y: Array | None = None) -> Array:
        return require_finite(self.name, self.coefficient(t, x, y), t, x, y)

    def spread(self, t: Time, x: Array, bound: float | None = None) -> Array:
        """One value for every point of the batch, even if the coefficient is constant, and within ±bound."""
        values, batch = self(t, x), np.broadcast_shapes(np.shape(t), x.shape[1:])
        values = values if values.shape == batch else np.broadcast_to(values, batch)
        return values if bound is None else np.clip(values, -bound, bound)
