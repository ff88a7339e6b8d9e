"""A learnt feature Σᵢ φᵢ(t, xᵢ) + Σᵢⱼ Hᵢⱼ(t) xᵢxⱼ/2, for what no formula shows.

Each φᵢ′ is a quadratic in the coordinate, and all weights are polynomials in the root of the time left. They are fitted
to ∇u, which the residual of a hedged path reveals through its covariance with each step's noise. That needs no
derivative of any coefficient. H has no diagonal, and is left out unless the paths show it.
"""

from dataclasses import dataclass

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.jit import kernel
from bsde_pipeline.matrices import product
from bsde_pipeline.model.elementary import dot, log
from bsde_pipeline.model.motion import Motion
from bsde_pipeline.solvers.pathwise.surrogate import pairs
from bsde_pipeline.solvers.pathwise.surrogate.pullback import Products, Pullback, Slopes

POWERS = 3
_MOMENTS = 5 * POWERS - 1
WORTH_LEARNING = 0.5
"""The index, or its H, is left out if less than this share of its first fit is signal."""
_DEGREES = (2, 4)
"""In time: without H, and with it. The solutions of Riccati's equation change fast near the horizon."""
_LAST_SHARE = 0.1
"""Of the duration. It is added to the time left, whose root would be too steep at the horizon."""
_EDGE, _STEERED_EDGE = 4.0, 64.0
"""Beyond this many deviations of the pilot paths, the index goes on as a plane. Steered paths may go far from those."""
_RIDGE, _CORRELATION_RIDGE = 1e-7, 0.01


@dataclass(frozen=True, eq=False)
class Chart:
    """Standardised coordinates ξ: of x, or of log x where it is lognormal."""

    logged: bool
    centre: Array
    scale: Array
    precision: Array | float
    """The inverse of the noises' correlation matrix, or the correlation that all pairs share."""
    edge: float = _EDGE

    @classmethod
    def of(cls, tracks: Array, logged: bool, motion: Motion, steered: bool = False) -> "Chart":
        full = len(motion.dynamics.problem.diffusion.shape) == 2
        shared = None if full else motion.shared_correlation
        natural = np.log(tracks) if logged else tracks
        scale = natural.std(axis=(0, 2))
        precision: Array | float = shared or 0.0
        if shared is None:
            moves = np.concatenate(np.diff(natural, axis=0), axis=1)
            correlation = np.nan_to_num(np.corrcoef(moves))
            precision = np.linalg.inv(correlation + _CORRELATION_RIDGE * np.eye(len(scale))).round(6)
        centre, scale = natural.mean(axis=(0, 2))[:, None], np.where(scale > 0, scale, 1.0)[:, None]
        return cls(logged, centre, scale, precision, _STEERED_EDGE if steered else _EDGE)

    def coordinates(self, x: Array) -> tuple[Array, Array]:
        """ξ, and dx/dξ."""
        return ((log(np.maximum(x, 1e-150)) if self.logged else x) - self.centre) / self.scale, self.stretch(x)

    def held(self, xi: Array) -> Array:
        return xi.clip(-self.edge, self.edge)

    def stretch(self, x: Array) -> Array:
        return x * self.scale if self.logged else self.scale

    def score(self, noise: Array) -> Array:
        """For noises of variance 1: the vector whose covariance with a·noise is a."""
        if isinstance(self.precision, np.ndarray):
            return product(self.precision, noise)
        rho = min(self.precision, 0.95)
        return (noise - noise.sum(axis=0) * (rho / max(1 + (len(noise) - 1) * rho, 0.05))) / (1 - rho) if rho else noise

    def feature(self, weights: Array, x: Array) -> tuple[Array, Pullback]:
        """`weights` has shape (POWERS, d), or the d rows of H below those."""
        xi, stretch = self.coordinates(x)
        value, slopes = _additive(xi, weights, self.edge)
        if len(form := weights[POWERS:]):
            held = self.held(xi)
            mixed = product(form, held)
            value, slopes = value + dot(xi - held / 2, mixed), slopes + mixed

        def pullback(outer: Array) -> Slopes:
            scaled = outer[0] / stretch
            products = Products(form / (stretch * stretch.T), outer[0]) if len(form) and not self.logged else None
            return Slopes(slopes * scaled, scaled * weights[1, :, None] / stretch, products)

        return value[None], pullback


@kernel
def _additive(xi: Array, weights: Array, edge: float) -> tuple[Array, Array]:
    value, slopes = np.zeros(xi.shape[1]), np.empty(xi.shape)
    for i in range(xi.shape[0]):
        a, b, c = weights[0, i], weights[1, i], weights[2, i]
        for n in range(xi.shape[1]):
            held = min(max(xi[i, n], -edge), edge)
            slopes[i, n] = a + held * (b + held * c)
            value[n] += held * (a + held * (b / 2 + held * (c / 3))) + (xi[i, n] - held) * slopes[i, n]
    return value, slopes


