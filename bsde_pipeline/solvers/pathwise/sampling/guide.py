"""Importance sampling of paths: where a guide sends them, and how their normals reach that place to first order."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.model.elementary import TINY, log
from bsde_pipeline.model.motion import Motion

WIDENINGS = (1.0, 4.0, np.inf)
"""Each aim is drawn with its variances times each of these, up to the plain variance. A normal law falls off faster
than the value beyond a strike or around a source may, and the wider ones keep the weights small there."""
_NUDGE = 1e-6
_NO_NOISE = 1e-13
"""A direction with less than this share of the greatest correlation's variance cannot be steered."""


class PlainStep(NamedTuple):
    """A step of the paths' own dynamics."""

    time: float
    length: float
    lead: Callable[[Array], Array]
    """What moves a path between the last step and this one: events, and a linear driver's velocity."""
    trail: Callable[[Array], Array] = np.asarray
    """What moves it after this step, but before any event at its end."""
    pays: bool = True
    """Whether the driver is read at its end."""


@dataclass(frozen=True, eq=False)
class Aim:
    """A normal law that the paths are to have just before some time, in the guide's coordinates."""

    time: float | None
    """None for a source in the driver, which each path is to meet at a time of its own."""
    mean: Array
    covariance: Array
    route: Array
    """Shape (times, d): the mean path, about which the dynamics are linearised."""
    push: Array
    """Shape (intervals, d): the mean drift of the Brownian motion along it, at which they are linearised too."""
    detour: Array
    """The part of that drift which leads elsewhere on the way, as to a barrier that must be touched first."""


class Projection(NamedTuple):
    """The coordinates at an aim's time, to first order. From s at the start of step j, their mean is
    offsets[j] + slopes[j]·s, to which that step adds loadings[j]·normals."""

    offsets: Array
    slopes: Array
    loadings: Array
    mean: Array
    detours: Array
    """For each step, the mean that its normals have already been given."""

    @property
    def covariance(self) -> Array:
        return np.asarray(np.einsum("kin,kjn->ij", self.loadings, self.loadings))


def whitening_of(covariance: Array) -> tuple[Array, Array]:
    """A matrix of shape (rank, d) that gives unit variances, and one that undoes it."""
    scale = np.sqrt(np.diag(covariance))
    inverse = 1 / np.where(scale > 0, scale, np.inf)
    variances, axes = np.linalg.eigh(covariance * np.outer(inverse, inverse))
    kept = variances > _NO_NOISE * variances.max()
    axes, roots = axes[:, kept], np.sqrt(variances[kept])
    return (axes / roots).T * inverse, scale[:, None] * axes * roots


