"""The samples of one trained surrogate, and how many more of each kind would soonest meet a tolerance."""

import math
from collections.abc import Mapping
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from bsde_pipeline.accuracy.bar import NOISE_MARGIN, error_bar
from bsde_pipeline.arrays import Array, significant
from bsde_pipeline.solvers.pathwise.coupled.remainder import SystemPoints
from bsde_pipeline.solvers.pathwise.coupled.scheme import SystemScheme
from bsde_pipeline.solvers.pathwise.regression.accounts import Accounts, Design, best_design, extrapolation
from bsde_pipeline.solvers.pathwise.regression.pilot import Pilot
from bsde_pipeline.solvers.pathwise.sampling.moments import Moments
from bsde_pipeline.solvers.pathwise.sampling.rounds import Rounds, chunks, task_count
from bsde_pipeline.solvers.pathwise.sampling.tally import Tally
from bsde_pipeline.solvers.pathwise.tangent.points import EquationPoints
from bsde_pipeline.solvers.pathwise.tangent.remainder import STAGES, Remainder, Stratum, strata_of
from bsde_pipeline.solvers.pathwise.tangent.runs import Runs, Sampled, joined
from bsde_pipeline.solvers.pathwise.tangent.scheme import TangentScheme
from bsde_pipeline.solvers.pathwise.tangent.workload import path_seconds, plain_seconds, sweep_seconds

_FIRST_PATHS, _FEWEST_PATHS = 4096, 256
_FIRST_SHARE, _SURE_SECONDS = 0.25, 0.25
"""The first samples of each kind take no more than this share of the budget, or else these core-seconds."""
_FIRST_INNER = 20
"""About the paths that an outer point of the remainder costs, before that has been measured."""
_AMPLE = 32
"""Inner runs that may cost this many times their forecast are given no limit."""
_FIRST_STAGES = 2
_THRESHOLD = 3.0
"""The noise at which inner sampling ends at the first depth, in units of the tolerance."""
_FIRST_POINTS, _FIRST_CHOICES = 768, 2048
"""The first number of outer points of the remainder, over all its strata. An exercise policy needs more, since its few
wrong choices must be met."""
_LEAST_POINTS, _FEWEST_STRATA = 16, 4
_STRIDE = 1.15
"""The factor by which the search for the cheapest counts raises one of them."""


def least_seconds(pilot: Pilot, scheme: TangentScheme) -> float:
    """The core-seconds of the fewest samples that give a value, its bar and z. `scheme` is on the finest mesh."""
    strata = len(strata_of(scheme, 0, _FEWEST_STRATA)) * (1.5 if pilot.model.fits_each_mesh else 1)
    paths = 4 * _FEWEST_PATHS + strata * _LEAST_POINTS * _FIRST_INNER / 2 * (1 + pilot.model.is_steered)
    return paths * path_seconds(scheme) + (6 + strata) * sweep_seconds(scheme)


