"""Decide, from the reports so far, which pass to run next. The solver runs it and reports back."""

import math
from dataclasses import replace

import numpy as np

from bsde_pipeline.accuracy.bar import DEFAULT_BUDGET, THREE_DIGITS
from bsde_pipeline.arrays import significant
from bsde_pipeline.control import sources
from bsde_pipeline.control.comparison import Comparison, Earlier
from bsde_pipeline.control.outcome import Outcome, Result
from bsde_pipeline.control.plan import Plan
from bsde_pipeline.control.reach import better_without_grid, out_of_reach
from bsde_pipeline.control.report import Report
from bsde_pipeline.control.sources.space import GridSpacing
from bsde_pipeline.errors import BlowUpError, NonFiniteError
from bsde_pipeline.steppers.branching.first_grid import sized_by_user

_PASS_SHARE = 0.6
"""Of the budget that is left: what a main pass may take and still leave room for its trials."""
_RETRIES, _RETRY_FACTOR, _RETRY_RESERVE = 4, 3, 8
"""A pass that overflows is tried with thrice the steps, if the budget holds several such passes."""
_COARSE_DIMENSION = 3
"""From here on, no grid within the budget may be fine enough to follow a front."""
_STALLS, _PROGRESS = 3, 0.9
"""The search ends after this many passes that each fail to bring the error to this share of the best."""
_LARGEST_GAIN = 100
"""One round aims at most this far below the last error, since orders measured on coarse passes carry no further. Where
points are cheap and there is no noise, it aims twice as many digits further."""
_LARGEST_GRID_GAIN = 15
"""From three dimensions on, one refinement of the grid gains no more. Steps and samples beyond that would be wasted."""
_AIM = 0.9
"""Of what the fixed settings leave of the tolerance."""
_AFTER_MISS = 1.5
"""Each pass that was meant to meet the tolerance and did not lowers the next aim by this, lest the search creep."""
_HOPELESS, _BESIDE_FIXED = 0.95, 0.3
"""Where they take this share of it or more, the rest is only brought down to that share of their error."""
_EASING, _WORTHWHILE = 1.25, 0.75
"""An aim beyond the budget is eased by this factor, for as long as it stays below that share of the error."""
_LAST_SHARE, _LAST_MARGIN = 0.28, 3
"""A pass that takes this share of what is left leaves no room for a finer one. So it aims as low as the budget allows,
down to that far below the tolerance."""
_LEAST_SIZE = 1e-6
"""Of the size that the analysis expected, for the default tolerance of a solution that vanishes on the domain."""
_LARGEST_GROWTH, _SMALL_GRID = 20, 1000
"""No grid with more than this times the last one's points, and that many besides, is built just to be priced."""
_LARGEST_GRID = 4_000_000
"""Points, which take about 2 GB. The machine's own memory has no say, since it would change the result."""


