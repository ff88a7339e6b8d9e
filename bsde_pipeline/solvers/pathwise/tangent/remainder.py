"""What the tangent leaves out, measured at stations of fresh paths by inner runs that estimate u and ∇u there.

For the driver it is R = f(u, ∇u) - tangent. The inner noise biases it, so the inner samples are kept in groups:
their halves and quarters show that bias, which is taken off, and how much of it is left.

For a condition it is the advantage of the better choice over the policy's. Summed over paths that never stop, the
advantages bound what the policy loses, and inner noise only makes that bound safer.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.solvers.pathwise.sampling.moments import Moments
from bsde_pipeline.solvers.pathwise.sampling.rounds import blocks
from bsde_pipeline.solvers.pathwise.tangent.conditions import StationCondition
from bsde_pipeline.solvers.pathwise.tangent.scheme import TangentScheme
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
BUMP = 0.25
"""The half-width of a central difference, in deviations of the paths. Where the surrogate steers them, neighbours part,
so a narrow difference is noisy."""
_EXTRA_STAGES, _OUTLIER = 2, 6.0
"""Points whose noise is far greater would set the variance. They get one more stage for each factor of `_OUTLIER`, up
to `_EXTRA_STAGES`."""
_DEVIATIONS = 2.5


@dataclass(frozen=True, eq=False)
class Remainder:
    """The task that samples the remainder in some strata."""

    points: type["OuterPoints"]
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
                points = self.points(scheme, int(rng.choice(stations)), size, rng)
                parts.append(Moments.of(len(stations) * points.measure(threshold, self.stages, size * self.allowance)))
                seconds += points.seconds
            found.append(reduce(add, parts))
        return found, seconds


def strata_of(scheme: TangentScheme, level: int, most: int) -> list[Stratum]:
    """The strata of the stations at which the remainder is measured.

    Stations with no event share no more than `most`, from which each block of points draws one station. A station
    with an event has its own, unless the same events come on many dates.
    """
    kinds: dict[tuple[object, ...], list[int]] = {}
    for k in _measured(scheme):
        condition = scheme.conditions[k]
        names = tuple(event.name for event in condition.events) if condition else ()
        kinds.setdefault(names if scheme.model.dated_events.isdisjoint(names) else (k,), []).append(k)
    alone = sorted(k for kind, own in kinds.items() if kind and len(own) <= 2 * _MOST_STRATA for k in own)
    shared = [
        (own, _STRATA_OF_DATES if kind else min(most, _MOST_STRATA))
        for kind, own in kinds.items()
        if own[0] not in alone
    ]
    groups = [group for own, count in shared for group in np.array_split(own, min(len(own), count))]
    return [(level, (k,)) for k in alone] + [(level, tuple(map(int, group))) for group in groups]


def _measured(scheme: TangentScheme) -> list[int]:
    return [k for k in range(len(scheme.conditions)) if choice_at(scheme, k) or not scheme.model.is_linear]


def choice_at(scheme: TangentScheme, station: int) -> StationCondition | None:
    conditions = scheme.conditions[station]
    return (
        conditions if conditions and conditions.chooses and (station or not scheme.model.defers_first_choice) else None
    )


class OuterPoints(ABC):
    """Outer paths at one station. An error has `rows`, each of which is a value or a slope of u - û."""

    rows: int
    sloped: bool
    """Whether some rows are slopes, which take pairs of inner paths."""
    weight: Array
    """The discounted time that each point stands for."""
    unstopped: Array
    """The weight of a condition's advantage."""
    relative: Array | float = 1.0
    """The size of u at each point over that at the start, if a guide tells it."""

    def __init__(self, scheme: TangentScheme, station: int, count: int, rng: np.random.Generator) -> None:
        self.scheme, self.index, self.count, self.rng, self.model = scheme, station, count, rng, scheme.model
        self.station, self.conditions = scheme.mesh.stations[station], choice_at(scheme, station)
        self.seconds = self._seconds(station + 30, count)
        self._walk(count)

    @abstractmethod
    def _walk(self, count: int) -> None:
        """Take the outer paths to the station."""

    @abstractmethod
    def driver(self, error: Array, on: Array) -> Array:
        """The weighted remainder of the driver at the points `on`. Where f does not exist at the error, it is 0."""

    @abstractmethod
    def advantage(self, error: Array, on: Array) -> Array:
        """The weighted advantages, with a row for each that may have a sign of its own."""

    @abstractmethod
    def _curvature(self) -> Array:
        """Two rows: where the driver's weighted remainder may be positive, and where negative."""

    @abstractmethod
    def _slope_changes(self, groups: Array, on: Array) -> Array:
        """The squared changes of ∂f/∂y and ∂f/∂z. Products of the inner samples' two halves leave their noise out."""

    @abstractmethod
    def _errors(self, points: Array) -> Array:
        """One inner sample of the error at each of these points. Its cost is added to `seconds`."""

    @property
    def _mass(self) -> Array:
        return np.abs(self.weight) * self.relative

    def measure(self, threshold: float, stages: int, allowance: float) -> Array:
        count = self.count
        columns = np.zeros((len(COLUMNS), count))
        columns[-2:] = self._curvature()
        columns[-3] = self._mass
        on = np.flatnonzero(columns[-2:].any(axis=0) | ((self.conditions is not None) & (self.unstopped != 0)))
        every, sums, taken = on, np.zeros((_GROUPS, self.rows, count)), np.zeros(count)
        for stage, samples in enumerate(STAGES[: stages + _EXTRA_STAGES], 1):
            if not len(on) or (
                stage > 1
                and self.seconds + self._inner_seconds(len(on) * _GROUPS * samples * (1 + self.sloped)) > allowance
            ):
                break
            sums[..., on] += self._inner(on, samples)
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
                effect += np.abs(self.advantage(mean + e, on) + self.advantage(mean - e, on) - 2 * advantage).sum(
                    axis=0
                )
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
        blur = (np.abs(split(self.advantage, 2)) - np.abs(advantage)).sum(axis=0)
        first, second = (self.driver(half, on) for half in groups.reshape(2, -1, *groups.shape[1:]).mean(axis=1))
        fourths = [self.driver(part, on) for part in groups.reshape(4, -1, *groups.shape[1:]).mean(axis=1)]
        first, second = 2 * first - (fourths[0] + fourths[1]) / 2, 2 * second - (fourths[2] + fourths[3]) / 2
        magnitude = np.where(signs[on], signs[on] * driver, (np.sign(first) * second + np.sign(second) * first) / 2)
        noise = np.abs(first - second) / 2
        gain, loss = np.maximum(advantage, 0).sum(axis=0), np.maximum(-advantage, 0).sum(axis=0)
        return [
            driver,
            magnitude,
            noise,
            unresolved,
            gain,
            loss,
            blur,
            *self._slope_changes(groups, on) * self._mass[on],
        ]

    def _inner(self, on: Array, samples: int) -> Array:
        """Sums of `samples` inner errors for each group and point, of shape (groups, rows, points)."""
        cells = np.arange(len(on) * _GROUPS).repeat(samples)
        sums, first = np.zeros((self.rows, len(on) * _GROUPS)), 0
        for size in blocks(len(cells), self.model.block // (1 + self.sloped)):
            own, first = cells[first : first + size], first + size
            starts = np.flatnonzero(np.diff(own, prepend=-1))
            sums[:, own[starts]] += np.add.reduceat(self._errors(on[own // _GROUPS]), starts, axis=1)
        return sums.reshape(len(sums), len(on), _GROUPS).transpose(2, 0, 1)

    def _inner_seconds(self, paths: int) -> float:
        return self._seconds(len(self.scheme.mesh.stations) - self.index, paths)

    def _seconds(self, stations: int, paths: int) -> float:
        return stations * (paths * station_seconds(self.scheme) + self.model.calls * CALL_SECONDS / 2)
