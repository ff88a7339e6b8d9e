"""Features for the greatest or least entry of a vector: the mean and the deviation that it will have some time ahead.

The entries are taken as independent normals, so the law of their maximum is a product, which is summed over a few
levels. That follows each entry's own drift and volatility, and is smooth in x. It need not be exact: it only has to
tell states apart, and the regression does the rest.
"""

import math
from dataclasses import dataclass

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.jit import kernel
from bsde_pipeline.model.elementary import FAST_OPERATIONS, TINY, exp, log
from bsde_pipeline.problem.formulas.derivatives import Graph
from bsde_pipeline.solvers.pathwise.surrogate.pullback import Pullback, Slopes

_SPACING = 0.5
_LEVELS = np.arange(-2.25, 4.3, _SPACING)
"""The quadrature's levels above the leading entry, in units of the greatest deviation. The maximum of a hundred normals
has a deviation of 0.43."""
_DEPTHS = (_LEVELS[-1] + _SPACING / 2 - _LEVELS).astype(np.float32)
_NARROWEST = 0.25
"""The least deviation of an entry, as a share of the greatest. The levels could not resolve a smaller one."""
_STEEPNESS, _TAIL = 1.6, 0.03
"""The odds Φ(y)/Φ(-y) are about q·(1 - tail + tail·q) with q = exp(steepness·y), for y from -2 to 3."""
_CERTAIN = 1e6
"""The cap on q. The chance is then 1 to rounding, and q³ still fits single precision."""


@dataclass(frozen=True, eq=False)
class Extreme:
    graph: Graph
    """The formula of the vector whose greatest (`sign` = 1) or least (-1) entry is taken."""
    logged: bool
    sign: float
    drift: Array
    deviation: Array
    """Each entry's volatility, less what all entries share."""
    reach: float
    """The share of the time left over which the feature looks ahead."""
    count: int = 2

    def __call__(self, t: float, left: float, x: Array) -> tuple[Array, Pullback]:
        values, ahead = self.graph.forward({"t": t, "x": x}, FAST_OPERATIONS), self.reach * left
        vector = np.maximum(values[-1], TINY) if self.logged and values[-1].min() < TINY else values[-1]
        unit = self.deviation.max() * math.sqrt(ahead)
        rates = _STEEPNESS / np.maximum(self.deviation * math.sqrt(ahead), _NARROWEST * unit)
        entries = np.ascontiguousarray(log(vector) if self.logged else vector)
        top, gaps = _gaps(entries, self.sign, self.drift * ahead, rates)
        odds, factors = exp(gaps).astype(np.float32), np.exp(np.outer(rates, _LEVELS * unit)).astype(np.float32)
        below = _distribution(odds, factors)
        # By parts, from the highest level down: E(end - M) = ∫F and E(end - M)² = 2∫(end - level)·F.
        short = _SPACING * below.sum(axis=0).astype(float)
        variance = 2 * _SPACING * np.einsum("k,kn->n", _DEPTHS, below) - short**2
        spread = np.sqrt(np.maximum(variance, 0) + _SPACING**2 / 4)  # The root is steep at 0.

        def pullback(slopes: Array) -> Slopes:
            scale = np.abs(slopes).sum(axis=0) + TINY
            flat, sloped = (np.array([slopes[0] + slopes[1] * short / spread, slopes[1] / spread]) / scale).astype(
                np.float32
            )
            seed = _hazards(
                odds, factors, (flat - sloped * _DEPTHS[:, None]) * below, rates * (self.sign * unit), scale
            )
            if self.logged:
                seed /= vector
            return Slopes(self.graph.backward(values, seed, "x").get("x", np.zeros(())))

        return np.stack([top - unit * short, unit * spread]), pullback


@kernel
def _gaps(entries: Array, sign: float, shifts: Array, rates: Array) -> tuple[Array, Array]:
    top, gaps = np.full(entries.shape[1], -np.inf), np.empty(entries.shape)
    for i in range(entries.shape[0]):
        shift = shifts[i]
        for n in range(entries.shape[1]):
            top[n] = max(top[n], sign * entries[i, n] + shift)
    for i in range(entries.shape[0]):
        shift, rate = shifts[i], rates[i]
        for n in range(entries.shape[1]):
            gaps[i, n] = min((top[n] - sign * entries[i, n] - shift) * rate, 30.0)
    return top, gaps


@kernel
def _distribution(odds: Array, factors: Array) -> Array:
    """The chance that all entries end below each level, of shape (levels, n)."""
    below = np.ones((factors.shape[1], odds.shape[1]), np.float32)
    one, tail, certain, least = np.float32(1), np.float32(_TAIL), np.float32(_CERTAIN), np.float32(1e-12)
    for i in range(odds.shape[0]):
        own = odds[i]
        for k in range(factors.shape[1]):
            factor, row = factors[i, k], below[k]
            for n in range(len(own)):
                q = min(own[n] * factor, certain)
                ratio = q * (one - tail + tail * q)
                row[n] = max(row[n] * ratio / (one + ratio), least)  # Subnormal numbers are slow.
    return below


@kernel
def _hazards(odds: Array, factors: Array, weights: Array, rates: Array, scale: Array) -> Array:
    """For each entry, Σ weight·(the fall of log F as the entry rises) over the levels."""
    out, total = np.empty(odds.shape), np.empty(odds.shape[1], np.float32)
    one, tail, certain = np.float32(1), np.float32(_TAIL), np.float32(_CERTAIN)
    for i in range(odds.shape[0]):
        own, rate = odds[i], rates[i] * _SPACING
        total[:] = 0
        for k in range(factors.shape[1]):
            factor, row = factors[i, k], weights[k]
            for n in range(len(own)):
                q = min(own[n] * factor, certain)
                bent = one - tail + tail * q
                total[n] += row[n] * (bent + tail * q) / (bent * (one + q * bent))
        for n in range(len(own)):
            out[i, n] = total[n] * rate * scale[n]
    return out


def extreme_of(vector: Graph, sign: float, logged: bool, entries: Array, duration: float) -> Extreme | None:
    """The feature, from pilot values of the vector of shape (times, entries, paths).

    None if no entry moves against the others.
    """
    changes, d = np.diff(sign * (np.log(np.maximum(entries, TINY)) if logged else entries), axis=0), entries.shape[1]
    variance = (changes - changes.mean(axis=1, keepdims=True)).var(axis=2).sum(axis=0) / duration
    if d < 2 or not variance.mean() > 0:
        return None
    # Taking off the mean change mixed a share of the others' variances into each.
    variance = 2 * variance if d == 2 else np.maximum(variance - variance.mean() / (d - 1), 0) * d / (d - 2)
    deviation, paths = np.sqrt(variance), entries.shape[2]
    drift = _shrunk(changes.mean(axis=2).sum(axis=0) / duration, deviation / math.sqrt(paths * duration))
    return Extreme(vector, logged, sign, drift, _shrunk(deviation, deviation / math.sqrt(2 * changes[:, 0].size)), 1.0)


def _shrunk(measured: Array, noise: Array) -> Array:
    """The entries' estimates, shrunk towards their mean by the share of their variance that is the pilot's noise."""
    share = max(1 - float(np.mean(noise**2)) / (float(measured.var()) + TINY), 0)
    return measured.mean() + share * (measured - measured.mean())
