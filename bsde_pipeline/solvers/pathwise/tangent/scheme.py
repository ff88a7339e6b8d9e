"""Paths of the linear problem that has the driver's tangent at the surrogate in place of the driver.

At a station the tangent a·u + v·∇u + b acts alone for the station's weight w: the path moves by v·w, its discount
grows by exp(a·w), and it is paid b. This is Strang's splitting, of order 2. An error in the point of tangency counts
only through its square, so one look at the surrogate serves the whole station.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.jit import kernel
from bsde_pipeline.matrices import product
from bsde_pipeline.model.barriers import revived, survivors
from bsde_pipeline.model.elementary import dot, normals
from bsde_pipeline.model.exits import Exits
from bsde_pipeline.model.motion import Motion, PathMove
from bsde_pipeline.model.path_schemes import growth_ratio
from bsde_pipeline.solvers.pathwise.sampling.envelope import envelope
from bsde_pipeline.solvers.pathwise.sampling.guide import PlainStep
from bsde_pipeline.solvers.pathwise.sampling.steering import StepLaws, Weights
from bsde_pipeline.solvers.pathwise.surrogate.function import Surrogate, SurrogateValues
from bsde_pipeline.solvers.pathwise.tangent.conditions import StationCondition
from bsde_pipeline.solvers.pathwise.tangent.point_model import PointModel
from bsde_pipeline.solvers.pathwise.tangent.stations import Station, StationMesh

MOST_GROWTH = 10.0
"""The greatest exponent of one station's discount, for a tangent that may be far from the driver."""
_MOST_BEND, _MOST_TWIST = 1.5, 0.7
"""The caps on û's second and third derivatives over its first, in units of a step's deviation."""
WORTH_DROPPING = 0.85
"""Stopped paths are dropped once no more than this share goes on."""


class Arrival(NamedTuple):
    """Paths at a station, after its condition. u before that condition is taken as paid + kept·u(x)."""

    states: list[Array]
    view: SurrogateValues
    kept: Array | float
    paid: Array | float

    @property
    def x(self) -> Array:
        return self.states[-1]


class Leg(NamedTuple):
    """One step from a station to the next: u at the first is the mean of paid + growth·u(x).

    `delta` and `gamma` are control variates of the first and second order, called hedges. Their means are 0.
    """

    x: Array
    growth: Array | float
    paid: Array | float
    delta: Array | float
    gamma: Array | float
    move: PathMove | None


class Walk(Protocol):
    """Paths on their way from a station to the horizon. `noise` gives the normals for the paths that it names."""

    def step(self, noise: Callable[[Array], Array]) -> None:
        """Go on until one step of time has been taken."""

    def finish(self, noise: Callable[[Array], Array]) -> Array:
        """Each path's discounted payments, and its two hedges: shape (3, n)."""


