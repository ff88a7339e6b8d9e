"""Where paths from the domain go, found from pilot paths."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from bsde_pipeline.analysis.degenerate import DegenerateBoundaries, cross_section, find_degenerate
from bsde_pipeline.analysis.edges import far_field, singular_edges
from bsde_pipeline.analysis.landings import crossed, with_jumps
from bsde_pipeline.arrays import Array, fixed_generator, significant
from bsde_pipeline.errors import InputError, NonFiniteError
from bsde_pipeline.model.conditions import Conditions
from bsde_pipeline.model.dynamics import Dynamics, Edge
from bsde_pipeline.model.paths import Paths

LIKELY, FARTHEST = 3, 8
"""In standard deviations: where paths go often enough for a kink to matter, and the widest padding."""

_PATHS = 512
_LEAST_STEPS, _MOST_STEPS, _FIRST_MOST_STEPS = 24, 2000, 500
"""Of a pilot path. The rates of a first, wild box are not believed at once."""
_STEPS_PER_DRIFT_RATE, _STEPS_PER_NOISE_RATE = 1.5, 24
"""What keeps a pilot stable, with its noise turned up fourfold."""
_CLEARANCE = 0.03
"""Per standard deviation, as a share of what the drift sweeps."""
_RANK, _RANK_DEVIATIONS = 5, 2.0  # The sixth of 512 paths, of which 40 % start on the face in question.


@dataclass(frozen=True)
class Region:
    boxes: Array
    """Shape (levels, d, 2). Box k holds paths out to k standard deviations; box 0 holds what the drift sweeps."""
    boundaries: DegenerateBoundaries
    ends: Array
    """Shape (d, n): a sample of X_T."""
    far_rates: Array | None = None
    """Shape (levels,): (σ/x)² at each box's edge, if a volatility that outgrows x ends it there."""
    edges: tuple[Edge, ...] = ()
    far_sides: Array | None = None
    """Shape (d, 2): the sides on which paths get to such a far field."""

    def box(self, reach: float) -> Array:
        below = min(int(reach), len(self.boxes) - 1)
        above = min(below + 1, len(self.boxes) - 1)
        return self.boxes[below] + (reach - int(reach)) * (self.boxes[above] - self.boxes[below])

    def far_steps(self, reach: float, horizon: float) -> float:
        """Steps that move x by at most half of itself, out to this reach."""
        rates = self.far_rates
        return 0.0 if rates is None else 4 * horizon * float(np.interp(reach, np.arange(len(rates)), rates))

    def joined(self, other: "Region") -> "Region":
        """Where paths of either kind go. A boundary must hold both."""
        levels = range(max(len(self.boxes), len(other.boxes)))
        both = np.array([[region.box(level) for level in levels] for region in (self, other)])
        boxes = np.stack([both[..., 0].min(axis=0), both[..., 1].max(axis=0)], axis=-1)
        own = self.boundaries
        holds = (np.abs(own.position - other.boundaries.position) <= 1e-6 * np.diff(boxes[0])) | own.void | own.singular
        boundaries = own._replace(position=np.where(holds, own.position, [-np.inf, np.inf]), root=own.root & holds)
        boxes = np.clip(boxes, boundaries.position[:, :1], boundaries.position[:, 1:])
        ends = np.hstack([self.ends[:, ::2], other.ends[:, ::2]])
        return replace(self, boxes=boxes, boundaries=boundaries, ends=ends)

    def distance(self, axis: int, x: Array) -> Array:
        """How many standard deviations out a coordinate lies."""
        return deviations(self.boxes, axis, x)


def deviations(boxes: Array, axis: int, x: Array) -> Array:
    levels = np.arange(len(boxes))
    lows, highs = boxes[:, axis].T
    below = np.where(x < lows[0], np.interp(-x, -lows, levels), 0)
    return np.where(x > highs[0], np.interp(x, highs, levels), below)


def probes(box: Array, count: int) -> Array:
    """Points of shape (d, count) that fill a box evenly. A quarter lie on its corners, edges and faces."""
    rng = fixed_generator()
    unit = np.stack([rng.permutation(np.linspace(0, 1, count)) for _ in box])
    if len(box) > 1:
        snapped = rng.random(unit.shape) < np.linspace(4, -12, count).clip(0, 4) / 3
        unit = np.where(snapped, unit.round(), unit)
    return box[:, :1] * (1 - unit) + box[:, 1:] * unit


def confined(dynamics: Dynamics, boundaries: DegenerateBoundaries, outer: Array) -> Dynamics:
    """Hold paths within the boundaries and within an outer box."""
    limits = np.column_stack(
        [np.maximum(outer[:, 0], boundaries.position[:, 0]), np.minimum(outer[:, 1], boundaries.position[:, 1])]
    )
    roots = tuple(
        (int(axis), int(side)) for axis, side in np.argwhere(boundaries.root & (limits == boundaries.position))
    )
    return replace(dynamics, limits=limits, root_boundaries=roots)


