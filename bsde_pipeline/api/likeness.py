"""The pass that `solve` makes when it is to be like an earlier solution."""

import json
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bsde_pipeline.analysis.findings import spreads_of
from bsde_pipeline.errors import InputError
from bsde_pipeline.problem import Problem, holds_function
from bsde_pipeline.problem.bumps import checked_bumps
from bsde_pipeline.problem.settings import Settings, requested
from bsde_pipeline.solution.datasets import frame_of, grid_of
from bsde_pipeline.steppers.interface import Refusal, Stepper
from bsde_pipeline.steppers.reuse import Pattern
from bsde_pipeline.storage.schema import FINISHED

if TYPE_CHECKING:
    import xarray as xr

_WIDEST, _NARROWEST = 2.0, 0.25
"""Of the paths' spread beside that which a mesh was made for. Beyond, the box is too small or the cells too wide."""
_OWN = ("budget", "sensitivities", "stepper")
"""The settings that may differ from the earlier run's, or are recorded in another form."""


class Repeat(NamedTuple):
    stepper: Stepper
    mesh: str
    """As the earlier dataset holds it."""
    doubts: list[str]
    """Why that may not suit this problem."""
    reason: str = "it repeats an earlier solution's mesh"


def repeat_of(problem: Problem, settings: Settings | None, ds: "xr.Dataset") -> Repeat:
    if not hasattr(ds, "data_vars"):
        raise InputError("like: expected the dataset of an earlier bp.solve. For a store, pass bp.open_solution(path).")
    frame_of(ds)
    attributes = ds.attrs
    if "mesh" not in attributes or attributes["status"] not in FINISHED:
        raise InputError(
            "like: this dataset has no mesh to reuse. Give a finished solution on a grid, from this release's bp.solve."
        )
    pattern = Pattern.read(attributes["mesh"], attributes["stepper"], lambda: grid_of(ds)[1])
    settings = _settings(attributes["settings"], settings)
    checked_bumps(problem, settings.sensitivities)
    try:
        (stepper,) = pattern.carried(problem, settings, [pattern.mesh], paths=True)
    except Refusal as refusal:
        raise InputError(
            f"like: this problem has another shape than the one that was solved, whose mesh cannot take {refusal}. "
            "Solve it without like."
        ) from None
    now, then = spreads_of(stepper.analysis), pattern.findings.spreads
    doubts = [
        f"Along x[{axis}] paths spread by {now[axis]:.2g}, but the mesh of 'like' was made for {then[axis]:.2g}. "
        "Solve without like, and reuse that solution."
        for axis in np.flatnonzero((now > _WIDEST * then) | (now < _NARROWEST * then))
    ]
    return Repeat(stepper, attributes["mesh"], doubts)


def _settings(recorded: dict[str, Any], given: Settings | None) -> Settings:
    """Those that the earlier run was given. It does not pass its sensitivities on."""
    if holds_function(recorded):
        raise InputError("like: that run's settings had a Python function, which a dataset cannot hold. Use a formula.")
    earlier = _requested(json.dumps(recorded))
    if given is None:
        return earlier.model_copy(update={"sensitivities": None})
    for name, value in given:
        if name not in _OWN and value not in (getattr(earlier, name), Settings.model_fields[name].default):
            raise InputError(
                f"solver.{name}: with like, the settings are those of that solution, and this one differs. Remove it."
            )
    return earlier.model_copy(update={"sensitivities": given.sensitivities})


@lru_cache(4)
def _requested(recorded: str) -> Settings:
    return requested(Settings(**json.loads(recorded)))