@dataclass(frozen=True, eq=False)
class TangentScheme:
    """The discrete linear problem for one mesh and one surrogate."""

    model: PointModel
    mesh: StationMesh
    surrogate: Surrogate | None
    """It has a fit for each station. None stands for û = 0."""
    steering: StepLaws | None = field(init=False)
    """The model's guide on this mesh. It is made here, since tasks may not call LAPACK."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "steering", self.model.guide and _steering(self.model, self.mesh))

    @property
    def is_hedged(self) -> bool:
        """Whether the surrogate hedges the steps. Guided paths have hedges of their own."""
        return self.steering is None

    @cached_property
    def conditions(self) -> list[StationCondition | None]:
        model, stations = self.model, self.mesh.stations
        if model.penalty is None:
            return [model.condition_at(station.time, station.opening) for station in stations]
        return [model.penalty.flow(model.conditions, station.moment, station.weight) for station in stations]

    @property
    def block(self) -> int:
        """The number of paths that a run steps together."""
        return self.model.block

    def alone(self, rng: np.random.Generator, count: int) -> Array:
        """`Walk.finish` from the start, on noise that no other walk shares. Paths that have stopped draw none."""
        walk = self.walk(0, self.model.starts(count), not self.model.defers_first_choice, self.keys(rng, count))
        return walk.finish(lambda lanes: normals(rng, self.model.width, len(lanes)))

    def moved(self, station: Station, x: Array, normals: Array) -> PathMove:
        return self.model.motion.step(station.time, station.step, x, normals)

    def keys(self, rng: np.random.Generator, count: int) -> Array:
        """What each path needs of chance besides its normals. Walks that are to be coupled share it."""
        return np.empty(0) if self.steering is None else rng.random(count)

    def weights(self, first: int, keys: Array) -> Weights | None:
        """Those of guided paths that start at a station."""
        return None if self.steering is None else Weights(self.steering, keys, self._steps_before(first))

    def envelope(self, index: int, x: Array) -> tuple[Array, Array]:
        """Under a guide, the function of which a station's fit gives û as a multiple, and its gradient."""
        assert self.steering is not None
        return envelope(self.steering, self.mesh.stations[index].time, self._steps_before(index), x)

    def _steps_before(self, index: int) -> int:
        return int(np.count_nonzero(~self.mesh.closing[:index]))

    def walk(self, first: int, x: Array, conditioned: bool, keys: Array) -> "Walk":
        return TangentPaths(self, first, x, conditioned, self.weights(first, keys))

    def guess(self) -> tuple[float, Array]:
        """The surrogate's value at the start, and its gradient, of shape (d, 1)."""
        arrival = self.arrive(0, self.model.starts(1))
        return float(arrival.view.value[0]), arrival.kept * arrival.view.gradient

    def arrive(self, index: int, x: Array, conditioned: bool = True) -> Arrival:
        conditions = self.conditions[index] if conditioned else None
        states = [x] if conditions is None else conditions.states(x)
        if self.surrogate is None:
            return Arrival(states, SurrogateValues.zero(x), 1.0, 0.0)
        view = self.surrogate.view(self.model, index, states[-1])
        if self.steering is not None:
            size, slope = self.envelope(index, states[-1])
            view = view._replace(value=size * view.value, gradient=size * view.gradient + slope * view.value)
        if conditions is None:
            return Arrival(states, view, 1.0, 0.0)
        return Arrival(states, view, *conditions.tangent(states, view.value, self.model.size))

    def leave(
        self, index: int, x: Array, view: SurrogateValues, normals: Array | None, weights: Weights | None = None
    ) -> Leg:
        station, motion, barriers = self.mesh.stations[index], self.model.motion, self.model.barriers
        start, growth, paid = self.flow_at(station, x, view)
        if normals is None:
            return Leg(start, growth, paid, 0.0, 0.0, None)
        normals, weight = (normals, None) if weights is None else weights.advance(start, normals)
        move, weighted = self.moved(station, start, normals), growth if weight is None else growth * weight
        delta, gamma = hedges(motion, move, view, station.step) if self.is_hedged else (0.0, 0.0)
        if barriers is None:
            return Leg(move.x, weighted, paid, delta, gamma, move)
        if barriers.draws_exits:
            exits = barriers.exits(motion.dynamics, station.time, station.step, start, move.x, move.noise)
            if isinstance(delta, np.ndarray) and isinstance(gamma, np.ndarray):
                stop_hedges(motion, move, view, station.step, exits, delta, gamma)
            survival, rebate = survivors(exits, x.shape[1]), barriers.payments(exits, x.shape[1])
            carried = 0 if start is x or self.surrogate is None else dot(view.gradient, start - x)
            rebate += overtime(exits, station, x.shape[1]) * ((growth - 1) * rebate + paid + carried)
            ends = revived(survival, x, move.x)
        else:
            survival, rebate = barriers.crossing(motion, station.time, station.step, start, move.x)
            # A path that has stopped has no weight left. It stays inside, where the coefficients exist.
            ends = np.where(survival > 0, move.x, x)
        return Leg(ends, weighted * survival, paid + weighted * rebate, delta, gamma, move)

    def flow_at(self, station: Station, x: Array, view: SurrogateValues) -> tuple[Array, Array | float, Array | float]:
        """`react` at the surrogate. Without one, the driver is left to the caller."""
        return (x, 1.0, 0.0) if self.surrogate is None else self.react(station, x, view.value, view.gradient)

    def react(self, station: Station, x: Array, y: Array, gradient: Array) -> tuple[Array, Array, Array]:
        """Where the tangent takes x, the growth of the discount, and the payment."""
        model, w = self.model, station.weight
        value, rate, velocity, fixed = model.reaction.tangent(station.moment, x, y, gradient)
        if velocity is not None or not model.reaction.linear:  # PathMove to the middle of the flow.
            source = value if velocity is None else value - dot(velocity, gradient)
            y = y - source * (w / 2) / (1 + np.abs(rate) * w)
            middle, fixed = (x, fixed) if velocity is None else (model.motion.displace(x, velocity * (w / 2)), ())
            value, rate, velocity, _ = model.reaction.tangent(station.moment, middle, y, gradient, fixed)
        exponent = rate * w if model.reaction.linear else np.minimum(rate * w, MOST_GROWTH)
        paid = value * w - exponent * y
        if velocity is not None:
            x, paid = model.motion.displace(x, velocity * w), paid - dot(velocity, gradient) * w
        ratio = growth_ratio(exponent)
        return x, 1 + exponent * ratio, paid * ratio


