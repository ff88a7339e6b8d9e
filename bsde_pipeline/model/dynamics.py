"""The forward equation dX = μ dt + σ dW, with what is known of its structure and of where it lives."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from bsde_pipeline.arrays import Array, Time, clipped, column, wrap
from bsde_pipeline.problem import Coefficient, Problem
from bsde_pipeline.problem.conditions import PERIODIC
from bsde_pipeline.problem.finite import Checked
from bsde_pipeline.problem.formulas.operations import matrix_times

_MIRRORS = np.array([[1.0], [2.0]])


@dataclass(frozen=True)
class Affine:
    """Coordinates with known laws: μ_i = level_i + slope_i x_i, and σ's row i is constant or, if lognormal, ∝ x_i."""

    level: Array  # (d,)
    slope: Array  # (d,)
    lognormal: Array  # (d,), booleans
    scale: Array  # (d,) or (d, d): σ where each x_i is 1
    variance: Array  # (d,): of each coordinate's noise there, per unit of time


@dataclass(frozen=True)
class SharedVariance:
    """Heston's structure: one CIR coordinate sets every variance. Let v be its distance from its boundary.

    Each coordinate, or its logarithm if `lognormal`, has the drift level + slope·v and the noise √v·scale·dW.
    """

    axis: int
    boundary: float
    level: Array  # (d,)
    slope: Array  # (d,)
    lognormal: Array  # (d,), booleans
    scale: Array  # (d, d), for independent Brownian motions


@dataclass(frozen=True)
class Edge:
    """A place where σ or the drift is singular, or where σ vanishes and the drift points out."""

    axis: int
    side: int
    position: float
    depths: Array
    longest_steps: Array
    """The longest step that can follow the coefficients at each of these distances from it, and further in."""
    repels: bool
    """Whether the drift keeps paths off the edge. Otherwise they are absorbed there."""


class Extended(Checked):
    """A coefficient that is read only within a box. Beyond it, it goes on as a parabola, as order 2 needs."""

    def __init__(
        self,
        name: str,
        coefficient: Coefficient,
        box: Array,
        frozen: Array | None = None,
        periodic: tuple[int, ...] = (),
    ) -> None:
        """`box` and `frozen` have shape (d, 2). Beyond `frozen` the coefficient is constant, and along the `periodic`
        axes it repeats."""
        super().__init__(name, coefficient)
        self._box, self._frozen, self._periodic = box, frozen, periodic

    def __call__(self, t: Time, x: Array, y: Array | None = None) -> Array:
        if "x" not in self.coefficient.uses:
            return super().__call__(t, x, y)
        x = x if self._frozen is None else clipped(x, self._frozen)
        x = x.copy() if self._periodic else x
        for axis in self._periodic:
            wrap(x[axis], *self._box[axis])
        inside = clipped(x, self._box)
        values = super().__call__(t, inside, y)
        if not (outside := (inside != x).any(axis=0)).any():
            return values
        shape, batch = (
            self.coefficient.shape,
            np.broadcast_shapes(outside.shape, np.shape(t), () if y is None else y.shape),
        )
        chosen = np.flatnonzero(np.broadcast_to(outside, batch))

        def picked(array: Array, lead: tuple[int, ...] = ()) -> Array:
            return np.broadcast_to(array, lead + batch).reshape(*lead, 1, -1).take(chosen, axis=-1)

        foot, beyond = picked(inside, x.shape[:1]), picked(x, x.shape[:1])
        mirrored = clipped(foot + _MIRRORS * (foot - beyond), self._box)
        both = super().__call__(picked(np.asarray(t)) if np.ndim(t) else t, mirrored, None if y is None else picked(y))
        both, values = np.broadcast_to(both, shape + mirrored.shape[1:]), np.broadcast_to(values, shape + batch).copy()
        flat = values.reshape(*shape, -1)
        flat[..., chosen] = 3 * (flat[..., chosen] - both[..., 0, :]) + both[..., 1, :]
        return values


