"""A system's ODE along pilot paths: how large each unknown is, and how much of it reaches the others."""

import numpy as np

from bsde_pipeline.arrays import Array, significant
from bsde_pipeline.solvers.pathwise.coupled.reactions import Reactions, exponentials, times

_PROBES = 64
_MOST_EXPONENT = 10.0
"""Of one interval of the pilot's flows."""


def mean_flow(reactions: Reactions, moments: Array, tracks: Array, y: Array) -> tuple[Array, Array]:
    """Solve dy/ds = the mean of f along the tracks, backwards from y of shape (m,). It rests where it would blow up.

    Returns y at each time, and for each interval the coupling: the mean ∂f/∂y, with absolute values off the diagonal.
    """
    levels, couplings, h, off = [y], [], moments[1] - moments[0], 1 - np.eye(len(y))[..., None]
    for t, x in zip(moments[:0:-1] - h / 2, tracks[:0:-1, :, :_PROBES], strict=True):
        for _ in range(4):
            found = reactions.tangents(t, x, y[:, None] + 0 * x[0], [np.zeros(x.shape)] * len(y))
            exponent = found.rates.mean(axis=-1, keepdims=True) * (h / 4)
            exponent = np.where(off, exponent, np.minimum(exponent, 1))
            moved = (
                y + times(exponentials(exponent, reactions.sizes)[1], found.value.mean(axis=1)[:, None])[:, 0] * h / 4
            )
            y = moved if (np.abs(moved) < 1e30 * reactions.sizes).all() else y
        levels.append(y)
        couplings.append(np.where(off, np.abs(found.rates), found.rates).mean(axis=-1))
    return np.array(levels[::-1]), np.array(couplings[::-1])


def passed_on(couplings: Array, h: float, sizes: Array) -> Array:
    """Shape (intervals, m, m): bounds on the change of u at the start by a change of u at the end of each interval."""
    found = [np.eye(len(sizes))]
    for coupling in couplings:
        exponent = coupling * h
        np.fill_diagonal(exponent, np.minimum(np.diag(exponent), _MOST_EXPONENT))
        growth = np.nan_to_num(exponentials(exponent[..., None], sizes)[0][..., 0], nan=1e30).clip(0, 1e30)
        found.append(np.einsum("ki,ij->kj", found[-1], growth).clip(max=1e100))
    return np.array(found[1:])


def sizes_of(
    reactions: Reactions, moments: Array, tracks: Array, payoffs: Array, levels: Array, couplings: Array
) -> Array:
    """The scale of each unknown: of its g, of its mean flow, or of what its driver adds at the horizon."""
    x, duration = tracks[-1][:, :256], moments[-1] - moments[0]
    found = reactions.tangents(moments[-1], x, payoffs[:, :256], [np.zeros(x.shape)] * len(payoffs))
    stiffness = np.abs(np.einsum("kkn->kn", found.rates)).mean(axis=1)
    added = np.abs(np.nan_to_num(found.value, posinf=0, neginf=0)).mean(axis=1) * duration / (1 + stiffness * duration)
    sizes = np.max([np.abs(payoffs).mean(axis=1), np.abs(levels).max(axis=0), added], axis=0)
    inherited = np.einsum("tkj,j->tk", passed_on(couplings, moments[1] - moments[0], reactions.sizes), sizes).max(
        axis=0
    )
    return np.array([significant(own or other or 1.0) for own, other in zip(sizes, inherited, strict=True)])


def importance_of(couplings: Array, h: float, sizes: Array) -> Array:
    """The sizes, as the coupling passes them on. Where it is fast this is its Perron vector, and with any other the
    weights of paths that often change their group would spread without bound."""
    passed = np.einsum(
        "tkj,j->tk", passed_on(np.broadcast_to(couplings.mean(axis=0), couplings.shape), h, sizes), sizes
    )
    shares = (passed / sizes / ((passed / sizes).max(axis=1, keepdims=True) + 1e-300)).mean(axis=0)
    return np.asarray(sizes * np.maximum(shares, 1e-3))
