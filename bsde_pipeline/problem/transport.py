"""Terms in conservation form, ∇·(D∇u) - ∇·(v u), and the drift, diffusion and driver that they expand to:

    μ + ∇·D - v,   σσᵀ + 2D,   f - (∇·v)·u.

A problem's own coefficients are the expanded ones, which every method that follows paths can take. They are exact
unless the transport has an `obstruction`, and then serve only to probe where paths go.
"""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array, Time, column, fixed_generator
from bsde_pipeline.errors import InputError, place
from bsde_pipeline.problem.finite import finite_or_zero
from bsde_pipeline.problem.formulas.derivatives import Graph
from bsde_pipeline.problem.formulas.divergences import own_slopes, total
from bsde_pipeline.problem.formulas.expression import Formula, Node, constant, elementwise, variable
from bsde_pipeline.problem.formulas.knots import merged
from bsde_pipeline.problem.formulas.tokens import FormulaError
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
        return (
            _Drift(self).simplest() if moves else self.drift,
            _Diffusion(self).simplest() if self.diffusivity else self.diffusion,
            _Driver(self).simplest() if self.varies("velocity") else self.driver,
        )

    def probed_within(self, box: Array, horizon: float) -> "Transport":
        """With the discontinuities that lie in and around a box too."""
        with np.errstate(all="ignore"):
            found = (name for name, term in self.terms.items() if _breaks(term, horizon, box))
            return self._replace(discontinuous=tuple(dict.fromkeys([*self.discontinuous, *found])))


def read_transport(
    reader: Reader, given: Mapping[str, Any], drift: Coefficient, diffusion: Coefficient, driver: Coefficient
) -> Transport | None:
    diffusivity, velocity = [
        reader.optional(name, given.get(name), ("t", "x", "y"), rank)
        for name, rank in zip(TRANSPORT, (2, 1), strict=True)
    ]
    if diffusivity is None and velocity is None:
        return None
    if diffusivity and "correlation" in given:
        raise InputError("correlation: it goes with a diffusion. Beside a diffusivity, write either as a matrix.")
    box = np.tile([-0.5, 0.5], (reader.dimension, 1)) if reader.domain is None else reader.domain
    transport = Transport(diffusivity, velocity, drift, diffusion, driver, (), np.diff(box)[:, 0])
    return transport.probed_within(box, reader.horizon)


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


class _Expanded(ABC):
    """An expanded coefficient. What cannot be differentiated as a formula takes central differences."""

    shape: tuple[int, ...]

    def __init__(self, transport: Transport, *parts: Coefficient | None) -> None:
        self.transport, self._parts = transport, [*filter(None, parts)]
        self.uses = frozenset[str]().union(*(part.uses for part in self._parts))
        self.knots = merged(part.knots for part in self._parts)

    @abstractmethod
    def __call__(self, t: Time, x: Array, y: Array | None = None, **vectors: Array) -> Array: ...

    @abstractmethod
    def _written(self, *roots: Node) -> Node | None:
        """As a formula, from those of its parts."""

    def simplest(self) -> Coefficient:
        """A formula if there is one, since the solvers then see its form, and it costs less in many dimensions."""
        roots = [part.root() for part in self._parts if isinstance(part, Formula)]
        with np.errstate(all="ignore"), contextlib.suppress(FormulaError):
            if not self.uses:
                return Formula(constant(np.reshape(self(0.0, np.zeros((len(self.transport.widths), 1))), self.shape)))
            if len(roots) == len(self._parts) and not self.transport.obstruction and (root := self._written(*roots)):
                return Formula(root)
        return self

    @cached_property
    def _exact_slopes(self) -> Formula | None:
        """Those of the last part, which is the one that is differentiated."""
        term = self._parts[-1]
        with contextlib.suppress(FormulaError):
            if isinstance(term, Formula) and (slopes := own_slopes(term.root(), len(self.transport.widths))):
                return Formula(slopes)
        return None

    def _slopes(self, t: Time, x: Array, y: Array | None, vectors: Mapping[str, Array]) -> Iterator[Array]:
        """For each axis, the derivative along it of the last part's own entry or row, or 0 where there is none."""
        if self._exact_slopes is not None:
            slopes = self._exact_slopes(t, x, y, **vectors) + column(np.zeros(len(x)), _ndim(t, x, y))
            yield from finite_or_zero(slopes)
            return
        term, moved = self._parts[-1], np.array(x, float)
        for axis, width in enumerate(self.transport.widths):
            span, sides = _SPAN * np.maximum(width, 1e-2 * np.abs(x[axis])), []
            for way in (span, -span):
                moved[axis] = x[axis] + way
                values = term(t, moved, y, **vectors)
                sides.append(np.array(values[axis] if term.shape else values))
            moved[axis] = x[axis]
            yield finite_or_zero((sides[0] - sides[1]) / ((x[axis] + span) - (x[axis] - span)))


