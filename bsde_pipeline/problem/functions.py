"""Users' NumPy functions as coefficients: checked once on probe points, then called on flat batches."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array, Time, column, fixed_generator
from bsde_pipeline.errors import InputError
from bsde_pipeline.problem.formulas.expression import aligned
from bsde_pipeline.problem.unknowns import kind_of

_EXAMPLES = {
    "x": "lambda x: np.maximum(np.mean(x, axis=0) - 1, 0)",
    "t, x": "lambda t, x: np.exp(-t) * x[0]",
    "t, x, y": "lambda t, x, y: np.where(y > 0, -y, np.sin(x[0]))",
    "t, x, y, z": "lambda t, x, y, z: -y - np.sum(z**2, axis=0) / 2",
    "t, x, y, grad": "lambda t, x, y, grad: -y * grad[0]",
}
_SHAPES = {"drift": "(d, n)", "state": "(d, n)", "velocity": "(d, n)"}
_SHAPES |= dict.fromkeys(("diffusion", "diffusivity"), "(n,), (d, n) or (d, d, n)")
_VECTORS = ("z", "grad")
_TIMES = (0.0, 0.0137, 0.391, 0.887, 7.09, 523.7, 1e6)


class Extras(NamedTuple):
    """What a function of a system or of a jump may take besides t, x, y and z."""

    named: Mapping[str, str] = {}
    """The variable that a parameter of each name gets."""
    row: tuple[int, int] | None = None
    """If one function serves all unknowns: this one's number, and their count. Its y and z have a row for each."""
    marks: int = 0
    listed: bool = False
    """Whether J is a vector."""
    y_by_default: bool = True
    """Whether a function whose parameters say nothing of y gets it."""


class _Parameter(NamedTuple):
    variable: str
    keyword: str | None = None


class UserFunction:
    """A function of `variables`, which gets x, z and grad of shape (d, n), and t and y of shape (n,)."""

    def __init__(
        self,
        field: str,
        function: Callable[..., Any],
        variables: tuple[str, ...],
        t: Array,
        x: Array,
        clock: Callable[[Array], Array] | None,
        extras: Extras,
    ) -> None:
        """Learn the function's shape at probe points, whose count differs from the dimension.

        `clock` gives the time that the function expects, from the one that this is called with.
        """
        self.field, self.function, self._clock, self._extras = field, function, clock, extras
        self._parameters = _parameters(field, function, variables, extras)
        self.uses = frozenset(key for parameter in self._parameters for key in self._rows(parameter) or parameter[:1])
        self.knots: dict[str, Array] = {}
        rng, lengths = fixed_generator(), {"y": 1, "c": 1, "J": extras.marks}
        y = rng.uniform(0.25, 0.75, len(t))
        vectors = {
            key: rng.uniform(-0.5, 0.5, (lengths.get(kind_of(key), len(x)), len(t))) + 0.5 * (kind_of(key) in lengths)
            for key in sorted(self.uses - {"t", "x", "y"})
        }
        self._probes = x, y, vectors
        self._check_signature()
        self.picks_row = False
        with np.errstate(all="ignore"):
            result = self._probe({"t": t, "x": x, "y": y, **vectors})
            if extras.row and result.shape in ((extras.row[1],), (extras.row[1], len(t))):
                self.picks_row, result = True, result[extras.row[0]]
            elif any(map(self._rows, self._parameters)) and result.ndim:
                raise self.refusal(f"returned shape {result.shape} for x of shape {x.shape}")
            self._varies = result.shape[-1:] == t.shape
            shape = result.shape[:-1] if self._varies else result.shape
            if len(shape) > 2 or set(shape) - {len(x), 1}:
                raise self.refusal(f"returned shape {result.shape} for x of shape {x.shape}")
            self.shape = () if set(shape) == {1} else shape
            # np.sum(x**2), without its axis, returns one number and would pass for a constant.
            whole, part = (
                self(t, x, y, **vectors),
                self(t[:2], x[:, :2], y[:2], **{name: vector[:, :2] for name, vector in vectors.items()}),
            )
            if not np.allclose(whole[..., :2], part, rtol=1e-5, atol=1e-9 * np.abs(part).max(), equal_nan=True):
                raise self.refusal("is not vectorised: its value at one point changes with the other points")

    def varies_in_time(self) -> bool:
        """Whether it is seen to, at the probe points."""
        x, y, vectors = self._probes
        with np.errstate(all="ignore"):
            first, *later = (self(t, x, y, **vectors) for t in _TIMES)
        return not all(np.array_equal(first, values, equal_nan=True) for values in later)

    def _rows(self, parameter: _Parameter) -> list[str]:
        """The variables that are stacked for it, in a function for all unknowns."""
        row, kind = self._extras.row, parameter.variable
        if (
            row is None
            or kind not in ("y", *_VECTORS)
            or parameter.keyword in self._extras.named
            or not self._extras.named
        ):
            return []
        return [kind if number == row[0] else f"{kind}_{number}" for number in range(row[1])]

    def refusal(self, reason: str) -> InputError:
        arguments = ", ".join(parameter.keyword or parameter.variable for parameter in self._parameters)
        shapes = next((_SHAPES[part] for part in self.field.split(".") if part in _SHAPES), "(n,)")
        example = f" For example: {_EXAMPLES[arguments]}" if arguments in _EXAMPLES else ""
        if self._extras.row:
            example = f" For all {self._extras.row[1]} unknowns at once, y, z and the result have a further first axis."
        return InputError(
            f"{self.field}: the function {reason}. It is called as {self.field}({arguments}) on n points at once, "
            f"with x and any z of shape (d, n), and t and y of shape (n,), and must return shape {shapes}. "
            f"Use NumPy's functions, np.where for 'if', and axis=0 in sums.{example}"
        )

    def _check_signature(self) -> None:
        keywords = [parameter.keyword for parameter in self._parameters if parameter.keyword]
        try:
            inspect.signature(self.function).bind(*self._parameters[len(keywords) :], **dict.fromkeys(keywords))
        except TypeError:
            raise self.refusal("takes other arguments") from None
        except ValueError:
            pass  # Built-in functions may have no signature to inspect.

    def _argument(self, key: str, given: Mapping[str, Any]) -> Any:
        if key == "t" and self._clock:
            return self._clock(given[key])
        return given[key][0] if key.startswith(("y_", "c_")) or (key == "J" and not self._extras.listed) else given[key]

    def invoke(self, given: Mapping[str, Any]) -> Any:
        """The bare call, on the variables in `uses`."""
        positional, keywords = [], {}
        for parameter in self._parameters:
            rows = [self._argument(key, given) for key in self._rows(parameter)]
            argument = np.array(rows) if rows else self._argument(parameter.variable, given)
            if parameter.keyword:
                keywords[parameter.keyword] = argument
            else:
                positional.append(argument)
        result = self.function(*positional, **keywords)
        return result[self._extras.row[0]] if self.picks_row and self._extras.row else result

    def _probe(self, given: Mapping[str, Array]) -> Array:
        try:
            result = self.invoke({name: array.copy() for name, array in given.items()})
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
                self.invoke(point)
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
        for name, array in vectors.items():
            given[name] = np.full((len(array), *batch), array, float).reshape(len(array), -1)
        result, times = _as_array(self.invoke(given)), given["t"]
        if result.size == np.prod(self.shape, dtype=int) * times.size and (self._varies or not self.shape):
            return result.reshape(self.shape + batch)
        if result.size == np.prod(self.shape):
            return column(result.reshape(self.shape), len(self.shape) + len(batch))
        raise self.refusal(f"returned shape {result.shape} for {times.size} points")


