"""Dated events and boundary conditions, as users write them."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.errors import InputError, shorten, suggest
from bsde_pipeline.problem.controls import SPELLINGS, Decision, read_decision
from bsde_pipeline.problem.reader import Coefficient, Reader
from bsde_pipeline.problem.schedules import MAX_DATES, SAME_DATE, SCHEDULE_KEYS, read_schedule
from bsde_pipeline.problem.transport import FluxDerivative

DIRICHLET, NEUMANN, PERIODIC = "value", "derivative", "periodic"
FLUX = "flux"
SIDES = ("low", "high")

_FACE_FORMS = 'Write { value = ... }, { derivative = ... }, { flux = ... }, "periodic" or "open".'


class Event(NamedTuple):
    """At `time`, X jumps to state(t, x), and u just before is value(t, x, u just after). None changes nothing."""

    time: float
    state: Coefficient | None
    value: Coefficient | None
    name: str
    decision: Decision | None = None
    """The controls that its state and value take, which are then chosen at each point."""
    amount: float | None = None
    """What `amount` is at this date. The state and the value know it already."""


_WITHIN_FACE = 1e-9
"""As a share of the domain."""


class Face(NamedTuple):
    """A closed face of the domain, at x[axis] = position."""

    axis: int
    side: int
    position: float
    kind: str
    function: Coefficient | None
    """u(t, x) on a Dirichlet face, or its outward derivative as a function of (t, x, y) on a Neumann one."""
    coordinate: str = ""
    """The user's name for the axis."""
    flux: Coefficient | None = None
    """The outward flux, if the derivative of a Neumann face follows from one."""

    @property
    def outward(self) -> int:
        return 2 * self.side - 1

    def just_within(self, domain: Array) -> float:
        """Where coefficients are read along its axis, since they may have a pole on the face itself."""
        return self.position - self.outward * _WITHIN_FACE * float(domain[self.axis, 1] - domain[self.axis, 0])

    @property
    def name(self) -> str:
        return f"{self.coordinate or f'x{self.axis}'}_{SIDES[self.side]}"


def read_events(reader: Reader, given: Any) -> tuple[Event, ...]:
    """One event for each date, in order of time and then as written."""
    tables = [given] if isinstance(given, Mapping) else given
    if reader.frame.steady and tables:
        raise InputError("events: they happen at dates, so there is no steady state. Give a finite horizon.")
    if isinstance(tables, str) or not isinstance(tables, Sequence):
        raise InputError("events: give a list of tables, each with times, and a state or a value.")
    events = []
    for index, table in enumerate(tables):
        name = f"events[{index}]"
        keys = read_keys(
            name,
            table,
            (*SCHEDULE_KEYS, "state", "value", "controls", *SPELLINGS),
            "Give times, and a state or a value.",
        )
        if not keys.keys() & {"state", "value"}:
            raise InputError(f'{name}: it changes nothing. Add a state or a value, as in value = "max(y, 100 - x)".')
        own, keys, amounts = read_schedule(reader, name, keys)
        decision, own = read_decision(own, f"{name}.", keys)
        state = own.optional(f"{name}.state", keys.get("state"), ("t", "x", "c"), rank=1)
        value = own.optional(f"{name}.value", keys.get("value"), ("t", "x", "y", "c"))
        decision = decision and decision.used_by(state, value)
        events += [Event(time, state, value, name, decision, amount) for time, amount in amounts]
    if len(events) > MAX_DATES:
        raise InputError(f"events: there are {len(events):,} dates, and the limit is {MAX_DATES:,}.")
    ends = np.array([0.0, reader.horizon])
    times = np.unique([*ends, *(event.time for event in events)])
    firsts = times[np.diff(times, prepend=-np.inf) > SAME_DATE * reader.horizon]
    merged = np.append(firsts[:-1], reader.horizon)
    places = np.searchsorted(firsts, [event.time for event in events], side="right") - 1
    dated = (event._replace(time=float(merged[place])) for event, place in zip(events, places, strict=True))
    return tuple(sorted(dated, key=lambda event: event.time))


