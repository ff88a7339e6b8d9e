"""What a mesh must know of the data: where they are discontinuous, and whether its knots miss any feature of them.

Levels that all miss a spike agree on a wrong answer, so a mesh counts only if it resolves g, the sources and the
obstacles.
"""

from functools import partial

import numpy as np

from bsde_pipeline.accuracy.bar import THREE_DIGITS
from bsde_pipeline.analysis.region import LIKELY, probes
from bsde_pipeline.analysis.roughness import Roughness, may_be_rough
from bsde_pipeline.analysis.survey import Survey
from bsde_pipeline.arrays import Array, Function, clipped, fixed_generator
from bsde_pipeline.grids.protocol import tensor_points
from bsde_pipeline.problem import as_written
from bsde_pipeline.problem.conditions import PERIODIC
from bsde_pipeline.steppers.implicit.mesh import Family, Spot
from bsde_pipeline.steppers.implicit.spacing import Pin
from bsde_pipeline.steppers.slices import terminal

_CORE = 0.3
"""In standard deviations between two dates: the distance from a kink within which cells no longer shrink."""
_AT_INTERFACE = 10
"""The same at a discontinuity of D, in widths of the domain times the precision. u has a kink there for ever, and an
interpolant errs by a small part of the cell."""
_MOST_FEATURES = 8
_PROBES = 2048
"""In the domain, and as many where paths are likely to go."""
_CLIMBS, _TRIES = 8, 48
"""A probe that meets only the foot of a spike climbs to its top, trying so many points about it each time."""
_MOST_WITNESSES = 6
_SLIGHT = 0.1
"""Of the tolerance."""


def marked_roughness(survey: Survey) -> list[tuple[Roughness, float, bool]]:
    """That of the coefficients and the data, each with its pins' offset and whether cells that it cuts are averaged."""
    found = []
    for part in survey.parts:
        dynamics = filter(may_be_rough, (as_written(part.problem).drift, as_written(part.problem).diffusion))
        coefficients = [*(part.roughness(at) for one in dynamics for at in part.snapshots(one)), *part.rough_sources]
        terminal, *others = part.payoffs
        obstacles, dated = others[: len(part.obstacles)], others[len(part.obstacles) :]
        found += [(one, 0.5, False) for one in coefficients if one.discontinuous]
        found += [(one, 0.0, False) for one in (*obstacles, *part.interfaces)]
        found += [(one, 0.0, True) for one in part.walls]
        found += [(one, 0.5 * one.discontinuous, True) for one in (terminal, *dated)]
    return found


def features(survey: Survey) -> tuple[list[tuple[Pin, ...]], list[tuple[Spot, ...]]]:
    """By axis, the places to pin and those to crowd at.

    A coefficient keeps order 2 across a discontinuity that lies midway between knots, and an obstacle across one that
    lies on a knot. The data need neither, but their errors then fall more evenly.
    """
    problem, d = survey.problem, survey.problem.dimension
    found = [(one, offset) for one, offset, _ in marked_roughness(survey)]
    ages = [rough - time for rough in survey.rough_times for time in survey.barred_times[1:] if time < rough]
    smoothing = min([problem.horizon / max(len(survey.rough_times), 1), *ages])
    pins, spots = [], []
    for axis in range(d):
        width = np.ptp(survey.domain[axis])
        spread = survey.typical_volatility[axis] * np.sqrt(smoothing)
        core = _CORE * min(spread or width, width if survey.closed else np.inf)
        own = {
            place: Pin(place, offset) for one, offset in reversed(found) for place in one.places[axis][:_MOST_FEATURES]
        }
        order = [place for one, _ in found for place in one.places[axis][:_MOST_FEATURES]]
        pins.append(tuple(own[place] for place in dict.fromkeys(order))[:_MOST_FEATURES])
        narrowest = min(one.narrowest[axis] for one, _ in found)
        near = [Spot(pin.place, min(core, narrowest)) for pin in pins[-1]]
        faces = [face for face in survey.faces if face.axis == axis and face.kind != PERIODIC and survey.rough_times]
        layers = (
            place for part in survey.parts for one in part.interfaces for place in one.places[axis][:_MOST_FEATURES]
        )
        near += [
            Spot(place, _AT_INTERFACE * width * min(survey.precision or THREE_DIGITS, THREE_DIGITS)) for place in layers
        ]
        boundaries = survey.region.boundaries
        for root in boundaries.position[axis, boundaries.root[axis]].tolist():  # u is smoother in √x there.
            near.append(Spot(root, _CORE * max(np.abs(survey.domain[axis] - root).min(), _CORE * width)))
        spots.append((*near, *(Spot(face.position, core) for face in faces)))
    return pins, spots


