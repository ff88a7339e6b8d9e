"""The format's name and version, and what every dataset carries."""

import importlib.metadata
import re
from collections.abc import Mapping
from functools import cache
from typing import Any

from bsde_pipeline import __version__
from bsde_pipeline.errors import InputError
from bsde_pipeline.names import (
    ARRAYS,
    AXIS_NAME,
    ESTIMATE_ARRAYS,
    REGION_ARRAYS,
    SENSITIVITY_ARRAYS,
    SWEEP_ARRAYS,
    SWEPT_NAME,
)
from bsde_pipeline.protocols.archive import Layout

FORMAT = "bsde-pipeline"
FORMAT_VERSION = 3
"""Each version only adds to the one before, so all are read alike."""

FINISHED = ("complete", "unmet")
"""The values of `status` under which every array is written."""

_NAMED = ("coordinates", "controls")
"""Arrays that the user names."""
_ALWAYS = ("status", "settings", "problem.dimension", "problem.horizon")
_ON_A_GRID = (
    *("grid.kind", "grid.interpolation", "grid.size", "problem.domain"),
    *("settings.steps", "settings.substeps", "settings.grid.box"),
)


SWEEP = "sweep"


def is_on_grid(attributes: Mapping[str, Any]) -> bool:
    """Whether it is a solution on a grid, and neither an estimate nor a sweep."""
    return attributes.get("kind") not in ("estimate", SWEEP)


def is_sweep(attributes: Mapping[str, Any]) -> bool:
    return attributes.get("kind") == SWEEP


def lacking(attributes: Mapping[str, Any]) -> list[str]:
    """The attributes that every release has written, and that these lack."""

    def has(path: str) -> bool:
        found: Any = attributes
        for key in path.split("."):
            found = found.get(key) if isinstance(found, Mapping) else None
        return found is not None

    finished = ("report.warnings",) if attributes.get("status") in FINISHED else ()
    own = _ON_A_GRID if is_on_grid(attributes) else ("over",) if is_sweep(attributes) else ()
    return [path for path in (*_ALWAYS, *own, *finished) if not has(path)]


def is_array(name: str, *identities: Mapping[str, Any]) -> bool:
    """Whether a run with one of these identities may have written an array of this name, and so may delete it."""
    if name in ARRAYS or re.fullmatch(r"x\d+", name):
        return True
    if name == "unknown" and any("unknowns" in identity.get("problem", {}) for identity in identities):
        return True
    if name == "date" and any("start" in identity.get("problem", {}) for identity in identities):
        return True
    if name in REGION_ARRAYS and any(
        key.partition(".")[0] == "inside" for one in identities for key in one.get("problem", {})
    ):
        return True
    if name in SENSITIVITY_ARRAYS and any(identity.get("solver", {}).get("sensitivities") for identity in identities):
        return True
    return any(
        name in SWEEP_ARRAYS or (SWEPT_NAME.fullmatch(name) and name in identity[SWEEP].get("names", ()))
        if SWEEP in identity
        else ESTIMATE_ARRAYS.fullmatch(name)
        if "estimate" in identity
        else AXIS_NAME.fullmatch(name) and any(name in identity.get("problem", {}).get(kind, ()) for kind in _NAMED)
        for identity in identities
    )


def axes(attributes: Mapping[str, Any]) -> list[str]:
    """The names of a solution's coordinates in space."""
    facts = attributes["problem"]
    return facts.get("coordinates") or [f"x{axis}" for axis in range(facts["dimension"])]


def marks(status: str) -> dict[str, Any]:
    return {"format": FORMAT, "format_version": FORMAT_VERSION, "status": status}


def root_attributes(layout: Layout, status: str) -> dict[str, Any]:
    return {**marks(status), **layout.attributes, "versions": _versions()}


def check_format(found: Mapping[str, Any], where: str) -> None:
    version = found.get("format_version")
    if found.get("format") != FORMAT or version is None:
        raise InputError(f"{where} is not a solution written by bsde-pipeline.")
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{where} has format_version {version}, which is newer than this release of bsde-pipeline can read "
            f"(version {FORMAT_VERSION}). Upgrade the package."
        )
    for kind in ("coordinates", "unknowns"):
        names = found.get("problem", {}).get(kind, [])
        if not (isinstance(names, list) and all(isinstance(name, str) and AXIS_NAME.fullmatch(name) for name in names)):
            raise InputError(f"{where} has names of {kind} that bsde-pipeline does not write.")


@cache
def _versions() -> dict[str, str]:
    others = ("numpy", "scipy", "numba", "dask", "zarr", "xarray")
    return {"bsde-pipeline": __version__, **{name: importlib.metadata.version(name) for name in others}}
