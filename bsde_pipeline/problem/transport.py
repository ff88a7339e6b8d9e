"""Terms in conservation form, ∇·(D∇u) - ∇·(v u), and the drift, diffusion and driver that they expand to:

    μ + ∇·D - v,   σσᵀ + 2D,   f - (∇·v)·u.

A problem's own coefficients are the expanded ones, which every method that follows paths can take. They are exact
unless the transport has an `obstruction`, and then serve only to probe where paths go.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array, Time, column, fixed_generator
from bsde_pipeline.errors import InputError, place
from bsde_pipeline.problem.formulas.derivatives import Graph
from bsde_pipeline.problem.formulas.expression import Formula, constant
from bsde_pipeline.problem.formulas.knots import merged
from bsde_pipeline.problem.reader import Coefficient, Reader
from bsde_pipeline.problem.unknowns import kind_of

TRANSPORT = ("diffusivity", "velocity")

_SPAN = 1e-5
"""Of a coordinate's size, for a central difference. It balances rounding against the third derivative."""
_LINES, _NODES, _ZOOMS = 16, 256, 4
"""A search for discontinuities follows some lines, and zooms in on the largest change along each."""
_FAR = 30.0
"""In widths of the domain: how far beyond it those lines go."""
_SLIGHT, _ROUNDING = 1e-6, 1e-12


class Transport(NamedTuple):
    diffusivity: Coefficient | None
    velocity: Coefficient | None
    drift: Coefficient
    diffusion: Coefficient
    driver: Coefficient
    """These three are as they were written."""
    discontinuous: tuple[str, ...]
    """The names of those of the first two that are so in x."""
    widths: Array
    """Of the domain, or 1 where there is none."""

    @property
    def terms(self) -> dict[str, Coefficient]:
        return {name: term for name, term in zip(TRANSPORT, self[:2], strict=True) if term is not None}

    @property
    def obstruction(self) -> str:
        """What keeps it from being expanded, if anything does."""
        reading = (f"y in the {name}" for name, term in self.terms.items() if "y" in map(kind_of, term.uses))
        return next(reading, "") or next((f"a discontinuous {name}" for name in self.discontinuous), "")

    @property
    def is_uniform(self) -> bool:
        """Whether it only diffuses along each axis, alike everywhere. Its expansion then keeps the mass by itself."""
        return not self.velocity and all(len(term.shape) < 2 and term.uses <= {"t"} for term in self.terms.values())

    @property
    def is_skewed(self) -> bool:
        """Whether D is a matrix that mixes axes."""
        return len(self.widths) > 1 and bool(self.diffusivity and len(self.diffusivity.shape) == 2)

    def varies(self, name: str) -> bool:
        """Whether one of its terms has a derivative in x other than 0."""
        return name in self.terms and "x" in self.terms[name].uses and name not in self.discontinuous

    def expanded(self) -> tuple[Coefficient, Coefficient, Coefficient]:
        """The drift, the diffusion and the driver."""
        moves = self.velocity or self.varies("diffusivity")
        drift = _folded(_Drift(self), len(self.widths)) if moves else self.drift
        diffusion = _folded(_Diffusion(self), len(self.widths)) if self.diffusivity else self.diffusion
        return drift, diffusion, _Driver(self) if self.varies("velocity") else self.driver


def read_transport(
    reader: Reader, given: Mapping[str, Any], drift: Coefficient, diffusion: Coefficient, driver: Coefficient
) -> Transport | None:
    diffusivity, velocity = terms = [
        reader.optional(name, given.get(name), ("t", "x", "y"), rank)
        for name, rank in zip(TRANSPORT, (2, 1), strict=True)
    ]
    if diffusivity is None and velocity is None:
        return None
    if diffusivity and "correlation" in given:
        raise InputError("correlation: it goes with a diffusion. Beside a diffusivity, write either as a matrix.")
    box = np.tile([-0.5, 0.5], (reader.dimension, 1)) if reader.domain is None else reader.domain
    with np.errstate(all="ignore"):
        rough = [name for name, term in zip(TRANSPORT, terms, strict=True) if term and _breaks(term, reader, box)]
    return Transport(diffusivity, velocity, drift, diffusion, driver, tuple(rough), np.diff(box)[:, 0])


