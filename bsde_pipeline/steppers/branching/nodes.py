"""Interpolation nodes on [0, 1], and the map from values on them to a polynomial's coefficients.

Workers compute these, so they do without LAPACK, whose last bits depend on the kernels that a process has loaded.
"""

from fractions import Fraction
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
def to_powers(nodes: tuple[float, ...]) -> Array:
    """Column j holds node j's Lagrange polynomial in powers of (y - ½), worked out exactly and rounded once."""
    centred = [Fraction(node) - Fraction(1, 2) for node in nodes]
    matrix = np.empty((len(nodes), len(nodes)))
    for column, own in enumerate(centred):
        powers = [Fraction(1)]
        for other in centred[:column] + centred[column + 1 :]:
            pairs = zip([Fraction(0), *powers], [*powers, Fraction(0)], strict=True)
            powers = [(lower - other * same) / (own - other) for lower, same in pairs]
        matrix[:, column] = powers
    return matrix
