"""Where a pass keeps its finished steps, and a run its finished passes, so that both can resume."""

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.errors import BlowUpError, NonFiniteError, RunError
from bsde_pipeline.problem import payoff
from bsde_pipeline.protocols.archive import RESULTS, Archive, Rows, Shelf
from bsde_pipeline.solvers.grid import layout
from bsde_pipeline.solvers.grid.surface import Surface
from bsde_pipeline.steppers.interface import Stepper
from bsde_pipeline.steppers.outcome import Outcome
from bsde_pipeline.steppers.schedule import Slot
from bsde_pipeline.steppers.slices import Slice

_MOST_KEPT = 2_000_000
"""Values of u that stay in memory for the cross-check, which otherwise reads them back from the dataset."""
_HISTORY = "history_"

Result = Outcome | NonFiniteError
Slopes = Callable[[], Array]
"""Gives ∇u at the grid's points. Only checkpoints that keep z call it."""


class Checkpoints(Protocol):
    durable: bool
    """Whether keeping a step waits for a disk or a network."""
    keeps_z: bool

    def recall(self, slot: Slot) -> Slice | None:
        """A finished step, or None if it is not there whole."""

    def record(self, slot: Slot, values: Slice, slopes: Slopes, recalled: bool) -> None:
        """Keep a step."""


def scratch(stepper: Stepper, archive: Archive) -> Checkpoints:
    """For a pass that the dataset does not show."""
    return Shelved(archive.shelf(stepper.key)) if archive.durable else Remembered(stepper)


class Remembered:
    """In memory, and only what a later sweep needs."""

    durable = keeps_z = False

    def __init__(self, stepper: Stepper) -> None:
        self._needed = stepper.mesh.sweeps > 1
        self._steps: dict[Slot, Slice] = {}

    def recall(self, slot: Slot) -> Slice | None:
        return self._steps.get(slot)

    def record(self, slot: Slot, values: Slice, slopes: Slopes, recalled: bool) -> None:
        if self._needed:
            self._steps[slot] = values
            self._steps.pop(Slot(slot.sweep - 2, slot.time), None)


class Shelved:
    """On a shelf: every step of a pass, whole."""

    durable, keeps_z = True, False

    def __init__(self, shelf: Shelf) -> None:
        self._shelf = shelf

    def recall(self, slot: Slot) -> Slice | None:
        arrays = self._shelf.get(f"{slot.sweep}-{slot.time}")
        return None if arrays is None else Slice(**arrays)

    def record(self, slot: Slot, values: Slice, slopes: Slopes, recalled: bool) -> None:
        if not recalled:
            self._shelf.put(f"{slot.sweep}-{slot.time}", values._asdict())


class InDataset:
    """In the dataset itself. A pass whose state finds no room there resumes from a shelf."""

    keeps_z = True

    def __init__(self, stepper: Stepper, archive: Archive) -> None:
        self._stepper, self._archive, self.durable = stepper, archive, archive.durable
        self._kept: dict[int, Rows] | None = (
            {} if stepper.grid.size * len(stepper.times) * len(stepper.analysis.parts) <= _MOST_KEPT else None
        )
        self._backing = None if stepper.resumes_from_dataset or stepper.levels else scratch(stepper, archive)

    def recall(self, slot: Slot) -> Slice | None:
        if self._backing is not None:
            return self._backing.recall(slot)
        rows = self._archive.read(slot.time)
        if rows is None:
            return None
        fields = {name: rows[name].reshape(-1, self._stepper.grid.size) for name in Slice._fields if name in rows}
        return Slice(**{"continuation": fields["u"], **fields})

    def record(self, slot: Slot, values: Slice, slopes: Slopes, recalled: bool) -> None:
        if self._backing is not None:
            self._backing.record(slot, values, slopes, recalled)
        kept = {"u": values.u, "continuation": values.continuation}
        if self._backing is not None or not recalled:
            self._archive.commit(slot.time, rows := layout.rows(self._stepper, slot.time, values, slopes()))
            kept |= {name: rows[name] for name in layout.control_names(self._stepper.analysis.system.problem)}
        if self._kept is not None:
            self._kept[slot.time] = kept

    def surfaces(self) -> list[Surface]:
        """The finished pass, for each unknown."""
        analysis, system = self._stepper.analysis, self._stepper.analysis.system
        return [
            Surface(
                grid=self._stepper.grid,
                times=self._stepper.times,
                read=partial(self._read, own),
                held=lambda name, index: True,
                breaks=analysis.timeline.breaks,
                rough=analysis.rough_times,
                z_breaks=(),
                dates=system.dates,
                conditions=conditions,
                whole=not any(map(system.couples_at, system.dates)),
                terminal=None if system.problem.frame.steady else partial(payoff, conditions.problem),
                extended=system.problem.has_region,
            )
            for own, conditions in enumerate(system.conditions)
        ]

    def _read(self, own: int, name: str, index: int) -> Array:
        index = 0 if self._stepper.analysis.problem.frame.steady else index
        rows = self._archive.read(index) if self._kept is None else self._kept[index]
        if rows is None:
            raise RunError(f"The step at t = {self._stepper.times[index]:.6g} has gone from the store. Run again.")
        return rows[name].reshape(-1, 1, self._stepper.grid.size)[own]


class PassResults:
    def __init__(self, archive: Archive) -> None:
        self._archive, self._shelf = archive, archive.shelf(RESULTS)
        self._recent: dict[str, Result] = {}
        """Those of this run, since a level serves several ladders."""

    def get(self, stepper: Stepper) -> Result | None:
        if stepper.key not in self._recent and (saved := self._shelf.get(stepper.key)) is not None:
            self._recent[stepper.key] = _unpacked(saved)
        return self._recent.get(stepper.key)

    def keep(self, stepper: Stepper, result: Result) -> None:
        self._recent[stepper.key] = result
        if not self._archive.durable:
            return
        self._shelf.put(stepper.key, _packed(result))
        if not self._archive.shows(stepper.key):
            self._archive.shelf(stepper.key).clear()


def _packed(result: Result) -> dict[str, Any]:
    if not isinstance(result, Outcome):
        return {"failure": str(result), "blow_up": isinstance(result, BlowUpError)}
    columns = zip(Slice._fields, zip(*result.history, strict=True), strict=False)
    history = {f"{_HISTORY}{name}": np.stack(np.broadcast_arrays(*column)) for name, column in columns}
    return {name: value for name, value in vars(result).items() if name != "history"} | history


def _unpacked(saved: dict[str, Array]) -> Result:
    if "failure" in saved:
        return (BlowUpError if saved["blow_up"] else NonFiniteError)(str(saved["failure"]))
    blank, columns = Outcome(), [saved[name] for field in Slice._fields if (name := _HISTORY + field) in saved]
    fields: dict[str, Any] = {
        name: values if isinstance(getattr(blank, name), np.ndarray) else values.tolist()
        for name, values in saved.items()
        if not name.startswith(_HISTORY)
    }
    history = [Slice(*row) for row in zip(*columns, strict=True)]
    fields |= {name: list(saved.get(name, [])) for name in ("profile", "barred", "barred_noise")}
    return Outcome(**fields, history=history)