class Search:
    def __init__(self, first: Plan) -> None:
        self._budget = first.settings.budget or DEFAULT_BUDGET
        self._work: dict[str, float] = {}
        """Modelled core-seconds of each pass so far."""
        self._best: Report | None = None
        self.earlier: Earlier | None = None
        self._stalls = self._failures = self._misses = 0
        self._aimed = False
        """Whether the last pass was meant to meet the tolerance."""

    @property
    def _left(self) -> float:
        return self._budget - sum(self._work.values())

    @property
    def allowance(self) -> float:
        """The modelled core-seconds that the next main pass may take. There must be one result, at any cost."""
        return math.inf if self._best is None else _PASS_SHARE * self._left

    def charge(self, plan: Plan, result: Result) -> None:
        self._work[plan.key] = plan.seconds(result.mean_effort) if isinstance(result, Outcome) else plan.seconds()

    def affords(self, plan: Plan, effort: float) -> bool:
        return plan.seconds(effort) <= self._left

    def restart(self, first: Plan) -> Plan:
        """Forget the passes so far, which a new analysis has shown to be blind. Their work still counts."""
        self._best, self.earlier, self._stalls = None, None, 0
        return first

    def out_of_budget(self) -> Report:
        assert self._best is not None
        return replace(self._best, stopped="budget")

    def after_failure(self, plan: Plan, error: NonFiniteError) -> Plan | Report:
        """Long steps can overflow where the solution itself is sound, so shorter ones are tried first."""
        self._failures += 2 if isinstance(error, BlowUpError) else 1  # A blow-up that is seen twice is real.
        draft = plan.discretisation
        if plan.analysis.driver.uses_gradient and not sized_by_user(plan.settings.grid):
            # With z, the likelier cause is a front that is narrower than a cell.
            while (
                draft.grid.finer() != draft.grid
                and draft.grid.size(len(plan.grid.box)) < _RETRY_FACTOR * plan.grid.size
            ):
                draft = replace(draft, grid=draft.grid.finer())
        factor = _RETRY_FACTOR if draft is plan.discretisation else math.sqrt(_RETRY_FACTOR)
        longer = replace(plan, discretisation=plan.finer_in_time(draft, factor, 0))
        if plan.settings.steps is None and self._failures < _RETRIES and _RETRY_RESERVE * longer.seconds() < self._left:
            return longer
        if isinstance(error, BlowUpError):
            return Report(plan, Outcome(), tolerance=plan.settings.tolerance, blow_up=str(error))
        if plan.analysis.driver.uses_gradient and better_without_grid(plan.analysis.problem, _COARSE_DIMENSION):
            raise NonFiniteError(f"{error} With z, a coarse grid can swing at a front: 'bsde estimate' needs no grid.")
        raise error

    def after(self, report: Report) -> Plan | Report:
        """The next main pass, or the last word."""
        best = self._best
        self._stalls = 0 if best is None or report.error < _PROGRESS * best.error else self._stalls + 1
        self._best = best = report if best is None or report.met or report.error <= best.error else best
        if report.met:
            return best
        following = "stalled" if self._stalls >= _STALLS else self._refined(report)
        self.earlier = Earlier(report.plan, report.sources)
        return replace(best, stopped=following) if isinstance(following, str) else following

    def _refined(self, report: Report) -> Plan | str:
        """A finer pass, or the reason why there is none."""
        plan, found, tolerance = report.plan, report.sources, report.tolerance
        assert tolerance is not None
        free = {name: each for name, each in found.items() if sources.of(plan)[name].fixed_by(plan) is None}
        held = sources.total({name: each for name, each in found.items() if name not in free})
        aim = _AIM * (tolerance - held) if held < _HOPELESS * tolerance else _BESIDE_FIXED * held
        if sources.total(free) <= aim:
            return "fixed"
        if out_of_reach(plan, found, tolerance, max(self._left, 0) / _forecast(plan, report)):
            return "budget"
        finite = sources.total({name: each for name, each in free.items() if math.isfinite(each.error)})
        self._misses += self._aimed
        lowest = finite / _LARGEST_GAIN ** (
            2 if plan.analysis.problem.dimension == 1 and not plan.takes_polynomials else 1
        )
        if plan.analysis.problem.dimension >= _COARSE_DIMENSION and (grid := free.get(GridSpacing.name)):
            lowest = max(lowest, min(grid.error, finite) / _LARGEST_GRID_GAIN)
        aim, surest = max(aim / _AFTER_MISS**self._misses, lowest), aim / _LAST_MARGIN
        self._aimed = aim > lowest

        def aiming_at(error: float) -> Plan:
            return replace(plan, discretisation=sources.refined(plan, report.outcome, free, error, self.earlier))

        while True:
            candidate = aiming_at(aim)
            if candidate.discretisation == plan.discretisation:
                return "stalled"
            if (work := _forecast(candidate, report)) <= self._left:
                while work > _LAST_SHARE * self._left and (aim := aim / _EASING) > surest:
                    if _forecast(surer := aiming_at(aim), report) > self._left:
                        break
                    candidate = surer
                return candidate
            aim *= _EASING
            if aim > _WORTHWHILE * finite:
                return "budget"


def assess(passes: Comparison) -> Report:
    plan, main = passes.plan, passes.main
    size = max(float(np.abs(main.u[plan.out_to(0)]).max()), _LEAST_SIZE * plan.analysis.size)
    tolerance = plan.settings.tolerance or significant(THREE_DIGITS * size)
    return Report(plan, main, sources.measure(passes), tolerance, passes=passes)


def _forecast(plan: Plan, last: Report) -> float:
    """The work of a main pass and its trials."""
    size = plan.discretisation.grid.size(plan.analysis.problem.dimension)
    if size > min(_LARGEST_GROWTH * last.plan.grid.size + _SMALL_GRID, _LARGEST_GRID):
        return math.inf
    effort = plan.forecast_effort(last.plan, last.outcome.mean_effort)
    return sum(each.seconds(effort) for each in (plan, *sources.trials(plan, last.outcome).values()))
