"""A store whose arrays share their first dimensions, and are filled block by block along those in any order."""

from collections.abc import Mapping
from functools import partial

from bsde_pipeline.arrays import Array
from bsde_pipeline.storage.chunks import ChunkedArrays
from bsde_pipeline.storage.folders import persevere
from bsde_pipeline.storage.store import Store


class BlockStore(Store):
    @property
    def budget_changed(self) -> bool:
        return bool(self._attributes.get("settings", {}).get("budget") != self._identity["solver"]["budget"])

    def read_block(self, position: tuple[int, ...], into: Mapping[str, Array]) -> None:
        """Fill some arrays with a block, unless a chunk of it is missing or damaged."""
        chunks = ChunkedArrays(self._folder, self._arrays, self._identity)
        found = {}
        for name in into:
            if (block := persevere(self._folder, partial(chunks.read_chunk, name, position))) is None:
                return
            found[name] = block
        for name, values in into.items():
            values[...] = found[name][tuple(map(slice, values.shape))]

    def commit_block(self, position: tuple[int, ...], arrays: Mapping[str, Array]) -> None:
        """They are written in their order."""

        def write() -> None:
            assert self._chunks is not None
            self._folder.confirm()
            for name, values in arrays.items():
                self._chunks.write_chunk(name, position, values)

        persevere(self._folder, write)
