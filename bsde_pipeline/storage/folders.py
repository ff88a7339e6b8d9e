"""The place that holds a store: a local folder or a prefix on S3, with its lock."""

import contextlib
import os
import shutil
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Protocol, TypeVar

from bsde_pipeline.errors import InputError, RunError, require

WORK = "_bsde"
"""The subfolder for the lock and for passes in progress. It also marks a store whose creation was cut short."""

Result = TypeVar("Result")

_ATTEMPTS = 4
_HEARTBEAT = 1.0
_LEASE = 6.0


class Folder(Protocol):
    location: str

    def read(self, name: str) -> bytes | None: ...

    def write(self, name: str, data: bytes, durable: bool = False) -> None:
        """Replace a file whole or not at all. A durable file also survives a power cut."""

    def names(self, under: str = "") -> list[str]: ...

    def remove(self, name: str) -> None:
        """Remove a file or a tree, if it is there."""

    def locked(self) -> contextlib.AbstractContextManager[None]:
        """Keep other runs out. The lock of a run that was killed frees itself."""

    def confirm(self) -> None:
        """Raise if another run has taken the lock."""

    def reader(self) -> Any:
        """A read-only Zarr store on the folder."""


def folder_at(location: str | os.PathLike[str]) -> Folder:
    text = os.fspath(location)
    scheme, separator, rest = text.partition("://")
    if not separator or scheme == "file":
        return LocalFolder(rest if separator else text)
    if "@" in rest.partition("/")[0] or "?" in rest:
        raise InputError("store: leave credentials out of the address. They are read from AWS's usual places.")
    if scheme != "s3" or "/" not in rest.strip("/"):
        raise InputError(f"store: cannot use {text}. Give a local path, or an address like s3://bucket/name.zarr.")
    return S3Folder(text)


def persevere(folder: Folder, action: Callable[[], Result]) -> Result:
    """Do something to a store that may safely be done again, and retry it through a passing fault."""
    for attempt in range(_ATTEMPTS):
        try:
            return action()
        except (InputError, RunError):
            raise
        except Exception as error:
            if not isinstance(error, OSError) and not type(error).__module__.startswith(("botocore", "aio")):
                raise
            failure = error
            time.sleep(0.1 * 3**attempt if attempt + 1 < _ATTEMPTS else 0)
    raise RunError(f"Could not read or write the store at {folder.location}: {failure}") from failure


def _busy(location: str) -> InputError:
    return InputError(f"store: {location} is in use by another run. Wait for it to end, or choose another store.")


class LocalFolder:
    def __init__(self, location: str) -> None:
        self.location, self._root = location, Path(location).expanduser().absolute()
        for part in (self._root, *self._root.parents):
            if part.exists() and not part.is_dir():
                raise InputError(f"store: {part} is a file, but a store is a folder. Choose another path.")

    def read(self, name: str) -> bytes | None:
        try:
            return (self._root / name).read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            return None

    def write(self, name: str, data: bytes, durable: bool = False) -> None:
        target, draft = self._root / name, self._root / WORK / f"draft-{threading.get_ident()}"
        target.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("wb") as file:
            file.write(data)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        draft.replace(target)

    def names(self, under: str = "") -> list[str]:
        return os.listdir(self._root / under) if (self._root / under).is_dir() else []

    def remove(self, name: str) -> None:
        path = self._root / name
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        from filelock import FileLock, Timeout

        lock = FileLock(self._root / WORK / "lock")
        try:
            (self._root / WORK).mkdir(parents=True, exist_ok=True)
            lock.acquire(timeout=0.5)
        except Timeout:
            raise _busy(self.location) from None
        except OSError as error:
            raise InputError(f"store: cannot write to {self.location}: {error.strerror}. Choose another.") from None
        try:
            yield
        finally:
            lock.release()

    def confirm(self) -> None:
        """The operating system holds the lock for as long as this process lives."""

    def reader(self) -> Any:
        from zarr.storage import LocalStore

        return LocalStore(self._root, read_only=True)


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
                raise _busy(self.location)
            self._lease_tag = tag
        if not persevere(self, self._renew):
            raise _busy(self.location)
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
