"""The first generation of the recentred trees, by quadrature.

At a grid point, let λ and β be the driver's slopes in y and in ∇u. Let λ act as a discount and β as a further drift,
and let R = f - λu - β·∇u be what is left of the driver. Then, over a step h that ends in φ,

    u(t, x) = e^{λh} E[φ(X_h)] + ∫ e^{λs} E[R(t + s, X_s)] ds.

The integral is the first branching. It is taken at its two ends, where no deeper generation is needed: at s = h the
children are φ itself, and at s = 0 R depends on u only at second order. The step has order 2. Since λ and β are taken
exactly, a strong dependence on z does not limit it.
"""

import math
from dataclasses import dataclass

import numpy as np

from bsde_pipeline.arrays import Array, Function
from bsde_pipeline.jit import kernel
from bsde_pipeline.model.driver import Driver
from bsde_pipeline.model.paths import Paths
from bsde_pipeline.steppers.branching.differences import Gradient
from bsde_pipeline.steppers.branching.interval import BATCH
from bsde_pipeline.steppers.branching.steering import advance_with_drift
from bsde_pipeline.steppers.quadrature.cubature import Cubature

_SERIES_BELOW = 0.1
"""Below this |λh| the weights' closed forms cancel, and their series are exact to rounding."""
_LARGEST_EXPONENT = 50


@dataclass(frozen=True)
class FirstGeneration:
    """One step, for any chunk of grid points."""

    start: float
    duration: float
    instant: float
    """The driver is read so long after the start, since it may be discontinuous there."""
    paths: Paths
    rule: Cubature
    driver: Driver
    fields: Function
    """Rows at the step's end: φ; f - `plain_rate`·φ, unless that is 0; and ∇φ, if the driver uses it."""
    plain_rate: float
    size: float

    def __call__(self, x: Array, level: Array, gradient: Gradient | None) -> Array:
        """u at the points x of shape (d, n), where φ has this level and gradient."""
        slopes, spread = gradient or (None, 0.0)
        value, rate, drift = self.driver.tangent(self.start + self.instant, x, level, slopes, self.size, spread)
        means = self._means(x, drift)
        later, source = means[0], self.plain_rate * means[0] + (means[1] if len(means) > 1 else 0)
        first = value - rate * level
        if drift is not None:
            first, source = first - (drift * slopes).sum(axis=0), source - (drift * means[2:]).sum(axis=0)
        _combine(first, rate, later, source, self.duration)
        return first

    def _means(self, x: Array, drift: Array | None) -> Array:
        """Of each field, over where the paths from each point end."""
        width, normals, parts = max(BATCH // len(self.rule.weights), 1), [self.rule.normals[:, :, None]], []
        for first in range(0, x.shape[1], width):
            batch = np.s_[:, None, first : first + width]
            own = None if drift is None else drift[batch]
            ends = advance_with_drift(self.paths, self.start, self.duration, x[batch], normals, own)
            parts.append(np.einsum("k,rkp->rp", self.rule.weights, self.fields(ends)))
        return np.hstack(parts)


@kernel
def _combine(first: Array, rate: Array, later: Array, source: Array, duration: float) -> None:
    """Overwrite R at the start with u, taking R as linear in time up to its mean at the end."""
    for p in range(len(first)):
        z = min(rate[p] * duration, _LARGEST_EXPONENT)
        if abs(z) < _SERIES_BELOW:
            tail = 1 / 720 + z * (1 / 5040 + z * (1 / 40_320 + z * (1 / 362_880 + z / 3_628_800)))
            at_start = 1 / 2 + z * (1 / 6 + z * (1 / 24 + z * (1 / 120 + z * tail)))
            kept = 1 + z * (1 + z * at_start)
        else:
            kept = math.exp(z)
            at_start = (kept - 1 - z) / (z * z)
        last = source[p] - rate[p] * later[p]
        first[p] = kept * later[p] + duration * (at_start * first[p] + (1 + (z - 1) * at_start) * last)
