"""The cloud of a regression pass: paths that no policy stops, with a target for the fit at each station."""

import contextlib
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.errors import NonFiniteError
from bsde_pipeline.model.elementary import dot, normals
from bsde_pipeline.model.motion import PathMove
from bsde_pipeline.model.path_schemes import growth_ratio
from bsde_pipeline.solvers.pathwise.surrogate.function import SurrogateValues
from bsde_pipeline.solvers.pathwise.tangent.point_model import PointModel
from bsde_pipeline.solvers.pathwise.tangent.scheme import TangentScheme
from bsde_pipeline.solvers.pathwise.tangent.stations import Station

_SCATTER = 0.3
"""Paths start scattered about the point, so that early fits have slopes: at most as if they had diffused for this share
of the duration."""
_SLACK = 0.03
"""The margin on the bounds of û, as a share of their range, for the steps' error in them."""
_USELESS_BOUND = 100.0
"""A bound on û is dropped if it is this many times larger than any target."""


class Sample(NamedTuple):
    """What one fit is made from."""

    x: Array
    value: Array
    """The last surrogate at x."""
    target: Array
    index_data: tuple[Array, ...]
    """The leading arguments of `index.accumulate`, or none if no index is learnt."""
    scale: float = 1.0
    """The factor on its residuals in the loss."""


