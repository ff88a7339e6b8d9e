"""The dataset as Zarr arrays: their metadata, and reading and writing one time of them.

Chunks are coded here, since importing Zarr, and its writer's work on each step, take longer than a small run does.
"""

import json
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numcodecs import VLenUTF8, Zstd
from numpy.typing import ArrayLike

from bsde_pipeline.arrays import Array
from bsde_pipeline.errors import InputError
from bsde_pipeline.protocols.archive import Variable
from bsde_pipeline.storage import schema
from bsde_pipeline.storage.folders import Folder

_CHUNK_VALUES = 2**20
_EPOCH = np.datetime64("1970-01-01")
"""Dates are stored by the CF conventions, which xarray decodes."""
_ZSTD: dict[str, Any] = {"level": 1, "checksum": True}
_KEYS = {"name": "default", "configuration": {"separator": "/"}}
_TYPES = {"bool": "?", "float64": "<f8", "string": "O"}
_FILLS = {"bool": False, "float64": "NaN", "string": ""}


def damaged(folder: Folder, part: str, attributes: Mapping[str, Any]) -> InputError:
    command = "solve" if schema.is_on_grid(attributes) else attributes["kind"]
    return InputError(
        f"store: {part} of {folder.location} is missing or damaged. Run the same 'bsde {command}' again to repair it."
    )


def array_metadata(variables: Mapping[str, Variable]) -> dict[str, Any]:
    """Each array's zarr.json."""
    extra = " ".join(
        name for name, variable in variables.items() if variable.values is not None and name not in variable.dimensions
    )
    return {name: _metadata(variable, extra) for name, variable in variables.items()}


def _metadata(variable: Variable, coordinates: str) -> dict[str, Any]:
    chunks = [int(size) for size in variable.chunks or variable.shape]
    attributes: dict[str, Any] = {}
    if variable.values is None:
        attributes = {"long_name": variable.description} | ({"coordinates": coordinates} if chunks else {})
    elif variable.values.dtype.kind == "M":
        attributes = {"units": f"seconds since {_EPOCH}", "calendar": "proleptic_gregorian"}
    if variable.values is None and variable.dimensions[:1] == ("time",):
        space, chunks[0] = 1 + len({"unknown", "component"}.intersection(variable.dimensions[1:-1])), 1
        parts = math.ceil(math.prod(chunks) / _CHUNK_VALUES)
        chunks[space : space + 1] = [math.ceil(size / parts) for size in chunks[space : space + 1]]
    kind = {"b": "bool", "U": "string"}.get("f" if variable.values is None else variable.values.dtype.kind, "float64")
    kind = kind if variable.blank_text is None else "string"
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": [int(size) for size in variable.shape],
        "data_type": kind,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunks}},
        "chunk_key_encoding": _KEYS,
        "fill_value": variable.blank_text or _FILLS[kind],
        "codecs": _codecs(kind),
        "attributes": attributes,
        **({"dimension_names": list(variable.dimensions)} if chunks else {}),
    }


def _codecs(kind: str) -> list[dict[str, Any]]:
    order = {} if kind == "bool" else {"configuration": {"endian": "little"}}
    first = {"name": "vlen-utf8", "configuration": {}} if kind == "string" else {"name": "bytes", **order}
    return [first, {"name": "zstd", "configuration": _ZSTD}]


def is_plain(metadata: Mapping[str, Any]) -> bool:
    """Whether an array is coded as a run codes it. A copy that another tool wrote may not be."""
    kind = str(metadata.get("data_type"))
    return kind in _TYPES and metadata.get("codecs") == _codecs(kind) and metadata.get("chunk_key_encoding") == _KEYS


def _chunk_shape(metadata: Mapping[str, Any]) -> list[int]:
    return metadata["chunk_grid"]["configuration"]["chunk_shape"]


def decode(data: bytes | None, metadata: Mapping[str, Any]) -> Array | None:
    """A plain array's chunk, or None if it is missing, has the wrong size or fails its checksum."""
    if not data:
        return None
    try:
        kind, raw = metadata["data_type"], Zstd().decode(data)
        values = VLenUTF8().decode(raw) if kind == "string" else np.frombuffer(raw, _TYPES[kind])
        return np.asarray(values).reshape(_chunk_shape(metadata))
    except (ValueError, RuntimeError, MemoryError, OverflowError):  # A damaged header may claim any size.
        return None


class RootWriter:
    """The group's zarr.json. It lists the arrays too, so that one write switches readers to a new layout.

    It is written after every step, so a value that is still the same object, such as a large table, is encoded once.
    """

    def __init__(self) -> None:
        self._known: dict[str | None, tuple[Any, str]] = {}

    def _text(self, key: str | None, value: Any) -> str:
        if key not in self._known or self._known[key][0] is not value:
            self._known[key] = value, json.dumps(value, allow_nan=False)
        return self._known[key][1]

    def __call__(self, attributes: Mapping[str, Any], arrays: Mapping[str, Any]) -> bytes:
        entries = ", ".join(f"{json.dumps(key)}: {self._text(key, value)}" for key, value in attributes.items())
        listing = f'{{"kind": "inline", "must_understand": false, "metadata": {self._text(None, arrays)}}}'
        head = '"zarr_format": 3, "node_type": "group"'
        return f'{{{head}, "attributes": {{{entries}}}, "consolidated_metadata": {listing}}}'.encode()


