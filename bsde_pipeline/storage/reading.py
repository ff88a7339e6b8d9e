"""Read a store."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.errors import InputError
from bsde_pipeline.storage import netcdf, schema
from bsde_pipeline.storage.addresses import folder_at
from bsde_pipeline.storage.chunks import ChunkedArrays, damaged
from bsde_pipeline.storage.folders import ROOT, WORK, Folder, persevere

if TYPE_CHECKING:
    import xarray as xr

Root = tuple[dict[str, Any], dict[str, Any]]
"""The attributes, and each array's metadata."""


def read_root(folder: Folder) -> Root | None:
    """None if the folder has no Zarr group."""
    data = persevere(folder, lambda: folder.read(ROOT))
    if data is None:
        return None
    try:
        root = json.loads(data)
        listing = root.get("consolidated_metadata")
        members = listing["metadata"] if listing else persevere(folder, lambda: _unlisted(folder, root["attributes"]))
        # Other tools list the work folder too, as a group.
        return dict(root["attributes"]), {
            name: member for name, member in members.items() if member["node_type"] == "array"
        }
    except (ValueError, KeyError, TypeError, AttributeError):
        return {}, {}


def _unlisted(folder: Folder, attributes: Mapping[str, Any]) -> dict[str, Any]:
    own = (name for name in folder.names() if schema.is_array(name, attributes.get("identity", {})))
    files = {name: folder.read(f"{name}/{ROOT}") for name in own}
    return {name: json.loads(data) for name, data in files.items() if data}


def _solution_root(folder: Folder) -> Root:
    root = read_root(folder)
    if root is None:
        raise InputError(f"store: there is no solution at {folder.location}. 'bsde solve' writes one.")
    if root == ({}, {}) and ROOT in folder.names(WORK):
        raise InputError(f"store: {folder.location} has a damaged {ROOT}. Solve into it again with --overwrite.")
    _check(root[0], folder.location)
    return root


def _check(attributes: Mapping[str, Any], where: str) -> None:
    schema.check_format(attributes, where)
    if not isinstance(attributes.get("problem", {}).get("tables", []), list):  # Any other form could name files.
        raise InputError(f"store: the tables in {where} are not as bsde-pipeline writes them.")


def _exported(location: str | os.PathLike[str]) -> "xr.Dataset | None":
    """The dataset at a location that is a netCDF file."""
    if not isinstance(location, str | os.PathLike) or not netcdf.is_netcdf(path := Path(os.path.expanduser(location))):
        return None
    ds = netcdf.read(path)
    _check(ds.attrs, str(location))
    return ds


def read_attributes(location: str | os.PathLike[str]) -> dict[str, Any]:
    ds = _exported(location)
    return _solution_root(folder_at(location))[0] if ds is None else ds.attrs


def read_answer(location: str | os.PathLike[str]) -> tuple[Array, list[Array]] | None:
    """u at the time that was solved last, and the grid's coordinates; or None if they are damaged.

    Unlike a dataset, this needs no slow import.
    """
    if (ds := _exported(location)) is not None:
        facts, names = ds.attrs["problem"], schema.axes(ds.attrs)
        if not {"u", "time", *names} <= ds.variables.keys():
            return None
        wanted = np.atleast_1d(ds["time"]) == (facts["horizon"] if "initial" in facts else 0)
        u = ds["u"].values.reshape(len(wanted), -1)[wanted].ravel()
        return (u, [ds[name].values for name in names]) if u.size == ds.attrs["grid"]["size"] else None
    folder = folder_at(location)
    attributes, arrays = _solution_root(folder)
    chunks, names = ChunkedArrays(folder, arrays, attributes.get("identity")), schema.axes(attributes)
    values = chunks.read("u", chunks.times - 1 if "initial" in attributes["problem"] else 0)
    coordinates = [row for name in names if (row := chunks.read(name)) is not None]
    return None if values is None or len(coordinates) < len(names) else (values.ravel(), coordinates)


def open_dataset(location: str | os.PathLike[str]) -> "xr.Dataset":
    import xarray as xr

    from bsde_pipeline.storage.view import RunView, witness

    if (ds := _exported(location)) is not None:
        return ds
    folder = folder_at(location)
    seen = witness(folder)  # Before the root, so that a run which replaces the store in between is noticed.
    ds = xr.open_zarr(RunView(folder, seen, _solution_root(folder)[1]), chunks=None, zarr_format=3)
    for name in (name for name in map(str, ds.coords) if schema.is_array(name, ds.attrs.get("identity", {}))):
        values = ds[name].values  # A chunk that is missing reads as NaN, or as False.
        if not (values.any() if values.dtype == bool else np.isfinite(values).all()):
            raise damaged(folder, f"the coordinate {name}")
    return ds
