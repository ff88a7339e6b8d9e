"""What pilot paths from one point show of the dynamics: boundaries, structure, and changes over time."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np

from bsde_pipeline.analysis.degenerate import DegenerateBoundaries, cross_section, find_degenerate
from bsde_pipeline.analysis.edges import singular_edges
from bsde_pipeline.analysis.flows import timeline_of
from bsde_pipeline.analysis.region import confined, pilot, stiffness
from bsde_pipeline.analysis.structure import recognise
from bsde_pipeline.analysis.timeline import Timeline
from bsde_pipeline.arrays import Array, fixed_generator
from bsde_pipeline.errors import NonFiniteError
from bsde_pipeline.model.barriers import Barriers
from bsde_pipeline.model.conditions import Conditions
from bsde_pipeline.model.dynamics import Dynamics
from bsde_pipeline.model.edges import SingularEdges
from bsde_pipeline.model.elementary import normals
from bsde_pipeline.model.motion import Motion
from bsde_pipeline.model.paths import path_scheme
from bsde_pipeline.problem import Problem
from bsde_pipeline.problem.settings import Settings

TRACK_STEPS = 16
"""Equal intervals at whose ends `pilot_tracks` records its paths."""
_STOPPED_TRACKS = 24
_FREE_STEPS, _FREE_TRACKS = 32, 48
_NOISE_SCALES = (1.0, 2.0)
"""Paths with twice the noise probe the coefficients where plain paths seldom go."""
_LEAST_JUMPS, _MOST_JUMPS = 0.1, 64
"""The mean number of a plain pilot path's jumps of one kind: at least in all, and at most in one interval."""
_SHORTENINGS = 12
"""Of a pilot's move, each to a third. That fits it into a region some 500,000 times smaller than the step."""
_PROBE_VALUES = 2**19
"""The most entries of σ that are evaluated to recognise its structure."""


class ProbedDynamics(NamedTuple):
    motion: Motion
    """The dynamics with all their recognised structure, and the path scheme that suits them."""
    timeline: Timeline
    times: Array
    tracks: Array
    """Euler paths at those times, of shape (d, times, paths)."""


class _Visited(NamedTuple):
    """Pilot paths: those with plain noise as tracks, and the points of all of them as probes."""

    times: Array
    tracks: Array  # (d, times, paths)
    t: Array  # (n,)
    x: Array  # (d, n)


