"""The equation to solve."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from bsde_pipeline.arrays import Array, fixed_generator
from bsde_pipeline.errors import InputError, suggest
from bsde_pipeline.problem.correlation import Correlation
from bsde_pipeline.problem.formulas.expression import Formula, constant, describe, single, variable
from bsde_pipeline.problem.formulas.parser import Scope
from bsde_pipeline.problem.functions import UserFunction

MAX_DIMENSION = 100_000

Coefficient = Formula | UserFunction
Definition = float | str | Sequence[Any] | Array | Callable[..., Any]

FIELDS = ("dimension", "domain", "horizon", "drift", "diffusion", "correlation", "driver", "terminal", "exact")
_EXAMPLES = {"horizon": "1", "diffusion": '"0.2*x"', "driver": '"-0.05*y"', "terminal": '"max(x - 100, 0)"'}


class Problem:
    """The equation ∂u/∂t + μ·∇u + ½ Tr(σσᵀD²u) + f(t, x, u) = 0 with u(T, ·) = g.

    A coefficient is a number, a formula, a list of those, or a NumPy function in which x has shape (d, n).

    Args:
        horizon: T.
        diffusion: σ(t, x), as one number for all coordinates, a diagonal or a d by d matrix.
        driver: f(t, x, y).
        terminal: g(x).
        drift: μ(t, x), as one number for all coordinates or a vector.
        domain: Where the answer is wanted: an interval per coordinate, or one for a cube. `estimate` needs none.
        dimension: d. By default, the number of intervals in `domain`.
        correlation: Of the Brownian motions: one number for every pair, or a matrix.
        exact: A known solution u(t, x). Only error reports read it.
        parameters: Named numbers, lists and formulas for the formulas to use.
    """

    def __init__(
        self,
        *,
        horizon: float | str | None = None,
        diffusion: Definition | None = None,
        driver: Definition | None = None,
        terminal: Definition | None = None,
        drift: Definition = 0,
        domain: Sequence[Any] | Array | str | None = None,
        dimension: int | str | None = None,
        correlation: float | str | Sequence[Any] | Array | None = None,
        exact: Definition | None = None,
        parameters: Mapping[str, Any] | None = None,
        **unknown: Any,
    ) -> None:
        for key in unknown:
            raise InputError(f"problem: unknown key '{key}'. {suggest(key, FIELDS)}")
        values = (dimension, domain, horizon, drift, diffusion, correlation, driver, terminal, exact)
        self._given = {field: value for field, value in zip(FIELDS, values, strict=True) if value is not None}
        for field, example in _EXAMPLES.items():
            if field not in self._given:
                raise InputError(f"{field}: this is missing from the problem. Add it, as in {field} = {example}.")
        if not isinstance(parameters or {}, Mapping):
            raise InputError("parameters: give a table of names and values.")
        self._parameters = dict(parameters or {})

        scope = Scope(self._parameters)
        if dimension is not None:
            scope.names["d"] = constant(_dimension(_number(scope, "dimension", dimension)))
        self.horizon = _number(scope, "horizon", horizon)
        if self.horizon <= 0:
            raise InputError(f"horizon: it must be positive, not {self.horizon:g}.")
        scope.names["T"] = constant(self.horizon)
        intervals = None if domain is None else _constant(scope, "domain", domain)
        if dimension is None:
            scope.names["d"] = constant(len(intervals) if intervals is not None and intervals.ndim == 2 else 1)
        self.dimension = int(_number(scope, "dimension", "d"))
        self.domain = None if intervals is None else _box("domain", intervals, self.dimension)

        scope = self._scope()
        self.drift = self._coefficient(scope, "drift", drift, ("t", "x"), rank=1)
        self.diffusion = self._coefficient(scope, "diffusion", diffusion, ("t", "x"), rank=2)
        self.driver = self._coefficient(scope, "driver", driver, ("t", "x", "y"))
        self.terminal = self._coefficient(scope, "terminal", terminal, ("x",))
        if exact is not None and not callable(exact):
            self._coefficient(scope, "exact", exact, ("t", "x"))
        self.correlation = Correlation(
            np.asarray(0.0) if correlation is None else _constant(scope, "correlation", correlation), self.dimension
        )
        for name in scope.parameters:
            scope.parse("parameters", name)

    def __repr__(self) -> str:
        arguments = {**self._given, **({"parameters": self._parameters} if self._parameters else {})}
        return f"Problem({', '.join(f'{key}={value!r}' for key, value in arguments.items())})"

    @property
    def exact(self) -> Coefficient | None:
        return field_of(self, "exact", self._given["exact"]) if "exact" in self._given else None

    @property
    def coefficients(self) -> dict[str, Coefficient]:
        """Every function that the solution depends on, by name."""
        return {name: getattr(self, name) for name in ("drift", "diffusion", "driver", "terminal")}

    def replace(self, **changes: Any) -> "Problem":
        """A copy with some arguments changed. New `parameters` are merged into the old."""
        parameters = {**self._parameters, **changes.pop("parameters", {})}
        return Problem(**{**self._given, **changes}, parameters=parameters)

    def _scope(self) -> Scope:
        scope = Scope(self._parameters)
        scope.names |= {
            "d": constant(self.dimension),
            "T": constant(self.horizon),
            "x": variable("x", (self.dimension,)),
        }
        return scope

    def _coefficient(
        self, scope: Scope, field: str, value: Any, variables: tuple[str, ...], rank: int = 0
    ) -> Coefficient:
        d = self.dimension
        shapes = [(), (d,), (d, d)][: rank + 1]
        if callable(value):
            rng, count = fixed_generator(), 5 if d != 5 else 7
            box = np.tile([0.5, 1.5], (d, 1)) if self.domain is None else self.domain
            t, y = rng.uniform(0, self.horizon, count), rng.uniform(0.25, 0.75, count)
            function = UserFunction(field, value, variables, t, rng.uniform(box[:, :1], box[:, 1:], (d, count)), y)
            if function.shape not in shapes:
                raise function.refusal(f"returned shape {(*function.shape, count)} for x of shape {(d, count)}")
            return function
        node = scope.parse(field, value)
        node = single(node) if d == 1 else node
        if node.shape not in shapes:
            mend = "Pick a coordinate, as in x[0], or reduce with sum, mean, prod, min or max."
            raise InputError(
                f"{field}: this has the wrong shape. It is {describe(node.shape)}, but in dimension {d} it must be "
                f"{' or '.join(map(describe, shapes))}. {'Give one entry per coordinate.' if rank else mend}"
            )
        for name in sorted(node.uses - {"t", *variables}):
            raise InputError(f"{field}: only the driver may depend on {name}. Remove {name} from this formula.")
        return Formula(node)


def definition(problem: Problem) -> dict[str, Any]:
    """The problem's arguments as JSON. A function appears by its name alone."""
    return plain({**problem._given, "parameters": problem._parameters})