@lru_cache(maxsize=6)
def _steering(model: PointModel, mesh: StationMesh) -> StepLaws:
    def carried(station: Station, x: Array) -> Array:
        x = model.conditions.states(station.time, x, model.motion.dynamics.limits)[-1] if station.opening else x
        return model.reaction.carried(station.moment, station.weight, x)

    assert model.guide is not None
    steps = [
        PlainStep(
            station.time, station.step, partial(carried, station), np.asarray if end.step else partial(carried, end)
        )
        for station, end in pairwise(mesh.stations)
        if station.step
    ]
    return StepLaws.of(model.guide, model.motion, steps)


def hedges(
    motion: Motion, move: PathMove, view: SurrogateValues, step: float, share: Array | None = None
) -> tuple[Array, Array]:
    """The terms of first and of higher order in the change of û over a move. Their means are 0.

    They stay so for a move that has stopped after a `share` of the step, with the noise that it had by then.
    """
    exposure = motion.dynamics.times_transposed(move.sigma, view.gradient)
    delta = dot(exposure, move.noise) * math.sqrt(step)
    variance = motion.variance(exposure) * step
    gamma = _along_gradient(view.bend, delta, variance, variance if share is None else variance * share)
    duration = step if share is None else step * share
    move = move if share is None else move._replace(noise=move.noise / np.sqrt(share + 1e-300))
    if move.sigma.shape[-1] == 1 and len(view.curvature) and (view.products or move.sigma.ndim == 3):
        gamma += _all_products(motion, move, view) * (duration / 2)
    elif len(view.curvature) and move.sigma.ndim == 2:
        gamma += _own_squares(view.curvature, np.broadcast_to(move.sigma, move.x.shape), move.noise) * (duration / 2)
    if move.surplus is not None:
        delta += dot(view.gradient, move.surplus)
    return delta, gamma


def overtime(exits: Exits, station: Station, count: int) -> Array:
    """In a station's weights: how much longer each path went on than the half of a step for which the driver acted."""
    found = np.zeros(count)
    found[exits.lanes] = (exits.share - 0.5) * (station.step / station.weight)
    return found


def stop_hedges(
    motion: Motion, move: PathMove, view: SurrogateValues, step: float, exits: Exits, delta: Array, gamma: Array
) -> None:
    """End the `hedges` where their paths leave, in place. That keeps their means at 0, and their noise as small."""
    if len(lanes := exits.lanes):
        sigma = move.sigma if move.sigma.shape[-1] == 1 else move.sigma.take(lanes, axis=-1)
        stopped = PathMove(exits.x, sigma, exits.noise, None if move.surplus is None else move.surplus[:, lanes])
        delta[lanes], gamma[lanes] = hedges(motion, stopped, view.take(lanes), step, exits.share)


