"""Means across kinks and discontinuities, by randomly shifted nets, which have no bias there."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.model.paths import Paths
from bsde_pipeline.steppers.branching.interval import BATCH
from bsde_pipeline.steppers.branching.rules import LARGEST_NET, Rule
from bsde_pipeline.streams import Streams

Integrand = Callable[[Array, Array], Array]
"""For the indices of some points and normals of shape (width, nodes, 1): values of shape (nodes, those points)."""

_POOL = 16
"""Shifts of a net. Neighbouring points take different ones, so that later steps average their errors away."""
_FEW_SHIFTS, _MANY_SHIFTS = 2, 8
"""Two often understate the error, which does no harm only where later steps average over many points."""
_GROWTH, _SPARE = 4, 1.2
"""A first sample that misses its target is followed by one so many times larger. Later ones aim that far below it."""
_FASTEST, _FASTEST_IF_DISCONTINUOUS, _UNSEEN = 1.5, 1.1, 0.5
"""Shifts can all agree and be wrong: when none has a node beyond a distant kink, or all have as many beyond a
discontinuity. So an error that nothing averages starts from that share of the solution's size. Such an error, and any
across a discontinuity, falls by at most these powers of the samples."""
_LATTICE_DIMENSIONS = 4
_PILOT_POINTS, _PILOT_PAIRS = 8, 1024
"""These find a kink's normal to about a hundredth of a radian."""
_SQUARINGS = 8
_LONGEST_ROW = 128
"""Points in a batch, unless the net is small."""


