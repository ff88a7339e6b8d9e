"""Turn what users write into constants, boxes and coefficients."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, Protocol, Self

import numpy as np

from bsde_pipeline.arrays import Array, Time, fixed_generator
from bsde_pipeline.errors import InputError, shorten
from bsde_pipeline.problem.coordinates import read_coordinates
from bsde_pipeline.problem.dates.amounts import Amounts
from bsde_pipeline.problem.dates.calendar import LAST_YEAR, Calendar
from bsde_pipeline.problem.formulas.expression import Formula, constant, describe, single
from bsde_pipeline.problem.formulas.knots import Knots
from bsde_pipeline.problem.formulas.parser import Scope
from bsde_pipeline.problem.formulas.tokens import normal_name
from bsde_pipeline.problem.frame import INFINITE, Frame
from bsde_pipeline.problem.functions import Extras, UserFunction
from bsde_pipeline.problem.tables.doubts import Ranges, argument_doubts
from bsde_pipeline.problem.tables.table import Table
from bsde_pipeline.problem.unknowns import entries, kind_of, read_unknowns, variables_by_name

MAX_DIMENSION = 100_000
_ENDLESS = {INFINITE, "infinity", "inf", "∞"}
_MEANINGS = {"d": "the dimension", "e": "Euler's number"}

_USERS = {
    "y": "the driver, drift, diffusion, diffusivity and velocity, a face's derivative or flux, and the value of an "
    "event or a jump",
    "J": "a jump's state and value",
}


class Coefficient(Protocol):
    """A formula, a Python function, or something made of those."""

    @property
    def shape(self) -> tuple[int, ...]:
        """Of its value at one point."""

    @property
    def uses(self) -> frozenset[str]:
        """The variables that it may depend on."""

    @property
    def knots(self) -> Knots: ...

    def __call__(self, t: Time, x: Array, y: Array | None = None, **vectors: Array) -> Array: ...


class Reader:
    """Reads the dimension, the horizon and the domain first, since every other formula may use them."""

    def __init__(self, parameters: Mapping[str, Any], tables: Mapping[str, Table], given: Mapping[str, Any]) -> None:
        calendar = Calendar.of(given, parameters)
        self.parameters = {normal_name(str(name)): value for name, value in parameters.items()}
        """As they were written, with their dates and tenors."""
        in_years = {name: calendar.resolved(f"parameters.{name}", value) for name, value in parameters.items()}
        self._scope = scope = Scope(in_years, tables)
        self._clock: Callable[[Array], Array] | None = None
        names = (
            read_coordinates(given["coordinates"], {*scope.parameters, *tables}, "unknowns" in given)
            if "coordinates" in given
            else ()
        )
        dimension, horizon, domain = given.get("dimension", len(names) or None), given["horizon"], given.get("domain")
        if dimension is not None:
            scope.names["d"] = constant(_dimension(self.number("dimension", dimension)))
        steady = _is_infinite(horizon, scope.parameters)
        self.horizon = 1.0 if steady else self.number("horizon", calendar.resolved("horizon", horizon))
        if calendar.start and self.horizon > calendar.longest:
            raise InputError(f"horizon: with a start, a number counts years, and these end after {LAST_YEAR}.")
        if calendar.start and "date" in map(str.lower, names):
            raise InputError("coordinates: with a start, results use the name 'date' already. Choose another name.")
        if self.horizon <= 0:
            raise InputError(f"horizon: it must be positive, not {self.horizon:g}.")
        scope.names |= {} if steady else {"T": constant(self.horizon)}
        intervals = None if domain is None else self.constant("domain", domain)
        if dimension is None:
            scope.names["d"] = constant(len(intervals) if intervals is not None and intervals.ndim == 2 else 1)
        self.dimension = int(np.asarray(scope.names["d"].value))
        rows = len(intervals) if intervals is not None and intervals.ndim == 2 and len(intervals) > 1 else len(names)
        if names and (count := rows if self.dimension == len(names) else self.dimension) != len(names):
            raise InputError(
                f"coordinates: there are {len(names)} name(s) for {count} dimension(s). Give one for each."
            )
        taken = {*names, *scope.parameters, *tables}
        unknowns = read_unknowns(given["unknowns"], taken) if "unknowns" in given else ()
        self.frame = Frame(self.horizon, "initial" in given and not steady, names, (), unknowns, calendar, steady)
        self.domain = None if intervals is None else _box("domain", intervals, self.dimension, self.frame)
        self._own, self._marks = 0, (0, False)
        self._reversal: Frame | None = None
        self._controls: Mapping[str, str] = {}
        self._amounts: Amounts | None = None
        self._renew_scope()

    def _renew_scope(self) -> None:
        """Parameters are parsed anew, since what their names mean may have changed. What was noted of them stays."""
        old, scope = self._scope, Scope(self._scope.parameters, self._scope.tables)
        scope.used, scope.guessed, scope.doubts, scope.table_calls = old.used, old.guessed, old.doubts, old.table_calls
        scope.define_space(self.dimension, self.frame)
        scope.define_unknowns(self.frame.unknowns, self._own)
        scope.define_marks(*self._marks)
        scope.define_controls(self._controls)
        if self._reversal is not None:
            scope.reverse_time(self._reversal)
        if self._amounts is not None:
            scope.names["amount"] = self._amounts.node(scope.names["t"])
        self._scope = scope

    def _with(self, **changes: Any) -> Self:
        other = copy.copy(self)
        vars(other).update(changes)
        other._renew_scope()
        return other

    def of_unknown(self, number: int) -> Self:
        return self._with(_own=number)

    @property
    def unknown(self) -> str:
        return self.frame.unknowns[self._own]

    def with_marks(self, count: int, listed: bool) -> Self:
        """A reader for which J is the mark of a jump."""
        return self._with(_marks=(count, listed))

    def with_amounts(self, amounts: Amounts) -> Self:
        """A reader for which `amount` is that of an event's date."""
        return self._with(_amounts=amounts)

    def with_controls(self, keys: Mapping[str, str]) -> Self:
        """A reader that knows some controls by their names."""
        return self._with(_controls=keys)

    def free_names(self, field: str, names: list[str]) -> tuple[str, ...]:
        """For controls, which are arrays of the dataset as coordinates are."""
        scope, frame = self._scope, self.frame
        taken = {*scope.parameters, *scope.tables, *frame.unknowns, "x"}
        taken |= {name for name, has in (("date", frame.calendar.start), ("amount", self._amounts)) if has}
        return read_coordinates(names, taken, bool(frame.unknowns), field, frame.dimensions(self.dimension))

    def reversed(self, dates: tuple[float, ...] = ()) -> Self:
        """A reader of coefficients that take the time left to the horizon, and see the time that the user means.

        Those that are called only at some `dates` see these exactly, so that t == 0.3 holds there despite rounding.
        """
        frame = self.frame._replace(dates=dates)
        return self._with(_reversal=frame, _clock=frame.shown if dates else frame.flipped)

    def warn(self, text: str) -> None:
        self._scope.doubts.append(text)

    def doubts(self) -> list[str]:
        """A warning for each name in the formulas read so far that may not mean what its author meant."""
        scope, found = self._scope, list(dict.fromkeys(self._scope.doubts))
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
        ranges = Ranges(self.horizon, self.domain, self.frame.names, self.frame.calendar.start is not None)
        return found + list(dict.fromkeys(argument_doubts(scope.tables, scope.table_calls, ranges)))

    def check_parameters(self) -> None:
        """Refuse a faulty parameter even if no formula uses it."""
        for name in [name for name in self._scope.parameters if name not in self._scope.used]:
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

    def probes(self) -> tuple[Array, Array]:
        """A few times, and points of the domain. Their count differs from the length of every other axis."""
        rng, d = fixed_generator(), self.dimension
        count = min({5, 7, 9, 11} - {d, len(self.frame.unknowns), self._marks[0]})
        box = np.tile([0.5, 1.5], (d, 1)) if self.domain is None else self.domain
        return rng.uniform(0, self.horizon, count), rng.uniform(box[:, :1], box[:, 1:], (d, count))

    def own(self, field: str, value: Any) -> Any:
        """A table's entry for this reader's unknown, or None if it has none. Any other value serves all unknowns."""
        return entries(field, value, self.frame.unknowns)[self._own] if isinstance(value, Mapping) else value

    def optional(self, field: str, value: Any, variables: tuple[str, ...], rank: int = 0) -> Coefficient | None:
        return None if self.own(field, value) is None else self.coefficient(field, value, variables, rank)

    def coefficient(self, field: str, value: Any, variables: tuple[str, ...], rank: int = 0) -> Coefficient:
        """A number, or up to a vector at rank 1 and a matrix at rank 2, that depends on some of `variables`.

        It may depend on other unknowns as it may on its own.
        """
        d, unknowns, shared = self.dimension, self.frame.unknowns, not isinstance(value, Mapping)
        shapes = [(), (d,), (d, d)][: rank + 1]
        if not shared:
            value, field = self.own(field, value), f"{field}.{self.unknown}"
            if value is None:
                raise InputError(f"{field}: this is missing. The table needs an entry for each unknown, if only 0.")
        if callable(value):
            named = {
                name: key for name, key in variables_by_name(unknowns, self._own).items() if kind_of(key) in variables
            }
            named |= self._controls if "c" in variables else {}
            row = (self._own, len(unknowns)) if unknowns and shared and not rank else None
            extras = Extras(named, row, *self._marks, y_by_default=not rank)
            function = UserFunction(field, value, variables, *self.probes(), self._clock, extras)
            if function.shape not in shapes:
                count = len(self.probes()[0])
                raise function.refusal(f"returned shape {(*function.shape, count)} for x of shape {(d, count)}")
            if self.frame.steady and function.varies_in_time():
                raise _unsteady(field)
            function.uses -= {"t"} if self.frame.steady else set()
            return function
        node = self._scope.parse(field, value)
        node = single(node) if d == 1 else node
        if node.shape not in shapes:
            mend = "Pick a coordinate, as in x[0], or reduce with sum, mean, prod, min or max."
            raise InputError(
                f"{field}: this has the wrong shape. It is {describe(node.shape)}, but in dimension {d} it must be "
                f"{' or '.join(map(describe, shapes))}. {'Give one entry per coordinate.' if rank else mend}"
            )
        written = {key: name for name, key in variables_by_name(unknowns, self._own).items() if key != kind_of(key)}
        for key in sorted(node.uses - {"t", *variables}):
            if kind_of(key) not in variables:
                name = written.get(key, key)
                users = _USERS.get(kind_of(key), "the driver")
                raise InputError(f"{field}: only {users} may depend on {name}. Remove {name} from this formula.")
        if self.frame.steady and "t" in node.uses:
            raise _unsteady(field)
        return Formula(node)


def _is_infinite(horizon: Any, parameters: Mapping[str, Any]) -> bool:
    if isinstance(horizon, str):
        return horizon.strip().lower() in _ENDLESS - {name.lower() for name in parameters}
    return isinstance(horizon, float) and horizon == np.inf


def _unsteady(field: str) -> InputError:
    return InputError(f"{field}: it depends on t, so there is no steady state. Remove t, or give a finite horizon.")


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
