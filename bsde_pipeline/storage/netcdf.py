"""A dataset as one netCDF 3 file.

That format has no nested attributes, no integers beyond 32 bits, no checksums and, in SciPy, only ASCII names. Such
attributes travel as JSON, such integers as floats and such names escaped, and an attribute holds the checksums.
"""

import json
import re
import warnings
import zlib
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bsde_pipeline.errors import InputError, printable, shorten

if TYPE_CHECKING:
    import xarray as xr

SUFFIXES = (".nc", ".netcdf")
_AS_JSON = "json_attributes"
"""Lists the attributes whose text is JSON."""
_NAMES = "original_names"
"""What the escaped names stand for."""
_CHECKSUMS = "checksums"
"""One for each variable and attribute, so that another tool may add to the file. Earlier releases wrote none."""
_SIGNATURES = (b"CDF", b"\x89HD")
_MOST_BYTES = 2**31 - 4
"""Of one variable, in the netCDF 3 files that SciPy writes."""
_UNFIT = re.compile(r"^[^A-Za-z0-9_]|[^ -~]|/| $")
"""The characters that a name may not have."""


def write(ds: "xr.Dataset", path: Path) -> None:
    for name in (name for name, variable in ds.variables.items() if variable.nbytes > _MOST_BYTES):
        raise InputError(
            f"'{name}' has over 2 GB, too much for netCDF 3. Export some times, as in ds.isel(time=[0]), or CSV."
        )
    for name in (name for name, size in ds.sizes.items() if not size):
        raise InputError(printable(f"ds: this selection is empty along '{name}', which netCDF 3 cannot hold."))
    try:
        flat = _flat(ds)
        # Writing changes types, so the checksums are of what a reader will see. That also proves the file readable.
        flat.to_netcdf(path, engine="scipy", format="NETCDF3_64BIT")
        flat.attrs[_CHECKSUMS] = json.dumps(_checksums(_load(path)))
        flat.to_netcdf(path, engine="scipy", format="NETCDF3_64BIT")
    except InputError:
        raise
    except (ValueError, TypeError, KeyError, OverflowError, NotImplementedError) as error:
        reason = printable(shorten(str(error), 200)).rstrip(".")
        raise InputError(f"ds: netCDF 3 cannot hold this dataset: {reason}. Drop that part, or export CSV.") from error


def _flat(ds: "xr.Dataset") -> "xr.Dataset":
    """The dataset in the terms of netCDF 3."""
    flat = ds.drop_encoding()
    names = _escapes([*flat.variables, *flat.dims, *(key for part in _parts(flat) for key in part.attrs)])
    for name, variable in list(flat.variables.items()):
        if variable.dtype.kind not in "iu" or _fits(variable.values, 32):
            continue
        if not _fits(variable.values, 54):
            raise InputError(printable(f"ds: '{name}' has integers beyond 2^53, too large for netCDF 3. Export CSV."))
        flat[name] = variable.astype(float)
    flat = _renamed(flat, names)
    for variable in flat.variables.values():
        if variable.dtype.kind == "M":  # Its seconds may not fit 32 bits.
            variable.encoding["dtype"] = "float64"
    flat.attrs.pop(_CHECKSUMS, None)  # An export that plain xarray opened still has these, and its JSON.
    flat.attrs |= {_NAMES: json.dumps({new: str(old) for old, new in names.items()})} if names else {}
    for part in _parts(flat):
        nested = {key: json.dumps(value, default=_listed) for key, value in part.attrs.items() if _needs_json(value)}
        listed = [key for key in json.loads(part.attrs.get(_AS_JSON, "[]")) if key in part.attrs and key not in nested]
        listed += [*nested, _CHECKSUMS] if part is flat else nested  # So listed, they cannot be lost unnoticed.
        part.attrs = {**part.attrs, **nested, **({_AS_JSON: json.dumps(listed)} if listed else {})}
    return flat


def _parts(ds: "xr.Dataset") -> list[Any]:
    """All that has attributes."""
    return [ds, *ds.variables.values()]


def _fits(integers: Any, bits: int) -> bool:
    return -(2 ** (bits - 1)) <= int(np.min(integers)) and int(np.max(integers)) < 2 ** (bits - 1)


