"""Follow each sign of value on rare paths until its share of the mean has been passed."""

import contextlib
import math
from collections.abc import Callable, Iterator

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.errors import NonFiniteError
from bsde_pipeline.model.elementary import normals
from bsde_pipeline.model.motion import Motion
from bsde_pipeline.problem.formulas.derivatives import Graph
from bsde_pipeline.problem.formulas.expression import Formula
from bsde_pipeline.problem.functions import UserFunction
from bsde_pipeline.solvers.pathwise.rare.gates import Gate, shut_gates
from bsde_pipeline.solvers.pathwise.rare.payments import Payments
from bsde_pipeline.solvers.pathwise.rare.splitting import MOVES, PARTICLES, levels, margin
from bsde_pipeline.solvers.pathwise.sampling.rounds import Rounds
from bsde_pipeline.solvers.pathwise.sampling.tail import Tail, WeightedPaths
from bsde_pipeline.solvers.pathwise.tangent.coefficients import graph_of

_PLAIN_PATHS, _FEWEST_PATHS, _HELD_VALUES = 1024, 128, 2**20
_TOP_SHARE, _CONCENTRATED = 0.01, 0.25
"""The payment's own tail is followed if its largest hundredth holds more than a quarter of its mean. That is so for a
lognormal from a deviation of 1.65 on."""
_PASSED = 0.02
"""A search ends once the paths above its level hold less than this share of the mean that it has met."""
_MOST_GATES = 3
_BUDGET_SHARE, _IDLE_SHARE = 0.5, 0.004
"""The shares of the budget for a search that plain paths call for, and for all gates beside an ordinary payment."""
_LEAST_SECONDS = 0.25
_DEEPEST, _DEPTH_PER_AXIS = 30.0, 4.0
"""A gate is given up once -log(chance) exceeds the first, plus the second for each coordinate."""


def find_tail(motion: Motion, start: float, x: Array, rounds: Rounds, driver: Graph | None = None) -> Tail:
    """Search for rare paths from x, if a plain sample or a formula gives a sign of them. The budget pays for it.

    `driver` is the formula behind a driver that only stands in for one.
    """
    try:
        search = _PlainSample(Payments.of(motion, start, x), rounds)
    except NonFiniteError:  # The method itself meets that, and says where.
        return Tail()
    found: list[WeightedPaths | None] = []
    allowance = _BUDGET_SHARE if search.concentrated else _IDLE_SHARE
    until = rounds.spent + max(allowance * rounds.budget, _LEAST_SECONDS)
    if search.concentrated and search.sizes.any():
        found.append(search.climb(None, until))
    for _, gate in zip(range(_MOST_GATES), search.gates(driver), strict=False):
        if not any(found):
            found.append(search.climb(gate, until))
    return Tail(tuple(filter(None, found)), tuple(search.payments.levels[:, 0].tolist()))


class _PlainSample:
    """A plain sample of payments, from which searches start."""

    def __init__(self, payments: Payments, rounds: Rounds) -> None:
        self.rounds, self.rng = rounds, rounds.generator()
        count = min(max(_HELD_VALUES // payments.entries, _FEWEST_PATHS), _PLAIN_PATHS)
        self.noise = normals(self.rng, payments.width, count)
        self.payments = payments.centred(payments(self.noise[:, :_FEWEST_PATHS])[1])
        paid, self.tracks = self.payments(self.noise)
        rounds.spent += payments.seconds(count) + payments.seconds(_FEWEST_PATHS)
        self.usual = np.median(paid, axis=1, keepdims=True)
        self.sizes = self._sizes(paid)
        ordered = np.sort(self.sizes[0])
        self.concentrated = bool(ordered[-math.ceil(_TOP_SHARE * count) :].sum() >= _CONCENTRATED * ordered.sum())

    def _sizes(self, paid: Array) -> Array:
        return np.nan_to_num(np.abs(paid - self.usual), nan=0.0, posinf=0.0)

    def gates(self, driver: Graph | None) -> Iterator[Gate]:
        """The formulas' gates. Where a function cannot be read, a seed may lie at the point or at the origin."""
        problem, times, last = self.payments.problem, self.payments.times, len(self.tracks) - 1
        x = self.tracks[-1][:, :64]
        at = {"t": times[-1], "x": x, "y": np.ones(x.shape[1])}
        paying = {id(event.value): event.value for event in problem.events if event.value is not None}
        paying = {key: value for key, value in paying.items() if isinstance(value, Formula | UserFunction)}
        graphs = [graph_of(problem.terminal, at, problem.terminal(times[-1], x))]
        graphs += [driver or self.payments.reaction.graph] * ("x" in problem.driver.uses)
        graphs += [graph_of(field, at, field(times[-1], x)) for field in (problem.obstacle,) if field is not None]
        graphs += [graph_of(value, at, value(times[-1], x, at["y"])) for value in paying.values()]
        for number, graph in enumerate(graphs):
            if graph is not None:
                stations = range(last // 4, last + 1, last // 4) if number else [last]
                yield from shut_gates(graph, times, self.tracks, stations, self.concentrated)
        if None in graphs and not self.sizes.any():
            for centre in np.unique([self.payments.x, 0 * self.payments.x], axis=0):
                yield Gate(lambda tracks, centre=centre: -np.square(tracks[-1] - centre[:, None]).sum(axis=0))  # type: ignore[misc]

    def _observer(self, gate: Gate | None) -> Callable[[Array], Array]:
        """A function of the normals whose rows are the score, the radius and the sizes."""

        def observe(noise: Array) -> Array:
            paid, tracks = self.payments(noise)
            sizes = self._sizes(paid)
            return np.vstack([sizes[0] if gate is None else gate.score(tracks), self.payments.radius(noise), sizes])

        return observe

    def climb(self, gate: Gate | None, until: float) -> WeightedPaths | None:
        """Follow a gate's score, or the payment's size, until `until` of the budget is spent. None if it leads
        nowhere."""
        observe, seconds = self._observer(gate), MOVES * self.payments.seconds(PARTICLES)
        deepest = math.exp(-min(_DEEPEST + _DEPTH_PER_AXIS * len(self.payments.x), 600))
        chances, rows, met, passed = [], [], -math.inf, False
        with contextlib.suppress(NonFiniteError):
            for chance, facts, left in levels(observe, self.noise, observe(self.noise), self.rng):
                self.rounds.report("rare paths")
                chances.append(np.full(len(left), chance) * left)
                rows.append(facts)
                # Logarithms of what each particle adds to the mean, as far as that is due to the gate.
                shares = math.log(chance) + self._logarithms(gate, facts)
                met = np.logaddexp.reduce(shares[left], initial=met)
                passed = np.logaddexp.reduce(shares[~left], initial=-math.inf) < met + math.log(_PASSED)
                if passed or self.rounds.spent + seconds > until or (chance < deepest and met == -math.inf):
                    break
                self.rounds.spent += seconds
        if not rows or not (self.concentrated or passed) or not rows[-1][2].any():
            return None
        chances[-1][:] = chance
        facts, weights = np.hstack(rows), np.concatenate(chances)
        return WeightedPaths(weights, facts[2:], facts[1], margin(len(rows)) if passed else math.inf)

    def _logarithms(self, gate: Gate | None, facts: Array) -> Array:
        if gate is not None and gate.exponent:
            return np.asarray(facts[0])
        return np.log(facts[2] * (gate is None or self.concentrated or facts[0] > 0))
