"""Functions of a few whitened features p: a cubic spline in the first, with corrections in the others.

    F(p) = spline(p₀) + Σⱼ Σₖ coarse splineⱼₖ(p₀)·powerₖ(pⱼ) + Σᵢⱼ cᵢⱼ qᵢ qⱼ

Here qⱼ is pⱼ squashed so that it stays bounded, and the powers are pⱼ, qⱼ², qⱼ³, ... Splines go on as straight lines.
"""

import math
from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.jit import kernel

_SQUASH = 1 / 16
"""q = p/√(1 + p²/16), which stays within 4."""
_RIDGE = 0.3
"""The ridge penalty on a correction's size, relative to the penalty on a spline's second differences."""
_PENALTIES = 10.0 ** np.arange(-0.5, 5.1, 0.5)
"""The penalty's candidate weights, in units of one sample. The least still steadies a cell that few paths reach."""
_FEW_PATHS = 8
"""The penalty grows towards the tails, up to where only about this many paths lie further out."""
_ROUNDING = 1e-11
"""A ridge relative to the Gram matrix's diagonal. It keeps the system definite where a feature does not vary."""
_CAUTION = 2.5
"""Cross-validation counts each degree of freedom this many times: it judges values, and slopes are noisier."""


class Basis(NamedTuple):
    features: int
    fine: int
    coarse: int
    """`fine` and `coarse` are the numbers of cells of the leading spline and of the corrections' splines."""
    degree: int

    @property
    def size(self) -> int:
        others = self.features - 1
        return self.fine + 3 + others * self.degree * (self.coarse + 3) + others * (others - 1) // 2

    def evaluate(self, p: Array, span: Array, coefficients: Array) -> tuple[Array, Array, Array]:
        """F, its gradient, and its second and third derivatives in p₀, for p of shape (features, n).

        The splines' knots cover `span`.
        """
        return _evaluate(p, span[0], span[1], self.fine, self.coarse, self.degree, coefficients)

    def accumulate(self, p: Array, span: Array, targets: Array, moments: Array) -> None:
        """Add to the upper triangle of the Gram matrix of the basis, with the targets as its last column."""
        _accumulate(p, span[0], span[1], self.fine, self.coarse, self.degree, targets, moments)

    def solve(self, moments: Array, count: int, stiffness: float) -> Array:
        """Penalised least squares, with the penalty's weight from generalised cross-validation, times `stiffness`."""
        from scipy.linalg import eigh

        gram, right, squares = moments[:-1, :-1], moments[:-1, -1], moments[-1, -1]
        gram = gram + np.triu(gram, 1).T
        shares, vectors = eigh(gram, gram + _penalty(self, np.diag(gram), count), check_finite=False)
        shares, projected = shares.clip(0, 1), vectors.T @ right
        gains = 1 / (shares + _PENALTIES[:, None] * (1 - shares))
        residual = np.maximum(squares - (projected**2 * gains * (2 - shares * gains)).sum(axis=1), 1e-14 * squares)
        score = residual / np.maximum(1 - _CAUTION * (shares * gains).sum(axis=1) / count, 1e-3) ** 2
        return np.asarray(vectors @ (projected / (shares + stiffness * _PENALTIES[score.argmin()] * (1 - shares))))


def _penalty(basis: Basis, support: Array, count: int) -> Array:
    """The penalty matrix: second differences of each spline, and a ridge.

    It is stiffer where few paths go. There the noise is greatest too, and a wrong slope feeds the next pass's.
    """
    penalty, first = np.zeros((basis.size, basis.size)), 0
    fine = np.cumsum(np.append(0, support[: basis.fine + 3])) / support[: basis.fine + 3].sum()
    for width in [basis.fine + 3] + [basis.coarse + 3] * ((basis.features - 1) * basis.degree):
        below = np.interp((np.arange(width - 2) / (width - 3) * basis.fine) + 1.5, np.arange(len(fine)), fine)
        stiffness = 1 / (4 * below * (1 - below) + _FEW_PATHS / count)
        differences = np.diff(np.eye(width), 2, axis=0)
        penalty[first : first + width, first : first + width] = differences.T * stiffness @ differences
        first += width
    return penalty + np.diag(np.where(np.arange(basis.size) < basis.fine + 3, 1e-9, _RIDGE) + _ROUNDING * support)


@kernel
def _cell(p: float, low: float, high: float, cells: int) -> tuple[int, float, float]:
    """The cell, the place within it, and the distance beyond the knots, in cells."""
    place = (p - low) / (high - low) * cells
    held = min(place, cells) if place > 0 else 0.0
    cell = min(int(held), cells - 1)
    return cell, held - cell, place - held


@kernel
def _slopes(u: float) -> tuple[float, float, float, float]:
    return -(1 - u) * (1 - u) / 2, u * (1.5 * u - 2), 0.5 + u * (1 - 1.5 * u), u * u / 2