def unresolved(survey: Survey, family: Family, tolerance: float) -> Array:
    """Shape (d, n): points where one equation's data lie well outside the range of their finest nodal values."""
    problem, knots = survey.problem, family.grid(family.scales[-1]).knots
    box = survey.within_faces(family.box)
    x = clipped(np.hstack([probes(part, _PROBES) for part in (survey.domain, survey.region.box(LIKELY))]), box)
    nodes, g = clipped(tensor_points(knots), box), terminal(survey)
    events = {event.name: event for event in problem.events if event.value and "x" in event.value.uses}
    payments = [
        partial(lambda event, x: survey.conditions.paid(event, x, np.zeros(x.shape[1:])), event)
        for event in events.values()
    ]
    found = [np.empty((len(knots), 0))]
    functions: list[Function] = [g, *payments, *survey.sources()]
    functions += [at for obstacle in survey.obstacles if "x" in obstacle.uses for at in survey.snapshots(obstacle)]
    functions += [
        partial(_scaled, at, survey.size) for at in (survey.snapshots(problem.inside) if problem.inside else ())
    ]
    for function in functions:
        table = np.broadcast_to(function(nodes), nodes.shape[1:]).reshape(tuple(map(len, knots)))
        excess = partial(_excess, function, family, knots, table, _bends(table))
        sizes = excess(x)
        starts = np.argsort(-sizes, kind="stable")[:_MOST_WITNESSES]
        if len(starts := starts[sizes[starts] > 0]):
            tops, heights = _climbed(excess, knots, x[:, starts], box)
            found.append(tops[:, heights > _SLIGHT * tolerance])
    return np.hstack(found)


def _scaled(function: Function, factor: float, x: Array) -> Array:
    return factor * function(x)


def _bends(table: Array) -> Array:
    """At each node, the sum of its second differences: more than a resolved peak rises above the nodes about it."""
    bends = np.zeros(table.shape)
    for axis, count in enumerate(table.shape):
        bends += np.abs(np.diff(table, 2, axis)).take(np.arange(count) - 1, axis, mode="clip")
    return bends


def _cells(knots: tuple[Array, ...], x: Array) -> list[Array]:
    return [np.clip(np.searchsorted(row, at) - 1, 0, len(row) - 2) for row, at in zip(knots, x, strict=True)]


def _excess(
    function: Function, family: Family, knots: tuple[Array, ...], table: Array, bends: Array, x: Array
) -> Array:
    """How far the function lies beyond what the corners of each point's cell allow, times the chance to get there."""
    corners = np.ravel_multi_index(tuple(np.indices((2,) * len(x)).reshape(len(x), -1)), table.shape)
    around = np.ravel_multi_index(tuple(_cells(knots, x)), table.shape) + np.reshape(corners, (-1, 1))
    near, values = table.ravel()[around], function(x)
    excess = np.maximum(values - near.max(axis=0), near.min(axis=0) - values) - bends.ravel()[around].max(axis=0)
    excess = np.where(np.isfinite(excess), excess - 1e-12 * np.abs(values), 0)
    return (
        excess * np.prod([family.chances(axis, row) for axis, row in enumerate(x)], axis=0)
        if excess.max() > 0
        else excess
    )


def _climbed(excess: Function, knots: tuple[Array, ...], x: Array, box: Array) -> tuple[Array, Array]:
    reach = np.array([np.diff(row)[cell] for row, cell in zip(knots, _cells(knots, x), strict=True)])
    rng, columns = fixed_generator(), np.arange(x.shape[1])
    for climb in range(_CLIMBS):
        shifts = rng.uniform(-1, 1, (len(x), _TRIES, 1)) * (np.arange(_TRIES) > 0)[:, None] / 2**climb
        tried = clipped(x[:, None] + shifts * reach[:, None], box)
        heights = excess(tried.reshape(len(x), -1)).reshape(_TRIES, -1)
        x = tried[:, heights.argmax(axis=0), columns]
    return x, heights.max(axis=0)


def with_spots(family: Family, witnesses: Array) -> Family:
    """With cells at each witness that are a fraction of those that missed it."""
    knots = family.grid(family.scales[-1]).knots
    for axis, (row, places, cells) in enumerate(zip(knots, witnesses, _cells(knots, witnesses), strict=True)):
        new = {
            cell: Spot(place, float(row[cell + 1] - row[cell]) / 2)
            for place, cell in zip(places.tolist(), cells.tolist(), strict=True)
        }
        kept = [
            spot
            for spot in family.axes[axis].spots
            if all(abs(spot.place - other.place) > 2 * other.width for other in new.values())
        ]
        family = family.with_axis(axis, spots=(*kept, *new.values()))
    return family
