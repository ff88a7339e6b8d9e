"""The few numbers of which the surrogate is a function. They are read off the problem's own formulas.

Whatever reduces the vector x to a number is one: a sum, a product or a coordinate, in g, the driver, an obstacle, an
event or the dynamics. A greatest or least entry gives several, softened by how far the entries may yet move.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.jit import kernel
from bsde_pipeline.problem.formulas.derivatives import Graph, Step
from bsde_pipeline.problem.formulas.operations import REDUCTIONS
from bsde_pipeline.solvers.pathwise.elementary import FAST_OPERATIONS, exp, log

Pullback = Callable[[Array], Array]
"""From the derivatives of a function by some features, of shape (features, n), to its gradient in x."""

_MOST_FEATURES = 9
_FEW_COORDINATES = 4
"""Up to this dimension, the coordinates are features themselves."""
_MOST_ATOMS = 4
_SOFTEST = 1.0
"""The lowest inverse temperature, in units of one over an entry's deviation. The others are twice and four times it."""
_REACH = np.array([1.0, 0.75, 0.4])
"""For each temperature, how far ahead an entry is taken to be, in units of the greatest of d standard normals."""
_TINY = 1e-150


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
    count: int = 1

    def __call__(self, t: float, left: float, x: Array) -> tuple[Array, Pullback]:
        values = self.graph.forward({"t": t, "x": x}, FAST_OPERATIONS)
        number = np.maximum(values[-1], _TINY) if self.logged else values[-1]

        def pullback(slopes: Array) -> Array:
            return self.graph.backward(values, slopes[0] / number if self.logged else slopes[0], "x").get("x", _ZERO)

        return (log(number) if self.logged else number)[None], pullback


@dataclass(frozen=True, eq=False)
class Extreme:
    """The greatest entry of a vector, or of its negative, and three soft versions of it: log Σ exp(λ·entry) / λ."""

    graph: Graph
    logged: bool
    sign: float
    drift: Array
    deviation: Array
    """Of each entry, per root of time."""
    count: int = 4

    def __call__(self, t: float, left: float, x: Array) -> tuple[Array, Pullback]:
        values = self.graph.forward({"t": t, "x": x}, FAST_OPERATIONS)
        vector = np.maximum(values[-1], _TINY) if self.logged and values[-1].min() < _TINY else values[-1]
        entries = log(vector) if self.logged else vector
        entries = np.ascontiguousarray(entries if self.sign > 0 else -entries)
        spread = self.deviation * math.sqrt(left)
        rates = _SOFTEST / spread.mean() * np.array([1.0, 2.0, 4.0])
        ahead = self.drift * left + _REACH[:, None] * math.sqrt(2 * math.log(len(spread))) * spread
        weights = np.exp(np.maximum(rates[:, None] * (ahead - ahead.max(axis=1, keepdims=True)), -200))
        top = entries.max(axis=0)
        powers = exp(_below(entries, top, rates[0]))
        sums = _power_sums(powers, weights)

        def pullback(slopes: Array) -> Array:
            seed = _shares(powers, weights, self.sign * slopes[0], self.sign * slopes[1:] / sums)
            if self.logged:
                seed /= vector
            return self.graph.backward(values, seed, "x").get("x", _ZERO)

        return np.vstack([top, top + log(sums) / rates[:, None]]), pullback


_ZERO = np.zeros(())


@kernel
def _below(entries: Array, top: Array, rate: float) -> Array:
    out = np.empty(entries.shape)
    for i in range(entries.shape[0]):
        for n in range(entries.shape[1]):
            out[i, n] = max((entries[i, n] - top[n]) * rate, -100.0)
    return out


@kernel
def _power_sums(powers: Array, weights: Array) -> Array:
    first, second, fourth = np.zeros(powers.shape[1]), np.zeros(powers.shape[1]), np.zeros(powers.shape[1])
    for i in range(powers.shape[0]):
        a, b, c = weights[0, i], weights[1, i], weights[2, i]
        for n in range(powers.shape[1]):
            square = powers[i, n] * powers[i, n]
            first[n] += a * powers[i, n]
            second[n] += b * square
            fourth[n] += c * square * square
    return np.stack((first, second, fourth))


