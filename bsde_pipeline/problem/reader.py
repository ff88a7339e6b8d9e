"""Turn what users write into constants, boxes and coefficients."""

import copy
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self

import numpy as np

from bsde_pipeline.arrays import Array, fixed_generator
from bsde_pipeline.errors import InputError, shorten
from bsde_pipeline.problem.coordinates import read_coordinates
from bsde_pipeline.problem.formulas.expression import Formula, constant, describe, single
from bsde_pipeline.problem.formulas.knots import solved
from bsde_pipeline.problem.formulas.parser import Scope
from bsde_pipeline.problem.frame import Frame
from bsde_pipeline.problem.functions import UserFunction
from bsde_pipeline.problem.tables.table import Table

MAX_DIMENSION = 100_000
_MEANINGS = {"d": "the dimension", "e": "Euler's number"}

Coefficient = Formula | UserFunction


class Reader:
    """Reads the dimension, the horizon and the domain first, since every other formula may use them."""

    def __init__(self, parameters: Mapping[str, Any], tables: Mapping[str, Table], given: Mapping[str, Any]) -> None:
        self._scope = scope = Scope(parameters, tables)
        self._clock: Callable[[Array], Array] | None = None
        names = read_coordinates(given["coordinates"], {*scope.parameters, *tables}) if "coordinates" in given else ()
        dimension, horizon, domain = given.get("dimension", len(names) or None), given["horizon"], given.get("domain")
        if dimension is not None:
            scope.names["d"] = constant(_dimension(self.number("dimension", dimension)))
        self.horizon = self.number("horizon", horizon)
        if self.horizon <= 0:
            raise InputError(f"horizon: it must be positive, not {self.horizon:g}.")
        scope.names["T"] = constant(self.horizon)
        intervals = None if domain is None else self.constant("domain", domain)
        if dimension is None:
            scope.names["d"] = constant(len(intervals) if intervals is not None and intervals.ndim == 2 else 1)
        self.dimension = int(np.asarray(scope.names["d"].value))
        rows = len(intervals) if intervals is not None and intervals.ndim == 2 and len(intervals) > 1 else len(names)
        if names and (count := rows if self.dimension == len(names) else self.dimension) != len(names):
            raise InputError(
                f"coordinates: there are {len(names)} name(s) for {count} dimension(s). Give one for each."
            )
        self.frame = Frame(self.horizon, "initial" in given, names)
        self.domain = None if intervals is None else _box("domain", intervals, self.dimension, self.frame)
        self._scope = Scope(parameters, tables)
        self._scope.used, self._scope.guessed = scope.used, scope.guessed
        self._scope.define_space(self.dimension, self.frame)

    def reversed(self, dates: tuple[float, ...] = ()) -> Self:
        """A reader of coefficients that take the time left to the horizon, and see the time that the user means.

        Those that are called only at some `dates` see these exactly, so that t == 0.3 holds there despite rounding.
        """
        other, frame = copy.copy(self), self.frame._replace(dates=dates)
        other._scope, other._clock = (
            Scope(self._scope.parameters, self._scope.tables),
            frame.shown if dates else frame.flipped,
        )
        other._scope.define_space(self.dimension, frame)
        other._scope.reverse_time(frame)
        return other

    def doubts(self) -> list[str]:
        """A warning for each name in the formulas read so far that may not mean what its author meant."""
        scope, found = self._scope, []
        for written, read in scope.guessed.items():
            if read != "pi":
                meaning = "the parameter" if read in scope.parameters else _MEANINGS.get(read, "the variable")
                found.append(
                    f"'{shorten(written)}' is not defined, so it is read as {meaning} '{shorten(read)}'. If you meant "
                    f"something else, define {shorten(written)} under [parameters]. Otherwise write {shorten(read)}."
                )
        for name in _MEANINGS:
            if name in scope.used - scope.parameters.keys() and name.upper() in scope.parameters.keys() - scope.used:
                found.append(
                    f"'{name}' is {_MEANINGS[name]}, while no formula uses the parameter '{name.upper()}'. If you "
                    f"meant that one, write {name.upper()}. Otherwise remove it from [parameters]."
                )
        return found + list(dict.fromkeys(self._tables_out_of_range()))

    def _tables_out_of_range(self) -> Iterator[str]:
        """A table whose arguments are swapped, or in other units, is flat wherever it counts, and would pass unseen."""
        ranges = {f"x{axis}": ends for axis, ends in enumerate(() if self.domain is None else self.domain)}
        labels = dict(zip(ranges, self.frame.names, strict=False))
        for name, arguments in self._scope.table_calls:
            for number, (argument, axis) in enumerate(zip(arguments, self._scope.tables[name].axes, strict=True), 1):
                for variable, knots in (pair for found in solved(argument, axis) for pair in found.items()):
                    low, high = (0, self.horizon) if variable == "t" else ranges.get(variable, (-np.inf, np.inf))
                    if len(knots) == len(axis) > 1 and (knots.max() < low or knots.min() > high):
                        yield (
                            f"tables.{name}: the knots of argument {number} all lie outside [{low:g}, {high:g}], the "
                            f"range of {labels.get(variable, variable)}, so the table is flat there. Check the units, "
                            "and the order of the arguments: it is that of the columns, or a matrix's first column "
                            "and then its first row."
                        )

    def check_parameters(self) -> None:
        """Refuse a faulty parameter even if no formula uses it."""
        for name in self._scope.parameters:
            self._scope.parse("parameters", name)

    def constant(self, field: str, value: Any) -> Array:
        node = self._scope.parse(field, value)
        if node.value is None:
            raise InputError(f"{field}: it must be constant, but it depends on {', '.join(sorted(node.uses))}.")
        return node.value

    def number(self, field: str, value: Any) -> float:
        array = self.constant(field, value)
        if array.ndim:
            raise InputError(f"{field}: it must be one number, not {describe(array.shape)}.")
        return float(array)

    def box(self, field: str, value: Any) -> Array:
        """Shape (d, 2), written like a domain."""
        return _box(field, self.constant(field, value), self.dimension, self.frame)

    def coefficient(self, field: str, value: Any, variables: tuple[str, ...], rank: int = 0) -> Coefficient:
        """A number, or up to a vector at rank 1 and a matrix at rank 2, that depends on some of `variables`."""
        d = self.dimension
        shapes = [(), (d,), (d, d)][: rank + 1]
        if callable(value):
            rng, count = fixed_generator(), 5 if d != 5 else 7
            box = np.tile([0.5, 1.5], (d, 1)) if self.domain is None else self.domain
            t, y = rng.uniform(0, self.horizon, count), rng.uniform(0.25, 0.75, count)
            x = rng.uniform(box[:, :1], box[:, 1:], (d, count))
            function = UserFunction(field, value, variables, t, x, y, self._clock)
            if function.shape not in shapes:
                raise function.refusal(f"returned shape {(*function.shape, count)} for x of shape {(d, count)}")
            return function
        node = self._scope.parse(field, value)
        node = single(node) if d == 1 else node
        if node.shape not in shapes:
            mend = "Pick a coordinate, as in x[0], or reduce with sum, mean, prod, min or max."
            raise InputError(
                f"{field}: this has the wrong shape. It is {describe(node.shape)}, but in dimension {d} it must be "
                f"{' or '.join(map(describe, shapes))}. {'Give one entry per coordinate.' if rank else mend}"
            )
        for name in sorted(node.uses - {"t", *variables}):
            users = "the driver, an event's value and a face's derivative" if name == "y" else "the driver"
            raise InputError(f"{field}: only {users} may depend on {name}. Remove {name} from this formula.")
        return Formula(node)


def _dimension(value: float) -> int:
    if value != round(value) or not 1 <= value <= MAX_DIMENSION:
        raise InputError(f"dimension: it must be a whole number from 1 to {MAX_DIMENSION:,}, not {value:g}.")
    return int(value)


def _box(field: str, intervals: Array, dimension: int, frame: Frame) -> Array:
    if intervals.shape not in ((2,), (1, 2), (dimension, 2)):
        raise InputError(
            f"{field}: this has the wrong shape for dimension {dimension}: it is {describe(intervals.shape)}. "
            "Give one interval, [low, high], or one per coordinate, and write decimals with a point."
        )
    box = np.broadcast_to(intervals, (dimension, 2)).copy()
    for axis in np.flatnonzero(box[:, 0] >= box[:, 1]):
        low, high = box[axis]
        raise InputError(
            f"{field}: [{low:g}, {high:g}] is empty, for {frame.label(int(axis))}. Write [low, high] with low < high."
        )
    return box
