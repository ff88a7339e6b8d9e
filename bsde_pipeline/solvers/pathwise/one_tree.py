"""The coordinator's loop for a grid-free estimate: rounds of tasks, each a chunk of samples."""

import math

import numpy as np

from bsde_pipeline.arrays import Array, significant
from bsde_pipeline.control.bar import DEFAULT_BUDGET, POINT_MARGIN, THREE_DIGITS, error_bar, room_beside
from bsde_pipeline.control.workload import particle_seconds
from bsde_pipeline.errors import InputError
from bsde_pipeline.estimators.direct import Tally
from bsde_pipeline.problem import Problem
from bsde_pipeline.problem.finite import Checked
from bsde_pipeline.problem.settings import Settings
from bsde_pipeline.protocols.progress import Observer, Progress
from bsde_pipeline.protocols.runner import Runner
from bsde_pipeline.solvers.pathwise.dataset import PointEstimate
from bsde_pipeline.solvers.pathwise.tree_plan import MOST_DEGREE, PointPlan, plan_point
from bsde_pipeline.streams import Streams

_CHUNK_SECONDS = 0.1
_MOST_TASKS = 512
_HOPELESS = 10
_MOST_GRID_ADVICE = 10


def estimate_points(
    problem: Problem, settings: Settings, time: float, points: Array, runner: Runner, observer: Observer
) -> list[PointEstimate]:
    """Estimates at points of shape (d, n), independent of each other."""
    if not 0 <= time <= problem.horizon:
        raise InputError(f"time: {time:g} is outside the horizon. Give a time in [0, {problem.horizon:g}].")
    with np.errstate(all="ignore"):
        if time == problem.horizon:
            values = Checked("terminal", problem.terminal).spread(time, points)
            return [
                PointEstimate(float(value), 0.0, 0, {"sampling": 0.0}, settings.tolerance or 0.0) for value in values
            ]
        plans = [plan_point(problem, settings, time, x) for x in points.T]
        runner.prepare()
        return [
            _Estimation(plan, settings, Streams(settings.seed, (index,)), runner, observer).run()
            for index, plan in enumerate(plans)
        ]