def require_diffusive(values: Array, rank: int, t: Time, x: Array, slack: float = _ROUNDING) -> None:
    """Refuse values of D at points of shape (d, n) that are negative by more than the share `slack` of the largest."""
    if rank == 2:
        if (np.abs(values - values.swapaxes(0, 1)) > _ROUNDING * np.abs(values).max()).any():
            raise InputError("diffusivity: a matrix must be symmetric.")
        values = np.moveaxis(np.linalg.eigvalsh(np.moveaxis(np.nan_to_num(values), (0, 1), (-2, -1))), -1, 0)
    least = np.broadcast_to(values.min(axis=0) if rank else values, x.shape[1:])
    if least[worst := np.nan_to_num(least).argmin()] < -slack * np.abs(np.nan_to_num(values)).max():
        raise InputError(
            f"diffusivity: it {'has the eigenvalue' if rank == 2 else 'is'} {least[worst]:.3g} at "
            f"{place(np.broadcast_to(t, least.shape)[worst], x[:, worst])}. A negative diffusivity makes the equation "
            "ill-posed, so that it has no stable solution."
        )


def along(values: Array, rank: int, axis: int) -> Array:
    """The entry of a velocity for one axis, or the diagonal one of a diffusivity."""
    return values[(axis,) * rank]


class FluxDerivative:
    """The outward derivative of u on a face with a given outward flux, (v u - D∇u)·n. σ²/2 counts as a part of D."""

    shape = ()

    def __init__(
        self, flux: Coefficient, diffusion: Coefficient, velocity: Coefficient | None, axis: int, side: int
    ) -> None:
        """`diffusion` is the expanded one."""
        self.flux, self._diffusion, self._velocity, self._axis, self._outward = (
            flux,
            diffusion,
            velocity,
            axis,
            2 * side - 1,
        )
        parts = [flux, diffusion, *filter(None, [velocity])]
        self.uses = frozenset("y" * bool(velocity)).union(*(part.uses for part in parts))
        self.knots = merged(part.knots for part in parts)
        if "c" in map(kind_of, self.uses):
            raise InputError("boundary: a flux cannot be given where controls act on the diffusion. Give a derivative.")

    def __call__(self, t: Time, x: Array, y: Array | None = None, **vectors: Array) -> Array:
        diffusive = -self.flux(t, x, y, **vectors)
        if self._velocity and y is not None:
            speed = along(self._velocity(t, x, y, **vectors), len(self._velocity.shape), self._axis)
            diffusive = diffusive + self._outward * speed * y
        half = variance_along(self._diffusion(t, x, y, **vectors), len(self._diffusion.shape), self._axis) / 2
        return np.where(half > 0, diffusive / np.where(half > 0, half, 1), 0.0)


def variance_along(sigma: Array, rank: int, axis: int) -> Array:
    return np.square(sigma[axis]).sum(axis=0) if rank == 2 else np.square(along(sigma, rank, axis))


class _Expanded:
    def __init__(self, transport: Transport, *parts: Coefficient | None) -> None:
        self.transport, known = transport, [*filter(None, parts)]
        self.uses, self.knots = (
            frozenset[str]().union(*(part.uses for part in known)),
            merged(part.knots for part in known),
        )

    def _slope(
        self, term: Coefficient, axis: int, t: Time, x: Array, y: Array | None, vectors: Mapping[str, Array]
    ) -> Array:
        """By a central difference, or 0 where the term ceases to exist."""
        ahead, behind = np.array(x, float), np.array(x, float)
        span = _SPAN * np.maximum(self.transport.widths[axis], 1e-2 * np.abs(x[axis]))
        ahead[axis], behind[axis] = x[axis] + span, x[axis] - span
        slope = (term(t, ahead, y, **vectors) - term(t, behind, y, **vectors)) / (ahead[axis] - behind[axis])
        return np.nan_to_num(slope, nan=0.0, posinf=0.0, neginf=0.0)


class _Drift(_Expanded):
    def __init__(self, transport: Transport) -> None:
        self._diffusivity = transport.diffusivity if transport.varies("diffusivity") else None
        super().__init__(transport, transport.drift, transport.velocity, self._diffusivity)
        self.shape: tuple[int, ...] = (len(transport.widths),)

    def __call__(self, t: Time, x: Array, y: Array | None = None, **vectors: Array) -> Array:
        written, velocity, diffusivity = self.transport.drift, self.transport.velocity, self._diffusivity
        drift = written(t, x, y, **vectors) + column(np.zeros(len(x)), _ndim(t, x, y))
        if velocity:
            drift = drift - velocity(t, x, y, **vectors)
        if diffusivity is None:
            return drift
        slopes, rank = (
            (self._slope(diffusivity, axis, t, x, y, vectors) for axis in range(len(x))),
            len(diffusivity.shape),
        )
        if rank == 2:
            return drift + sum(slope[axis] for axis, slope in enumerate(slopes))
        return drift + np.array([along(slope, rank, axis) for axis, slope in enumerate(slopes)])


