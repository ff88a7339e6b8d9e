"""How far paths from the domain get, from the coefficients alone.

Along one axis, with the outward drift μ and the variance σ², the chance to get to x within the horizon T is about
exp(-I), where by large deviations

    I(x) = max over λ ≥ 0 of  ∫ (√(μ² + 2λσ²) - μ)/σ² dx - λT.

Under an infinite horizon, λ is the rate of discount and the last term drops out. So x lies √(2I) standard deviations
out. This takes no steps, so no stiff, singular or explosive drift can upset it.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from bsde_pipeline.analysis.degenerate import DegenerateBoundaries, cross_section
from bsde_pipeline.analysis.edges import far_field, singular_edges
from bsde_pipeline.analysis.landings import crossed, with_jumps
from bsde_pipeline.analysis.region import (
    FARTHEST,
    LIKELY,
    Region,
    closed_boundaries,
    confined,
    piloted,
    probes,
    refuse_void,
)
from bsde_pipeline.analysis.steering import steered
from bsde_pipeline.analysis.walls import enclosed
from bsde_pipeline.arrays import Array, fixed_generator, significant
from bsde_pipeline.errors import InputError
from bsde_pipeline.model.conditions import Conditions
from bsde_pipeline.model.driver import Driver
from bsde_pipeline.model.dynamics import Dynamics
from bsde_pipeline.problem import Problem, payoff

_DISTANCES = np.append(0, 2.0 ** np.arange(-12, 30.1, 0.25))
"""Beyond the domain, in its widths."""
_RATES = 4.0 ** np.arange(-3, 8)
"""Of λT. The integrand is concave in λ, so a coarse scan comes within a tenth of its maximum."""
_PROBES, _ENDS = 6, 256
_OTHERS = 1.5
"""In standard deviations: how far out the other coordinates are taken to be while one of them travels."""
_LEAST_DECAY = 0.2
"""Times the time scale. It stands in where nothing discounts, and trials then widen the box as far as is needed."""
_CLOSE = 0.9
_STEEPEST = 1e3
"""Times their size near the domain: the most that data grow towards a pole within a first box."""
_POLICY_STEPS, _POLICY_MARGIN = 64, 1.2
_RUNAWAY = 20
"""Of drift/x times the horizon. Where a drift that outgrows x passes it, paths are as good as at infinity."""
_CLEARANCE = 0.04
"""Per standard deviation, as a share of what the drift sweeps. A grid smears what comes in from the box's edge."""


def reached(problems: Sequence[Problem], domain: Array, controlled: bool) -> Region:
    """For several equations together: those of a system, or one with its controls at each of their ends."""
    twins = [[next(steered(one, domain))] if Driver(one).uses_gradient else [] for one in problems]
    found = [_boundaries(one, own, domain, controlled) for one, own in zip(problems, twins, strict=True)]
    boundaries = found[0] if len(found) == 1 else _common(problems, found, domain)
    edges = {
        (edge.axis, edge.side): edge
        for one, own in zip(problems, found, strict=True)
        for edge in singular_edges(Dynamics(one), domain, own)
    }.values()
    limits = boundaries.position
    if (limits == domain).all() and not boundaries.void.any():
        return Region(domain[None], boundaries, probes(domain, _ENDS), edges=tuple(edges))
    boxes = np.repeat(domain[None], FARTHEST + 1, axis=0)
    for _ in range(min(len(domain), 2)):  # The second round lets each coordinate meet the others' excursions.
        others = (boxes[int(_OTHERS)] + boxes[int(_OTHERS) + 1]) / 2
        boxes = _hull([_boxes(law, domain, others, boundaries) for law in chain(problems, *twins)])
    boxes = with_jumps(problems, _hull([_after_events(one, boxes) for one in problems]))
    boxes = enclosed(problems, np.clip(boxes, limits[:, :1], limits[:, 1:]), domain)
    refuse_void(boundaries, boxes[LIKELY])
    cuts, far_rates = np.swapaxes([far_field(Dynamics(one), domain, FARTHEST + 1) for one in problems], 0, 1)
    in_far_field = (np.array([-1, 1]) * (boxes - cuts) >= 0)[:, LIKELY:].any(axis=(0, 1))
    touched = tuple(edge for edge in edges if boxes[-1, edge.axis, edge.side] == edge.position)
    region = Region(boxes, boundaries, typical_ends(boxes), edges=touched)
    if not (controlled or problems[0].frame.steady) and any(_turns(one, domain) for one in problems):
        region = _narrowed(region, domain, [*chain(problems, *twins)], problems)
    if not in_far_field.any():
        return region
    return replace(region, far_rates=(far_rates * in_far_field).max(axis=(0, 2, 3)), far_sides=in_far_field)