@kernel
def _weights(u: float, beyond: float) -> tuple[float, float, float, float]:
    a, b, c, d = _slopes(u)
    v = 1 - u
    first, last = v * v * v * (1 / 6), u * u * u * (1 / 6)
    second = 2 / 3 + u * u * (u / 2 - 1)
    return first + a * beyond, second + b * beyond, 1 - first - second - last + c * beyond, last + d * beyond


@kernel
def _evaluate(
    p: Array, low: float, high: float, fine: int, coarse: int, degree: int, c: Array
) -> tuple[Array, Array, Array]:
    features, count = p.shape
    value, slopes, bend = np.empty(count), np.empty((features, count)), np.empty((2, count))
    q, dq = np.empty(features), np.empty(features)
    steep, gentle = fine / (high - low), coarse / (high - low)
    for n in range(count):
        at, u, beyond = _cell(p[0, n], low, high, fine)
        w, s = _weights(u, beyond), _slopes(u)
        total = w[0] * c[at] + w[1] * c[at + 1] + w[2] * c[at + 2] + w[3] * c[at + 3]
        leading = (s[0] * c[at] + s[1] * c[at + 1] + s[2] * c[at + 2] + s[3] * c[at + 3]) * steep
        second = (1 - u) * (c[at] - 2 * c[at + 1] + c[at + 2]) + u * (c[at + 1] - 2 * c[at + 2] + c[at + 3])
        # The spline's own third derivative is a step function. This one is linear between the cells' middles.
        near = min(max(at + (1 if u > 0.5 else -1), 0), fine - 1)
        third = (1 - abs(u - 0.5)) * (c[at + 3] - c[at] + 3 * (c[at + 1] - c[at + 2]))
        third += abs(u - 0.5) * (c[near + 3] - c[near] + 3 * (c[near + 1] - c[near + 2]))
        inside = steep * steep * (beyond == 0)
        bend[0, n], bend[1, n] = second * inside, third * steep * inside
        cell, u, beyond = _cell(p[0, n], low, high, coarse)
        w, s, at = _weights(u, beyond), _slopes(u), fine + 3 + cell
        for j in range(1, features):
            shrink = 1 / math.sqrt(1 + _SQUASH * p[j, n] * p[j, n])
            q[j], dq[j] = p[j, n] * shrink, shrink * shrink * shrink
            power, rise, lower, slope = p[j, n], 1.0, q[j], 0.0
            for k in range(degree):
                level = w[0] * c[at] + w[1] * c[at + 1] + w[2] * c[at + 2] + w[3] * c[at + 3]
                leading += (s[0] * c[at] + s[1] * c[at + 1] + s[2] * c[at + 2] + s[3] * c[at + 3]) * gentle * power
                total += level * power
                slope += level * rise
                power, rise, at = lower * q[j], (k + 2) * lower * dq[j], at + coarse + 3
                lower = power
            slopes[j, n] = slope
        at -= cell
        for j in range(2, features):
            for i in range(1, j):
                total += c[at] * q[i] * q[j]
                slopes[i, n] += c[at] * dq[i] * q[j]
                slopes[j, n] += c[at] * q[i] * dq[j]
                at += 1
        value[n], slopes[0, n] = total, leading
    return value, slopes, bend


@kernel
def _accumulate(
    p: Array, low: float, high: float, fine: int, coarse: int, degree: int, targets: Array, moments: Array
) -> None:
    features, count = p.shape
    terms = 5 + 4 * degree * (features - 1) + (features - 1) * (features - 2) // 2
    columns, values, q = np.empty(terms, np.uint64), np.empty(terms), np.empty(features)
    for n in range(count):
        at, u, beyond = _cell(p[0, n], low, high, fine)
        w = _weights(u, beyond)
        for i in range(4):
            columns[i], values[i] = at + i, w[i]
        cell, u, beyond = _cell(p[0, n], low, high, coarse)
        w, at, term = _weights(u, beyond), fine + 3, 4
        for j in range(1, features):
            q[j] = p[j, n] / math.sqrt(1 + _SQUASH * p[j, n] * p[j, n])
            power, lower = p[j, n], q[j]
            for _ in range(degree):
                for i in range(4):
                    columns[term + i], values[term + i] = at + cell + i, w[i] * power
                power = lower = lower * q[j]
                at, term = at + coarse + 3, term + 4
        for j in range(2, features):
            for i in range(1, j):
                columns[term], values[term] = at, q[i] * q[j]
                at, term = at + 1, term + 1
        columns[term], values[term] = at, targets[n]
        for i in range(terms):
            row, weight = moments[columns[i]], values[i]
            for j in range(i, terms):
                row[columns[j]] += weight * values[j]
