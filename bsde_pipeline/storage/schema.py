"""The format's name and version, and what every dataset carries."""

import importlib.metadata
from collections.abc import Mapping
from functools import cache
from typing import Any

from bsde_pipeline import __version__
from bsde_pipeline.errors import InputError
from bsde_pipeline.protocols.archive import Layout

FORMAT = "bsde-pipeline"
FORMAT_VERSION = 2
"""Version 2 only adds to version 1, so both are read alike."""

ARRAYS = (
    "u",
    "z",
    "stderr",
    "samples",
    "capped",
    "truncated",
    "error",
    "time",
    "in_domain",
    "exercise",
    "continuation",
    "obstacle",
    "upper_obstacle",
)
"""With x0, x1, ...: the names that a store may hold, and so the only ones that a run may delete."""


def root_attributes(layout: Layout, status: str) -> dict[str, Any]:
    marks = {"format": FORMAT, "format_version": FORMAT_VERSION, "status": status}
    return {**marks, **layout.attributes, "versions": _versions()}


def check_format(found: Mapping[str, Any], where: str) -> None:
    version = found.get("format_version")
    if found.get("format") != FORMAT or version is None:
        raise InputError(f"{where} is not a solution written by bsde-pipeline.")
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{where} has format_version {version}, which is newer than this release of bsde-pipeline can read "
            f"(version {FORMAT_VERSION}). Upgrade the package."
        )


@cache
def _versions() -> dict[str, str]:
    others = ("numpy", "scipy", "numba", "dask", "zarr", "xarray")
    return {"bsde-pipeline": __version__, **{name: importlib.metadata.version(name) for name in others}}
