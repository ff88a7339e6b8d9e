"""What a path pays, roughly, as a function of its normals alone.

The driver is linearised about its own flow from a usual value of g. A small seed that grows then counts with all its
growth, as it does in u, although along one path it would soon saturate.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import log_ndtr

from bsde_pipeline.analysis.flows import flows
from bsde_pipeline.analysis.from_point import TRACK_STEPS, track_stride
from bsde_pipeline.analysis.region import stiffness
from bsde_pipeline.arrays import Array, fixed_generator
from bsde_pipeline.errors import NonFiniteError
from bsde_pipeline.model.barriers import Barriers
from bsde_pipeline.model.conditions import Conditions
from bsde_pipeline.model.elementary import TINY
from bsde_pipeline.model.motion import Motion
from bsde_pipeline.model.path_schemes import growth_ratio
from bsde_pipeline.problem import Problem, payoff
from bsde_pipeline.problem.finite import finite_or_zero
from bsde_pipeline.solvers.pathwise.sampling.guide import Aim, Guide, PlainStep, Projection
from bsde_pipeline.solvers.pathwise.sampling.steering import StepLaws, Weights
from bsde_pipeline.solvers.pathwise.tangent.coefficients import Reaction
from bsde_pipeline.solvers.pathwise.tangent.workload import CALL_SECONDS, guiding_seconds, move_seconds

_MOST_GROWTH = 40.0
"""The greatest exponent of one step's discount."""
_DIRECTIONS, _FAR_Z = 8, (10.0, 100.0)
"""A driver counts as quadratic if its second differences in z agree at these two widths."""


