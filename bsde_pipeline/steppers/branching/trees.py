"""The recentred trees behind the reduced estimator and the grid-free estimate.

At a node (t, x), let c be any guess of v, expand the driver as Σ b_l (y - c)^l, and write λ = b_1, τ = end - t. Then

    v(t, x) - c = e^{λτ} E[φ(X_τ) - c] + b_0 (e^{λτ} - 1)/λ + ∫ e^{λs} E[shift + offspring] ds,
    shift = b'_0 - b_0 - λ (c' - c),    offspring = (b'_1 - λ) W_1 + b'_2 W_1 W_2 + b'_3 W_1 W_2 W_3 + ...,

where primes belong to the node at (t + s, X_s) and the W_k are independent estimates of v - c' there. A tree samples
the integral at random and recurses, to any depth, so its mean is exactly that of the paper's product.

Arrays have the batch shape (..., samples, points). Random numbers vary along `samples` alone: all points share them.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array, Time
from bsde_pipeline.model.path_schemes import growth_ratio
from bsde_pipeline.model.paths import Paths
from bsde_pipeline.steppers.branching.interval import Interval

ROOT_DELAY = 1e-4
"""Of a step. The driver at a root is only a control, and is read this much later: it may be discontinuous there."""


def antithetic(normals: Iterable[Array], x: Array) -> Iterator[Array]:
    """Each sub-step's normals, of shape (width, samples), with both signs on a new first batch axis for x."""
    gaps = (1,) * (x.ndim - 3)
    return (np.concatenate([draw, -draw], axis=1).reshape(len(draw), 2, *gaps, -1, 1) for draw in normals)


class Particle(NamedTuple):
    t: Array  # (samples, 1)
    x: Array  # (d, ..., samples, points)
    centre: Array  # (..., samples, points)
    powers: Array  # (degree + 1, ..., samples, points)

    def only(self, samples: Array) -> "Particle":
        return Particle(*(np.take(field, samples, axis=-2) for field in self))


class Thinning(NamedTuple):
    """How often the small terms are sampled. It sets the cost and the variance, never the mean."""

    density: float
    """A node with time τ left branches with chance min(1, density·τ/h)."""
    next_child: float
    """The chance that a node with k children gets one more."""

    @classmethod
    def suited_to(cls, strength: float) -> "Thinning":
        """`strength` is the interval's length times the variation of ∂f/∂y: how slowly generations fade."""
        return cls(min(max(round(1.5 * strength, 1), 0.5), 3), 0.25 if strength < 0.4 else 0.5)


@dataclass(frozen=True)
class Forest:
    interval: Interval
    rng: np.random.Generator
    thinning: Thinning
    trend: Array | float = 0.0
    """A guess of (v - localiser)/τ at each point, which moves the centres closer to v."""

    def along(self, paths: Paths) -> "Forest":
        return replace(self, interval=replace(self.interval, paths=paths))

    def node(self, t: Array, x: Array) -> Particle:
        level = self.interval.localiser(t, x)
        centre = level + self.trend * (self.interval.end - t)
        return Particle(t, x, centre, self.interval.expand(t, x, level, centre))

    def root(self, x: Array) -> Particle:
        """The node at the interval's start, for x of shape (d, points)."""
        start = np.full((1, 1), self.interval.start)
        return self.node(start + ROOT_DELAY * (self.interval.end - start), x[:, None])._replace(t=start)

    def pair(self, node: Particle, duration: Time, normals: Iterable[Array]) -> Array:
        """Antithetic paths from a node, on a new first batch axis. A sub-step's normals have shape (width, samples)."""
        return self.interval.advance(node.t, duration, node.x[:, None], antithetic(normals, node.x))

    def leaves(self, node: Particle, normals: Iterable[Array]) -> Array:
        """An estimate of E[φ(X_τ)] - c."""
        ends = self.interval.terminal(self.pair(node, self.interval.end - node.t, normals))
        return (ends[0] + ends[1]) * 0.5 - node.centre

    def linear(self, node: Particle, leaves: Array) -> Array:
        """v - c if the driver were its tangent at the node."""
        left, rate = self.interval.end - node.t, node.powers[1]
        return leaves + (node.powers[0] + rate * leaves) * (left * growth_ratio(rate * left))

    def branch(self, node: Particle, fraction: Array, normals: Iterable[Array]) -> tuple[Particle, Array]:
        """The antithetic pair of nodes at a fraction of the time left, and the weight τ e^{λs} of their integrand."""
        left = self.interval.end - node.t
        wait = left * fraction[:, None]
        return self.node(node.t + wait, self.pair(node, wait, normals)), left * np.exp(node.powers[1] * wait)

    def shift(self, parent: Particle, node: Particle) -> Array:
        return node.powers[0] - parent.powers[0] - parent.powers[1] * (node.centre - parent.centre)

    def offspring(self, parent: Particle, node: Particle, first_normals: Array | None = None) -> Array:
        """Grow all the children of a generation as one batch. `first_normals` drive each first child's leaves."""
        paths, count, chance = self.interval.paths, len(node.t), self.thinning.next_child
        uniform = self.rng.random(count)
        having = [np.flatnonzero(uniform < chance**k) for k in range(1, self.interval.polynomials.degree)]
        parents = np.concatenate([np.arange(count), *having])
        if first_normals is None:
            normals: Iterable[Array] = paths.normals(self.rng, (len(parents),))
        else:
            normals = map(np.hstack, zip(first_normals, paths.normals(self.rng, (len(parents) - count,)), strict=True))
        children = self.deviation(node.only(parents) if len(parents) > count else node, normals)
        product = children[..., :count, :]
        result, start = (node.powers[1] - parent.powers[1]) * product, count
        for power, chosen in enumerate(having, 2):
            product[..., chosen, :] *= children[..., start : start + len(chosen), :] / chance
            result[..., chosen, :] += node.powers[power][..., chosen, :] * product[..., chosen, :]
            start += len(chosen)
        return result

    def deviation(self, node: Particle, normals: Iterable[Array]) -> Array:
        """W: one tree's unbiased estimate of v - c at a node."""
        interval, left = self.interval, self.interval.end - node.t
        result = self.linear(node, self.leaves(node, normals))
        chance = np.minimum(self.thinning.density / (interval.end - interval.start) * left, 1)
        chosen = np.flatnonzero(self.rng.random(len(left)) < chance[:, 0])
        if len(chosen):
            parent, wait = node.only(chosen), left[chosen] * self.rng.random((len(chosen), 1))
            noise = interval.paths.normals(self.rng, (*(1,) * (node.x.ndim - 3), len(chosen), 1))
            child = self.node(parent.t + wait, interval.advance(parent.t, wait, parent.x, noise))
            weight = left[chosen] / chance[chosen] * np.exp(parent.powers[1] * wait)
            result[..., chosen, :] += weight * (self.shift(parent, child) + self.offspring(parent, child))
        return result