def moment_rows(d: int, paths: int) -> int:
    """The rows of a station's moments, each of d numbers, in a fit to so many paths."""
    return _MOMENTS + pairs.BLOCKS * d * pairs.are_learnable(d, paths)


def accumulate(xi: Array, link: Array, known: Array, score: Array, residual: Array, moments: Array) -> None:
    """Add to a station's moments, for the fit of known + residual·score to link·φ′(ξ). ξ is held to the edge.

    The residual's part is kept apart for two halves of the paths, whose agreement tells how much of it is noise.
    """
    _accumulate(xi, link, known, score, residual, moments)
    if len(moments) > _MOMENTS:
        pairs.accumulate(xi, link, known, score, residual, moments[_MOMENTS:])


@kernel
def _accumulate(xi: Array, link: Array, known: Array, score: Array, residual: Array, moments: Array) -> None:
    half = xi.shape[1] // 2
    for i in range(xi.shape[0]):
        for part, (first, last) in enumerate(((0, half), (half, xi.shape[1]))):
            a = b = c = d = e = f = g = h = p = q = r = 0.0
            for n in range(first, last):
                held, weight = xi[i, n], link[n] * link[n]
                square, old, new = held * held, link[n] * known[i, n], link[n] * residual[n] * score[i, n]
                a, b, c = a + weight, b + weight * held, c + weight * square
                d, e = d + weight * square * held, e + weight * square * square
                f, g, h = f + old, g + old * held, h + old * square
                p, q, r = p + new, q + new * held, r + new * square
            for row, total in enumerate((a, b, c, d, e, f, g, h)):
                moments[row, i] += total
            for row, total in enumerate((p, q, r)):
                moments[(3 + part) * POWERS - 1 + row, i] += total


def solve(moments: Array, times: Array, steps: Array, paired: bool) -> tuple[Array, float]:
    """The index's weights at each station, from each station's moments and the length of its step.

    A step's noise tells of the slopes at its end. `paired` tells that the index has an H already. Also returns the
    share of the weights' change that is not noise.
    """

    def shapes(at: Array, degree: int) -> Array:
        left = (times[-1] - at) / (times[-1] - times[0])
        return np.asarray(np.polynomial.legendre.legvander(2 * np.sqrt(left + _LAST_SHARE) - 1, degree))

    d, degree = moments.shape[-1], _DEGREES[1]
    sums, sides = moments[:, : 2 * POWERS - 1], moments[:, 2 * POWERS - 1 : _MOMENTS].reshape(len(times), 3, POWERS, -1)
    if moments.shape[1] > _MOMENTS:
        ends, products = shapes(times + steps, degree), moments[:, _MOMENTS:]
        whole, change, shares = pairs.solve(sums[:, :2], sides[:, :, 0], products, ends, steps)
        if paired or shares[0] > WORTH_LEARNING:
            form = whole * (1 - np.eye(d))
            # What is left for the φᵢ has the change of H among its known slopes.
            crossed = np.stack([sums[:, 1:2].repeat(d, axis=1), products[:, :d], products[:, d : 2 * d]], axis=1)
            of_form, of_change = (
                np.einsum("kij,kpij->kpi", np.einsum("ka,aij->kij", ends, part), crossed) for part in (form, change)
            )
            sides = sides + np.stack([of_change - of_form, -of_change / 2, -of_change / 2], axis=1)
            own, share = _additive_weights(sums, sides, ends, steps)
            return np.einsum("ka,api->kpi", shapes(times, degree), np.hstack([own, form])), max(share, shares[0])
    own, share = _additive_weights(sums, sides, shapes(times + steps, _DEGREES[0]), steps)
    return np.einsum("ka,api->kpi", shapes(times, _DEGREES[0]), own), share


def _additive_weights(sums: Array, sides: Array, shapes: Array, steps: Array) -> tuple[Array, float]:
    """Of shape (shapes, POWERS, d). Each power's change is shrunk by its own share of signal."""
    powers, count, d = np.add.outer(np.arange(POWERS), np.arange(POWERS)), shapes.shape[1], sums.shape[-1]
    size = count * POWERS
    gram = np.einsum("k,ka,kb,kpqi->ipaqb", steps, shapes, shapes, sums[:, powers]).reshape(d, size, size)
    right = np.einsum("k,ka,kspi->ipas", steps, shapes, sides).reshape(d, size, 3)
    # In this basis each power is orthogonal to the lower ones, and noise has one size in every direction.
    root = np.linalg.cholesky(gram + (_RIDGE * gram[:, :1, :1] + 1e-300) * np.eye(size))
    known, one, other = np.moveaxis(np.linalg.solve(root, right).reshape(d, POWERS, count, 3), -1, 0)
    shares = (4 * (one * other).sum(axis=(0, 2)) / (np.square(one + other).sum(axis=(0, 2)) + 1e-300)).clip(0, 1)
    found = np.linalg.solve(root.transpose(0, 2, 1), (known + shares[:, None] * (one + other)).reshape(d, size, 1))
    return found.reshape(d, POWERS, count).T, float(shares.max())