def stiffness(dynamics: Dynamics, box: Array) -> tuple[float, float]:
    """The rates, per unit of time, at which the drift and the noise change a path's coefficients within a box."""
    problem, x = dynamics.problem, probes(box, 256)
    for edge in dynamics.edges:  # Steps freeze the coefficients there.
        depth = np.interp(problem.horizon / _LEAST_STEPS, edge.longest_steps, edge.depths)
        x[edge.axis] = (np.minimum if edge.side else np.maximum)(
            x[edge.axis], edge.position + (1 - 2 * edge.side) * depth
        )
    other, width = 0.75 * x + 0.25 * np.roll(x, 1, axis=1), np.maximum(box[:, 1:] - box[:, :1], 1e-300)
    t = np.linspace(0, problem.horizon, x.shape[1])

    def slopes(here: Array, there: Array) -> Array:
        change = np.linalg.norm(np.broadcast_to(here - there, x.shape) / width, axis=0)
        return np.nan_to_num(change / np.linalg.norm((x - other) / width, axis=0), nan=0, posinf=0)

    drift = slopes(problem.drift(t, x), problem.drift(t, other))
    noise = slopes(*(dynamics.volatility(problem.diffusion(t, at), 1) for at in (x, other)))
    return significant(drift.max()), significant(np.median(noise) ** 2)


def pilot(dynamics: Dynamics, scheme: str, start: float, x: Array, noise_scale: Array, steps: int) -> Iterator[Array]:
    """Follow paths from x of shape (d, n), once for each factor on their noise. Yields shape (d, factors, n)."""
    dt, x = (dynamics.problem.horizon - start) / steps, np.repeat(x[:, None], len(noise_scale), axis=1)
    paths, rng = Paths(dynamics, scheme, 1).for_step(dt), fixed_generator()
    for step in range(steps):
        normals = rng.standard_normal((paths.method.width, 1, x.shape[-1]))
        x = paths.advance(start + step * dt, dt, x, [normals * noise_scale[:, None]])
        yield x


def _with_events(dynamics: Dynamics, states: Iterator[Array], steps: int) -> Iterator[Array]:
    """Pilot paths from time 0, moved in place by each event at the end of the step that holds it."""
    conditions, events = (
        Conditions(dynamics.problem),
        [event for event in reversed(dynamics.problem.events) if event.state],
    )
    for step, x in enumerate(states, 1):
        yield x
        while events and events[-1].time <= step / steps * dynamics.problem.horizon:
            x[...] = dynamics.confine(conditions.moved(events.pop(), x))
            yield x


def explore(dynamics: Dynamics, domain: Array) -> Region:
    """Far tails are too rare to sample, so each box comes from paths whose noise is turned up to reach it."""
    boundaries, horizon = closed_boundaries(dynamics, domain), dynamics.problem.horizon
    edges = singular_edges(dynamics, domain, boundaries)
    if (boundaries.position == domain).all() and not boundaries.void.any():
        return Region(domain[None], boundaries, probes(domain, _PATHS), edges=edges)
    cuts, far_rates = far_field(dynamics, domain, FARTHEST + 1)
    width = domain[:, 1:] - domain[:, :1]
    volatility, drift = cross_section(
        dynamics, domain, np.where(boundaries.position == domain, domain.mean(axis=1, keepdims=True), domain)
    )
    spread = width + volatility.max(axis=2) * np.sqrt(horizon) + np.abs(drift).max(axis=2) * horizon
    outer = np.clip(domain + np.array([-1e9, 1e9]) * spread, cuts[-1, :, :1], cuts[-1, :, 1:])
    dynamics = confined(replace(dynamics, edges=edges), boundaries, outer)
    box, steps = domain, 0
    for _ in range(3):
        drift_rate, noise = stiffness(dynamics, box)
        stable = math.ceil(horizon * max(_STEPS_PER_DRIFT_RATE * drift_rate, _STEPS_PER_NOISE_RATE * noise))
        needed = min(max(_LEAST_STEPS, stable), _MOST_STEPS, max(8 * steps, _FIRST_MOST_STEPS))
        if needed <= 1.5 * steps:
            break
        steps = needed
        boxes, ends = piloted(dynamics, domain, steps)
        box = boxes[min(4, len(boxes) - 1)]

    # A strong inward drift lets paths out only for an instant, which the pilot's steps may not see.
    instants = horizon / steps * 2.0 ** -np.arange(12)[:, None, None, None]
    levels, outward = np.arange(len(boxes))[:, None, None, None, None], np.array([-1, 1])
    excursion = levels * volatility * np.sqrt(instants) + outward[:, None] * drift * instants
    padding = np.maximum(outward * (boxes - domain), excursion.max(axis=(1, 4))).clip(0)
    # The box's edge puts a kink into the solution, which the drift carries inwards. It must stay clear of the domain.
    swept = np.diff(boxes[0]) * (padding[0] > 0)
    padding = np.maximum(padding, padding[0] + _CLEARANCE * levels[..., 0, 0] * swept)
    padding = np.maximum.accumulate(np.where(padding > 0, np.maximum(padding, width / 100), 0))
    boxes = with_jumps([dynamics.problem], domain + outward * padding)
    cuts, far_rates = cuts[: len(boxes)], far_rates[: len(boxes)]
    # However rarely paths get to such a far field, a payoff that grows like x can owe much of its value to it.
    reached = (outward * (boxes - cuts) >= 0)[LIKELY:].any(axis=0)
    boxes[1:] = np.where(reached, outward * np.minimum(outward * boxes, outward * cuts), boxes)[1:]
    boxes[LIKELY:] = np.where(reached, cuts, boxes)[LIKELY:]
    boxes = np.clip(boxes, boundaries.position[:, :1], boundaries.position[:, 1:])
    boxes = np.where(np.abs(boxes - boundaries.position) <= 1e-13 * np.abs(domain), boundaries.position, boxes)
    boxes = np.where(boxes == boundaries.position, boxes, _tidy(boxes, domain, boundaries.position))
    refuse_void(boundaries, boxes[min(LIKELY, len(boxes) - 1)])
    touched = tuple(edge for edge in edges if boxes[-1, edge.axis, edge.side] == edge.position)
    return Region(boxes, boundaries, ends, (far_rates * reached).max(axis=(1, 2)) if reached.any() else None, touched)


