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
_MOST_DELETES = 1000
"""In one request, by S3's rules."""


class S3Folder:
    """S3 has no locks, so a run holds a lease: an object that it keeps rewriting, on condition that nobody else has."""

    def __init__(self, location: str) -> None:
        self.location = location
        self._bucket, _, prefix = location.removeprefix("s3://").rstrip("/").partition("/")
        self._prefix = f"{prefix}/"
        self._files = require("s3fs", "s3", "A store on S3").S3FileSystem(
            use_listings_cache=False, skip_instance_cache=True
        )
        self._lease_tag: str | None = None
        self._renewing = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return S3Folder, (self.location,)

    def _call(self, action: str, **options: Any) -> Any:
        """S3's own calls take a key literally, while those of s3fs expand * and [ ], and cut it at ?versionId=."""
        return self._files.call_s3(action, Bucket=self._bucket, **options)

    def read(self, name: str) -> bytes | None:
        from fsspec.asyn import sync

        try:
            body = self._call("get_object", Key=self._prefix + name)["Body"]
        except FileNotFoundError:
            return None
        try:
            return sync(self._files.loop, body.read)
        finally:
            self._files.loop.call_soon_threadsafe(body.close)

    def write(self, name: str, data: bytes, durable: bool = False) -> None:
        self._call("put_object", Key=self._prefix + name, Body=data)

    def _keys(self, prefix: str, **options: Any) -> Iterator[str]:
        with contextlib.suppress(FileNotFoundError):  # There is no such bucket.
            while True:
                page = self._call("list_objects_v2", Prefix=prefix, **options)
                yield from (entry["Key"] for entry in page.get("Contents", ()))
                yield from (entry["Prefix"] for entry in page.get("CommonPrefixes", ()))
                if not page.get("IsTruncated"):
                    return
                options["ContinuationToken"] = page["NextContinuationToken"]

    def names(self, under: str = "") -> list[str]:
        prefix = f"{self._prefix}{under}/" if under else self._prefix
        return [name for key in self._keys(prefix, Delimiter="/") if (name := key.removeprefix(prefix).rstrip("/"))]

    def remove(self, name: str) -> None:
        top = self._prefix + name
        keys = [{"Key": key} for key in self._keys(top) if key == top or key.startswith(f"{top}/")]
        for first in range(0, len(keys), _MOST_DELETES):
            answer = self._call("delete_objects", Delete={"Objects": keys[first : first + _MOST_DELETES]})
            for refusal in answer.get("Errors", ()):  # What stays behind would pass for the next run's data.
                raise OSError(f"cannot delete {refusal['Key']}: {refusal.get('Message')}")

    def _lease(self, call: str, **options: Any) -> str:
        return self._call(call, Key=f"{self._prefix}{WORK}/lock", **options)["ETag"]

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
        bucket = self._bucket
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
                    self._call("delete_object", Key=f"{self._prefix}{WORK}/lock")

    def confirm(self) -> None:
        if not self._renew():
            raise RunError(f"Another run took over the store at {self.location} while this one was stalled.")
