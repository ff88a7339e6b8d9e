"""The equation to solve."""

import copy
import datetime
import itertools
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.errors import InputError, InputWarning, suggest
from bsde_pipeline.problem.conditions import DIRICHLET, FLUX, read_boundary, read_events
from bsde_pipeline.problem.controls import SPELLINGS, Decision, read_decision, require_used
from bsde_pipeline.problem.correlation import Correlation
from bsde_pipeline.problem.dates.calendar import Calendar, in_text, values_in_text
from bsde_pipeline.problem.formulas.expression import Formula
from bsde_pipeline.problem.formulas.knots import Knots, merged
from bsde_pipeline.problem.frame import INFINITE, SAME_TIME, nearest
from bsde_pipeline.problem.instants import lone_instant
from bsde_pipeline.problem.jumps import CompensatedDrift, Jump, read_jumps
from bsde_pipeline.problem.laws import is_distribution
from bsde_pipeline.problem.reader import Coefficient, Reader
from bsde_pipeline.problem.regions import REGION, needed_inside, read_region
from bsde_pipeline.problem.settings import Settings
from bsde_pipeline.problem.tables.sources import read_tables, stored_tables
from bsde_pipeline.problem.transport import TRANSPORT, read_transport
from bsde_pipeline.problem.unknowns import kind_of, others_read

Definition = float | str | Sequence[Any] | Array | Callable[..., Any] | Mapping[str, Any]

FIELDS = ("dimension", "domain", "horizon", "drift", "diffusion", "correlation", "driver", "terminal", "exact")
FRAME = ("initial", "coordinates", "unknowns")
CALENDAR = ("start", "day_count")
CONDITIONS = ("obstacle", "upper_obstacle", "events", "boundary", *REGION)
TERMS = (*TRANSPORT, "jumps", "controls", *SPELLINGS)
_DIFFUSIVITIES = ("D", "Du", "D_u", "diffusivity", "kappa", "κ", "nu", "ν")
"""What those who work forwards in time call the factor of Δu."""
_EXAMPLES = {"horizon": "1", "diffusion": '"0.2*x"', "driver": '"-0.05*y"'}


