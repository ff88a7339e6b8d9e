"""Solve on a grid."""

import hashlib
import os
from typing import TYPE_CHECKING

import numpy as np

from bsde_pipeline.api.common import checked, warned
from bsde_pipeline.api.framing import Framed
from bsde_pipeline.api.likeness import Repeat, repeat_of
from bsde_pipeline.api.progress import show_progress
from bsde_pipeline.execution.clusters import runner_for
from bsde_pipeline.problem import Problem, definition
from bsde_pipeline.problem.settings import Settings
from bsde_pipeline.problem.times import written_times
from bsde_pipeline.protocols.archive import Archive
from bsde_pipeline.protocols.progress import Notice, Observer
from bsde_pipeline.protocols.runner import Runner
from bsde_pipeline.solvers.grid.identity import grid_identity
from bsde_pipeline.solvers.grid.passes import repeat_on_grid, solve_on_grid
from bsde_pipeline.solvers.grid.search import check_first_pass
from bsde_pipeline.solvers.grid.sensitivities import check_sensitivities
from bsde_pipeline.steppers.choice import Choice, choose
from bsde_pipeline.storage.memory import Memory

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client


def solve(
    problem: Problem,
    settings: Settings | None = None,
    *,
    like: "xr.Dataset | None" = None,
    store: str | os.PathLike[str] | None = None,
    client: "Client | None" = None,
    overwrite: bool = False,
    progress: bool | None = None,
) -> "xr.Dataset":
    """Solve the problem on a grid, at all times.

    Args:
        problem: The equation. It needs a domain.
        settings: By default the solver aims for three digits of the solution's size.
        like: An earlier solution of a problem of the same shape. This run is then one pass with its mesh, its seed and
            its settings. That has no error bar, and is smooth in the parameters, as a calibration needs.
        store: A folder or an s3:// address for the result. The same call resumes it. By default it stays in memory.
        client: A Dask client. By default Dask's current one is used, or this process if there is none.
        overwrite: Replace a store of bsde-pipeline that is already there.
        progress: Whether to show progress on stderr. By default a log shows it only for runs that take a while.

    Raises:
        InputError: The input is bad, or the store belongs to another run. Nothing was changed.
        RunError: The run stopped early. A store keeps its finished steps.

    Warns:
        AccuracyWarning: The tolerance was not met, the solution blows up, or sampling hit its cap.
    """
    valid = checked(problem, settings)
    settings = None if settings is None else valid
    with show_progress(progress) as observer:
        runner = runner_for(client, observer)
        if store is None:
            ds = solve_in_memory(problem, settings, runner, observer, like)
        else:
            solve_into_store(problem, settings, store, overwrite, runner, observer, like)
            ds = open_solution(store)
    return warned(ds)


def open_solution(store: str | os.PathLike[str]) -> "xr.Dataset":
    """Open a store, finished or not. Steps not yet done are NaN. A netCDF file from `export` opens too.

    A store's values are read when they are used, so call `load()` on a dataset that is to outlive its store.
    """
    from bsde_pipeline.storage.reading import open_dataset

    return open_dataset(store)


def solve_into_store(
    problem: Problem,
    settings: Settings | None,
    location: str | os.PathLike[str],
    overwrite: bool,
    runner: Runner,
    observer: Observer,
    like: "xr.Dataset | None" = None,
) -> None:
    from bsde_pipeline.storage.store import Store

    with np.errstate(all="ignore"):
        first = _chosen(problem, settings, like)
        mesh = {"like": hashlib.sha256(first.mesh.encode()).hexdigest()} if isinstance(first, Repeat) else {}
        store = Store(location, grid_identity(first.stepper) | mesh, overwrite)
        if store.is_finished():
            observer(Notice("The store holds this run's result already."))
            return
        with store.writing():
            _run(problem, first, runner, store, observer)


def solve_in_memory(
    problem: Problem, settings: Settings | None, runner: Runner, observer: Observer, like: "xr.Dataset | None" = None
) -> "xr.Dataset":
    with np.errstate(all="ignore"):
        first, memory = _chosen(problem, settings, like), Memory()
        _run(problem, first, runner, memory, observer)
    return memory.dataset()


def _chosen(problem: Problem, settings: Settings | None, like: "xr.Dataset | None") -> Choice | Repeat:
    with problem.frame.wording():
        if like is not None:
            return repeat_of(problem, settings, like)
        choice = choose(problem, settings or Settings(), check_sensitivities)
        check_first_pass(choice.stepper)
    return choice


def _run(problem: Problem, first: Choice | Repeat, runner: Runner, archive: Archive, observer: Observer) -> None:
    dates = {*problem.frame.dates, *written_times(problem, first.stepper.settings)}
    archive = Framed(archive, problem.frame._replace(dates=tuple(sorted(dates))))  # They are stored as written.
    attributes = {"problem": definition(problem), "stepper_reason": first.reason}
    with problem.frame.wording():
        if isinstance(first, Repeat):
            repeat_on_grid(first.stepper, first.doubts, attributes | {"mesh": first.mesh}, runner, archive, observer)
        else:
            solve_on_grid(first.stepper, attributes, runner, archive, observer)