class Allocation:
    """The samples taken so far for one surrogate, and the modelled cost of one more of each term."""

    def __init__(
        self, rounds: Rounds, pilot: Pilot, schemes: tuple[TangentScheme, ...], tolerance: float, depth: int
    ) -> None:
        """Take first samples of the tangent run. With each step of `depth`, inner samples may be four times as many."""
        self.rounds, self.pilot, self.schemes, self._tolerance, self.depth = rounds, pilot, schemes, tolerance, depth
        began, self.spent = rounds.spent, 0.0
        """What the samples have cost, without the fixed costs of their rounds."""
        self.moments: dict[str, Moments] = {}
        self.tails: dict[str, Tally] = {}
        # With an obstacle each mesh has its own policy, and both that are extrapolated from have their own gap.
        weights = extrapolation(pilot.order) if pilot.model.fits_each_mesh else np.ones(1)
        # A stratum costs about two sweeps, however few its points.
        most = max(int(self._first_allowance / (2 * sweep_seconds(schemes[0]))), _FEWEST_STRATA)
        self._strata = [
            stratum for level in np.flatnonzero(weights) for stratum in strata_of(schemes[level], int(level), most)
        ]
        self._weights = np.array([weights[level] for level, _ in self._strata])

        levels: dict[Any, float] = dict(enumerate(map(path_seconds, schemes)))
        self.seconds = {"ladder": sum(levels.values()), "plain": plain_seconds(pilot.model), "slope": 2.2 * levels[0]}
        self.seconds["remainder"] = _FIRST_INNER * len(self._strata) * levels[0]
        self.design, self._allowance = Design(None, 0.0), math.inf
        paths = self.affordable("ladder", _FIRST_PATHS, _FEWEST_PATHS)
        self.extend({"ladder": paths})
        self.design = best_design(self.moments["ladder"], pilot.order, {**levels, **self.seconds})
        first = {"plain": self.affordable("plain", 4 * _FIRST_PATHS, paths) * bool(self.design.beta)}
        if self.design.level is not None:
            self.seconds["run"], first["run"] = levels[self.design.level], paths
        self.extend(first)
        self.first_charge = rounds.spent - began

    def complete(self) -> "Allocation":
        """Take first samples of the remainder too, without which there is no bar."""
        began = self.rounds.spent
        self._begin_remainder()
        self.first_charge += self.rounds.spent - began
        return self

    @property
    def sampler(self) -> Runs:
        return Runs(self.schemes, alone=True)

    def affordable(self, term: str, wanted: float, least: float) -> int:
        """The first count of a term: as wanted, unless the budget is too small."""
        return int(max(min(wanted, self._first_allowance / self.seconds[term]), least))

    @property
    def _first_allowance(self) -> float:
        return max(_FIRST_SHARE * self.rounds.budget, _SURE_SECONDS)

    def _begin_remainder(self) -> None:
        if not self._strata:
            return
        count = self._first_points
        seconds = max(self.rounds.left / 2, self._first_allowance)
        ample = seconds > _AMPLE * count * self.seconds["remainder"]
        self._allowance = math.inf if ample else significant(seconds / count / len(self._strata), 1)
        self.extend({"remainder": count})

    @property
    def _first_points(self) -> int:
        model = self.pilot.model
        points = _FIRST_CHOICES if model.events or model.has_obstacle else _FIRST_POINTS >> self.depth
        return self.affordable("remainder", points // len(self._strata), _LEAST_POINTS) if self._strata else 0

    @property
    def depths_left(self) -> int:
        return len(STAGES) - _FIRST_STAGES - self.depth if "remainder" in self.moments else 0

    def deepen(self) -> None:
        """Measure the remainder afresh with more inner samples."""
        self.depth += 1
        del self.moments["remainder"]
        self._begin_remainder()

    @property
    def accounts(self) -> Accounts:
        # One sample may weigh more than the variance shows, so twice the largest counts as a rare event.
        terms = ("ladder" if self.design.level is None else "run", *(["plain"] if self.design.beta else []))
        unseen = {term: max(2 * float(self.tails[term].largest[-1]), self.pilot.unseen) for term in terms}
        penalty, duration = self.pilot.model.penalty, self.pilot.model.horizon - self.pilot.model.start
        return Accounts(
            self.pilot.order,
            duration,
            self.design,
            dict(self.moments),
            self._weights,
            unseen,
            any(len(stations) > 1 for _, stations in self._strata),
            penalty.overshoot(self.schemes[0].mesh.longest_step) if penalty else 0.0,
            self.pilot.model.first_obstacles,
            self.pilot.stops,
            self.pilot.tail,
            sum(self.pilot.truncations[:1]),
            self.pilot.model.is_steered,
        )

    def cost(self, counts: Mapping[str, float]) -> float:
        """The modelled core-seconds that it takes to get from the present counts to these."""
        return sum((count - self.moments[term].count) * self.seconds[term] for term, count in counts.items())

    def remainder_seconds(self, room: float) -> float:
        """The core-seconds that bring the noise of the remainder, and of its biases, within `room`."""
        accounts = self.accounts
        noise = accounts.parts["remainder"].deviation if self._strata else 0.0
        biases = 2 * sum(bias.deviation for bias in accounts.surrogate_error)
        return min(math.hypot(NOISE_MARGIN * noise, biases) / room, 1e100) ** 2 * self.seconds["remainder"]

    @property
    def deepening_seconds(self) -> float:
        """A bound on the cost of `deepen`. Only the points whose noise matters take four times the inner samples."""
        return 3 * self._first_points * self.seconds["remainder"]

    def cheapest(self, aim: float, seconds: float, stderr: float) -> dict[str, float]:
        """Counts that bring the bar down to `aim` and the noise to `stderr`, or as far as so many seconds can."""
        accounts = self.accounts
        counts = accounts.counts

        def excess(counts: Mapping[str, float]) -> float:
            return max(error_bar(accounts.sources(counts)), aim * accounts.stderr(counts) / (0.95 * stderr))

        bar = excess(counts)
        while bar > aim and self.cost(counts) < seconds:
            trials = {term: {**counts, term: count * _STRIDE} for term, count in counts.items()}
            bars = {term: excess(trial) for term, trial in trials.items()}
            best = max(bars, key=lambda term: (bar - bars[term]) / (counts[term] * self.seconds[term]))
            if not bars[best] < bar:
                break
            counts, bar = trials[best], bars[best]
        return counts

    def extend(self, more: Mapping[str, float]) -> None:
        for term, count in more.items():
            if count >= 1:
                count = max(int(significant(count, 2)), 2)
                found = self._remainder(count) if term == "remainder" else self._runs(term, count)
                self.moments[term] = self.moments[term] + found if term in self.moments else found

    def _runs(self, term: str, count: int) -> Moments:
        kind = "run" if term == "ladder" else term
        levels = (self.design.level,) if term == "run" else tuple(range(len(self.schemes)))
        seconds = count * self.seconds[term]
        fixed = sum(sweep_seconds(self.schemes[level or 0]) for level in levels) * (term != "plain")
        jobs = [(kind, levels, size) for size in chunks(count, seconds, fixed=fixed)]
        self.spent += seconds
        seconds += len(jobs) * fixed
        self.rounds.spent += seconds
        found = self.rounds.run(f"{count:,} paths", self.sampler, jobs, _merged_runs, seconds)
        tail = Tally(count, largest=found["largest"])
        self.tails[term] = self.tails[term] + tail if term in self.tails else tail
        return Moments.read(found)

    def _remainder(self, count: int) -> Moments:
        strata = len(self._strata)
        fixed = strata * sweep_seconds(self.schemes[0]) / 2
        seconds = count * self.seconds["remainder"] + fixed
        tasks = task_count(seconds)
        # Few tasks take several strata each, early and late ones mixed. Many tasks share each stratum.
        groups, sizes = min(tasks, strata), chunks(count, seconds / strata, max(tasks // strata, 1))
        jobs = [(tuple(self._strata[first::groups]), size) for first in range(groups) for size in sizes]

        def merge(results: list[tuple[list[Moments], float]]) -> dict[str, Any]:
            parts: dict[Stratum, list[Moments]] = {stratum: [] for stratum in self._strata}
            for (own, _), (found, _) in zip(jobs, results, strict=True):
                for stratum, moments in zip(own, found, strict=True):
                    parts[stratum].append(moments)
            merged = [reduce(add, moments) for moments in parts.values()]
            whole = Moments(
                count, np.array([part.mean for part in merged]), np.array([part.squares for part in merged])
            )
            return {**whole.arrays(), "seconds": sum(taken for _, taken in results)}

        points = SystemPoints if isinstance(self.schemes[0], SystemScheme) else EquationPoints
        sampler = Remainder(
            points,
            self.schemes,
            _THRESHOLD * self._tolerance / 2**self.depth,
            _FIRST_STAGES + self.depth,
            self._allowance,
        )
        found = self.rounds.run(
            f"remainder at {count * strata:,} points",
            sampler,
            jobs,
            merge,
            seconds,
            (sampler.threshold, sampler.stages, sampler.allowance),
        )
        self.spent += float(found["seconds"])
        self.rounds.spent += float(found["seconds"]) + fixed
        self.seconds["remainder"] = float(found["seconds"]) / count
        return Moments.read(found)


def _merged_runs(results: list[Sampled]) -> dict[str, Array]:
    moments, tail = joined(results)
    return {**moments.arrays(), "largest": tail.largest}
