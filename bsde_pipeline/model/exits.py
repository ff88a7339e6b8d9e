"""Whether, when and where a step leaves a region of which only a test is known: is this point outside?

Given its ends, a step is a Brownian bridge. Let Δ be its move, and ξ, η two further draws of its noise. The points

    x + s·Δ + a·ξ + b·η  at the time t + s·h,   with a² + b² = s·(1 - s),

make a sphere with the step's ends as its poles. A flat wall cuts that sphere with exactly the chance that the bridge
touches it, since the bridge's greatest excursion has the law of the sphere's. The first touch has the law of a point
of the cut that is uniform in the stereographic coordinates (a, b)/s. That holds in any dimension, for a wall that moves
evenly, and needs no distance and no normal. Curvature and a varying σ leave a bias of order h or less.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array, Time
from bsde_pipeline.jit import kernel
from bsde_pipeline.model.conditions import INSTANT
from bsde_pipeline.model.dynamics import Dynamics
from bsde_pipeline.model.elementary import dot, exp, keyed_normals, log

Test = Callable[[Time, Array], Array]
"""Which points of shape (d, n) lie outside, each at its time."""

_CORNERS = np.hstack([np.eye(3), -np.eye(3)])[..., None]
_CORNER_ANGLE = math.acos(1 / math.sqrt(3))
"""No direction is further than this from the nearest corner of an octahedron."""
_PATCH = np.array([a + b * np.exp(1j * math.pi / 3) for a in range(-2, 3) for b in range(-2, 3) if abs(a + b) <= 2])
_SPACING, _NARROWING, _SEARCHES = 0.45, 0.3, 5
"""The 19 directions of a hexagonal patch, spaced by this share of a cap's radius, cover it by caps of that share of its
angle. After so many rounds, a cut that is still missed is less deep than a hundred-thousandth of the sphere."""
_RESOLUTION, _ENTRIES_PER_TEST = 8000, 30_000
"""A point of the cut is located to one part in the first number. The second is what makes a test worth its call."""
_CACHED_ENTRIES = 100_000
_SHORT = 1e-3


class Exits(NamedTuple):
    """The steps that leave, each with its first point outside."""

    lanes: Array
    share: Array
    """Of the step, that has passed by then."""
    t: Array
    x: Array
    noise: Array
    """The step's noise until then, in the units of the whole step's."""


class Bridges:
    """Steps from x to `moved`, of shape (d, n). Their further draws follow from their `noise`, so that paths which
    share it share those too."""

    def __init__(self, dynamics: Dynamics, t: float, h: float, x: Array, moved: Array, noise: Array) -> None:
        d, law = len(x), dynamics.affine
        self._t, self._h = t, h
        self._margin = min(INSTANT * dynamics.problem.horizon / h, 0.25)
        """The share of the step by which the region is read within its ends, where a wall may leap."""
        self._moves = (inside := dynamics.problem.inside) is not None and "t" in inside.uses
        draws = keyed_normals(dot(noise, noise), d + 1)
        self._noises = noise, *(dynamics.problem.correlation.mix(own[:d]) for own in draws)
        self._spare = draws[:, d]
        sigma, self._x = dynamics.diffusion(t + h / 2, x), x
        axes = np.array([moved - x, *(dynamics.times(sigma, own) * math.sqrt(h) for own in self._noises[1:])])
        self._logged = np.flatnonzero(law.lognormal) if law is not None else np.empty(0, int)
        self._origin = np.array(x)
        if len(on := self._logged):  # The bridge is exact in the logarithm.
            axes[:, on] = np.nan_to_num([log(moved[on] / x[on]), *(axes[1:, on] / x[on])])
            self._origin[on] = 0
        self._axes = axes
        self._bounds: list[tuple[int, int, Array]] = []
        """Where σ vanishes like a root, only the step itself can tell if it got there. Others are held short of it."""
        for axis, side in dynamics.root_boundaries:
            assert dynamics.limits is not None
            gap = moved[axis] - dynamics.limits[axis, side]
            short = dynamics.limits[axis, side] + _SHORT * gap
            self._bounds.append((axis, side, np.where(gap != 0, short, (2 * side - 1) * np.inf)))

    def exits(self, outside: Test) -> Exits:
        every = np.arange(self._origin.shape[1])
        ends = np.array([[-1.0, 1], [0, 0], [0, 0]])[..., None]
        out = self._tested(outside, every, _weights(np.hstack([ends, _CORNERS * math.sqrt(3)])).repeat(len(every), 2))
        gone, crossed, near = map(np.flatnonzero, (out[0], out[1] & ~out[0], out[2:].any(axis=0) & ~(out[0] | out[1])))
        lanes, directions = self._cut(outside, near, out[2:, near])
        lanes, directions = np.append(lanes, crossed), np.hstack([directions, ends[:, 1].repeat(len(crossed), 1)])
        weights = np.hstack([self._first_touch(outside, lanes, directions), np.zeros((3, len(gone)))])
        lanes = np.append(lanes, gone)
        noise = np.einsum("kn,kin->in", weights, [own.take(lanes, axis=1) for own in self._noises])
        return Exits(lanes, weights[0], self._times(weights[0]), self._points(lanes, weights[:, None]), noise)

    def _times(self, shares: Array) -> Array:
        return self._t + self._h * np.minimum(np.maximum(shares, self._margin), 1 - self._margin)

    def _points(self, lanes: Array, weights: Array) -> Array:
        """For (s, a, b) of shape (3, k, lanes): points of shape (d, k·lanes)."""
        points = _combined(self._origin, self._axes, lanes, np.ascontiguousarray(weights))
        if len(on := self._logged):
            points[on] = exp(points[on]) * self._x[on].take(lanes, axis=1)[:, None]
        for axis, side, bound in self._bounds:
            points[axis] = (np.minimum if side else np.maximum)(points[axis], bound[lanes])
        return points.reshape(len(points), -1)

    def _tested(self, outside: Test, lanes: Array, weights: Array) -> Array:
        out, size = np.empty(weights.shape[1:], bool), max(_CACHED_ENTRIES // len(self._x) // weights.shape[1], 1)
        for part in (slice(first, first + size) for first in range(0, len(lanes), size)):
            t = self._times(weights[0, :, part].ravel()) if self._moves else self._t
            out[:, part] = outside(t, self._points(lanes[part], weights[..., part])).reshape(len(out), -1)
        return out

    def _cut(self, outside: Test, lanes: Array, out: Array) -> tuple[Array, Array]:
        """Those lanes whose sphere is cut, and for each a direction from its centre in which it is outside.

        `out` tells which corners of an octahedron around the sphere are outside. Ever finer polyhedra close in on that
        side, until a point of the sphere is outside, or none of theirs is.
        """
        found, hits = [lanes[:0]], [np.empty((3, 0))]
        directions, angle = _CORNERS.repeat(len(lanes), 2), _CORNER_ANGLE
        for _ in range(_SEARCHES + 1):
            if not len(lanes):
                break
            directions, angle = _closer(directions, out, _SPACING * math.tan(angle)), _NARROWING * angle
            radii = np.append(1.0, np.full(len(_PATCH), 1 / math.cos(angle)))
            out = self._tested(outside, lanes, _weights(directions * radii[:, None]))
            found.append(lanes[out[0]])
            hits.append(directions[:, 0, out[0]])
            near = np.flatnonzero(out.any(axis=0) & ~out[0])
            lanes, directions, out = lanes[near], directions.take(near, axis=2), out.take(near, axis=1)
        return np.concatenate(found), np.hstack(hits)

    def _first_touch(self, outside: Test, lanes: Array, directions: Array) -> Array:
        """(s, a, b) of the touch. In stereographic coordinates the cut is a circle around the point that was found.

        A random chord through it has two ends, and to take each by its distance makes the choice uniform.
        """
        if not len(lanes):
            return np.empty((3, 0))
        spare = self._spare.take(lanes, axis=1)
        radius = np.hypot(*spare)
        within = directions[1:] / np.maximum(1 + directions[0], 1e-12)
        chord = spare / radius * np.sqrt(1 + np.square(within).sum(axis=0))
        within, chord, both = np.hstack([within, within]), np.hstack([chord, -chord]), np.append(lanes, lanes)
        rounds = math.ceil(math.log(_RESOLUTION) / math.log(3 + _ENTRIES_PER_TEST / len(both) / (len(self._x) + 8)))
        sections, reached, width = math.ceil(_RESOLUTION ** (1 / rounds)), np.zeros(len(both)), 1.0
        for _ in range(rounds):
            width /= sections
            out = self._tested(outside, both, _along(within, chord, reached + width * np.arange(1, sections)[:, None]))
            reached += width * np.where(out.all(axis=0), sections - 1, out.argmin(axis=0))
        first, second = ((reached + width / 2) / (1 - reached - width / 2)).reshape(2, -1)
        takes_first = np.exp(-radius * radius / 2) * (first + second) < first  # That factor is uniform.
        ends = _along(within, chord, reached[None])[:, 0]
        return np.where(takes_first, ends[:, : len(lanes)], ends[:, len(lanes) :])


def _weights(offsets: Array) -> Array:
    """(s, a, b) from offsets to the sphere's centre, in units of its radius."""
    weights = offsets / 2
    weights[0] += 0.5
    return weights


