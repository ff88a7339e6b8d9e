"""Inner steps whose driver only discounts, many at a time.

Their paths and obstacles do not depend on the solution, so one call finds them for a run of steps. On a small grid such
calls cost more than their arithmetic.
"""

from typing import TYPE_CHECKING

import numpy as np

from bsde_pipeline.arrays import Array, Function
from bsde_pipeline.steppers.branching.interval import BATCH

if TYPE_CHECKING:
    from bsde_pipeline.steppers.quadrature.stepper import Quadrature

_LEAVES = 4 * BATCH
"""In one call. Few arrays of this size are alive at once, so they still fit the cache."""


def steps_at_once(stepper: "Quadrature") -> int:
    """0 if this pass's steps must each be taken on their own."""
    analysis = stepper.analysis
    if (
        not analysis.scales.discounts_only
        or analysis.faces
        or analysis.dynamics.edges
        or stepper.paths.scheme != "exact"
    ):
        return 0
    leaves = stepper.grid.size * len(stepper.rule.weights)
    return _LEAVES // leaves if leaves <= BATCH else 0


def linear_steps(stepper: "Quadrature", times: Array, continuation: Function) -> Array:
    """The continuation value at the first of some times, from that at the last. No event or break is among the rest."""
    problem, rule, grid = stepper.analysis.problem, stepper.rule, stepper.grid
    most = steps_at_once(stepper)
    weights = np.exp(stepper.analysis.scales.plain_rate * (times[1:] - times[:-1]))[:, None] * rule.weights
    values = None
    for stop in range(len(times) - 1, 0, -most):
        first = max(stop - most, 0)
        start, end = times[first:stop, None, None], times[first + 1 : stop + 1, None, None]
        ends = stepper.paths.advance(start, end - start, grid.points[:, None, None], [rule.normals[:, None, :, None]])
        limits = [
            (keep, np.broadcast_to(obstacle(end, ends), ends.shape[1:]))
            for keep, obstacle in ((np.maximum, problem.obstacle), (np.minimum, problem.upper_obstacle))
            if obstacle is not None
        ]
        for step in reversed(range(stop - first)):
            leaves = (continuation if values is None else stepper.fit(values, times[first + step + 1]))(ends[:, step])
            for keep, limit in limits:
                leaves = keep(leaves, limit[step])
            values = np.einsum("k,kp->p", weights[first + step], leaves)
    assert values is not None
    return values
