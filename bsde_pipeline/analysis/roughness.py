"""Kinks and discontinuities of the coefficients, in y and in space."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from bsde_pipeline.analysis.kinks import blended, find_kinks, shared_kinks
from bsde_pipeline.arrays import Array, Function, fixed_generator, significant
from bsde_pipeline.model.conditions import Conditions
from bsde_pipeline.model.driver import Driver
from bsde_pipeline.problem import Coefficient, Problem, payoff
from bsde_pipeline.problem.conditions import Event
from bsde_pipeline.problem.formulas.derivatives import Graph
from bsde_pipeline.problem.formulas.expression import Formula

_NODES, _NODES_ALONE = 512, 4096
_FEW_KNOTS = 12
_NARROW = 0.03
"""In standard deviations over the horizon. The rule of a first step could straddle a smooth feature narrower than
this."""
_SAME_KINK = 1e-6
"""Of a line. Rounding can make one kink show twice within this."""
_DECADES = 100
"""The ratio of a box's ends from which a line that is even in x has too few nodes at the lower one."""


class DriverKinks(NamedTuple):
    fixed: tuple[float, ...] = ()
    """Values of y at which the driver has a kink or a discontinuity, whatever t and x are."""
    moving: bool = False
    """Whether it has others, which move with t, x or the gradient."""
    discontinuous: bool = False


def driver_kinks(driver: Driver, x: Array, span: tuple[float, float]) -> DriverKinks:
    """From lines in y at several of the points x, about the solution's `span`."""
    if "y" not in driver.uses:
        return DriverKinks()
    centre, scale = (span[0] + span[1]) / 2, max(span[1] - span[0], 1e-3 * abs(span[1])) or 1.0
    count = 6 if driver.uses - {"y"} else 1
    picks = fixed_generator().integers(x.shape[1], size=count)
    found, discontinuous = [], False
    for t, pick in zip(np.linspace(0.05, 0.95, count) * driver.problem.horizon, picks, strict=True):

        def along(nodes: Array, t: float = t, pick: int = pick) -> Array:
            return driver.broadcast(t, x[:, [pick]], centre + scale * np.sinh(nodes))

        kinks = find_kinks(along, np.linspace(-4.01, 4, 4096))
        found.append(centre + scale * np.sinh(kinks))
        discontinuous |= _is_discontinuous(along, kinks)
    fixed, moving = shared_kinks(found, 1e-5 * scale, min(count, 2))
    digits = 7 - int(np.floor(np.log10(scale)))
    return DriverKinks(tuple(round(kink, digits) + 0.0 for kink in fixed), moving, discontinuous)


def kinks_in_gradient(driver: Driver, x: Array, y: Array, scale: Array) -> bool:
    """Whether lines through gradients of about this `scale`, of shape (d, 1), meet a kink of the driver."""
    rng = fixed_generator()
    for pick in rng.integers(x.shape[1], size=3 * driver.uses_gradient):
        start, way = scale * rng.standard_normal((2, len(x), 1))

        def along(nodes: Array, pick: int = pick, start: Array = start, way: Array = way) -> Array:
            level = np.full(len(nodes), y[pick])
            return driver.broadcast(driver.problem.horizon / 2, x[:, [pick]], level, start + way * np.sinh(nodes))

        if len(find_kinks(along, np.linspace(-5.01, 5, 1024))):
            return True
    return False


class Roughness(NamedTuple):
    """What lines across a box meet of a function."""

    rough: bool
    discontinuous: bool
    places: tuple[tuple[float, ...], ...]
    """For each axis, where a kink, a discontinuity or a spike lies across it, whatever the other coordinates are."""
    narrowest: Array
    """For each axis, the width of the narrowest spike or of the closest pair of kinks; inf if there is none."""


def roughness(function: Function, box: Array, spreads: Array | None = None) -> Roughness:
    """A spike counts if it is far narrower than `spreads`, each coordinate's standard deviation over the horizon."""
    rng, d = fixed_generator(), len(box)
    nodes, found = np.linspace(0, 1, _NODES_ALONE if d == 1 else _NODES), []
    discontinuous, narrowest = False, np.full(d, np.inf)
    for line in range(1 if d == 1 else 2 * d + 2):
        ends = rng.uniform(box[:, :1], box[:, 1:], (d, 2))
        crossed = slice(None) if line >= 2 * d else line % d
        ends[crossed] = box[crossed]

        def along(nodes: Array, ends: Array = ends) -> Array:
            return blended(function(ends[:, :1] + nodes * np.diff(ends)), len(nodes))

        values = along(nodes)
        kinks = find_kinks(along, nodes, values)
        discontinuous |= _is_discontinuous(along, kinks[(kinks > 1e-4) & (kinks < 1 - 1e-4)])
        if line < 2 * d and spreads is not None:
            length = np.ptp(box[line % d])
            kinks, width = _spikes(values, nodes, kinks, spreads[line % d] / length)
            narrowest[line % d] = min(narrowest[line % d], width * length)
        found.append(kinks)
    shared = [found[0] if d == 1 else shared_kinks(found[axis : 2 * d : d], 1e-5, 2)[0] for axis in range(d)]
    places = tuple(
        tuple(significant(low + share * (high - low), 7) for share in own)
        for own, (low, high) in zip(shared, box, strict=True)
    )
    return Roughness(any(map(len, found)), discontinuous, places, narrowest)