def refuse_void(boundaries: DegenerateBoundaries, likely: Array) -> None:
    """Paths must not be `likely` to get to where the coefficients cease to exist."""
    for axis, side in np.argwhere(boundaries.void & (likely == boundaries.position)):
        raise InputError(
            f"drift or diffusion: the value is NaN beyond x[{axis}] = {boundaries.position[axis, side]:.6g}, and "
            "paths go there. Define both for every x that paths reach, for example with max(...) or clip(...); or end "
            "the domain there and give that face a condition in [problem.boundary]."
        )


def closed_boundaries(dynamics: Dynamics, domain: Array) -> DegenerateBoundaries:
    """The degenerate boundaries that no event or jump crosses, and the closed faces in their place."""
    found, problem, outward = find_degenerate(dynamics, domain), dynamics.problem, np.array([-1, 1])
    near = probes(np.where(np.isfinite(found.position), found.position, domain), 64)
    kept = ~crossed(problem, found, near) | found.root | found.void | found.singular
    position = np.where(kept, found.position, outward * np.inf)
    for face in problem.boundary:
        place = face.axis, face.side
        kept[place], position[place] = (
            abs(position[place] - face.position) <= 1e-9 * np.ptp(domain[face.axis]),
            face.position,
        )
        found.void[place] = False
    return DegenerateBoundaries(position, found.root & kept, found.void, found.singular & kept)


def _tidy(boxes: Array, domain: Array, boundaries: Array) -> Array:
    """Round each face's distance from the domain, or from its boundary if that is nearer."""
    anchor = np.where(np.abs(boxes - boundaries) < np.abs(boxes - domain), boundaries, domain)
    return anchor + np.vectorize(significant)(boxes - anchor)


def piloted(dynamics: Dynamics, domain: Array, steps: int) -> tuple[Array, Array]:
    """A box for each standard deviation, and a sample of X_T."""
    starts = np.clip(fixed_generator().uniform(-2, 3, (len(domain), _PATHS)), 0, 1)
    starts = domain[:, :1] + starts * (domain[:, 1:] - domain[:, :1])
    for farthest in (FARTHEST, 5):
        boxes = np.repeat(domain[None], farthest + 1, axis=0)
        try:
            states = pilot(dynamics, "weak2", 0.0, starts, np.arange(farthest + 1) / _RANK_DEVIATIONS, steps)
            for x in _with_events(dynamics, states, steps):
                ordered = np.sort(x, axis=-1).transpose(1, 0, 2)
                boxes[..., 0] = np.minimum(boxes[..., 0], ordered[..., _RANK])
                boxes[..., 1] = np.maximum(boxes[..., 1], ordered[..., -1 - _RANK])
        except NonFiniteError as error:
            failure = error
        else:
            return boxes, x[:, round(_RANK_DEVIATIONS)]
    raise InputError(f"{failure} Paths from the domain go there, so define it for such points too.")
