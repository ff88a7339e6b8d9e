"""Move an aim towards the law of weighted paths, by as much as their noise allows."""

from dataclasses import replace

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.solvers.pathwise.sampling.guide import Aim, Projection, whitening_of

_KINSHIP = 4.0
"""The factor on the noise of a search's particles, which have common ancestors."""
_DOUBT = 2.0
"""The factor on the noise of a detour. Most problems need none."""
_LEAST_VARIANCE = 1e-14


def noise_of(wanted: Array, drawn: Array | None = None) -> float:
    """One over the effective number of paths behind the gap between two weighted means."""
    wanted = wanted / wanted.sum()
    return _KINSHIP * float(wanted @ wanted) if drawn is None else float(np.square(wanted - drawn / drawn.sum()).sum())


def matched(aim: Aim, points: Array, wanted: Array, drawn: Array | None = None) -> Aim:
    """The aim for paths that are to have the mean and the covariance of `points` under the weights `wanted`.

    Under the weights `drawn`, the points have the law that the aim gives them now. Only the gap between the two laws
    moves it, so their common noise and the linearisation's error cancel. Without them, that law is the aim itself.

    Each half of the points gives the axes along which the other's variances are measured (Lam, 2016). The noise in a
    covariance then grows with d, and not with d².
    """
    whitening, colouring = whitening_of(aim.covariance)
    s, wanted = whitening @ (points - aim.mean[:, None]), wanted / wanted.sum()
    drawn = None if drawn is None else drawn / drawn.sum()
    noise = noise_of(wanted, drawn)
    target, reached = s @ wanted, np.zeros(len(s)) if drawn is None else s @ drawn
    middle = np.clip(np.searchsorted(np.cumsum(wanted), 0.5), 1, len(wanted) - 1)
    halves = [
        (
            _spread(s[:, own], target, wanted[own]),
            np.eye(len(s)) if drawn is None else _spread(s[:, own], reached, drawn[own]),
        )
        for own in np.split(np.arange(len(wanted)), [middle])
    ]
    covariance = np.zeros((len(s), len(s)))
    for (spread, achieved), measured in zip(halves, reversed(halves), strict=True):
        axes = np.linalg.eigh(spread - achieved)[1]
        there, here = (np.maximum(np.einsum("ik,ik->k", axes, own @ axes), _LEAST_VARIANCE) for own in measured)
        ratios, level = there / here, np.mean(there / here)
        ratios = level + (ratios - level) * _kept(np.log(ratios / level), 4 * noise)
        covariance += axes * ratios @ axes.T / 2
    root = np.linalg.cholesky(covariance)
    shift = (target - reached) * _kept(np.linalg.solve(root, target - reached), noise)
    root = colouring @ root
    return replace(aim, mean=aim.mean + colouring @ shift, covariance=root @ root.T)


def diverted(aim: Aim, projection: Projection, gap: Array, noise: float, times: Array) -> Aim:
    """The aim with a detour that makes up a gap in the drifts, as far as that is neither noise nor the aim's own work.

    `gap` has the shape of the detour, and `noise` is one over the effective number of paths behind it.
    """
    root, loadings = np.sqrt(times[1] - times[0]), projection.loadings
    reached = int(np.searchsorted(times, aim.time or 0, side="right")) - 1
    if len(loadings) < reached:  # One step leads to the horizon, and nothing counts on the way.
        return aim
    direct = np.hstack(list(loadings.reshape(reached, -1, *loadings.shape[1:]).sum(axis=1))).T
    direct = direct @ whitening_of(projection.covariance)[0].T
    normals = (aim.detour + gap)[:reached].ravel() * root
    normals -= direct @ np.linalg.lstsq(direct, normals)[0]
    detour = np.zeros(gap.shape)
    detour[:reached] = normals.reshape(reached, -1) * (_kept(normals, _DOUBT * noise) / root)
    return replace(aim, detour=detour)


def _spread(s: Array, mean: Array, weights: Array) -> Array:
    return np.asarray((s - mean[:, None]) * (weights / (weights.sum() + 1e-300)) @ (s - mean[:, None]).T)


def _kept(values: Array, variance: float) -> float:
    """James and Stein's factor on values whose noise has this variance."""
    return max(1 - variance * max(len(values) - 2, 0) / (values @ values + 1e-300), 0.0)