class Problem:
    """The equation ∂u/∂t + μ·∇u + ½ Tr(σσᵀD²u) + f(t, x, u, σᵀ∇u) = 0 with u(T, ·) = g.

    With `initial` in place of `terminal`, it is ∂u/∂t = μ·∇u + ½ Tr(σσᵀD²u) + f with u(0, ·) = g.

    A coefficient is a number, a formula, a list of those, or a NumPy function in which x has shape (d, n).

    Args:
        horizon: T. With a `start`, it may be a date or a tenor such as "2Y", as may every other time. "infinite" asks
            for the steady state, and g is then an optional start, which picks among several.
        start: The date of time 0: ISO text, or an object of datetime, NumPy or pandas.
        day_count: How dates become years: "ACT/365", the default, "ACT/360" or "30/360".
        diffusion: σ(t, x), as one number for all coordinates, a diagonal or a d by d matrix.
        driver: f(t, x, y). A formula may use z = σᵀ∇u and grad = ∇u. A function with a fourth argument gets z, of
            shape (d, n), or ∇u if that argument is named `grad`.
        terminal: g(x), which is u at the horizon.
        initial: Or g(x) as u at time 0.
        diffusivity: D(t, x, y), which adds ∇·(D∇u): a number, a diagonal or a matrix. `diffusion` is then optional.
        velocity: v(t, x, y), which adds -∇·(v u).
        drift: μ(t, x), as one number for all coordinates or a vector. It and σ may depend on y too.
        domain: Where the answer is wanted: an interval per coordinate, or one for a cube. `estimate` needs none.
        dimension: d. By default, the number of intervals in `domain`.
        coordinates: Names for the axes, such as ["S", "v"], for formulas, boundary keys and the dataset.
        unknowns: Names that make it a system, such as ["S", "I"]. Any coefficient may then be a dictionary with an
            entry for each. y, z and grad are a formula's own, and the others go by name, as in I, z_I and grad_I. A
            function in a dictionary gets them by its parameters' names. One function for all has y of shape (m, n).
        jumps: Dictionaries with a `rate` (t, x), the `law` of a mark J, the `state` (t, x, J) at which X lands, the
            `value` (t, x, y, J) that u takes, where y is u there, and whether the drift is `compensated` for them.
        controls: Names for the drift, the diffusion and the driver to use, each with an interval [low, high], whose
            ends may depend on (t, x), or a set {"values": [...]}. A function gets them as keyword arguments. An event
            may have its own, for its state and value.
        optimise: "max" or "min": what the controls are to make of u.
        optimize: The same.
        correlation: Of the Brownian motions: one number for every pair, or a matrix.
        obstacle: u stays at or above this function of (t, x), as under early exercise.
        upper_obstacle: u stays at or below this one.
        events: Dictionaries with `times` or `every`, a `state` (t, x) that X jumps to, and a `value` (t, x, y) that u
            has just before, where y is u just after. With `initial`, "before" and "after" change places.
            `every` takes `from` and `until`. `amounts` has one number for each date, which formulas get as `amount`,
            and functions by a parameter of that name.
        boundary: Conditions on faces of the domain, such as {"x0_low": {"value": 0}, "x0_high": {"derivative": 0},
            "x1": "periodic"}. The key "all" names every other face. {"flux": 0} closes a wall to (v u - D∇u)·n.
        inside: A condition on (t, x), for a region with curved or moving walls.
        outside: u wherever that fails, as a function of (t, x). It is 0 by default.
        exact: A known solution u(t, x). Only error reports read it.
        parameters: Named numbers, lists and formulas for the formulas to use.
        tables: Named data that formulas call, as in vol(t, x): an `xarray.DataArray`, the path of a CSV file, or a
            tuple (knots, ..., values). Interpolation is multilinear, and flat beyond the ends. For another, give
            {"file": any of those, "interpolation": "step", "log-linear" or "cubic"}.
    """

    _checks_parameters = True
    decay = 0.0
    """Under an infinite horizon, about the least rate at which the solution forgets what lies far away."""

    def __init__(
        self,
        *,
        horizon: float | str | datetime.date | np.datetime64 | None = None,
        diffusion: Definition | None = None,
        driver: Definition | None = None,
        terminal: Definition | None = None,
        drift: Definition = 0,
        domain: Sequence[Any] | Array | str | None = None,
        dimension: int | str | None = None,
        correlation: float | str | Sequence[Any] | Array | None = None,
        exact: Definition | None = None,
        parameters: Mapping[str, Any] | None = None,
        obstacle: Definition | None = None,
        upper_obstacle: Definition | None = None,
        events: Sequence[Mapping[str, Any]] | None = None,
        boundary: Mapping[str, Any] | None = None,
        tables: Mapping[str, Any] | None = None,
        initial: Definition | None = None,
        coordinates: Sequence[str] | None = None,
        unknowns: Sequence[str] | None = None,
        jumps: Sequence[Mapping[str, Any]] | None = None,
        controls: Mapping[str, Any] | None = None,
        optimise: str | Mapping[str, str] | None = None,
        optimize: str | Mapping[str, str] | None = None,
        start: str | datetime.date | np.datetime64 | None = None,
        day_count: str | None = None,
        diffusivity: Definition | None = None,
        velocity: Definition | None = None,
        inside: Definition | None = None,
        outside: Definition | None = None,
        **unknown: Any,
    ) -> None:
        for key in unknown:
            mend = suggest(key, (*FIELDS, *FRAME, *CALENDAR, *CONDITIONS, *TERMS[:-1], "parameters", "tables"))
            if key in Settings.model_fields:
                mend = "It is a setting: put it under [solver], or in bp.Settings."
            raise InputError(f"problem: unknown key '{key}'. {mend}")
        values = (dimension, domain, horizon, drift, diffusion, correlation, driver, terminal, exact)
        terms = (inside, outside, diffusivity, velocity, jumps, controls, optimise, optimize)
        given = zip(
            (*FIELDS, *FRAME, *CONDITIONS, *TERMS),
            (*values, initial, coordinates, unknowns, obstacle, upper_obstacle, events, boundary, *terms),
            strict=True,
        )
        self._given = {field: value for field, value in given if value is not None}
        dated = {key: value for key, value in zip(CALENDAR, (start, day_count), strict=True) if value is not None}
        self._given = in_text(self._given | dated)
        for field, example in _EXAMPLES.items():
            if field not in self._given and not (field == "diffusion" and self._given.keys() & {*TRANSPORT}):
                raise InputError(f"{field}: this is missing from the problem. Add it, as in {field} = {example}.")
        if not isinstance(parameters or {}, Mapping):
            raise InputError("parameters: give a table of names and values.")
        self._parameters = values_in_text(parameters or {})
        calendar = Calendar.of(self._given, self._parameters)
        self.tables = {} if tables is None else read_tables(tables, (self._given, self._parameters), calendar)

        self._reversed, self._own = False, 0
        reader = self._reader()
        if (terminal is None) == (initial is None) and not (reader.frame.steady and terminal is None):
            raise InputError(
                f"terminal: this is {'missing from the problem' if terminal is None else 'given beside initial'}. Give "
                'either u at the horizon, as in terminal = "max(x - 100, 0)", or u at time 0, as in initial = "cos(x)".'
            )
        self._given |= {"horizon": INFINITE} if reader.frame.steady else {}
        self.dimension, self.domain = reader.dimension, reader.domain
        self.horizon = math.inf if reader.frame.steady else reader.horizon
        self.frame, self.unknowns = reader.frame, reader.frame.unknowns
        self._given |= {"coordinates": list(self.frame.names)} if self.frame.names else {}
        self._given |= {"unknowns": list(self.unknowns)} if self.unknowns else {}
        self._equations: tuple[Problem, ...] = ()
        self._equations = tuple(self._with(_own=number, unknowns=()) for number in range(len(self.unknowns)))
        for equation in self.equations:
            equation._read(reader.of_unknown(equation._own) if self.unknowns else reader)
        self.frame = self.equations[0].frame
        self._check_controls()
        doubts = reader.doubts()  # Before the check, which uses every parameter.
        if initial is not None and isinstance(diffusion, str) and (name := diffusion.strip()) in _DIFFUSIVITIES:
            doubts.append(
                f'diffusion: this is σ, so the equation has {name}²/2·Δu. For {name}·Δu, write diffusivity = "{name}". '
                f"Otherwise rename {name} to sigma."
            )
        if self._checks_parameters:
            reader.check_parameters()
        for text in doubts:
            warnings.warn(text, InputWarning, stacklevel=2)

    def _with(self, **changes: Any) -> "Problem":
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    def _read(self, reader: Reader) -> None:
        given = self._given
        self._read_coefficients(reader)
        self.events = read_events(reader, given["events"]) if "events" in given else ()
        self.frame = reader.frame._replace(dates=tuple(sorted({event.time for event in self.events})))
        if not callable(reader.own("exact", given.get("exact"))):
            reader.optional("exact", given.get("exact"), ("t", "x"))
        correlation = reader.own("correlation", given.get("correlation"))
        self.correlation = Correlation(
            np.asarray(0.0) if correlation is None else reader.constant("correlation", correlation), self.dimension
        )
        self._check_instants(reader)

    def _read_coefficients(self, reader: Reader) -> None:
        given, condition = self._given, "initial" if "initial" in self._given else "terminal"
        self.inside, self.outside = read_region(reader, given)
        (decision, steered), drift = read_decision(reader, "", given), reader.own("drift", given.get("drift"))
        self.drift = steered.coefficient("drift", 0 if drift is None else given["drift"], ("t", "x", "y", "c"), rank=1)
        optional = given.keys() & {*TRANSPORT} and reader.own("diffusion", given.get("diffusion")) is None
        noise = 0 if optional else given["diffusion"]
        self.diffusion = steered.coefficient("diffusion", noise, ("t", "x", "y", "c"), rank=2)
        self.driver = steered.coefficient("driver", given["driver"], ("t", "x", "y", "z", "grad", "c"))
        self.decision = decision and decision.steering(self.drift, self.diffusion, self.driver)
        self.terminal = reader.coefficient(condition, given.get(condition, 0), ("x",))
        self.obstacle, self.upper_obstacle = (
            reader.optional(name, given.get(name), ("t", "x")) for name in ("obstacle", "upper_obstacle")
        )
        self.drift, self.diffusion, self.driver, self.terminal = (
            needed_inside(one, self.inside, reader) for one in (self.drift, self.diffusion, self.driver, self.terminal)
        )
        self.jumps: tuple[Jump, ...] = ()
        if "jumps" in given:
            self.jumps, self.drift = read_jumps(reader, given["jumps"], self.drift)
        self.transport = read_transport(reader, given, self.drift, self.diffusion, self.driver)
        if self.transport:
            self.drift, self.diffusion, self.driver = (
                needed_inside(one, self.inside, reader) for one in self.transport.expanded()
            )
        velocity = self.transport.velocity if self.transport else None
        self.boundary = (
            read_boundary(reader, given["boundary"], self.diffusion, velocity) if "boundary" in given else ()
        )

    def _check_controls(self) -> None:
        given: dict[str, Any] = self._given
        equations = self.equations
        require_used("", given.get("controls", ()), [equation.decision for equation in equations])
        tables = [given["events"]] if isinstance(given.get("events"), Mapping) else given.get("events", ())
        for index, table in enumerate(tables):
            events = [event for equation in equations for event in equation.events if event.name == f"events[{index}]"]
            names = next((names for key, names in table.items() if str(key).strip().lower() == "controls"), None) or ()
            require_used(f"events[{index}].", names if events else (), [event.decision for event in events])
            for name in {str(name).lower() for name in names} & {
                str(name).lower() for name in given.get("controls", ())
            }:
                raise InputError(
                    f"events[{index}].controls: '{name}' is one of the problem's too. Choose another name."
                )
        for equation in equations:
            for kind, number in others_read(equation.driver.uses).values():
                if kind == "z" and "c" in map(kind_of, equations[number].diffusion.uses):
                    name = self.unknowns[number]
                    raise InputError(f"driver: z_{name} depends on the controls of {name}. Write it with grad_{name}.")

    def _check_instants(self, reader: Reader) -> None:
        where = self.horizon, self.frame.dates, reader.probes()[1]
        for name, obstacle, way in (("obstacle", self.obstacle, 1), ("upper_obstacle", self.upper_obstacle, -1)):
            if obstacle and (time := lone_instant(obstacle, [way], *where)) is not None:
                raise InputError(
                    f"{name}: it binds for a mere instant at t = {time:.6g}, which no step would meet. Write exercise "
                    f"at a date under [[problem.events]], with times = [{time:.6g}] and max or min in its value."
                )
        if (
            isinstance(self.driver, Formula)
            and not self.decision
            and (time := lone_instant(self.driver, [1, -1], *where)) is not None
        ):
            reader.warn(
                f"driver: what it does for a mere instant at t = {time:.6g} has no effect. Write a payment or a dose "
                'at a date under [[problem.events]], as in value = "y + 1".'
            )

    @property
    def equations(self) -> tuple["Problem", ...]:
        """One for each unknown, with its own coefficients, which a system itself lacks. Or else the problem alone."""
        return self._equations or (self,)

    def __repr__(self) -> str:
        arguments = {**self._given, **({"parameters": self._parameters} if self._parameters else {})}
        arguments |= (
            {"tables": {name: table.values.shape for name, table in self.tables.items()}} if self.tables else {}
        )
        return f"Problem({', '.join(f'{key}={value!r}' for key, value in arguments.items())})"

    @property
    def exact(self) -> Coefficient | None:
        """That of a system is its `equations`'."""
        return None if self.unknowns else self._reader().optional("exact", self._given.get("exact"), ("t", "x"))

    @property
    def coefficients(self) -> dict[str, Coefficient]:
        """Every function that the solution depends on, by name."""
        if self.unknowns:
            pairs = zip(self.unknowns, self.equations, strict=True)
            return {f"{key}.{name}": one for name, equation in pairs for key, one in equation.coefficients.items()}
        names = ("drift", "diffusion", "driver", "terminal", "obstacle", "upper_obstacle", *REGION)
        found = {name: getattr(as_written(self), name) for name in names} | (
            self.transport.terms if self.transport else {}
        )
        found |= {"drift": found["drift"].written} if isinstance(found["drift"], CompensatedDrift) else {}
        for control in (control for decision in self.decisions for control in decision.controls):
            found |= dict(zip((f"{control.field}.low", f"{control.field}.high"), control.ends, strict=False))
        for jump in self.jumps:
            found |= {f"{jump.name}.{part}": getattr(jump, part) for part in ("rate", "state", "value")}
        for event in self.events:
            found |= {f"{event.name}.state": event.state, f"{event.name}.value": event.value}
        found |= {
            f"boundary.{face.name}.{FLUX if face.flux else face.kind}": face.flux or face.function
            for face in self.boundary
        }
        return {name: coefficient for name, coefficient in found.items() if coefficient is not None}

    @property
    def knots(self) -> Knots:
        """Where tables, interp and heaviside make any coefficient bend or break, by variable: "t", "y", "x0", ...

        Each coefficient has `knots` of its own. They may lie beyond the horizon and the domain.
        """
        return merged(coefficient.knots for coefficient in self.coefficients.values())

    @property
    def decisions(self) -> list[Decision]:
        """Those of every equation, and of every table of events."""
        events = ({event.name: event.decision for event in one.events}.values() for one in self.equations)
        return [*filter(None, itertools.chain((one.decision for one in self.equations), *events))]

    @property
    def feedback(self) -> str:
        """What makes the paths depend on the solution, or leaves it with none, if anything does."""
        if self.obstruction:
            return self.obstruction
        uses = (name for one in self.equations for name in one.drift.uses | one.diffusion.uses)
        return "controls" if self.decisions else "y in the drift or the diffusion" * ("y" in map(kind_of, uses))

    @property
    def obstruction(self) -> str:
        """What keeps terms in conservation form from being expanded, if anything does."""
        return max((one.transport.obstruction for one in self.equations if one.transport), default="")

    @property
    def absorbs(self) -> bool:
        """Whether a face's value or a region ends the paths of any unknown."""
        return any(one.inside or any(face.kind == DIRICHLET for face in one.boundary) for one in self.equations)

    @property
    def has_region(self) -> bool:
        return any(one.inside for one in self.equations)

    @property
    def has_conditions(self) -> bool:
        """Whether it has obstacles, events, closed faces or a region."""
        return any(
            one.obstacle or one.upper_obstacle or one.events or one.boundary or one.inside for one in self.equations
        )

    def replace(self, **changes: Any) -> "Problem":
        """A copy with some arguments changed. New `parameters` and `tables` are merged into the old."""
        parameters = {**self._parameters, **changes.pop("parameters", {})}
        new, given = changes.pop("tables", {}), in_text(self._given | changes)
        tables = {**self.tables, **read_tables(new, (given, parameters), Calendar.of(given, parameters))}
        starts = dict.fromkeys(("terminal", "initial"))
        kept = self._given | starts if changes.keys() & starts else self._given
        return Problem(**{**kept, **changes}, parameters=parameters, tables=tables)

    def _reader(self) -> Reader:
        reader = Reader(self._parameters, self.tables, self._given)
        reader = reader.of_unknown(self._own) if self._own else reader
        return reader.reversed() if self._reversed else reader


