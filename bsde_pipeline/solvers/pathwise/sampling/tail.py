"""The far tail of a path's payment, and how much of its mean a plain sample of some size misses."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bsde_pipeline.arrays import Array

_SURELY_MET = 5.0
"""A sample is taken to reach a payment if it is expected to hold this many that are as large."""
_FIT_PATHS = 1000
"""About the plain paths that show a surrogate where to steer."""
_THIN = 2.0
"""Any tail leaves some mean beyond a sample's reach. A sample's own largest values tell of it, if it is no more than
this many times what they add to the mean."""


@dataclass(frozen=True, eq=False)
class WeightedPaths:
    """Paths that stand for the whole law, with many of them far out in one tail."""

    chance: Array
    """The probability that each path stands for."""
    sizes: Array
    """Shape (levels, paths): how far each payment lies from the usual one, for each level of linearisation."""
    radius: Array
    """|W|² over the duration, for the path's whole Brownian increment W."""
    margin: float
    """The factor by which the chances may be too small. It is infinite if the tail's end was not reached."""

    @cached_property
    def _sorted(self) -> tuple[Array, Array, Array]:
        """The sizes from the largest down, with the running sums of their chances and of chance·size."""
        order = np.argsort(-self.sizes, axis=1, kind="stable")
        sizes, chance = np.take_along_axis(self.sizes, order, axis=1), self.chance[order]
        return sizes, chance.cumsum(axis=1), (chance * sizes).cumsum(axis=1)

    @property
    def mean(self) -> float:
        """Of the sizes at the first level."""
        return float(self.chance @ self.sizes[0])

    def weighted(self, weights: Array | float) -> "WeightedPaths":
        """For a sampler that gives them these weights: the true density over its own."""
        weights = np.maximum(weights, 1e-290)
        return replace(self, chance=self.chance / weights, sizes=self.sizes * weights)

    def missed(self, level: int, count: float) -> float:
        sizes, chance, mean = (rows[level] for rows in self._sorted)
        reach = _SURELY_MET / max(count, 2 * _SURELY_MET)
        last = min(int(np.searchsorted(chance, reach)), len(sizes) - 1)
        excess = mean[last] - sizes[last] * (chance[last] + _THIN * reach)
        return self.margin * float(excess) if excess > 0 else 0.0


@dataclass(frozen=True, eq=False)
class Tail:
    """What the searches for rare paths found. With none, nothing is missed."""

    searches: tuple[WeightedPaths, ...] = ()
    values: tuple[float, ...] = (0.0,)
    """For each level about which the driver was linearised, the u that belongs to it."""
    unreached: float = 0.0
    """Value that no number of samples meets, since a guide's aim lies beside it."""
    curvature: float = 0.0
    """|γ|, if the sizes are those of exp(γ·payment)/γ."""

    def missed(self, count: float, value: float) -> float:
        """A bound on the part of u that `count` plain paths miss and show no sign of, if they give this value."""
        level = int(np.argmin(np.abs(np.subtract(self.values, value)))) if math.isfinite(value) else 0
        if not self.curvature:
            return self.unreached + max((search.missed(level, count) for search in self.searches), default=0.0)
        # Such value counts only if the surrogate steers paths to it. That has failed if u shows too little of it.
        least = max((search.missed(level, _FIT_PATHS) / search.margin**2 for search in self.searches), default=0.0)
        if self.curvature * abs(value - self.values[level]) < math.log1p(self.curvature * least):
            count = _FIT_PATHS
        return math.log1p(self.curvature * replace(self, curvature=0.0).missed(count, value)) / self.curvature

    def scaled(self, factor: float) -> tuple[WeightedPaths, ...]:
        """The searches, for a payment that is so many times as large."""
        return tuple(replace(search, sizes=search.sizes * factor) for search in self.searches if factor)

    def reweighted(self, weight: Callable[[Array], Array | float]) -> "Tail":
        """The tail for a sampler whose weight, the true density over its own, is this function of `radius`."""
        return replace(self, searches=tuple(search.weighted(weight(search.radius)) for search in self.searches))