class _Estimation:
    def __init__(
        self, plan: PointPlan, settings: Settings, streams: Streams, runner: Runner, observer: Observer
    ) -> None:
        self.plan, self.settings, self.streams, self.runner, self.observer = plan, settings, streams, runner, observer
        self.left = settings.budget or DEFAULT_BUDGET
        self.rounds = 0
        self.instead = (
            "Use 'bsde solve' (bp.solve), which takes short steps on a grid."
            if len(plan.sampler.x) <= _MOST_GRID_ADVICE
            else "This dimension is too high for the grid of 'bsde solve'. A multilevel Picard method may suit."
        )

    def run(self) -> PointEstimate:
        try:
            return self._run()
        except _Runaway:
            doubt = f"The trees ran away to infinity: the horizon is too long for one tree. {self.instead}"
            return PointEstimate(math.nan, math.inf, 0, {"sampling": math.inf}, self.settings.tolerance or 0.0, doubt)

    def _run(self) -> PointEstimate:
        tallies = self._first(coupled=False)
        sources = {"polynomial": self.plan.fit_error}
        if self.plan.blurs_time:
            sources["paths"] = math.inf
        elif self.plan.sampler.interval.paths.scheme != "exact" and not _heavy(tallies, self._tolerance(tallies)):
            before = self.plan
            sources["paths"] = self._refine_paths(self._tolerance(tallies))
            tallies = tallies if self.plan is before else self._first(coupled=False)
        bias, looks = sum(sources.values()), 0
        while True:
            tolerance = self._tolerance(tallies)
            # Where the biases leave no room, sampling far below them would only take time.
            room = room_beside(bias, tolerance) if bias < 0.8 * tolerance else max(0.2 * tolerance, 0.3 * bias)
            target = min(room / POINT_MARGIN, self.settings.sampling.stderr or math.inf)
            if _heavy(tallies, tolerance):
                # A tail can look heavy in a small sample and prove thin further out, so it gets a second look.
                looks += 1
                target = _stderr(tallies) / 2
            else:
                looks = 0
            share = 0.05 if _heavy(tallies, tolerance) or bias > tolerance else 1.0
            if looks > 1 or self.plan.explodes or not self._extend(tallies, target, False, share):
                break
        sources["sampling"] = POINT_MARGIN * _stderr(tallies)
        value, samples = sum(each.mean for each in tallies.values()), sum(each.count for each in tallies.values())
        sources["sampling"] += 1e-14 * abs(value)  # rounding
        doubt = self._doubt(tallies, sources, tolerance)
        if self.plan.explodes or _heavy(tallies, tolerance):
            sources["sampling"] = math.inf
        return PointEstimate(value, _stderr(tallies), samples, sources, tolerance, doubt)

    def _tolerance(self, tallies: dict[str, Tally]) -> float:
        value = sum(each.mean for each in tallies.values())
        return self.settings.tolerance or significant(THREE_DIGITS * max(abs(value), self.plan.size), 2)

    def _refine_paths(self, tolerance: float) -> float:
        """Shorten the paths' step until its bias is small, and return a bound on that bias."""
        while True:
            paths = self.plan.sampler.interval.paths
            gain = 1.0 if paths.scheme == "euler" or paths.dynamics.root_boundaries else 2.0  # at most 2^order - 1
            gaps = self._first(coupled=True)
            while True:
                gap, noise = abs(sum(each.mean for each in gaps.values())), _stderr(gaps)
                if _heavy(gaps, 10 * tolerance) or not self._extend(
                    gaps, max(gain * tolerance / 12, gap / 4), True, 0.2
                ):
                    break
            bias = (gap + 2 * noise) / gain
            if bias <= tolerance / 3 or self.settings.paths.step or gap < 2 * noise or self.left <= 0:
                return bias
            factor = (6 * gap / gain / tolerance) ** (1 if paths.scheme == "euler" else 0.5)
            self.plan = self.plan.with_substeps(2 * math.ceil(paths.substeps * min(max(factor, 1.5), 4) / 2))

    def _seconds(self, term: str, coupled: bool) -> float:
        """The modelled cost of one sample."""
        sampler = self.plan.sampler
        particles = 2 + (term == "trees") * 10 * math.exp(0.8 * sampler.thinning.density)
        if sampler.law is not None:
            particles = 2 * sampler.law.expected_size(sampler.interval.end - sampler.interval.start)
        return particle_seconds(None, sampler.interval.paths) * particles * (1.5 if coupled else 1)

    def _first(self, coupled: bool) -> dict[str, Tally]:
        unseen = 0.0 if coupled else self.plan.unseen
        tallies = {term: Tally(unseen=0.0 if term == "trees" else unseen) for term in self.plan.sampler.terms}
        cap, least = self.settings.sampling.max_samples or math.inf, min(max(2048, 100 / self.plan.briefest), 2**22)
        self._sample(
            tallies,
            {
                term: int(min(max(min(0.2 / self._seconds(term, coupled), 2**16), least), cap // len(tallies)))
                for term in tallies
            },
            coupled,
        )
        return tallies

    def _extend(self, tallies: dict[str, Tally], target: float, coupled: bool, share: float = 1.0) -> bool:
        """Take one more round towards a standard error, if that is needed and a share of the budget allows it."""
        if _stderr(tallies) <= target:
            return False
        costs = {term: self._seconds(term, coupled) for term in tallies}
        # The cheapest way to a variance gives each term samples in proportion to its deviation over its cost's root.
        scale = 1.1 * sum(each.deviation * math.sqrt(costs[term]) for term, each in tallies.items()) / target**2
        if (scale * target) ** 2 > _HOPELESS * self.left:  # That is the whole cost. The budget would not help.
            share = min(share, 0.05)
        more = {
            term: min(max(scale * each.deviation / math.sqrt(costs[term]) - each.count, 0), 15 * each.count)
            for term, each in tallies.items()
        }
        allowed = (self.settings.sampling.max_samples or math.inf) - sum(each.count for each in tallies.values())
        cut = min(1, share * self.left / sum(more[term] * costs[term] for term in more), allowed / sum(more.values()))
        if cut < 1 and all(cut * more[term] < 0.1 * tallies[term].count for term in more):
            return False
        self._sample(tallies, {term: max(int(cut * count), 2) for term, count in more.items() if count}, coupled)
        return True

    def _sample(self, tallies: dict[str, Tally], counts: dict[str, int], coupled: bool) -> None:
        tasks = []
        for number, (term, count) in enumerate(counts.items()):
            seconds = count * self._seconds(term, coupled)
            self.left -= seconds
            chunks = min(math.ceil(seconds / _CHUNK_SECONDS), _MOST_TASKS, math.ceil(count / 16))
            for chunk in range(chunks):
                tasks.append((term, (count + chunk) // chunks, self.streams.under(self.rounds, number, chunk), coupled))
        label = f"point {self.streams.key[0] + 1}, round {self.rounds + 1} ({sum(counts.values()):,} samples)"
        self.observer(Progress(label, 0, len(tasks)))
        results = self.runner.map("estimate", (*self.streams.key, self.rounds), self.plan.sampler, tasks)
        self.observer(Progress(label, len(tasks), len(tasks)))
        self.rounds += 1
        for task, tally in zip(tasks, results, strict=True):
            tallies[task[0]] += tally
        if not math.isfinite(_stderr(tallies)):
            raise _Runaway

    def _doubt(self, tallies: dict[str, Tally], sources: dict[str, float], tolerance: float) -> str | None:
        """Why the estimate is not to be trusted to the tolerance, if it is not."""
        error, largest = error_bar(sources), max(sources, key=lambda name: sources[name])
        if self.plan.explodes:
            return f"The driver makes the solution blow up, or nearly, within this horizon. {self.instead}"
        if _heavy(tallies, tolerance) and self.plan.fit_error <= tolerance:
            index = min(each.tail_index for term, each in tallies.items() if term != "leaves")
            return (
                f"The samples have heavy tails (index {index:.2g}, and a variance needs over 2): the horizon is too "
                f"long for one tree, so the estimate may be far off. {self.instead}"
            )
        if error <= tolerance:
            return None
        advice = {
            "polynomial": f"No polynomial of degree up to {self.settings.polynomials.degree or MOST_DEGREE} fits the "
            f"driver well enough over the solution's range. {self.instead}",
            "paths": "Its largest source is the paths' step. Lower solver.paths.step, or raise solver.budget.",
            "sampling": "Sampling ended at the budget or its cap. Raise solver.budget, solver.sampling.max_samples or "
            "solver.tolerance." + (f" {self.instead}" if len(self.plan.sampler.x) <= 3 else ""),
        }["polynomial" if self.plan.fit_error > tolerance else largest]
        return f"The tolerance of {tolerance:.2g} was not met: the error may be {error:.2g}. {advice}"


class _Runaway(Exception):
    """The trees' products overflowed."""


def _stderr(tallies: dict[str, Tally]) -> float:
    return math.hypot(*(each.stderr for each in tallies.values()))


def _heavy(tallies: dict[str, Tally], tolerance: float) -> bool:
    """Whether products over trees seem to have no variance, and are large enough to matter."""
    return any(
        term != "leaves" and each.tail_index < 2 and each.stderr > tolerance / 50 for term, each in tallies.items()
    )
