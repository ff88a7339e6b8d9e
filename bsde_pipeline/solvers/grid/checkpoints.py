"""Where a pass keeps its finished steps, and a run its finished passes, so that both can resume."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.control.outcome import Outcome, Result, Slice
from bsde_pipeline.control.plan import Plan
from bsde_pipeline.errors import BlowUpError, NonFiniteError, RunError
from bsde_pipeline.problem import payoff
from bsde_pipeline.protocols.archive import RESULTS, Archive, Rows, Shelf
from bsde_pipeline.solvers.grid import layout
from bsde_pipeline.solvers.grid.schemes import Slot
from bsde_pipeline.solvers.grid.surface import Surface

_MOST_KEPT = 2_000_000
"""Values of u that stay in memory for the cross-check, which otherwise reads them back from the dataset."""

Slopes = Callable[[], Array]
"""Gives ∇u at the grid's points. Only checkpoints that keep z call it."""


class Checkpoints(Protocol):
    durable: bool
    """Whether keeping a step waits for a disk or a network."""

    def recall(self, slot: Slot) -> Slice | None:
        """A finished step, or None if it is not there whole."""

    def record(self, slot: Slot, values: Slice, slopes: Slopes, recalled: bool) -> None:
        """Keep a step."""


def scratch(plan: Plan, archive: Archive) -> Checkpoints:
    """For a pass that the dataset does not show."""
    return Shelved(archive.shelf(plan.key)) if archive.durable else Remembered(plan)


class Remembered:
    """In memory, and only what a later sweep needs."""

    durable = False

    def __init__(self, plan: Plan) -> None:
        self._needed = plan.discretisation.sweeps > 1
        self._steps: dict[Slot, Slice] = {}

    def recall(self, slot: Slot) -> Slice | None:
        return self._steps.get(slot)

    def record(self, slot: Slot, values: Slice, slopes: Slopes, recalled: bool) -> None:
        if self._needed:
            self._steps[slot] = values
            self._steps.pop(Slot(slot.sweep - 2, slot.time), None)


class Shelved:
    """On a shelf: every step of a pass, whole."""

    durable = True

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

    def __init__(self, plan: Plan, archive: Archive) -> None:
        self._plan, self._archive, self.durable = plan, archive, archive.durable
        self._kept: dict[int, Rows] | None = {} if plan.grid.size * len(plan.times) <= _MOST_KEPT else None
        self._backing = None if plan.resumes_from_dataset else scratch(plan, archive)

    def recall(self, slot: Slot) -> Slice | None:
        if self._backing is not None:
            return self._backing.recall(slot)
        rows = self._archive.read(slot.time)
        if rows is None:
            return None
        fields = {name: rows.get(name, np.zeros_like(rows["u"])).ravel() for name in Slice._fields}
        nothing = np.empty((0, rows["u"].size))
        return Slice(**fields)._replace(replicates=nothing, continuation=fields["u"], chains=nothing)

    def record(self, slot: Slot, values: Slice, slopes: Slopes, recalled: bool) -> None:
        if self._backing is not None:
            self._backing.record(slot, values, slopes, recalled)
        if self._backing is not None or not recalled:
            self._archive.commit(slot.time, layout.rows(self._plan, slot.time, values, slopes()))
        if self._kept is not None:
            self._kept[slot.time] = {"u": values.u, "continuation": values.continuation}

    def surface(self) -> Surface:
        """The finished pass."""
        analysis, problem = self._plan.analysis, self._plan.analysis.problem
        return Surface(
            grid=self._plan.grid,
            times=self._plan.times,
            read=self._read,
            held=lambda name, index: True,
            breaks=analysis.timeline.breaks,
            rough=analysis.rough_times,
            jumps=(),
            dates=analysis.conditions.events,
            conditions=analysis.conditions,
            whole=True,
            terminal=partial(payoff, problem),
        )

    def _read(self, name: str, index: int) -> Array:
        rows = self._archive.read(index) if self._kept is None else self._kept[index]
        if rows is None:
            raise RunError(f"The step at t = {self._plan.times[index]:.6g} has gone from the store. Run again.")
        return rows[name].reshape(1, -1)


class PassResults:
    def __init__(self, archive: Archive) -> None:
        self._archive, self._shelf = archive, archive.shelf(RESULTS)

    def get(self, plan: Plan) -> Result | None:
        saved = self._shelf.get(plan.key)
        if saved is None:
            return None
        if "failure" in saved:
            return (BlowUpError if saved["blow_up"] else NonFiniteError)(str(saved["failure"]))
        blank = Outcome()
        fields: dict[str, Any] = {
            name: values if isinstance(getattr(blank, name), np.ndarray) else values.tolist()
            for name, values in saved.items()
        }
        return Outcome(**fields)

    def keep(self, plan: Plan, result: Result) -> None:
        if isinstance(result, Outcome):
            saved = dataclasses.asdict(result)
        else:
            saved = {"failure": str(result), "blow_up": isinstance(result, BlowUpError)}
        self._shelf.put(plan.key, saved)
        if not self._archive.shows(plan.key):
            self._archive.shelf(plan.key).clear()
