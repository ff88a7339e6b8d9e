"""A store under a prefix on S3."""

import contextlib
import threading
import time
import uuid
from collections.abc import Iterator
from typing import Any

from bsde_pipeline.errors import InputError, RunError, require
from bsde_pipeline.storage.folders import WORK, busy, persevere

_HEARTBEAT = 1.0
_LEASE = 6.0


class S3Folder:
    """S3 has no locks, so a run holds a lease: an object that it keeps rewriting, on condition that nobody else has."""

    def __init__(self, location: str) -> None:
        self.location, self._root = location, location.removeprefix("s3://").rstrip("/")
        self._files = require("s3fs", "s3", "A store on S3").S3FileSystem(
            use_listings_cache=False, skip_instance_cache=True
        )
        self._lease_tag: str | None = None
        self._renewing = threading.Lock()

    def read(self, name: str) -> bytes | None:
        try:
            return self._files.cat_file(f"{self._root}/{name}")
        except FileNotFoundError:
            return None

    def write(self, name: str, data: bytes, durable: bool = False) -> None:
        self._files.pipe_file(f"{self._root}/{name}", data)

    def names(self, under: str = "") -> list[str]:
        try:
            paths = self._files.ls(f"{self._root}/{under}".rstrip("/"), detail=False)
        except FileNotFoundError:
            return []
        return [name for path in paths if (name := path.rpartition("/")[2])]

    def remove(self, name: str) -> None:
        if paths := self._files.find(f"{self._root}/{name}"):
            self._files.rm(paths)

    def _lease(self, call: str, **options: Any) -> str:
        bucket, _, prefix = self._root.partition("/")
        return self._files.call_s3(call, Bucket=bucket, Key=f"{prefix}/{WORK}/lock", **options)["ETag"]

    def _current_tag(self) -> str | None:
        try:
            return self._lease("head_object")
        except FileNotFoundError:
            return None

    def _renew(self) -> bool:
        """Write the lease, if it is still as this run last saw it."""
        with self._renewing:
            condition = {"IfMatch": self._lease_tag} if self._lease_tag else {"IfNoneMatch": "*"}
            token = uuid.uuid4().hex.encode()
            try:
                self._lease_tag = self._lease("put_object", Body=token, **condition)
            except OSError:
                found = self._current_tag()
                if found == self._lease_tag:
                    raise
                if self.read(f"{WORK}/lock") != token:  # The write may have arrived though its answer did not.
                    return False
                self._lease_tag = found
            return True

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        bucket = self._root.partition("/")[0]
        if not persevere(self, lambda: self._files.exists(bucket)):
            raise InputError(f"store: the bucket {bucket} does not exist, or these credentials cannot see it.")
        self._lease_tag, deadline = persevere(self, self._current_tag), time.monotonic() + _LEASE
        while self._lease_tag and time.monotonic() < deadline:
            time.sleep(_HEARTBEAT / 2)
            if (tag := persevere(self, self._current_tag)) not in (None, self._lease_tag):
                raise busy(self.location)
            self._lease_tag = tag
        if not persevere(self, self._renew):
            raise busy(self.location)
        done = threading.Event()

        def beat() -> None:
            while not done.wait(_HEARTBEAT):
                with contextlib.suppress(Exception):  # The next commit meets the same fault, and reports it.
                    self._renew()

        heart = threading.Thread(target=beat, name="bsde-lease", daemon=True)
        heart.start()
        try:
            yield
        finally:
            done.set()
            heart.join()
            with contextlib.suppress(Exception):  # A lease that stays behind runs out.
                if self._renew():
                    self._files.rm_file(f"{self._root}/{WORK}/lock")

    def confirm(self) -> None:
        if not self._renew():
            raise RunError(f"Another run took over the store at {self.location} while this one was stalled.")

    def reader(self) -> Any:
        from zarr.storage import FsspecStore

        return FsspecStore.from_url(self.location, storage_options={"skip_instance_cache": True}, read_only=True)
