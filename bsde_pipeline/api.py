"""The public functions that run the solver."""

import os
import warnings
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from bsde_pipeline.errors import AccuracyWarning, InputError
from bsde_pipeline.pipeline.clusters import runner_for
from bsde_pipeline.pipeline.solving import solve_in_memory, solve_into_store
from bsde_pipeline.problem import Problem
from bsde_pipeline.progress import show_progress
from bsde_pipeline.settings import Settings

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client


def solve(
    problem: Problem,
    settings: Settings | None = None,
    *,
    store: str | os.PathLike[str] | None = None,
    client: "Client | None" = None,
    overwrite: bool = False,
    progress: bool | None = None,
) -> "xr.Dataset":
    """Solve the problem on a grid, at all times.

    Args:
        problem: The equation. It needs a domain.
        settings: By default the solver aims for three digits of the solution's size.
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
    settings = _checked(problem, settings)
    with show_progress(progress) as observer:
        runner = runner_for(client, observer)
        if store is None:
            ds = solve_in_memory(problem, settings, runner, observer).dataset()
        else:
            solve_into_store(problem, settings, store, overwrite, runner, observer)
            ds = open_solution(store)
    return _warned(ds)


def estimate(
    problem: Problem,
    *x: ArrayLike,
    time: float = 0,
    settings: Settings | None = None,
    client: "Client | None" = None,
    progress: bool | None = None,
) -> "xr.Dataset":
    """Estimate u at single points with no grid, in any dimension, if the horizon is short enough for one tree.

    Args:
        problem: The equation. Its domain is not used.
        *x: One argument per coordinate, which broadcast together; or one number for all; or one vector of d numbers.
        time: When.
        settings: `tolerance`, `seed`, `budget` and the settings for paths, polynomials and sampling apply.
        client: As for `solve`.
        progress: As for `solve`.

    Returns:
        A dataset with `u`, its total `error`, `stderr`, `samples` and `trusted`.

    Warns:
        AccuracyWarning: An estimate is not to be trusted to the tolerance.
    """
    from bsde_pipeline.pipeline.estimating import estimate_points
    from bsde_pipeline.storage.estimates import estimate_dataset, points_of

    settings = _checked(problem, settings)
    points = points_of(x, problem.dimension)
    with show_progress(progress) as observer:
        found = estimate_points(
            problem, settings, time, points.reshape(len(points), -1), runner_for(client, observer), observer
        )
    return _warned(estimate_dataset(problem, settings, time, points, found))


def open_solution(store: str | os.PathLike[str]) -> "xr.Dataset":
    """Open a store, finished or not. Values are read when they are used; steps not yet done are NaN."""
    from bsde_pipeline.storage.reading import open_dataset

    return open_dataset(store)


def _checked(problem: Any, settings: Any) -> Settings:
    if not isinstance(problem, Problem):
        raise InputError("problem: expected a bp.Problem. For a file, write problem, settings = bp.load(path).")
    if settings is not None and not isinstance(settings, Settings):
        raise InputError("settings: expected bp.Settings(...), as in bp.Settings(tolerance=1e-3).")
    return Settings() if settings is None else settings.replace()  # Pydantic's own copies skip validation.


def _warned(ds: "xr.Dataset") -> "xr.Dataset":
    for text in ds.attrs["report"]["warnings"]:
        warnings.warn(text, AccuracyWarning, stacklevel=3)
    return ds
