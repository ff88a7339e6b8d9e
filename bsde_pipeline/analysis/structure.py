"""Recognise structure in the coefficients from their values, so that formulas and functions are treated alike."""

from dataclasses import replace

import numpy as np

from bsde_pipeline.analysis.timeline import Trace
from bsde_pipeline.arrays import Array, fixed_generator
from bsde_pipeline.model.dynamics import Affine, Dynamics, SharedVariance

_ROUNDING = 1e-11
_MOST_SHARING = 20
"""Up to this dimension, a shared variance is looked for. Its step costs O(d²)."""


def recognise(dynamics: Dynamics, t: Array, x: Array, trace: Trace) -> Dynamics:
    """Add what holds at all the probes: times of shape (n,) and points of shape (d, n), spread over where paths go.

    `trace` tells of changes in the drift or σ over time, which may be too brief for any probe to meet.
    """
    if trace.varies:
        stretches = np.array([0, *trace.breaks]) + np.diff([0, *trace.breaks, dynamics.problem.horizon]) / 2
        t = np.where(np.arange(len(t)) % 2, t, np.resize(stretches, len(t)))
        return replace(dynamics, separable=_is_separable(dynamics, t, x))
    cir_axes = _cir_axes(dynamics, t, x)
    return replace(
        dynamics,
        cir_axes=cir_axes,
        shared_variance=_shared_variance(dynamics, t, x, cir_axes[0]) if len(cir_axes) == 1 < len(x) else None,
        separable=_is_separable(dynamics, t, x),
        affine=_affine(dynamics, t, x),
    )


def _same(one: Array, other: Array, size: Array | float = 0.0) -> Array:
    """Whether two arrays agree at every probe, along their last axis."""
    return (np.abs(one - other) <= _ROUNDING * (np.abs(one) + size)).all(axis=-1)


def _is_separable(dynamics: Dynamics, t: Array, x: Array) -> bool:
    diffusion = dynamics.problem.diffusion
    if len(x) == 1 or len(diffusion.shape) == 2:
        return len(x) == 1
    kept = fixed_generator().random(x.shape) < 0.5
    shuffled = np.where(kept, x, np.roll(x, 1, axis=1))
    return bool(_same(diffusion(t, x) * kept, diffusion(t, shuffled) * kept).all())


def _lines(values: Array, x: Array) -> tuple[Array, Array, Array]:
    """For each row: the level and the slope of a line in that row of x, and whether the values lie on it."""
    rows, values = np.arange(len(x)), np.broadcast_to(values, x.shape)
    low, high = x.argmin(axis=1), x.argmax(axis=1)
    slope = np.nan_to_num((values[rows, high] - values[rows, low]) / (x[rows, high] - x[rows, low]), nan=0.0)
    near = np.abs(x).argmin(axis=1)
    level = values[rows, near] - slope * x[rows, near]
    return level, slope, _same(values, level[:, None] + slope[:, None] * x, np.abs(values).mean(axis=1)[:, None])


def _cir_axes(dynamics: Dynamics, t: Array, x: Array) -> tuple[int, ...]:
    if not dynamics.root_boundaries:
        return ()
    variance = dynamics.volatility(dynamics.problem.diffusion(t, x), 1) ** 2
    linear = _lines(variance, x)[2] & _lines(dynamics.problem.drift(t, x), x)[2]
    return tuple(axis for axis, _ in dynamics.root_boundaries if linear[axis])


def _shared_variance(dynamics: Dynamics, t: Array, x: Array, axis: int) -> SharedVariance | None:
    problem, d = dynamics.problem, len(x)
    if dynamics.limits is None or dynamics.root_boundaries != ((axis, 0),) or d > _MOST_SHARING:
        return None
    boundary = float(dynamics.limits[axis, 0])
    inner = (x[axis] > boundary) & x.all(axis=0)
    if inner.sum() < len(t) / 4:
        return None
    t, x = t[inner], x[:, inner]
    v, sigma = x[axis] - boundary, problem.diffusion(t, x)
    rows = np.stack([dynamics.times(sigma, unit) / np.sqrt(v) + 0 * x for unit in dynamics.directions(1)], axis=1)
    lognormal = ~np.asarray(_same(rows, rows[..., :1]).all(axis=1))
    unit = np.where(lognormal[:, None], x, 1.0)
    rows = rows / unit[:, None]
    level, slope, linear = _lines(problem.drift(t, x) / unit, v + 0 * x)
    if not (linear.all() and _same(rows, rows[..., :1]).all()) or lognormal[axis] or slope[axis] > 0:
        return None
    scale = rows[..., 0]
    return SharedVariance(axis, boundary, level, slope - lognormal * (scale**2).sum(axis=1) / 2, lognormal, scale)


def _affine(dynamics: Dynamics, t: Array, x: Array) -> Affine | None:
    problem, (d, count) = dynamics.problem, x.shape
    rows = np.arange(d)
    level, slope, linear = _lines(problem.drift(t, x), x)
    if not linear.all():
        return None

    matrix = len(problem.diffusion.shape) == 2
    sigma = problem.diffusion(t, x)
    sigma = sigma if matrix else np.broadcast_to(sigma, x.shape)[:, None]
    sigma = np.broadcast_to(sigma, (*sigma.shape[:2], count if sigma.shape[-1] > 1 else 1))
    far = np.abs(x).argmax(axis=1)
    reference, at = sigma[rows, :, far % sigma.shape[-1]], x[rows, far][:, None]
    lognormal = ~np.asarray(_same(sigma, reference[:, :, None]).all(axis=1))
    scale = np.where(lognormal[:, None], reference / at, reference)
    if lognormal.any():
        proportional = _same(sigma, scale[:, :, None] * x[:, None]).all(axis=1)
        if not (proportional & (np.abs(level) <= _ROUNDING * np.abs(slope * at[:, 0])))[lognormal].all():
            return None

    # One vector of normals can drive correlated coordinates only if their noise fades at one rate.
    reversion = np.where(lognormal, 0.0, slope)
    if (matrix or not problem.correlation.independent) and not _same(reversion, reversion[:1]):
        return None
    scale = scale if matrix else scale[:, 0]
    variance = dynamics.volatility(scale[..., None], 1)[:, 0] ** 2
    return Affine(np.where(lognormal, 0.0, level), slope, lognormal, scale, variance)
