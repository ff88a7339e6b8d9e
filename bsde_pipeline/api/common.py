"""What the public functions do before and after a run."""

import warnings
from typing import TYPE_CHECKING, Any

from bsde_pipeline.errors import AccuracyWarning, InputError
from bsde_pipeline.problem import Problem
from bsde_pipeline.problem.settings import Settings, of_each_unknown, requested

if TYPE_CHECKING:
    import xarray as xr


def checked(problem: Any, settings: Any) -> Settings:
    if not isinstance(problem, Problem):
        raise InputError("problem: expected a bp.Problem. For a file, write problem, settings = bp.load(path).")
    if settings is not None and not isinstance(settings, Settings):
        raise InputError("settings: expected bp.Settings(...), as in bp.Settings(tolerance=1e-3).")
    settings = (
        Settings() if settings is None else requested(settings.replace())
    )  # Pydantic's own copies skip validation.
    of_each_unknown(settings, problem.unknowns)
    return settings


def warned(ds: "xr.Dataset") -> "xr.Dataset":
    for text in ds.attrs["report"]["warnings"]:
        warnings.warn(text, AccuracyWarning, stacklevel=3)
    return ds
