"""One run in a folder as a read-only Zarr store, which never serves another run's chunks or a damaged one."""

import asyncio
from collections.abc import AsyncIterator, Iterable, Mapping
from typing import Any

from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype

from bsde_pipeline.errors import InputError
from bsde_pipeline.storage.chunks import damaged, decode, is_plain
from bsde_pipeline.storage.folders import ROOT, WORK, Folder, persevere


def witness(folder: Folder) -> bytes | None:
    """Bytes that change before any array is replaced. A copy that has no work folder is known by its root."""
    return persevere(folder, lambda: folder.read(f"{WORK}/{ROOT}") or folder.read(ROOT))


class RunView(Store):
    supports_writes = False
    supports_deletes = False
    supports_listing = True

    def __init__(
        self, folder: Folder, seen: bytes | None, attributes: Mapping[str, Any], arrays: Mapping[str, Any]
    ) -> None:
        super().__init__(read_only=True)
        self._folder, self._seen, self._attributes, self._arrays = folder, seen, attributes, arrays

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RunView) and (str(self), self._seen) == (str(other), other._seen)

    def __str__(self) -> str:
        return self._folder.location

    def _read(self, key: str) -> bytes | None:
        data = persevere(self._folder, lambda: self._folder.read(key))
        if witness(self._folder) != self._seen:
            raise InputError(
                f"store: {self} was replaced or removed after this dataset was opened, so its values are gone. Open "
                "the store again for what it holds now. To keep a dataset beyond its store, call ds.load() first."
            )
        name, _, rest = key.partition("/")
        metadata = self._arrays.get(name)
        if data is not None and metadata and rest != ROOT and is_plain(metadata) and decode(data, metadata) is None:
            raise damaged(self._folder, f"the chunk {key}", self._attributes)
        return data

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        data = await asyncio.to_thread(self._read, key)
        return None if data is None else prototype.buffer.from_bytes(data[_part(byte_range)])

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread(self._read, key) is not None

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in await asyncio.to_thread(self._folder.names, prefix.rstrip("/")):
            yield name

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        async for name in self.list_dir(prefix):
            key = f"{prefix.rstrip('/')}/{name}".lstrip("/")
            for entry in [below async for below in self.list_prefix(key)] or [key]:
                yield entry

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")


def _part(request: ByteRequest | None) -> slice:
    if request is None:
        return slice(None)
    if isinstance(request, RangeByteRequest):
        return slice(request.start, request.end)
    return slice(request.offset if isinstance(request, OffsetByteRequest) else -request.suffix, None)
