"""Follow each sign of value on rare paths until its share of the mean has been passed."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.errors import NonFiniteError
from bsde_pipeline.model.barriers import Barriers
from bsde_pipeline.model.conditions import Conditions
from bsde_pipeline.model.elementary import normals
from bsde_pipeline.problem.formulas.derivatives import Graph
from bsde_pipeline.problem.formulas.expression import Formula
from bsde_pipeline.problem.functions import UserFunction
from bsde_pipeline.solvers.pathwise.rare.gates import Gate, face_gate, shut_gates
from bsde_pipeline.solvers.pathwise.rare.payments import Payments
from bsde_pipeline.solvers.pathwise.rare.splitting import MOVES, PARTICLES, levels, margin
from bsde_pipeline.solvers.pathwise.sampling.guide import Guide
from bsde_pipeline.solvers.pathwise.sampling.rounds import Rounds
from bsde_pipeline.solvers.pathwise.sampling.steering import StepLaws, Weights
from bsde_pipeline.solvers.pathwise.sampling.tail import WeightedPaths
from bsde_pipeline.solvers.pathwise.tangent.coefficients import graph_of

_PLAIN_PATHS, _FEWEST_PATHS, _HELD_VALUES = 1024, 128, 2**20
_TOP_SHARE, _CONCENTRATED = 0.01, 0.25
"""The payment's own tail is followed if its largest hundredth holds more than a quarter of its mean. That is so for a
lognormal from a deviation of 1.65 on."""
_PASSED = 0.02
"""A search ends once the paths above its level hold less than this share of the mean that it has met."""
_DEEPEST, _DEPTH_PER_AXIS = 30.0, 4.0
"""A gate is given up once -log(chance) exceeds the first, plus the second for each coordinate."""
LOUDNESS = Gate(np.asarray)
"""It stands for a score of the normals, and not of the paths."""
_LOUDEST, _BISECTIONS = 3.0, 5
_MOST_EXPONENT = 300.0
_FAINT = 1e-7
"""A level's normals are kept for a guide if a particle there holds this share of the greatest particle's value."""
COVERED, _DEEPER = 0.1, 1e-3
"""A search beside a guide avoids paths of a smaller weight than the first, and goes on to the second times the chance
at which the first search ended."""


class Found(NamedTuple):
    """The particles of one search."""

    gate: Gate | None
    whole: WeightedPaths
    paths: WeightedPaths
    """Those that hold its value."""
    noise: Array
    """Their normals."""


class PlainSample:
    """A plain sample of payments, from which searches start."""

    def __init__(self, payments: Payments, rounds: Rounds) -> None:
        self.rounds, self.rng, self.unfinished = rounds, rounds.generator(), False
        """`unfinished` tells that the budget has cut short a search beside a guide."""
        self.payments = payments.centred(payments(normals(self.rng, payments.width, _FEWEST_PATHS))[1])
        count = min(max(_HELD_VALUES // self.payments.entries, _FEWEST_PATHS), _PLAIN_PATHS)
        self.noise = normals(self.rng, self.payments.width, count)
        paid, self.tracks = self.payments(self.noise)
        rounds.spent += self.payments.seconds(count) + payments.seconds(_FEWEST_PATHS)
        self.usual = np.median(paid, axis=1, keepdims=True)
        self.sizes = self.sizes_of(paid)
        ordered = np.sort(self.sizes[0])
        self.concentrated = bool(ordered[-math.ceil(_TOP_SHARE * count) :].sum() >= _CONCENTRATED * ordered.sum())

    def sizes_of(self, paid: Array) -> Array:
        return np.nan_to_num(np.abs(paid - self.usual), nan=0.0, posinf=0.0)

    def _felt(self, paid: Array) -> Array:
        """The sizes, as a driver that is quadratic in z magnifies them."""
        if not (curvature := self.payments.curvature):
            return self.sizes_of(paid)
        magnified = np.expm1(np.minimum(curvature * (paid - self.usual), _MOST_EXPONENT)) / abs(curvature)
        return np.fmax(self.sizes_of(paid), magnified)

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
        if (barriers := Barriers.of(Conditions(problem))) is not None and barriers.faces:
            yield from face_gate(barriers, self.tracks)
        if None in graphs and not self.sizes.any():
            for centre in np.unique([self.payments.x, 0 * self.payments.x], axis=0):
                yield Gate(lambda tracks, centre=centre: -np.square(tracks[-1] - centre[:, None]).sum(axis=0))  # type: ignore[misc]

    def last_resort(self) -> Gate | None:
        """If no plain path is paid but louder noise is, a gate whose score is how much louder a path's must be."""
        if self.sizes.any():
            return None
        self.rounds.spent += self.payments.seconds(self.noise.shape[1])
        with contextlib.suppress(NonFiniteError):
            return LOUDNESS if self._is_paid(_LOUDEST * self.noise).any() else None
        return None

    def _is_paid(self, noise: Array) -> Array:
        return np.asarray(self.sizes_of(self.payments(noise)[0])[0] > 0)

    def _loudness(self, noise: Array, sizes: Array) -> Array:
        """1 where a path is paid, and else the logarithm of one over the least factor on its noise at which it is."""
        least = np.full(len(sizes), math.log(_LOUDEST))
        for halving in range(1, _BISECTIONS + 1):
            trial = least - math.log(_LOUDEST) / 2**halving
            least = np.where(self._is_paid(noise * np.exp(trial)), trial, least)
        return np.where(sizes > 0, 1.0, -least)

    def _observer(self, gate: Gate | None, steering: StepLaws | None) -> Callable[[Array], Array]:
        """A function of the normals whose rows are the score, the radius and the sizes."""

        def observe(noise: Array) -> Array:
            weights = None if steering is None else Weights.beside(steering, noise.shape[1])
            paid, tracks = self.payments(noise, weights)
            sizes, free = self._felt(paid), weights is None or weights.log_weight > math.log(COVERED)
            score = (
                sizes[0]
                if gate is None
                else self._loudness(noise, sizes[0])
                if gate is LOUDNESS
                else gate.score(tracks)
            )
            return np.vstack([np.where(free, score, -np.inf), self.payments.radius(noise), sizes * free])

        return observe

    def climb(self, gate: Gate | None, until: float) -> Found | None:
        """Follow a gate's score, or the payment's size, until `until` of the budget is spent. None if it leads
        nowhere."""
        deepest = math.exp(-min(_DEEPEST + _DEPTH_PER_AXIS * len(self.payments.x), 600))
        found = self._climb(gate, None, until, deepest)
        if found is None or not (self.concentrated or math.isfinite(found.whole.margin)):
            return None
        return found if found.paths.sizes[0, -PARTICLES:].any() else None

    def climb_beside(self, guide: Guide, first: Found, until: float) -> Found | None:
        """Follow a search's score again, among the paths that a guide does not cover."""
        found = self._climb(first.gate, guide, until, _DEEPER * first.whole.chance[-1])
        if found is None or math.isfinite(found.whole.margin):
            return found
        self.unfinished |= self.rounds.spent + self._level(first.gate, guide) > until
        return None

    def _level(self, gate: Gate | None, guide: Guide | None) -> float:
        seconds = self.payments.seconds
        return MOVES * (seconds(PARTICLES, guide) + _BISECTIONS * seconds(PARTICLES) * (gate is LOUDNESS))

    def _climb(self, gate: Gate | None, guide: Guide | None, until: float, deepest: float) -> Found | None:
        observe, seconds = (
            self._observer(gate, None if guide is None else self.payments.steering(guide)),
            self._level(gate, guide),
        )
        chances, rows, peaks, met, passed = [], list[Array](), [], -math.inf, False
        noises: dict[int, Array] = {}
        with contextlib.suppress(NonFiniteError):
            for chance, facts, left, noise in levels(observe, self.noise, observe(self.noise), self.rng):
                self.rounds.report("rare paths")
                chances.append(np.full(len(left), chance) * left)
                peaks.append(chance * (facts[2] * left).max())
                noises = {k: own for k, own in noises.items() if peaks[k] > _FAINT * max(peaks)} | {len(rows): noise}
                rows.append(facts)
                # Logarithms of what each particle adds to the mean, as far as that is due to the gate.
                shares = math.log(chance) + self._logarithms(gate, facts)
                met = np.logaddexp.reduce(shares[left], initial=met)
                passed = np.logaddexp.reduce(shares[~left], initial=-math.inf) < met + math.log(_PASSED)
                if passed or self.rounds.spent + seconds > until or (chance < deepest and np.isneginf(shares).all()):
                    break
                self.rounds.spent += seconds
        if not rows:
            return None
        chances[-1][:] = chance
        facts, weights = np.hstack(rows), np.concatenate(chances)
        whole = WeightedPaths(weights, facts[2:], facts[1], margin(len(rows)) if passed else math.inf)
        kept = np.concatenate([np.full(len(own), k in noises) for k, own in enumerate(chances)])
        noise, kept = np.hstack(list(noises.values()))[:, weights[kept] > 0], kept & (weights > 0)
        return Found(gate, whole, WeightedPaths(weights[kept], facts[2:, kept], facts[1, kept], whole.margin), noise)

    def _logarithms(self, gate: Gate | None, facts: Array) -> Array:
        if gate is not None and gate.exponent:
            return np.asarray(facts[0])
        return np.log(facts[2] * (gate is None or self.concentrated or facts[0] > 0))
