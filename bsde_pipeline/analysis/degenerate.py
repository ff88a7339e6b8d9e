"""Find the faces that paths never cross: σ vanishes on them and the drift does not point out."""

from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array, fixed_generator
from bsde_pipeline.model.dynamics import Dynamics

_PROBES = 16
_ONE_BY_ONE = 12
"""In a higher dimension all axes are scanned at once, which is exact when the coordinates do not interact."""
_DISTANCES = 2.0 ** np.arange(-12, 20, 0.25)  # in widths of the starting box
_FAR_DEVIATIONS = 8
_PEAK = 1.5
"""A maximum of σ this far above its values in the box may be a pole."""
_GROWTH = 1.2
"""A coefficient that grows by this factor over the last factor of 100 in the distance is singular."""


class DegenerateBoundaries(NamedTuple):
    """Each has shape (d, 2), for the lower and the upper side of each axis."""

    position: Array  # ±inf where there is none
    root: Array  # σ vanishes more slowly than the distance, so paths may touch the boundary
    void: Array  # the coefficients cease to exist there, though nothing holds paths back
    singular: Array  # they grow without bound towards it, or σ vanishes and the drift points out

    @property
    def lognormal(self) -> Array:
        """For each axis, whether σ grows in proportion to the distance from a boundary below."""
        below, above = self.position.T
        return np.isfinite(below) & np.isinf(above) & ~(self.root | self.void)[:, 0]


def cross_section(dynamics: Dynamics, box: Array, positions: Array) -> tuple[Array, Array]:
    """The volatility and the drift along each axis, with that coordinate at `positions` of shape (d, m).

    Both have shape (d, m, probes): time and the other coordinates are drawn from the horizon and the box.
    """
    problem, (d, count) = dynamics.problem, positions.shape
    rng, probes = fixed_generator(), _PROBES if d <= _ONE_BY_ONE else 3
    t = np.linspace(0, problem.horizon, probes)
    others = rng.uniform(box[:, :1, None], box[:, 1:, None], (d, 1, probes))
    volatility, drift = np.empty((2, d, count, probes))
    for axes in range(d) if d <= _ONE_BY_ONE else [slice(None)]:
        x = np.repeat(others, count, axis=1)
        x[axes] = positions[axes, :, None]
        volatility[axes] = np.broadcast_to(dynamics.volatility(problem.diffusion(t, x), 2), x.shape)[axes]
        drift[axes] = np.broadcast_to(problem.drift(t, x), x.shape)[axes]
    return volatility, drift


def find_degenerate(dynamics: Dynamics, box: Array) -> DegenerateBoundaries:
    """The nearest boundary on or beyond each face of a box of shape (d, 2)."""
    sides = [_scan(dynamics, box, side) for side in (0, 1)]
    return DegenerateBoundaries(*(np.stack(parts, axis=1) for parts in zip(*sides, strict=True)))


def _scale_at(dynamics: Dynamics, x: Array) -> Array:
    """A length for each axis at a point: its size, unless it lies far further from 0 than paths move."""
    problem, size = dynamics.problem, np.abs(x) + (x == 0)
    volatility = dynamics.volatility(problem.diffusion(problem.horizon / 2, x[:, None]), 1).ravel()
    reach = _FAR_DEVIATIONS * volatility * np.sqrt(problem.horizon)
    return np.where((reach > 0) & (reach < size / _FAR_DEVIATIONS), reach, size)


def _scan(dynamics: Dynamics, box: Array, side: int) -> tuple[Array, ...]:
    outward, face, rows = 2 * side - 1, box[:, side], np.arange(len(box))
    width = np.where(box[:, 1] > box[:, 0], box[:, 1] - box[:, 0], _scale_at(dynamics, face))

    def look(positions: Array) -> tuple[Array, Array]:
        """The largest volatility, which is -1 where a coefficient is not finite, and the largest outward drift."""
        volatility, drift = cross_section(dynamics, box, positions)
        exists = np.isfinite(volatility + drift).all(axis=2)
        return np.where(exists, volatility.max(axis=2), -1.0), (outward * drift).max(axis=2)

    typical, typical_drift = (np.abs(table).max(axis=1) for table in look(np.linspace(box[:, 0], box[:, 1], 5, axis=1)))
    ladder = np.column_stack([face, face[:, None] + outward * width[:, None] * _DISTANCES])
    ladder = np.column_stack([ladder, np.where(outward * face < 0, 0.0, ladder[:, -1])])
    ladder = outward * np.sort(outward * ladder, axis=1)
    size, _ = look(ladder)

    # A boundary lies where the volatility first is zero, or ceases to exist, or has a sharp minimum or a pole.
    padded = np.pad(size, ((0, 0), (1, 1)), mode="edge")
    dips = (size <= 1e-12 * typical[:, None]) | ((size < padded[:, :-2]) & (size < padded[:, 2:]))
    peaks = (size > _PEAK * typical[:, None]) & (size > padded[:, :-2]) & (size > padded[:, 2:])
    dips |= peaks
    first = dips.argmax(axis=1)
    boundary = ladder[rows, first]
    search = dips.any(axis=1) & (first > 0) & ~((boundary == 0) & (size[rows, first] == 0))
    near, far = ladder[rows, np.maximum(first - 1, 0)], ladder[rows, np.minimum(first + 1, size.shape[1] - 1)]
    for _ in range(18 if search.any() else 0):
        zoom = np.linspace(near, far, 17, axis=1)
        sizes = look(zoom)[0]
        best = np.where(peaks[rows, first, None] & (sizes > 0), 1 / sizes, np.maximum(sizes, 0)).argmin(axis=1)
        near, far = zoom[rows, np.maximum(best - 1, 0)], zoom[rows, np.minimum(best + 1, 16)]
    boundary = np.where(search, np.where(np.abs(near) < 1e-12 * width, 0.0, near), boundary)

    nudges = outward * width[:, None] * np.array([0, -1e-6, -1e-4, 1e-9, -1e-11])
    size, push = look(boundary[:, None] + nudges)
    found, (exists, near, far, beyond, _) = dips.any(axis=1), size.T
    pole = (near > _GROWTH * far) & (far > typical)
    pole |= (np.abs(push[:, 1]) > _GROWTH * np.abs(push[:, 2])) & (np.abs(push[:, 2]) > typical_drift)
    closed = found & ~pole & (exists <= 1e-4 * typical) & (exists >= 0) & (push[:, 0] <= 1e-9 * typical_drift)
    void = found & ~closed & ((exists < 0) | (beyond < 0))
    singular = found & (pole | (void & (far > _GROWTH * near) & (push[:, 1] > 0)))
    boundary = np.where(
        singular, boundary + nudges[:, 4], np.where(void & (exists < 0), boundary + nudges[:, 1], boundary)
    )
    root = closed & (far < 60 * near)  # Over a factor of 100 in the distance, σ grows like a power below 0.9.
    return np.where(closed | void | singular, boundary, outward * np.inf), root, void & ~singular, singular
