"""Does a claimed solution satisfy the equation? Papers have misprints."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array, fixed_generator
from bsde_pipeline.model.search import Controls, optimum
from bsde_pipeline.model.system import System
from bsde_pipeline.problem.conditions import DIRICHLET, Face
from bsde_pipeline.problem.equation import Coefficient, Problem, as_written
from bsde_pipeline.problem.transport import along

_PROBES = 200
_RELATIVE = 1e-5
_SPACING = 50
"""Of the rule for a jump's marks, in steps of the differences, so that its error shows as theirs does."""
_DENSITY = 4
_INWARDS = 1e-5
"""As a share of the domain: the step of a difference at a face."""


class Mismatch(NamedTuple):
    """The largest of a residual over the probes, and where it is."""

    size: float
    t: float
    x: Array
    significant: bool


def _exacts(problem: Problem) -> list[Coefficient]:
    return [*filter(None, (equation.exact for equation in problem.equations))]


def mismatches(problem: Problem, own: int) -> tuple[Mismatch, Mismatch]:
    """The residual of one unknown's equation, by finite differences, and that of u(T, ·) = g. All need an `exact`."""
    system, exacts = System(problem), _exacts(problem)
    exact = exacts[own]
    d, horizon, rng = problem.dimension, problem.horizon, fixed_generator()
    box = np.tile([0.5, 1.5], (d, 1)) if problem.domain is None else problem.domain
    width, count = box[:, 1:] - box[:, :1], max(8, min(_PROBES, 20_000 // d))
    x = box[:, :1] + width * rng.uniform(0.03, 0.97, (d, count))
    t = horizon * rng.uniform(0.02, 0.9, count)
    if (inside := system.conditions[own].inside(t, x)).any():
        t, x, count = t[inside], x[:, inside], int(inside.sum())
    (coarse, _), (fine, scale) = (_residual(system, own, exacts, t, x, width, step) for step in (2e-3, 1e-3))
    residual = np.abs(4 * fine - coarse) / 3
    # What changes with the differences' step is their own error, as it is next to a kink.
    beyond = residual - np.abs(fine - coarse) - _RELATIVE * np.nanmax(scale)
    g = system.before(horizon, system.terminal)(x)[own]
    at_end = exact(horizon, x) + np.zeros(count)
    at_end = np.where(np.isnan(at_end), exact(horizon * (1 - 1e-15), x), at_end)
    gap = np.where(problem.frame.steady | ~system.conditions[own].inside(horizon, x), 0, np.abs(at_end - g))
    return _worst(residual, beyond, t, x), _worst(gap, gap - 1e-6 * np.abs(g).max(), np.full(count, horizon), x)


def face_mismatches(problem: Problem, own: int) -> Iterator[tuple[Face, Mismatch]]:
    """How far it is from the condition on each closed face."""
    system, exacts = System(problem), _exacts(problem)
    exact = exacts[own]
    for face in system.equations[own].boundary:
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
            gap = u - system.conditions[own].constrained(t, x, u)
        else:
            wanted = system.call(face.function, own, t, x, [one(t, x) + np.zeros(_PROBES) for one in exacts])
            gap = (3 * u - 4 * near + far) / (2 * _INWARDS) - wanted * width[face.axis]
        gap = np.where(system.conditions[own].inside(t, x), gap, 0)
        yield face, _worst(np.abs(gap), np.abs(gap) - _RELATIVE * np.abs([u, twin]).max() - 1e-9, t, x)


def _worst(sizes: Array, beyond: Array, t: Array, x: Array) -> Mismatch:
    index = int(np.argmax(beyond))  # NaN wins, and counts as a mismatch.
    return Mismatch(float(sizes[index]), float(t[index]), x[:, index], not beyond[index] <= 0)


def _divergence(system: System, own: int, exacts: list[Coefficient], t: Array, x: Array, spans: Array) -> Array:
    """∇·(D∇u - v u), by differences of the flux."""
    transport, shifts = system.equations[own].transport, (np.eye(len(x)) * spans / 2)[:, :, None]
    assert transport is not None
    found, (diffusivity, velocity) = np.zeros(len(t)), transport[:2]
    for axis, way in itertools.product(range(len(x)), (1, -1)):
        at = x + way * shifts[axis]
        rows, flux = [one(t, at) + np.zeros(len(t)) for one in exacts], np.zeros(len(t))
        if diffusivity:
            values, rank = system.call(diffusivity, own, t, at, rows), len(diffusivity.shape)
            for other, entry in enumerate(values[axis]) if rank == 2 else [(axis, along(values, rank, axis))]:
                flux += entry * (exacts[own](t, at + shifts[other]) - exacts[own](t, at - shifts[other])) / spans[other]
        if velocity:
            flux -= along(system.call(velocity, own, t, at, rows), len(velocity.shape), axis) * rows[own]
        found += way * flux / spans[axis]
    return found


def _residual(
    system: System,
    own: int,
    exacts: list[Coefficient],
    t: Array,
    x: Array,
    width: Array,
    step: float,
    given: Controls | None = None,
) -> tuple[Array, Array]:
    """∂u/∂t + μ·∇u + ½ Tr(σσᵀD²u) + f with any jumps, at the best or the given controls; and its terms' size."""
    problem, rows, exact = (
        as_written(system.equations[own]),
        [one(t, x) + np.zeros(len(t)) for one in exacts],
        exacts[own],
    )
    u, dt = rows[own], step * problem.horizon

    def towards(direction: Array, exact: Coefficient = exact) -> tuple[Array, Array]:
        """The first and the second derivative of u in a direction."""
        length = step / np.maximum(np.abs(direction / width).max(axis=0), 1e-100)
        ahead, behind = exact(t, x + length * direction), exact(t, x - length * direction)
        return (ahead - behind) / (2 * length), (ahead + behind - 2 * u) / length**2

    axes = np.eye(len(x))[:, :, None] + 0 * x
    slopes = {number: np.array([towards(axis, exacts[number])[0] for axis in axes]) for number in system.steep}

    def local(**controls: Array) -> list[Array]:
        """The terms of the drift, the diffusion and the driver."""
        drift, sigma = (system.call(one, own, t, x, rows, **controls) for one in (problem.drift, problem.diffusion))
        curvature = np.zeros(len(t))
        for unit in problem.correlation.factor(len(x)).T[:, :, None]:
            direction = (sigma * unit).sum(axis=1) if len(problem.diffusion.shape) == 2 else sigma * unit
            curvature += towards(direction + 0 * x)[1] / 2
        return [towards(drift + 0 * x)[0], curvature, system.call(problem.driver, own, t, x, rows, slopes, **controls)]

    def objective(controls: Controls, points: Array | slice) -> Array:
        shape = np.broadcast_shapes(t[points].shape, *(control.shape[1:] for control in controls.values()))
        chosen = np.broadcast_to(np.arange(len(t))[points], shape).ravel()
        flat = {key: np.broadcast_to(control, (1, *shape)).reshape(1, -1) for key, control in controls.items()}
        return _residual(system, own, exacts, t[chosen], x[:, chosen], width, step, flat)[0].reshape(shape)

    if problem.decision and not given:
        given = optimum(problem.decision, t, x, objective, _DENSITY, _RELATIVE**2).controls
    transport, curvature, driver = local(**given or {})
    if problem.transport:
        curvature = curvature + _divergence(system, own, exacts, t, x, step * width)
    for jump in problem.jumps:
        marks, weights = jump.rule(_SPACING * step * max(len(jump.laws), 1) ** 2)
        landed = system.landing(own, jump, t, x[:, None], marks[..., None])
        values = [one(t, landed) + 0 * landed[0] for one in exacts]
        value = system.jump_value(own, jump, t, x[:, None], marks[..., None], values)
        driver = driver + jump.rate(t, x) * (weights @ (value - u + 0 * landed[0]))
    in_time = (exact(t + dt, x) - exact(t - dt, x)) / (2 * dt)
    terms = np.array(np.broadcast_arrays(in_time, transport, curvature, driver))
    # Where it meets an obstacle, the equation need only push towards it.
    held = system.conditions[own].between_obstacles(t, x, u + problem.horizon * terms.sum(axis=0)) - u
    free = problem.obstacle is None and problem.upper_obstacle is None
    return terms.sum(axis=0) if free else held / problem.horizon, np.abs(terms).sum(axis=0) + 1e-3 * np.abs(
        u
    ) / problem.horizon
