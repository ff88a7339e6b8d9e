"""Means across a kink or a jump in two dimensions: bisection along lines that cross it, and a Gauss rule over them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.steppers.quadrature.cubature import hermite
from bsde_pipeline.steppers.quadrature.means import Bisection, Integrand, Means

LINE_SAMPLES = 4000
"""About what a point takes whose lines all meet a jump."""
_LINES = 7
"""The outermost lie 3.75 standard deviations out."""
_PANEL_SHARE = 0.05
"""Of a point's target. The panels' errors need not average out between points, and each further digit is cheap."""


@dataclass(frozen=True)
class Lines:
    """The lines' means are smooth in their offset unless a corner lies among them, which the error then shows."""

    along: Bisection
    direction: Array
    """Of the lines: a unit vector in the plane of the normals."""

    def __call__(self, integrand: Integrand, points: Array, target: Array) -> Means:
        offsets, weights, highest = _across()
        along, aside = self.direction[:, None, None], (self.direction[::-1] * [-1, 1])[:, None, None]

        def on_lines(lines: Array | slice, normals: Array) -> Array:
            line, point = np.divmod(numbers[lines], len(points))
            return integrand(points[point], along * normals + aside * offsets[line])

        numbers = np.arange(_LINES * len(points))
        found = self.along(on_lines, numbers, np.outer(_PANEL_SHARE / np.sqrt(weights), target).ravel())
        rows = found.rows.reshape(-1, _LINES, len(points))
        error = np.hypot(*np.einsum("sk,kp->sp", highest, rows[0]))
        return Means(np.einsum("k,rkp->rp", weights, rows), error, found.samples.reshape(_LINES, -1).sum(axis=0))

    def improve(self, known: Means, integrand: Integrand, groups: Iterable[Array], target: Array) -> Array:
        """Overwrite the known means wherever lines meet the target, one group of points after another; and say where.

        It ends at a group in which most points fail, since the others then passed by chance.
        """
        improved = np.zeros(len(target), bool)
        for points in (group for group in groups if len(group)):
            found = self(integrand, points, target[points])
            known.samples[points] += found.samples
            met = found.stderr <= target[points]
            if 2 * met.sum() < len(points):
                break
            improved[points[met]] = True
            known.rows[:, points[met]], known.stderr[points[met]] = found.rows[:, met], found.stderr[met]
        return improved


@cache
def _across() -> tuple[Array, Array, Array]:
    """Offsets, their weights, and the rules for the two highest orthonormal Hermite coefficients."""
    offsets, weights = hermite(_LINES)
    highest = [
        weights * np.polynomial.HermiteE.basis(degree)(offsets) / math.sqrt(math.factorial(degree))
        for degree in (_LINES - 2, _LINES - 1)
    ]
    return offsets, weights, np.array(highest)
