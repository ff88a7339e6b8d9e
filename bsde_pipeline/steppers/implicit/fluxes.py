"""∇·(D∇u) - ∇·(v u) for one unknown, by finite volumes about the nodes.

What leaves one node through an edge enters the next, so the trapezoidal rule's mass changes only through the ends. On
an edge of length h the flux is the mean of v·u at its two nodes, less D·Δu/h. Where the speed ∂(v·u)/∂u outweighs D,
diffusion is added as in the local Lax–Friedrichs scheme, and taken off again as far as a limiter allows.
"""

from typing import Any, NamedTuple

import numpy as np

from bsde_pipeline.analysis.densities import keeps_mass
from bsde_pipeline.arrays import Array
from bsde_pipeline.model.system import Rows, System
from bsde_pipeline.problem import Coefficient
from bsde_pipeline.problem.conditions import DIRICHLET, Face
from bsde_pipeline.problem.finite import finite_or_zero, require_finite
from bsde_pipeline.problem.transport import along, require_diffusive, variance_along
from bsde_pipeline.problem.unknowns import kind_of
from bsde_pipeline.steppers.implicit import kernels
from bsde_pipeline.steppers.implicit.kernels import WRAPPED, Lattice, Operator

_LAYERS = 16
"""Points along an edge for the harmonic mean of a D that is discontinuous."""
_ABRUPT, _FAINT = 0.95, 1e-3
"""D is discontinuous in u along an edge if its second difference is this share of its change, unless that is faint."""
_PANELS, _ZOOMS = 64, 4
_TAIL = 1e-2
"""Of the start's largest value."""
_OVERSHOOT = 0.25
"""Of the largest D. One that vanishes with u is this negative only if the equation makes it so, and not a step."""


class EdgeFlux(NamedTuple):
    """The tangent of the flux along one axis, from each edge's lower node: base + speed·u - conductance·Δu."""

    base: Array
    speed: Array
    conductance: Array
    added: Array
    """Shape (2, edges): the added diffusion over h/2, for what comes from below and from above."""
    ends: list[tuple[Array, Array]]
    """On each end that is not periodic, the outward flux is the first plus the second times u."""


class _Edges(NamedTuple):
    low: Array
    high: Array
    """Their nodes."""
    lengths: Array
    middles: Array
    widths: Array
    """Along this axis, of the volume about every node."""
    ends: list[Array]


