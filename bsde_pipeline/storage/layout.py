"""The dataset's variables, coordinates and attributes, in memory or in a store."""

import importlib.metadata
from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from bsde_pipeline import __version__
from bsde_pipeline.arrays import Array
from bsde_pipeline.errors import InputError
from bsde_pipeline.planning.knobs import controlled
from bsde_pipeline.planning.outcome import Slice
from bsde_pipeline.planning.plan import Plan

FORMAT = "bsde-pipeline"
FORMAT_VERSION = 1

DESCRIPTIONS = {
    "z": "volatility of the solution, sigma^T grad u",
    "stderr": "Monte Carlo standard error of one step",
    "samples": "samples drawn",
    "capped": "1 where sampling stopped at its cap",
    "truncated": "amount removed by truncation at the bound",
    "u": "solution",
    "error": "bound on the error of u at time 0, over the whole domain",
}
"""A step's variables are written in this order, so whoever sees its u sees the rest."""


class Variable(NamedTuple):
    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    values: Array | None = None
    """A coordinate's values. Data starts as NaN."""


def variables(plan: Plan) -> dict[str, Variable]:
    grid, times = plan.grid, plan.times
    axes = [f"x{axis}" for axis in range(len(grid.box))]
    space: tuple[str, ...]
    shape: tuple[int, ...]
    if grid.knots is None:
        space, shape = ("point",), (grid.size,)
        coordinates = {name: Variable(space, shape, row) for name, row in zip(axes, grid.points, strict=True)}
    else:
        space, shape = tuple(axes), tuple(map(len, grid.knots))
        coordinates = {name: Variable((name,), row.shape, row) for name, row in zip(axes, grid.knots, strict=True)}
    found = dict.fromkeys(DESCRIPTIONS, Variable(("time", *space), (len(times), *shape)))
    found["z"] = Variable(("time", "component", *space), (len(times), len(axes), *shape))
    found["error"] = Variable((), ())
    if plan.settings.bound is None:
        del found["truncated"]
    if not controlled(plan.settings):
        del found["error"]
    coordinates["time"] = Variable(("time",), times.shape, times)
    return found | coordinates | {"in_domain": Variable(space, shape, plan.in_domain.reshape(shape))}


def rows(plan: Plan, index: int, values: Slice, slopes: Array) -> dict[str, Array]:
    """What the dataset holds at one time, given the step's values and ∇u."""
    t = plan.times[index]
    if t in plan.survey.timeline.diffusion_breaks:  # Z jumps here, and takes its value just after.
        t += 1e-3 * (plan.times[index + 1] - t)
    with np.errstate(all="ignore"):
        z = plan.survey.dynamics.z(t, plan.grid.points, slopes)
    return {**values._asdict(), "z": np.nan_to_num(z, nan=0.0)}


def attributes(plan: Plan, problem: Mapping[str, Any], status: str) -> dict[str, Any]:
    survey, timeline = plan.survey, plan.survey.timeline
    facts = {"dimension": survey.problem.dimension, "horizon": survey.problem.horizon, "domain": survey.domain.tolist()}
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "status": status,
        "problem": {**problem, **facts},
        "settings": plan.in_force,
        "grid": plan.grid.describe(),
        "breaks": {
            "any": list(timeline.breaks),
            "diffusion": list(timeline.diffusion_breaks),
            "terminal": survey.rough_terminal,
        },
        "versions": _versions(),
    }


def check_format(found: Mapping[str, Any], where: str) -> None:
    version = found.get("format_version")
    if found.get("format") != FORMAT or version is None:
        raise InputError(f"{where} is not a solution written by bsde-pipeline.")
    if version != FORMAT_VERSION:
        raise InputError(
            f"{where} has format_version {version}, which is newer than this release of bsde-pipeline can read "
            f"(version {FORMAT_VERSION}). Upgrade the package."
        )


@cache
def _versions() -> dict[str, str]:
    others = ("numpy", "scipy", "numba", "dask", "zarr", "xarray")
    return {"bsde-pipeline": __version__, **{name: importlib.metadata.version(name) for name in others}}
