"""Controls, as users write them: each ranges over an interval or a set, and together they maximise or minimise.

A coefficient gets them as keyword arguments `c_0`, `c_1`, ..., each with a leading axis of length 1.
"""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array, Time
from bsde_pipeline.errors import InputError, place, printable, shorten
from bsde_pipeline.problem.formulas.derivatives import Graph
from bsde_pipeline.problem.formulas.expression import Formula
from bsde_pipeline.problem.reader import Coefficient, Reader

MAX_CONTROLS, MAX_CHOICES = 6, 4096
"""The search at each point scans every combination of the controls."""
SPELLINGS = ("optimise", "optimize")

_SENSES = {"max": 1, "maximise": 1, "maximize": 1, "min": -1, "minimise": -1, "minimize": -1}
_ROUNDING = 1e-12
_FORM = "Write an interval, as in [0, 1], or a set, as in { values = [-1, 0, 1] }."


class Control(NamedTuple):
    name: str
    key: str
    field: str
    ends: tuple[Coefficient, ...]
    """Of its interval, as functions of (t, x). A set has none."""
    values: Array
    """Of its set, in increasing order."""
    linear: bool = False
    """Whether the equation is linear in it, so that an end of its interval is always best."""

    @property
    def is_free(self) -> bool:
        """Whether its best value may lie inside an interval."""
        return bool(self.ends) and not self.linear

    def range_at(self, t: Time, x: Array) -> tuple[Array, Array]:
        """Its least and its greatest value, which broadcast over the batch. An empty range is refused."""
        if not self.ends:
            return self.values[0], self.values[-1]
        low, high = (end(t, x) for end in self.ends)
        if not (sound := (high - low >= -_ROUNDING * np.abs(high)) & np.isfinite(high - low)).all():
            batch = np.broadcast_shapes(np.shape(t), x.shape[1:])
            index = tuple(np.argwhere(~np.broadcast_to(sound, batch))[0])
            when, least, most, *point = (np.broadcast_to(row, batch)[index] for row in (t, low, high, *x))
            where = f" at {place(when, point)}" if any(end.uses for end in self.ends) else ""
            raise InputError(
                f"{self.field}: its range [{least:.6g}, {most:.6g}] is empty{where}. Write [low, high], with both "
                "finite and low at most high wherever paths go."
            )
        return low, np.maximum(low, high)


class Decision(NamedTuple):
    controls: tuple[Control, ...]
    sense: int
    """1 to maximise, and -1 to minimise."""

    def used_by(self, *coefficients: Coefficient | None) -> "Decision | None":
        """With only the controls that these depend on."""
        used = tuple(one for one in self.controls if any(one.key in part.uses for part in coefficients if part))
        return self._replace(controls=used) if used else None

    def steering(self, drift: Coefficient, diffusion: Coefficient, driver: Coefficient) -> "Decision | None":
        """The same for an equation, with a mark on those in which it is linear."""

        def linear(key: str) -> bool:
            users = (part for part in (drift, driver) if key in part.uses)
            return key not in diffusion.uses and all(
                isinstance(one, Formula) and Graph.of(one).is_linear({key}) for one in users
            )

        marked = tuple(control._replace(linear=linear(control.key)) for control in self.controls)
        return self._replace(controls=marked).used_by(drift, diffusion, driver)


def read_decision(reader: Reader, prefix: str, given: Mapping[str, Any]) -> tuple[Decision | None, Reader]:
    """From the keys of a problem or an event, with a reader that knows the controls' names."""
    senses = [reader.own(f"{prefix}{key}", given[key]) for key in SPELLINGS if key in given]
    if "controls" not in given:
        if senses:
            raise InputError(f"{prefix}optimise: there is nothing to choose. Add controls, as in {{ a = [0, 1] }}.")
        return None, reader
    if not isinstance(table := given["controls"], Mapping) or not 0 < len(table) <= MAX_CONTROLS:
        raise InputError(f"{prefix}controls: give a table of 1 to {MAX_CONTROLS} names, as in {{ a = [0, 1] }}.")
    if len(senses) != 1 or (sense := _SENSES.get(str(senses[0]).strip().lower())) is None:
        raise InputError(f'{prefix}optimise: say once whether the controls are to make u "max" or "min".')
    names = reader.free_names(f"{prefix}controls", [str(name).strip() for name in table])
    pairs = enumerate(zip(names, table.values(), strict=True))
    controls = tuple(
        _control(reader, f"{prefix}controls.{name}", name, f"c_{number}", entry) for number, (name, entry) in pairs
    )
    if np.prod([len(control.values) or 1 for control in controls], dtype=float) > MAX_CHOICES:
        raise InputError(f"{prefix}controls: their sets have over {MAX_CHOICES:,} combinations. Use an interval.")
    return Decision(controls, sense), reader.with_controls({control.name: control.key for control in controls})


def _control(reader: Reader, field: str, name: str, key: str, entry: Any) -> Control:
    if isinstance(entry, Mapping) and [str(word).strip().lower() for word in entry] == ["values"]:
        (listed,) = entry.values()
        if isinstance(listed, list | tuple | np.ndarray) and not len(listed):
            raise InputError(f"{field}.values: the set is empty. List the choices.")
        return Control(name, key, field, (), np.unique(reader.constant(f"{field}.values", listed)))
    if not isinstance(entry, list | tuple | np.ndarray) or len(entry) != 2:
        raise InputError(f"{field}: {printable(shorten(repr(entry)))} is not a range. {_FORM}")
    control = Control(name, key, field, tuple(reader.coefficient(field, end, ("t", "x")) for end in entry), np.empty(0))
    if reader.domain is not None or not any(end.uses for end in control.ends):
        with np.errstate(all="ignore"):
            control.range_at(*reader.probes())
    return control


def require_used(prefix: str, written: Collection[str], decisions: Collection[Decision | None]) -> None:
    """`decisions` are those of each unknown, cut down to what its coefficients use."""
    used = {control.name for decision in decisions if decision for control in decision.controls}
    for name in (name for name in (str(name).strip() for name in written) if name not in used):
        users = "the event's state or value" if prefix else "the drift, the diffusion or the driver"
        raise InputError(f"{prefix}controls.{name}: no formula uses it. Use it in {users}, or remove it.")