class _Diffusion(_Expanded):
    def __init__(self, transport: Transport) -> None:
        assert transport.diffusivity is not None
        super().__init__(transport, transport.diffusion, transport.diffusivity)
        self._diffusivity = transport.diffusivity
        self.shape: tuple[int, ...] = max(transport.diffusion.shape, transport.diffusivity.shape, key=len)

    def __call__(self, t: Time, x: Array, y: Array | None = None, **vectors: Array) -> Array:
        written, diffusivity = self.transport.diffusion, self._diffusivity
        sigma, twice = written(t, x, y, **vectors), 2 * diffusivity(t, x, y, **vectors)
        twice = np.fmax(twice, 0) if "y" in map(kind_of, diffusivity.uses) and len(diffusivity.shape) < 2 else twice
        if len(self.shape) < 2:
            return np.sqrt(sigma**2 + twice)
        unit = column(np.eye(len(x)), _ndim(t, x, y) + 1)
        squared = np.einsum("ik...,jk...->ij...", sigma, sigma) if len(written.shape) == 2 else unit * sigma**2
        return _cholesky(squared + (twice if len(diffusivity.shape) == 2 else unit * twice))


class _Driver(_Expanded):
    shape = ()

    def __init__(self, transport: Transport) -> None:
        super().__init__(transport, transport.driver, transport.velocity)
        self.uses |= {"y"}

    def __call__(self, t: Time, x: Array, y: Array | None = None, **vectors: Array) -> Array:
        velocity = self.transport.velocity
        assert velocity is not None
        slopes = (self._slope(velocity, axis, t, x, y, vectors) for axis in range(len(x)))
        divergence = sum(along(slope, len(velocity.shape), axis) for axis, slope in enumerate(slopes))
        return self.transport.driver(t, x, y, **vectors) - divergence * np.asarray(0.0 if y is None else y)


def _ndim(t: Time, x: Array, y: Array | None) -> int:
    """Of a vector on the batch of these arguments."""
    return max(x.ndim, np.ndim(t) + 1, 0 if y is None else y.ndim + 1)


def _folded(coefficient: Coefficient, dimension: int) -> Coefficient:
    """A constant becomes a formula, for which the solvers have faster ways."""
    if coefficient.uses:
        return coefficient
    with np.errstate(all="ignore"):
        values = np.reshape(coefficient(0.0, np.zeros((dimension, 1))), coefficient.shape)
    return Formula(constant(values)) if np.isfinite(values).all() else coefficient


def _cholesky(matrices: Array) -> Array:
    """Of shape (d, d, *batch). They may be singular."""
    factor = np.zeros(matrices.shape)
    for j in range(len(matrices)):
        rest = matrices[j:, j] - (factor[j:, :j] * factor[j, :j]).sum(axis=1)
        positive = rest[0] > _ROUNDING * matrices[j, j]
        factor[j:, j] = np.where(positive, rest / np.sqrt(np.where(positive, rest[0], 1)), 0)
    return factor


def _breaks(term: Coefficient, reader: Reader, box: Array) -> bool:
    """Whether it is discontinuous in x. A change that survives zooming in is a discontinuity."""
    if "x" not in term.uses or "y" in map(kind_of, term.uses - {"y"}):
        return False
    if isinstance(term, Formula) and Graph.of(term).is_smooth:
        return False
    rng, width = fixed_generator(), np.diff(box)[..., None]
    origins = box[:, :1, None] + width * rng.random((len(box), _LINES, 1))
    ways, t = width * rng.standard_normal((len(box), _LINES, 1)), rng.uniform(0, reader.horizon, (_LINES, 1))
    ways *= np.geomspace(1 / _FAR, 1, _LINES)[:, None]
    low, high, lines, changes = (
        np.full(_LINES, -np.arcsinh(_FAR)),
        np.full(_LINES, np.arcsinh(_FAR)),
        np.arange(_LINES),
        [],
    )
    for _ in range(_ZOOMS):
        s = np.linspace(low, high, _NODES, axis=1)
        values = term(t, origins + ways * np.sinh(s), np.ones(s.shape)) + np.zeros(s.shape)
        values = values.reshape(-1, *s.shape)
        bends, sizes = np.abs(np.diff(values, 3)), np.abs(values[..., 1:-2]) + np.abs(values[..., 2:-1])
        shares = np.nan_to_num(bends / (sizes + np.nanmedian(sizes)), posinf=0).max(axis=0)
        worst = shares.argmax(axis=1)
        low, high = s[lines, worst], s[lines, worst + 3]
        changes.append(bends.max(axis=0)[lines, worst])
    return bool(((changes[-1] > changes[1] / 3) & (shares[lines, worst] > _SLIGHT)).any())