class _Drift(_Expanded):
    def __init__(self, transport: Transport) -> None:
        self._diffusivity = transport.diffusivity if transport.varies("diffusivity") else None
        super().__init__(transport, transport.drift, transport.velocity, self._diffusivity)
        self.shape = (len(transport.widths),)

    def __call__(self, t: Time, x: Array, y: Array | None = None, **vectors: Array) -> Array:
        written, velocity, diffusivity = self.transport.drift, self.transport.velocity, self._diffusivity
        drift = written(t, x, y, **vectors) + column(np.zeros(len(x)), _ndim(t, x, y))
        if velocity:
            drift = drift - velocity(t, x, y, **vectors)
        if diffusivity is None:
            return drift
        slopes = self._slopes(t, x, y, vectors)
        return drift + (sum(slopes) if len(diffusivity.shape) == 2 else np.array([*slopes]))

    def _written(self, *roots: Node) -> Node | None:
        drift = elementwise("-", *roots[:2]) if self.transport.velocity else roots[0]
        if self._diffusivity is None:
            return drift
        slopes = own_slopes(roots[-1], self.shape[0])
        return slopes and elementwise("+", drift, slopes)


class _Diffusion(_Expanded):
    def __init__(self, transport: Transport) -> None:
        assert transport.diffusivity is not None
        super().__init__(transport, transport.diffusion, transport.diffusivity)
        self._diffusivity = transport.diffusivity
        self.shape = max(transport.diffusion.shape, transport.diffusivity.shape, key=len)

    def __call__(self, t: Time, x: Array, y: Array | None = None, **vectors: Array) -> Array:
        written, diffusivity = self.transport.diffusion, self._diffusivity
        sigma, twice = written(t, x, y, **vectors), 2 * diffusivity(t, x, y, **vectors)
        is_guessed = "y" in map(kind_of, diffusivity.uses)
        if len(self.shape) < 2:
            return np.sqrt(sigma**2 + (np.fmax(twice, 0) if is_guessed else twice))
        unit = column(np.eye(len(x)), _ndim(t, x, y) + 1)
        squared = np.einsum("ik...,jk...->ij...", sigma, sigma) if len(written.shape) == 2 else unit * sigma**2
        matrices = squared + (twice if len(diffusivity.shape) == 2 else unit * twice)
        factor = _cholesky(matrices)
        # As a negative number has no root, a matrix that is not semi-definite has no factor.
        excess = np.square(factor).sum(axis=1) - np.einsum("ii...->i...", matrices)
        exists = is_guessed or (excess <= _SLIGHT * np.abs(matrices).max(axis=(0, 1))).all(axis=0)
        return np.where(exists, factor, np.nan)

    def _written(self, *roots: Node) -> Node | None:
        if len(self.shape) == 2:
            return None
        variance = elementwise("+", elementwise("square", roots[0]), elementwise("*", constant(2), roots[1]))
        return elementwise("sqrt", variance)


class _Driver(_Expanded):
    shape = ()

    def __init__(self, transport: Transport) -> None:
        super().__init__(transport, transport.driver, transport.velocity)
        self.uses |= {"y"}

    def __call__(self, t: Time, x: Array, y: Array | None = None, **vectors: Array) -> Array:
        divergence = sum(self._slopes(t, x, y, vectors))
        return self.transport.driver(t, x, y, **vectors) - divergence * np.asarray(0.0 if y is None else y)

    def _written(self, *roots: Node) -> Node | None:
        d = len(self.transport.widths)
        slopes = own_slopes(roots[1], d)
        return slopes and elementwise("-", roots[0], elementwise("*", total(slopes, d), variable("y")))


def _ndim(t: Time, x: Array, y: Array | None) -> int:
    """Of a vector on the batch of these arguments."""
    return max(x.ndim, np.ndim(t) + 1, 0 if y is None else y.ndim + 1)


def _cholesky(matrices: Array) -> Array:
    """Of shape (d, d, *batch). They may be singular."""
    factor = np.zeros(matrices.shape)
    for j in range(len(matrices)):
        rest = matrices[j:, j] - (factor[j:, :j] * factor[j, :j]).sum(axis=1)
        positive = rest[0] > _ROUNDING * matrices[j, j]
        factor[j:, j] = np.where(positive, rest / np.sqrt(np.where(positive, rest[0], 1)), 0)
    return factor


def _breaks(term: Coefficient, horizon: float, box: Array) -> bool:
    """Whether it is discontinuous in x. A change that survives zooming in is a discontinuity."""
    if "x" not in term.uses or "y" in map(kind_of, term.uses - {"y"}):
        return False
    if isinstance(term, Formula) and Graph.of(term).is_smooth:
        return False
    rng, width = fixed_generator(), np.diff(box)[..., None]
    origins = box[:, :1, None] + width * rng.random((len(box), _LINES, 1))
    ways, t = width * rng.standard_normal((len(box), _LINES, 1)), rng.uniform(0, horizon, (_LINES, 1))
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
