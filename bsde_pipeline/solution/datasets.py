"""Rebuild a solution from a dataset, which may have been selected, sorted, masked or damaged since it was written."""

import copy
import json
import math
import warnings
from collections.abc import Mapping
from functools import lru_cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from bsde_pipeline import grids
from bsde_pipeline.arrays import Array
from bsde_pipeline.errors import InputError, InputWarning, printable, shorten, suggest
from bsde_pipeline.grids.times import TimeMesh, even_mesh
from bsde_pipeline.model.conditions import Conditions
from bsde_pipeline.model.system import System
from bsde_pipeline.problem import Coefficient, Problem, backward, holds_function, lasting, on_dates, payoff
from bsde_pipeline.problem.conditions import FLUX, NEUMANN
from bsde_pipeline.problem.equation import CONDITIONS, TERMS
from bsde_pipeline.problem.frame import INFINITE, Frame, nearest
from bsde_pipeline.problem.regions import REGION
from bsde_pipeline.solution.regions import StoredInside, StoredOutside
from bsde_pipeline.solvers.grid.surface import SLACK, Surface
from bsde_pipeline.storage.schema import check_format, is_sweep

if TYPE_CHECKING:
    import xarray as xr

_REPAIR = "Run the same 'bsde solve' again to finish or repair the store."
_ROUNDING = 1e-9


def frame_of(ds: "xr.Dataset") -> Frame:
    if not hasattr(ds, "data_vars"):
        raise InputError("ds: expected a solution's whole dataset. For a store, pass bp.open_solution(path).")
    check_format(ds.attrs, "This dataset")
    return Frame.of(ds.attrs["problem"])


def unknowns_of(ds: "xr.Dataset", name: str | None = None) -> dict[str, "xr.Dataset"]:
    """By name, the part of a dataset for each unknown that it holds, or for the one named. Each has its own report.

    A single equation's is under the empty name.
    """
    known = frame_of(ds).unknowns
    if not known:
        if name is not None:
            raise InputError("unknown: this is the solution of a single equation, whose unknown has no name.")
        return {"": ds}
    if "unknown" not in ds.coords:
        raise InputError(
            "The dataset has lost its coordinate 'unknown'. Pass the whole dataset, or ds.sel(unknown=...)."
        )
    held = [*map(str, np.atleast_1d(ds["unknown"].values))]
    if not set(held) <= set(known):
        raise InputError(f"The coordinate unknown is changed or damaged. {_REPAIR}")
    if name is not None and name not in held:
        raise InputError(f"unknown: the dataset has no '{printable(shorten(str(name)))}'. {suggest(str(name), held)}")
    found = {}
    for own in held if name is None else [name]:
        part, report = ds.isel(unknown=held.index(own)) if "unknown" in ds.dims else ds, ds.attrs.get("report", {})
        found[own] = part.assign_attrs(report=report | report["unknowns"][own]) if "unknowns" in report else part
    return found


def is_barred(ds: "xr.Dataset", t: Array | float) -> Array:
    """Whether the bar covers each of these times, which are the solver's."""
    frame = Frame.of(ds.attrs["problem"])
    barred = np.sort(frame.flipped(np.array(ds.attrs.get("report", {}).get("times", [frame.answer_time]))))
    return np.asarray(np.abs(nearest(np.asarray(t), barred) - t) <= SLACK * frame.horizon)


def number_of(ds: "xr.Dataset") -> int:
    """Of the one unknown that a dataset holds, among its problem's."""
    known = frame_of(ds).unknowns
    return known.index(str(ds["unknown"].values)) if known else 0