@dataclass(frozen=True, eq=False)
class Payments:
    motion: Motion
    reaction: Reaction
    start: float
    x: Array
    levels: Array
    """Shape (levels, times): the values of y about which the driver is linearised."""
    stride: int
    """The steps in each interval between `times`."""

    @classmethod
    def of(cls, motion: Motion, start: float, x: Array) -> "Payments":
        """Payments about the level 0."""
        point = np.repeat(x[:, None], 2, axis=1)
        reaction = Reaction.of(motion, start, point, np.ones(2), np.zeros(point.shape))
        motion = replace(motion, scheme="euler") if motion.width > len(x) else motion
        return cls(motion, reaction, start, x, np.zeros((1, TRACK_STEPS + 1)), track_stride(motion, start, x))

    def centred(self, tracks: Array) -> "Payments":
        """Payments about the flows from the median and the mean of g on these paths, with steps that suit them."""
        stride, box = self.stride, np.column_stack([tracks.min(axis=(0, 2)), tracks.max(axis=(0, 2))])
        if stride > 2:
            stride = min(
                stride, max(math.ceil(2 * stiffness(self.motion.dynamics, box)[0] * np.ptp(self.times[:2])), 2)
            )
        payoffs, few = payoff(self.problem, tracks[-1]), tracks[..., :16].transpose(1, 0, 2)
        starts = (np.median(payoffs), payoffs.mean())
        reached = [flows(self.problem, self.times, few, np.array([value]))[1] for value in starts]
        return replace(self, levels=np.where(np.isfinite(reached), reached, np.array(starts)[:, None]), stride=stride)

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
        return 1 if self._only_the_end_counts else TRACK_STEPS * self.stride

    @property
    def width(self) -> int:
        """The normals of one path: those of its steps, and for each interval those of a jump of each kind."""
        return self.steps * len(self.x) + TRACK_STEPS * sum(1 + len(jump.laws) for jump in self.problem.jumps)

    @property
    def entries(self) -> int:
        """The numbers that are held for one path."""
        return len(self.x) * (self.steps + sum(map(len, self._dates)))

    def seconds(self, count: int, guide: Guide | None = None) -> float:
        calls = self.steps * (1.5 + guide.twists(TRACK_STEPS) / 4 if guide else 1) + sum(map(len, self._dates))
        step = move_seconds(self.motion) + guiding_seconds(guide, TRACK_STEPS)
        return count * self.steps * step + count * self.entries * 2e-8 + calls * CALL_SECONDS / 2

    def __call__(self, noise: Array, weights: Weights | None = None) -> tuple[Array, Array]:
        """For normals of shape (width, n): payments of shape (levels, n), and paths of shape (times, d, n).

        With `weights` the paths are guided, and `noise` is overwritten by their normals. The payments are unweighted.
        """

        def moved(t: float, h: float, x: Array, normals: Array) -> Array:
            if weights is not None:
                normals[:] = weights.advance(x, normals)[0]
            return self.motion.step(t, h, x, normals).x

        x, duration = np.repeat(self.x[:, None], noise.shape[1], axis=1), self.times[-1] - self.start
        if self._only_the_end_counts:
            x, (growth, paid) = moved(self.start, duration, x, noise), self._whole_flow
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
                before, x = x, moved(t, h, x, normals)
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
            value, rate, *_ = self.reaction.tangent(self.times[k] + h / 2, x, still[0] + level, still)
            exponent = np.minimum(rate * h, _MOST_GROWTH)
            rows.append((np.exp(exponent), (value * h - exponent * level) * growth_ratio(exponent)))
        growth, paid = np.array(rows).transpose(1, 0, 2)
        return growth, paid, self.reaction.carried(self.times[k] + h / 2, h, x)

    @cached_property
    def _whole_flow(self) -> tuple[Any, Any]:
        growth, paid = 1.0, 0.0
        for k, _ in enumerate(pairwise(self.times)):
            own_growth, own_paid, _ = self._react(k, self.x[:, None])
            growth, paid = growth * own_growth, paid + growth * own_paid
        return growth, paid

    @cached_property
    def plain_guide(self) -> Guide:
        """The guide with no aim. A coordinate is logged if its noise doubles with it."""
        x, t = self.x[:, None], self.times[1]
        try:
            spreads = self.motion.dynamics.spread(t, np.hstack([x, x * (1 + np.eye(len(x)))]))
        except NonFiniteError:
            return Guide(self.x, self.motion.lognormal & (self.x != 0), self.times)
        here, doubled = spreads[:, 0], np.diag(spreads[:, 1:])
        return Guide(self.x, (here > 0) & np.isclose(doubled, 2 * here, rtol=0.1, atol=0), self.times)

    def log_scales(self, guide: Guide, tracks: Array) -> Array:
        """`Guide.log_scales`, from guided paths. By comparison, the driver's flows from their extreme g cap u."""
        route = guide.points(guide.aims[0].route.T)
        growth = np.cumsum([0, *(np.log(self._react(k, route[:, k, None])[0][0, 0]) for k in range(TRACK_STEPS))])
        reached = flows(self.problem, self.times, tracks[..., :64].transpose(1, 0, 2), payoff(self.problem, tracks[-1]))
        caps = np.abs(reached).max(axis=0)
        caps = np.where((caps > 0) & (not self.problem.has_conditions), caps, 1 / TINY)
        return np.array([np.log(np.abs(self.levels[0]) + TINY), np.log(guide.size + TINY) - growth, np.log(caps)])

    def moment(self, k: int) -> float:
        """The time in the problem that the paths at `times[k]` stand for."""
        return float(next(iter(self._dates[k]), self.times[k]))

    def index(self, moment: float) -> int:
        return int(np.searchsorted(self.times, moment, side="right")) - 1

    def projection(self, guide: Guide, aim: Aim) -> Projection:
        return guide.projections(self._on_times(aim), self.motion, self._steps)[-1]

    def pushes(self, noise: Array) -> Array:
        """One path's normals as a drift of the Brownian motion on each interval, of shape (intervals, d)."""
        drifts = noise[: self.steps * len(self.x)].reshape(min(self.steps, TRACK_STEPS), -1, len(self.x)).mean(axis=1)
        return np.broadcast_to(drifts / math.sqrt(self._steps[0].length), (TRACK_STEPS, len(self.x)))

    def sources(self, tracks: Array) -> Array:
        """The size of what the driver pays on each interval, before any discount: shape (intervals, n)."""
        return np.abs([self._react(k, x)[1][0] for k, x in enumerate(tracks[:-1])])

    def steering(self, guide: Guide) -> StepLaws:
        return StepLaws.of(replace(guide, aims=tuple(map(self._on_times, guide.aims))), self.motion, self._steps)

    def _on_times(self, aim: Aim) -> Aim:
        return aim if aim.time is None else replace(aim, time=self.times[self.index(aim.time)])

    @cached_property
    def _steps(self) -> list[PlainStep]:
        h, stride = (self.times[-1] - self.start) / self.steps, max(self.steps // TRACK_STEPS, 1)

        def lead(j: int, x: Array) -> Array:
            k, within = divmod(j, stride)
            for date in () if within else self._dates[k]:
                x = self._conditions.states(date, x, self.motion.dynamics.limits)[-1]
            return x if within else self.reaction.carried(self.times[k] + stride * h / 2, stride * h, x)

        return [
            PlainStep(self.start + j * h, h, partial(lead, j), pays=(j + 1) % stride == 0) for j in range(self.steps)
        ]

    @cached_property
    def curvature(self) -> float:
        """γ, if the driver grows like γ|z|²/2 in some direction, and else 0. u is then about log E exp(γ·payment)/γ."""
        if self.reaction.linear or not self.reaction.uses_gradient:
            return 0.0
        t, x = self.times[-2], np.repeat(self.x[:, None], _DIRECTIONS, axis=1)
        slopes, y = fixed_generator().standard_normal(x.shape), np.full(_DIRECTIONS, self.levels[0, -2])
        slopes /= np.linalg.norm(self.motion.z(t, x, slopes), axis=0)
        near, far = (
            np.array([1, -2, 1]) @ [self.reaction(t, x, y, way * z * slopes) for way in (1, 0, -1)] / z**2
            for z in _FAR_Z
        )
        curvatures = finite_or_zero(far * (np.abs(far - near) < np.abs(near) / 2))
        return float(curvatures[np.abs(curvatures).argmax()])

    def radius(self, noise: Array) -> Array:
        """|W|² over the duration, for each path's whole Brownian increment W."""
        whole = noise[: self.steps * len(self.x)].reshape(self.steps, len(self.x), -1).sum(axis=0) / math.sqrt(
            self.steps
        )
        return np.asarray(np.square(whole).sum(axis=0))