class Fluxes:
    def __init__(self, system: System, own: int, lattice: Lattice, x: Array, start: Array, slopes: Array) -> None:
        """An open end keeps the outward `slopes` of shape (d, n), and lets in the values of the `start`."""
        self._system, self._own, self._lattice, self._x, self._start, self._slopes = (
            system,
            own,
            lattice,
            x,
            start,
            slopes,
        )
        problem = system.equations[own]
        if problem.frame.steady:  # The tail of a density would pour in for ever.
            self._start = start * (np.abs(start) > _TAIL * np.abs(start).max(axis=1, keepdims=True))
            self._slopes = 0 * slopes
        self._closes = problem.frame.steady and keeps_mass(system, x)
        """Whether an open end that lets nothing in is closed, since the least leak would in the end empty the box."""
        assert problem.transport is not None
        self._terms, self._faces = problem.transport, {(face.axis, face.side): face for face in problem.boundary}
        self._edges = [_edges(lattice, x, axis) for axis in range(len(x))]
        self._skewed = self._terms.is_skewed
        self._added: tuple[list[EdgeFlux], dict[str, Any]] = [], {}
        """The last tangent, and what it adds to an operator."""
        self.linear = not (self._skewed or any(map(_reads_u, self._terms.terms.values())))

    def _call(self, term: Coefficient, t: float, x: Array, rows: Rows) -> Array:
        return self._system.call(term, self._own, t, x, rows)

    def _with_own(self, rows: Array, own: Array) -> Array:
        changed = rows.copy()
        changed[self._own] = own
        return changed

    def _diffusivity(self, axis: int, t: float, x: Array, rows: Array, counts: Array | bool) -> Array:
        """Where it is not used it need not exist. One that depends on u is 0 where an overshoot has left its range."""
        if (term := self._terms.diffusivity) is None:
            return np.zeros(x.shape[1:])
        values = np.where(counts, along(self._call(term, t, x, rows), len(term.shape), axis), 0) + np.zeros(x.shape[1:])
        if not _reads_u(term):
            require_finite("diffusivity", values, t, x)
        return np.fmax(values, 0)

    def _carried(
        self, axis: int, t: float, x: Array, rows: Array, nudge: Array, counts: Array | bool
    ) -> tuple[Array, Array]:
        """v·u, and its derivative by u."""
        u = rows[self._own]
        if (term := self._terms.velocity) is None:
            return np.zeros(len(u)), np.zeros(len(u))
        v = np.where(counts, along(self._call(term, t, x, rows), len(term.shape), axis), 0) + np.zeros(len(u))
        require_finite("velocity", v, t, x, u if _reads_u(term) else None)
        if "y" not in term.uses:
            return v * u, v
        nudged = along(self._call(term, t, x, self._with_own(rows, u + nudge)), len(term.shape), axis)
        return v * u, v + u * finite_or_zero((nudged - v) / nudge)

    def tangent(self, t: float, u: Array, nudge: Array, inside: Array | None) -> list[EdgeFlux]:
        """About u of all unknowns. Only edges with a node `inside` count."""
        gradient = np.empty((2, *self._x.shape))
        if self._skewed:
            kernels.gradient(self._lattice, u[self._own], *gradient)
        return [self._along(axis, t, u, nudge, inside, gradient[0]) for axis in range(len(self._x))]

    def _along(self, axis: int, t: float, u: Array, nudge: Array, inside: Array | None, gradient: Array) -> EdgeFlux:
        low, high, h, x, _, ends = self._edges[axis]
        below, above, term = u[:, low], u[:, high], self._terms.diffusivity
        mean, rise = (below + above) / 2, above[self._own] - below[self._own]
        counts = True if inside is None else inside[low] | inside[high]
        if inside is not None:  # The middle of an edge that the wall cuts may lie beyond it.
            x = np.where(inside[low] == inside[high], x, self._x[:, np.where(inside[low], low, high)])
        diffusivity, sides = self._on_edges(axis, t, x, mean, counts), []
        if term and "y" in term.uses:
            ends_of_edges = below[self._own], above[self._own]
            sides = [self._on_edges(axis, t, x, self._with_own(mean, own), counts) for own in ends_of_edges]
            diffusivity = self._mean_over_u(
                axis, t, x, mean, *ends_of_edges, np.array([sides[0], diffusivity, sides[1]])
            )
        (out, out_speed), (into, into_speed) = (
            self._carried(axis, t, x, rows, nudge[nodes], counts) for rows, nodes in ((below, low), (above, high))
        )
        fastest, speed = np.maximum(np.abs(out_speed), np.abs(into_speed)), (out_speed + into_speed) / 2
        share = np.fmax(1 - 2 * diffusivity / (fastest * h * self._lattice.coarsening), 0)
        damping = diffusivity / h + share * fastest / 2
        added, conductance, base = (
            share * (fastest + speed * [[1], [-1]]) / 2,
            damping - into_speed / 2,
            np.zeros(len(h)),
        )
        if sides:  # The tangent of the integral of D over u
            speed, conductance = speed + (sides[0] - sides[1]) / h, conductance + (sides[1] - diffusivity) / h
        if not self.linear:
            base = (out + into) / 2 + (conductance - damping) * rise - speed * below[self._own]
        if self._skewed:
            base -= np.where(counts, self._across(axis, t, x, mean, (gradient[:, low] + gradient[:, high]) / 2), 0)
        on_ends = [
            self._on_end(axis, side, t, u[:, nodes], nudge[nodes], inside, gradient) for side, nodes in enumerate(ends)
        ]
        return EdgeFlux(base, speed, conductance, added, on_ends)

    def _on_edges(self, axis: int, t: float, x: Array, rows: Array, counts: Array | bool) -> Array:
        if "diffusivity" not in self._terms.discontinuous:
            return self._diffusivity(axis, t, x, rows, counts)
        layers = np.repeat(x[:, None], _LAYERS, axis=1)
        layers[axis] += np.outer((np.arange(_LAYERS) + 0.5) / _LAYERS - 0.5, self._edges[axis].lengths)
        return 1 / (1 / self._diffusivity(axis, t, layers, rows[:, None], counts)).mean(axis=0)

    def _mean_over_u(self, axis: int, t: float, x: Array, rows: Array, low: Array, high: Array, values: Array) -> Array:
        """Of D between an edge's two values of u, which makes the flux a difference of Kirchhoff's potential.

        It is Simpson's rule on the `values` at both ends and the middle, unless they show a discontinuity, as at a
        melting point. That is then closed in on.
        """
        found, change = (values[0] + 4 * values[1] + values[2]) / 6, np.abs(values[2] - values[0])
        abrupt = np.flatnonzero(
            (np.abs(values[0] - 2 * values[1] + values[2]) > _ABRUPT * change) & (change > _FAINT * found)
        )
        if not len(abrupt):
            return found
        shares, columns = np.linspace(0, 1, _PANELS + 1)[:, None], np.arange(len(abrupt))
        low, high, total, weight = low[abrupt], high[abrupt], np.zeros(len(abrupt)), 1 / _PANELS
        for _ in range(_ZOOMS):
            u = low + shares * (high - low)
            many = self._with_own(np.repeat(rows[:, None, abrupt], len(shares), axis=1), u)
            seen = self._diffusivity(axis, t, x[:, None, abrupt] + 0 * shares, many, True)
            panels, worst = (seen[1:] + seen[:-1]) / 2, np.abs(np.diff(seen, axis=0)).argmax(axis=0)
            total += weight * (panels.sum(axis=0) - panels[worst, columns])
            low, high, weight = u[worst, columns], u[worst + 1, columns], weight / _PANELS
        found[abrupt] = total + weight * _PANELS * panels[worst, columns]
        return found

    def _across(self, axis: int, t: float, x: Array, rows: Array, gradient: Array) -> Array:
        """What the other axes add to one entry of D∇u."""
        assert self._terms.diffusivity is not None
        row = self._call(self._terms.diffusivity, t, x, rows)[axis]
        return np.delete(row * gradient, axis, axis=0).sum(axis=0)

    def _on_end(
        self, axis: int, side: int, t: float, rows: Array, nudge: Array, inside: Array | None, gradient: Array
    ) -> tuple[Array, Array]:
        nodes, face, outward = self._edges[axis].ends[side], self._faces.get((axis, side)), 2 * side - 1
        x, u, counts = self._x[:, nodes], rows[self._own], True if inside is None else inside[nodes]
        if face and face.kind == DIRICHLET:
            return np.zeros(len(u)), np.zeros(len(u))
        if not face and self._closes and not self._start[:, nodes].any():
            return np.zeros(len(u)), np.zeros(len(u))
        if face:
            flux, nudged = (
                self._through(face, t, x, own, nudge, counts) for own in (rows, self._with_own(rows, u + nudge))
            )
            slope = finite_or_zero((nudged - flux) / nudge)
        else:
            flux, slope = (outward * row for row in self._carried(axis, t, x, rows, nudge, counts))
            let_in = outward * self._carried(axis, t, x, self._start[:, nodes], nudge, counts)[0]
            flux, slope = np.where(slope > 0, flux, let_in), np.maximum(slope, 0)
            flux -= self._diffusivity(axis, t, x, rows, counts) * self._slopes[axis, nodes]
        if self._skewed and not (face and face.flux):
            flux = flux - outward * self._across(axis, t, x, rows, gradient[:, nodes])
        return flux - slope * u, slope

    def _through(self, face: Face, t: float, x: Array, rows: Array, nudge: Array, counts: Array | bool) -> Array:
        """The outward flux on a Neumann face. A given one is shared with any `diffusion`."""
        assert face.function is not None
        sigma = self._terms.diffusion
        if face.flux is None:
            carried = face.outward * self._carried(face.axis, t, x, rows, nudge, counts)[0]
            return carried - self._diffusivity(face.axis, t, x, rows, counts) * self._call(face.function, t, x, rows)
        flux = require_finite(f"boundary.{face.name}.flux", self._call(face.flux, t, x, rows), t, x) + np.zeros(
            len(nudge)
        )
        variance = variance_along(self._call(sigma, t, x, rows), len(sigma.shape), face.axis)
        return flux + variance / 2 * self._call(face.function, t, x, rows) if variance.any() else flux

    def add_to(self, operator: Operator, tangent: list[EdgeFlux]) -> None:
        if tangent is not self._added[0]:
            blank = {name: np.zeros_like(getattr(operator, name)) for name in ("weights", "loss", "source")}
            self._added = tangent, blank
            self._assemble(operator._replace(**blank), tangent)
        for name, values in self._added[1].items():
            getattr(operator, name)[...] += values

    def _assemble(self, operator: Operator, tangent: list[EdgeFlux]) -> None:
        for axis, (edges, (base, speed, conductance, added, ends)) in enumerate(zip(self._edges, tangent, strict=True)):
            low, high, widths, loss = edges.low, edges.high, edges.widths, operator.loss[axis]
            kinds = np.where(high > low, 1, 2), np.where(high > low, 0, 2)  # An edge across a period is a seam.
            operator.weights[kinds[0], axis, low] += conductance / widths[low]
            operator.weights[kinds[1], axis, high] += (conductance + speed) / widths[high]
            for nodes, way in ((low, 1), (high, -1)):
                loss[nodes] += way * speed / widths[nodes]
                operator.source[nodes] -= way * base / widths[nodes]
            for nodes, (level, slope) in zip(edges.ends, ends, strict=True):
                loss[nodes] += slope / widths[nodes]
                operator.source[nodes] -= level / widths[nodes]
            if operator.carried.size:
                operator.carried[:, axis, low] = added

    def missed(self, old: list[EdgeFlux], new: list[EdgeFlux], u: Array, k: float, relevance: Array) -> float:
        """About how much u would change over a time k, by what an old tangent misses of the flux at u."""
        largest = 0.0
        for edges, was, now in zip(self._edges, old, new, strict=True):
            below = u[edges.low]
            gap = (
                now.base
                - was.base
                + (now.speed - was.speed) * below
                - (now.conductance - was.conductance) * (u[edges.high] - below)
            )
            reach = edges.lengths + np.sqrt(k * np.abs(now.conductance) * edges.lengths) + k * np.abs(now.speed)
            largest = max(largest, k * float((np.abs(gap) * relevance[edges.low] / reach).max()))
        return largest

    def check(self, t: float, u: Array, likely: Array) -> None:
        """Refuse a D that the solution has made negative at some of the `likely` nodes."""
        if (term := self._terms.diffusivity) is not None and term.uses - {"x"} and likely.any():
            x = self._x[:, likely]
            require_diffusive(self._call(term, t, x, u[:, likely]), len(term.shape), t, x, _OVERSHOOT * _reads_u(term))


def _reads_u(term: Coefficient) -> bool:
    return "y" in map(kind_of, term.uses)


def _edges(lattice: Lattice, x: Array, axis: int) -> _Edges:
    count, stride, wraps = int(lattice.counts[axis]), int(lattice.strides[axis]), lattice.ends[axis, 0] == WRAPPED
    place, gaps = np.arange(x.shape[1]) // stride % count, np.nan_to_num(lattice.gaps[axis], posinf=0)
    low = np.flatnonzero((place < count - 1) | wraps)
    high, lengths = low + stride * np.where(place[low] < count - 1, 1, 1 - count), gaps[place[low] + 1]
    middles = x[:, low]
    middles[axis] += lengths / 2
    ends = [] if wraps else [np.flatnonzero(place == end) for end in (0, count - 1)]
    return _Edges(low, high, lengths, middles, (gaps[place] + gaps[place + 1]) / 2, ends)
