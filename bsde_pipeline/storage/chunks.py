"""The dataset as Zarr arrays: their metadata, and reading and writing one time of them."""

import json
import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import zarr
from numcodecs import Zstd
from numpy.typing import ArrayLike
from zarr.codecs import ZstdCodec
from zarr.storage import StorePath

from bsde_pipeline.arrays import Array
from bsde_pipeline.protocols.archive import Variable
from bsde_pipeline.storage.folders import Folder

_CHUNK_VALUES = 2**20
_ZSTD: dict[str, Any] = {"level": 1, "checksum": True}


def array_metadata(variables: Mapping[str, Variable]) -> dict[str, Any]:
    """Each array's zarr.json, built in memory so that the store can take them in a safe order."""
    files: dict[str, Any] = {}
    group = zarr.create_group(files)
    extra = " ".join(
        name for name, each in variables.items() if each.values is not None and name not in each.dimensions
    )
    for name, each in variables.items():
        chunks = list(each.shape)
        attributes: dict[str, Any] = {}
        if each.values is None:
            attributes = {"long_name": each.description} | ({"coordinates": extra} if chunks else {})
        if each.values is None and chunks:
            space = 2 if "component" in each.dimensions else 1
            chunks[0] = 1
            chunks[space] = math.ceil(chunks[space] / math.ceil(math.prod(chunks) / _CHUNK_VALUES))
        flag = each.values is not None and each.values.dtype == bool
        group.create_array(
            name,
            shape=each.shape,
            chunks=tuple(chunks),
            dtype=bool if flag else float,
            fill_value=False if flag else np.nan,
            compressors=ZstdCodec(**_ZSTD),
            dimension_names=each.dimensions,
            attributes=attributes,
        )
    return {name: json.loads(files[f"{name}/zarr.json"].to_bytes()) for name in variables}


def root_metadata(attributes: Mapping[str, Any], arrays: Mapping[str, Any]) -> bytes:
    """The group's zarr.json. It lists the arrays too, so that one write switches readers to a new layout."""
    listing = {"kind": "inline", "must_understand": False, "metadata": arrays}
    group = {"zarr_format": 3, "node_type": "group", "attributes": attributes, "consolidated_metadata": listing}
    return json.dumps(group, allow_nan=False).encode()


class ChunkedArrays:
    def __init__(self, folder: Folder, arrays: Mapping[str, Any]) -> None:
        self._folder, self._metadata = folder, arrays
        self._timed = [
            name
            for name, each in arrays.items()
            if "long_name" in each["attributes"] and (each.get("dimension_names") or ())[:1] == ["time"]
        ]

    @cached_property
    def _arrays(self) -> dict[str, zarr.Array]:
        root = StorePath(self._folder.reader())
        return {name: zarr.Array.from_dict(root / name, metadata) for name, metadata in self._metadata.items()}

    def write(self, name: str, values: ArrayLike, index: int | None = None) -> None:
        """Write a whole array, or one time of it.

        Chunks are encoded here, since Zarr's writer takes longer over a small step than computing the step does.
        """
        metadata = self._metadata[name]
        shape, chunk = list(metadata["shape"]), metadata["chunk_grid"]["configuration"]["chunk_shape"]
        shape[:1] = shape[:1] if index is None else [1]
        table = np.asarray(values, "?" if metadata["data_type"] == "bool" else "<f8").reshape(shape)
        if shortfalls := [(0, -size % step) for size, step in zip(shape, chunk, strict=True)]:
            table = np.pad(table, shortfalls) if np.any(shortfalls) else table
        for position in np.ndindex(*(size // step for size, step in zip(table.shape, chunk, strict=True))):
            block = table[tuple(slice(at * step, (at + 1) * step) for at, step in zip(position, chunk, strict=True))]
            key = position if index is None else (index, *position[1:])
            self._folder.write("/".join([name, "c", *map(str, key)]), bytes(Zstd(**_ZSTD).encode(block.tobytes())))

    def write_time(self, index: int, rows: Mapping[str, Array]) -> None:
        for name in self._timed:
            self.write(name, rows[name], index)

    def read(self, name: str, where: Any) -> Array | None:
        """None if a chunk is missing, which reads as NaN, or fails its checksum."""
        try:
            values = np.asarray(self._arrays[name][where])
        except (ValueError, RuntimeError):
            return None
        return None if np.isnan(values).any() or (values.dtype == bool and not values.any()) else values

    def read_time(self, index: int) -> dict[str, Array] | None:
        rows = {}
        for name in reversed(self._timed):
            if (values := self.read(name, index)) is None:
                return None
            rows[name] = values
        return rows

    def intact(self) -> bool:
        fixed = all(self.read(name, ...) is not None for name in self._arrays if name not in self._timed)
        return fixed and all(self.read_time(index) is not None for index in range(self.times))

    @property
    def times(self) -> int:
        return self._metadata[self._timed[0]]["shape"][0] if self._timed else 0