def _turns(problem: Problem, domain: Array) -> bool:
    """Whether the drift along one axis depends on another, and the other way round."""
    x, t = probes(domain, _PROBES), problem.horizon / 2
    shaken = np.where(np.eye(len(x), dtype=bool)[..., None], np.roll(x, 1, axis=1)[:, None], x[:, None])
    depends = (np.broadcast_to(problem.drift(t, shaken) != problem.drift(t, x[:, None]), shaken.shape)).any(axis=2)
    return bool(np.triu(depends & depends.T, 1).any())


def _narrowed(region: Region, domain: Array, followed: Sequence[Problem], extremes: Sequence[Problem]) -> Region:
    """A flow that turns carries no path as far as each axis alone suggests, so pilot paths take over."""
    try:
        boxes = under_policy(region, domain, followed, extremes).boxes
    except InputError:  # Their steps have overshot.
        return region
    return replace(region, boxes=boxes, ends=typical_ends(boxes))


def under_policy(region: Region, domain: Array, followed: Sequence[Problem], extremes: Sequence[Problem]) -> Region:
    """The part of a region that pilot paths of the `followed` equations reach, with the `extremes`' events."""
    # The policy is only a first pass's, so each box is taken a little further out.
    outer, levels = region.boxes[-1], np.ceil(np.arange(len(region.boxes)) * _POLICY_MARGIN).astype(int)
    pilots = [piloted(confined(Dynamics(one), region.boundaries, outer), domain, _POLICY_STEPS)[0] for one in followed]
    boxes = _hull([boxes[np.minimum(levels, len(boxes) - 1)] for boxes in pilots])
    boxes = with_jumps(extremes, _hull([_after_events(one, boxes) for one in extremes]))
    boxes = np.clip(np.vectorize(significant)(boxes - domain, 6) + domain, region.boxes[..., :1], region.boxes[..., 1:])
    return replace(region, boxes=boxes)


def _boundaries(problem: Problem, twins: list[Problem], domain: Array, controlled: bool) -> DegenerateBoundaries:
    """Those that also hold against the drift that z adds. An axis with no noise at all has none but its closed faces,
    since the slightest drift that the probes have missed would cross it; unless a control's range holds paths back."""
    own, kept = closed_boundaries(Dynamics(problem), domain), np.ones(domain.shape, bool)
    if np.isinf(own.position).all():
        return own
    for twin in twins if "grad" in problem.driver.uses else ():
        kept &= np.abs(own.position - closed_boundaries(Dynamics(twin), domain).position) <= 1e-6 * np.diff(domain)
    kept &= (
        cross_section(Dynamics(problem), domain, probes(domain, _PROBES))[0].max(axis=(1, 2))[:, None] + controlled > 0
    )
    kept |= own.void | own.singular
    for face in problem.boundary:
        kept[face.axis, face.side] = True
    return own._replace(position=np.where(kept, own.position, [-np.inf, np.inf]), root=own.root & kept)


