"""A result as one file for other tools: netCDF, or CSV with a row for each time and point."""

import csv
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bsde_pipeline.errors import InputError, printable
from bsde_pipeline.problem.dates.spelling import as_text
from bsde_pipeline.problem.frame import Frame
from bsde_pipeline.solution.datasets import is_barred
from bsde_pipeline.solution.sensitivities import SENSITIVITIES, labels_of
from bsde_pipeline.storage import netcdf
from bsde_pipeline.storage.files import whole_file

if TYPE_CHECKING:
    import xarray as xr

_COMPONENTS = ("component", "other_component")
_FORMULA_STARTS = ("=", "+", "-", "@")
"""A spreadsheet runs a cell that starts with one of these."""


def export(ds: "xr.Dataset", path: str | os.PathLike[str]) -> None:
    """Write a result to one file, in place of any file of that name.

    Args:
        ds: From `solve`, `open_solution`, `estimate`, `sweep` or `simulate`, or a selection of that.
        path: A name that ends in .nc for netCDF, which `open_solution` reads back, or in .csv.
    """
    if not hasattr(ds, "data_vars"):
        raise InputError("ds: expected a dataset. For a store, pass bp.open_solution(path).")
    target, shown = Path(os.path.expanduser(path)), printable(os.fspath(path))
    writer = {**dict.fromkeys(netcdf.SUFFIXES, netcdf.write), ".csv": _write_csv}.get(target.suffix.lower())
    if writer is None or "://" in shown:
        raise InputError(f"{shown}: give a local file whose name ends in .nc for netCDF, or in .csv.")
    _require_whole(ds)
    with whole_file(target) as draft:
        writer(ds, draft)


def _require_whole(ds: "xr.Dataset") -> None:
    """A finished store's lost chunk reads as NaN, which the file would pass on as if the run had left it so."""
    if ds.attrs.get("status") not in ("complete", "unmet"):
        return
    for name, variable in ds.data_vars.items():
        from_store = "chunks" in variable.encoding and "time" in variable.dims
        if from_store and any(map(_has_gaps, variable.transpose("time", ...))):
            raise InputError(f"ds: some of '{name}' is missing. Run the same 'bsde solve' again to repair the store.")


def _has_gaps(part: "xr.DataArray") -> bool:
    try:
        return bool(np.isnan(part.values).any())
    except InputError:
        raise
    except (ValueError, RuntimeError):  # Zarr cannot decode a chunk of another tool's copy.
        return True


def _write_csv(ds: "xr.Dataset", path: Path) -> None:
    if "surrogate" in ds.data_vars:  # Its coefficients belong to no row.
        ds = ds.drop_vars("surrogate")
    ds = ds.set_coords([name for name in ("time", "date", "x") if name in ds.data_vars])
    if "parameter" in ds.dims and (labels := labels_of(ds)):
        ds = _with_columns_for(ds, labels)
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        parts = (ds.isel(time=[index]) for index in range(ds.sizes["time"])) if ds.sizes.get("time") else [ds]
        for index, part in enumerate(parts):
            columns = dict(_columns(part))
            if not index:
                writer.writerow(map(cell, columns))
            writer.writerows(zip(*([cell(value) for value in column] for column in columns.values()), strict=True))


def _with_columns_for(ds: "xr.Dataset", labels: list[str]) -> "xr.Dataset":
    """Each sensitivity and its bar as a variable of its own. On a grid it is blank at all times but the answer's."""
    on_grid = "grid" in ds.attrs and "time" in ds.coords
    known = ds["time"] == Frame.of(ds.attrs["problem"]).answer_time if on_grid else True
    columns = {
        f"{name}_{label}": ds[name].isel(parameter=row, drop=True).where(known)
        for name in SENSITIVITIES
        for row, label in enumerate(labels if name in ds else ())
    }
    return ds.drop_dims("parameter").assign(columns)


def _columns(ds: "xr.Dataset") -> Iterator[tuple[str, list[Any]]]:
    """The coordinates, then the data with u first. A vector has a column for each component."""
    if "error" in ds and "in_domain" in ds.coords and "time" in ds.coords and set(ds["error"].dims) <= {"unknown"}:
        barred = "problem" in ds.attrs and is_barred(ds, Frame.of(ds.attrs["problem"]).flipped(ds["time"].values))
        ds = ds.assign(error=ds["error"].where(ds["time"].notnull() & barred & ds["in_domain"]))
    sizes = {name: size for name, size in ds.sizes.items() if name not in _COMPONENTS}
    first = [*ds.attrs.get("over", ()), "time", "date", "unknown"]
    sizes = {name: sizes[name] for name in first if name in sizes} | sizes
    counted = [name for name in sizes if not any(coordinate.dims == (name,) for coordinate in ds.coords.values())]
    axes = ds.attrs.get("problem", {}).get("coordinates", [])
    rank = {name: index for index, name in enumerate([*first, *axes])}
    coordinates = sorted(ds.coords, key=lambda name: (rank.get(name, len(rank)), len(str(name)), str(name)))
    data = sorted(ds.data_vars, key=lambda name: (name != "u", name != "error", name != "z", str(name)))
    flags = [name for name in coordinates if ds[name].dtype == bool]
    for name in dict.fromkeys([*counted, *(name for name in coordinates if name not in flags), *data, *flags]):
        variable = ds[name].variable
        if variable.dtype.kind == "M":
            variable = variable.copy(data=np.array(as_text(variable.values)))
        if "component" not in variable.dims:
            yield str(name), variable.set_dims(sizes).values.ravel().tolist()
        elif "other_component" in variable.dims:
            for one, other in np.ndindex(*(ds.sizes[axis] for axis in _COMPONENTS)):
                entry = variable.isel(component=one, other_component=other)
                yield f"{name}{one}_{other}", entry.set_dims(sizes).values.ravel().tolist()
        elif name != "component":
            for axis in range(ds.sizes["component"]):
                heading = axes[axis] if name == "x" and len(axes) == ds.sizes["component"] else f"{name}{axis}"
                yield heading, variable.isel(component=axis).set_dims(sizes).values.ravel().tolist()


def cell(value: Any) -> Any:
    """A value for CSV. No spreadsheet runs it as a formula."""
    if value is None:
        return ""
    if isinstance(value, int | float):
        return "" if value != value else value
    text = printable(str(value))
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text