@kernel
def _along(within: Array, chord: Array, shares: Array) -> Array:
    """(s, a, b) at the stereographic points within + chord·share/(1 - share)."""
    weights = np.empty((3, *shares.shape))
    for k in range(shares.shape[0]):
        for n in range(shares.shape[1]):
            length = shares[k, n] / (1 - shares[k, n])
            a, b = within[0, n] + chord[0, n] * length, within[1, n] + chord[1, n] * length
            s = 1 / (1 + a * a + b * b)
            weights[0, k, n], weights[1, k, n], weights[2, k, n] = s, a * s, b * s
    return weights


@kernel
def _combined(origin: Array, axes: Array, lanes: Array, weights: Array) -> Array:
    points = np.empty((len(origin), weights.shape[1], len(lanes)))
    own = np.empty((4, len(lanes)))
    for i in range(len(origin)):
        for n, lane in enumerate(lanes):
            own[0, n], own[1, n], own[2, n] = axes[0, i, lane], axes[1, i, lane], axes[2, i, lane]
            own[3, n] = origin[i, lane]
        for k in range(weights.shape[1]):
            for n in range(len(lanes)):
                moved = weights[0, k, n] * own[0, n] + weights[1, k, n] * own[1, n] + weights[2, k, n] * own[2, n]
                points[i, k, n] = own[3, n] + moved
    return points


