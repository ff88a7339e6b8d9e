"""From what a user calls a store to the folder that holds it. A name is literal text, never a pattern."""

import os
import re
from urllib.parse import unquote

from bsde_pipeline.errors import InputError, printable
from bsde_pipeline.storage.folders import Folder, LocalFolder
from bsde_pipeline.storage.s3 import S3Folder

_SECRET_QUERY = re.compile(r"\?.*(key|secret|token|signature|credential|password)[\w-]*=", re.IGNORECASE)
_FORMS = "Give a local path, or an address like s3://bucket/name.zarr."


def folder_at(location: str | os.PathLike[str]) -> Folder:
    if not isinstance(location, str | os.PathLike) or not (text := os.fsdecode(location)).strip():
        raise InputError(f"store: {location!r} names no store. {_FORMS}")
    found = re.fullmatch(r"([A-Za-z][\w+.:-]+?):(//|/)(.*)", text, re.DOTALL)
    if found is None or (found[2] == "/" and found[1].lower() not in ("file", "s3")):
        return LocalFolder(text)
    scheme, slashes, rest = found[1].lower(), found[2], found[3]
    if scheme == "file":
        return LocalFolder(_file_path(rest if slashes == "//" else f"/{rest}"))
    if "@" in rest.partition("/")[0] or _SECRET_QUERY.search(rest):
        raise InputError("store: leave credentials out of the address. They are read from AWS's usual places.")
    if slashes == "/":
        raise InputError(f"store: {printable(text)} has lost a slash, as in a Path. Give s3://... as a plain string.")
    if scheme != "s3" or not re.fullmatch(r"[\w.-]+/.*[^/].*", rest, re.DOTALL):
        raise InputError(f"store: cannot use {printable(text)}. {_FORMS}")
    return S3Folder(f"s3://{rest}")


def _file_path(rest: str) -> str:
    """The path in what follows file://. It may be relative, as fsspec allows."""
    host, slash, path = rest.partition("/")
    if host.lower() in ("", "localhost"):
        rest = path if os.name == "nt" else slash + path
    elif slash and not os.path.isdir(os.path.expanduser(unquote(host))):
        raise InputError(f"store: '{printable(host)}' is neither this machine nor a folder here. {_FORMS}")
    return unquote(rest, errors="surrogateescape")
