"""Random central differences, which estimate a whole gradient from pairs of paths."""

import numpy as np

from bsde_pipeline.arrays import Array

BUMP = 0.05
"""The half-width of a central difference, in deviations of the paths over the time left."""


def random_bumps(rng: np.random.Generator, scales: Array) -> tuple[Array, Array]:
    """Random shifts s = ±scales of shape (d, n), and duals such that dual·(s·p) has the mean p for any vector p.

    With independent signs, a shift along any one direction is about as large as the paths' own noise there.
    """
    signs = 2.0 * rng.integers(0, 2, scales.shape, dtype=np.int8) - 1
    return signs * scales, signs / np.where(scales > 0, scales, np.inf)
