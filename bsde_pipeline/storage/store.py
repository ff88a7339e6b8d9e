"""A run's results in a Zarr store, of which the coordinator is the only writer.

Every change ends in one write of the root's zarr.json, so a run killed at any moment leaves a store that resumes.
"""

import contextlib
import dataclasses
import json
import os
import re
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

from bsde_pipeline.arrays import Array
from bsde_pipeline.errors import BlowUpError, InputError, NonFiniteError
from bsde_pipeline.planning.outcome import Outcome, Result
from bsde_pipeline.planning.plan import Plan
from bsde_pipeline.planning.verdict import Verdict
from bsde_pipeline.storage import layout
from bsde_pipeline.storage.folders import WORK, persevere
from bsde_pipeline.storage.identity import differences, identity
from bsde_pipeline.storage.journals import Journal, Published, Shelf, Shelved
from bsde_pipeline.storage.reading import ROOT, folder_at, read_root
from bsde_pipeline.storage.sheets import Sheets, array_metadata, root_metadata

_FINISHED = ("complete", "unmet")


class Store:
    def __init__(
        self, location: str | os.PathLike[str], first: Plan, problem: Mapping[str, Any], overwrite: bool
    ) -> None:
        """Check that this run may use the location. Nothing is written yet."""
        self._folder, self._first, self._problem, self._overwrite = folder_at(location), first, problem, overwrite
        self._identity = json.loads(json.dumps(identity(first)))
        self._attributes, self._arrays = self._inspect()
        self._sheets: Sheets | None = None

    def _inspect(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """What the store holds of this run: nothing, if it is new or to be overwritten."""
        folder, where = self._folder, f"store: {self._folder.location}"
        names, root = persevere(folder, folder.names), read_root(folder)
        if root is None or root[0].get("format") != layout.FORMAT:
            begun = WORK in names and all(name == WORK or _is_array(name) for name in names if name != ROOT)
            if (names and not begun) or (root is not None and (root[0] or not self._overwrite)):
                state = "is damaged: --overwrite replaces it" if begun else "exists and is not a store of bsde-pipeline"
                raise InputError(f"{where} {state}. It was left as it is. Choose another path.")
            return {}, {}
        layout.check_format(root[0], where)
        changed = differences(root[0].get("identity", {}), self._identity)
        if self._overwrite:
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
        if status not in _FINISHED or (warned and budget != self._first.settings.budget):
            return False
        return persevere(self._folder, Sheets(self._folder, self._arrays).intact)

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        with self._folder.locked():
            self._attributes, self._arrays = self._inspect()
            try:
                yield
            except BaseException as error:
                if self._attributes.get("status") == "running":
                    with contextlib.suppress(Exception):  # The fault may be the store's own.
                        self._mark(status="failed" if isinstance(error, Exception) else "interrupted")
                raise

    def _mark(self, **changes: Any) -> None:
        attributes = self._attributes | changes
        self._folder.write(ROOT, root_metadata(attributes, self._arrays), durable=True)
        self._attributes = attributes

    def shows(self, plan: Plan) -> bool:
        return self._attributes.get("pass") == plan.key

    @property
    def settled(self) -> bool:
        return self._attributes.get("status") in _FINISHED

    def publish(self, plan: Plan) -> Journal:
        persevere(self._folder, partial(self._lay_out, plan))
        return Published(plan, self._read_time, self._commit, self.scratch(plan))

    def _lay_out(self, plan: Plan) -> None:
        folder, variables, resumed = self._folder, layout.variables(plan), self.shows(plan)
        folder.confirm()
        attributes = layout.attributes(plan, self._problem, "running") | {"identity": self._identity}
        if not resumed:
            if not self._attributes:
                self._clear_work()
            if folder.read(ROOT) is not None:  # Readers must lose sight of the old arrays before they go.
                self._attributes, self._arrays = attributes, {}
                self._mark()
            for name in filter(_is_array, folder.names()):
                folder.remove(name)
        arrays = array_metadata(variables)
        folder.write(f"{WORK}/{ROOT}", root_metadata({}, {}))
        self._sheets = Sheets(folder, arrays)
        for name, variable in variables.items():
            folder.write(f"{name}/{ROOT}", json.dumps(arrays[name]).encode())
            if variable.values is not None:
                self._sheets.write(name, variable.values)
        done = self._attributes.get("times_done", 0) if resumed else 0
        self._attributes, self._arrays = attributes | {"times_done": done}, arrays
        self._mark(**{"pass": plan.key})

    def _read_time(self, index: int) -> Mapping[str, Array] | None:
        assert self._sheets is not None
        if self._arrays["u"]["shape"][0] - index > self._attributes["times_done"]:
            return None
        return persevere(self._folder, partial(self._sheets.read_time, index))

    def _commit(self, index: int, rows: Mapping[str, Array]) -> None:
        def write() -> None:
            assert self._sheets is not None
            self._folder.confirm()
            self._sheets.write_time(index, rows)
            self._mark(times_done=max(self._attributes["times_done"], self._arrays["u"]["shape"][0] - index))

        persevere(self._folder, write)

    def scratch(self, plan: Plan) -> Journal:
        return Shelved(Shelf(self._folder, plan.key))

    def result(self, plan: Plan) -> Result | None:
        saved = Shelf(self._folder, "results").get(plan.key) if self._attributes else None
        if saved is None:
            return None
        if "failure" in saved:
            return (BlowUpError if saved["blow_up"] else NonFiniteError)(str(saved["failure"]))
        fields: dict[str, Any] = {
            name: values if name in ("u", "echoes", "surpluses", "roughness") else values.tolist()
            for name, values in saved.items()
        }
        return Outcome(**fields)

    def keep(self, plan: Plan, result: Result) -> None:
        if isinstance(result, Outcome):
            saved = dataclasses.asdict(result)
        else:
            saved = {"failure": str(result), "blow_up": isinstance(result, BlowUpError)}
        Shelf(self._folder, "results").put(plan.key, saved)
        if not self.shows(plan):
            Shelf(self._folder, plan.key).clear()

    def finish(self, verdict: Verdict) -> None:
        def write() -> None:
            assert self._sheets is not None
            self._folder.confirm()
            if "error" in self._arrays:
                self._sheets.write("error", verdict.error)
            self._mark(status=verdict.status, report=verdict.report())
            self._clear_work(spare="results" if verdict.status == "unmet" else "")

        persevere(self._folder, write)

    def _clear_work(self, spare: str = "") -> None:
        for name in self._folder.names(WORK):
            if name not in ("lock", ROOT, spare):
                self._folder.remove(f"{WORK}/{name}")


def _is_array(name: str) -> bool:
    return name in (*layout.DESCRIPTIONS, "time", "in_domain") or re.fullmatch(r"x\d+", name) is not None
