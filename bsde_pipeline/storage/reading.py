"""Find a store by its address, and read it."""

import json
import os
from typing import TYPE_CHECKING, Any

from bsde_pipeline.arrays import Array
from bsde_pipeline.errors import InputError
from bsde_pipeline.storage import schema
from bsde_pipeline.storage.chunks import ChunkedArrays
from bsde_pipeline.storage.folders import Folder, LocalFolder, persevere
from bsde_pipeline.storage.s3 import S3Folder

if TYPE_CHECKING:
    import xarray as xr

ROOT = "zarr.json"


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


def read_root(folder: Folder) -> tuple[dict[str, Any], dict[str, Any]] | None:
    """The attributes and the arrays' metadata, or None if the folder has no Zarr group."""
    data = persevere(folder, lambda: folder.read(ROOT))
    if data is None:
        return None
    try:
        root = json.loads(data)
        return dict(root["attributes"]), dict((root.get("consolidated_metadata") or {}).get("metadata", {}))
    except (ValueError, KeyError, TypeError, AttributeError):
        return {}, {}


def read_attributes(location: str | os.PathLike[str]) -> dict[str, Any]:
    folder = folder_at(location)
    root = read_root(folder)
    if root is None:
        raise InputError(f"store: there is no solution at {folder.location}. 'bsde solve' writes one.")
    schema.check_format(root[0], folder.location)
    return root[0]


def read_start(location: str | os.PathLike[str]) -> tuple[Array, list[Array]] | None:
    """u(0, ·) and the grid's coordinates, or None if they are damaged. Unlike a dataset, this needs no slow import."""
    folder = folder_at(location)
    attributes, arrays = read_root(folder) or ({}, {})
    chunks, dimension = ChunkedArrays(folder, arrays), attributes["problem"]["dimension"]
    values = chunks.read("u", 0)
    coordinates = [row for axis in range(dimension) if (row := chunks.read(f"x{axis}", ...)) is not None]
    return None if values is None or len(coordinates) < dimension else (values.ravel(), coordinates)


def open_dataset(location: str | os.PathLike[str]) -> "xr.Dataset":
    import xarray as xr

    read_attributes(location)
    return xr.open_zarr(folder_at(location).reader(), chunks=None, zarr_format=3)
