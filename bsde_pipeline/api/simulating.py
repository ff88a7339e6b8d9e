"""Simulate paths through a result."""

from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from bsde_pipeline.problem import Problem
from bsde_pipeline.solution.simulation import simulate_on_grid
from bsde_pipeline.solution.surrogate_paths import simulate_through_surrogate
from bsde_pipeline.solvers.pathwise.dataset import KIND

if TYPE_CHECKING:
    import xarray as xr


def simulate(
    ds: "xr.Dataset",
    *x: float,
    paths: int = 1000,
    times: ArrayLike | None = None,
    seed: int = 0,
    problem: Problem | None = None,
) -> "xr.Dataset":
    """Paths of (X, Y, Z) from one point at time 0, with Y = u(t, X) and Z = z(t, X).

    Args:
        ds: A finished solution, or a dataset of `estimate` that has a surrogate. Paths then start at its time.
        *x: The starting point: one number per coordinate, or one for all.
        paths: How many to draw.
        times: Increasing times to report. By default, the stored ones.
        seed: For the paths' noise.
        problem: The law of X; by default that of the solution. It is needed if that used Python functions, which a
            dataset cannot hold. With another drift, paths follow that one, as for exposures in the real-world measure.

    Returns:
        A dataset with `X` (time, path, component), `Y` (time, path) and `Z` (time, path, component). A path that is
        outside the grid's box takes Y and Z from the nearest point of it, and is marked in `outside`. From an
        estimate, Y and Z are the surrogate's, which no error bar covers, and `outside` marks where it extrapolates.
    """
    if getattr(ds, "attrs", {}).get("kind") == KIND:
        return simulate_through_surrogate(ds, x, paths, times, seed, problem)
    return simulate_on_grid(ds, x, paths, times, seed, problem)
