"""A guide on one sequence of steps: the law of each step's normals given the state, and the paths' weights.

Each law of the mixture is Doob's transform of the linearised dynamics by h = aim's density / plain density. Riccati's
recursion carries h back, and each step's normals are then normal, with a mean that is linear in the state. Paths take
their true steps, and a weight is the exact ratio of the normals' densities, so the linearisation adds no bias.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.matrices import product
from bsde_pipeline.model.elementary import dot, exp
from bsde_pipeline.model.motion import Motion
from bsde_pipeline.solvers.pathwise.sampling.guide import WIDENINGS, Aim, Guide, PlainStep, Projection, whitening_of

_VARIANCES = (1e-14, 100.0)
"""The range of an aim's variances, over the plain ones. A wider direction owes its spread to what the linearisation
misses, and is left alone."""
_EVEN_TIMES = 0.2
_FARTHEST = 40.0
"""The greatest mean of a normal, beyond which no double holds a density."""


class Twist(NamedTuple):
    """One law. At step j and the state s, the normals are offsets[j] + gains[j]·s + roots[j]·(standard normals)."""

    offsets: Array
    gains: Array
    roots: Array
    inverse_roots: Array
    log_determinants: Array
    """Of the roots."""
    levels: Array
    slopes: Array
    curvatures: Array
    """Before step j, log h = levels[j] + slopes[j]·s - s·curvatures[j]·s/2. These three also hold the aim's time."""


@dataclass(frozen=True, eq=False)
class StepLaws:
    guide: Guide
    twists: tuple[Twist, ...]
    """For each law but the plain one. They end at their aim's time, and an aim with no time has one for each."""
    shares: Array
    """Of the plain law, and then of each twist."""
    firsts: Array
    """For each of the guide's laws, where its part of `shares` begins."""

    @classmethod
    def of(cls, guide: Guide, motion: Motion, steps: Sequence[PlainStep]) -> "StepLaws":
        twists, parts = [], [np.ones(1)]
        for aim in guide.aims:
            projections = guide.projections(aim, motion, steps)
            twists += [_twist(aim, projection, widening) for widening in WIDENINGS for projection in projections]
            parts += [_timing(aim, projections)] * len(WIDENINGS)
        shares = np.concatenate([share * part for share, part in zip(guide.shares, parts, strict=True)])
        return cls(guide, tuple(twists), shares, np.cumsum([0, *map(len, parts[:-1])]))


def _timing(aim: Aim, projections: Sequence[Projection]) -> Array:
    """The shares of the times at which an aim may be met. Most go by the plain density there."""
    whitening, logarithms = whitening_of(projections[-1].covariance + aim.covariance)[0], []
    for projection in projections:
        covariance = whitening @ (projection.covariance + aim.covariance) @ whitening.T + _VARIANCES[0] * np.eye(
            len(whitening)
        )
        gap = whitening @ (aim.mean - projection.mean)
        logarithms.append(-(gap @ np.linalg.solve(covariance, gap) + np.linalg.slogdet(covariance)[1]) / 2)
    densities = np.exp(logarithms - np.max(logarithms))
    return np.asarray((1 - _EVEN_TIMES) * densities / densities.sum() + _EVEN_TIMES / len(densities))


