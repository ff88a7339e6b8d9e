"""A run's results held in memory."""

from collections import defaultdict
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.protocols.archive import Layout, Rows, Shelf
from bsde_pipeline.storage.schema import root_attributes

if TYPE_CHECKING:
    import xarray as xr


class _Groups:
    def __init__(self) -> None:
        self._groups: dict[str, dict[str, Array]] = {}

    def get(self, name: str) -> dict[str, Array] | None:
        return self._groups.get(name)

    def put(self, name: str, arrays: Mapping[str, Any]) -> None:
        self._groups[name] = {key: np.asarray(values) for key, values in arrays.items()}

    def clear(self) -> None:
        self._groups.clear()


class Memory:
    durable = False
    settled = False

    def __init__(self) -> None:
        self._layout = Layout("", {}, {})
        self._shelves: defaultdict[str, _Groups] = defaultdict(_Groups)
        self._data: dict[str, Array] = {}
        self._done: set[int] = set()
        self._attributes: dict[str, Any] = {}

    def shows(self, key: str) -> bool:
        return key == self._layout.key

    def publish(self, layout: Layout) -> None:
        self._layout, self._done = layout, set()
        self._data = {
            name: np.full(variable.shape, np.nan)
            for name, variable in layout.variables.items()
            if variable.values is None
        }

    def read(self, index: int) -> Rows | None:
        timed = (name for name in self._data if self._layout.variables[name].dimensions[:1] == ("time",))
        return {name: self._data[name][index] for name in timed} if index in self._done else None

    def commit(self, index: int, rows: Rows) -> None:
        for name in rows.keys() & self._data.keys():
            self._data[name][index] = rows[name].reshape(self._data[name].shape[1:])
        self._done.add(index)

    def shelf(self, name: str) -> Shelf:
        return self._shelves[name]

    def finish(self, status: str, report: Mapping[str, Any], values: Mapping[str, Any]) -> None:
        self._attributes = root_attributes(self._layout, status) | {"report": report}
        for name in values.keys() & self._data.keys():
            self._data[name][...] = np.reshape(values[name], self._data[name].shape)

    def dataset(self) -> "xr.Dataset":
        import xarray as xr

        variables = self._layout.variables
        data = {
            name: (variables[name].dimensions, values, {"long_name": variables[name].description})
            for name, values in self._data.items()
        }
        coordinates = {
            name: (variable.dimensions, variable.values) for name, variable in variables.items() if name not in data
        }
        return xr.Dataset(data, coordinates, self._attributes)
