"""One unknown's equation on the nodes of one mesh: its driver and dynamics at some u, and their linearisation."""

import itertools
import math
from collections.abc import Mapping
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from bsde_pipeline.analysis.survey import Survey
from bsde_pipeline.arrays import Array, clipped
from bsde_pipeline.grids.protocol import tensor_points
from bsde_pipeline.model.search import Controls, Optimum, controls_at, optimum
from bsde_pipeline.model.system import Rows
from bsde_pipeline.problem.conditions import FLUX, NEUMANN, Face
from bsde_pipeline.problem.finite import finite_or_zero, require_finite
from bsde_pipeline.problem.unknowns import kind_of, others_read
from bsde_pipeline.steppers.implicit import kernels
from bsde_pipeline.steppers.implicit.bounds import Bounds
from bsde_pipeline.steppers.implicit.fluxes import EdgeFlux, Fluxes
from bsde_pipeline.steppers.implicit.hamiltonian import Increments, Stencil
from bsde_pipeline.steppers.implicit.jumps import JumpTerm
from bsde_pipeline.steppers.implicit.kernels import ABSORBED, OPEN, WRAPPED, Operator, Solver
from bsde_pipeline.steppers.implicit.lattice import lattice_of, on_end
from bsde_pipeline.steppers.implicit.terms import (
    discretised,
    has_fluxes,
    is_linear,
    is_linear_in_y,
    is_mixed,
    is_steady,
)
from bsde_pipeline.steppers.implicit.walls import Wall

_NUDGE = 1e-7
"""Of an argument's size, for a one-sided difference. Newton's method needs no better slope."""
_NEAR_ZERO = 1e-3
"""Of the solution's size: the least that counts as the size of y."""
_MOST_EDGE_GROWTH = 2.0
"""Times the horizon. An edge that grew unchecked would soon outweigh the small chance of getting there."""
_MOST_FAR_GROWTH = 0.5
"""Of the rate at which paths leave a node in the padding. Any cell that resolves u is far below it."""


class Differences(NamedTuple):
    gradient: Array
    spread: Array
    """Half the gap between the differences ahead and behind."""


class Feedback(NamedTuple):
    """Dynamics that depend on the controls or on u, at some u."""

    best: Optimum | None
    moments: Increments
    stencil: Stencil


class DriverValues(NamedTuple):
    """The driver at some u."""

    value: Array
    rate: Array
    """∂f/∂y."""
    u: Array
    rows: Array
    """Of all unknowns."""
    slopes: Mapping[int, Differences]
    """Of the unknowns whose gradient a driver reads."""
    coupling: dict[int, Array]
    """∂f/∂y of the other unknowns."""
    leaving: float
    """The greatest rate of its jumps. They count in `value` and `rate`, with u where they land as it was."""
    feedback: Feedback | None = None
    fluxes: list[EdgeFlux] | None = None