@dataclass(frozen=True)
class Dynamics:
    """A problem's drift and σ, with the structure and the boundaries that probing found for its parameters."""

    problem: Problem
    limits: Array | None = None
    """Shape (d, 2). Discrete paths are held within these, since a coefficient may not exist beyond them."""
    root_boundaries: tuple[tuple[int, int], ...] = ()
    """The (axis, side) of each limit at which σ vanishes like a square root."""
    cir_axes: tuple[int, ...] = ()
    """The axes with such a boundary on which σ² and the drift are linear in that coordinate alone."""
    separable: bool = False
    """Whether σ is diagonal and each entry depends on no coordinate but its own."""
    affine: Affine | None = field(default=None, repr=False)
    shared_variance: SharedVariance | None = field(default=None, repr=False)
    edges: tuple[Edge, ...] = field(default=(), repr=False)
    support: Array | None = None
    """Shape (d, 2), infinite at open faces. Paths may overshoot it, but coefficients are read only within it."""
    step: float = 0.0
    """Next to an edge, coefficients are frozen where a step of this length could no longer follow them."""
    polynomial_draws: bool = False
    """Whether a draw next to a square-root boundary must be a polynomial in its normal, as Gauss rules need."""

    @cached_property
    def drift(self) -> Checked:
        return self._read("drift", self.problem.drift)

    @cached_property
    def diffusion(self) -> Checked:
        return self._read("diffusion", self.problem.diffusion)

    def _read(self, name: str, coefficient: Coefficient) -> Checked:
        if self.support is None and not self.edges:
            return Checked(name, coefficient)
        frozen = np.tile([-np.inf, np.inf], (self.problem.dimension, 1))
        support = frozen.copy() if self.support is None else self.support
        for edge in self.edges:
            depth = np.interp(self.step, edge.longest_steps, edge.depths)
            frozen[edge.axis, edge.side] = edge.position + (1 - 2 * edge.side) * depth
        periodic = tuple(face.axis for face in self.problem.boundary if face.kind == PERIODIC and face.side)
        return Extended(name, coefficient, support, frozen if self.edges else None, periodic)

    def spread(self, t: Time, x: Array) -> Array:
        """The `volatility` at the points x, in their shape."""
        return np.broadcast_to(self.volatility(self.diffusion(t, x), x.ndim - 1), x.shape)

    def times(self, sigma: Array, vector: Array) -> Array:
        """σ·vector, for a vector of shape (d, *batch)."""
        return sigma * vector if len(self.problem.diffusion.shape) < 2 else matrix_times(sigma, vector)

    def times_transposed(self, sigma: Array, vector: Array) -> Array:
        """σᵀ·vector, for a vector of shape (d, *batch). No correlation enters."""
        return sigma * vector if len(self.problem.diffusion.shape) < 2 else matrix_times(sigma.swapaxes(0, 1), vector)

    def volatility(self, sigma: Array, batch_ndim: int) -> Array:
        """The standard deviation of each coordinate's noise per root of time. It broadcasts to (d, *batch)."""
        if len(self.problem.diffusion.shape) < 2:
            return column(np.abs(sigma), batch_ndim) if sigma.ndim == 0 else np.abs(sigma)
        if not self.problem.correlation.independent:
            sigma = np.einsum("ij...,jk->ik...", sigma, self.problem.correlation.factor(len(sigma)))
        return np.sqrt((sigma**2).sum(axis=1))

    def directions(self, batch_ndim: int) -> Array:
        """The columns of the correlation's factor, each shaped to broadcast over a batch."""
        return column(self.problem.correlation.factor(self.problem.dimension).T, batch_ndim + 2)

    def z(self, t: Time, x: Array, slopes: Array) -> Array:
        """σᵀ∇u for slopes ∇u of shape (d, *batch). With a correlation, σ includes its Cholesky factor."""
        return self.problem.correlation.mix_transposed(self.times_transposed(self.problem.diffusion(t, x), slopes))

    def confine(self, x: Array) -> Array:
        """Clip a new array of points to the limits, in place."""
        if self.limits is not None:
            x.clip(column(self.limits[:, 0], x.ndim), column(self.limits[:, 1], x.ndim), out=x)
        return x
