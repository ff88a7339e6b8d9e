"""One step of many paths in any dimension, with the noise that drove it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.model.dynamics import Dynamics
from bsde_pipeline.model.edges import SingularEdges
from bsde_pipeline.model.elementary import dot, exp
from bsde_pipeline.model.paths import Paths


class PathMove(NamedTuple):
    """One step of paths of shape (d, n): where they end, and what drove them."""

    x: Array
    sigma: Array
    """σ at the step's start."""
    noise: Array
    """The correlated Brownian increment over the root of the step, of shape (d, n)."""
    surplus: Array | None = None
    """Next to a singular edge, the part of the step that σ·noise leaves out. Its mean is 0."""


@dataclass(frozen=True, eq=False)
class Motion:
    """Dynamics with one path scheme, stepped on points of shape (d, n). Unlike `Paths`, it returns each step's
    noise."""

    dynamics: Dynamics
    scheme: str
    edges: SingularEdges | None = None

    @cached_property
    def _paths(self) -> Paths:
        return Paths(self.dynamics, self.scheme, 1)

    @property
    def width(self) -> int:
        """Normals per step."""
        return self._paths.method.width

    @cached_property
    def lognormal(self) -> Array:
        law = self.dynamics.affine
        return np.zeros(self.dynamics.problem.dimension, bool) if law is None else law.lognormal

    @cached_property
    def _kind(self) -> str:
        """ "normal" or "lognormal" if all coordinates are, and else "other". The first two have a step of their own,
        which takes half the time."""
        law = self.dynamics.affine
        if self.scheme != "exact" or law is None or law.scale.ndim > 1:
            return "other"
        geometric = law.lognormal | ((law.scale == 0) & (law.level == 0))  # A flag or a counter is lognormal too.
        return "lognormal" if geometric.all() else "other" if law.lognormal.any() or law.slope.any() else "normal"

    @cached_property
    def shared_correlation(self) -> float | None:
        """The correlation of every pair, if that is one number."""
        correlation = self.dynamics.problem.correlation
        return 0.0 if correlation.independent else None if correlation.value.ndim else float(correlation.value)

    def step(self, t: float, h: float, x: Array, normals: Array) -> PathMove:
        law, d = self.dynamics.affine, len(x)
        if law is not None and self._kind != "other":
            noise, scale = self._correlated(normals), law.scale[:, None]
            change = noise * (scale * math.sqrt(h))
            if self._kind == "normal":
                change += x + law.level[:, None] * h if law.level.any() else x
                return PathMove(change, scale, noise)
            change += (law.slope - law.variance / 2)[:, None] * h
            moved = exp(change)
            moved *= x
            return PathMove(moved, x * scale, noise)
        noise, sigma = self.dynamics.problem.correlation.mix(normals[:d]), self.sigma(t + h / 2, x)
        moved = self._paths.advance(t, h, x, [normals])
        if self.edges is None:
            return PathMove(moved, sigma, noise)
        moved, damping, surplus = self.edges.redraw(self.dynamics, t, h, x, noise, moved)
        return PathMove(moved, sigma * (damping[:, None] if sigma.ndim == 3 else damping), noise, surplus)

    @cached_property
    def _noisy(self) -> Array:
        """The axes that `step_noisy` moves: all but flags and counters beside lognormal ones of one correlation."""
        law, every = self.dynamics.affine, np.arange(self.width)
        if law is None or self._kind != "lognormal" or self.shared_correlation is None or not law.lognormal.any():
            return every
        return every[law.lognormal | (law.slope != 0)]

    @property
    def fewest_normals(self) -> int:
        """If it is below `width`, so many serve `step_noisy`."""
        return len(self._noisy)

    def step_noisy(self, h: float, x: Array, normals: Array) -> PathMove:
        """A step with normals only for the axes that move. Its σ and its noise are of those axes too."""
        law, axes, moved = self.dynamics.affine, self._noisy, x.copy()
        assert law is not None
        noise, scale = self._correlated(normals), law.scale[axes, None]
        change = noise * (scale * math.sqrt(h))
        change += (law.slope - law.variance / 2)[axes, None] * h
        for axis, factor in zip(axes, exp(change), strict=True):
            moved[axis] *= factor
        return PathMove(moved, scale, noise)

    def _correlated(self, normals: Array) -> Array:
        rho, d = self.shared_correlation, len(normals)
        if not rho:
            return self.dynamics.problem.correlation.mix(normals)
        # The symmetric root of the correlation gives the same law as Cholesky's, with no running sum.
        own = math.sqrt(1 - rho)
        noise = normals * own
        noise += normals.sum(axis=0) * ((math.sqrt(max(1 + (d - 1) * rho, 0)) - own) / d)
        return noise

    def sigma(self, t: float, x: Array) -> Array:
        """σ with two axes if it is diagonal, and three if not."""
        sigma = self.dynamics.diffusion(t, x)
        return sigma if len(self.dynamics.problem.diffusion.shape) == 2 else np.atleast_2d(sigma)

    def variance(self, exposure: Array) -> Array:
        """|z|², the variance of exposure·noise, where `exposure` is σᵀ∇u before any correlation."""
        rho = self.shared_correlation
        if rho is None:
            return dot(exposure, np.einsum("ij,jn->in", self.dynamics.problem.correlation.value, exposure))
        squares = dot(exposure, exposure)
        return (1 - rho) * squares + rho * exposure.sum(axis=0) ** 2 if rho else squares

    def z(self, t: float, x: Array, gradient: Array) -> Array:
        """σᵀ∇u, where σ includes the correlation's Cholesky factor."""
        return self.dynamics.problem.correlation.mix_transposed(
            self.dynamics.times_transposed(self.sigma(t, x), gradient)
        )

    def shift(self, t: float, x: Array, direction: Array) -> Array:
        """σ·direction, which is the transpose of `z`."""
        return self.dynamics.times(self.sigma(t, x), self.dynamics.problem.correlation.mix(direction))

    def displace(self, x: Array, change: Array) -> Array:
        """x + change, within the region where the coefficients exist. A coordinate that has stopped stays."""
        moved = x + change
        if self.lognormal.any() and (moved * x).min() <= 0:
            moved = np.where(self.lognormal[:, None] & (moved * x <= 0), x / 16, moved)
        if self.edges is not None:
            moved = np.where(self.edges.stopped(x), x, moved)
        return self.dynamics.confine(moved)