@kernel
def _shares(powers: Array, weights: Array, hard: Array, soft: Array) -> Array:
    out, ties = np.empty(powers.shape), np.zeros(powers.shape[1])
    for i in range(powers.shape[0]):
        for n in range(powers.shape[1]):
            ties[n] += powers[i, n] == 1
    each, first, second, fourth = hard / np.maximum(ties, 1), soft[0], soft[1], soft[2]
    for i in range(powers.shape[0]):
        a, b, c = weights[0, i], weights[1, i], weights[2, i]
        for n in range(powers.shape[1]):
            p = powers[i, n]
            out[i, n] = p * (a * first[n] + p * (b * second[n] + c * p * p * fourth[n])) + (p == 1) * each[n]
    return out


def find_features(graphs: Sequence[Graph | None], axes: Sequence[int], times: Array, tracks: Array) -> list[Feature]:
    """Features for these formulas, the weightiest first, and for these axes. `tracks` has shape (times, d, paths).

    None stands for a function that could not be read.
    """
    d, x = tracks.shape[1], Step("x", None, 1, ())
    few = d <= _FEW_COORDINATES
    axes = range(d) if few else axes if len(axes) <= _MOST_ATOMS else ()
    wanted = [Graph((x, Step("constant", np.array(i), 0, ()), Step("index", None, 0, (0, 1)))) for i in axes]
    for graph in graphs:
        if graph is not None:
            wanted += _atoms(graph)
    if any(graph is None for graph in graphs):
        wanted += [Graph((x, Step(name, None, 0, (0,)))) for name in ("max", "min")]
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
        feature = _extreme(graph, times, tracks) if name in ("max", "min") else None
        feature = feature or Statistic(graph, _is_lognormal(_along(graph, times[1:], tracks[1:])))
        if sum(each.count for each in found) + feature.count <= _MOST_FEATURES:
            found.append(feature)
    return found


def _along(graph: Graph, times: Array, tracks: Array) -> Array:
    return np.stack([graph.forward({"t": t, "x": x})[-1] for t, x in zip(times, tracks, strict=True)])


def _atoms(graph: Graph) -> Iterator[Graph]:
    """The first numbers that are made from x alone; or the last, if a formula spells its coordinates out."""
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
            varying = [each for each in inputs if "x" in graph.uses[each]]
            if name in ("+", "-") or (name in ("*", "/") and sums.issuperset(varying)):
                sums.add(slot)
        parts = {each for slot in own if slot in sums for each in graph.steps[slot].inputs}
        first = sorted(sums - parts, reverse=True)[:_MOST_ATOMS]
    return map(graph.up_to, first)


def _extreme(graph: Graph, times: Array, tracks: Array) -> Feature | None:
    vector, sign = graph.up_to(graph.steps[-1].inputs[0]), 1.0 if graph.steps[-1].operation == "max" else -1.0
    entries = _along(vector, times, tracks)
    logged = _is_lognormal(entries[1:])
    changes = np.diff(sign * (np.log(np.maximum(entries, _TINY)) if logged else entries), axis=0)
    deviation = np.sqrt(changes.var(axis=2).sum(axis=0) / (times[-1] - times[0]))
    if len(deviation) < 2 or not deviation.mean() > 0:
        return None
    drift = changes.mean(axis=2).sum(axis=0) / (times[-1] - times[0])
    noise = deviation / math.sqrt(tracks.shape[-1] * (times[-1] - times[0]))
    drift = _shrunk(drift, noise)
    return Extreme(vector, logged, sign, drift, _shrunk(deviation, deviation / math.sqrt(2 * changes[:, 0].size)))


def _shrunk(measured: Array, noise: Array) -> Array:
    """Differences between entries, less the share that is the pilot's noise."""
    share = max(1 - float(np.mean(noise**2)) / (float(measured.var()) + _TINY), 0)
    return measured.mean() + share * (measured - measured.mean())


def _is_lognormal(values: Array) -> bool:
    """Whether values of shape (times, ..., paths) stay positive, and end less skewed in the logarithm."""

    def skew(sample: Array) -> float:
        centred = sample - sample.mean(axis=-1, keepdims=True)
        return abs(float(np.mean((centred / (centred.std(axis=-1, keepdims=True) + _TINY)) ** 3)))

    # A sum of squares starts at 0, where its logarithm would be of no use.
    early = np.median(values[0], axis=-1) > 0.2 * np.median(values[-1], axis=-1)
    return bool(values.min() > 0 and early.all() and skew(np.log(values[-1])) < skew(values[-1]))
