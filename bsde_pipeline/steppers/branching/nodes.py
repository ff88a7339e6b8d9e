"""The map from values on interpolation nodes in [0, 1] to a polynomial's coefficients.

Workers compute it, so they do without LAPACK, whose last bits depend on the kernels that a process has loaded.
"""

from fractions import Fraction
from functools import cache

import numpy as np

from bsde_pipeline.arrays import Array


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
