"""The place that holds a store, with its lock; and the plainest such place, a local folder."""

import contextlib
import os
import shutil
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Protocol, TypeVar

from bsde_pipeline.errors import InputError, RunError, printable

ROOT = "zarr.json"
WORK = "_bsde"
"""The subfolder for the lock and for passes in progress. It also marks a store whose creation was cut short."""

Result = TypeVar("Result")

_ATTEMPTS = 4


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


def busy(location: str) -> InputError:
    return InputError(f"store: {location} is in use by another run. Wait for it to end, or choose another store.")


class LocalFolder:
    def __init__(self, location: str) -> None:
        self.location, shown = location, printable(location)
        try:
            self._root = Path(location).expanduser().absolute()
        except RuntimeError:
            raise InputError(
                f"store: {shown} starts with the home folder of an unknown user. For that very name, write ./{shown}."
            ) from None
        try:
            with contextlib.suppress(FileNotFoundError), os.scandir(self._root):
                pass
        except NotADirectoryError:
            file = next(part for part in (self._root, *self._root.parents) if os.path.exists(part))
            raise InputError(f"store: {file} is a file, but a store is a folder. Choose another path.") from None
        except (OSError, ValueError) as error:
            reason = getattr(error, "strerror", error)
            raise InputError(f"store: cannot use {shown}: {reason}. Choose another path.") from None

    def read(self, name: str) -> bytes | None:
        try:
            return (self._root / name).read_bytes()
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    def write(self, name: str, data: bytes, durable: bool = False) -> None:
        # Plain strings, since a step is several of these writes and pathlib would add a third to each.
        target, draft = f"{self._root}/{name}", f"{self._root}/{WORK}/draft-{threading.get_ident()}"
        with open(draft, "wb") as file:
            file.write(data)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        try:
            os.replace(draft, target)
        except FileNotFoundError:
            os.makedirs(os.path.dirname(target), exist_ok=True)
            os.replace(draft, target)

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
            raise busy(self.location) from None
        except OSError as error:
            raise InputError(f"store: cannot write to {self.location}: {error.strerror}. Choose another.") from None
        try:
            yield
        finally:
            lock.release()

    def confirm(self) -> None:
        """The operating system holds the lock for as long as this process lives."""