def definition(problem: Problem) -> dict[str, Any]:
    """The problem's arguments as JSON. A function appears by its name alone."""
    tables = {"tables": stored_tables(problem.tables)} if problem.tables else {}
    return plain({**problem._given, "parameters": problem._parameters, **tables})


def backward(problem: Problem) -> Problem:
    """The problem in the solvers' time, in which g is given at the horizon. Its `frame` leads back to the user's."""
    frame = problem.frame
    if problem.horizon == math.inf:
        return lasting(problem, frame.horizon)
    if not frame.forward or problem._reversed:
        return problem
    mirror = problem._with(_reversed=True, _equations=tuple(map(backward, problem._equations)))
    if problem.unknowns:
        return mirror
    mirror._read_coefficients(reader := mirror._reader())
    if problem.events:  # Of two at one time, the first that is written acts on u first.
        events = read_events(reader.reversed(frame.dates), problem._given["events"])
        mirror.events = tuple(event._replace(time=frame.flipped(event.time)) for event in reversed(events))
    return mirror


def lasting(problem: Problem, horizon: float, decay: float = 0.0) -> Problem:
    """A steady problem with a finite stand-in for its horizon, over which it is probed."""
    equations = tuple(lasting(equation, horizon, decay) for equation in problem._equations)
    return problem._with(horizon=horizon, decay=decay, _equations=equations)


