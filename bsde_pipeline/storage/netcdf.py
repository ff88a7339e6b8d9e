"""A dataset as one netCDF file, which has no nested attributes: those travel as JSON."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bsde_pipeline.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

_AS_JSON = "json_attributes"
"""Lists the attributes whose text is JSON."""
_SIGNATURES = (b"CDF", b"\x89HD")
_MOST_BYTES = 2**31 - 4
"""Of one variable, in the netCDF 3 files that SciPy writes."""


def write(ds: "xr.Dataset", path: Path) -> None:
    for name in (name for name, variable in ds.variables.items() if variable.nbytes > _MOST_BYTES):
        raise InputError(
            f"'{name}' has over 2 GB, too much for netCDF 3. Export some times, as in ds.isel(time=[0]), or CSV."
        )
    nested = [name for name, value in ds.attrs.items() if isinstance(value, dict | list | bool | None)]
    flat = ds.drop_encoding()
    flat.attrs = {**ds.attrs, **{name: json.dumps(ds.attrs[name]) for name in nested}, _AS_JSON: json.dumps(nested)}
    flat.to_netcdf(path, engine="scipy", format="NETCDF3_64BIT")


def is_netcdf(path: Path) -> bool:
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            return file.read(3) in _SIGNATURES
    except (OSError, ValueError):  # Opening it as a store gives the reason.
        return False


def read(path: Path) -> "xr.Dataset":
    """All of it at once, so that the dataset does not depend on the file."""
    import xarray as xr

    try:
        with path.open("rb") as file:
            options: dict[str, Any] = {"engine": "scipy", "mmap": False} if file.read(3) == b"CDF" else {}
        ds = xr.load_dataset(path, **options).drop_encoding()
        ds.attrs = _decoded(ds.attrs)
    except Exception as error:  # The reader trusts the file's own sizes, and so may fail in any way.
        raise InputError(
            f"store: {path} is damaged, or is netCDF 4 and no reader of that is installed. Export it again."
        ) from error
    return ds


def _decoded(attributes: Mapping[str, Any]) -> dict[str, Any]:
    found = dict(attributes)
    nested = json.loads(found.pop(_AS_JSON, "[]"))
    for name, value in found.items():
        if name in nested:
            found[name] = json.loads(value)
        elif isinstance(value, np.generic):
            found[name] = value.item()
    return found
