"""Equations that only move a mass about, and the region that such a mass stays in.

A velocity that gathers mass drives the paths of the equation away, exponentially far. Out there u is 0 and stays so.
A grid then need only cover the places to which the mass itself gets.
"""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bsde_pipeline.analysis.reach import reached, typical_ends
from bsde_pipeline.analysis.region import Region, probes
from bsde_pipeline.arrays import Array, Time, fixed_generator
from bsde_pipeline.errors import InputError
from bsde_pipeline.model.system import System, midway
from bsde_pipeline.problem import Coefficient, Problem, as_written, payoff
from bsde_pipeline.problem.finite import finite_or_zero
from bsde_pipeline.problem.jumps import Jump

_PROBES = 2048
"""In each of the boxes, twice as wide as the last, that are searched for the start's mass."""
_NEGLIGIBLE = 1e-10
"""Of the start's peak, or of the largest reaction."""


def reactions(system: System, x: Array, y: Array) -> Array:
    """Shape (unknowns, n): dy/ds for a flat u, by the drivers as written and by the values of jumps."""
    found = np.zeros(y.shape)
    for own, equation in enumerate(system.equations):
        found[own] = system.call(as_written(equation).driver, own, 0.0, x, y, **midway(equation.decision, 0.0, x))
        found[own] += system.jump_payments(own, 0.0, x, y)
    return found


def keeps_mass(system: System, x: Array) -> bool:
    """Whether nothing but transport changes the sum of the unknowns at the points x, and no mass crosses a face."""
    written = [as_written(one) for one in system.equations]
    if any(one.absorbs or one.events or one.obstacle or one.upper_obstacle for one in written):
        return False
    faces = [(own, face) for own, one in enumerate(written) for face in one.boundary if face.function]
    if not all(_translates(jump, x) and not faces for one in written for jump in one.jumps):  # A wall holds jumps.
        return False
    terms = [one.driver for one in written] + [face.flux for _, face in faces]
    if any(term is None or not term.uses.isdisjoint({"t", "z", "grad"}) for term in terms):
        return False
    y = fixed_generator().random((len(written), x.shape[1]))
    gains = finite_or_zero(reactions(system, x, y))
    crossed = any(face.flux and system.call(face.flux, own, 0.0, x, y).any() for own, face in faces)
    return not crossed and bool((np.abs(gains.sum(axis=0)) <= _NEGLIGIBLE * np.abs(gains).max()).all())


def _translates(jump: Jump, x: Array) -> bool:
    """Whether it moves all of u alike."""
    moves = jump.landing(0.0, x, jump.marks(np.ones((len(jump.laws), 1)))) - x
    steady = not (jump.rate.uses or jump.value or (jump.state and "t" in jump.state.uses))
    return steady and bool(
        (np.abs(moves - moves[:, :1]) <= _NEGLIGIBLE * (np.abs(x) + np.abs(moves) + np.abs(x[:, :1]))).all()
    )


def region_of(system: System, extremes: Sequence[Problem], domain: Array) -> Region:
    """Where paths from the domain go, less the places that the mass of a density never gets to."""
    whole, region = system.problem, reached(extremes, domain, bool(system.problem.decisions))
    carried = all(one.transport and one.transport.velocity for one in extremes)
    if (
        not carried
        or whole.frame.steady
        or whole.feedback
        or any(one.jumps for one in extremes)
        or (region.boxes == domain).all()
    ):
        return region
    x = np.hstack([probes(box, _PROBES) for box in _widening(domain, region.boxes[-1])])
    start = np.max([np.abs(finite_or_zero(payoff(one, x))) for one in system.equations], axis=0)
    if not (start.any() and keeps_mass(system, x)):
        return region
    held = np.hstack([domain, x[:, start > _NEGLIGIBLE * start.max()]])
    try:
        spread = reached([*map(_of_mass, extremes)], np.column_stack([held.min(axis=1), held.max(axis=1)]), False)
    except InputError:  # The mass would go where a coefficient does not exist, but no path brings that back.
        return region
    nearer = np.clip(region.boxes, spread.boxes[..., :1], spread.boxes[..., 1:])
    boxes = np.where(np.isinf(region.boundaries.position), nearer, region.boxes)
    return replace(region, boxes=boxes, ends=typical_ends(boxes))


def _widening(domain: Array, widest: Array) -> list[Array]:
    boxes = [domain]
    while (boxes[-1] != widest).any():
        boxes.append(np.clip(boxes[-1] + np.diff(boxes[-1]) * [-0.5, 0.5], widest[:, :1], widest[:, 1:]))
    return boxes


def _of_mass(problem: Problem) -> Problem:
    """With the drift of the particles whose density u is."""
    assert problem.transport is not None
    twin = copy.copy(problem)
    twin.drift = _Forward(problem.drift, problem.transport.drift, problem.transport.terms["velocity"])
    return twin


class _Forward:
    """∇·D + v - μ, where the expanded drift is ∇·D - v + μ."""

    def __init__(self, expanded: Coefficient, written: Coefficient, velocity: Coefficient) -> None:
        self._expanded, self._written, self._velocity = expanded, written, velocity
        self.shape, self.uses, self.knots = expanded.shape, expanded.uses | velocity.uses, expanded.knots

    def __call__(self, t: Time, x: Array, y: Array | None = None, **vectors: Array) -> Array:
        return self._expanded(t, x) + 2 * (self._velocity(t, x) - self._written(t, x))
