"""Paths that each carry a weight for every unknown, and the clocks at which they jump or change their group."""

from dataclasses import dataclass, replace

import numpy as np

from bsde_pipeline.arrays import Array

Lanes = Array | slice
"""Some of a bundle's paths."""
ALL = slice(None)
PAID, DELTA, GAMMA = range(3)
JUMPS, GROUPS = range(2)
"""The two clocks."""
_FRESH = 2
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@dataclass(eq=False)
class Bundle:
    """For each of some rows: the row's value is about totals[PAID] + weights·u(x), less the hedges.

    A path's random times and marks follow from its key alone. So they are the same on every mesh, and on both sides of
    a central difference.
    """

    x: Array
    group: Array
    """The group of unknowns by whose dynamics each path moves. Its weights for the others are 0."""
    weights: Array
    """Shape (rows, m, n)."""
    totals: Array
    """Shape (3, rows, n): the payments, and the two hedges, whose mean is 0."""
    keys: Array
    clocks: Array
    """Shape (2, n): the integrated rate that is left until each clock rings."""
    rings: Array
    bounding: bool = False
    """Whether the last row takes the absolute value of every factor."""
    draws: int = 0

    @classmethod
    def of(cls, x: Array, group: Array, rows: Array, keys: Array) -> "Bundle":
        """`rows` has the shape (rows, m), or (rows, m, n)."""
        count, none = x.shape[1], np.empty(0)
        bundle = cls(np.array(x), group, none, none, keys, np.empty((2, count)), np.zeros((2, count), np.uint64))
        bundle.restart(rows)
        for clock in (JUMPS, GROUPS):
            bundle.ring(clock, ALL, 0)
        return bundle

    def restart(self, rows: Array) -> None:
        """Begin new accounts, with these weights."""
        count = self.x.shape[1]
        self.weights = np.array(np.broadcast_to(np.atleast_3d(rows), (*rows.shape[:2], count)), float, order="C")
        self.totals = np.zeros((3, len(rows), count))

    def take(self, on: Array) -> "Bundle":
        names = ("x", "group", "weights", "totals", "keys", "clocks", "rings")
        return replace(self, **{name: getattr(self, name).take(on, axis=-1) for name in names})

    def pay(self, account: int, term: Array, lanes: Lanes = ALL) -> None:
        """Add a term of shape (m, n), by its weights."""
        self.totals[account][:, lanes] += np.einsum("rkn,kn->rn", self.weights[..., lanes], term)

    def multiply(self, factor: Array, lanes: Lanes = ALL) -> None:
        """By a matrix of shape (m, m, n), or by a diagonal."""
        weights = self.weights[..., lanes]
        product = _product(weights, factor)
        if self.bounding:
            product[-1:] = _product(weights[-1:], np.abs(factor))
        self.weights[..., lanes] = product

    def ring(self, clock: int, lanes: Lanes, rows: int) -> Array:
        """Set a clock anew, and return uniform numbers of shape (rows, n) for what happens as it rings."""
        self.rings[clock, lanes] += np.uint64(1)
        found = _uniforms(self.keys[lanes], self.rings[clock, lanes], clock, rows + 1)
        self.clocks[clock, lanes] = -np.log(found[0])
        return found[1:]

    def fresh(self, lanes: Lanes, rows: int) -> Array:
        """Uniform numbers of shape (rows, n) that nothing else uses."""
        self.draws += 1
        return _uniforms(self.keys[lanes], np.array([self.draws], np.uint64), _FRESH, rows)


def _product(weights: Array, factor: Array) -> Array:
    return np.einsum("rkn,kjn->rjn", weights, factor) if factor.ndim == 3 else weights * factor


def _uniforms(keys: Array, numbers: Array, stream: int, rows: int) -> Array:
    seeds = _mixed(keys + _GOLDEN * (np.uint64(4) * numbers + np.uint64(stream)))
    bits = _mixed(seeds + _GOLDEN * np.arange(1, rows + 1, dtype=np.uint64)[:, None])
    return np.asarray(((bits >> np.uint64(12)).view(np.int64) + 0.5) * 2.0**-52)


def _mixed(bits: Array) -> Array:
    """The output function of SplitMix64."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.asarray(bits ^ (bits >> np.uint64(31)))
