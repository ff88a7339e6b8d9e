"""Randomised quadrature rules over the normals that drive a path, each an unbiased estimate on its own.

A rule is a Sobol' net under a random digital shift. Three things cut its variance:

- The net's first coordinates drive a path's whole increment, and later ones its ever finer cosine modes.
- Those first normals are drawn too wide and weighted back, so the integrand fades out smoothly in the tails.
- A quadratic in them, fitted at a few fixed anchors, is integrated exactly and only the rest is sampled.
"""

import itertools
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from bsde_pipeline.arrays import Array, significant
from bsde_pipeline.model.paths import Paths

LARGEST_NET = 2**14
_NET_DIMENSIONS = 32
_BITS = 32
_CANDIDATES, _MOST_ON_DIAGONAL = 128, 32
_AXIS_ANCHOR, _CROSS_ANCHOR, _ANCHOR_TIME = 3.0, 1.5, 0.75  # The first two are squared coordinates.


class Draw(NamedTuple):
    """The random inputs of n antithetic pairs."""

    normals: Array  # (substeps, width, n)
    fraction: Array  # (n,): the time of the first branching, as a share of the interval
    child_normals: Array | None = None
    marks: Array = np.empty((0, 0))  # (count, n): normals for the marks of jumps, and for other choices


@dataclass(frozen=True)
class Rule:
    paths: Paths
    timed: bool
    """Whether the integrand takes a branching time. If it is controlled too, it must vanish at time 0."""
    controlled: bool
    child: bool = False
    lattice: bool = False
    """Whether to shift a rank-1 lattice instead. In a few dimensions its error across a kink is several times
    smaller."""
    marks: int = 0
    """Further normals, which both paths of a pair share."""
    still: bool = False
    """Whether the integrand takes those alone. They are then the ones to be drawn wide."""

    @property
    def dimension(self) -> int:
        return self.paths.dynamics.problem.dimension

    @property
    def _lead(self) -> int:
        """The number of normals that the quadratic covers."""
        return self.dimension * (2 if self.paths.substeps > 1 and self.dimension <= 3 else 1)

    @cached_property
    def _ranks(self) -> Array:
        """The order of a path's normals, as flat positions in (mode, width), from the most to the least important."""
        flat = np.arange(self.paths.substeps * self.paths.method.width).reshape(self.paths.substeps, -1)
        first = flat[:2, : self.dimension].ravel()
        return np.concatenate([first, np.setdiff1d(flat, first)])

    def _path(self, ranked: Array) -> Array:
        modes = np.empty_like(ranked)
        modes[self._ranks] = ranked
        modes = modes.reshape(self.paths.substeps, self.paths.method.width, -1)
        if self.paths.substeps == 1:
            return modes
        from scipy.fft import idct

        return idct(modes, axis=0, norm="ortho")

    def shifts(self, rng: np.random.Generator, replicates: int) -> Array:
        return rng.integers(0, 2**_BITS, (_NET_DIMENSIONS, replicates, 1), dtype=np.uint32)

    def draw(self, shifts: Array, pairs: slice, rng: np.random.Generator) -> tuple[Draw, Array, Array]:
        """Some points of the net under each shift, their weights, and the quadratic's leading normals."""
        d, per_path = self.dimension, len(self._ranks)
        needed = self.timed + self.marks + per_path * (1 + self.child) * (not self.still)
        taken = min(needed, _NET_DIMENSIONS)
        if self.lattice:
            bits = _lattice(taken, pairs.stop)[:, None, pairs] + shifts[:taken]
        else:
            bits = _net(pairs.stop)[:taken, None, pairs] ^ shifts[:taken]
        uniform = (bits.reshape(taken, -1) + 0.5) / 2.0**_BITS
        fraction = uniform[0]
        normals = np.concatenate([ndtri(uniform[self.timed :]), rng.standard_normal((needed - taken, len(fraction)))])
        if self.still:
            return Draw(np.empty(0), fraction, marks=normals), _widen(normals, 0.8), normals
        marks, normals = normals[: self.marks], normals[self.marks :]
        weight = _widen(normals[:d], 0.3 if self.child else 1 if self.lattice else 0.8)
        if not self.child:
            return Draw(self._path(normals), fraction, None, marks), weight, normals[: self._lead]
        own = np.concatenate([normals[:d], normals[2 * d : d + per_path]])
        child = np.concatenate([normals[d : 2 * d], normals[d + per_path :]])
        return Draw(self._path(own), fraction, self._path(child), marks), weight, own[: self._lead]

    @property
    def anchor_count(self) -> int:
        return 1 + self._lead * (self._lead + 1) // 2 if self.controlled else 0

    def anchors(self) -> Draw:
        """The origin, a point on each axis and one between each two; with their mirror images these fix a quadratic."""
        axes = np.eye(len(self._ranks), self._lead)
        crosses = [axes[:, i] + axes[:, j] for i, j in itertools.combinations(range(self._lead), 2)]
        points = [0 * axes[:, 0], *(np.sqrt(_AXIS_ANCHOR) * axes.T), *(np.sqrt(_CROSS_ANCHOR) * np.array(crosses))]
        times, marks = np.full(len(points), _ANCHOR_TIME), np.zeros((self.marks, len(points)))
        return Draw(self._path(np.stack(points, axis=1)), times, None, marks)

    def correction(self, weight: Array, fraction: Array, lead: Array) -> Array:
        """Weights for the anchors, of shape (replicates, anchors), that make each replicate exact on the quadratic.

        `weight` and `fraction` have shape (replicates, pairs), and `lead` has the leading normals before those axes.
        """
        true_mass = 0.5 / _ANCHOR_TIME if self.timed else 1.0
        weight = (weight * fraction / _ANCHOR_TIME if self.timed else weight) / weight.shape[1]
        missing = true_mass * np.eye(len(lead)) - np.einsum("irk,jrk->rij", lead * weight, lead)
        own = np.einsum("rii->ri", missing)
        on_axes = (2 * own - missing.sum(axis=2)) / _AXIS_ANCHOR
        others = np.concatenate([on_axes, missing[:, *np.triu_indices(len(lead), 1)] / _CROSS_ANCHOR], axis=1)
        return np.column_stack([true_mass - weight.sum(axis=1) - others.sum(axis=1), others])


