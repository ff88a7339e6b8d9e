"""The names in a dataset. A run may delete arrays of these names only, and a coordinate may take none of them."""

import re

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
"""Of a solution on a grid, besides its axes."""

ESTIMATE_ARRAYS = re.compile(r"x|tolerance|lower|upper|trusted|z_stderr|surrogate|error_[a-z_]+")
"""What an estimate at points has besides those."""

SENSITIVITY_ARRAYS = ("parameter", "sensitivity", "sensitivity_error")
"""What either has if sensitivities are asked for. Otherwise these names are free."""

REGION_ARRAYS = ("inside", "outside")
"""What a solution on a grid has if there is a region. Otherwise these names are free too."""

SWEEP_ARRAYS = (
    *("u", "error", "status", "reason", "solved_by", "x", "time", "unknown", "z"),
    *(greek + kind for greek in ("gradient", "hessian", "time_derivative") for kind in ("", "_error")),
    *SENSITIVITY_ARRAYS,
)
SWEPT_NAME = re.compile(r"(?!zarr\.json$)[^\W\d_][\w.]{0,99}")
"""Of a further array of a sweep, with the values of a parameter or a setting."""

DIMENSIONS = ("component", "point")

AXIS_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,63}")
"""Safe as a folder, as a key on S3, and in Zarr and netCDF."""
