"""Coefficients on batches of shape (d, n), with the derivatives that the tangent needs."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.model.driver import Driver
from bsde_pipeline.model.elementary import FAST_OPERATIONS
from bsde_pipeline.model.motion import Motion
from bsde_pipeline.problem import Coefficient
from bsde_pipeline.problem.finite import require_finite
from bsde_pipeline.problem.formulas.derivatives import Graph
from bsde_pipeline.problem.formulas.expression import Formula
from bsde_pipeline.problem.formulas.tracing import traced
from bsde_pipeline.problem.functions import UserFunction

_NUDGE = 1e-6
_UNKNOWNS = ("y", "z", "grad")


def graph_of(coefficient: Coefficient, variables: dict[str, Any], values: Array) -> Graph | None:
    """A formula's graph; or that of a Python function, if one can be traced that gives its `values` at these probes."""
    if isinstance(coefficient, Formula):
        return Graph.of(coefficient)
    if not isinstance(coefficient, UserFunction):
        return None
    formula = traced(coefficient.invoke, tuple(sorted(coefficient.uses)), len(variables["x"]))
    if formula is None or formula.shape != coefficient.shape:
        return None
    graph = Graph.of(formula)
    same = np.allclose(graph.forward(variables)[-1], values, rtol=1e-9, atol=0, equal_nan=True)
    return graph if same else None


@dataclass(frozen=True, eq=False)
class Field:
    """A number that depends on (t, x): g, or an obstacle."""

    name: str
    coefficient: Coefficient
    graph: Graph | None

    @classmethod
    def of(cls, name: str, coefficient: Coefficient, t: float, x: Array) -> "Field":
        return cls(name, coefficient, graph_of(coefficient, {"t": t, "x": x}, coefficient(t, x)))

    def __call__(self, t: float, x: Array) -> Array:
        # A traced graph was only compared at probes. It may shape the surrogate, but it gives no value that counts.
        if self.graph is not None and isinstance(self.coefficient, Formula):
            values = np.asarray(self.graph.forward({"t": t, "x": x}, FAST_OPERATIONS)[-1])
        else:
            values = self.coefficient(t, x)
        return np.broadcast_to(require_finite(self.name, values, t, x), x.shape[1:])


class ReactionTangent(NamedTuple):
    value: Array
    rate: Array
    """∂f/∂y."""
    velocity: Array | None
    """∂f/∂∇u, of shape (d, n), or None if f does not depend on ∇u."""
    fixed: Sequence[Any] = ()
    """The values of the formula's steps that depend on neither y nor ∇u, to reuse at the same (t, x)."""


@dataclass(frozen=True, eq=False)
class Reaction:
    """The driver as a function of (t, x, y, ∇u)."""

    driver: Driver
    motion: Motion
    graph: Graph | None
    size: float
    """The scale of y."""

    @classmethod
    def of(cls, motion: Motion, t: float, x: Array, y: Array, gradient: Array) -> "Reaction":
        driver = Driver(motion.dynamics.problem)
        variables = {"t": t, "x": x, "y": y, "grad": gradient, "z": motion.z(t, x, gradient)}
        graph = graph_of(motion.dynamics.problem.driver, variables, driver(t, x, y, gradient))
        return cls(driver, motion, graph, float(np.abs(y).mean()) or 1.0)

    @property
    def _is_formula(self) -> bool:
        return isinstance(self.motion.dynamics.problem.driver, Formula)

    @cached_property
    def linear(self) -> bool:
        """Whether f is seen to be linear in (y, ∇u), so that its tangent leaves no remainder."""
        return self.graph is not None and self.graph.is_linear(_UNKNOWNS)

    @cached_property
    def uses(self) -> frozenset[str]:
        return self.driver.uses if self.graph is None else self.graph.uses[-1]

    @property
    def uses_gradient(self) -> bool:
        return not self.uses.isdisjoint(("z", "grad"))

    @cached_property
    def _fixed_steps(self) -> list[bool]:
        return [] if self.graph is None else [uses.isdisjoint(_UNKNOWNS) for uses in self.graph.uses]

    def _forward(
        self, graph: Graph, t: float, x: Array, y: Array, gradient: Array, fixed: Sequence[Any] = ()
    ) -> list[Any]:
        z = self.motion.z(t, x, gradient) if "z" in graph.uses[-1] else None
        return graph.forward({"t": t, "x": x, "y": y, "grad": gradient, "z": z}, FAST_OPERATIONS, fixed)

    def __call__(self, t: float, x: Array, y: Array, gradient: Array) -> Array:
        """f(t, x, y, ∇u). It is not checked to be finite, since probes may leave the range in which f exists."""
        if self.graph is not None and self._is_formula:
            return np.broadcast_to(self._forward(self.graph, t, x, y, gradient)[-1], y.shape)
        return np.broadcast_to(self.driver(t, x, y, gradient), y.shape)

    def tangent(self, t: float, x: Array, y: Array, gradient: Array, fixed: Sequence[Any] = ()) -> ReactionTangent:
        """f and its slopes in y and ∇u. The remainder makes up for any slope, so one that is not finite counts as 0."""
        if self.graph is None:
            value = self(t, x, y, gradient)
            rate, velocity = self._differences(t, x, y, gradient, value)
        else:
            values = self._forward(self.graph, t, x, y, gradient, fixed)
            fixed = [result if same else None for result, same in zip(values, self._fixed_steps, strict=True)]
            value = np.broadcast_to(values[-1], y.shape) if self._is_formula else self(t, x, y, gradient)
            slopes = self.graph.backward(values, np.ones(y.shape), _UNKNOWNS)
            rate, velocity = slopes.get("y", np.zeros(())), slopes.get("grad")
            if "z" in slopes:
                through_z = self.motion.shift(t, x, np.broadcast_to(slopes["z"], x.shape))
                velocity = through_z if velocity is None else velocity + through_z
        require_finite("driver", value, t, x, y)
        return ReactionTangent(
            value, _finite(rate, y.shape), None if velocity is None else _finite(velocity, x.shape), fixed
        )

    def carried(self, t: float, duration: float, x: Array) -> Array:
        """Where the velocity of a linear driver takes x. That of any other depends on u, and is left out."""
        if not (self.linear and self.uses_gradient):
            return x
        velocity = self.tangent(t, x, np.zeros(x.shape[1]), np.zeros(x.shape)).velocity
        return x if velocity is None else self.motion.displace(x, velocity * duration)

    def _differences(self, t: float, x: Array, y: Array, gradient: Array, value: Array) -> tuple[Array, Array | None]:
        nudge = _NUDGE * (np.abs(y) + self.size)
        rate = (self(t, x, y + nudge, gradient) - value) / nudge
        if not self.uses_gradient:
            return rate, None
        velocity, nudged = np.empty(x.shape), np.array(gradient)
        nudges = _NUDGE * (np.abs(gradient) + self.size / (np.abs(x) + self.motion.dynamics.spread(t, x) + _NUDGE))
        for axis, nudge in enumerate(nudges):
            nudged[axis] += nudge
            velocity[axis] = (self(t, x, y, nudged) - value) / nudge
            nudged[axis] = gradient[axis]
        return rate, velocity


def _finite(values: Any, shape: tuple[int, ...]) -> Array:
    if not np.isfinite(np.sum(values)):
        values = np.nan_to_num(values, nan=0, posinf=0, neginf=0)
    return np.broadcast_to(values, shape)