def _parameters(
    field: str, function: Callable[..., Any], variables: tuple[str, ...], extras: Extras
) -> list[_Parameter]:
    """What a function takes: the positional parameters, and then those that go by name.

    A driver gets a fourth only if it must have one. A condition may leave y out, and a jump's functions J.
    """
    usual = [name for name in variables if name not in (*_VECTORS, "c") and (name != "J" or extras.marks)]
    plain = [_Parameter(name) for name in usual if name != "y" or extras.y_by_default]
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # Built-in functions may have no signature to inspect.
        return plain
    kinds, controls = (
        {one.kind for one in parameters},
        {name: key for name, key in extras.named.items() if kind_of(key) == "c"},
    )
    if inspect.Parameter.VAR_POSITIONAL in kinds:
        return plain
    offered = {one.name for one in parameters} if inspect.Parameter.VAR_KEYWORD not in kinds else controls
    chosen = [_Parameter(key, name) for name, key in controls.items() if name in offered]
    needed = [
        one
        for one in parameters
        if one.default is one.empty and one.kind != one.VAR_KEYWORD and one.name not in controls
    ]
    names = {**extras.named, **({"J": "J"} if "J" in usual else {})}
    reordered = "J" in usual and any(one.name == "y" for one in needed[3:])
    if reordered or any(one.name in names for one in needed[2:]):
        names |= {name: name for name in variables}
        spare = iter([name for name in usual[2:] if name not in (one.name for one in needed)])
        later = [_Parameter(names.get(one.name) or next(spare, "t"), one.name) for one in needed[2:]]
        return [*map(_Parameter, usual[:2]), *(one for one in later if one.variable != "t"), *chosen]
    if "z" in variables and len(needed) == len(usual) + 1:
        last = needed[-1]
        keyword = last.name if last.kind == last.KEYWORD_ONLY else None
        return [*map(_Parameter, usual), _Parameter("grad" if last.name == "grad" else "z", keyword), *chosen]
    return [*(plain if "z" in variables or len(needed) < 2 else map(_Parameter, usual[: len(needed)])), *chosen]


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
