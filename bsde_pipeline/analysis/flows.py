"""The ODE dy/ds = f along pilot paths: the range that the solution can take, and the driver's changes in time."""

import numpy as np

from bsde_pipeline.analysis.timeline import Timeline, scan
from bsde_pipeline.analysis.walls import crossings_along
from bsde_pipeline.arrays import Array, column, fixed_generator
from bsde_pipeline.model.driver import Driver
from bsde_pipeline.model.path_schemes import growth_ratio
from bsde_pipeline.problem import Problem, payoff

_SUBSTEPS = 4
_NUDGE = 1e-6
_INFINITE = 1e100
"""The size beyond which y counts as infinite. A blow-up passes it within a few steps, and exponential growth does
not."""


def flows(problem: Problem, times: Array, tracks: Array, payoffs: Array) -> Array:
    """Solve dy/ds = f backwards from the least, the mean and the greatest g, with f's least, mean and greatest value.

    By the comparison principle, the first and the last row bracket the solution wherever paths are likely to be.
    `tracks` has shape (d, times, paths). A row is NaN from where it blows up. The steps are exponential, so that a
    stiff driver does not pass for one that blows up.
    """
    found, driver = np.empty((3, len(times))), Driver(problem)
    found[:, -1] = y = np.array([payoffs.min(), payoffs.mean(), payoffs.max()])
    for index in reversed(range(len(times) - 1)):
        dt, x = (times[index + 1] - times[index]) / _SUBSTEPS, tracks[:, None, None, index + 1]
        for t in times[index + 1] - dt * (np.arange(_SUBSTEPS) + 0.5):
            nudge = _NUDGE * (np.abs(y) + _NUDGE)
            values = np.broadcast_to(driver(t, x, np.array([y, y + nudge])[..., None]), (2, 3, x.shape[-1]))
            push, nudged = np.array([values[:, 0].min(axis=1), values[:, 1].mean(axis=1), values[:, 2].max(axis=1)]).T
            y = y + push * dt * growth_ratio(np.minimum(np.nan_to_num((nudged - push) / nudge) * dt, 1))
        found[:, index] = y
    return np.where(np.abs(found) < _INFINITE, found, np.nan)


def timeline_of(problem: Problem, times: Array, tracks: Array) -> Timeline:
    """Scan the coefficients over time, at the ends of two tracks.

    A pulse of the driver may multiply y or ∇u, or act only at a large y, so several values of them are tried.
    """
    ends, driver = tracks[:, -1, :2], Driver(problem)
    payoffs, wall = payoff(problem, tracks[:, -1]), crossings_along(problem, tracks)
    if "t" not in driver.uses:
        return scan(problem, ends, payoffs[:2], wall=wall)
    reached = flows(problem, times, tracks, payoffs)
    reached = reached[np.isfinite(reached)]
    levels = np.unique([reached.min(), np.median(reached), reached.max() if reached.any() else 1.0])
    if driver.uses_gradient:
        slope = fixed_generator().uniform(0.5, 1, len(ends)) * np.abs(levels).max() / (np.abs(ends).max(axis=1) + 1)
        problem = problem.replace(driver=lambda t, x, y: driver.broadcast(t, x, y, column(slope, x.ndim)))
    return scan(problem, np.tile(ends, len(levels) + 1), np.concatenate([payoffs[:2], levels.repeat(2)]), wall=wall)
