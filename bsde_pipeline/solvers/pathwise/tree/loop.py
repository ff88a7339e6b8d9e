"""The loop for one tree over the whole horizon: rounds of tasks, each a chunk of samples."""

import math
from dataclasses import asdict
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np

from bsde_pipeline.accuracy.bar import NOISE_MARGIN, THREE_DIGITS, error_bar, room_beside
from bsde_pipeline.arrays import significant
from bsde_pipeline.errors import NonFiniteError
from bsde_pipeline.problem.settings import Settings
from bsde_pipeline.solvers.pathwise.advice import grid_advice
from bsde_pipeline.solvers.pathwise.result import RARE, RARE_ADVICE, TREE, PointEstimate, no_estimate, shortfall
from bsde_pipeline.solvers.pathwise.sampling.moments import Moments
from bsde_pipeline.solvers.pathwise.sampling.rounds import Rounds, chunks
from bsde_pipeline.solvers.pathwise.sampling.tail import Tail
from bsde_pipeline.solvers.pathwise.sampling.tally import Tally
from bsde_pipeline.solvers.pathwise.tree.plan import MOST_DEGREE, PointPlan
from bsde_pipeline.streams import Streams

_CHUNK_SECONDS = 0.1
_MOST_TASKS = 512
_ROUNDING = 1e-14
_FAR_OVER_BUDGET = 10
_HEAVY_MARGIN = 50
"""The margin, in standard errors, for samples whose tail has no variance. Most of the mean may then lie in trees that
no sample met."""
_SURPLUS = 1.06
"""The factor on the forecast number of samples, so that the last round seldom falls just short."""
_SLOPE_SHARE, _SLOPE_PAIRS = 0.03, 256
_ALLOW_REGRESSION = (
    "Remove solver.estimator and solver.polynomials.degree, so that 'estimate' may use regression instead."
)