def probe_from_point(
    problem: Problem, settings: Settings, start: float, x: Array, stops: bool, elsewhere: Array | None = None
) -> ProbedDynamics:
    """Follow Euler paths from x of shape (d,), and recognise the dynamics at the points that they visit.

    `stops` tells whether the caller's method can stop a path at a singular edge, and takes barriers and events. If it
    cannot, and paths come near such an edge, this raises `NonFiniteError`. `elsewhere`, of shape (d, n), holds further
    points that paths reach, as by the dynamics of other unknowns.
    """
    dynamics, point = Dynamics(problem), np.column_stack([x, x])
    boundaries = _with_noise(dynamics, find_degenerate(dynamics, point), x)
    if np.isfinite(boundaries.position).any():
        if not stops:  # Such a method must notice a path that goes where a coefficient does not exist.
            boundaries = boundaries._replace(position=np.where(boundaries.void, [-np.inf, np.inf], boundaries.position))
        dynamics = confined(dynamics, boundaries, boundaries.position)
    edges = _edges(dynamics, boundaries, point) if stops else None
    if stops:
        visited = _stopped_paths(Motion(dynamics, "euler", edges), start, x)
    else:
        visited = _free_paths(dynamics, boundaries, start, x)
    timeline = timeline_of(problem, visited.times, visited.tracks)
    if elsewhere is not None:
        elsewhere = dynamics.confine(elsewhere.copy())
        t = np.resize(visited.t, len(visited.t) + elsewhere.shape[1])
        visited = visited._replace(t=t, x=np.hstack([visited.x, elsewhere]))
    most = max(64, _PROBE_VALUES // len(x) ** len(problem.diffusion.shape or x.shape))
    chosen = fixed_generator().permutation(len(visited.t))[:most]
    dynamics = recognise(dynamics, visited.t[chosen], visited.x[:, chosen], timeline.paths)
    scheme = path_scheme(dynamics, settings)
    if scheme == "exact":  # An exact step cannot overshoot a boundary.
        dynamics, edges = replace(dynamics, limits=None, root_boundaries=()), None
    return ProbedDynamics(Motion(dynamics, scheme, edges), timeline, visited.times, visited.tracks)


def pilot_tracks(
    motion: Motion, start: float, x: Array, count: int, noise_scale: float, others: Sequence[Motion] = ()
) -> tuple[Array, Array]:
    """Times, and paths of shape (times, d, count) whose noise is scaled. A move across a barrier is not made.

    With `others`, each path draws one of the motions for each interval.
    """
    problem, rng = motion.dynamics.problem, fixed_generator()
    conditions, times = Conditions(problem), np.linspace(start, problem.horizon, TRACK_STEPS + 1)
    barriers, strides = Barriers.of(conditions), [track_stride(own, start, x) for own in (motion, *others)]
    tracks = [at := np.repeat(x[:, None], count, axis=1)]
    for first, end in pairwise(times):
        for event in problem.events:
            if first <= event.time < end and event.state is not None:
                at = motion.dynamics.confine(conditions.moved(event, at))
        at, chosen = np.array(at), rng.integers(len(strides), size=count) if others else np.zeros(count)
        for number, (own, stride) in enumerate(zip((motion, *others), strides, strict=True)):
            if (lanes := chosen == number).any():
                part, h = own.dynamics.confine(at[:, lanes]), (end - first) / stride
                for t in np.linspace(first, end, stride, endpoint=False):
                    moved = own.step(t, h, part, noise_scale * normals(rng, own.width, part.shape[1])).x
                    part = _unless_beyond(barriers, t + h, part, moved)
                at[:, lanes] = _jumped(own.dynamics, barriers, first, end - first, part, noise_scale, rng)
        tracks.append(at)
    return times, np.stack(tracks)


def _unless_beyond(barriers: Barriers | None, t: float, x: Array, moved: Array) -> Array:
    """A region may be far smaller than a step, so there a move is first shortened."""
    if barriers is None:
        return moved
    beyond = barriers.beyond(t, moved)
    for _ in range(_SHORTENINGS * barriers.draws_exits):
        if beyond.any():
            moved = np.where(beyond, x + (moved - x) / 3, moved)
            beyond = barriers.beyond(t, moved)
    return np.where(beyond, x, moved)


def _jumped(
    dynamics: Dynamics, barriers: Barriers | None, t: float, h: float, x: Array, scale: float, rng: np.random.Generator
) -> Array:
    """x after the jumps of one interval. Rare ones are made more often, so that some path shows where they land."""
    for jump in (jump for jump in dynamics.problem.jumps if jump.state):
        rate = jump.rate_at(t + h / 2, x)
        counts = rng.poisson(np.clip(rate * h, _LEAST_JUMPS * scale**4 / TRACK_STEPS, _MOST_JUMPS) * (rate > 0))
        for done in range(counts.max()):
            landed = jump.landing(t + h / 2, x, jump.marks(rng.standard_normal((len(jump.laws), x.shape[1]))))
            landed = dynamics.confine(np.where((counts > done) & np.isfinite(landed), landed, x))
            x = _unless_beyond(barriers, t + h, x, landed)
    return x


def track_stride(motion: Motion, start: float, x: Array) -> int:
    """The steps that keep a path stable over one of the `TRACK_STEPS` intervals."""
    if motion.scheme == "exact":
        return 1
    interval = (motion.dynamics.problem.horizon - start) / TRACK_STEPS
    return min(max(math.ceil(2 * _drift_rate(motion.dynamics, x) * interval), 2), 200)


def _with_noise(dynamics: Dynamics, boundaries: DegenerateBoundaries, x: Array) -> DegenerateBoundaries:
    """Without the boundaries of axes that have no noise, such as a flag's. Any point passes for one there, although an
    event or a jump may cross it."""
    closed = np.isfinite(boundaries.position) & ~(boundaries.void | boundaries.singular)
    if not closed.any():
        return boundaries
    nearby = x[:, None] + (np.abs(x) + (x == 0))[:, None] * np.array([-0.5, -1e-3, 0, 1e-3, 0.5])
    still = (cross_section(dynamics, np.column_stack([x, x]), nearby)[0] == 0).all(axis=(1, 2))
    return boundaries._replace(position=np.where(closed & still[:, None], [-np.inf, np.inf], boundaries.position))


def _drift_rate(dynamics: Dynamics, x: Array) -> float:
    """The drift's Lipschitz constant next to x, which limits a stable Euler step."""
    return stiffness(dynamics, np.column_stack([x, x + 1e-3 * (np.abs(x) + 1e-3)]))[0]


def _edges(dynamics: Dynamics, boundaries: DegenerateBoundaries, point: Array) -> SingularEdges | None:
    if not (ends := boundaries.void | boundaries.singular).any():
        return None
    repels = np.zeros(ends.shape, bool)
    for edge in singular_edges(dynamics, point, boundaries):
        repels[edge.axis, edge.side] = edge.repels
    return SingularEdges(np.where(ends, boundaries.position, [-np.inf, np.inf]), repels)


def _stopped_paths(motion: Motion, start: float, x: Array) -> _Visited:
    (times, plain), (_, wide) = (pilot_tracks(motion, start, x, _STOPPED_TRACKS, scale) for scale in _NOISE_SCALES)
    t = np.tile(np.repeat(times, _STOPPED_TRACKS), 2)
    return _Visited(times, plain.transpose(1, 0, 2), t, np.concatenate([*plain, *wide], axis=1))


def _free_paths(dynamics: Dynamics, boundaries: DegenerateBoundaries, start: float, x: Array) -> _Visited:
    horizon, starts = dynamics.problem.horizon, np.repeat(x[:, None], _FREE_TRACKS, axis=1)
    stride = math.ceil(min(2 * _drift_rate(dynamics, x) * (horizon - start) / _FREE_STEPS, 100)) or 1
    states = pilot(dynamics, "euler", start, starts, np.array(_NOISE_SCALES), _FREE_STEPS * stride)
    visited = np.stack([np.stack([starts, starts], axis=1), *islice(states, stride - 1, None, stride)], axis=1)
    reach = np.column_stack([visited.min(axis=(1, 2, 3)), visited.max(axis=(1, 2, 3))]) - x[:, None]
    if (boundaries.singular & (2 * np.abs(reach) > np.abs(boundaries.position - x[:, None]))).any():
        raise NonFiniteError("Paths come near an edge at which the drift or the diffusion is not finite.")
    times = np.linspace(start, horizon, _FREE_STEPS + 1)
    t = np.broadcast_to(times[:, None, None], visited.shape[1:]).ravel()
    return _Visited(times, visited[:, :, 0], t, visited.reshape(len(x), -1))
