"""The task of a sweep: solve one member, and keep only its values at the points."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bsde_pipeline.analysis.survey import MAX_GRID_DIMENSION
from bsde_pipeline.api.estimating import estimate_at
from bsde_pipeline.api.solving import solve_in_memory
from bsde_pipeline.api.sweeps.axes import Swept, member
from bsde_pipeline.arrays import Array, within
from bsde_pipeline.errors import InputError, RunError, place, printable, shorten
from bsde_pipeline.problem import Problem
from bsde_pipeline.problem.bumps import checked_bumps
from bsde_pipeline.problem.settings import Settings
from bsde_pipeline.protocols.progress import ignore
from bsde_pipeline.protocols.runner import Serial
from bsde_pipeline.solution.evaluation import evaluate
from bsde_pipeline.solution.sensitivities import SENSITIVITIES
from bsde_pipeline.solvers.grid.reach import better_without_grid

if TYPE_CHECKING:
    import xarray as xr

PENDING, COMPLETE, UNMET, FAILED = "pending", "complete", "unmet", "failed"
ESTIMATE = "estimate"
_COSTLY_DIMENSION = 3
"""From here on, a grid that is refused may be refused for its size."""
_LONGEST_REASON = 500


class Member(NamedTuple):
    status: str
    reason: str = ""
    solved_by: str = ""
    values: dict[str, Array] = {}  # noqa: RUF012 - never changed
    """By variable, with the points on the last axis."""

    @property
    def error(self) -> float:
        return float(np.nan_to_num(self.values.get("error", np.inf), nan=np.inf, posinf=np.inf).max())


def failed(reason: str) -> Member:
    return Member(FAILED, _brief(reason))


def _brief(reason: str) -> str:
    return printable(shorten(reason, _LONGEST_REASON))


@dataclass(frozen=True, eq=False)
class Members:
    problem: Problem
    settings: Settings
    axes: list[Swept]
    points: Array
    """Shape (d, n)."""
    time: float | None
    shapes: dict[str, tuple[int, ...]]
    """Of each variable that is wanted of a member."""

    def __call__(self, number: int) -> Member:
        try:
            found = self._solved(*member(self.axes, number, self.problem, self.settings))
        except (InputError, RunError) as error:
            return failed(str(error))
        except Exception as error:  # The user's functions may raise anything, and the other members go on.
            return failed(f"{type(error).__name__}: {error}")
        for name in (name for name, values in found.values.items() if values.shape != self.shapes[name]):
            return failed(f"Its {name} has another shape than that of the problem as it was given.")
        return found

    def _solved(self, problem: Problem, settings: Settings) -> Member:
        x = self.points
        if len(x) != problem.dimension:
            if (x != x[0]).any():
                raise InputError(f"x: this member has {problem.dimension} coordinate(s). Give one number for all.")
            x = np.tile(x[0], (problem.dimension, 1))
        if not has_grid(problem):
            return self._estimated(problem, settings, x)
        require_in_domain(problem, x)
        try:
            found = self._on_grid(problem, settings, x)
        except InputError:
            if not (_leaves_choice(settings) and better_without_grid(problem, _COSTLY_DIMENSION)):
                raise
            return self._estimated(problem, settings, x)
        if found.status == UNMET and _leaves_choice(settings) and better_without_grid(problem):
            return min(found, self._estimated(problem, settings, x), key=lambda one: one.error)
        return found

    def _on_grid(self, problem: Problem, settings: Settings, x: Array) -> Member:
        t = problem.frame.answer_time if self.time is None else self.time
        settings = settings if self.time is None else settings.replace(times=[*(settings.times or ()), t])
        ds = solve_in_memory(problem, settings, Serial(), ignore)
        said = _brief(" ".join(ds.attrs["report"]["warnings"]))
        if ds.attrs["status"] not in (COMPLETE, UNMET):
            return Member(FAILED, said, ds.attrs["stepper"])
        values = {name: _read(ds, t, x, name) for name in self.shapes if name in ds or name not in _BARS}
        return Member(UNMET if said else COMPLETE, said, ds.attrs["stepper"], values)

    def _estimated(self, problem: Problem, settings: Settings, x: Array) -> Member:
        found = estimate_at(problem, settings, self.time, x, None, False, Serial(), ignore)
        values = {name: np.asarray(one.values) for name, one in found.variables.items() if name in self.shapes}
        said = _brief(" ".join(found.attributes["report"]["warnings"]))
        return Member(FAILED if np.isnan(values["u"]).all() else UNMET if said else COMPLETE, said, ESTIMATE, values)


_BARS = ("error", "sensitivity_error")
"""A single pass has neither."""


def _read(ds: "xr.Dataset", t: float, x: Array, name: str) -> Array:
    if name == "error":
        return np.repeat(ds[name].values[..., None], x.shape[1], axis=-1)
    if name not in SENSITIVITIES:
        return evaluate(ds, t, *x, variable=name)
    lead = ds["u"].shape[1:2] if "unknown" in ds.dims else ()
    each = (evaluate(ds, t, *x, variable=name, parameter=own) for own in ds.attrs["sensitivities"])
    return np.moveaxis(np.concatenate([one.reshape(*lead, -1, x.shape[1]) for one in each], axis=-2), -2, 0)


def has_grid(problem: Problem) -> bool:
    return problem.domain is not None and problem.dimension <= MAX_GRID_DIMENSION


def _leaves_choice(settings: Settings) -> bool:
    """Whether no setting asks for a grid."""
    return settings.stepper == "auto" and settings.steps is None and settings.grid == Settings().grid


def require_in_domain(problem: Problem, x: Array) -> None:
    assert problem.domain is not None
    for point in x.T[~within(problem.domain, x)]:
        where = problem.frame.worded(place(None, point))
        raise InputError(f"{where} lies outside the domain, on which the tolerance holds. Widen the domain.")


def dimensions_of(problem: Problem, settings: Settings, count: int, greeks: bool) -> dict[str, dict[str, int]]:
    """For each variable that is wanted at so many points, the sizes of its dimensions within one member."""
    each = {"unknown": len(problem.unknowns)} if problem.unknowns else {}
    point, vector = {"point": count}, {"component": problem.dimension}
    found = dict.fromkeys(("u", "error"), each | point)
    if greeks:
        found["z"] = each | vector | point
        ranks = {"gradient": vector, "hessian": vector | {"other_component": problem.dimension}, "time_derivative": {}}
        for name, own in ranks.items() if has_grid(problem) else ():
            found |= dict.fromkeys((name, f"{name}_error"), each | own | point)
    if bumps := checked_bumps(problem, settings.sensitivities):
        found |= dict.fromkeys(SENSITIVITIES, {"parameter": len(bumps)} | each | point)
    return found
