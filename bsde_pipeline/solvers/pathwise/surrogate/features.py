"""The features: the few functions of x on which the surrogate depends. They are read off the problem's formulas.

Any reduction of x to a number is one: a sum, a product or a coordinate, in g, the driver, an obstacle, an event or the
dynamics. A greatest or least entry gives two, the mean and the deviation that it will have.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from bsde_pipeline.arrays import Array, fixed_generator
from bsde_pipeline.model.elementary import FAST_OPERATIONS, TINY, log
from bsde_pipeline.problem.formulas.derivatives import Graph, Instruction
from bsde_pipeline.problem.formulas.operations import REDUCTIONS
from bsde_pipeline.solvers.pathwise.surrogate.extremes import Extreme, extreme_of
from bsde_pipeline.solvers.pathwise.surrogate.pullback import Pullback, Slopes

_MOST_FEATURES = 9
_FEW_COORDINATES = 4
"""Up to this dimension, the coordinates are features themselves."""
_MOST_ATOMS = 4
_NEAR_REACH = 0.3
"""A second, shorter look ahead, as a share of the time left, for payments before the horizon."""
_PROPORTIONAL = 0.88
"""A number counts as lognormal if its moves grow with at least this power of its size. The power is 1 for a lognormal,
and 1/2 for a sum of squares."""
_EXPLAINED = 0.8
"""The share of a feature's second derivatives that a simple form must explain, if it is to stand for them."""


class Feature(Protocol):
    @property
    def count(self) -> int:
        """How many numbers it gives."""

    def __call__(self, t: float, left: float, x: Array) -> tuple[Array, Pullback]:
        """Its values, of shape (count, n), with the time `left` to the horizon."""


@dataclass(frozen=True, eq=False)
class Statistic:
    """A number in a formula, or its logarithm."""

    graph: Graph
    logged: bool
    bowl: Array | None = None
    """The number's second derivative in each coordinate, if that is constant, as for a sum of squares."""
    power: float = 0.0
    """For lognormal coordinates: p, if the feature is about a sum of their p-th powers."""
    count: int = 1

    def __call__(self, t: float, left: float, x: Array) -> tuple[Array, Pullback]:
        values = self.graph.forward({"t": t, "x": x}, FAST_OPERATIONS)
        number = np.maximum(values[-1], TINY) if self.logged else values[-1]

        def pullback(slopes: Array) -> Slopes:
            seed = slopes[0] / number if self.logged else slopes[0]
            gradient = self.graph.backward(values, seed, "x").get("x", np.zeros(()))
            if self.power:
                return Slopes(gradient, gradient / x * self.power)
            return Slopes(gradient, None if self.bowl is None else self.bowl[:, None] * seed)

        return (log(number) if self.logged else number)[None], pullback


def _statistic(graph: Graph, times: Array, tracks: Array, lognormal: bool) -> Statistic:
    """The feature for a scalar formula.

    Its curvature is found from how its gradient changes when all coordinates are nudged with random signs.
    """
    found, x = Statistic(graph, _is_lognormal(_along(graph, times[1:], tracks[1:]))), tracks[-1][:, :256]
    signs, probed = fixed_generator().choice([-1.0, 1.0], x.shape), found if lognormal else Statistic(graph, False)
    nudge = 1e-4 * signs * (1 if lognormal else x.std(axis=1, keepdims=True) + TINY)
    here, there = (
        probed(times[-1], 0.0, at)[1](np.ones((1, x.shape[1]))).gradient * (at if lognormal else np.ones(x.shape))
        for at in (x, x * np.exp(nudge) if lognormal else x + nudge)
    )
    second = np.where(np.abs(there - here) > 1e-10 * np.abs(here), (there - here) / nudge, 0)
    power, bowl = float((second * here).sum() / (here * here).sum()), second.mean(axis=1)
    missed = second - (power * here if lognormal else bowl[:, None])
    if not np.square(missed).sum() < (1 - _EXPLAINED) * np.square(second).sum():
        return found
    return replace(found, power=round(power, 3)) if lognormal else replace(found, bowl=bowl)


