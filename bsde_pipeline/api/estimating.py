"""Estimate at points, with no grid."""

from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from bsde_pipeline.api.common import checked, warned
from bsde_pipeline.api.progress import show_progress
from bsde_pipeline.execution.clusters import runner_for
from bsde_pipeline.problem import Problem
from bsde_pipeline.problem.settings import Settings
from bsde_pipeline.solvers.pathwise.dataset import estimate_dataset, points_of
from bsde_pipeline.solvers.pathwise.one_tree import estimate_points

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client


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

    settings = checked(problem, settings)
    points = points_of(x, problem.dimension)
    with show_progress(progress) as observer:
        found = estimate_points(
            problem, settings, time, points.reshape(len(points), -1), runner_for(client, observer), observer
        )
    return warned(estimate_dataset(problem, settings, time, points, found))
