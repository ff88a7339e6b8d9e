"""What a path pays, roughly, as a function of its normals alone.

The driver is linearised about its own flow from a usual value of g. A small seed that grows then counts with all its
growth, as it does in u, although along one path it would soon saturate.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import log_ndtr

from bsde_pipeline.analysis.flows import flows
from bsde_pipeline.analysis.from_point import TRACK_STEPS, track_stride
from bsde_pipeline.arrays import Array
from bsde_pipeline.model.barriers import Barriers
from bsde_pipeline.model.conditions import Conditions
from bsde_pipeline.model.motion import Motion
from bsde_pipeline.model.path_schemes import growth_ratio
from bsde_pipeline.problem import Problem, payoff
from bsde_pipeline.solvers.pathwise.tangent.coefficients import Reaction
from bsde_pipeline.solvers.pathwise.tangent.workload import CALL_SECONDS, move_seconds

_MOST_GROWTH = 40.0
"""The greatest exponent of one step's discount."""


@dataclass(frozen=True, eq=False)
class Payments:
    motion: Motion
    reaction: Reaction
    start: float
    x: Array
    levels: Array
    """Shape (levels, times): the values of y about which the driver is linearised."""

    @classmethod
    def of(cls, motion: Motion, start: float, x: Array) -> "Payments":
        """Payments about the level 0."""
        point = np.repeat(x[:, None], 2, axis=1)
        reaction = Reaction.of(motion, start, point, np.ones(2), np.zeros(point.shape))
        motion = replace(motion, scheme="euler") if motion.width > len(x) else motion
        return cls(motion, reaction, start, x, np.zeros((1, TRACK_STEPS + 1)))

    def centred(self, tracks: Array) -> "Payments":
        """Payments about the flows from the median and from the mean of g on these paths."""
        payoffs, few = payoff(self.problem, tracks[-1]), tracks[..., :16].transpose(1, 0, 2)
        starts = (np.median(payoffs), payoffs.mean())
        reached = [flows(self.problem, self.times, few, np.array([value]))[1] for value in starts]
        return replace(self, levels=np.where(np.isfinite(reached), reached, np.array(starts)[:, None]))

    @property
    def problem(self) -> Problem:
        return self.motion.dynamics.problem

    @cached_property
    def times(self) -> Array:
        return np.linspace(self.start, self.problem.horizon, TRACK_STEPS + 1)

    @cached_property
    def _conditions(self) -> Conditions:
        return Conditions(self.problem)

    @cached_property
    def _dates(self) -> list[list[float]]:
        """For each of `times`, the dates of events from it until the next."""
        dates = np.array([date for date in self._conditions.events if date >= self.start])
        places = np.searchsorted(self.times, dates, side="right") - 1
        return [dates[places == k].tolist() for k in range(len(self.times))]

    @cached_property
    def _only_the_end_counts(self) -> bool:
        plain = self.reaction.uses <= {"t", "y"} and not (self.problem.has_conditions or self.problem.jumps)
        return plain and self.motion.scheme == "exact"

    @cached_property
    def steps(self) -> int:
        return 1 if self._only_the_end_counts else TRACK_STEPS * track_stride(self.motion, self.start, self.x)

    @property
    def width(self) -> int:
        """The normals of one path: those of its steps, and for each interval those of a jump of each kind."""
        return self.steps * len(self.x) + TRACK_STEPS * sum(1 + len(jump.laws) for jump in self.problem.jumps)

    @property
    def entries(self) -> int:
        """The numbers that are held for one path."""
        return len(self.x) * (self.steps + sum(map(len, self._dates)))

    def seconds(self, count: int) -> float:
        calls = self.steps + sum(map(len, self._dates))
        return count * self.steps * move_seconds(self.motion) + count * self.entries * 2e-8 + calls * CALL_SECONDS / 2

    def __call__(self, noise: Array) -> tuple[Array, Array]:
        """For normals of shape (width, n): payments of shape (levels, n), and paths of shape (times, d, n)."""
        x, duration = np.repeat(self.x[:, None], noise.shape[1], axis=1), self.times[-1] - self.start
        if self._only_the_end_counts:
            x, (growth, paid) = self.motion.step(self.start, duration, x, noise).x, self._whole_flow
            return paid + growth * payoff(self.problem, x), np.broadcast_to(x, (len(self.times), *x.shape))
        conditions, barriers, limits = self._conditions, Barriers.of(self._conditions), self.motion.dynamics.limits
        tracks, sweep, h = [], [], duration / self.steps
        noise, chances = np.split(noise, [self.steps * len(x)])
        for k, draws in enumerate([*noise.reshape(TRACK_STEPS, -1, *x.shape), None]):
            tracks.append(x)
            dated = []
            for date in self._dates[k] or [self.times[k]] * self.problem.has_conditions:
                dated.append((date, conditions.states(date, x, limits)))
                x = dated[-1][1][-1]
            growth, paid, x = (1.0, 0.0, x) if draws is None else self._react(k, x)
            for number, normals in enumerate(() if draws is None else draws):
                t = self.times[k] + number * h
                before, x = x, self.motion.step(t, h, x, normals).x
                if barriers is not None:
                    survival, rebate = barriers.crossing(self.motion, t, h, before, x)
                    growth, paid, x = growth * survival, paid + growth * rebate, np.where(survival > 0, x, before)
            if draws is not None and self.problem.jumps:
                x = self._jump(k, x, chances[k::TRACK_STEPS])
            sweep.append((dated, growth, paid))
        y = np.broadcast_to(payoff(self.problem, x), (len(self.levels), x.shape[1]))
        for dated, growth, paid in reversed(sweep):
            y = paid + growth * y
            for date, states in reversed(dated):
                y = conditions.across(date, states, y)
        return y, np.stack(tracks)

    def _jump(self, k: int, x: Array, normals: Array) -> Array:
        """x after at most one jump of each kind, which comes if the first of its normals is high enough."""
        h, first = self.times[1] - self.start, 0
        for jump in self.problem.jumps:
            own, first = normals[first : first + 1 + len(jump.laws)], first + 1 + len(jump.laws)
            landed = jump.landing(self.times[k] + h / 2, x, jump.marks(own[1:]))
            comes = log_ndtr(own[0]) > -h * jump.rate_at(self.times[k] + h / 2, x)
            x = self.motion.dynamics.confine(np.where(comes & np.isfinite(landed), landed, x))
        return x

    def _react(self, k: int, x: Array) -> tuple[Any, Any, Array]:
        """The linearised driver over one interval: the discount's growth, the payment, and where it takes x."""
        h, still, rows = self.times[1] - self.start, np.zeros(x.shape), []
        for level in self.levels[:, k : k + 2].mean(axis=1):
            value, rate, velocity, _ = self.reaction.tangent(self.times[k] + h / 2, x, still[0] + level, still)
            exponent = np.minimum(rate * h, _MOST_GROWTH)
            rows.append((np.exp(exponent), (value * h - exponent * level) * growth_ratio(exponent)))
        steers = velocity is not None and self.reaction.linear
        growth, paid = np.array(rows).transpose(1, 0, 2)
        return growth, paid, self.motion.displace(x, velocity * h) if steers else x

    @cached_property
    def _whole_flow(self) -> tuple[Any, Any]:
        growth, paid = 1.0, 0.0
        for k, _ in enumerate(pairwise(self.times)):
            own_growth, own_paid, _ = self._react(k, self.x[:, None])
            growth, paid = growth * own_growth, paid + growth * own_paid
        return growth, paid

    def radius(self, noise: Array) -> Array:
        """|W|² over the duration, for each path's whole Brownian increment W."""
        whole = noise[: self.steps * len(self.x)].reshape(self.steps, len(self.x), -1).sum(axis=0) / math.sqrt(
            self.steps
        )
        return np.asarray(np.square(whole).sum(axis=0))
