"""A run's results held in memory, and the protocol that it shares with a store."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.planning.footprint import check_memory
from bsde_pipeline.planning.outcome import Result
from bsde_pipeline.planning.plan import Plan
from bsde_pipeline.planning.verdict import Verdict
from bsde_pipeline.storage import layout
from bsde_pipeline.storage.journals import Journal, Published, Remembered

if TYPE_CHECKING:
    import xarray as xr


class Archive(Protocol):
    def shows(self, plan: Plan) -> bool:
        """Whether the dataset is laid out for this pass."""

    @property
    def settled(self) -> bool:
        """Whether the dataset holds a finished result, which only a final pass may replace."""

    def publish(self, plan: Plan) -> Journal:
        """The journal of a pass that the dataset is to show."""

    def scratch(self, plan: Plan) -> Journal:
        """The journal of a trial pass."""

    def result(self, plan: Plan) -> Result | None: ...

    def keep(self, plan: Plan, result: Result) -> None: ...

    def finish(self, verdict: Verdict) -> None: ...


class Memory:
    settled = False

    def __init__(self, problem: Mapping[str, Any]) -> None:
        self._problem = problem
        self._results: dict[str, Result] = {}
        self._key: str | None = None
        self._variables: dict[str, layout.Variable] = {}
        self._data: dict[str, Array] = {}
        self._attributes: dict[str, Any] = {}

    def shows(self, plan: Plan) -> bool:
        return plan.key == self._key

    def publish(self, plan: Plan) -> Journal:
        check_memory(plan.grid.size, len(plan.grid.box), len(plan.times))
        self._key, self._variables = plan.key, layout.variables(plan)
        self._data = {
            name: np.full(each.shape, np.nan) for name, each in self._variables.items() if each.values is None
        }
        return Published(plan, lambda index: None, self._commit, Remembered(plan))

    def _commit(self, index: int, rows: Mapping[str, Array]) -> None:
        for name in rows.keys() & self._data.keys():
            self._data[name][index] = rows[name].reshape(self._data[name].shape[1:])

    def scratch(self, plan: Plan) -> Journal:
        return Remembered(plan)

    def result(self, plan: Plan) -> Result | None:
        return self._results.get(plan.key)

    def keep(self, plan: Plan, result: Result) -> None:
        self._results[plan.key] = result

    def finish(self, verdict: Verdict) -> None:
        self._attributes = layout.attributes(verdict.plan, self._problem, verdict.status) | {"report": verdict.report()}
        if "error" in self._data:
            self._data["error"][...] = verdict.error

    def dataset(self) -> "xr.Dataset":
        import xarray as xr

        data = {
            name: (self._variables[name].dimensions, values, {"long_name": layout.DESCRIPTIONS[name]})
            for name, values in self._data.items()
        }
        coordinates = {
            name: (each.dimensions, each.values) for name, each in self._variables.items() if name not in data
        }
        return xr.Dataset(data, coordinates, self._attributes)
