"""The drivers of a system with their slopes, and the flow of their tangent."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.model.elementary import FAST_OPERATIONS
from bsde_pipeline.model.motion import Motion
from bsde_pipeline.model.path_schemes import growth_ratio
from bsde_pipeline.model.system import System
from bsde_pipeline.problem.finite import finite_or_zero
from bsde_pipeline.problem.formulas.derivatives import Graph
from bsde_pipeline.problem.formulas.expression import Formula
from bsde_pipeline.problem.unknowns import KINDS, others_read
from bsde_pipeline.solvers.pathwise.coupled.slopes import NoiseWeights

_NUDGE = 1e-7
_STEEPEST = 1e4
"""In units of the unknowns' sizes. A condition's difference quotient above this has met a discontinuity."""
_TAYLOR_NORM, _TAYLOR_TERMS = 0.25, 8
"""A matrix is halved down to this norm, at which so many terms leave an error of 1e-11."""
_MOST_HALVINGS = 60


def unknowns_read(uses: frozenset[str], own: int) -> dict[str, tuple[str, int]]:
    """The kind and the unknown of each variable that is a value or a gradient."""
    return {kind: (kind, own) for kind in KINDS if kind in uses} | others_read(uses)


def is_linear(graph: Graph | None, uses: frozenset[str]) -> bool:
    """Whether a coefficient is seen to be linear in the unknowns."""
    names = unknowns_read(uses, 0)
    return not names or (graph is not None and graph.is_linear(names))


class Tangents(NamedTuple):
    value: Array
    """f, of shape (m, n)."""
    rates: Array
    """∂fₖ/∂yⱼ, of shape (m, m, n)."""
    velocities: dict[tuple[int, int], Array]
    """∂fₖ/∂∇uⱼ by (k, j), each of shape (d, n)."""


@dataclass(frozen=True, eq=False)
class Reactions:
    """The drivers as functions of (t, x), values of shape (m, n) and one gradient for each unknown."""

    system: System
    motions: tuple[Motion, ...]
    graphs: tuple[Graph | None, ...]
    sizes: Array
    weighted: Mapping[tuple[int, ...], NoiseWeights] = field(default_factory=dict)
    """The groups whose slopes in each other's gradients are in the tangent. Otherwise only an unknown's own is."""

    @cached_property
    def reads(self) -> tuple[dict[str, tuple[str, int]], ...]:
        """For each driver, the variables of the unknowns that it depends on."""
        return tuple(
            unknowns_read(equation.driver.uses if graph is None else graph.uses[-1], own)
            for own, (equation, graph) in enumerate(zip(self.system.equations, self.graphs, strict=True))
        )

    def gradients_read(self, own: int) -> set[int]:
        return {number for kind, number in self.reads[own].values() if kind != "y"}

    @cached_property
    def reads_other_gradients(self) -> bool:
        """Whether the tangent leaves out a slope in another unknown's gradient."""
        return any(self.gradients_read(own) - self.followed(own) for own in range(len(self.graphs)))

    def followed(self, own: int) -> set[int]:
        """The unknowns whose gradients the tangent of one driver can hold."""
        return set(next((members for members in self.weighted if own in members), [own]))

    @cached_property
    def inexact(self) -> tuple[int, ...]:
        """The unknowns whose tangent leaves a remainder."""
        return tuple(
            own
            for own, (equation, graph) in enumerate(zip(self.system.equations, self.graphs, strict=True))
            if self.gradients_read(own) - self.followed(own) or not is_linear(graph, equation.driver.uses)
        )

    def variables(self, own: int, t: float, x: Array, y: Array, gradients: Sequence[Array]) -> dict[str, Any]:
        found: dict[str, Any] = {"t": t, "x": x, "y": y[own]}
        for name, (kind, number) in self.reads[own].items():
            if kind != "y":
                found[name] = self.motions[number].z(t, x, gradients[number]) if kind == "z" else gradients[number]
            elif number != own:
                found[name] = y[number][None]
        return found

    def value(self, own: int, t: float, x: Array, y: Array, gradients: Sequence[Array]) -> Array:
        """One driver. It is not checked to be finite, since probes may leave the range in which it exists."""
        return np.broadcast_to(self.system.driver(own, t, x, y, gradients), y.shape[1:])

    def tangents(self, t: float, x: Array, y: Array, gradients: Sequence[Array]) -> Tangents:
        """A slope that is not finite counts as 0, since the remainder makes up for any slope."""
        found = Tangents(np.empty(y.shape), np.zeros((len(y), *y.shape)), {})
        for own, graph in enumerate(self.graphs):
            if graph is None:
                found.value[own] = self.value(own, t, x, y, gradients)
                self._differences(own, t, x, y, gradients, found)
                continue
            steps = graph.forward(self.variables(own, t, x, y, gradients), FAST_OPERATIONS)
            written = isinstance(self.system.equations[own].driver, Formula)
            found.value[own] = steps[-1] if written else self.value(own, t, x, y, gradients)
            for name, slope in graph.backward(steps, np.ones(y.shape[1]), self.reads[own]).items():
                kind, number = self.reads[own][name]
                if kind == "y":
                    found.rates[own, number] = slope if number == own else np.atleast_2d(slope)[0]
                    continue
                slope = np.broadcast_to(slope, x.shape)
                slope = finite_or_zero(self.motions[number].shift(t, x, slope) if kind == "z" else slope)
                found.velocities[own, number] = found.velocities.get((own, number), 0.0) + slope
        return found._replace(rates=finite_or_zero(found.rates))

    def _differences(self, own: int, t: float, x: Array, y: Array, gradients: Sequence[Array], found: Tangents) -> None:
        read = [number for kind, number in self.reads[own].values() if kind == "y"]
        value = found.value[own]
        for number, nudge, nudged in nudges(y, self.sizes, read):
            found.rates[own, number] = (self.value(own, t, x, nudged, gradients) - value) / nudge
        for number in sorted(self.gradients_read(own)):
            velocity, moved = np.empty(x.shape), [*gradients]
            moved[number] = gradient = np.array(gradients[number])
            lengths = np.abs(x) + self.motions[number].dynamics.spread(t, x) + _NUDGE
            for axis, nudge in enumerate(10 * _NUDGE * (np.abs(gradient) + self.sizes[number] / lengths)):
                gradient[axis] += nudge
                velocity[axis] = (self.value(own, t, x, y, moved) - value) / nudge
                gradient[axis] = gradients[number][axis]
            found.velocities[own, number] = finite_or_zero(velocity)


