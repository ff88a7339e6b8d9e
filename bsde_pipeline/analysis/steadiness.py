"""What stands in for the horizon of a steady problem, and whether its equation pins the solution down."""

import math

import numpy as np

from bsde_pipeline.analysis.densities import reactions
from bsde_pipeline.analysis.region import probes
from bsde_pipeline.arrays import Array, significant
from bsde_pipeline.errors import InputError
from bsde_pipeline.model.dynamics import Dynamics
from bsde_pipeline.model.system import System
from bsde_pipeline.problem import Problem, lasting, without_exact
from bsde_pipeline.problem.conditions import DIRICHLET
from bsde_pipeline.problem.finite import finite_or_zero

_PROBES = 256
_SHIFTS = (1e-4, 1.0, -1.0, 1e3, -1e3)
"""Of u, in units of its start's size or of 1."""
_ROUNDING = 1e-9


def as_solved(problem: Problem) -> Problem:
    """In the solvers' time, and with no known solution. A steady one lasts for its time scale.

    That is the time in which paths cross the domain or the driver forgets, whichever is shorter.
    """
    if problem.horizon < math.inf or problem.domain is None:
        return without_exact(problem)
    system, x = System(without_exact(problem)), probes(problem.domain, _PROBES)
    width, rates = np.diff(problem.domain), [0.0]
    for one in (one for own in range(len(system.equations)) for one in system.extremes(own, x)):
        speeds = (Dynamics(one).volatility(one.diffusion(0.0, x), 1) / width) ** 2 + np.abs(one.drift(0.0, x)) / width
        rates.append(float(np.median(np.broadcast_to(finite_or_zero(speeds), x.shape), axis=1).max()))
    start = finite_or_zero(np.array([one.terminal(0.0, x) + np.zeros(_PROBES) for one in system.equations]))
    nudge = _SHIFTS[0] * (np.abs(start).max() or 1)
    slopes = finite_or_zero((reactions(system, x, start + nudge) - reactions(system, x, start)) / nudge)
    decay = significant(max(-float(np.quantile(slopes, 0.9, axis=1).max()), 0))
    decay *= decay > _ROUNDING * max(rates) / _SHIFTS[0]
    if not decay:
        _require_pinned(system, x, start)
    return lasting(system.problem, significant(1 / (max(*rates, decay) or 1)), decay)


def _require_pinned(system: System, x: Array, start: Array) -> None:
    """Refuse equations that leave a constant free, unless they only spread a start that is not 0."""
    equations, domain = system.equations, system.problem.domain
    assert domain is not None
    loose = np.array([not (one.absorbs or one.obstacle or one.upper_obstacle) for one in equations])

    def terms(y: Array) -> Array:
        found = [reactions(system, x, y)]
        for own, face in ((own, face) for own, one in enumerate(equations) for face in one.boundary):
            if face.kind != DIRICHLET and (given := face.flux or face.function):
                on = np.where(np.arange(len(x))[:, None] == face.axis, face.position, x)
                found.append(system.call(given, own, 0.0, on, y) + np.zeros((1, x.shape[1])))
        return finite_or_zero(np.concatenate(found))

    base, size = terms(start), np.abs(start).max() or 1
    sources = base.any() or terms(0 * start).any()
    # What a velocity brings in through an open side pins u down, like a face's value.
    flows = sources and any(
        one.transport and one.transport.velocity and len(one.boundary) < domain.size for one in equations
    )
    # What the others make of an unknown settles its level, as it does for the product of a reaction.
    apart = loose & [set(reads) <= {own} for own, reads in enumerate(system.reads)]
    for shifted in [loose, *(apart & own for own in np.eye(len(loose), dtype=bool))] * (not flows):
        changes = (np.abs(terms(start + shift * size * shifted[:, None]) - base).max() for shift in _SHIFTS[1:])
        idle = shifted.any() and max(changes) <= _ROUNDING * (np.abs(base).max() + size)
        if idle and (base.any() * (len(equations) == 1) or not start[shifted].any()):
            names = [name for name, free in zip(system.problem.unknowns, shifted, strict=False) if free]
            raise InputError(
                f"horizon: the steady problem leaves a constant free in {' and '.join(names) or 'u'}, since no face "
                "gives a value and nothing depends on its level. Add a value on a face, or a discount or a decay to "
                "the driver. If there are no sources, an initial state also settles it, by its mass."
            )