def _widen(normals: Array, amount: float) -> Array:
    """Spread normals of shape (k, n) by the factor 1 + amount/k, in place. Gives the weights that undo that."""
    factor = 1 + amount / len(normals)
    weight = factor ** len(normals) * np.exp((1 - factor**2) / 2 * (normals**2).sum(axis=0))
    normals *= factor
    return weight


def _net(points: int) -> Array:
    """At least this many Sobol' points, as integers of shape (dimensions, points)."""
    return np.zeros((_NET_DIMENSIONS, 1), np.uint32) if points == 1 else _sobol()


@cache
def _sobol() -> Array:
    from scipy.stats import qmc

    points = qmc.Sobol(_NET_DIMENSIONS, scramble=False, bits=_BITS).random(LARGEST_NET)
    return np.ascontiguousarray((points.T * 2.0**_BITS).astype(np.uint32))


@cache
def _lattice(dimensions: int, points: int) -> Array:
    """The same for a lattice. Each multiplier is the candidate that does best on products of Bernoulli polynomials."""
    index, golden = np.arange(points), (np.sqrt(5) - 1) / 2
    bernoulli = 1 + np.pi**2 * ((index / points) ** 2 - index / points + 1 / 6)
    candidates = np.unique((np.arange(1, _CANDIDATES) * golden % 1 * points).astype(int) | 1)
    # The others put all points on a few lines along a diagonal, which is where a kink between like assets lies.
    oblique = np.gcd(candidates**2 - 1, points) <= _MOST_ON_DIAGONAL
    rows, product, candidates = [index], bernoulli, candidates[oblique]
    for _ in range(dimensions - 1):
        errors = [significant((product * bernoulli[index * factor % points]).sum(), 12) for factor in candidates]
        rows.append(index * candidates[np.argmin(errors)] % points)
        product = product * bernoulli[rows[-1]]
    return (np.array(rows) * (2**_BITS // points)).astype(np.uint32)