@kernel
def _along_gradient(bend: Array, delta: Array, variance: Array, elapsed: Array) -> Array:
    """Hermite's terms of second and third order in `delta`, which has had the part `elapsed` of a step's `variance`."""
    total = np.empty(len(delta))
    for n in range(len(delta)):
        # A term that outgrows the first is more likely the fit's noise than u's.
        square, floored = delta[n] * delta[n], variance[n] + 1e-300
        bound, twist = _MOST_BEND / math.sqrt(floored), _MOST_TWIST / floored
        second, third = min(max(bend[0, n], -bound), bound), min(max(bend[1, n], -twist), twist)
        total[n] = second * (square - elapsed[n]) / 2 + third * delta[n] * (square - 3 * elapsed[n]) / 6
    return total


def _all_products(motion: Motion, move: PathMove, view: SurrogateValues) -> Array:
    """The features' second derivatives times the products of the moves less their means, if all paths have one σ."""
    dynamics, d = motion.dynamics, len(move.x)
    moves = dynamics.times(move.sigma, move.noise)
    root = dynamics.times(move.sigma, dynamics.problem.correlation.factor(d))
    total = dot(np.broadcast_to(view.curvature, moves.shape), moves * moves - np.square(root).sum(axis=1)[:, None])
    if view.products is not None:
        form, factor = view.products
        total += factor * (dot(moves, product(form, moves)) - np.sum(root * product(form, root)))
    return total


@kernel
def _own_squares(curvature: Array, sigma: Array, noise: Array) -> Array:
    total = np.zeros(noise.shape[1])
    for i in range(noise.shape[0]):
        for n in range(noise.shape[1]):
            total[n] += curvature[i, n] * sigma[i, n] * sigma[i, n] * (noise[i, n] * noise[i, n] - 1)
    return total


class TangentPaths:
    """The `Walk` of a single equation without jumps."""

    def __init__(self, scheme: TangentScheme, first: int, x: Array, conditioned: bool, weights: Weights | None) -> None:
        self.scheme, self.index, self.x, self._conditioned = scheme, first, x, conditioned
        self._weights, self._from_start = weights, first == 0 and conditioned
        count = x.shape[1]
        self._totals, self._running = np.zeros((3, count)), np.zeros((3, count))
        self._lanes, self._discount = np.arange(count), np.ones(count)

    @property
    def going(self) -> bool:
        return self.index < len(self.scheme.mesh.stations) and len(self._lanes) > 0

    def step(self, noise: Callable[[Array], Array]) -> None:
        while self.going:
            arrival = self.scheme.arrive(self.index, self.x, self._conditioned)
            self._book(arrival.kept, arrival.paid)
            x, view, self._conditioned = arrival.x, arrival.view, True
            may_stop = np.ndim(arrival.kept) or self.scheme.model.barriers
            if may_stop and np.count_nonzero(self._discount) <= WORTH_DROPPING * len(self._lanes):
                on = np.flatnonzero(self._discount)
                self._totals[:, self._lanes] = self._running
                self._lanes, self._discount, self._running = self._lanes[on], self._discount[on], self._running[:, on]
                if not len(on):
                    return
                x, view = x.take(on, axis=1), view.take(on) if view.value.size else view
                if self._weights is not None:
                    self._weights.keep(on)
            moves = self.scheme.mesh.stations[self.index].step > 0
            leg = self.scheme.leave(self.index, x, view, noise(self._lanes) if moves else None, self._weights)
            self._book(leg.growth, leg.paid, leg.delta, leg.gamma)
            self.x, self.index = leg.x, self.index + 1
            if moves:
                if self._weights is not None and self._from_start:
                    self._running[1:] = self._weights.hedges
                return

    def _book(self, factor: Array | float, *payments: Array | float) -> None:
        for row, payment in enumerate(payments):
            if not isinstance(payment, float) or payment:
                self._running[row] += self._discount * payment
        if not isinstance(factor, float) or factor != 1:
            self._discount = self._discount * factor

    def finish(self, noise: Callable[[Array], Array]) -> Array:
        while self.going:
            self.step(noise)
        if len(self._lanes):
            self._running[0] += self._discount * self.scheme.model.payoff(self.x)
            self._totals[:, self._lanes] = self._running
        return self._totals
