"""A learnt feature Σᵢ φᵢ(t, xᵢ), for what no formula shows: weights that change as the coordinates' laws differ.

Each φᵢ′ is a quadratic in time and in the coordinate. It is fitted to ∇u, which the residual of a hedged path reveals
through its covariance with each step's noise. That needs no derivative of any coefficient.
"""

from dataclasses import dataclass

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.jit import kernel
from bsde_pipeline.model.elementary import log
from bsde_pipeline.solvers.pathwise.surrogate.pullback import Pullback, Slopes

POWERS = 3
MOMENTS = 5 * POWERS - 1
_EDGE = 4.0
"""Beyond this many deviations, φᵢ goes on as a straight line."""
_RIDGE = 1e-4


@dataclass(frozen=True, eq=False)
class Chart:
    """Standardised coordinates ξ: of x, or of log x where it is lognormal."""

    logged: bool
    centre: Array
    scale: Array
    precision: Array | float
    """The inverse of the noises' correlation matrix, or the correlation that all pairs share."""

    @classmethod
    def of(cls, tracks: Array, logged: bool, shared: float | None) -> "Chart":
        natural = np.log(tracks) if logged else tracks
        scale = natural.std(axis=(0, 2))
        precision: Array | float = shared or 0.0
        if shared is None:
            moves = np.concatenate(np.diff(natural, axis=0), axis=1)
            correlation = np.nan_to_num(np.corrcoef(moves))
            precision = np.linalg.inv(correlation + 0.05 * np.eye(len(scale))).round(6)
        return cls(logged, natural.mean(axis=(0, 2))[:, None], np.where(scale > 0, scale, 1.0)[:, None], precision)

    def coordinates(self, x: Array) -> tuple[Array, Array]:
        """ξ, and dx/dξ."""
        if self.logged:
            return (log(np.maximum(x, 1e-150)) - self.centre) / self.scale, x * self.scale
        return (x - self.centre) / self.scale, self.scale

    def score(self, noise: Array) -> Array:
        """For noises of variance 1: the vector whose covariance with a·noise is a."""
        if isinstance(self.precision, np.ndarray):
            return np.einsum("ij,jn->in", self.precision, noise)
        rho = min(self.precision, 0.95)
        return (noise - noise.sum(axis=0) * (rho / max(1 + (len(noise) - 1) * rho, 0.05))) / (1 - rho) if rho else noise

    def feature(self, weights: Array, x: Array) -> tuple[Array, Pullback]:
        """`weights` has shape (POWERS, d)."""
        xi, stretch = self.coordinates(x)
        value, slopes = _additive(xi, weights)

        def pullback(outer: Array) -> Slopes:
            scaled = outer[0] / stretch
            return Slopes(slopes * scaled, scaled * weights[1, :, None] / stretch)

        return value[None], pullback


@kernel
def _additive(xi: Array, weights: Array) -> tuple[Array, Array]:
    value, slopes = np.zeros(xi.shape[1]), np.empty(xi.shape)
    for i in range(xi.shape[0]):
        a, b, c = weights[0, i], weights[1, i], weights[2, i]
        for n in range(xi.shape[1]):
            held = min(max(xi[i, n], -_EDGE), _EDGE)
            slopes[i, n] = a + held * (b + held * c)
            value[n] += held * (a + held * (b / 2 + held * (c / 3))) + (xi[i, n] - held) * slopes[i, n]
    return value, slopes


@kernel
def accumulate(xi: Array, link: Array, known: Array, score: Array, residual: Array, moments: Array) -> None:
    """Add to moments of shape (MOMENTS, d), for the fit of known + residual·score to link·φ′(ξ).

    The residual's part is kept apart for two halves of the paths, whose agreement tells how much of it is noise.
    """
    half = xi.shape[1] // 2
    for i in range(xi.shape[0]):
        for part, (first, last) in enumerate(((0, half), (half, xi.shape[1]))):
            a = b = c = d = e = f = g = h = p = q = r = 0.0
            for n in range(first, last):
                held, weight = min(max(xi[i, n], -_EDGE), _EDGE), link[n] * link[n]
                square, old, new = held * held, link[n] * known[i, n], link[n] * residual[n] * score[i, n]
                a, b, c = a + weight, b + weight * held, c + weight * square
                d, e = d + weight * square * held, e + weight * square * square
                f, g, h = f + old, g + old * held, h + old * square
                p, q, r = p + new, q + new * held, r + new * square
            for row, total in enumerate((a, b, c, d, e, f, g, h)):
                moments[row, i] += total
            for row, total in enumerate((p, q, r)):
                moments[(3 + part) * POWERS - 1 + row, i] += total


def solve(moments: Array, times: Array, steps: Array) -> tuple[Array, float]:
    """The index's weights, of shape (stations, POWERS, d), from each station's moments and the length of its step.

    Also returns the share of their change that is not noise. Each power's change is shrunk by its own share.
    """
    s = (times - times[0]) / (times[-1] - times[0])
    shapes = np.stack([(1 - s) ** 2, 2 * s * (1 - s), s**2], axis=1)
    powers, size, d = np.add.outer(np.arange(POWERS), np.arange(POWERS)), 3 * POWERS, moments.shape[-1]
    gram = np.einsum("k,ka,kb,kpqi->ipaqb", steps, shapes, shapes, moments[:, powers]).reshape(d, size, size)
    sides = moments[:, 2 * POWERS - 1 :].reshape(-1, 3, POWERS, d)
    right = np.einsum("k,ka,kspi->ipas", steps, shapes, sides).reshape(d, size, 3)
    # In this basis each power is orthogonal to the lower ones, and noise has one size in every direction.
    root = np.linalg.cholesky(gram + (_RIDGE * gram[:, :1, :1] + 1e-300) * np.eye(size))
    known, one, other = np.moveaxis(np.linalg.solve(root, right).reshape(d, POWERS, 3, 3), -1, 0)
    shares = (4 * (one * other).sum(axis=(0, 2)) / (np.square(one + other).sum(axis=(0, 2)) + 1e-300)).clip(0, 1)
    found = np.linalg.solve(root.transpose(0, 2, 1), (known + shares[:, None] * (one + other)).reshape(d, size, 1))
    return np.einsum("ka,ipa->kpi", shapes, found.reshape(d, POWERS, 3)), float(shares.max())
