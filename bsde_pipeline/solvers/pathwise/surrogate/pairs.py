"""The products ξᵢξⱼ of the learnt index, which make it a full quadratic form.

All coordinates' slopes are regressed on the same (1, ξ), so a sample costs d², and not the d⁴ of a fit to values.
"""

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.matrices import product

BLOCKS = 5
"""Of d rows each, in the moments: the products with ξ of link²·ξ and link²·ξ², and of link times the three sides."""
_PATHS_PER_ENTRY = 3
_MOST_COORDINATES = 128
"""Beyond this, a pass's moments would take hundreds of megabytes in each task."""
_RIDGE = 1e-6


def are_learnable(d: int, paths: int) -> bool:
    """Whether so many paths can tell a d × d matrix from their noise."""
    return d <= _MOST_COORDINATES and paths >= _PATHS_PER_ENTRY * d * d


def accumulate(held: Array, link: Array, known: Array, score: Array, residual: Array, moments: Array) -> None:
    """Add to moments of shape (BLOCKS·d, d). The arguments are those of the index's own moments."""
    d, half = len(held), held.shape[1] // 2
    weighted = held * link
    across, scaled = weighted.T.copy(), score * residual
    moments[: 3 * d] += product(np.concatenate([weighted, weighted * held, known]), across)
    moments[3 * d : 4 * d] += product(scaled[:, :half], across[:half])
    moments[4 * d :] += product(scaled[:, half:], across[half:])


def solve(sums: Array, sides: Array, moments: Array, shapes: Array, steps: Array) -> tuple[Array, Array, Array]:
    """The symmetric matrices that best give the known slopes and their change, for each shape in time.

    `sums` holds each station's sums of link² and of link²·ξ, of shape (stations, 2, d), and `sides` those of link times
    the known slopes and the two halves of the residuals' part. Also returns the share of each shape's change that is
    not noise, by which it has been shrunk.
    """
    d, count = moments.shape[-1], shapes.shape[1]
    mass, means = sums[:, 0, :1, None] + 1e-300, sums[:, 1, None, :]
    # Each station has a constant slope of its own, which is eliminated.
    spreads = moments[:, :d] - means.transpose(0, 2, 1) * means / mass
    right = moments[:, 2 * d :] - sides.reshape(-1, 3 * d, 1) * means / mass
    # Shapes that are orthogonal over the cloud have independent noises.
    weight = np.sqrt(steps * np.trace(spreads, axis1=1, axis2=2).clip(0))
    turn = np.linalg.pinv(np.linalg.qr(shapes * weight[:, None], mode="r"))
    shapes = shapes @ turn
    gram = np.einsum("kab,kij->aibj", np.einsum("k,ka,kb->kab", steps, shapes, shapes), spreads).reshape(count * d, -1)
    right = np.einsum("ka,kij->aji", steps[:, None] * shapes, right).reshape(count * d, -1)
    found = np.linalg.solve(gram + (_RIDGE * gram.diagonal().mean() + 1e-300) * np.eye(len(gram)), right)
    found = found.reshape(count, d, 3, d).transpose(2, 0, 1, 3)
    known, one, other = (found + found.swapaxes(2, 3)) / 2
    first, second = ((part * (1 - np.eye(d))) @ gram[:d, :d] for part in (one, other))
    agreed, whole = (np.einsum("aij,aji->a", *pair) for pair in ((4 * first, second), (first + second, first + second)))
    shares = (agreed / (whole + 1e-300)).clip(0, 1)
    change = shares[:, None, None] * (one + other)
    return np.einsum("ab,bij->aij", turn, known + change), np.einsum("ab,bij->aij", turn, change), shares
