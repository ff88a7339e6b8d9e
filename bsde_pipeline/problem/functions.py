"""Users' NumPy functions as coefficients: checked once on probe points, then called on flat batches."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from bsde_pipeline.arrays import Array, Time, column
from bsde_pipeline.errors import InputError

_EXAMPLES = {
    "x": "lambda x: np.maximum(np.mean(x, axis=0) - 1, 0)",
    "t, x": "lambda t, x: np.exp(-t) * x[0]",
    "t, x, y": "lambda t, x, y: np.where(y > 0, -y, np.sin(x[0]))",
}


class UserFunction:
    """A function of `variables`, which gets x of shape (d, n), and t and y of shape (n,)."""

    def __init__(
        self, field: str, function: Callable[..., Any], variables: tuple[str, ...], t: Array, x: Array, y: Array
    ) -> None:
        """Learn the function's shape at probe points, whose count differs from the dimension."""
        self.field, self.function, self.variables = field, function, variables
        self.uses = frozenset(variables)
        self._check_signature()
        with np.errstate(all="ignore"):
            result = self._probe(t, x, y)
            self._varies = result.shape[-1:] == t.shape
            shape = result.shape[:-1] if self._varies else result.shape
            if len(shape) > 2 or set(shape) - {len(x), 1}:
                raise self.refusal(f"returned shape {result.shape} for x of shape {x.shape}")
            self.shape = () if set(shape) == {1} else shape
            # np.sum(x**2), without its axis, returns one number and would pass for a constant.
            whole, part = self(t, x, y), self(t[:2], x[:, :2], y[:2])
            if not np.allclose(whole[..., :2], part, rtol=1e-5, atol=1e-9 * np.abs(part).max(), equal_nan=True):
                raise self.refusal("is not vectorised: its value at one point changes with the other points")

    def refusal(self, reason: str) -> InputError:
        arguments = ", ".join(self.variables)
        shapes = {"drift": "(d, n)", "diffusion": "(n,), (d, n) or (d, d, n)"}.get(self.field, "(n,)")
        return InputError(
            f"{self.field}: the function {reason}. It is called as {self.field}({arguments}) on n points at once, "
            f"with x of shape (d, n) and any other argument of shape (n,), and must return shape {shapes}. "
            f"Use NumPy's functions, np.where for 'if', and axis=0 in sums. For example: {_EXAMPLES[arguments]}"
        )

    def _check_signature(self) -> None:
        try:
            inspect.signature(self.function).bind(*self.variables)
        except TypeError:
            raise self.refusal("takes other arguments") from None
        except ValueError:
            pass  # Built-in functions may have no signature to inspect.

    def _invoke(self, t: Any, x: Any, y: Any) -> Any:
        given = {"t": t, "x": x, "y": y}
        return self.function(*(given[name] for name in self.variables))

    def _probe(self, t: Array, x: Array, y: Array) -> Array:
        try:
            result = self._invoke(t.copy(), x.copy(), y.copy())
        except (TypeError, ValueError, IndexError) as error:
            if isinstance(error, IndexError) or self._takes_one_point(t, x, y):
                raise self.refusal(f"is not vectorised, or expects another shape ({error})") from error
            raise
        try:
            return _as_array(result)
        except (TypeError, ValueError) as error:
            raise self.refusal(f"returned something other than an array of real numbers ({error})") from error

    def _takes_one_point(self, t: Array, x: Array, y: Array) -> bool:
        for point in (x[:, 0].copy(), float(x[0, 0])):
            try:
                self._invoke(float(t[0]), point, float(y[0]))
            except Exception:
                continue
            return True
        return False

    def __call__(self, t: Time, x: Array, y: Array | None = None) -> Array:
        t = t if "t" in self.uses else 0.0
        level = 0.0 if y is None else y
        batch = np.broadcast_shapes(np.shape(t), x.shape[1:], np.shape(level))
        # Fresh copies, so that a function that writes to its arguments harms nothing.
        times, levels, points = np.empty(batch), np.empty(batch), np.empty((len(x), *batch))
        times[...], levels[...], points[...] = t, level, x
        result = _as_array(self._invoke(times.ravel(), points.reshape(len(x), -1), levels.ravel()))
        if result.size == np.prod(self.shape, dtype=int) * times.size and (self._varies or not self.shape):
            return result.reshape(self.shape + batch)
        if result.size == np.prod(self.shape):
            return column(result.reshape(self.shape), len(self.shape) + len(batch))
        raise self.refusal(f"returned shape {result.shape} for {times.size} points")


def _as_array(result: Any) -> Array:
    """A result as floats. Lists may mix arrays with plain numbers, as in [[x[0], 0], [0, 1]]."""
    if isinstance(result, list | tuple):
        if all(isinstance(row, list | tuple) for row in result):
            entries = _as_array([entry for row in result for entry in row])
            return entries.reshape(len(result), len(result[0]), *entries.shape[1:])
        return np.stack(np.broadcast_arrays(*map(_as_array, result)))
    array = np.asarray(result)
    if array.dtype.kind not in "fiub":
        raise TypeError(f"its type is {type(result).__name__}, of {array.dtype}")
    return array.astype(float, copy=False)
