"""How far a value that was read from a solution may be off: the error bar, and the estimates beside it."""

import dataclasses
import math
from typing import TYPE_CHECKING

import numpy as np

from bsde_pipeline.analysis.region import probes
from bsde_pipeline.arrays import Array, within
from bsde_pipeline.errors import InputError
from bsde_pipeline.solution.datasets import frame_of, is_barred
from bsde_pipeline.solvers.grid.estimates import NEAR_KINK
from bsde_pipeline.solvers.grid.surface import SLACK, Surface

if TYPE_CHECKING:
    import xarray as xr

ESTIMATES = ("u_error", "gradient_error", "hessian_error", "time_derivative_error")
_PROBES = 128
_OTHER_NODES = (5, 3, 2)
"""Of the polynomial in time that the cubic is compared with. A short stretch has too few stored times for the first."""
_SAFETY = 2
"""The next degree is not exact either."""


def error_bar(ds: "xr.Dataset", t: Array, x: Array) -> Array:
    """Times here are the solver's, of shape (n,), and points have shape (d, n)."""
    frame = frame_of(ds)
    if not is_barred(ds, t).all() or not within(np.array(ds.attrs["problem"]["domain"]), x).all():
        raise InputError(
            f"error: the bar covers u at time {frame.answer_time:g} on the domain. There is none at other times or in "
            "the padding. List other times in solver.times, or ask for the estimate 'u_error'."
        )
    return np.full(len(t), float(ds["error"].max()))  # where() spreads it over the grid.


def estimated_error(ds: "xr.Dataset", surface: Surface, variable: str, t: Array, x: Array) -> Array:
    """The largest over the domain at each time: NaN where there is no estimate, and infinite where it is unbounded."""
    report, domain = ds.attrs.get("report", {}), np.array(ds.attrs["problem"]["domain"])
    at_start, rank = t <= SLACK * surface.times[-1], {"gradient_error": 1, "hessian_error": 2}.get(variable, 0)

    def size(value: object) -> Array:
        return np.nan_to_num(np.array(value, dtype=float), nan=math.inf, posinf=math.inf)[..., None]

    found, estimates = np.full((len(x),) * rank + t.shape, np.nan), report.get("estimates")
    if estimates and variable != "u_error":
        found[..., at_start] = size(estimates[variable.removesuffix("_error")])
    elif estimates:
        kinks = np.unique([0.0, *surface.rough])
        near = ((kinks[1:] - NEAR_KINK * np.diff(kinks) < t[:, None]) & (t[:, None] <= kinks[1:])).any(axis=1)
        times, places = np.unique(t[later := ~at_start & ~near], return_inverse=True)
        found[later] = size(estimates["later_times"]) + _between_times(surface, domain, times)[places]
    if variable == "u_error" and report.get("sources"):
        found[is_barred(ds, t)] = size(report["error"])
    return np.where(within(domain, x), found, np.nan)


def _between_times(surface: Surface, domain: Array, times: Array) -> Array:
    """What interpolating in time adds, by the change to another degree.

    A stretch of one step, as between a table's knots, has no other. It is compared with a cubic across its ends.
    """
    t, x = np.repeat(times, _PROBES), np.tile(probes(domain, _PROBES), len(times))
    own, found = surface.u(t, x), np.where(surface.nodes_at(times) == 1, 0.0, np.inf)
    others = [dataclasses.replace(surface, nodes=nodes) for nodes in _OTHER_NODES]
    for other in (*others, dataclasses.replace(surface, breaks=surface.dates)):
        if (wanted := np.isinf(found) & (other.nodes_at(times) != surface.nodes_at(times))).any():
            change = np.abs(other.u(t, x) - own).reshape(-1, _PROBES).max(axis=1)
            found[wanted] = _SAFETY * change[wanted]
    return found