def find_features(
    graphs: Sequence[Graph | None], axes: Sequence[int], times: Array, tracks: Array, lognormal: bool, early: bool
) -> list[Feature]:
    """Features for these formulas, the weightiest first, and for these axes. `tracks` has shape (times, d, paths).

    None stands for a function that could not be read. `early` tells that x decides payments before the horizon too.
    """
    d, x = tracks.shape[1], Instruction("x", None, 1, ())
    few = d <= _FEW_COORDINATES
    axes = range(d) if few else axes if len(axes) <= _MOST_ATOMS else ()
    wanted = [
        Graph((x, Instruction("constant", np.array(i), 0, ()), Instruction("index", None, 0, (0, 1)))) for i in axes
    ]
    for graph in graphs:
        if graph is not None:
            wanted += _atoms(graph)
    if any(graph is None for graph in graphs):
        wanted += [Graph((x, Instruction(name, None, 0, (0,)))) for name in ("max", "min")]
    found: list[Feature] = []
    seen: list[Array] = []
    for graph in wanted:
        name = graph.steps[-1].operation
        numbers = _along(graph, times[-1:], tracks[-1:])[0]
        if not np.isfinite(numbers).all() or np.ptp(numbers) == 0 or (d == 1 and found):
            continue
        if any(abs(np.corrcoef(numbers, other)[0, 1]) > 1 - 1e-12 for other in seen):
            continue
        seen.append(numbers)
        extreme = _extreme(graph, times, tracks) if name in ("max", "min") else None
        features: list[Feature] = [extreme or _statistic(graph, times, tracks, lognormal)]
        features += [replace(extreme, reach=_NEAR_REACH)] if extreme and early else []
        for feature in features:
            if sum(taken.count for taken in found) + feature.count <= _MOST_FEATURES:
                found.append(feature)
    return found


def _along(graph: Graph, times: Array, tracks: Array) -> Array:
    return np.stack([graph.forward({"t": t, "x": x})[-1] for t, x in zip(times, tracks, strict=True)])


def _atoms(graph: Graph) -> Iterator[Graph]:
    """The innermost scalar parts of a formula that depend on x alone.

    If a formula spells out many coordinates, its outermost sums of them are taken instead.
    """
    own = [
        slot
        for slot, (step, uses) in enumerate(zip(graph.steps, graph.uses, strict=True))
        if step.rank == 0 and "x" in uses and uses <= {"t", "x"}
    ]
    first = [slot for slot in own if graph.steps[slot].operation in (*REDUCTIONS, "index")]
    if len(first) > _MOST_ATOMS:
        sums = set(first)
        for slot in own:
            name, _, _, inputs = graph.steps[slot]
            varying = [operand for operand in inputs if "x" in graph.uses[operand]]
            if name in ("+", "-") or (name in ("*", "/") and sums.issuperset(varying)):
                sums.add(slot)
        parts = {operand for slot in own if slot in sums for operand in graph.steps[slot].inputs}
        first = sorted(sums - parts, reverse=True)[:_MOST_ATOMS]
    return map(graph.up_to, first)


def _extreme(graph: Graph, times: Array, tracks: Array) -> Extreme | None:
    vector, sign = graph.up_to(graph.steps[-1].inputs[0]), 1.0 if graph.steps[-1].operation == "max" else -1.0
    entries = _along(vector, times, tracks)
    return extreme_of(vector, sign, _is_lognormal(entries[1:]), entries, times[-1] - times[0])


def _is_lognormal(values: Array) -> bool:
    """Whether values of shape (times, ..., paths) stay positive, and move about in proportion to their size.

    Their logarithm then has an even noise. That of a variance or of a sum of squares would be wild next to 0.
    """
    if not values.min() > 0:
        return False
    moves, sizes = (
        logs - logs.mean(axis=-1, keepdims=True) for logs in (np.diff(np.log(values), axis=0), np.log(values[:-1]))
    )
    return bool((sizes * np.log(np.abs(moves) + 1e-9)).sum() > (_PROPORTIONAL - 1) * np.square(sizes).sum())
