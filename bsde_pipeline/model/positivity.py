"""Steps next to a square-root boundary, and of Cox–Ingersoll–Ross (CIR) processes, by Andersen's QE draw.

Clipping a step at the boundary would shift its mean, and cut the order to 1 or less when paths can touch the boundary.
"""

import numpy as np
from scipy.special import log_ndtr

from bsde_pipeline.arrays import Array, Time, column
from bsde_pipeline.model.dynamics import Dynamics
from bsde_pipeline.model.path_schemes import growth_ratio

_NEAR = 3
"""The distance from a boundary, in standard deviations of one step, within which the QE draw is used. Further out the
usual step is safe, and has the truer skew."""


def redraw_near_boundaries(dynamics: Dynamics, t: Time, dt: Time, x: Array, normals: Array, moved: Array) -> None:
    """Overwrite the coordinates of `moved` whose step from x is close to a boundary, or that are CIR processes."""
    assert dynamics.limits is not None
    t, x = t + dt / 2, x + 0 * np.asarray(dt)

    def drift(at: Array) -> Array:
        return np.broadcast_to(dynamics.drift(t, at), x.shape)

    def volatility(sigma: Array) -> Array:
        return np.broadcast_to(dynamics.volatility(sigma, x.ndim - 1), x.shape)

    drift_now, before = drift(x), volatility(dynamics.diffusion(t, x))
    mean = x + (drift_now + drift(dynamics.confine(x + drift_now * dt))) * (dt / 2)
    axes = sorted({axis for axis, _ in dynamics.root_boundaries})
    rooted = np.array([[(axis, side) in dynamics.root_boundaries for side in (0, 1)] for axis in axes])
    low, high = (column(row, x.ndim) for row in np.where(rooted, dynamics.limits[axes], [-np.inf, np.inf]).T)
    below = x[axes] - low < high - x[axes]  # Between two boundaries, the nearer one counts.
    boundary, inward = np.where(below, low, high), np.where(below, 1.0, -1.0)
    # With the drift's slope, the mean and the variance are exact for a CIR process.
    nudge = inward * 1e-3 * (np.abs(x[axes] - boundary) + np.abs(drift_now[axes]) * dt + 1e-200)
    is_cir, exponent = np.isin(axes, dynamics.cir_axes), np.empty(nudge.shape)
    for rows in [np.flatnonzero(is_cir)] * bool(is_cir.any()) + list(np.flatnonzero(~is_cir)[:, None]):
        own, nudged = np.take(axes, rows), x.copy()  # No CIR process feels another, so one nudge serves them all.
        nudged[own] += nudge[rows]
        exponent[rows] = (drift(dynamics.confine(nudged))[own] - drift_now[own]) * dt / nudge[rows]
    growth = growth_ratio(exponent)
    mean[axes] += drift_now[axes] * dt * (growth - 1 - exponent / 2)
    sigma = dynamics.diffusion(t, dynamics.confine(mean))
    after, room = volatility(sigma)[axes], inward * (mean[axes] - boundary)
    variance = (after**2 + (1 + exponent * growth) * before[axes] ** 2) * growth * (dt / 2)
    ratio = np.maximum(variance / (room**2 + 1e-200), 1e-30)
    z = dynamics.problem.correlation.mix(normals[: len(x)])
    plain = len(dynamics.problem.diffusion.shape) < 2 and sigma.min() >= 0
    z = z[axes] if plain else dynamics.times(sigma, z)[axes] / (after + 1e-200)
    near = column(is_cir, x.ndim) | (ratio > _NEAR**-2)
    moved[axes] = np.where(near, boundary + inward * room * _unit_mean(dynamics, ratio, inward * z), moved[axes])


def shared_variance_step(dynamics: Dynamics, t: Time, dt: Time, x: Array, normals: Array) -> Array:
    """Andersen's step for Heston's structure: draw v, then the other coordinates given v's integral and increment."""
    law = dynamics.shared_variance
    assert law is not None
    axis, own = law.axis, law.scale[law.axis]
    inflow, rate, spread = law.level[axis], law.slope[axis], float(np.square(own).sum())
    v, exponent = x[axis] - law.boundary, np.asarray(rate * dt)
    growth = dt * growth_ratio(exponent)
    mean = v + (inflow + rate * v) * growth
    variance = spread * growth * (v * (1 + rate * growth) + inflow * growth / 2)
    if (
        dynamics.polynomial_draws
    ):  # A reflection makes the first normal v's, so that a rule's symmetries hold for the rest.
        mirror = own / np.sqrt(spread) - np.eye(len(own))[0]
        mirror *= np.sqrt(2 / (np.square(mirror).sum() + 1e-200))
        normals = normals - column(mirror, normals.ndim) * np.einsum("j,j...->...", mirror, normals)
    z = np.einsum("j,j...->...", own / np.sqrt(spread), normals)
    surprise = mean * (_unit_mean(dynamics, np.maximum(variance / (mean**2 + 1e-200), 1e-30), z) - 1)
    # The integral has its exact mean, by a series where the closed form cancels, and the trapezoid's noise.
    bend = np.where(exponent > -1e-4, 0.5 + exponent / 6, (growth_ratio(exponent) - 1) / np.minimum(exponent, -1e-4))
    integral = np.maximum(v * growth + inflow * dt * dt * bend + surprise * (dt / 2), 0)
    martingale, root = surprise * (1 - exponent / 2), np.sqrt(integral)
    moved = np.empty((len(x), *surprise.shape))
    for row, scale in enumerate(law.scale):
        if row == axis:
            moved[row] = law.boundary + mean + surprise
            continue
        share = (scale * own).sum() / spread
        rest = np.einsum("j,j...->...", scale - share * own, normals)
        change = law.level[row] * dt + law.slope[row] * integral + share * martingale + root * rest
        moved[row] = x[row] * np.exp(change) if law.lognormal[row] else x[row] + change
    return moved


def _unit_mean(dynamics: Dynamics, variance: Array, z: Array) -> Array:
    """A non-negative variable with mean 1 and this variance, as a function of a standard normal.

    It is a shifted square, up to a variance of 2 at the most. Beyond Andersen's 1.5 it is his exponential with an atom
    at 0; or, as a polynomial, a blend of z² and z⁴/3, whose variance is 2 + 4w + 14w²/3 for a weight w up to 1.
    """
    switch = 2.0 if dynamics.polynomial_draws else 1.5
    inverse = 2 / np.minimum(variance, switch)
    shift = inverse - 1 + np.sqrt(inverse * (inverse - 1))
    draw = (np.sqrt(shift) + z) ** 2 / (1 + shift)
    if not (wide := variance > switch).any():
        return draw
    if dynamics.polynomial_draws:
        weight = np.minimum((np.sqrt(1 + 7 / 6 * np.maximum(variance - 2, 0)) - 1) * (3 / 7), 1)
        return draw * (1 + weight * (z * z / 3 - 1))
    scale = (variance + 1) / 2
    np.copyto(draw, np.maximum(-np.log(scale) - log_ndtr(-z), 0) * scale, where=wide)
    return draw