def as_written(equation: Problem) -> Problem:
    """With the drift, the diffusion and the driver that stand beside its `transport`."""
    if (own := equation.transport) is None:
        return equation
    return equation._with(drift=own.drift, diffusion=own.diffusion, driver=own.driver)


def without_exact(problem: Problem) -> Problem:
    """The problem as the solver and its workers see it: in their time, and with no known solution."""
    problem, given = backward(problem), {field: value for field, value in problem._given.items() if field != "exact"}
    return problem._with(_given=given, _equations=tuple(map(without_exact, problem._equations)))


def on_dates(problem: Problem, dates: Sequence[float]) -> Problem:
    """With each event at the nearest of some increasing dates, such as a store's, which may be rounded otherwise."""
    if problem.unknowns:
        return problem._with(_equations=tuple(on_dates(equation, dates) for equation in problem.equations))
    if not problem.events or not len(dates):
        return problem
    own = np.array([event.time for event in problem.events])
    times = nearest(own, np.array(dates))
    times = np.where(np.abs(times - own) <= SAME_TIME * problem.horizon, times, own).tolist()
    return problem._with(events=tuple(event._replace(time=t) for event, t in zip(problem.events, times, strict=True)))


def payoff(problem: Problem, x: Array) -> Array:
    """g at x of shape (d, ...): one value for each point, even if g is constant."""
    return np.broadcast_to(problem.terminal(problem.horizon, x), x.shape[1:])


def plain(value: Any) -> Any:
    if is_distribution(value):
        return {"function": f"scipy.stats.{getattr(getattr(value, 'dist', value), 'name', 'distribution')}"}
    if callable(value):
        return {"function": getattr(value, "__qualname__", type(value).__name__)}
    if isinstance(value, Mapping):
        return {str(key): plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def holds_function(written: Any) -> bool:
    """Whether a part of a `definition` names a Python function, which it cannot hold."""
    if isinstance(written, Mapping):
        return "function" in written or any(map(holds_function, written.values()))
    return isinstance(written, list) and any(map(holds_function, written))


def field_of(problem: Problem, field: str, value: Any) -> Coefficient:
    """A further function of (t, x), such as a Picard prior, that may use the problem's parameters."""
    return problem._reader().coefficient(field, value, ("t", "x"))


def box_of(problem: Problem, field: str, value: Any) -> Array:
    """A box of shape (d, 2), written like a domain."""
    return problem._reader().box(field, value)