@dataclass(frozen=True)
class ShiftedNets:
    paths: Paths
    streams: Streams
    first: int
    cap: int
    last: bool
    """Whether the means are read as they are, with no later step to average their errors."""
    size: float
    """Of the solution."""
    discontinuous: bool

    def __call__(self, integrand: Integrand, index: Array, target: Array) -> Array:
        """Rows of the mean, its standard error and the samples, at n points that `index` numbers among the grid's.

        Points that miss their target draw afresh, on nets whose first axis is turned to cross the kink.
        """
        size, mirror = self.first, None
        means, stderr = self._sample(integrand, np.arange(len(index)), index, size, mirror)
        samples, taken = np.full((2, len(index)), float(size))
        if self.last:
            stderr = np.maximum(stderr, _UNSEEN * self.size * size**-_FASTEST)
        due = self._due(size, stderr / target * (1 if self.last else _distrust(stderr, target)))
        while (waiting := due > size).any():
            if mirror is None and due[waiting].sum() >= _GROWTH * _PILOT_POINTS * _PILOT_PAIRS:
                mirror = self._mirror(integrand, np.argsort(stderr / target, kind="stable")[-_PILOT_POINTS:])
            size = int(due[waiting].min())
            points = np.flatnonzero(due == size)
            fall = (taken[points] / size) ** (_FASTEST_IF_DISCONTINUOUS if self.discontinuous else _FASTEST)
            least = stderr[points] * fall * (self.last or self.discontinuous)
            means[points], stderr[points] = self._sample(integrand, points, index[points], size, mirror)
            stderr[points], taken[points] = np.maximum(stderr[points], least), size
            samples[points] += size
            due[points] = self._due(size, stderr[points] / target[points])
        return np.array([means, stderr, samples])

    def _due(self, size: int, excess: Array) -> Array:
        """Each point's next size, given its error over its target. The error falls about as the size grows."""
        least, most = (_GROWTH, _GROWTH) if size == self.first else (2, 2 * _GROWTH)
        due = size * 2 ** np.ceil(np.log2(np.clip(_SPARE * excess, least, most)))
        return np.where(excess > 1, np.minimum(due, size * 2 ** np.floor(np.log2(self.cap / size))), 0)

    def _sample(
        self, integrand: Integrand, points: Array, index: Array, size: int, mirror: Array | None
    ) -> tuple[Array, Array]:
        shifts = _MANY_SHIFTS if self.last else _FEW_SHIFTS if size == self.first else 2 * _FEW_SHIFTS
        shifts = max(shifts, size // (2 * LARGEST_NET))
        pool = shifts if self.last else max(_POOL, shifts)
        normals, weights = self._nets(pool, max(size // (2 * shifts), 1))
        if mirror is not None:
            normals = normals - mirror[:, None, None] * np.einsum("i,i...->...", mirror, normals)
        start = np.zeros_like(index) if pool == shifts else (index * 2654435761 >> 13) % pool  # Knuth's hash
        found = np.empty((shifts, len(points)))
        for net in range(pool):
            turn = (net - start) % pool
            if len(group := np.flatnonzero(turn < shifts)):
                found[turn[group], group] = _means(integrand, points[group], normals[:, :, net], weights[:, net])
        return found.mean(axis=0), found.std(axis=0, ddof=1) / np.sqrt(shifts)

    def _mirror(self, integrand: Integrand, points: Array) -> Array:
        """m, such that n - m(m·n) takes the first axis to the direction in which the integrand bends most.

        A net is far more even along one axis than across several. By Stein's identity, the mean Hessian is that of the
        integrand times nnᵀ - I.
        """
        normals, weights = (pool[..., 0] for pool in self._nets(1, _PILOT_PAIRS))
        values, axes = integrand(points, normals[:, :, None]), np.eye(len(normals))
        values = (values - np.einsum("k,kp->p", weights, values)) * weights[:, None]
        hessians = np.einsum("ijk,kp->pij", normals[:, None] * normals, values)
        bends = np.einsum("pij,pjk->ik", hessians, hessians)
        for _ in range(_SQUARINGS):  # The power method, since LAPACK's last bits vary between workers.
            bends = np.einsum("ij,jk->ik", *[bends / (np.trace(bends) + 1e-300)] * 2)
        direction = bends[np.diag(bends).argmax()]
        if not (length := np.sqrt(np.square(direction).sum())) > 0:
            return np.zeros(len(normals))
        mirror = direction / np.copysign(length, direction[0]) + axes[0]
        return mirror * np.sqrt(2 / np.square(mirror).sum())

    def _nets(self, pool: int, pairs: int) -> tuple[Array, Array]:
        """Normals of shape (width, nodes, pool) and weights of shape (nodes, pool), each net exact on quadratics."""
        few = self.paths.dynamics.problem.dimension <= _LATTICE_DIMENSIONS
        rule, rng = Rule(self.paths, timed=False, controlled=True, lattice=few), self.streams.under(pairs).generator()
        draw, weights, lead = rule.draw(rule.shifts(rng, pool), slice(0, pairs), rng)
        weights, anchors = weights.reshape(pool, pairs), rule.anchors().normals[0]
        correction = rule.correction(weights, weights, lead.reshape(-1, pool, pairs))
        normals = np.concatenate([draw.normals[0].reshape(-1, pool, pairs), np.stack([anchors] * pool, axis=1)], axis=2)
        weights = np.hstack([weights / pairs, correction]) / 2
        return np.concatenate([normals, -normals], axis=2).transpose(0, 2, 1), np.hstack([weights, weights]).T


def _distrust(stderr: Array, target: Array) -> Array | float:
    """The factor by which two shifts must seem to beat a target.

    They agree r times too well about once in r draws. So where other points err by r times the target, chance alone
    would leave r times the variance that the target allows.
    """
    missed = stderr[stderr > target]
    return np.maximum(np.median(missed) / target, _FEW_SHIFTS) if len(missed) else _FEW_SHIFTS


def _means(integrand: Integrand, points: Array, normals: Array, weights: Array) -> Array:
    """A batch spans many points, which then share what depends on the normals alone."""
    width = min(len(points), _LONGEST_ROW)
    depth, parts = BATCH // width, []
    blocks = [
        (normals[:, at : at + depth, None].copy(), weights[at : at + depth].copy())
        for at in range(0, len(weights), depth)
    ]
    width = max(width, BATCH // len(weights))
    for at in range(0, len(points), width):
        sums = [np.einsum("k,kp->p", share, integrand(points[at : at + width], nodes)) for nodes, share in blocks]
        parts.append(np.sum(sums, axis=0))
    return np.hstack(parts)
