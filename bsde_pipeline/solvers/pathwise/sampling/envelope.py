"""The rough size of u that a guide implies. A surrogate is fitted as a multiple of it.

Where a small seed grows, u spans many powers of ten, and a fit's usual error would outgrow it. The envelope is the
usual level, plus the linearised solution from the guide's h, which levels off at a cap.
"""

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.matrices import product
from bsde_pipeline.model.elementary import TINY, dot
from bsde_pipeline.solvers.pathwise.sampling.steering import StepLaws


def envelope(steering: StepLaws, t: float, step: int, x: Array) -> tuple[Array, Array]:
    """Its values and its gradient at points x of shape (d, n), from which paths take this step next."""
    guide, s = steering.guide, steering.guide.coordinates(x)
    usual, scale, cap = (np.interp(t, guide.times, row) for row in guide.log_scales)
    exponents, slopes = [np.full(x.shape[1], np.log(guide.shares[0]))], [np.zeros(x.shape)]
    for share, twist in zip(steering.shares[1:], steering.twists, strict=True):
        if step < len(twist.levels):
            bent = product(twist.curvatures[step], s)
            slopes.append(twist.slopes[step][:, None] - bent)
            exponents.append(np.log(share) + twist.levels[step] - twist.levels[0] + dot(slopes[-1] + bent / 2, s))
    linear = np.logaddexp.reduce(exponents, axis=0)
    capped = -np.logaddexp(-linear - scale, -cap)
    factors = np.exp(np.array(exponents) - linear + 2 * capped - linear - scale)
    gradient = np.einsum("ln,lin->in", factors, np.array(slopes))
    return np.exp(usual) + np.exp(capped) + TINY, gradient / np.where(guide.logged[:, None], x, 1.0)
