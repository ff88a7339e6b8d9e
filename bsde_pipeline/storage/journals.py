"""Where a pass keeps its finished steps, so that it can resume."""

import io
import zipfile
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.planning.outcome import Slice
from bsde_pipeline.planning.plan import Plan
from bsde_pipeline.schemes import Slot
from bsde_pipeline.storage import layout
from bsde_pipeline.storage.folders import WORK, Folder, persevere

Slopes = Callable[[], Array]
"""Gives ∇u at the grid's points. Only a journal that keeps z calls it."""


class Journal(Protocol):
    def recall(self, slot: Slot) -> Slice | None:
        """A finished step, or None if it is not there whole."""

    def record(self, slot: Slot, values: Slice, slopes: Slopes, recalled: bool) -> None:
        """Keep a step."""


class Remembered:
    """In memory, and only what a later sweep needs."""

    def __init__(self, plan: Plan) -> None:
        self._needed = plan.scheme.sweeps > 1
        self._steps: dict[Slot, Slice] = {}

    def recall(self, slot: Slot) -> Slice | None:
        return self._steps.get(slot)

    def record(self, slot: Slot, values: Slice, slopes: Slopes, recalled: bool) -> None:
        if self._needed:
            self._steps[slot] = values
            self._steps.pop(Slot(slot.sweep - 2, slot.time), None)


class Shelf:
    """Named groups of arrays in a store's work folder. Each carries a checksum."""

    def __init__(self, folder: Folder, name: str) -> None:
        self._folder, self._path = folder, f"{WORK}/{name}"

    def get(self, name: str) -> dict[str, Array] | None:
        data = persevere(self._folder, lambda: self._folder.read(f"{self._path}/{name}.npz"))
        try:
            return None if data is None else dict(np.load(io.BytesIO(data), allow_pickle=False))
        except (ValueError, EOFError, zipfile.BadZipFile):
            return None

    def put(self, name: str, arrays: Mapping[str, Any]) -> None:
        buffer = io.BytesIO()
        np.savez(buffer, **arrays)
        persevere(self._folder, lambda: self._folder.write(f"{self._path}/{name}.npz", buffer.getvalue()))

    def clear(self) -> None:
        persevere(self._folder, lambda: self._folder.remove(self._path))


class Shelved:
    """In the work folder: every step of a pass, whole."""

    def __init__(self, shelf: Shelf) -> None:
        self._shelf = shelf

    def recall(self, slot: Slot) -> Slice | None:
        arrays = self._shelf.get(f"{slot.sweep}-{slot.time}")
        return None if arrays is None else Slice(**arrays)

    def record(self, slot: Slot, values: Slice, slopes: Slopes, recalled: bool) -> None:
        if not recalled:
            self._shelf.put(f"{slot.sweep}-{slot.time}", values._asdict())


class Published:
    """In the dataset itself. A pass with echoes or sweeps, which it has no room for, resumes from `backing`."""

    def __init__(
        self,
        plan: Plan,
        read: Callable[[int], Mapping[str, Array] | None],
        commit: Callable[[int, Mapping[str, Array]], None],
        backing: Journal,
    ) -> None:
        self._plan, self._read, self._commit = plan, read, commit
        self._backing = backing if plan.tracks_noise else None

    def recall(self, slot: Slot) -> Slice | None:
        if self._backing is not None:
            return self._backing.recall(slot)
        rows = self._read(slot.time)
        if rows is None:
            return None
        fields = {name: rows.get(name, np.zeros_like(rows["u"])).ravel() for name in Slice._fields}
        return Slice(**fields)._replace(echoes=np.empty((0, rows["u"].size)))

    def record(self, slot: Slot, values: Slice, slopes: Slopes, recalled: bool) -> None:
        if self._backing is not None:
            self._backing.record(slot, values, slopes, recalled)
        if self._backing is not None or not recalled:
            self._commit(slot.time, layout.rows(self._plan, slot.time, values, slopes()))
