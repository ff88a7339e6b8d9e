"""Means over the normals of one step: by a Gauss rule where the integrand is smooth, and across kinks and jumps."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, Protocol

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.steppers.branching.interval import BATCH
from bsde_pipeline.steppers.quadrature.cubature import Cubature

Integrand = Callable[[Array | slice, Array], Array]
"""For some of the n points and normals of shape (width, nodes, those points or 1): shape (rows, nodes, those points).

Accuracy is judged on the first row."""


class Means(NamedTuple):
    rows: Array  # (rows, n)
    stderr: Array
    samples: Array


class Integrator(Protocol):
    def __call__(self, integrand: Integrand, index: Array, target: Array) -> Means:
        """`index` numbers the n points among the grid's, and `target` is the error to reach at each."""


def weighted_sums(integrand: Integrand, points: Array, normals: Array, weights: Array) -> Array:
    """Sums over nodes, in batches. `weights` has shape (sums, nodes), and the result (rows, sums, points)."""
    width = max(BATCH // normals.shape[1], 1)
    parts = [
        np.einsum("sk,rkp->rsp", weights, integrand(points[first : first + width], normals[:, :, None]))
        for first in range(0, len(points), width)
    ]
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=2)


@dataclass(frozen=True)
class Gauss:
    rule: Cubature

    def __call__(self, integrand: Integrand, index: Array, target: Array) -> Means:
        count, nodes = len(index), len(self.rule.weights)
        if count * nodes <= BATCH:
            rows = np.einsum("k,rkp->rp", self.rule.weights, integrand(slice(None), self.rule.normals[:, :, None]))
        else:
            rows = weighted_sums(integrand, np.arange(count), self.rule.normals, self.rule.weights[None])[:, 0]
        return Means(rows, np.zeros(count), np.full(count, nodes))


_REACH, _SCREEN_SPACING, _SCREENS = 7.2, 0.9, 3
"""In standard deviations, which leave out 1e-12 of the mass. Trapezoids this far apart err by 1e-10 on a smooth
integrand. Three staggered ones cannot all agree across a kink, as two can."""
_PANELS, _SPLIT, _DEEPEST = 12, 8, 12
_WORST_KINK = 2.1
"""Wherever a kink or a jump lies in a panel, the rule errs by less than this times its highest coefficients."""
_MOST_PANELS = 4096
_ROUNDING = 1e-14


@dataclass(frozen=True)
class Bisection:
    """In one dimension: panels that split until they have closed in on each kink and jump."""

    narrowest: float
    """The width of the narrowest feature that must not be missed, in standard deviations of the step."""

    def __call__(self, integrand: Integrand, index: Array, target: Array) -> Means:
        count, spacing = len(index), _SCREEN_SPACING / _SCREENS
        nodes = np.arange(-_REACH, _REACH + spacing / 2, spacing)
        weights = _density(nodes) * (np.arange(len(nodes)) % _SCREENS == np.arange(_SCREENS)[:, None])
        screens = weighted_sums(integrand, np.arange(count), nodes[None], weights / weights.sum(axis=1, keepdims=True))
        rows, samples = screens.mean(axis=1), np.full(count, float(len(nodes)))
        target = np.maximum(target, _ROUNDING * np.abs(rows[0]))
        rough = np.flatnonzero((np.ptp(screens[0], axis=0) > target) | (self.narrowest < spacing))
        if len(rough):
            rows[:, rough], samples[rough] = self._panels(integrand, rough, target[rough], len(rows))
        return Means(rows, np.zeros(count), samples)

    def _panels(self, integrand: Integrand, points: Array, target: Array, rows: int) -> tuple[Array, Array]:
        unit, fine, coarse = _nested_rules()
        panels = int(np.clip(2 * _REACH / (len(unit) / 2 * self.narrowest), _PANELS, _MOST_PANELS))
        width, total, samples = 2 * _REACH / panels, np.zeros((rows, len(points))), np.zeros(len(points))
        owner, low = np.repeat(np.arange(len(points)), panels), np.tile(np.arange(panels) * width - _REACH, len(points))
        for depth in range(_DEEPEST + 1):
            sums = np.empty((rows, 1 + len(coarse), len(low)))
            for first in range(0, len(low), BATCH // len(unit)):
                some = slice(first, first + BATCH // len(unit))
                normals = low[some] + width * unit[:, None]
                values = integrand(points[owner[some]], normals[None]) * (_density(normals) * width)
                sums[..., some] = np.einsum("sk,rkp->rsp", np.vstack([fine, coarse]), values)
            unsure = (np.abs(sums[0, 1:] - sums[0, 0]).max(axis=0) > target[owner]) & (depth < _DEEPEST)
            unsure &= np.bincount(owner, unsure, len(points))[owner] * _SPLIT <= _MOST_PANELS
            total += [np.bincount(owner, row * ~unsure, len(points)) for row in sums[:, 0]]
            samples += len(unit) * np.bincount(owner, minlength=len(points))
            if not unsure.any():
                break
            width /= _SPLIT
            owner, low = np.repeat(owner[unsure], _SPLIT), (low[unsure, None] + width * np.arange(_SPLIT)).ravel()
        return total, samples


def _density(normals: Array) -> Array:
    return np.exp(-0.5 * normals * normals) / np.sqrt(2 * np.pi)


@cache
def _nested_rules() -> tuple[Array, Array, Array]:
    """Clenshaw–Curtis nodes on [0, 1] and their weights, and two rougher rules on the same nodes.

    The nodes include the ends, so no jump lies beyond them all. The rougher rules alias the two highest Chebyshev
    coefficients, which a kink cannot both make vanish.
    """
    order = 12
    angles, halved = np.pi * np.arange(order + 1) / order, np.where(np.arange(order + 1) % order, 1.0, 0.5)
    series = np.cos(np.outer(np.arange(order + 1), angles)) * halved * (2 / order)
    even = np.arange(0, order + 1, 2)
    weights = np.einsum("k,kj->j", halved[even] / (1.0 - even**2), series[even])
    return (1 - np.cos(angles)) / 2, weights, weights + _WORST_KINK * series[-2:]