def read_boundary(reader: Reader, given: Any, diffusion: Coefficient, velocity: Coefficient | None) -> tuple[Face, ...]:
    """The closed faces, in order of axis and side. The coefficients turn a flux into a derivative."""
    if not isinstance(given, Mapping):
        raise InputError("boundary: give a table of faces, as in x0_low = { value = 0 }.")
    if not given:
        return ()
    if reader.domain is None:
        raise InputError("boundary: its faces are those of the domain, which is missing. Add it: domain = [0, 1].")
    chosen: dict[tuple[int, int], tuple[str, Coefficient | None]] = {}
    axes = reader.frame.dimensions(reader.dimension)
    named = [(list(_faces(str(key), axes)), str(key), entry) for key, entry in given.items()]
    keys: dict[tuple[tuple[int, int], ...], str] = {}
    for places, key, _ in named:
        if key.strip().lower() != "all" and (other := keys.setdefault(tuple(places), key)) != key:
            raise InputError(f"boundary: '{shorten(other)}' and '{shorten(key)}' name the same face. Keep one.")
    for places, key, entry in sorted(named, key=lambda entry: (entry[1].strip().lower() != "all", -len(entry[0]))):
        chosen |= dict.fromkeys(places, _condition(reader, f"boundary.{shorten(key)}", entry))
    faces = tuple(
        Face(axis, side, float(reader.domain[axis, side]), kind, function, axes[axis])
        for (axis, side), (kind, function) in sorted(chosen.items(), key=lambda item: item[0])
        if kind != "open"
    )
    for face in faces:
        if face.kind == PERIODIC and chosen.get((face.axis, 1 - face.side), ("open",))[0] != PERIODIC:
            raise InputError(
                f"boundary.{face.name}: a periodic face needs its twin, {face.coordinate}_{SIDES[1 - face.side]}, to "
                f'be periodic too. Write {face.coordinate} = "periodic" for both.'
            )
    return tuple(_with_derivative(face, diffusion, velocity) for face in faces)


def _with_derivative(face: Face, diffusion: Coefficient, velocity: Coefficient | None) -> Face:
    if face.kind != FLUX or face.function is None:
        return face
    derivative = FluxDerivative(face.function, diffusion, velocity, face.axis, face.side)
    return face._replace(kind=NEUMANN, function=derivative, flux=face.function)


def _faces(key: str, axes: Sequence[str]) -> Iterator[tuple[int, int]]:
    """Beside the user's names, x0, x1, ... still serve, unless those names look the same."""
    word, known_axes = key.strip().lower(), {name.lower(): axis for axis, name in enumerate(axes)}
    if not any(re.fullmatch(r"x\d+", name) for name in known_axes):
        known_axes |= {f"x{axis}": axis for axis in range(len(axes))}
    known_axes |= {"x": 0} if len(axes) == 1 else {}
    stem, _, end = word.rpartition("_") if word.endswith(("_low", "_high")) else (word, "", "")
    if word == "all":
        yield from ((axis, side) for axis in range(len(axes)) for side in (0, 1))
    elif stem in known_axes:
        yield from ((known_axes[stem], side) for side in (0, 1) if end in ("", SIDES[side]))
    else:
        known = [f"{name}{end}" for name in axes[:20] for end in ("_low", "_high", "")]
        raise InputError(f"boundary: '{shorten(key)}' is not a face. {suggest(key, [*known, 'all'])}")


def _condition(reader: Reader, field: str, entry: Any) -> tuple[str, Coefficient | None]:
    if isinstance(entry, str) and entry.strip().lower() in (PERIODIC, "open"):
        return entry.strip().lower(), None
    keys = read_keys(field, entry, (DIRICHLET, NEUMANN, FLUX), _FACE_FORMS)
    own = {kind: value for kind, value in keys.items() if reader.own(f"{field}.{kind}", value) is not None}
    if keys and not own:
        raise InputError(f"{field}: {reader.unknown} has no condition here. A closed face needs one for each unknown.")
    if len(own) != 1:
        raise InputError(f"{field}: give one condition. {_FACE_FORMS} For a Robin condition, use y in the derivative.")
    ((kind, definition),) = own.items()
    variables = ("t", "x") if kind == DIRICHLET else ("t", "x", "y")
    return kind, reader.coefficient(f"{field}.{kind}", definition, variables)


def read_keys(field: str, given: Any, known: tuple[str, ...], form: str) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        raise InputError(f"{field}: {shorten(repr(given))} is not a table. {form}")
    keys = {str(key).strip().lower(): value for key, value in given.items() if value is not None}
    for key in keys.keys() - set(known):
        raise InputError(f"{field}: unknown key '{shorten(key)}'. {suggest(key, known)} {form}")
    return keys