class ChunkedArrays:
    def __init__(self, folder: Folder, arrays: Mapping[str, Any], identity: Mapping[str, Any] | None = None) -> None:
        self._folder = folder
        self._metadata = {name: array for name, array in arrays.items() if schema.is_array(name, identity or {})}
        self._timed = [
            name
            for name, array in self._metadata.items()
            if "long_name" in array.get("attributes", {}) and (array.get("dimension_names") or ())[:1] == ["time"]
        ]

    def _blocks(self, name: str, index: int | None) -> Iterator[tuple[str, tuple[slice, ...]]]:
        """The key of each chunk of a whole array, or of one time, and its place in that."""
        chunk = _chunk_shape(self._metadata[name])
        counts = [math.ceil(size / step) for size, step in zip(self._shape(name, index), chunk, strict=True)]
        for position in np.ndindex(*counts):
            key = position if index is None else (index, *position[1:])
            place = tuple(slice(at * step, (at + 1) * step) for at, step in zip(position, chunk, strict=True))
            yield "/".join([name, "c", *map(str, key)]), place

    def _shape(self, name: str, index: int | None) -> list[int]:
        shape = self._metadata[name]["shape"]
        return shape if index is None else [1, *shape[1:]]

    def write(self, name: str, values: ArrayLike, index: int | None = None) -> None:
        """Write a whole array, or one time of it."""
        metadata, values = self._metadata[name], np.asarray(values)
        if values.dtype.kind == "M":
            values = (values - _EPOCH) / np.timedelta64(1, "s")
        table = np.asarray(values, _TYPES[metadata["data_type"]]).reshape(self._shape(name, index))
        for key, place in self._blocks(name, index):
            self._write_block(name, key, np.asarray(table[place]))

    def _write_block(self, name: str, key: str, block: Array) -> None:
        if list(block.shape) != (chunk := _chunk_shape(self._metadata[name])):
            padding = [(0, step - size) for size, step in zip(block.shape, chunk, strict=True)]
            block = np.pad(block, padding, "edge" if block.dtype == object else "constant")
        raw = VLenUTF8().encode(block.ravel()) if block.dtype == object else block.tobytes()
        self._folder.write(key, bytes(Zstd(**_ZSTD).encode(raw)))

    def _key(self, name: str, position: tuple[int, ...]) -> str:
        """Of the chunk at a position along the first dimensions, which is whole along the rest."""
        return "/".join([name, "c", *map(str, position), *"0" * (len(self._metadata[name]["shape"]) - len(position))])

    def write_chunk(self, name: str, position: tuple[int, ...], values: Array) -> None:
        self._write_block(name, self._key(name, position), values)

    def read_chunk(self, name: str, position: tuple[int, ...]) -> Array | None:
        metadata = self._metadata.get(name, {})
        return decode(self._folder.read(self._key(name, position)), metadata) if is_plain(metadata) else None

    def write_time(self, index: int, rows: Mapping[str, Array]) -> None:
        for name in self._timed:
            self.write(name, rows[name], index)

    def read(self, name: str, index: int | None = None) -> Array | None:
        """A whole array, or one time of it. None unless it is there whole, as a run wrote it."""
        metadata = self._metadata.get(name, {})
        if not is_plain(metadata) or (index is not None and _chunk_shape(metadata)[0] != 1):
            return None
        values = np.empty(self._shape(name, index), _TYPES[metadata["data_type"]])
        for key, place in self._blocks(name, index):
            if (block := decode(self._folder.read(key), metadata)) is None:
                return None
            values[place] = block[tuple(map(slice, values[place].shape))]
        # In a step NaN means not done. An estimate has it by right, for a value that a point lacks.
        return values if index is None else None if np.isnan(values).any() else values[0]

    def read_time(self, index: int) -> dict[str, Array] | None:
        rows = {}
        for name in reversed(self._timed):
            if (values := self.read(name, index)) is None:
                return None
            rows[name] = values
        return rows

    def unreadable(self) -> list[str]:
        """Of the arrays that are written at once and not time by time, those that `read` cannot give."""
        return [name for name in self._metadata if name not in self._timed and self.read(name) is None]

    def intact(self) -> bool:
        fixed = not self.unreadable()
        return bool(self._metadata) and fixed and all(self.read_time(index) is not None for index in range(self.times))

    @property
    def times(self) -> int:
        return self._metadata[self._timed[0]]["shape"][0] if self._timed else 0