def _twist(aim: Aim, projection: Projection, widening: float) -> Twist:
    whitening = whitening_of(projection.covariance)[0]
    variances, axes = np.linalg.eigh(whitening @ aim.covariance @ whitening.T)
    whitening, variances = (axes.T @ whitening)[variances < _VARIANCES[1]], variances[variances < _VARIANCES[1]]
    variances = np.maximum(variances, _VARIANCES[0])
    variances = np.maximum(variances, np.minimum(variances * widening, 1))
    # log h = linear·p - p·precision·p/2, where p is the whitened projection less the aim's mean.
    precision, linear, rows = np.diag(1 / variances - 1), whitening @ (aim.mean - projection.mean), []
    level, d = 0.0, len(aim.mean)

    def quadratic(offset: Array, slope: Array) -> tuple[Array, Array, Array]:
        bent = precision @ offset
        return level + (linear - bent / 2) @ offset, (linear - bent) @ slope, slope.T @ precision @ slope

    forms = [quadratic(-whitening @ aim.mean, whitening)]
    for offset, slope, loading, detour in reversed([*zip(*projection[:3], projection.detours, strict=True)]):
        offset, slope, loading = whitening @ (offset - aim.mean), whitening @ slope, whitening @ loading
        pull = loading.T @ precision
        inverses, axes = np.linalg.eigh(np.eye(d) + pull @ loading)
        inverses = np.maximum(inverses, 1 / _VARIANCES[1])
        root, inverse_root = (axes * inverses**power @ axes.T for power in (-0.5, 0.5))
        gain, shift = root @ root @ pull, root @ root @ loading.T @ linear
        rows.append((detour + shift - gain @ offset, -gain @ slope, root, inverse_root, -np.log(inverses).sum() / 2))
        level += rows[-1][-1] + linear @ loading @ shift / 2
        precision, linear = precision - pull.T @ gain, linear - pull.T @ shift
        forms.append(quadratic(offset, slope))
    return Twist(*(np.array(part) for table in (rows, forms) for part in zip(*reversed(table), strict=True)))


class Weights:
    """Guided paths on their way: the law that each follows, and its weight against the whole mixture."""

    def __init__(self, steering: StepLaws, uniforms: Array, step: int = 0) -> None:
        """`uniforms` draw the laws, for paths that start at this step."""
        self._steering, self._step, shares = steering, step, steering.shares
        self._law = np.searchsorted(np.cumsum(shares)[:-1], uniforms)
        self._logarithms = np.repeat(np.log(shares)[:, None], len(uniforms), axis=1)
        """Of each law's share, times its density over the plain one."""
        self.log_weight = np.zeros(len(uniforms))

    @classmethod
    def beside(cls, steering: StepLaws, count: int) -> "Weights":
        """For paths that keep their own normals, and are only weighed."""
        return cls(steering, np.zeros(count))

    def keep(self, on: Array) -> None:
        self._law, self._logarithms, self.log_weight = self._law[on], self._logarithms[:, on], self.log_weight[on]

    @property
    def posterior(self) -> Array:
        """For each of the guide's laws and each path, the chance that this law drew it. Its mean is the law's share."""
        return np.asarray(np.add.reduceat(exp(self._logarithms + self.log_weight), self._steering.firsts))

    @property
    def timed_posterior(self) -> list[Array]:
        """The same, with a row for each time at which the law may meet its aim."""
        return np.split(exp(self._logarithms + self.log_weight), self._steering.firsts[1:])

    @property
    def hedges(self) -> Array:
        """Two control variates of mean 0: for the usual payment, and for the rare ones."""
        guide = self._steering.guide
        gains = (self.posterior - guide.shares[:, None]) * guide.values[:, None]
        return np.stack([gains[0], gains[1:].sum(axis=0)])

    def advance(self, x: Array, normals: Array) -> tuple[Array, Array]:
        """The normals for the next step from x, and the factor on the weight."""
        j, d, s = self._step, len(x), self._steering.guide.coordinates(x)
        twists = {law: twist for law, twist in enumerate(self._steering.twists, 1) if j < len(twist.gains)}
        means = {
            law: (twist.offsets[j][:, None] + product(twist.gains[j], s)).clip(-_FARTHEST, _FARTHEST)
            for law, twist in twists.items()
        }
        if self._law.any():
            normals = normals.copy()
            for law, twist in twists.items():
                on = np.flatnonzero(self._law == law)
                normals[:d, on] = means[law].take(on, axis=1) + product(twist.roots[j], normals[:d].take(on, axis=1))
        plain = dot(normals[:d], normals[:d])
        for law, twist in twists.items():
            own = product(twist.inverse_roots[j], normals[:d] - means[law])
            self._logarithms[law] += (plain - dot(own, own)) / 2 - twist.log_determinants[j]
        before, top = self.log_weight, self._logarithms.max(axis=0)
        self._step, self.log_weight = j + 1, -top - np.log(np.exp(self._logarithms - top).sum(axis=0))
        return normals, exp(self.log_weight - before)
