"""One step of a path. None needs a derivative of a coefficient.

Each takes t, dt, x of shape (d, *batch) and standard normals of shape (width, *batch), which all broadcast. What does
not depend on the normals is therefore computed once for all the samples that share it.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array, Time, column
from bsde_pipeline.model.dynamics import Dynamics

_ALMOST = 1 - 1e-4
"""A step reads coefficients just inside its ends, since one may be discontinuous exactly there."""
_MOST_COLUMNS = 12
"""Above this dimension, a diagonal diffusion takes the step whose cost is O(d)."""


class PathScheme(NamedTuple):
    step: Callable[[Dynamics, Time, Time, Array, Array], Array]
    width: int
    """Normals per step. The first d drive the increment of the Brownian motion."""
    areas: int = 0
    """How many of the normals, counted from the last, stand for Lévy areas."""


def scheme_for(dynamics: Dynamics, scheme: str) -> PathScheme:
    problem = dynamics.problem
    d = problem.dimension
    if scheme != "weak2":
        return PathScheme({"euler": _euler, "exact": _exact}[scheme], d)
    if dynamics.separable or "x" not in problem.diffusion.uses:
        return PathScheme(_separable, d)
    if d > _MOST_COLUMNS and problem.correlation.independent and len(problem.diffusion.shape) < 2:
        return PathScheme(_trapezoidal, 2 * d)
    return PathScheme(_general, d * (d + 1) // 2, d * (d - 1) // 2)


def _start(t: Time, dt: Time) -> Time:
    return t + (1 - _ALMOST) * float(np.max(dt))


def _euler(dynamics: Dynamics, t: Time, dt: Time, x: Array, normals: Array) -> Array:
    """Weak order 1."""
    increment = dynamics.problem.correlation.mix(normals) * np.sqrt(dt)
    return x + dynamics.drift(_start(t, dt), x) * dt + dynamics.times(dynamics.diffusion(_start(t, dt), x), increment)


def _exact(dynamics: Dynamics, t: Time, dt: Time, x: Array, normals: Array) -> Array:
    """Brownian, Ornstein–Uhlenbeck and lognormal coordinates, drawn from their own laws."""
    law = dynamics.affine
    assert law is not None
    level, slope, lognormal = (column(parameter, x.ndim) for parameter in (law.level, law.slope, law.lognormal))
    noise = dynamics.times(column(law.scale, law.scale.ndim + x.ndim - 1), dynamics.problem.correlation.mix(normals))
    if not (law.lognormal.any() or law.slope.any()):
        return (x + level * dt if law.level.any() else x) + noise * np.sqrt(dt)
    geometric = gaussian = x
    if law.lognormal.all():
        return x * np.exp((slope - column(law.variance, x.ndim) / 2) * dt + noise * np.sqrt(dt))
    if law.lognormal.any():
        exponent = (slope - column(law.variance, x.ndim) / 2) * dt + noise * np.sqrt(dt)
        geometric = x * np.exp(exponent * lognormal)
    gaussian = x + (level + slope * x) * (dt * growth_ratio(slope * dt))
    gaussian = gaussian + noise * np.sqrt(dt * growth_ratio(2 * slope * dt))
    return np.where(lognormal, geometric, gaussian) if law.lognormal.any() else gaussian


def growth_ratio(exponent: Array) -> Array:
    """(eᶻ - 1)/z, which is 1 at 0."""
    exponent = exponent + 1e-200
    return np.expm1(exponent) / exponent


def _heun(dynamics: Dynamics, t: Time, dt: Time, x: Array, drift: Array, plain: Array, noise: Array) -> Array:
    """Finish a second-order step: the drift is averaged between x and an Euler guess, whose noise is `plain`."""
    if dynamics.problem.drift.uses:
        drift = (drift + dynamics.drift(t + _ALMOST * dt, dynamics.confine(x + drift * dt + plain))) * 0.5
    return x + drift * dt + noise


def _separable(dynamics: Dynamics, t: Time, dt: Time, x: Array, normals: Array) -> Array:
    """Platen's explicit scheme of weak order 2, for coordinates that each have a σ of their own."""
    root, drift = np.sqrt(dt), dynamics.drift(_start(t, dt), x)
    mixed = dynamics.problem.correlation.mix(normals)
    if "x" not in dynamics.problem.diffusion.uses:
        plain = dynamics.times(dynamics.diffusion(t + dt / 2, x), mixed * root)
        return _heun(dynamics, t, dt, x, drift, plain, plain)
    middle = dynamics.confine(x + drift * (dt / 2) + 0 * root)
    sigma = dynamics.diffusion(t + dt / 2, middle)
    up, down = (dynamics.diffusion(t + dt / 2, dynamics.confine(middle + sigma * (way * root))) for way in (1, -1))
    noise = (up + down + 2 * sigma) * (mixed * (root / 4)) + (up - down) * ((mixed * mixed - 1) * (root / 4))
    return _heun(dynamics, t, dt, x, drift, sigma * (mixed * root), noise)


def _general(dynamics: Dynamics, t: Time, dt: Time, x: Array, normals: Array) -> Array:
    """Platen's explicit scheme of weak order 2 for any σ. It evaluates σ 2d + 1 times.

    The normals after the first d stand for the Lévy areas, without which the order would drop to 1.
    """
    d, mix = len(x), dynamics.problem.correlation.mix
    root, drift, own = np.sqrt(dt), dynamics.drift(_start(t, dt), x), normals[: len(x)]
    iterated = own[:, None] * own  # twice the iterated integrals, over dt
    iterated[range(d), range(d)] -= 1
    for (i, j), area in zip(itertools.combinations(range(d), 2), normals[d:], strict=True):
        iterated[i, j] += area
        iterated[j, i] -= area
    middle = dynamics.confine(x + drift * (dt / 2))
    sigma = dynamics.diffusion(t + dt / 2, middle)
    averaged, noise = (4 - 2 * d) * sigma, np.zeros(())
    for direction, integrals in zip(dynamics.directions(x.ndim - 1), iterated, strict=True):
        shift = dynamics.times(sigma * root, direction)
        up = dynamics.diffusion(t + dt / 2, dynamics.confine(middle + shift))
        down = dynamics.diffusion(t + dt / 2, dynamics.confine(middle - shift))
        averaged = averaged + (up + down)
        noise = noise + dynamics.times(up - down, mix(integrals) * (root / 4))
    increment = mix(own) * root
    noise = noise + dynamics.times(averaged, increment / 4)
    return _heun(dynamics, t, dt, x, drift, dynamics.times(sigma, increment), noise)


def _trapezoidal(dynamics: Dynamics, t: Time, dt: Time, x: Array, normals: Array) -> Array:
    """Anderson and Mattingly's weak trapezoidal scheme, of order 2 for an uncorrelated diagonal σ. It costs O(d)."""
    total, bridge = normals[: len(x)], normals[len(x) :]
    drift, sigma = dynamics.drift(_start(t, dt), x), dynamics.diffusion(_start(t, dt), x)
    half = x + drift * (dt / 2) + sigma * ((total + bridge) * (np.sqrt(dt) / 2))
    inside = dynamics.confine(half.copy())
    later_drift, later_sigma = dynamics.drift(t + dt / 2, inside), dynamics.diffusion(t + dt / 2, inside)
    spread = np.copysign(np.sqrt(np.maximum(2 * later_sigma**2 - sigma**2, 0)), later_sigma)
    return half + (2 * later_drift - drift) * (dt / 2) + spread * ((total - bridge) * (np.sqrt(dt) / 2))