class Equation:
    """A periodic axis has one node fewer than its grid has knots. Values have shape (nodes,)."""

    def __init__(
        self, whole: Survey, own: int, knots: tuple[Array, ...], relevance: list[Array], coarsening: float, cells: int
    ) -> None:
        """`relevance` is by axis the chance that paths get to each knot. `cells` sets the rule for jumps."""
        self.whole, self.own, self.system, self.survey = whole, own, whole.system, (survey := whole.parts[own])
        self.problem = problem = discretised(whole.system.equations[own])
        self.lattice, self.grid_knots = lattice_of(survey, knots, coarsening, problem), knots
        self._on_end, self._wraps = partial(on_end, self.lattice), self.lattice.ends[:, 0] == WRAPPED
        self.shape = tuple(self.lattice.counts.tolist())
        self.knots = tuple(row[:count] for row, count in zip(knots, self.shape, strict=True))
        self.nodes, d, n = tensor_points(self.knots), len(knots), math.prod(self.shape)
        box = survey.within_faces(np.array([[row[0], row[-1]] for row in knots]))
        self.x = clipped(self.nodes, box) if problem.boundary else self.nodes
        """Where coefficients are read."""
        self.jumps = [JumpTerm(whole, own, jump, knots, self.shape, self.x, cells) for jump in problem.jumps]
        self._fluxes = [face for face in problem.boundary if face.kind == NEUMANN]
        derivatives = [face.flux or face.function for face in self._fluxes]
        terms = [*problem.transport.terms.values()] if problem.transport and has_fluxes(problem) else []
        self.wall = (
            Wall(self.system.conditions[own], self.lattice, self.nodes, survey.volatilities.max(axis=(1, 2)) > 0)
            if problem.inside
            else None
        )
        self.bounds, self._flux = Bounds(whole, own, self.lattice, self.nodes, self.wall), self._open_slopes()
        start = self.system.before(problem.horizon, self.system.terminal)(self.x) if terms else np.empty(0)
        self.fluxes = Fluxes(self.system, own, self.lattice, self.x, start, self._flux[0]) if terms else None
        self.has_feedback = bool(problem.decision or (problem.drift.uses | problem.diffusion.uses) - {"t", "x"})
        self.linear = all(map(is_linear, (problem.driver, *derivatives))) and not self.has_feedback
        self.linear &= self.fluxes is None or self.fluxes.linear
        self._linear_in_y = is_linear_in_y(problem)
        self._steady_dynamics = is_steady(problem.drift, problem.diffusion)
        self.steady_operator = self._steady_dynamics and is_steady(problem.driver, *derivatives, *terms)
        self.steady_operator &= self.wall is None or self.wall.steady
        pairs = np.array([*itertools.combinations(range(d), 2)] if is_mixed(problem) else [], np.int64).reshape(-1, 2)
        self.operator = Operator(
            np.zeros((3, d, n)),
            np.zeros((len(pairs), n)),
            pairs,
            np.empty((3, d * n), np.int32),
            np.empty((2, d * n)),
            np.zeros(1, np.int64),
            np.zeros(n),
            np.zeros(n),
            np.zeros((d if terms else 0, n)),
            np.zeros((2, d if terms and problem.transport and problem.transport.velocity else 0, n)),
            np.zeros(n if self.wall and len(pairs) else 0, np.int64),
        )
        weight = tensor_points(tuple(row[:count] for row, count in zip(relevance, self.shape, strict=True))).prod(
            axis=0
        )
        self.solver = Solver(
            np.zeros((4, d, n)), self.bounds.table, np.zeros(n, np.int8), np.zeros(n), weight, np.zeros((4, n))
        )
        self.variances, self._drifts = np.zeros((2, d, n))
        self._tangent: list[EdgeFlux] | None = None
        self._constant_fluxes = bool(self.fluxes and self.fluxes.linear and not self.has_nonlinear_flux) and is_steady(
            *terms, *derivatives, problem.inside, problem.diffusion
        )
        self._dynamics_time = self._operator_time = math.nan
        self._at_zero: DriverValues | None = None
        """A linear driver's values at u = 0, if they hold at all times."""

    def from_grid(self, values: Array) -> Array:
        table = values.reshape(np.add(self.shape, self._wraps))
        return table[tuple(map(slice, self.shape))].flatten()

    def to_grid(self, values: Array) -> Array:
        if not self._wraps.any():
            return values.copy()
        return np.pad(values.reshape(self.shape), [(0, int(wraps)) for wraps in self._wraps], "wrap").ravel()

    def _open_slopes(self) -> Array:
        """Where the drift leaves the box, u keeps the outward derivative that it had at the horizon."""
        flux = np.zeros((2, *self.nodes.shape))
        start = self.system.before(self.problem.horizon, self.system.terminal)
        for axis, side in np.argwhere(self.lattice.ends == OPEN).tolist():
            both = np.stack([self._on_end(self.nodes, axis, side)] * 2, axis=1)
            both[axis, 1] = self.knots[axis][1 - 3 * side]
            edge, inner = start(both)[self.own]
            self._on_end(flux[0, axis], axis, side)[...] = (edge - inner) / abs(both[axis, 0] - both[axis, 1])
        return flux

    def read_dynamics(self, t: float) -> None:
        if t == self._dynamics_time or (self._steady_dynamics and not math.isnan(self._dynamics_time)):
            return
        problem, x, self._dynamics_time = self.problem, self.x, t
        drift, sigma = (
            require_finite("drift", problem.drift(t, x), t, x),
            require_finite("diffusion", problem.diffusion(t, x), t, x),
        )
        self._load(Increments.of(problem, drift, sigma, self.operator.pairs, 1))

    def _load(self, moments: Increments) -> None:
        self._drifts[...], self.variances[...] = moments.drifts, moments.variances
        for mixed, covariance in zip(self.operator.mixed, moments.covariances, strict=True):
            mixed[...] = covariance
        self._drop_at_ends(self.operator.mixed)

    def _drop_at_ends(self, mixed: Array) -> None:
        """Where u is taken as linear, or paths stay, no mixed derivative counts."""
        for row, pair in zip(mixed, self.operator.pairs.tolist(), strict=True):
            for axis, side in itertools.product(pair, (0, 1)):
                if self.lattice.ends[axis, side] in (OPEN, ABSORBED):
                    self._on_end(row, axis, side)[...] = 0

    def _moments(self, t: float, x: Array, rows: Rows, controls: Controls) -> Increments:
        problem = self.problem
        drift, sigma = (
            self.system.call(one, self.own, t, x, rows, **controls) for one in (problem.drift, problem.diffusion)
        )
        return Increments.of(problem, drift, sigma, self.operator.pairs, x.ndim - 1)

    def feedback(
        self, t: float, u: Array, slopes: Mapping[int, Differences], slight: float, old: Feedback | None, search: bool
    ) -> Feedback:
        """The best controls for u of all unknowns, to within `slight`, and the dynamics that they and u make.

        Without a `search`, the `old` controls stay.
        """
        self._read_fluxes(t, u)
        pairs, (d, n), best = self.operator.pairs, self.x.shape, None
        stencil = Stencil(np.empty((d, 6, n)), np.empty((len(pairs), n)))
        kernels.stencil(self.lattice, pairs, self._flux, u[self.own], *stencil)
        self._drop_at_ends(stencil.twists)

        def hamiltonian(controls: Controls, nodes: Array | slice) -> Array:
            x, rows = self.x[:, None, nodes], u[:, None, nodes]
            gradients = {number: slope.gradient[:, None, nodes] for number, slope in slopes.items()}
            found = stencil.generator(
                self._moments(t, x, rows, controls), max(c.shape[1] for c in controls.values()), nodes
            )
            found += self.system.call(self.problem.driver, self.own, t, x, rows, gradients, **controls)
            return found

        decision, known = self.problem.decision, old.best if old else None
        if decision and known and not search:
            best = known._replace(controls=controls_at(decision, t, self.x, known.shares))
        elif decision:
            start, weighed = known.shares if known else None, slight / (self.solver.relevance + 1e-300)
            best = optimum(decision, t, self.x, hamiltonian, self.system.density, weighed, start)
        return Feedback(best, self._moments(t, self.x, u, best.controls if best else {}), stencil)

    def _derivative(self, face: Face, t: float, u: Array, change: Array | float = 0.0) -> Array:
        """On a Neumann face, for u of all unknowns and a change of this one."""
        assert face.function is not None
        rows = list(self._on_end(u, face.axis, face.side))
        rows[self.own] = rows[self.own] + change
        return self.system.call(face.function, self.own, t, self._on_end(self.nodes, face.axis, face.side), rows)

    def slopes(self, t: float, u: Array) -> Differences:
        gradient, spread = np.empty((2, *self.x.shape))
        kernels.gradient(self.lattice, u[self.own], gradient, spread)
        for face in self._fluxes:
            self._on_end(gradient[face.axis], face.axis, face.side)[...] = face.outward * self._derivative(face, t, u)
        return Differences(gradient, spread)

    def driver_at(
        self, t: float, u: Array, slopes: Mapping[int, Differences], feedback: Feedback | None = None
    ) -> DriverValues:
        """For u of all unknowns. Its value may be NaN or infinite."""
        own, reads, rows = self.own, self.system.reads[self.own], list(u[:, None])
        nudges = {number: self._nudge(u[number], number, self._linear_in_y) for number in reads}
        for place, number in enumerate(reads, 1):
            rows[number] = rows[number].repeat(len(reads) + 1, axis=0)
            rows[number][place] += nudges[number]
        values = np.empty((len(reads) + 1, u.shape[1]))
        values[...] = self._driver(
            t, rows, {number: slope.gradient[:, None] for number, slope in slopes.items()}, feedback
        )
        if feedback and "y" in map(kind_of, self.problem.drift.uses | self.problem.diffusion.uses):
            generated = feedback.stencil.generator(
                self._moments(t, self.x[:, None], rows, _batched(feedback)), len(values)
            )
            values += generated - generated[0]
        rates = {
            number: finite_or_zero((row - values[0]) / nudges[number])
            for number, row in zip(reads, values[1:], strict=True)
        }
        value, rate, leaving = values[0], rates.pop(own) if own in rates else np.zeros(u.shape[1]), 0.0
        for term, frequency in (jump(t, u) for jump in self.jumps):
            value, rate, leaving = value + term, rate - frequency, leaving + float(frequency.max())
        if self.wall:  # The driver need not exist at the values of the extension.
            value, rate = (np.where(self.wall.inside, row, 0.0) for row in (value, rate))
        return DriverValues(value, rate, u[own], u, slopes, rates, leaving, feedback, self._fluxes_at(t, u))

    def _fluxes_at(self, t: float, u: Array) -> list[EdgeFlux] | None:
        inside = self.wall.inside if self.wall else None
        if self.fluxes and not (self._tangent and self._constant_fluxes):
            self._tangent = self.fluxes.tangent(t, u, self._nudge(u[self.own], self.own), inside)
        return self._tangent

    def _driver(self, t: float, rows: Rows, gradients: Mapping[int, Array], feedback: Feedback | None) -> Array:
        """On a batch of several values for each node."""
        return self.system.call(
            self.problem.driver, self.own, t, self.x[:, None], rows, gradients, **_batched(feedback)
        )

    def _nudge(self, u: Array, number: int, straight: bool = False) -> Array:
        """A long one loses no digits, and is exact along a `straight` line."""
        size = self.whole.parts[number].size
        return np.abs(u) + size if self.linear or straight else _NUDGE * np.abs(u) + _NUDGE * _NEAR_ZERO * size

    def linearise(self, t: float, at: DriverValues) -> Array | None:
        """Assemble the operator with the driver's tangent in it, and give ∂f/∂∇u.

        Along each axis ∂f/∂∇u is the mean of the secants to the differences ahead and behind. Their gap adds diffusion
        where there is no noise, as in the local Lax–Friedrichs scheme, which picks the viscosity solution.
        """
        if at.feedback:
            self._load(at.feedback.moments)
            require_finite("drift", self._drifts, t, self.x, at.u)
            require_finite("diffusion", self.variances, t, self.x, at.u)
        else:
            self.read_dynamics(t)
        drifts, slack, added = self._drifts, np.empty((0, 0)), None
        if self.survey.driver.uses_gradient:
            (gradient, spread), rows = at.slopes[self.own], at.rows[:, None]
            gradients = {number: slope.gradient[:, None] for number, slope in at.slopes.items()}
            value = self._driver(t, rows, gradients, at.feedback) if self.jumps else at.value
            added, slack = np.empty((2, *gradient.shape))
            for axis, width in enumerate(np.diff(self.survey.domain)[:, 0].tolist()):
                span = np.maximum(spread[axis], self._nudge(gradient[axis] * width, self.own) / width)
                moved = gradients[self.own] = np.stack([gradient] * 2, axis=1)
                moved[axis] += [span, -span]
                ahead, behind = finite_or_zero((self._driver(t, rows, gradients, at.feedback) - value) / span)
                added[axis], slack[axis] = (ahead - behind) / 2, 0 if self.linear else np.abs(ahead + behind) / 2
            drifts = drifts + added
        self._read_fluxes(t, at.rows)
        operator = self.operator
        operator.rate[...], operator.source[...] = at.rate, self.without_drift(at, added) - at.rate * at.u
        most_growth = _MOST_EDGE_GROWTH / self.problem.horizon
        kernels.assemble(self.lattice, self.variances, drifts, slack, self._flux, most_growth, operator)
        operator.loss[...] = 0
        if self.fluxes and at.fluxes:
            self.fluxes.add_to(operator, at.fluxes)
        if self.problem.frame.steady and operator.rate.max() > 0:
            self._cap_far_growth()
        if self.wall:
            self.wall.cut(operator)
        return added

    def _cap_far_growth(self) -> None:
        """In a far cell that is too wide, u would outgrow what leaves the cell, and in the end swamp the domain."""
        rate, leaving = self.operator.rate, self.operator.weights.sum(axis=(0, 1))
        np.minimum(rate, _MOST_FAR_GROWTH * leaving, out=rate, where=(self.solver.relevance < 1) & (leaving > 0))

    def cross_slopes(self, t: float, at: DriverValues) -> dict[int, Array]:
        """∂f/∂∇y of the other unknowns whose gradients the driver reads, each of shape (d, n)."""
        found, d = {}, len(self.shape)
        for other in sorted(set(self.system.reads_gradients[self.own]) - {self.own}):
            gradients = {number: slope.gradient[:, None] for number, slope in at.slopes.items()}
            widths = np.diff(self.survey.domain)
            spans = self._nudge(at.slopes[other].gradient * widths, other) / widths
            gradients[other] = gradients[other] + np.eye(d, d + 1, 1)[..., None] * spans[:, None]
            value, *moved = np.broadcast_to(
                self._driver(t, at.rows[:, None], gradients, at.feedback), (d + 1, len(at.u))
            )
            found[other] = finite_or_zero((moved - value) / spans)
        return found

    def is_fed(self, t: float, u: Array) -> bool:
        """Whether a face may let in more as the unknowns rise from these values."""
        for face in self._fluxes:
            given, sign = (face.flux, -1) if face.flux else (face.function, 1)
            assert given is not None
            x, rows = (self._on_end(table, face.axis, face.side) for table in (self.nodes, u))
            values = (
                self.system.call(given, self.own, t, x, rows + way * self._nudge(rows[self.own], self.own))
                for way in (1, 0)
            )
            if others_read(given.uses) or (sign * np.subtract(*values) > 0).any():
                return True
        return False

    def _read_fluxes(self, t: float, u: Array) -> None:
        """The tangent of each Neumann face's derivative."""
        for face in self._fluxes:
            x, y = self._on_end(self.nodes, face.axis, face.side), self._on_end(u[self.own], face.axis, face.side)
            value = require_finite(
                f"boundary.{face.name}.{FLUX if face.flux else face.kind}", self._derivative(face, t, u), t, x, y
            )
            nudge = self._nudge(y, self.own)
            slope = finite_or_zero((self._derivative(face, t, u, nudge) - value) / nudge)
            self._on_end(self._flux[:, face.axis], face.axis, face.side)[...] = value - slope * y, slope

    def read_linear(self, t: float) -> bool:
        """Assemble the operator of a linear equation, and say whether it has changed."""
        if self.steady_operator and not math.isnan(self._operator_time):
            return False
        if (at := self._at_zero) is None:
            zero = np.zeros((1, len(self.x[0])))
            at = self.driver_at(t, zero, {own: self.slopes(t, zero) for own in self.system.steep})
            require_finite("driver", at.value, t, self.x, at.u)
            self._at_zero = (
                at
                if is_steady(self.problem.driver) and not (self.system.steep or self.jumps or self.fluxes or self.wall)
                else None
            )
        self._operator_time = t
        self.linearise(t, at)
        return True

    @cached_property
    def has_nonlinear_flux(self) -> bool:
        """Or one that other unknowns enter. Either way, the operator holds only for the u that it was made at."""
        functions = [face.flux or face.function for face in self._fluxes if face.function]
        return any(not is_linear(function) or others_read(function.uses) for function in functions)

    @property
    def sweeps(self) -> int:
        """For a linear solve. One is exact along a single axis, unless the limiter acts."""
        return 1 if len(self.shape) == 1 and not (self.operator.entries[0] or self.operator.carried.any()) else 2

    def without_drift(self, at: DriverValues, drift: Array | None) -> Array:
        """The driver less the part of it that acts as this drift."""
        return at.value if drift is None else at.value - np.einsum("an,an->n", drift, at.slopes[self.own].gradient)


def _batched(feedback: Feedback | None) -> Controls:
    return {key: row[:, None] for key, row in feedback.best.controls.items()} if feedback and feedback.best else {}