def grid_of(ds: "xr.Dataset") -> tuple["xr.Dataset", grids.Grid]:
    """The dataset with its axes in increasing order, and its grid."""
    frame = frame_of(ds)
    if is_sweep(ds.attrs):
        raise InputError(
            "This is a sweep, which has values at its own points alone. Use 'bsde export', or ds.u in Python."
        )
    if "grid" not in ds.attrs:
        raise InputError(
            "This is an estimate at single points, which has no values elsewhere. 'bsde info' prints it. For other "
            "points, estimate again, or solve on a grid."
        )
    names, described = frame.dimensions(ds.attrs["problem"]["dimension"]), ds.attrs["grid"]
    selected = InputError("The interpolant needs every grid point. Pass the whole dataset, not a selection in space.")
    if not all(name in ds.coords and ds[name].ndim == 1 for name in names):
        raise selected
    for name in names:
        if not np.isfinite(ds[name].values).all():
            raise InputError(f"The coordinate {name} is missing, masked or damaged. {_REPAIR}")
        if name in ds.dims and (np.diff(ds[name].values) < 0).any():
            ds = ds.sortby(name)
    coordinates = [ds[name].values for name in names]
    distinct = math.prod(len(np.unique(row)) for row in coordinates)
    if (np.unique(coordinates, axis=1).shape[1] if "point" in ds.dims else distinct) != described["size"]:
        raise selected
    grid, box = grids.restore(described, coordinates), np.array(ds.attrs["settings"]["grid"]["box"])
    rebuilt = (row for _, row in grid.coordinates().values())
    moved = [
        np.abs(row - given).max() if row.shape == given.shape else np.inf
        for row, given in zip(rebuilt, coordinates, strict=True)
    ]
    if (np.maximum(moved, np.abs(grid.box - box).max(axis=1)) > _ROUNDING * np.abs(box).max(axis=1)).any():
        raise InputError("The dataset's coordinates are no longer those of its grid. Pass it as it was solved.")
    return ds, grid


def stored_times(attributes: Mapping[str, Any]) -> Array:
    """All the times that the run stored, as the solver counts them. Format 1 has even steps between breaks."""
    settings, horizon = attributes["settings"], attributes["problem"]["horizon"]
    if horizon == INFINITE:
        return np.zeros(1)
    if "time_mesh" in attributes:
        mesh = TimeMesh(**attributes["time_mesh"])
    else:
        mesh = even_mesh(horizon, settings["steps"], attributes.get("breaks", {}).get("any", []))
    return mesh.at(np.arange(settings["steps"] * settings["substeps"] + 1) / settings["substeps"])


def stored_breaks(attributes: Mapping[str, Any]) -> dict[str, list[float]]:
    """The lists in the attribute `breaks`, in the solver's time."""
    frame, given = Frame.of(attributes["problem"]), attributes.get("breaks", {})
    found = {"any": [], "diffusion": [], "events": [], "rough": [frame.horizon] if given.get("terminal") else []}
    if frame.steady:
        return {name: [] for name in found}
    found |= {name: given[name] for name in found if name in given}
    if not frame.forward:
        return found
    times = stored_times(attributes)
    return {name: nearest(frame.flipped(np.array(dates[::-1])), times).tolist() for name, dates in found.items()}


def surface_of(ds: "xr.Dataset", horizon: float = 1.0) -> Surface:
    """That of a dataset with one unknown. It runs in the solver's time. A steady one stays the same up to `horizon`."""
    ds, grid = grid_of(ds)
    facts, breaks, times = _readable_faces(ds.attrs["problem"]), stored_breaks(ds.attrs), stored_times(ds.attrs)
    reader, problem, dates = _StoredValues(ds, grid, times), _solved(json.dumps(facts)), breaks["events"]
    steady = problem.frame.steady
    system = System(lasting(problem, horizon) if steady else on_dates(problem, dates))
    problem = system.equations[number_of(ds)]
    surface = Surface(
        grid=grid,
        times=np.array([0, horizon]) if steady else times,
        read=lambda name, index: reader.read(name, 0 if steady else index),
        held=lambda name, index: reader.held(name, 0 if steady else index),
        extended="inside" in facts,
        breaks=breaks["any"],
        rough=breaks["rough"],
        z_breaks=[*breaks["diffusion"], *dates],
        dates=dates,
        conditions=Conditions(problem, tuple(breaks["any"])),
        whole=not any(holds_function(facts.get(name)) for name in CONDITIONS)
        and not any(map(system.couples_at, dates)),
        terminal=None if steady or holds_function(facts[problem.frame.condition]) else partial(payoff, problem),
    )
    if any(holds_function(facts.get(name)) for name in REGION):
        walled = copy.copy(problem)
        walled.inside, walled.outside = problem.inside or StoredInside(surface), StoredOutside(surface)
        surface.conditions = Conditions(walled, surface.conditions.breaks)
    return surface


def _readable_faces(facts: Mapping[str, Any]) -> Mapping[str, Any]:
    """Reading a solution needs no face's derivative, so one that was a Python function is no loss."""

    def blank(data: Any) -> Any:
        return dict.fromkeys(data, 0) if isinstance(data, Mapping) and "function" not in data else 0

    faces = [(key, face) for key, face in facts.get("boundary", {}).items() if holds_function(face)]
    idle = {
        key: {kind: blank(data) if kind.lower() in (NEUMANN, FLUX) else data for kind, data in face.items()}
        for key, face in faces
    }
    return {**facts, "boundary": {**facts["boundary"], **idle}} if idle else facts


