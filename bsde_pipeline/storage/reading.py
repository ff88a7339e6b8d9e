"""Read a store."""

import json
import os
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.errors import InputError, RunError
from bsde_pipeline.storage import netcdf, schema
from bsde_pipeline.storage.addresses import folder_at
from bsde_pipeline.storage.chunks import ChunkedArrays, damaged, is_plain
from bsde_pipeline.storage.folders import ROOT, WORK, Folder, persevere
from bsde_pipeline.storage.seal import is_broken

if TYPE_CHECKING:
    import xarray as xr

Root = tuple[dict[str, Any], dict[str, Any]]
"""The attributes, and each array's metadata."""


def read_root(folder: Folder) -> Root | None:
    """None if the folder has no Zarr group, and empty if that is damaged."""
    data = persevere(folder, lambda: folder.read(ROOT))
    if data is None:
        return None
    try:
        root = json.loads(data)
        found = root["attributes"]
        version = found.get("format_version") if found.get("format") == schema.FORMAT else None
        is_newer = isinstance(version, int) and version > schema.FORMAT_VERSION  # Its rules are unknown here.
        if not is_newer and (is_broken(data) or (version and schema.lacking(found))):
            return {}, {}
        listing = root.get("consolidated_metadata")
        members = listing["metadata"] if listing else persevere(folder, lambda: _unlisted(folder, found))
        # Other tools list the work folder too, as a group.
        return dict(found), {name: member for name, member in members.items() if member["node_type"] == "array"}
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
        raise InputError(f"store: {folder.location} has a damaged {ROOT}. Run into it again with --overwrite.")
    _check(root[0], folder.location)
    return root


def _check(attributes: Mapping[str, Any], where: str) -> None:
    schema.check_format(attributes, where)
    for path in schema.lacking(attributes):
        raise InputError(f"{where} is damaged: it lacks the attribute {path}.")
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
    """u at the time that was solved last, and the grid's coordinates; or None if a selection or a copy hides them.

    Unlike a dataset, this needs no slow import.
    """
    if (ds := _exported(location)) is not None:
        facts, names = ds.attrs["problem"], schema.axes(ds.attrs)
        if not {"u", "time", *names} <= ds.variables.keys():
            return None
        wanted = np.atleast_1d(ds["time"]) == (
            facts["horizon"] if "initial" in facts and facts["horizon"] != "infinite" else 0
        )
        u, unknowns = ds["u"].values.reshape(len(wanted), -1)[wanted].ravel(), facts.get("unknowns", [""])
        whole = u.size == ds.attrs["grid"]["size"] * len(unknowns)
        whole &= "unknowns" not in facts or ("unknown" in ds.coords and np.array_equal(ds["unknown"], unknowns))
        return (u, [ds[name].values for name in names]) if whole else None
    folder = folder_at(location)
    attributes, arrays = _solution_root(folder)
    chunks, names = ChunkedArrays(folder, arrays, attributes.get("identity")), schema.axes(attributes)
    values = chunks.read("u", chunks.times - 1 if "initial" in attributes["problem"] else 0)
    coordinates = [row for name in names if (row := chunks.read(name)) is not None]
    for name in (*chunks.unreadable(), *(["u"] if values is None else [])):
        if is_plain(arrays.get(name, {})):
            raise damaged(folder, f"the variable {name}", attributes)
    return None if values is None or len(coordinates) < len(names) else (values.ravel(), coordinates)


def open_dataset(location: str | os.PathLike[str]) -> "xr.Dataset":
    import xarray as xr

    from bsde_pipeline.storage.view import RunView, witness

    if (ds := _exported(location)) is not None:
        return ds
    folder = folder_at(location)
    seen = witness(folder)  # Before the root, so that a run which replaces the store in between is noticed.
    attributes, arrays = _solution_root(folder)
    try:
        ds = xr.open_zarr(RunView(folder, seen, attributes, arrays), chunks=None, zarr_format=3)
        chunks = ChunkedArrays(folder, arrays, attributes.get("identity"))
        lost = [name for name in persevere(folder, chunks.unreadable) if _is_lost(name, ds, folder)]
    except (InputError, RunError):
        raise
    except (ValueError, TypeError, KeyError, RuntimeError) as error:  # In a copy, only Zarr's own readers notice.
        raise damaged(folder, "an array", attributes) from error
    for name in lost:
        raise damaged(folder, f"the {'coordinate' if name in ds.coords else 'variable'} {name}", attributes)
    # Zarr's own type for text does not reach netCDF.
    for name in [name for name in ds.variables if _is_text(ds, name)]:
        text = np.array(ds[name].values.tolist(), str if name in ds.dims else object)
        ds[name] = ds[name].dims, text, ds[name].attrs
    return ds


def _is_text(ds: "xr.Dataset", name: Hashable) -> bool:
    return ds[name].dtype.kind in "OTU"


def _is_lost(name: str, ds: "xr.Dataset", folder: Folder) -> bool:
    """Whether an array that is not stored as a run stores it has lost values. A missing chunk reads as NaN or False."""
    if name not in ds.coords and ds.attrs["status"] not in schema.FINISHED:
        return False
    values = ds[name].values
    if name not in ds.coords and _is_text(ds, name):  # A sweep's reasons are blank by right.
        return name == "status" and "pending" in values
    if (
        all(values.ravel())
        if _is_text(ds, name)
        else values.any()
        if values.dtype == bool
        else not np.isnan(values).any()
    ):
        return False
    # Other tools store no chunk that is all NaN or False, as some of an estimate's are by right.
    is_copy = WORK not in persevere(folder, folder.names)
    is_needed = name in ("time", "x") or (
        name in ("u", *["error"] * (not schema.is_sweep(ds.attrs))) and ds.attrs["status"] == "complete"
    )
    return is_needed or not (is_copy and not schema.is_on_grid(ds.attrs))