def without_exact(problem: Problem) -> Problem:
    """The problem as the solver and its workers see it."""
    blind = copy.copy(problem)
    blind._given = {field: value for field, value in problem._given.items() if field != "exact"}
    return blind


def payoff(problem: Problem, x: Array) -> Array:
    """g at x of shape (d, ...): one value for each point, even if g is constant."""
    return np.broadcast_to(problem.terminal(problem.horizon, x), x.shape[1:])


def plain(value: Any) -> Any:
    if callable(value):
        return {"function": getattr(value, "__qualname__", type(value).__name__)}
    if isinstance(value, Mapping):
        return {str(key): plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def field_of(problem: Problem, field: str, value: Any) -> Coefficient:
    """A further function of (t, x), such as a Picard prior, that may use the problem's parameters."""
    return problem._coefficient(problem._scope(), field, value, ("t", "x"))


def box_of(problem: Problem, field: str, value: Any) -> Array:
    """A box of shape (d, 2), written like a domain."""
    return _box(field, _constant(problem._scope(), field, value), problem.dimension)


def _constant(scope: Scope, field: str, value: Any) -> Array:
    node = scope.parse(field, value)
    if node.value is None:
        raise InputError(f"{field}: it must be constant, but it depends on {', '.join(sorted(node.uses))}.")
    return node.value


def _number(scope: Scope, field: str, value: Any) -> float:
    array = _constant(scope, field, value)
    if array.ndim:
        raise InputError(f"{field}: it must be one number, not {describe(array.shape)}.")
    return float(array)


def _dimension(value: float) -> int:
    if value != round(value) or not 1 <= value <= MAX_DIMENSION:
        raise InputError(f"dimension: it must be a whole number from 1 to {MAX_DIMENSION:,}, not {value:g}.")
    return int(value)


def _box(field: str, intervals: Array, dimension: int) -> Array:
    if intervals.shape not in ((2,), (1, 2), (dimension, 2)):
        raise InputError(
            f"{field}: this has the wrong shape for dimension {dimension}: it is {describe(intervals.shape)}. "
            "Give one interval, [low, high], or one per coordinate, and write decimals with a point."
        )
    box = np.broadcast_to(intervals, (dimension, 2)).copy()
    for axis in np.flatnonzero(box[:, 0] >= box[:, 1]):
        low, high = box[axis]
        raise InputError(f"{field}: [{low:g}, {high:g}] is empty, for x[{axis}]. Write [low, high] with low < high.")
    return box