@lru_cache(4)
def _solved(written: str) -> Problem:
    return backward(_formulas(written))


def _formulas(written: str, exact: bool = False) -> Problem:
    """A problem with the g and the conditions that a dataset holds as formulas, and no more."""
    facts = json.loads(written)
    kept = {name: value for name, value in facts.items() if name == "parameters" or not holds_function(value)}
    kept["boundary"] = {
        key: "open" if holds_function(face) else face for key, face in facts.get("boundary", {}).items()
    }
    kept |= {} if "inside" in kept else {"outside": None}
    blank = {"drift": 0, "diffusion": 0, "driver": 0, **dict.fromkeys(TERMS), **({} if exact else {"exact": None})}
    with warnings.catch_warnings(action="ignore", category=InputWarning):  # The run has given them.
        return _Partial(**{"initial" if "initial" in facts else "terminal": 0, **kept, **blank})


class _Partial(Problem):
    _checks_parameters = False  # They may use a mark or a control that it lacks.


def stored_problem(facts: Mapping[str, Any]) -> Problem:
    """The problem that a dataset was solved for, rebuilt from its formulas."""
    arguments = {name: value for name, value in facts.items() if name != "exact"}
    for name, value in arguments.items():
        if name != "parameters" and holds_function(value):
            raise InputError(f"problem: its {name} is a Python function, which a dataset cannot hold. Pass problem=.")
    return Problem(**arguments)


def stored_exact(facts: Mapping[str, Any], own: int = 0) -> Coefficient | None:
    """One unknown's exact solution in a dataset's `problem` attribute, if it was given as a formula."""
    if "exact" not in facts or holds_function(facts["exact"]):
        return None
    return _formulas(json.dumps(facts), exact=True).equations[own].exact


class _StoredValues:
    def __init__(self, ds: "xr.Dataset", grid: grids.Grid, times: Array) -> None:
        if "time" not in ds.coords:
            raise InputError("The dataset has lost its time coordinate. Pass the whole dataset, or ds.sel(time=...).")
        self._frame = frame = frame_of(ds)
        own = frame.flipped(np.atleast_1d(ds["time"].values))
        if not np.isfinite(own).all():
            raise InputError(f"The coordinate time is missing or damaged. {_REPAIR}")
        indices = np.searchsorted((times[1:] + times[:-1]) / 2, own)
        if (np.abs(times[indices] - own) > SLACK * times[-1]).any():
            raise InputError("The dataset's times are not those that were solved for. Pass it as it was solved.")
        self._ds, self._grid, self._times = ds, grid, times
        self._positions = dict(zip(indices.tolist(), range(len(own)), strict=True))
        self._space = ["point"] if grid.knots is None else frame.dimensions(len(grid.box))
        self._load = lru_cache(8)(self._slice)

    def _slice(self, name: str, index: int) -> Array:
        if name not in self._ds:
            raise InputError(
                f"This selection lacks the variable '{name}', which is needed here. Pass the whole dataset."
            )
        data = self._ds[name]
        data = data.isel(time=self._positions[index]) if "time" in data.dims else data
        try:
            return data.transpose(..., *self._space).values.reshape(-1, self._grid.size).astype(float)
        except InputError:
            raise
        except (ValueError, RuntimeError):  # A checksum failed.
            return np.full((1, self._grid.size), np.nan)

    def held(self, name: str, index: int) -> bool:
        return index in self._positions and not np.isnan(self._load(name, index)).any()

    def read(self, name: str, index: int) -> Array:
        attributes, when = self._ds.attrs, f"t = {self._frame.flipped(self._times[index]):.6g}"
        if index not in self._positions:
            raise InputError(f"This needs the stored time {when}, which this selection lacks. Pass the whole dataset.")
        if self.held(name, index):
            return self._load(name, index)
        if attributes["status"] == "blow-up":
            raise InputError(f"There is no solution at {when}. {printable(attributes['report']['warnings'][0])}")
        if not np.isnan(self._load(name, index)).all():
            raise InputError(
                f"Some values at {when} are NaN, and the interpolant needs all, the padding's too. If where() masked "
                f"them, pass the dataset without it. Otherwise a chunk is missing or damaged. {_REPAIR}"
            )
        raise InputError(f"The step at {when} is not done, or its data is missing or damaged. {_REPAIR}")