class OneTree:
    """The one-tree method at one point."""

    def __init__(self, plan: PointPlan, settings: Settings, rounds: Rounds, tail: Tail) -> None:
        self.plan, self.settings, self.rounds = plan, settings, rounds
        self._tail = tail.reweighted(plan.sampler.weight)
        self._tallies: dict[str, Tally] = {}
        self._sources: dict[str, float] = {"polynomial": plan.fit_error}
        self._patience = math.inf
        self.seconds_needed = math.inf
        """The modelled core-seconds that meeting the tolerance takes. Infinite if more samples would not meet it."""
        self.capped = False
        """Whether sampling ended at the user's cap."""

    def run(self, patience: float) -> PointEstimate:
        """Stop early if the tolerance needs more than `patience` core-seconds. A second call goes on from there."""
        self._patience = patience
        try:
            return self._run()
        except (_Runaway, NonFiniteError) as error:
            self.seconds_needed = math.inf
            reason = str(error) or "The trees ran away to infinity: the horizon is too long for one tree."
            return no_estimate(TREE, self.settings.tolerance, f"{reason} {_ALLOW_REGRESSION}")

    def _begin(self) -> None:
        self._tallies = tallies = self._first(coupled=False)
        if self.plan.underresolves_time:
            self._sources["paths"] = math.inf
        elif self.plan.sampler.interval.paths.scheme != "exact" and not _heavy(tallies, self._tolerance(tallies)):
            before = self.plan
            self._sources["paths"] = self._refine_paths(self._tolerance(tallies))
            self._tallies = tallies if self.plan is before else self._first(coupled=False)

    def _run(self) -> PointEstimate:
        if not self._tallies:
            self._begin()
        tallies, bias, looks = self._tallies, sum(self._sources.values()), 0
        while True:
            tolerance = self._tolerance(tallies)
            # Where the biases leave no room, sampling far below them would only take time.
            room = room_beside(bias, tolerance) if bias < 0.95 * tolerance else max(0.2 * tolerance, 0.3 * bias)
            target = min(room / NOISE_MARGIN, self.settings.sampling.stderr or math.inf)
            heavy = _heavy(tallies, tolerance)
            # A tail can look heavy in a small sample and prove thin further out, so it gets a second look.
            looks, target = (looks + 1, _stderr(tallies) / 2) if heavy else (0, target)
            fails = heavy or bias > tolerance
            self.seconds_needed = math.inf if fails else (self._scale(tallies, target, False) * target) ** 2
            if looks > 1 or self.plan.explodes or (not heavy and self.seconds_needed > self._patience):
                break
            if not self._extend(tallies, target, False, 0.05 if fails else 1.0):
                break
        value, samples = sum(tally.mean for tally in tallies.values()), sum(tally.count for tally in tallies.values())
        rounding = _ROUNDING * abs(value)
        if rounding > max(self.plan.scale, tolerance) and not self.plan.explodes:  # No digit of u can be left.
            raise _Runaway
        missed = self._tail.missed(tallies[self.plan.sampler.terms[0]].count, value)
        sources = {**self._sources, "sampling": _noise(tallies, room) + rounding, RARE: missed}
        doubt = self._doubt(tallies, sources, tolerance)
        if self.plan.explodes or heavy:
            sources["sampling"], self.seconds_needed = math.inf, math.inf
        self.capped = not heavy and 1.1 * samples > (self.settings.sampling.max_samples or math.inf)
        self.seconds_needed = math.inf if missed > 0.1 * tolerance else self.seconds_needed
        found = PointEstimate(value, _stderr(tallies), samples, sources, tolerance, TREE, doubt)
        return found if math.isinf(found.error) else self._with_z(found)

    def _with_z(self, found: PointEstimate) -> PointEstimate:
        seconds = self._seconds("leaves", False) + min(self.plan.sampler.thinning.density, 1) * self._seconds(
            "trees", False
        )
        count = max(int(significant(_SLOPE_SHARE * self.rounds.spent / seconds, 2)), _SLOPE_PAIRS)
        jobs = [(size,) for size in chunks(count, count * seconds)]
        z = Moments.read(
            self.rounds.run(
                "z", partial(_slopes, self.plan), jobs, lambda parts: reduce(add, parts).arrays(), count * seconds
            )
        )
        return found._replace(z=z.mean[:, 0], z_stderr=np.sqrt(z.covariance[:, 0, 0] / z.count))

    def _tolerance(self, tallies: dict[str, Tally]) -> float:
        value = sum(tally.mean for tally in tallies.values())
        return self.settings.tolerance or significant(THREE_DIGITS * max(abs(value), self.plan.size), 2)

    def _refine_paths(self, tolerance: float) -> float:
        """Shorten the paths' step until its bias is small, and return a bound on that bias."""
        while True:
            paths = self.plan.sampler.interval.paths
            gain = 1.0 if paths.scheme == "euler" or paths.dynamics.root_boundaries else 2.0  # at most 2^order - 1
            gaps = self._first(coupled=True)
            while True:
                gap, noise = abs(sum(tally.mean for tally in gaps.values())), _stderr(gaps)
                if _heavy(gaps, 10 * tolerance) or not self._extend(
                    gaps, max(gain * tolerance / 12, gap / 4), True, 0.2
                ):
                    break
            bias = (gap + 2 * noise) / gain
            if bias <= tolerance / 3 or self.settings.paths.step or gap < 2 * noise:
                return bias
            factor = (6 * gap / gain / tolerance) ** (1 if paths.scheme == "euler" else 0.5)
            finer = self.plan.with_substeps(2 * math.ceil(paths.substeps * min(max(factor, 1.5), 4) / 2))
            if finer.least_seconds > self.rounds.left:
                return bias
            self.plan = finer

    def _seconds(self, term: str, coupled: bool) -> float:
        return self.plan.seconds(term) * (1.5 if coupled else 1)

    def _first(self, coupled: bool) -> dict[str, Tally]:
        unseen = 0.0 if coupled else self.plan.unseen
        tallies = {term: Tally(unseen=0.0 if term == "trees" else unseen) for term in self.plan.sampler.terms}
        cap, least = self.settings.sampling.max_samples or math.inf, self.plan.fewest_samples
        self._sample(
            tallies,
            {
                term: int(min(max(min(0.2 / self._seconds(term, coupled), 2**16), least), cap // len(tallies)))
                for term in tallies
            },
            coupled,
        )
        return tallies

    def _scale(self, tallies: dict[str, Tally], target: float, coupled: bool) -> float:
        """Neyman's allocation: for a standard error of `target`, each term takes this·deviation/√cost samples."""
        effort = sum(tally.deviation * math.sqrt(self._seconds(term, coupled)) for term, tally in tallies.items())
        return _SURPLUS * effort / target**2

    def _extend(self, tallies: dict[str, Tally], target: float, coupled: bool, share: float = 1.0) -> bool:
        """Take one more round towards a standard error, if that is needed and a share of the budget allows it."""
        if _stderr(tallies) <= target:
            return False
        costs, left = {term: self._seconds(term, coupled) for term in tallies}, self.rounds.left
        scale = self._scale(tallies, target, coupled)
        if (scale * target) ** 2 > _FAR_OVER_BUDGET * left:  # That is the whole cost. The budget would not help.
            share = min(share, 0.05)
        more = {
            term: min(max(scale * tally.deviation / math.sqrt(costs[term]) - tally.count, 0), 15 * tally.count)
            for term, tally in tallies.items()
        }
        allowed = (self.settings.sampling.max_samples or math.inf) - sum(tally.count for tally in tallies.values())
        cut = min(1, share * left / sum(more[term] * costs[term] for term in more), allowed / sum(more.values()))
        if cut < 1 and all(cut * more[term] < 0.1 * tallies[term].count for term in more):
            return False
        self._sample(tallies, {term: max(int(cut * count), 2) for term, count in more.items() if count}, coupled)
        return True

    def _sample(self, tallies: dict[str, Tally], counts: dict[str, int], coupled: bool) -> None:
        jobs: list[tuple[str, int, bool]] = []
        before = self.rounds.spent
        for term, count in counts.items():
            seconds = count * self._seconds(term, coupled)
            self.rounds.spent += seconds
            tasks = min(math.ceil(seconds / _CHUNK_SECONDS), _MOST_TASKS, math.ceil(count / 16))
            jobs += [(term, (count + task) // tasks, coupled) for task in range(tasks)]

        def merge(results: list[Tally]) -> dict[str, Any]:
            own = {term: [tally for job, tally in zip(jobs, results, strict=True) if job[0] == term] for term in counts}
            return {f"{term}_{name}": part for term in own for name, part in asdict(reduce(add, own[term])).items()}

        label, substeps = f"{sum(counts.values()):,} samples", self.plan.sampler.interval.paths.substeps
        found = self.rounds.run(label, self.plan.sampler, jobs, merge, self.rounds.spent - before, substeps)
        for term, count in counts.items():
            mean, squares = float(found[f"{term}_mean"]), float(found[f"{term}_squares"])
            tallies[term] += Tally(count, mean, squares, found[f"{term}_largest"])
        if not math.isfinite(_stderr(tallies)):
            raise _Runaway

    def _doubt(self, tallies: dict[str, Tally], sources: dict[str, float], tolerance: float) -> str | None:
        """Why the estimate is not to be trusted to the tolerance, if it is not."""
        error, largest = error_bar(sources), max(sources, key=lambda name: sources[name])
        if self.plan.explodes:
            return f"The driver may make the solution blow up within this horizon. {_ALLOW_REGRESSION}"
        if _heavy(tallies, tolerance) and self.plan.fit_error <= tolerance:
            index = min(tally.tail_index for term, tally in tallies.items() if term != "leaves")
            return (
                f"The samples have heavy tails (index {index:.2g}, and a variance needs over 2): the horizon is too "
                f"long for one tree, so the estimate may be far off. {_ALLOW_REGRESSION}"
            )
        if error <= tolerance:
            return None
        cap = "solver.sampling.max_samples, " if self.settings.sampling.max_samples else ""
        mend = "Lower solver.paths.step, or remove it." if self.settings.paths.step else "Raise solver.budget."
        advice = {
            "polynomial": f"No polynomial of degree up to {self.settings.polynomials.degree or MOST_DEGREE} fits the "
            f"driver well enough over the solution's range. {_ALLOW_REGRESSION}",
            RARE: f"{RARE_ADVICE} {grid_advice(self.plan.sampler.interval.paths.dynamics.problem)}",
            "paths": f"Its largest source is the paths' step. {mend}",
            "sampling": f"Sampling ended at the budget or its cap. Raise {cap}solver.budget or solver.tolerance. "
            + grid_advice(self.plan.sampler.interval.paths.dynamics.problem),
        }["polynomial" if self.plan.fit_error > tolerance else largest]
        return shortfall(tolerance, error, advice)


class _Runaway(Exception):
    """The trees' products overflowed, or grew until their rounding error exceeded the solution."""


def _slopes(plan: PointPlan, streams: Streams, count: int) -> Moments:
    return reduce(add, (Moments.of(z[:, None]) for z in plan.sampler.slopes(streams, count, plan.bumps)))


def _stderr(tallies: dict[str, Tally]) -> float:
    return math.hypot(*(tally.stderr for tally in tallies.values()))


def _heavy(tallies: dict[str, Tally], tolerance: float) -> bool:
    """Whether products over trees seem to have no variance, and are large enough to matter."""
    return _unbounded(tallies) > tolerance


def _unbounded(tallies: dict[str, Tally]) -> float:
    """An allowance for the mean that samples of products over trees may miss, if they seem to have no variance."""
    return sum(
        _HEAVY_MARGIN * tally.stderr for term, tally in tallies.items() if term != "leaves" and tally.tail_index < 2
    )


def _noise(tallies: dict[str, Tally], room: float) -> float:
    """The sampling error. With a heavy tail, even one too small to matter, it is no less than about `room`."""
    noise = NOISE_MARGIN * _stderr(tallies)
    return max(noise, room / _SURPLUS) if _unbounded(tallies) > noise else noise
