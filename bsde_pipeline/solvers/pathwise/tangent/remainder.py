"""What the tangent leaves out, measured at stations of fresh paths by inner runs that estimate u and ∇u there.

For the driver it is R = f(u, ∇u) - tangent. The inner noise biases it, so the inner samples are kept in groups:
their halves and quarters show that bias, which is taken off, and how much of it is left.

For a condition it is the advantage of the better choice over the policy's. Summed over paths that never stop, the
advantages bound what the policy loses, and inner noise only makes that bound safer.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.model.elementary import dot, normals
from bsde_pipeline.model.path_schemes import growth_ratio
from bsde_pipeline.solvers.pathwise.sampling.bumps import random_bumps
from bsde_pipeline.solvers.pathwise.sampling.moments import Moments
from bsde_pipeline.solvers.pathwise.sampling.rounds import blocks
from bsde_pipeline.solvers.pathwise.tangent.conditions import StationCondition
from bsde_pipeline.solvers.pathwise.tangent.runs import bump_scales, hedged, paired
from bsde_pipeline.solvers.pathwise.tangent.scheme import Arrival, TangentScheme
from bsde_pipeline.solvers.pathwise.tangent.workload import CALL_SECONDS, station_seconds
from bsde_pipeline.streams import Streams

COLUMNS = (
    "driver",  # the driver's remainder
    "magnitude",  # its absolute value, with the sign from other inner samples, so that noise does not inflate it
    "noise",  # the inner noise in it
    "unresolved",  # a sign of the inner bias that is left in it
    "gain",  # a condition's advantage, where it is positive
    "loss",  # and where it is negative
    "blur",  # the part of these that is inner noise
    "rate",  # how much ∂f/∂y differs between u and û, squared
    "push",  # and ∂f/∂z
    "mass",  # the discounted time, by which those two are weighted
    "convex",
    "concave",  # whether such a curvature was met
)

Stratum = tuple[int, tuple[int, ...]]
"""A level of the ladder, and neighbouring stations of its mesh."""

_MOST_STRATA, _STRATA_OF_DATES = 17, 8
_POINTS_PER_DRAW, _DRAWS = 64, 3
_GROUPS = 8
STAGES = (2, 6, 24, 96, 384, 1536)
"""Inner samples that each stage adds to a group. Only points whose noise still matters go on to the next."""
_BUMP = 0.25
"""The half-width of a central difference, in deviations of the paths. Where the surrogate steers them, neighbours part,
so a narrow difference is noisy."""
_DIRECTIONAL_BUMP = 0.25
"""The factor on that half-width for a difference along one direction. Such a difference is far less noisy, and a wide
one would blur a steep front."""
_EXTRA_STAGES, _OUTLIER = 2, 6.0
"""Points whose noise is far greater would set the variance. They get one more stage for each factor of `_OUTLIER`, up
to `_EXTRA_STAGES`."""
_DEVIATIONS = 2.5
_PROBES = (1.0, -1.0, 30.0, -30.0)
"""Steps in (y, ∇u) that look for curvature, in units of their sizes."""


@dataclass(frozen=True, eq=False)
class Remainder:
    """The task that samples the remainder in some strata."""

    schemes: tuple[TangentScheme, ...]
    threshold: float
    """Inner sampling at a point ends once its noise could change the whole sum by less, were all points like it."""
    stages: int
    allowance: float
    """The core-seconds for each outer point, beyond which no further stage is begun."""

    def __call__(self, streams: Streams, strata: tuple[Stratum, ...], count: int) -> tuple[list[Moments], float]:
        """The moments of `COLUMNS` in each stratum, and the modelled seconds that they took."""
        rng, found, seconds = streams.generator(), [], 0.0
        for level, stations in strata:
            scheme, parts = self.schemes[level], []
            threshold = self.threshold / len(_measured(scheme))
            most = scheme.model.block * 2
            for size in blocks(
                count, most if len(stations) == 1 else min(max(count // _DRAWS, _POINTS_PER_DRAW), most)
            ):
                points = _OuterPoints(scheme, int(rng.choice(stations)), size, rng)
                parts.append(Moments.of(len(stations) * points.measure(threshold, self.stages, size * self.allowance)))
                seconds += points.seconds
            found.append(reduce(add, parts))
        return found, seconds


def strata_of(scheme: TangentScheme, level: int) -> list[Stratum]:
    """The strata of the stations at which the remainder is measured.

    Stations of one kind share a few, from which each block of points draws one station. A station with an event has
    its own, unless the same events come on many dates.
    """
    kinds: dict[tuple[object, ...], list[int]] = {}
    for k in _measured(scheme):
        condition = scheme.conditions[k]
        names = tuple(event.name for event in condition.events) if condition else ()
        kinds.setdefault(names if scheme.model.dated_events.isdisjoint(names) else (k,), []).append(k)
    alone = sorted(k for kind, own in kinds.items() if kind and len(own) <= 2 * _MOST_STRATA for k in own)
    shared = [(own, _STRATA_OF_DATES if kind else _MOST_STRATA) for kind, own in kinds.items() if own[0] not in alone]
    groups = [group for own, most in shared for group in np.array_split(own, min(len(own), most))]
    return [(level, (k,)) for k in alone] + [(level, tuple(map(int, group))) for group in groups]


def _measured(scheme: TangentScheme) -> list[int]:
    return [k for k in range(len(scheme.conditions)) if _choice(scheme, k) or not scheme.model.reaction.linear]


def _choice(scheme: TangentScheme, station: int) -> StationCondition | None:
    conditions = scheme.conditions[station]
    return (
        conditions if conditions and conditions.chooses and (station or not scheme.model.defers_first_choice) else None
    )


class _OuterPoints:
    """Outer paths at one station. An error is the row u - û, over the rows ∇u - ∇û if the driver needs them."""

    def __init__(self, scheme: TangentScheme, station: int, count: int, rng: np.random.Generator) -> None:
        self.scheme, self.index, self.rng, self.model = scheme, station, rng, scheme.model
        self.station, self.conditions = scheme.mesh.stations[station], _choice(scheme, station)
        self.seconds = (station + 30) * (count * station_seconds(scheme) + CALL_SECONDS / 2)
        x, discount, unstopped = self.model.starts(count), np.ones(count), np.ones(count)
        for k, passed in enumerate(scheme.mesh.stations[:station]):
            at, choice = scheme.arrive(k, x, k > 0 or not self.model.defers_first_choice), _choice(scheme, k)
            leg = scheme.leave(k, at.x, at.view, normals(rng, self.model.motion.width, count) if passed.step else None)
            x, discount = leg.x, discount * at.kept * leg.growth
            unstopped *= leg.growth * (choice.slope_bound(at.kept) if choice else at.kept)
        self.at: Arrival = scheme.arrive(station, x, station > 0 or not self.model.defers_first_choice)
        self.x, self.y, self.gradient = self.at.x, self.at.view.value, self.at.view.gradient
        self.tangent = self.model.reaction.tangent(self.station.moment, self.x, self.y, self.gradient)
        duration = self.station.weight * growth_ratio(np.minimum(self.tangent.rate * self.station.weight, 10))
        self.weight, self.unstopped = discount * self.at.kept * duration, unstopped
        self.range = math.inf, -math.inf
        """The least and the greatest payment of any inner run."""
        self.sloped = self.model.is_steered
        self.scales = bump_scales(scheme, station, self.x, _BUMP) if self.sloped else np.zeros((0, count))

    def driver(self, error: Array, on: Array) -> Array:
        """The weighted remainder of the driver at the points `on`. Where f does not exist at the error, it is 0."""
        if self.model.reaction.linear:
            return np.zeros(len(on))
        gradient, expected = self.gradient[:, on], self.tangent.value[on] + self.tangent.rate[on] * error[0]
        if self.sloped and self.tangent.velocity is not None:
            gradient, expected = gradient + error[1:], expected + dot(self.tangent.velocity[:, on], error[1:])
        value = self.model.reaction(self.station.moment, self.x[:, on], self.y[on] + error[0], gradient)
        return np.where(np.isfinite(value), self.weight[on] * (value - expected), 0.0)

    def advantage(self, error: Array, on: Array) -> Array:
        if self.conditions is None:
            return np.zeros(len(on))
        # Only the hedges' noise could take the mean beyond every payment, as below 0 for a claim that cannot lose.
        y, kept, paid = (
            (self.y[on] + error[0]).clip(*self.range),
            np.asarray(self.at.kept)[on],
            np.asarray(self.at.paid)[on],
        )
        best = self.conditions.before([state[:, on] for state in self.at.states], y)
        return np.asarray(self.unstopped[on] * (best - paid - kept * y))

    def measure(self, threshold: float, stages: int, allowance: float) -> Array:
        count = len(self.y)
        columns = np.zeros((len(COLUMNS), count))
        columns[-2:], direction = self._curvature()
        columns[-3] = np.abs(self.weight)
        on = np.flatnonzero(columns[-2:].any(axis=0) | ((self.conditions is not None) & (self.unstopped != 0)))
        every, sums, taken = on, np.zeros((_GROUPS, 1 + len(self.scales), count)), np.zeros(count)
        for stage, samples in enumerate(STAGES[: stages + _EXTRA_STAGES], 1):
            if not len(on) or (
                stage > 1 and self.seconds + self._inner_seconds(len(on) * _GROUPS * samples) > allowance
            ):
                break
            sums[..., on] += self._inner(on, samples, direction)
            taken[on] += samples
            groups = sums[..., on] / taken[on]
            mean, effect = groups.mean(axis=0), np.zeros(len(on))
            offsets = (groups - mean) * (_DEVIATIONS / math.sqrt(_GROUPS - 1))
            driver, advantage = self.driver(mean, on), self.advantage(mean, on)
            for e in offsets:
                wide, narrow = (
                    self.driver(mean + s * e, on) + self.driver(mean - s * e, on) - 2 * driver for s in (1, 0.5)
                )
                # A parabola's bias comes off exactly, and leaves only a noise, which many rows average down.
                effect += np.maximum(np.abs(wide - 4 * narrow), np.abs(wide) / (3 * math.sqrt(len(e))))
                effect += np.abs(self.advantage(mean + e, on) + self.advantage(mean - e, on) - 2 * advantage)
            on = on[effect > _GROUPS * threshold * _OUTLIER ** max(stage + 1 - stages, 0)]
        if len(every):
            columns[:-3, every] = self._columns(sums[..., every] / taken[every], every, columns[-2] - columns[-1])
        return columns

    def _columns(self, groups: Array, on: Array, signs: Array) -> list[Array]:
        """The leading rows of `COLUMNS` at the points `on`, from the mean errors of the inner groups.

        `signs` tells at each point if the driver's remainder is known to be positive (1) or negative (-1).
        """

        def split(part: Callable[[Array, Array], Array], pieces: int) -> Array:
            means = groups.reshape(pieces, -1, *groups.shape[1:]).mean(axis=1)
            return np.asarray(sum(part(mean, on) for mean in means) / pieces)

        whole, halves, quarters = (split(self.driver, pieces) for pieces in (1, 2, 4))
        driver, advantage = 2 * whole - halves, split(self.advantage, 1)
        unresolved = 2 * (halves - whole) - (quarters - halves)  # This vanishes if the bias falls like 1/samples.
        blur = np.abs(split(self.advantage, 2)) - np.abs(advantage)
        first, second = (self.driver(half, on) for half in groups.reshape(2, -1, *groups.shape[1:]).mean(axis=1))
        fourths = [self.driver(part, on) for part in groups.reshape(4, -1, *groups.shape[1:]).mean(axis=1)]
        first, second = 2 * first - (fourths[0] + fourths[1]) / 2, 2 * second - (fourths[2] + fourths[3]) / 2
        magnitude = np.where(signs[on], signs[on] * driver, (np.sign(first) * second + np.sign(second) * first) / 2)
        noise = np.abs(first - second) / 2
        gain, loss = np.maximum(advantage, 0), np.maximum(-advantage, 0)
        return [
            driver,
            magnitude,
            noise,
            unresolved,
            gain,
            loss,
            blur,
            *self._slope_changes(groups, on) * np.abs(self.weight[on]),
        ]

    def _slope_changes(self, groups: Array, on: Array) -> Array:
        """The squared changes of ∂f/∂y and ∂f/∂z. Products of the inner samples' two halves leave their noise out."""
        reaction, t, x = self.model.reaction, self.station.moment, self.x[:, on]
        if reaction.linear:
            return np.zeros((2, len(on)))
        rates, pushes = [], []
        for error in groups.reshape(2, -1, *groups.shape[1:]).mean(axis=1):
            y, gradient = self.y[on] + error[0], self.gradient[:, on] + (error[1:] if self.sloped else 0)
            exists = np.isfinite(reaction(t, x, y, gradient))
            moved = reaction.tangent(
                t, x, np.where(exists, y, self.y[on]), np.where(exists, gradient, self.gradient[:, on])
            )
            rates.append(moved.rate - self.tangent.rate[on])
            if moved.velocity is not None and self.tangent.velocity is not None:
                volatility = self.model.motion.dynamics.spread(t, x)
                pushes.append(
                    (moved.velocity - self.tangent.velocity[:, on]) / np.where(volatility > 0, volatility, np.inf)
                )
        return np.array([rates[0] * rates[1], dot(*pushes) if pushes else np.zeros(len(on))])

    def _curvature(self) -> tuple[Array, Array | None]:
        """Where f is convex and where concave; and the one direction of ∇u in which it bends, if there is only one."""
        on, reaction = np.arange(len(self.y)), self.model.reaction
        bends, turns = np.zeros((2, len(on))), []
        if reaction.linear:
            return bends, None
        size = self.model.size + np.abs(self.y)
        for step in _PROBES:
            error = normals(self.rng, 1 + len(self.scales), len(on)) * size
            error[0] = step * np.abs(error[0])
            error[1:] *= step * np.where(self.scales > 0, _BUMP / self.scales, 0)
            found = self.driver(error, on)
            rounding = 1e-9 * np.abs(self.weight) * (np.abs(self.tangent.value) + np.abs(self.tangent.rate * error[0]))
            if self.sloped and self.tangent.velocity is not None:
                rounding += 1e-9 * np.abs(self.weight) * dot(np.abs(self.tangent.velocity), np.abs(error[1:]))
                y, gradient = self.y + error[0], self.gradient + error[1:]
                exists = np.isfinite(reaction(self.station.moment, self.x, y, gradient))
                y, gradient = np.where(exists, y, self.y), np.where(exists, gradient, self.gradient)
                turn = reaction.tangent(self.station.moment, self.x, y, gradient).velocity - self.tangent.velocity
                turns.append(turn / np.where(self.scales > 0, self.scales, np.inf))
            bends = np.maximum(bends, [found > rounding, found < -rounding])
        if not turns:
            return bends, None
        lengths = np.array([dot(turn, turn) for turn in turns])
        longest = np.take_along_axis(np.array(turns), lengths.argmax(axis=0)[None, None], axis=0)[0]
        unit = longest / np.sqrt(lengths.max(axis=0) + 1e-300)
        across = lengths - np.array([dot(turn, unit) for turn in turns]) ** 2
        single = (across <= 1e-6 * lengths.max(axis=0)).all() and lengths.max(axis=0)[bends.any(axis=0)].all()
        return bends, unit if single else None

    def _inner(self, on: Array, samples: int, direction: Array | None) -> Array:
        """Sums of `samples` inner errors for each group and point, of shape (groups, rows, points)."""
        cells = np.arange(len(on) * _GROUPS).repeat(samples)
        sums, first = np.zeros((1 + len(self.scales), len(on) * _GROUPS)), 0
        for size in blocks(len(cells), self.model.block // (1 + self.sloped)):
            own, first = cells[first : first + size], first + size
            points = on[own // _GROUPS]
            x = self.x.take(points, axis=1)
            if self.sloped:
                scales = self.scales.take(points, axis=1)
                if direction is None:
                    shift, dual = random_bumps(self.rng, scales)
                else:
                    unit = direction.take(points, axis=1)
                    scales = scales * _DIRECTIONAL_BUMP
                    shift, dual = unit * scales, unit / np.where(scales > 0, scales, np.inf)
                (up, down), paid = paired(self.scheme, self.index, x, shift, self.rng, False)
                slope = (up - down) / 2 - dot(self.gradient.take(points, axis=1), shift)
                errors = np.vstack([(up + down) / 2 - self.y[points], dual * slope])
            else:
                values, paid = hedged(self.scheme, self.index, x, self.rng)
                errors = (values - self.y[points])[None]
            self.range = min(self.range[0], paid.min()), max(self.range[1], paid.max())
            starts = np.flatnonzero(np.diff(own, prepend=-1))
            sums[:, own[starts]] += np.add.reduceat(errors, starts, axis=1)
            self.seconds += self._inner_seconds(size)
        return sums.reshape(len(sums), len(on), _GROUPS).transpose(2, 0, 1)

    def _inner_seconds(self, count: int) -> float:
        stations = len(self.scheme.mesh.stations) - self.index
        return stations * (count * (1 + self.sloped) * station_seconds(self.scheme) + CALL_SECONDS / 2)
