"""Single files that appear whole or not at all.

A file is written as a draft beside its place, and then moved there. On Linux the draft has no name until it is whole,
so a kill leaves nothing. Elsewhere a kill leaves a hidden draft, which the next write into that folder removes.
"""

import contextlib
import errno
import os
import re
import stat
import sys
import uuid
from collections.abc import Iterator
from pathlib import Path

from bsde_pipeline.errors import InputError, printable

_DRAFT = re.compile(r"\.bsde-[0-9a-f]{32}\.part")
_OPEN_FILES = Path("/proc/self/fd")


@contextlib.contextmanager
def whole_file(target: Path, replace: bool = True) -> Iterator[Path]:
    """Give a path to write to. What it holds when the block ends without an error becomes `target`."""
    try:
        if "\0" in str(target):
            raise OSError(errno.EINVAL, "Its name has a null character")
        target.parent.mkdir(parents=True, exist_ok=True)
        mode = _mode_to_keep(target)
        _remove_abandoned(target.parent)
        draft = target.parent / f".bsde-{uuid.uuid4().hex}.part"
        try:
            with _held(draft) as path:
                yield path
                with path.open("r+b") as file:
                    os.fsync(file.fileno())
                if path != draft:  # Only when it is given a folder's descriptor does `link` follow this path.
                    with _descriptor(_OPEN_FILES, os.O_RDONLY) as folder:
                        os.link(path.name, draft, src_dir_fd=folder)
                if mode is not None:
                    with contextlib.suppress(OSError):  # Some file systems have no modes.
                        draft.chmod(mode)
                (os.replace if replace else _create)(draft, target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"{printable(str(target))}: cannot {'write' if replace else 'create'} this file: "
            f"{error.strerror or error}. Choose another name."
        ) from None


def _mode_to_keep(target: Path) -> int | None:
    """The permissions of the file that is there. A folder, a pipe or a device is never replaced."""
    if not os.path.lexists(target) or target.is_symlink():
        return None
    if not target.is_file():
        raise OSError(errno.EEXIST, "It is a folder" if target.is_dir() else "It is not an ordinary file")
    return stat.S_IMODE(target.stat().st_mode)


@contextlib.contextmanager
def _descriptor(path: Path, flags: int) -> Iterator[int]:
    number = os.open(path, flags, 0o666)
    try:
        yield number
    finally:
        os.close(number)


@contextlib.contextmanager
def _held(draft: Path) -> Iterator[Path]:
    """A new, locked file: one with no name if the system can make that, and otherwise `draft`."""
    if sys.platform == "win32":  # There a file can be neither moved nor removed while it is open.
        yield draft
        return
    with contextlib.ExitStack() as stack:
        path = draft
        if hasattr(os, "O_TMPFILE") and _OPEN_FILES.is_dir():
            with contextlib.suppress(OSError):
                number = stack.enter_context(_descriptor(draft.parent, os.O_TMPFILE | os.O_RDWR))
                path = _OPEN_FILES / str(number)
        if path == draft:
            number = stack.enter_context(_descriptor(draft, os.O_CREAT | os.O_EXCL | os.O_RDWR))
        with contextlib.suppress(OSError):  # Where there are no locks, nobody can take this draft for abandoned.
            _lock(number)
        yield path


def _lock(number: int) -> None:
    if sys.platform != "win32":
        import fcntl

        fcntl.flock(number, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _remove_abandoned(folder: Path) -> None:
    """Remove the drafts that no living process holds."""
    with contextlib.suppress(OSError):
        for name in filter(_DRAFT.fullmatch, os.listdir(folder)):
            with contextlib.suppress(OSError):
                with _descriptor(folder / name, os.O_RDWR) as number:
                    _lock(number)
                (folder / name).unlink()


def _create(draft: Path, target: Path) -> None:
    try:
        os.link(draft, target)
    except OSError:  # The name is taken, or the file system has no links.
        if os.path.lexists(target):
            raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST)) from None
        os.replace(draft, target)
