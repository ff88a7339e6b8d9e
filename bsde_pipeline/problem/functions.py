"""Users' NumPy functions as coefficients: checked once on probe points, then called on flat batches."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bsde_pipeline.arrays import Array, Time, column, fixed_generator
from bsde_pipeline.errors import InputError
from bsde_pipeline.problem.formulas.expression import aligned

_EXAMPLES = {
    "x": "lambda x: np.maximum(np.mean(x, axis=0) - 1, 0)",
    "t, x": "lambda t, x: np.exp(-t) * x[0]",
    "t, x, y": "lambda t, x, y: np.where(y > 0, -y, np.sin(x[0]))",
    "t, x, y, z": "lambda t, x, y, z: -y - np.sum(z**2, axis=0) / 2",
    "t, x, y, grad": "lambda t, x, y, grad: -y * grad[0]",
}
_SHAPES = {"drift": "(d, n)", "state": "(d, n)", "diffusion": "(n,), (d, n) or (d, d, n)"}
_VECTORS = ("z", "grad")


class UserFunction:
    """A function of `variables`, which gets x, z and grad of shape (d, n), and t and y of shape (n,)."""

    def __init__(
        self,
        field: str,
        function: Callable[..., Any],
        variables: tuple[str, ...],
        t: Array,
        x: Array,
        y: Array,
        clock: Callable[[Array], Array] | None = None,
    ) -> None:
        """Learn the function's shape at probe points, whose count differs from the dimension.

        `clock` gives the time that the function expects, from the one that this is called with.
        """
        self.field, self.function, self._clock = field, function, clock
        self.variables, self._keywords = _arguments(field, function, variables)
        self.uses = frozenset(self.variables)
        self.knots: dict[str, Array] = {}
        slopes = {name: fixed_generator().uniform(-0.5, 0.5, x.shape) for name in self.uses & set(_VECTORS)}
        self._check_signature()
        with np.errstate(all="ignore"):
            result = self._probe({"t": t, "x": x, "y": y, **slopes})
            self._varies = result.shape[-1:] == t.shape
            shape = result.shape[:-1] if self._varies else result.shape
            if len(shape) > 2 or set(shape) - {len(x), 1}:
                raise self.refusal(f"returned shape {result.shape} for x of shape {x.shape}")
            self.shape = () if set(shape) == {1} else shape
            # np.sum(x**2), without its axis, returns one number and would pass for a constant.
            whole, part = (
                self(t, x, y, **slopes),
                self(t[:2], x[:, :2], y[:2], **{name: slope[:, :2] for name, slope in slopes.items()}),
            )
            if not np.allclose(whole[..., :2], part, rtol=1e-5, atol=1e-9 * np.abs(part).max(), equal_nan=True):
                raise self.refusal("is not vectorised: its value at one point changes with the other points")

    def refusal(self, reason: str) -> InputError:
        arguments = ", ".join(self.variables)
        shapes = _SHAPES.get(self.field.rpartition(".")[2], "(n,)")
        return InputError(
            f"{self.field}: the function {reason}. It is called as {self.field}({arguments}) on n points at once, "
            f"with x and any z of shape (d, n), and t and y of shape (n,), and must return shape {shapes}. "
            f"Use NumPy's functions, np.where for 'if', and axis=0 in sums. For example: {_EXAMPLES[arguments]}"
        )

    def _check_signature(self) -> None:
        try:
            inspect.signature(self.function).bind(
                *self.variables[: len(self.variables) - len(self._keywords)], **dict.fromkeys(self._keywords)
            )
        except TypeError:
            raise self.refusal("takes other arguments") from None
        except ValueError:
            pass  # Built-in functions may have no signature to inspect.

    def _invoke(self, given: Mapping[str, Any]) -> Any:
        if self._clock and "t" in self.variables:
            given = {**given, "t": self._clock(given["t"])}
        positional = (given[name] for name in self.variables[: len(self.variables) - len(self._keywords)])
        return self.function(*positional, **dict.fromkeys(self._keywords, given[self.variables[-1]]))

    def _probe(self, given: Mapping[str, Array]) -> Array:
        try:
            result = self._invoke({name: array.copy() for name, array in given.items()})
        except (TypeError, ValueError, IndexError) as error:
            if isinstance(error, IndexError) or self._takes_one_point(given):
                raise self.refusal(f"is not vectorised, or expects another shape ({error})") from error
            raise
        try:
            return _as_array(result)
        except (TypeError, ValueError) as error:
            raise self.refusal(f"returned something other than an array of real numbers ({error})") from error

    def _takes_one_point(self, given: Mapping[str, Array]) -> bool:
        numbers = {name: float(array.flat[0]) for name, array in given.items()}
        vectors = {name: array[:, 0].copy() for name, array in given.items() if array.ndim > 1}
        for point in (numbers | vectors, numbers):
            try:
                self._invoke(point)
            except Exception:
                continue
            return True
        return False

    def __call__(self, t: Time, x: Array, y: Array | None = None, **vectors: Array) -> Array:
        numbers = {"t": t if "t" in self.uses else 0.0, "y": 0.0 if y is None else y}
        variables = aligned(numbers["t"], y, {"x": x, **vectors})
        vectors = {name: variables[name] for name in ("x", *vectors) if name in self.uses}
        batch = np.broadcast_shapes(*map(np.shape, numbers.values()), *(array.shape[1:] for array in vectors.values()))
        # Fresh copies, so that a function that writes to its arguments harms nothing.
        given: dict[str, Array] = {name: np.full(batch, array, float).ravel() for name, array in numbers.items()}
        given |= {name: np.full((len(x), *batch), array, float).reshape(len(x), -1) for name, array in vectors.items()}
        result, times = _as_array(self._invoke(given)), given["t"]
        if result.size == np.prod(self.shape, dtype=int) * times.size and (self._varies or not self.shape):
            return result.reshape(self.shape + batch)
        if result.size == np.prod(self.shape):
            return column(result.reshape(self.shape), len(self.shape) + len(batch))
        raise self.refusal(f"returned shape {result.shape} for {times.size} points")


def _arguments(
    field: str, function: Callable[..., Any], variables: tuple[str, ...]
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Which of `variables` a function takes, and the name of the last one's parameter if that is keyword-only.

    A driver gets a fourth only if it must have one. A condition may leave y out.
    """
    usual = tuple(name for name in variables if name not in _VECTORS)
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # Built-in functions may have no signature to inspect.
        return usual, ()
    if any(parameter.kind == parameter.VAR_POSITIONAL for parameter in parameters):
        return usual, ()
    needed = [
        parameter
        for parameter in parameters
        if parameter.default is parameter.empty and parameter.kind != parameter.VAR_KEYWORD
    ]
    if "z" in variables and len(needed) == len(usual) + 1:
        last = needed[-1]
        return (*usual, "grad" if last.name == "grad" else "z"), (last.name,) * (last.kind == last.KEYWORD_ONLY)
    return (usual[:2] if field != "driver" and len(needed) == 2 else usual), ()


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