@kernel
def _closer(directions: Array, out: Array, spacing: float) -> Array:
    """For each lane, the mean of its directions that were outside, and then a patch around that."""
    found = np.empty((3, 1 + len(_PATCH), out.shape[1]))
    for n in range(out.shape[1]):
        p = q = r = 0.0
        for k in range(len(out)):
            u, v, w = directions[0, k, n], directions[1, k, n], directions[2, k, n]
            if out[k, n] and p * u + q * v + r * w > -0.5:  # One that points away has met another wall.
                p, q, r = p + u, q + v, r + w
        length = math.sqrt(p * p + q * q + r * r)
        p, q, r = p / length, q / length, r / length
        found[0, 0, n], found[1, 0, n], found[2, 0, n] = p, q, r
        sign = math.copysign(1.0, p)
        for k in range(len(_PATCH)):
            a, b = spacing * _PATCH[k].real, spacing * _PATCH[k].imag
            overlap, scale = a * q + b * r, 1 / math.sqrt(1 + a * a + b * b)
            # (0, a, b) is reflected into the plane across (p, q, r).
            found[0, k + 1, n] = (p - sign * overlap) * scale
            found[1, k + 1, n] = (q + a - overlap * q / (1 + sign * p)) * scale
            found[2, k + 1, n] = (r + b - overlap * r / (1 + sign * p)) * scale
    return found