@dataclass(frozen=True, eq=False)
class Cloud(ABC):
    scheme: TangentScheme
    trimmed: float
    """The share of a block's paths, at either end, whose values a first pass does not take to the driver."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, count: int, learns: bool) -> tuple[list[Sample], Array]:
        """A sample for each fit, and bounds on û for each, of shape (2, fits)."""


class _Visit(NamedTuple):
    """What the backward sweep needs of a station."""

    states: list[Array]
    value: Array
    before: tuple[Any, Any]
    after: tuple[Any, Any]
    """`before` and `after` are affine maps (factor, term). The first gives u before the condition from the continuation
    value, and the second gives the continuation value from u at the next station."""
    hedge: Array | float
    index_data: tuple[Array, ...]


class EquationCloud(Cloud):
    """The cloud of a single equation without jumps."""

    def draw(self, rng: np.random.Generator, count: int, learns: bool) -> tuple[list[Sample], Array]:
        visits, targets, payoffs = self._follow(rng, count, learns)
        pairs = zip(visits, targets, strict=True)
        samples = [Sample(visit.states[-1], visit.value, target, visit.index_data) for visit, target in pairs]
        if self.scheme.steering is None:
            return samples, self._range(visits, targets, payoffs)
        sizes = np.array([self.scheme.envelope(k, sample.x)[0] for k, sample in enumerate(samples)])
        samples = [
            Sample(x, value / size, target / size, ())
            for (x, value, target, *_), size in zip(samples, sizes, strict=True)
        ]
        return samples, np.array([(targets / sizes).min(axis=1), (targets / sizes).max(axis=1)])

    def _follow(self, rng: np.random.Generator, count: int, learns: bool) -> tuple[list[_Visit], Array, Array]:
        """Paths that no policy stops. Returns their visits, the hedged value from each station on, and the payoffs."""
        scheme, model, visits = self.scheme, self.scheme.model, []
        x, weights = scattered(model, rng, count), scheme.weights(0, scheme.keys(rng, count))
        for k, station in enumerate(scheme.mesh.stations):
            arrival = scheme.arrive(k, x)
            leg = scheme.leave(
                k, arrival.x, arrival.view, normals(rng, model.motion.width, count) if station.step else None, weights
            )
            data = index_data(scheme, station, arrival.x, arrival.view, leg.move) if learns else ()
            after, hedge = (leg.growth, leg.paid), leg.delta + leg.gamma
            visits.append(_Visit(arrival.states, arrival.view.value, (arrival.kept, arrival.paid), after, hedge, data))
            x = leg.x
        y = payoffs = model.payoff(x)
        targets = np.empty((len(visits), count))
        for k, visit in reversed(list(enumerate(visits))):
            y = visit.after[0] * y + visit.after[1] - visit.hedge
            if scheme.surrogate is None:
                targets[k], y = self._unguided(k, visit.states, y)
            else:
                targets[k], y = y, visit.before[0] * y + visit.before[1]
        return visits, targets, payoffs

    def _range(self, visits: list[_Visit], targets: Array, payoffs: Array) -> Array:
        """Bounds on û at each station, of shape (2, stations). They keep Newton's method from overshooting far.

        By comparison, u lies between the driver's own flows from the least and the greatest g.
        """
        model, bounds = self.scheme.model, np.array([targets.min(axis=1), targets.max(axis=1)])
        if self.scheme.surrogate is not None and (model.events or model.has_obstacle):
            # Hedged targets of a claim that cannot lose fall below 0, and û < 0 would have it exercised for nothing.
            y = payoffs
            for k, visit in reversed(list(enumerate(visits))):
                y = visit.after[0] * y + visit.after[1]
                bounds[:, k], y = (y.min(), y.max()), visit.before[0] * y + visit.before[1]
        uses, conditioned = model.reaction.uses, model.barriers or model.events or model.has_obstacle
        if model.reaction.linear or "x" in uses or "y" not in uses or conditioned:
            return bounds
        if model.reaction.uses_gradient:  # The cloud was steered away from other values of g, at a price.
            payoffs = np.concatenate([payoffs, *(model.payoff(visits[k].states[-1]) for k in (0, len(visits) // 2))])
        y = np.array([payoffs.min(), payoffs.max()])
        with contextlib.suppress(NonFiniteError):  # Such a flow may blow up where u does not.
            for k in reversed(range(len(visits))):
                y = self._unguided(k, [visits[k].states[-1][:, [0, -1]]], y)[0]
                bounds[:, k] = np.where(np.abs(y) < _USELESS_BOUND * np.abs(bounds[:, k]).max(), y, bounds[:, k])
        return bounds + _SLACK * np.diff(bounds, axis=0) * [[-1], [1]]

    def _unguided(self, k: int, states: list[Array], y: Array) -> tuple[Array, Array]:
        """With no surrogate yet, each path takes the driver and the events at its own value, with z = 0.

        That is biased, but cannot run away as a tangent at a poor guess can. Obstacles wait for the next pass.
        """
        station, conditions = self.scheme.mesh.stations[k], self.scheme.conditions[k]
        # A few extreme values of g are flattened by diffusion long before the driver could blow them up.
        usual = y if len(y) * self.trimmed < 1 else y.clip(*np.quantile(y, [self.trimmed, 1 - self.trimmed]))
        reaction, still = self.scheme.model.reaction, np.zeros(states[-1].shape)
        value, rate, *_ = reaction.tangent(station.moment, states[-1], usual, still)
        value = value + (y - usual) * (rate if reaction.linear else np.minimum(rate, 0))
        y = y + value * station.weight * growth_ratio(np.minimum(rate * station.weight, 1))
        return y, y if conditions is None or not conditions.events else conditions.before(states, y)


def scattered(model: PointModel, rng: np.random.Generator, count: int) -> Array:
    """Starting points. Most lie close to the point, since in a high dimension a wide cloud would miss its own
    centre."""
    x, scale = model.starts(count), rng.random(count) ** 2 * math.sqrt(_SCATTER * (model.horizon - model.start))
    change = model.motion.shift(model.start, x, normals(rng, *x.shape) * scale)
    return x + np.where(np.abs(change) < model.room(model.start, x), change, 0)


def index_data(
    scheme: TangentScheme, station: Station, x: Array, view: SurrogateValues, move: PathMove | None
) -> tuple[Array, ...]:
    if move is None:
        return ()
    model = scheme.model
    volatility, stretch = model.motion.dynamics.spread(station.time, x), model.chart.stretch(x)
    noise = move.noise
    if move.sigma.ndim == 3:
        noise = model.motion.dynamics.times(move.sigma, noise) / (volatility + 1e-300)
    # Where a coordinate hardly moves, its noise says little, and dividing by it would say too much.
    floor = 0.1 * volatility.mean(axis=1, keepdims=True) + 1e-100
    score = model.chart.score(noise) * (volatility * stretch / (volatility**2 + floor**2))
    link = view.link / math.sqrt(np.mean(view.link**2) + 1e-300)
    # The noise tells of the slopes about where the step would end without it.
    xi = model.chart.coordinates(move.x)[0] - noise * (volatility * math.sqrt(station.step) / stretch)
    known = view.gradient * stretch
    if scheme.surrogate is not None and not scheme.surrogate.weights.size:
        # The splines set the gradient's length, so only an error in its direction is a cause to learn an index.
        score -= known * (dot(known, score) / (dot(known, known) + 1e-300))
    return model.chart.held(xi), link, known, score / math.sqrt(station.step)
