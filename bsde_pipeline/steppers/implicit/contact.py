"""The error that a ladder cannot see where u leaves an obstacle, at a place that stays put.

Differences move that place to the nearest node. Nested levels share their nodes, so all may move it to the same one and
agree. Beyond it u - obstacle = c·s², and a shift by half a cell h costs c·h²/4, an eighth of the second difference.
"""

import numpy as np

from bsde_pipeline.analysis.survey import Survey
from bsde_pipeline.arrays import Array, within
from bsde_pipeline.grids import FullGrid


def contact_error(grid: FullGrid, survey: Survey, u: Array) -> float:
    """The most that it can be on the domain, for one unknown at the grid's points and at time 0."""
    shape, x, largest = tuple(map(len, grid.knots)), grid.points, 0.0
    counts = (within(survey.domain, x) & survey.conditions.inside(0.0, x)).reshape(shape)
    for obstacle in survey.obstacles:
        table = np.where(counts, np.abs(u - obstacle(0.0, x)).reshape(shape), np.nan)
        for axis, knots in enumerate(grid.knots):
            gaps, cells = np.moveaxis(table, axis, -1), np.diff(knots)
            bends = np.abs(np.diff(np.diff(gaps) / cells)) * (cells[1:] + cells[:-1]) / 2
            first_free = (np.minimum(gaps[..., :-2], gaps[..., 2:]) == 0) & (gaps[..., 1:-1] > 0)
            largest = max(largest, float(np.minimum(bends / 8, gaps[..., 1:-1])[first_free].max(initial=0)))
    return largest
