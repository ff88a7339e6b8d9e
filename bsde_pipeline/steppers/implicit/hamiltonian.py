"""The difference operator as a function of its coefficients, for dynamics that depend on controls or on the solution.

At each node, A u is written out in the drift and σ with u's differences held fixed. The controls are chosen by that
very expression, so that Newton's method is Howard's policy iteration and each of its steps improves the policy.
"""

from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.jit import kernel
from bsde_pipeline.model.dynamics import Dynamics
from bsde_pipeline.problem import Problem


class Increments(NamedTuple):
    """The moments of X's, per unit of time. Each broadcasts over a batch after its first axis."""

    drifts: Array  # (d, ...)
    variances: Array  # (d, ...)
    covariances: list[Array]
    """One for each of an operator's pairs of axes."""

    @classmethod
    def of(cls, problem: Problem, drift: Array, sigma: Array, pairs: Array, batch_ndim: int) -> "Increments":
        d, value, covariances = problem.dimension, problem.correlation.value, []
        for one, other in pairs.tolist():
            correlation = value if value.ndim else np.where(np.eye(d), 1.0, value)
            if len(problem.diffusion.shape) == 2:
                covariances.append(np.einsum("i...,ij,j...->...", sigma[one], correlation, sigma[other]))
            else:
                rows = sigma if problem.diffusion.shape else [sigma] * d
                covariances.append(correlation[one, other] * rows[one] * rows[other])
        return cls(drift, Dynamics(problem).volatility(sigma, batch_ndim) ** 2, covariances)

    def batched(self) -> "Increments":
        """Those at the nodes, as a batch of one candidate."""
        drifts, variances = (rows[:, None] if rows.ndim == 2 else rows for rows in (self.drifts, self.variances))
        return Increments(drifts, variances, self.covariances)


class Stencil(NamedTuple):
    """The differences of one u."""

    table: Array
    """Shape (d, 6, n), as `kernels.stencil` fills it."""
    twists: Array
    """Shape (pairs, n): the mixed derivatives."""

    def generator(self, moments: Increments, candidates: int, nodes: Array | slice = slice(None)) -> Array:
        """A u at some nodes, of shape (candidates, nodes), for coefficients on such a batch."""
        table = np.ascontiguousarray(self.table[..., nodes])
        drifts, variances = np.empty((2, len(table), candidates, table.shape[-1]))
        drifts[...], variances[...] = moments.drifts, moments.variances
        found = _generator(table, drifts, variances)
        for covariance, twist in zip(moments.covariances, self.twists, strict=True):
            found += covariance * twist[nodes]
        return found


@kernel
def _generator(table: Array, drifts: Array, variances: Array) -> Array:
    found = np.zeros(drifts.shape[1:])
    for a in range(len(table)):
        bend, slope, above, below = table[a, 0], table[a, 1], table[a, 2], table[a, 3]
        covered_above, covered_below = table[a, 4], table[a, 5]
        for c in range(len(found)):
            drift, variance, total = drifts[a, c], variances[a, c], found[c]
            for p in range(len(total)):
                total[p] += variance[p] * bend[p] + drift[p] * slope[p]
                total[p] += max(drift[p] - variance[p] * covered_above[p], 0.0) * above[p]
                total[p] += max(-drift[p] - variance[p] * covered_below[p], 0.0) * below[p]
    return found