def _needs_json(value: Any) -> bool:
    if isinstance(value, dict | list | bool | None):
        return True
    values = np.asarray(value)
    is_integer = isinstance(value, int) or values.dtype.kind in "iu"
    return values.ndim > 1 or not values.size or (is_integer and not _fits(values, 32))


def _listed(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"an attribute holds a {type(value).__name__}")


def _escapes(names: list[Hashable]) -> dict[Hashable, Hashable]:
    """A new name for each one that netCDF cannot hold: Δ becomes u0394."""
    escapes: dict[Hashable, Hashable] = {}
    for name in dict.fromkeys(names):
        if (new := _UNFIT.sub(lambda found: f"u{ord(found[0]):04x}", str(name)) or "_") != name:
            while new in names or new in escapes.values():
                new += "_"
            escapes[name] = new
    return escapes


def _renamed(ds: "xr.Dataset", names: Mapping[Hashable, Hashable]) -> "xr.Dataset":
    ds = ds.rename({old: new for old, new in names.items() if old in ds.variables or old in ds.dims}).copy()
    for part in _parts(ds):
        part.attrs = {names.get(key, key): value for key, value in part.attrs.items()}
    return ds


def _checksums(ds: "xr.Dataset") -> dict[str, int]:
    """By the names of CDL: `u` for a variable, `u:long_name` for its attribute, and `:status` for the file's."""
    sums = {f":{key}": _checksum(value) for key, value in ds.attrs.items()}
    for name, variable in ds.variables.items():
        kind = variable.dims, name in ds.coords, variable.dtype == bool
        sums[str(name)] = zlib.crc32(json.dumps(kind).encode(), _checksum(variable.values))
        sums |= {f"{name}:{key}": _checksum(value) for key, value in variable.attrs.items()}
    return sums


def _checksum(given: Any) -> int:
    """Of the shape and the values, whatever type holds them."""
    values = np.asarray(given, object if isinstance(given, str) else None)
    start = zlib.crc32(str(values.shape).encode())
    if values.dtype.kind in "mM":
        values = values.astype(f"{values.dtype.kind}8[ns]").astype(np.int64)
    if values.dtype.kind in "biuf":
        return zlib.crc32(np.ascontiguousarray(values, "<f8").data, start)
    return zlib.crc32(json.dumps(values.tolist(), default=str).encode(), start)


def is_netcdf(path: Path) -> bool:
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            return file.read(3) in _SIGNATURES or path.suffix.lower() in SUFFIXES
    except (OSError, ValueError):  # Opening it as a store gives the reason.
        return False


def read(path: Path) -> "xr.Dataset":
    """All of it at once, so that the dataset does not depend on the file."""
    shown = printable(str(path))
    try:
        ds = _load(path)
        found, written = _checksums(ds), json.loads(ds.attrs.get(_CHECKSUMS, "{}"))
        changed = [name for name, checksum in written.items() if found.get(name) != checksum]
        if not changed:
            for part in _parts(ds):
                part.attrs = _decoded(part.attrs)
            ds.attrs.pop(_CHECKSUMS, None)
            return _renamed(ds, json.loads(ds.attrs.pop(_NAMES, "{}")))
    except Exception as error:  # The reader trusts the file's own sizes, and so may fail in any way.
        raise InputError(
            f"store: {shown} is damaged, or is netCDF 4 and no reader of that is installed. Export it again."
        ) from error
    raise InputError(
        f"store: {shown} is damaged, or another tool has changed it: '{printable(shorten(changed[0]))}' fails its "
        "checksum. Export it again. To keep a selection or a change, write that with bp.export."
    )


def _load(path: Path) -> "xr.Dataset":
    import xarray as xr

    with path.open("rb") as file:
        options: dict[str, Any] = {"engine": "scipy", "mmap": False} if file.read(3) == b"CDF" else {}
    with warnings.catch_warnings(action="ignore"):  # A damaged header sets off many.
        return xr.load_dataset(path, **options).drop_encoding()


def _decoded(attributes: Mapping[str, Any]) -> dict[str, Any]:
    found = {name: value.item() if isinstance(value, np.generic) else value for name, value in attributes.items()}
    nested = json.loads(found.pop(_AS_JSON, "[]"))
    return found | {name: json.loads(found[name]) for name in nested}