def roughness_over_decades(function: Function, box: Array, spreads: Array, origins: Array, centre: Array) -> Roughness:
    """The same, along lines that are even in log(x - origin) where the box spans decades above a finite origin.

    Even steps in x would crowd all that happens at low prices into a few of them, where it would pass for a spike.
    Widths and `spreads` are as at the `centre`.
    """
    low, high = box.T - origins
    logged = (low > 0) & (high > _DECADES * low)
    if not logged.any():
        return roughness(function, box, spreads)

    def in_x(row: Array, axis: int) -> Array:
        return origins[axis] + np.exp(row) if logged[axis] else row

    def charted(x: Array) -> Array:
        return function(np.array([in_x(row, axis) for axis, row in enumerate(x)]))

    chart, scale = box.copy(), np.where(logged, centre - origins, 1)
    chart[logged] = np.log([low[logged], high[logged]]).T
    found = roughness(charted, chart, spreads / scale)
    places = (in_x(np.array(own), axis) for axis, own in enumerate(found.places))
    return found._replace(
        places=tuple(tuple(significant(place, 6) for place in own) for own in places), narrowest=found.narrowest * scale
    )


def with_knots(found: Roughness, coefficient: Coefficient, box: Array) -> Roughness:
    """With the knots of its tables in the box, which lines could miss. Knots crowd at a few of them, but not at
    many."""
    places = list(found.places)
    for axis, (low, high) in enumerate(box):
        if known := [place for place in coefficient.knots.get(f"x{axis}", np.empty(0)).tolist() if low < place < high]:
            others = [place for place in places[axis] if np.abs(place - np.array(known)).min() > 1e-5 * (high - low)]
            places[axis], found = (*others, *(known if len(known) <= _FEW_KNOTS else ())), found._replace(rough=True)
    return found._replace(places=tuple(places))


def _is_discontinuous(function: Function, kinks: Array) -> bool:
    if not len(kinks):
        return False
    near, far = (np.abs(function(kinks + gap) - function(kinks - gap)) for gap in (1e-6, 1e-4))
    return bool(((near > far / 2) & (near > 1e-3 * np.abs(function(kinks)))).any())


def _spikes(values: Array, nodes: Array, kinks: Array, spread: float) -> tuple[Array, float]:
    """The kinks, with any smooth feature that is as good as one, and the narrowest width among them."""
    gaps = np.diff(kinks)
    width, stride = float(gaps[gaps > _SAME_KINK].min(initial=np.inf)), max(round(_NARROW * spread / nodes[1]), 1)
    if len(kinks) or 4 * stride >= len(nodes) or not np.isfinite(values).all():
        return kinks, width
    bends = np.abs(values[: -2 * stride] - 2 * values[stride:-stride] + values[2 * stride :])
    if bends.max() <= np.ptp(values) / 2 or np.ptp(values) <= 1e-12 * np.abs(values).max():
        return kinks, width
    return nodes[[stride + bends.argmax()]], float(np.ptp(values) / np.abs(np.diff(values)).max() * nodes[1])


def roughest(found: Sequence[Roughness]) -> Roughness:
    """What any of several scans has met."""
    rough, discontinuous, places, narrowest = zip(*found, strict=True)
    by_axis = tuple(tuple(dict.fromkeys(chain(*own))) for own in zip(*places, strict=True))
    return Roughness(any(rough), any(discontinuous), by_axis, np.min(narrowest, axis=0))


def may_be_rough(coefficient: Coefficient) -> bool:
    """In x. A formula's operations may rule that out."""
    return "x" in coefficient.uses and not (isinstance(coefficient, Formula) and Graph.of(coefficient).is_smooth)


def event_functions(problem: Problem, box: Array) -> Iterator[Function]:
    """The state of each table of events, and its value as it acts on a smooth continuation value."""
    conditions = Conditions(problem)
    for event in {event.name: event for event in problem.events}.values():
        if event.state and may_be_rough(event.state):
            yield partial(event.state, event.time)
        # Against a very low and a very high continuation value, only the kinks that do not depend on it show.
        for level in np.array([-1e6, 1e6]) * (np.abs(payoff(problem, box)).max() + 1) if event.value else ():
            yield partial(_paid, conditions, event, level)


def _paid(conditions: Conditions, event: Event, level: float, x: Array) -> Array:
    return conditions.paid(event, x, np.full(x.shape[1:], level))