def _common(problems: Sequence[Problem], found: list[DegenerateBoundaries], domain: Array) -> DegenerateBoundaries:
    """The outermost boundary of any equation, if none crosses it; or the nearest at which one ceases to exist."""
    stacked, outward = DegenerateBoundaries(*map(np.array, zip(*found, strict=True))), np.array([-1, 1])
    far, ends = outward * stacked.position, stacked.void | stacked.singular
    outermost, nearest = (
        np.where(np.isfinite(far), far, -np.inf).argmax(axis=0),
        np.where(ends, far, np.inf).argmin(axis=0),
    )
    chosen = np.where(ends.any(axis=0), nearest, outermost)[None]
    common = DegenerateBoundaries(*(np.take_along_axis(table, chosen, axis=0)[0] for table in stacked))
    kept, near = np.isfinite(common.position), np.where(np.isfinite(common.position), common.position, domain)
    for problem, own in zip(problems, found, strict=True):
        volatility, drift = cross_section(Dynamics(problem), domain, near)
        rests = (volatility.max(axis=2) == 0) & ((outward[:, None] * drift).max(axis=2) <= 0)
        rests &= ~crossed(problem, common, probes(near, _ENDS))
        kept &= rests | ends.any(axis=0) | (np.abs(own.position - common.position) <= 1e-6 * np.diff(domain))
    return common._replace(position=np.where(kept, common.position, outward * np.inf), root=common.root & kept)


def _hull(stacks: list[Array]) -> Array:
    both = np.array(stacks)
    return np.stack([both[..., 0].min(axis=0), both[..., 1].max(axis=0)], axis=-1)


def _boxes(problem: Problem, domain: Array, others: Array, boundaries: DegenerateBoundaries) -> Array:
    """Shape (levels, d, 2), while the other coordinates lie anywhere in a box."""
    levels, dynamics, width = np.arange(FARTHEST + 1), Dynamics(problem), np.diff(domain)[:, 0]
    boxes, t = np.repeat(domain[None], len(levels), axis=0), problem.horizon * (np.arange(_PROBES) + 0.5) / _PROBES
    rest = probes(others, _PROBES)[:, None]
    for axis, side in np.argwhere(boundaries.position != domain).tolist():
        outward, face, limit = 2 * side - 1, domain[axis, side], boundaries.position[axis, side]
        # Distances are such that a boundary is infinitely far away, so positions crowd towards it.
        room, free = abs(limit - face), width[axis] * _DISTANCES
        travelled = free if np.isinf(room) else room * free / (free + room)
        x = np.repeat(rest, len(free) - 1, axis=1)
        x[axis] = face + outward * (travelled[1:, None] + travelled[:-1, None]) / 2
        variance = np.broadcast_to(dynamics.volatility(problem.diffusion(t, x), 2), x.shape)[axis].max(axis=1) ** 2
        drift = (outward * np.broadcast_to(problem.drift(t, x), x.shape)[axis]).max(axis=1)
        lengths = np.diff(travelled)
        if not boundaries.singular[axis, side]:  # Itô's correction, which at a pole would pass for a wall
            drift -= np.gradient(variance, np.cumsum(lengths) - lengths / 2 + 1e-9 * free[1:]) / 4
        rate, spent = _RATES[:, None] / problem.horizon, _RATES[:, None]
        if problem.frame.steady:
            rate, spent = np.full((1, 1), problem.decay or _LEAST_DECAY / problem.horizon), np.zeros((1, 1))
            if not problem.decay and problem.transport and problem.transport.velocity:  # Mass stays where v holds it.
                drift = -np.abs(drift) if drift[-1] > 2 * abs(drift[0]) else drift
        root = np.sqrt(drift**2 + 2 * rate * variance)
        cost = np.where(drift > 0, 2 * rate / (root + drift), (root - drift) / variance)
        runs_off = drift * problem.horizon > _RUNAWAY * (travelled[1:] + width[axis] + abs(face))
        runs_off &= drift[-1] / travelled[-1] > 2 * drift / (travelled[1:] + width[axis])
        action = np.where(
            runs_off & (drift > 0) & np.isinf(room), np.inf, np.nan_to_num(cost, nan=np.inf, posinf=np.inf) * lengths
        )
        deviations = np.sqrt(2 * np.maximum((action.cumsum(axis=1) - spent).max(axis=0), 0))
        # The first position that lies further out than each level
        beyond = np.searchsorted(deviations, levels, side="right")
        nearer, further = (np.append(0, deviations)[np.minimum(beyond + k, len(deviations))] for k in (0, 1))
        share = np.nan_to_num((levels - nearer) / (further - nearer), nan=0.0, posinf=0.0) if variance.any() else 1.0
        padding = np.interp(beyond + share * (beyond > 0), np.arange(len(travelled)), travelled)
        padding = np.maximum(padding, np.minimum(padding[0] * (1 + _CLEARANCE * levels), (padding[0] + room) / 2))
        # Each end is rounded by its distance from the domain, or from the boundary if that is nearer.
        ends = [
            face + outward * significant(far) if far < room / 2 else limit - outward * significant(room - far)
            for far in padding.tolist()
        ]
        # Paths touch a square-root boundary, or come so close that the box may as well end there.
        touches = (beyond == len(deviations)) | (boundaries.root[axis, side] & (padding > _CLOSE * room))
        boxes[:, axis, side] = np.where(touches & np.isfinite(room), limit, ends)
        if np.isfinite(room) and not (boundaries.root | boundaries.void | boundaries.singular)[axis, side]:
            end = _short_of_pole(problem, rest[:, 0], axis, np.append(face + outward * travelled, limit))
            boxes[:, axis, side] = outward * np.minimum(outward * boxes[:, axis, side], outward * end)
    return boxes


