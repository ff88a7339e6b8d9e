"""A run's results in a Zarr store, of which the coordinator is the only writer.

Every change ends in one write of the root's zarr.json, so a run killed at any moment leaves a store that resumes.
"""

import contextlib
import hashlib
import json
import os
import threading
import time
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

from bsde_pipeline.errors import InputError
from bsde_pipeline.protocols.archive import RESULTS, Layout, Rows, Shelf
from bsde_pipeline.storage import schema
from bsde_pipeline.storage.addresses import folder_at
from bsde_pipeline.storage.chunks import ChunkedArrays, RootWriter, array_metadata
from bsde_pipeline.storage.folders import ROOT, WORK, persevere
from bsde_pipeline.storage.identity import differences
from bsde_pipeline.storage.reading import read_root
from bsde_pipeline.storage.seal import sealed
from bsde_pipeline.storage.shelves import FolderShelf

_MARK_SECONDS = 0.05
"""The least time between two counts of finished steps in the root, whose flush takes longer than a small step."""


class Store:
    durable = True

    def __init__(self, location: str | os.PathLike[str], identity: Mapping[str, Any], overwrite: bool) -> None:
        """Check that the run with this identity may use the location. Nothing is written yet."""
        self._folder, self._overwrite = folder_at(location), overwrite
        self._identity = json.loads(json.dumps(identity))
        self._found: Mapping[str, Any] = {}
        """The identity of the run that was in the store, whose arrays may have other names."""
        self._attributes, self._arrays = self._inspect()
        self._chunks: ChunkedArrays | None = None
        self._root_text, self._marked, self._resumed = RootWriter(), 0.0, False
        self._forward = False
        self._counting = threading.Lock()  # Steps are read in one thread, and committed in another.

    def _owns(self, name: str) -> bool:
        return schema.is_array(name, self._identity, self._found)

    def _inspect(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """What the store holds of this run: nothing, if it is new or to be overwritten."""
        folder, where = self._folder, f"store: {self._folder.location}"
        names, root = persevere(folder, folder.names), read_root(folder)
        if root is None or root[0].get("format") != schema.FORMAT:
            begun = WORK in names and all(name == WORK or self._owns(name) for name in names if name != ROOT)
            if (names and not begun) or (root is not None and (root[0] or not self._overwrite)):
                state = "is damaged: --overwrite replaces it" if begun else "exists and is not a store of bsde-pipeline"
                raise InputError(f"{where} {state}. It was left as it is. Choose another path.")
            return {}, {}
        schema.check_format(root[0], where)
        self._found = root[0].get("identity", {})
        changed = differences(self._found, self._identity)
        if self._overwrite:
            for name in (name for name in names if self._owns(name) and not schema.is_array(name, self._found)):
                raise InputError(f"{where} holds '{name}', which its run did not write. Move that out first.")
            for name in filter(self._owns, names):
                if WORK in persevere(folder, partial(folder.names, name)):
                    raise InputError(f"{where} holds another store, named {name}. Move that one out first.")
            # The same command must resume, also with this flag; but only formulas prove that the run is the same.
            cut_short = root[0].get("status") in ("running", "interrupted", "failed")
            return root if cut_short and not changed and '"function"' not in json.dumps(root[0]) else ({}, {})
        if changed:
            raise InputError(
                f"{where} holds a different run. These differ: {'; '.join(changed[:8])}. "
                "Choose another store, or replace this one with --overwrite (overwrite=True in Python)."
            )
        return root

    def is_finished(self) -> bool:
        """Whether the store holds this run's whole result, with nothing to add or repair."""
        status, budget = self._attributes.get("status"), self._attributes.get("settings", {}).get("budget")
        warned = bool(self._attributes.get("report", {}).get("warnings"))
        if status not in schema.FINISHED or (warned and budget != self._identity["solver"]["budget"]):
            return False
        return persevere(self._folder, ChunkedArrays(self._folder, self._arrays, self._identity).intact)

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        with self._folder.locked():
            self._attributes, self._arrays = self._inspect()
            if not self._attributes:  # Whatever is shelved belongs to another run.
                persevere(self._folder, self._clear_work)
            try:
                yield
            except BaseException as error:
                if self._attributes.get("status") == "running":
                    with contextlib.suppress(Exception):  # The fault may be the store's own.
                        self._mark(status="failed" if isinstance(error, Exception) else "interrupted")
                raise

    def _mark(self, **changes: Any) -> None:
        attributes = self._attributes | changes
        self._folder.write(ROOT, sealed(self._root_text(attributes, self._arrays)), durable=True)
        self._attributes, self._marked = attributes, time.monotonic()

    def _turn(self, index: int) -> int:
        """How many times are done once this one is."""
        assert self._chunks is not None
        return index + 1 if self._forward else self._chunks.times - index

    def _count(self, index: int) -> None:
        """Note that this time is done. The next mark writes that down."""
        self._attributes["times_done"] = max(self._attributes["times_done"], self._turn(index))

    def shows(self, key: str) -> bool:
        return self._attributes.get("pass") == key

    @property
    def settled(self) -> bool:
        return self._attributes.get("status") in schema.FINISHED

    def publish(self, layout: Layout) -> None:
        self._forward = layout.forward
        persevere(self._folder, partial(self._lay_out, layout))

    def _lay_out(self, layout: Layout) -> None:
        folder, variables, resumed = self._folder, layout.variables, self.shows(layout.key)
        folder.confirm()
        attributes = schema.root_attributes(layout, "running") | {"identity": self._identity}
        if not resumed and folder.read(ROOT) is not None:  # Readers must lose sight of the old arrays before they go.
            self._attributes, self._arrays = attributes, {}
            self._mark()
        # By this mark, a dataset that was opened earlier sees that the arrays are no longer its own.
        run = hashlib.sha256(json.dumps([self._identity, layout.key, attributes["versions"]]).encode()).hexdigest()
        folder.write(f"{WORK}/{ROOT}", RootWriter()({"run": run}, {}))
        if not resumed:
            for name in filter(self._owns, folder.names()):
                folder.remove(name)
        added_by_user = {name: array for name, array in self._arrays.items() if not self._owns(name)}
        arrays = array_metadata(variables) | added_by_user
        self._chunks = ChunkedArrays(folder, arrays, self._identity)
        for name, variable in variables.items():
            folder.write(f"{name}/{ROOT}", json.dumps(arrays[name]).encode())
            if variable.values is not None:
                self._chunks.write(name, variable.values)
        done, self._resumed = self._attributes.get("times_done", 0) if resumed else 0, resumed
        self._attributes, self._arrays = attributes | {"times_done": done}, arrays
        self._mark(**{"pass": layout.key})

    def read(self, index: int) -> Rows | None:
        assert self._chunks is not None
        # A run that was killed may have finished more steps than it had counted.
        if self._turn(index) > self._attributes["times_done"] and not self._resumed:
            return None
        if (rows := persevere(self._folder, partial(self._chunks.read_time, index))) is not None:
            with self._counting:
                self._count(index)
        return rows

    def commit(self, index: int, rows: Rows) -> None:
        def write() -> None:
            assert self._chunks is not None
            self._folder.confirm()
            self._chunks.write_time(index, rows)
            with self._counting:
                self._count(index)
                if self._turn(index) == self._chunks.times or time.monotonic() - self._marked > _MARK_SECONDS:
                    self._mark()

        persevere(self._folder, write)

    def shelf(self, name: str) -> Shelf:
        return FolderShelf(self._folder, name)

    def finish(self, status: str, report: Mapping[str, Any], values: Mapping[str, Any]) -> None:
        def write() -> None:
            assert self._chunks is not None
            self._folder.confirm()
            for name in values.keys() & self._arrays.keys():
                self._chunks.write(name, values[name])
            self._mark(status=status, report=report)
            self._clear_work(spare=RESULTS if status == "unmet" else "")

        persevere(self._folder, write)

    def _clear_work(self, spare: str = "") -> None:
        for name in self._folder.names(WORK):
            if name not in ("lock", ROOT, spare):
                self._folder.remove(f"{WORK}/{name}")
