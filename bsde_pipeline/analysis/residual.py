"""Does a claimed solution satisfy the equation? Papers have misprints."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array, fixed_generator
from bsde_pipeline.model.conditions import Conditions
from bsde_pipeline.model.driver import Driver
from bsde_pipeline.problem.conditions import DIRICHLET, Face
from bsde_pipeline.problem.equation import Coefficient, Problem, payoff

_PROBES = 200
_RELATIVE = 1e-5
_INWARDS = 1e-5
"""As a share of the domain: the step of a difference at a face."""


class Mismatch(NamedTuple):
    """The largest of a residual over the probes, and where it is."""

    size: float
    t: float
    x: Array
    significant: bool


def mismatches(problem: Problem, exact: Coefficient) -> tuple[Mismatch, Mismatch]:
    """The residual of the equation, by finite differences, and that of u(T, ·) = g."""
    d, horizon, rng = problem.dimension, problem.horizon, fixed_generator()
    box = np.tile([0.5, 1.5], (d, 1)) if problem.domain is None else problem.domain
    width, count = box[:, 1:] - box[:, :1], max(8, min(_PROBES, 20_000 // d))
    x = box[:, :1] + width * rng.uniform(0.03, 0.97, (d, count))
    t = horizon * rng.uniform(0.02, 0.9, count)
    (coarse, _), (fine, scale) = (_residual(problem, exact, t, x, width, step) for step in (2e-3, 1e-3))
    residual = np.abs(4 * fine - coarse) / 3
    # What changes with the differences' step is their own error, as it is next to a kink.
    beyond = residual - np.abs(fine - coarse) - _RELATIVE * np.nanmax(scale)
    g = Conditions(problem).before(horizon, lambda x: payoff(problem, x))(x)
    at_end = exact(horizon, x) + np.zeros(count)
    at_end = np.where(np.isnan(at_end), exact(horizon * (1 - 1e-15), x), at_end)
    gap = np.abs(at_end - g)
    return _worst(residual, beyond, t, x), _worst(gap, gap - 1e-6 * np.abs(g).max(), np.full(count, horizon), x)


def face_mismatches(problem: Problem, exact: Coefficient) -> Iterator[tuple[Face, Mismatch]]:
    """How far it is from the condition on each closed face."""
    for face in problem.boundary:
        assert problem.domain is not None
        rng, width = fixed_generator(), np.diff(problem.domain)
        x, t = (
            problem.domain[:, :1] + width * rng.random((len(width), _PROBES)),
            problem.horizon * rng.uniform(0, 0.9, _PROBES),
        )
        x[face.axis], step = face.position, width * (np.arange(len(x)) == face.axis)[:, None] * face.outward
        u, near, far, twin = (
            exact(t, x - share * step) + np.zeros(_PROBES) for share in (0, _INWARDS, 2 * _INWARDS, 1)
        )
        if face.function is None:
            gap = u - twin
        elif face.kind == DIRICHLET:
            gap = u - Conditions(problem).constrained(t, x, u)
        else:
            gap = (3 * u - 4 * near + far) / (2 * _INWARDS) - face.function(t, x, u) * width[face.axis]
        yield face, _worst(np.abs(gap), np.abs(gap) - _RELATIVE * np.abs([u, twin]).max() - 1e-9, t, x)


def _worst(sizes: Array, beyond: Array, t: Array, x: Array) -> Mismatch:
    index = int(np.argmax(beyond))  # NaN wins, and counts as a mismatch.
    return Mismatch(float(sizes[index]), float(t[index]), x[:, index], not beyond[index] <= 0)


def _residual(
    problem: Problem, exact: Coefficient, t: Array, x: Array, width: Array, step: float
) -> tuple[Array, Array]:
    """∂u/∂t + μ·∇u + ½ Tr(σσᵀD²u) + f, and the size of its terms."""
    u, dt = exact(t, x) + np.zeros(len(t)), step * problem.horizon

    def along(direction: Array) -> tuple[Array, Array]:
        """The first and the second derivative of u in a direction."""
        length = step / np.maximum(np.abs(direction / width).max(axis=0), 1e-100)
        ahead, behind = exact(t, x + length * direction), exact(t, x - length * direction)
        return (ahead - behind) / (2 * length), (ahead + behind - 2 * u) / length**2

    sigma, curvature = problem.diffusion(t, x), np.zeros(len(t))
    for unit in problem.correlation.factor(len(x)).T[:, :, None]:
        direction = (sigma * unit).sum(axis=1) if len(problem.diffusion.shape) == 2 else sigma * unit
        curvature += along(direction + 0 * x)[1] / 2
    driver, axes = Driver(problem), np.eye(len(x))[:, :, None] + 0 * x
    slopes = np.array([along(axis)[0] for axis in axes]) if driver.uses_gradient else None
    in_time = (exact(t + dt, x) - exact(t - dt, x)) / (2 * dt)
    terms = np.array(
        np.broadcast_arrays(in_time, along(problem.drift(t, x) + 0 * x)[0], curvature, driver(t, x, u, slopes))
    )
    # Where it meets an obstacle, the equation need only push towards it.
    held = Conditions(problem).between_obstacles(t, x, u + problem.horizon * terms.sum(axis=0)) - u
    free = problem.obstacle is None and problem.upper_obstacle is None
    return terms.sum(axis=0) if free else held / problem.horizon, np.abs(terms).sum(axis=0) + 1e-3 * np.abs(
        u
    ) / problem.horizon
