"""Follow each sign of value on rare paths until its share of the mean has been passed."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from bsde_pipeline.accuracy.bar import POINT_MARGIN, THREE_DIGITS
from bsde_pipeline.arrays import Array
from bsde_pipeline.errors import NonFiniteError
from bsde_pipeline.model.elementary import normals
from bsde_pipeline.model.motion import Motion
from bsde_pipeline.problem.formulas.derivatives import Graph
from bsde_pipeline.problem.formulas.expression import Formula
from bsde_pipeline.problem.functions import UserFunction
from bsde_pipeline.solvers.pathwise.rare.gates import Gate, shut_gates
from bsde_pipeline.solvers.pathwise.rare.learning import Found, Learner, mean_size, outsize, second_moment
from bsde_pipeline.solvers.pathwise.rare.payments import Payments
from bsde_pipeline.solvers.pathwise.rare.splitting import MOVES, PARTICLES, levels, margin
from bsde_pipeline.solvers.pathwise.sampling.guide import Guide
from bsde_pipeline.solvers.pathwise.sampling.rounds import Rounds
from bsde_pipeline.solvers.pathwise.sampling.tail import Tail, WeightedPaths
from bsde_pipeline.solvers.pathwise.tangent.coefficients import graph_of

_PLAIN_PATHS, _FEWEST_PATHS, _HELD_VALUES = 1024, 128, 2**20
_TOP_SHARE, _CONCENTRATED = 0.01, 0.25
"""The payment's own tail is followed if its largest hundredth holds more than a quarter of its mean. That is so for a
lognormal from a deviation of 1.65 on."""
_PASSED = 0.02
"""A search ends once the paths above its level hold less than this share of the mean that it has met."""
_FIRST_GATES, _LATER_GATES = 3, 8
"""The gates that are tried until one leads to value, and the further ones that are followed for a guide."""
_NEGLIGIBLE = 0.1
"""The share of the tolerance that rare paths may hold without a guide to them."""
_FAINT = 1e-7
"""A particle's normals are kept for a guide if it holds this share of the greatest particle's value."""
_MOST_GAINS = 2**20
"""The most numbers in the matrices of one law of a guide, over all steps."""
_BUDGET_SHARE, _IDLE_SHARE = 0.5, 0.004
"""The shares of the budget for a search that plain paths call for, and for all gates beside an ordinary payment."""
_LEAST_SECONDS = 0.25
_DEEPEST, _DEPTH_PER_AXIS = 30.0, 4.0
"""A gate is given up once -log(chance) exceeds the first, plus the second for each coordinate."""


class RarePaths:
    """A search for rare paths from x, if a plain sample or a formula gives a sign of them. The budget pays for it."""

    def __init__(self, motion: Motion, start: float, x: Array, rounds: Rounds, driver: Graph | None = None) -> None:
        """`driver` is the formula behind a driver that only stands in for one."""
        self._rounds, self.tail = rounds, Tail()
        """What plain samples miss."""
        self._found: list[Found] = []
        try:
            self._sample = sample = _PlainSample(Payments.of(motion, start, x), rounds)
        except NonFiniteError:  # The method itself meets that, and says where.
            return
        self.tail, self._gates = Tail((), tuple(sample.payments.levels[:, 0].tolist())), sample.gates(driver)
        until = self._until(_BUDGET_SHARE if sample.concentrated else _IDLE_SHARE)
        if sample.concentrated and sample.sizes.any():
            self._climb(None, until)
        for _ in range(_FIRST_GATES):
            if not self._found and (gate := next(self._gates, None)) is not None:
                self._climb(gate, until)

    def _until(self, share: float) -> float:
        return self._rounds.spent + max(share * self._rounds.left, _LEAST_SECONDS)

    def _climb(self, gate: Gate | None, until: float) -> None:
        if (found := self._sample.climb(gate, until)) is not None:
            self.tail = replace(self.tail, searches=(*self.tail.searches, found[0]))
            self._found.append(found[1])

    def _tolerance(self, given: float | None) -> float:
        return given or THREE_DIGITS * max(mean_size(self.tail.searches), abs(self._sample.usual[0, 0]))

    def plain_samples(self, tolerance: float | None) -> float:
        """About how many plain samples the rare paths call for. It is 0 if they hold no value that matters."""
        if not self._found:
            return 0.0
        searches, tolerance = self.tail.searches, self._tolerance(tolerance)
        rare = max(outsize(search, mean_size(searches)).sum() * search.margin for search in searches)
        return POINT_MARGIN**2 * second_moment(searches, tolerance) if rare > _NEGLIGIBLE * tolerance else 0.0

    def guided(self, tolerance: float | None) -> tuple[Guide, Tail] | None:
        """A guide to the value that was found, and what its samples still miss. None if no guide helps."""
        sample, until = self._sample, self._until(_BUDGET_SHARE)
        if sample.payments.steps * len(sample.payments.x) ** 2 > _MOST_GAINS:
            return None
        # The samples will look certain once the first value is covered, so the other signs must be followed too.
        for gate in islice(self._gates, _LATER_GATES):
            if self._rounds.spent < until:
                self._climb(gate, until)
        if any(math.isinf(search.margin) for search in self.tail.searches):
            return None
        learner = Learner(sample.payments, sample.usual[0, 0], sample.tracks, self._rounds, sample.rng)
        negligible = _NEGLIGIBLE * self._tolerance(tolerance) / max(search.margin for search in self.tail.searches)
        guide, searches = learner.guide(self._found, negligible, self._until(_BUDGET_SHARE))
        return (guide, replace(self.tail, searches=tuple(searches))) if guide.aims else None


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

    def climb(self, gate: Gate | None, until: float) -> tuple[WeightedPaths, Found] | None:
        """Follow a gate's score, or the payment's size, until `until` of the budget is spent. None if it leads
        nowhere."""
        observe, seconds = self._observer(gate), MOVES * self.payments.seconds(PARTICLES)
        deepest = math.exp(-min(_DEEPEST + _DEPTH_PER_AXIS * len(self.payments.x), 600))
        chances, rows, met, passed = [], [], -math.inf, False
        noises: dict[int, Array] = {}
        with contextlib.suppress(NonFiniteError):
            for chance, facts, left, noise in levels(observe, self.noise, observe(self.noise), self.rng):
                self.rounds.report("rare paths")
                chances.append(np.full(len(left), chance) * left)
                rows.append(facts)
                peaks = [own.max() * row[2].max() for own, row in zip(chances, rows, strict=True)]
                noises = {k: own for k, own in noises.items() if peaks[k] > _FAINT * max(peaks)} | {len(rows) - 1: noise}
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
        whole = WeightedPaths(weights, facts[2:], facts[1], margin(len(rows)) if passed else math.inf)
        kept = np.concatenate([np.full(len(own), k in noises) for k, own in enumerate(chances)])
        noise, kept = np.hstack(list(noises.values()))[:, weights[kept] > 0], kept & (weights > 0)
        return whole, Found(WeightedPaths(weights[kept], facts[2:, kept], facts[1, kept], whole.margin), noise)

    def _logarithms(self, gate: Gate | None, facts: Array) -> Array:
        if gate is not None and gate.exponent:
            return np.asarray(facts[0])
        return np.log(facts[2] * (gate is None or self.concentrated or facts[0] > 0))
