"""The region of a solution whose `inside` or `outside` was a Python function, which a dataset cannot hold.

The dataset marks the points that lie inside, and holds the value outside. Between points, the wall is where the smooth
extension of u meets that value, so u is as accurate next to it as anywhere.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from bsde_pipeline.arrays import Array, Time
from bsde_pipeline.problem.formulas.lookup import lookup, pack
from bsde_pipeline.solvers.grid.surface import SLACK, Surface


class _Stored:
    """A function of (t, x) that is linear between the stored times, short of a break."""

    shape, uses = (), frozenset("tx")

    def __init__(self, surface: Surface) -> None:
        self._surface, self.knots = surface, dict[str, Array]()

    def _between_times(self, at: Callable[[int, Array], Array], t: Time, x: Array) -> Array:
        times, shape = self._surface.times, np.broadcast_shapes(np.shape(t), x.shape[1:])
        t, x = np.broadcast_to(t, shape).ravel(), np.broadcast_to(x, (len(x), *shape)).reshape(len(x), -1)
        later = np.clip(np.searchsorted(times, t, side="right"), 1, len(times) - 1)
        share, found = (t - times[later - 1]) / (times[later] - times[later - 1]), np.zeros(len(t))
        share[np.isin(times[later], list(self._surface.breaks)) | (share < SLACK)] = 0
        for indices, weights in ((later - 1, 1 - share), (later, share)):
            for index in np.unique(indices[weights > 0]).tolist():
                here = (indices == index) & (weights > 0)
                found[here] += weights[here] * at(index, x[:, here])
        return found.reshape(shape)

    def _outside(self, index: int, x: Array) -> Array:
        return self._surface.stored("outside", index)[0](x)


class StoredOutside(_Stored):
    def __call__(self, t: Time, x: Array, y: Array | None = None, **vectors: Array) -> Array:
        return self._between_times(self._outside, t, x)


class StoredInside(_Stored):
    def __init__(self, surface: Surface) -> None:
        super().__init__(surface)
        self._tables = lru_cache(4)(self._marks)

    def __call__(self, t: Time, x: Array, y: Array | None = None, **vectors: Array) -> Array:
        return (self._between_times(self._depth, t, x) > 0).astype(float)

    def _marks(self, index: int) -> tuple[Array, Array]:
        """At each point: the share of those about it that lie inside, and the sum of u less `outside` over them."""
        surface = self._surface
        assert surface.grid.knots is not None
        inside, u, outside = (
            surface.read(name, index).reshape([*map(len, surface.grid.knots)])
            for name in ("inside", "continuation", "outside")
        )
        found = np.array([inside, inside * (u - outside)])
        for axis in range(1, found.ndim):
            found = np.mean(
                [found.take(np.arange(found.shape[axis]) + way, axis, mode="clip") for way in (-1, 0, 1)], 0
            )
        return pack(surface.grid.knots, found[0]), pack(surface.grid.knots, found[1])

    def _depth(self, index: int, x: Array) -> Array:
        """Positive inside, and near the wall in proportion to the distance from it."""
        share, side = (lookup(table, *x) for table in self._tables(index))
        gap = self._surface.stored("continuation", index)[0](x) - self._outside(index, x)
        near = (share > 0) & (share < 1 - SLACK) & (side != 0)
        return np.where(near, np.sign(side) * gap, (share - 0.5) * (np.abs(gap) + 1e-300))