def nudges(y: Array, sizes: Array, numbers: Iterable[int]) -> Iterable[tuple[int, Array, Array]]:
    """For each of some unknowns: its number, a small step, and y with that step added to its row."""
    for number in numbers:
        nudged = np.array(y)
        nudged[number] += _NUDGE * (np.abs(y[number]) + sizes[number])
        yield number, nudged[number] - y[number], nudged


def affine_part(function: Callable[[Array], Array], y: Array, sizes: Array, coupled: bool) -> tuple[Array, Array]:
    """(factor, term), such that function(u) is about term + factor·u next to y, of shape (m, n).

    The factor has the shape (m, m, n) if the function is `coupled`. Otherwise it is a diagonal, of shape (m, n).
    """
    value = function(y)
    if not coupled:
        nudged = y + _NUDGE * (np.abs(y) + sizes[:, None])
        factor = (function(nudged) - value) / (nudged - y)
        factor = np.where(np.abs(factor) < _STEEPEST, factor, 0.0)
        return factor, value - factor * y
    factor = np.stack([(function(nudged) - value) / nudge for _, nudge, nudged in nudges(y, sizes, range(len(y)))], 1)
    factor = np.where(np.abs(factor) * (sizes / sizes[:, None])[..., None] < _STEEPEST, factor, 0.0)
    return factor, value - times(factor, y)


def times(factor: Array, y: Array) -> Array:
    """factor·y at each point, for a matrix of shape (m, m, n) or a diagonal of shape (m, n)."""
    return np.einsum("kjn,jn->kn", factor, y) if factor.ndim == 3 else factor * y


def exponentials(exponent: Array, sizes: Array) -> tuple[Array, Array]:
    """exp(A) and (exp(A) - 1)/A at each point, for A of shape (m, m, n), by scaling and squaring.

    The results have one point if A is the same at all.
    """
    if len(exponent) == 1:
        ratio = growth_ratio(exponent)
        return 1 + exponent * ratio, ratio
    if (exponent == exponent[..., :1]).all():
        exponent = exponent[..., :1]
    norm = float((np.einsum("kjn,j->kn", np.abs(exponent), sizes) / sizes[:, None]).max())
    halvings = min(math.ceil(math.log2(norm / _TAYLOR_NORM)), _MOST_HALVINGS) if _TAYLOR_NORM < norm < math.inf else 0
    small, one = exponent / 2.0**halvings, np.eye(len(exponent))[..., None]
    ratio = one + small / _TAYLOR_TERMS
    for power in range(_TAYLOR_TERMS - 1, 1, -1):
        ratio = one + _product(small, ratio) / power
    growth = one + _product(small, ratio)
    for _ in range(halvings):
        ratio, growth = _product(ratio, growth + one) / 2, _product(growth, growth)
    return growth, ratio


def _product(left: Array, right: Array) -> Array:
    return np.einsum("kin,ijn->kjn", left, right)
