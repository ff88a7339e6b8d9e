"""Work in progress, in a store's work folder."""

import io
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.storage.folders import WORK, Folder, persevere


class FolderShelf:
    """Each group of arrays is one file, with a checksum."""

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
