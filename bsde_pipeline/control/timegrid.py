"""The times at which a pass stores the solution."""

import math
from collections.abc import Sequence

import numpy as np

from bsde_pipeline.arrays import Array


def stored_times(horizon: float, steps: int, substeps: int, breaks: Sequence[float]) -> Array:
    """Times that end an interval at each of `breaks`, of which there are fewer than steps.

    Half of the steps are shared equally between the stretches, so that even a short one is refined with the rest.
    """
    last = steps * substeps
    if not breaks:
        return np.arange(last + 1) / last * horizon
    ends = np.array([0, *breaks, horizon])
    counts = np.full(len(ends) - 1, math.ceil(steps / (2 * len(ends) - 2)))
    while counts.sum() < steps:
        counts[np.argmax(np.diff(ends) / counts)] += 1
    return np.interp(np.arange(last + 1) / substeps, [0, *np.cumsum(counts)], ends)