@dataclass(frozen=True, eq=False)
class Guide:
    """A mixture of laws for the paths: first the plain one, and then each of `WIDENINGS` for each aim.

    The plain law's share bounds every weight, so a poor guide costs time and adds no bias.
    """

    origin: Array
    """The starting point, at which the guide's coordinates are 0."""
    logged: Array
    """Which coordinates are logarithms."""
    times: Array
    aims: tuple[Aim, ...] = ()
    shares: Array = field(default_factory=lambda: np.ones(1))
    values: Array = field(default_factory=lambda: np.zeros(1))
    """For each law, about the weighted payment of a path that only it could have drawn."""
    yields: Array = field(default_factory=lambda: np.zeros(1))
    """For each law, about the mean size of its paths' weighted payments."""
    size: float = 0.0
    """About the mean distance of a payment from the usual one."""
    unseen: float = 0.0
    """The largest weighted payment of some paths with twice the noise."""
    log_scales: Array = field(default_factory=lambda: np.empty((3, 0)))
    """At `times`, the logarithms of the envelope's usual level, of its factor on h, and of its cap."""

    def twists(self, steps: int) -> float:
        """The mean number of laws that weigh a step, if a path has so many."""
        return len(WIDENINGS) * sum(steps / 2 if aim.time is None else 1 for aim in self.aims)

    def coordinates(self, x: Array) -> Array:
        """For points of shape (d, n)."""
        if not self.logged.any():
            return x - self.origin[:, None]
        logs = log(np.maximum(x / np.where(self.logged, self.origin, 1.0)[:, None], TINY))
        return logs if self.logged.all() else np.where(self.logged[:, None], logs, x - self.origin[:, None])

    def points(self, s: Array) -> Array:
        return np.where(self.logged[:, None], self.origin[:, None] * np.exp(s), self.origin[:, None] + s)

    def projections(self, aim: Aim, motion: Motion, steps: Sequence[PlainStep]) -> list[Projection]:
        """Up to the step that ends nearest to the aim's time, or up to each after which a source pays."""
        lasts = [j for j, step in enumerate(steps) if step.pays]
        if aim.time is not None:
            lasts = [int(np.argmin([abs(step.time + step.length - aim.time) for step in steps]))]
        steps, d = steps[: lasts[-1] + 1], len(self.origin)
        route = np.array([np.interp([step.time for step in steps], self.times, row) for row in aim.route.T]).T
        route[0] = 0
        sizes = np.abs(aim.route).max(axis=0) + np.where(self.logged, 1, np.abs(self.origin))
        nudges = _NUDGE * np.append(np.where(sizes > 0, sizes, 1), np.ones(d))

        def led(step: PlainStep, s: Array) -> Array:
            return self.coordinates(step.lead(motion.dynamics.confine(self.points(s))))

        def moved(step: PlainStep, both: Array) -> Array:
            normals = np.pad(both[d:], ((0, motion.width - d), (0, 0)))
            x = motion.dynamics.confine(self.points(both[:d]))
            return self.coordinates(step.trail(motion.step(step.time, step.length, x, normals).x))

        tangents = []
        for step, s in zip(steps, route, strict=True):
            start, leading = _linearised(partial(led, step), s, nudges[:d])
            push, detour = (self._normals(step, drifts) for drifts in (aim.push, aim.detour))
            end, moving = _linearised(partial(moved, step), np.append(start, push), nudges)
            tangents.append((s, start, leading, end + moving[:, d:] @ (detour - push), moving, detour))
        return [_composed(tangents[: last + 1]) for last in lasts]

    def _normals(self, step: PlainStep, drifts: Array) -> Array:
        """The mean of a step's normals, if the Brownian motion has these drifts on the intervals."""
        overlaps = np.diff(self.times.clip(step.time, step.time + step.length))
        return np.asarray(overlaps @ drifts / np.sqrt(step.length))


def _composed(tangents: Sequence[tuple[Array, ...]]) -> Projection:
    """For each step: the route's point, the value and the Jacobian of its lead and of itself, and its detour."""
    d = len(tangents[0][0])
    offset, slope, rows = np.zeros(d), np.eye(d), []
    for s, start, leading, end, moving, _ in reversed(tangents):
        mean, (slope, loading) = offset + slope @ end, np.hsplit(slope @ moving, 2)
        rows.append((mean - slope @ start, slope, loading))
        slope = slope @ leading
        offset = mean - slope @ s
    offsets, slopes, loadings = (np.array(part) for part in zip(*reversed(rows), strict=True))
    return Projection(offsets, slopes, loadings, offset, np.array([tangent[-1] for tangent in tangents]))


def _linearised(function: Callable[[Array], Array], at: Array, nudges: Array) -> tuple[Array, Array]:
    """The value and the Jacobian. Of the two one-sided differences the smaller counts, which skips a discontinuity."""
    shifts = np.diag(nudges)
    values = function(at[:, None] + np.hstack([np.zeros((len(at), 1)), shifts, -shifts]))
    up, down = np.hsplit(values[:, 1:] - values[:, :1], 2)
    return values[:, 0], np.where(np.abs(up) < np.abs(down), up, -down) / nudges