def _short_of_pole(problem: Problem, others: Array, axis: int, positions: Array) -> float:
    """The last of some positions, which is a boundary that paths only approach; or, if g or the driver has a pole
    there as a utility has at no wealth, the last at which they are still of a size to compute with."""
    x = np.repeat(others[:, None], len(positions), axis=1)
    x[axis] = positions[:, None]
    g, horizon = np.broadcast_to(payoff(problem, x), x.shape[1:]), problem.horizon
    sizes = (np.abs(g) + horizon * np.abs(Driver(problem).broadcast(horizon / 2, x, 1 + 0 * g))).max(axis=1)
    if np.isfinite(sizes[-1]) or not np.isfinite(sizes[:-1]).all():
        return float(positions[-1])
    near = np.abs(positions - positions[0]) < np.abs(positions - positions[-1])
    return float(positions[np.flatnonzero(sizes <= _STEEPEST * sizes[near].max())[-1]])


def _after_events(problem: Problem, boxes: Array) -> Array:
    """With every place to which the events, one after another, can move a path in each box."""
    moving, conditions = [event for event in problem.events if event.state], Conditions(problem)
    unit = probes(np.tile([0.0, 1.0], (problem.dimension, 1)), 64)[:, None]
    for event in moving:
        low, high = boxes.T[..., None]
        landed = np.broadcast_to(event.state(event.time, low + unit * (high - low)), (*low.shape[:2], 64))  # type: ignore[misc]
        landed = conditions.wrapped(np.where(np.isfinite(landed), landed, low))
        boxes = _hull([boxes, np.stack([landed.min(axis=2), landed.max(axis=2)]).T])
    return np.stack([np.minimum.accumulate(boxes[..., 0]), np.maximum.accumulate(boxes[..., 1])], axis=-1)


def typical_ends(boxes: Array) -> Array:
    """Shape (d, n): points that lie about as paths end."""
    normals = fixed_generator().standard_normal((boxes.shape[1], _ENDS)).clip(-LIKELY, LIKELY)
    levels = np.arange(len(boxes)) + 0.5
    marks = np.concatenate([-levels[::-1], levels])
    return np.array(
        [
            np.interp(row, marks, np.append(low[::-1], high))
            for row, (low, high) in zip(normals, boxes.transpose(1, 2, 0), strict=True)
        ]
    )
