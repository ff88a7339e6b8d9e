"""Work in progress, in a store's work folder."""

import io
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.storage.folders import WORK, Folder, persevere

_CHECKSUM_BYTES = 4


def _checksum(path: str, body: bytes) -> bytes:
    return zlib.crc32(body, zlib.crc32(path.encode())).to_bytes(_CHECKSUM_BYTES)


class FolderShelf:
    """Each group of arrays is one file, which ends in a checksum of its name and of all its bytes.

    The checksums within an .npz leave out its directory, whose damage can hide or rename an array.
    """

    def __init__(self, folder: Folder, name: str) -> None:
        self._folder, self._path = folder, f"{WORK}/{name}"

    def get(self, name: str) -> dict[str, Array] | None:
        path = f"{self._path}/{name}.npz"
        data = persevere(self._folder, lambda: self._folder.read(path)) or b""
        body, checksum = data[:-_CHECKSUM_BYTES], data[-_CHECKSUM_BYTES:]
        return dict(np.load(io.BytesIO(body), allow_pickle=False)) if checksum == _checksum(path, body) else None

    def put(self, name: str, arrays: Mapping[str, Any]) -> None:
        path, buffer = f"{self._path}/{name}.npz", io.BytesIO()
        np.savez(buffer, **arrays)
        buffer.write(_checksum(path, buffer.getvalue()))
        persevere(self._folder, lambda: self._folder.write(path, buffer.getvalue()))

    def clear(self) -> None:
        persevere(self._folder, lambda: self._folder.remove(self._path))
