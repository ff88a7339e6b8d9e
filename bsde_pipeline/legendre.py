"""The Gauss–Legendre rule on [0, 1].

Tasks use it, so it does without LAPACK, whose last bits depend on the kernels that a process has loaded.
"""

from functools import cache

import numpy as np

from bsde_pipeline.arrays import Array

_NEWTON_STEPS = 6  # From Tricomi's first guess, four reach the rounding error at any degree.


@cache
def gauss_nodes(count: int) -> Array:
    """The roots of the Legendre polynomial of that degree, in increasing order."""
    legendre = np.polynomial.Legendre.basis(count)
    slope = legendre.deriv()
    roots = -np.cos(np.pi * (np.arange(count) + 0.75) / (count + 0.5))
    for _ in range(_NEWTON_STEPS):
        roots -= legendre(roots) / slope(roots)
    return (roots + 1) / 2


@cache
def gauss_weights(count: int) -> Array:
    """The weights of `gauss_nodes`, which sum to 1: 1/((1 - s²)·P′(s)²) at each root s in [-1, 1]."""
    roots = 2 * gauss_nodes(count) - 1
    return 1 / ((1 - roots**2) * np.polynomial.Legendre.basis(count).deriv()(roots) ** 2)
