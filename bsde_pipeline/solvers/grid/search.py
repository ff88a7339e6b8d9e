"""Decide, from the reports so far, which pass to run next. The solver runs it and reports back."""

import math
from bisect import bisect_left
from dataclasses import replace
from functools import cache

import numpy as np

from bsde_pipeline.accuracy.bar import DEFAULT_BUDGET
from bsde_pipeline.accuracy.ladder import Measured
from bsde_pipeline.accuracy.refinement import factors
from bsde_pipeline.arrays import significant
from bsde_pipeline.errors import BlowUpError, InputError, NonFiniteError, OverBudgetError
from bsde_pipeline.problem.settings import Settings, has_tolerance
from bsde_pipeline.solvers.grid.reach import better_without_grid, check_reach, out_of_reach
from bsde_pipeline.solvers.grid.report import Report, total
from bsde_pipeline.solvers.grid.solved import Solved
from bsde_pipeline.steppers.interface import Stepper, Trials
from bsde_pipeline.steppers.memory import check_memory
from bsde_pipeline.steppers.outcome import Outcome

_RETRIES, _RETRY_RESERVE = 4, 8
"""A pass that overflows is tried again on a finer mesh, if the budget holds several such passes."""
_COARSE_DIMENSION = 3
"""From here on, no grid within the budget may be fine enough to follow a front."""
_STALLS, _PROGRESS = 3, 0.9
"""The search ends after this many passes that each fail to bring the error to this share of the best."""
_WELL_BEYOND = 2
"""Bars, since the later pass has an error of its own."""
_AIM = 0.9
"""Of what the fixed settings leave of the tolerance."""
_HOPELESS, _BESIDE_FIXED = 0.95, 0.3
"""Where they take this share of it or more, the rest is only brought down to that share of their error."""
_EASING, _WORTHWHILE = 1.25, 0.75
"""An aim beyond the budget is eased by this factor, for as long as it stays below that share of the error."""
_LARGEST_GRID = 4_000_000
"""Points, which take about 2 GB. The machine's own memory has no say, since it would change the result."""
_KEPT_PER_POINT = 12
"""So many stored values of a level take about the memory that one point of the grid does."""
_ROUNDING_UP = 1.05
"""Two digits of this multiple of a number are never below it."""
_FIRST_PASS, _START_UP = 1.5, 3.0
"""The first pass and its trials may be forecast at this multiple of the budget, or at so many seconds. The model of
cost is good to a factor of two, so that a run then ends within three times its budget."""


def pass_limit(settings: Settings) -> float:
    """The modelled core-seconds that no pass may exceed. One with fixed steps has a budget only if one is set."""
    if settings.budget is None and not has_tolerance(settings):
        return math.inf
    return max(_FIRST_PASS * (settings.budget or DEFAULT_BUDGET), _START_UP)


def _load(stepper: Stepper) -> float:
    """Its memory, in points of a plain pass."""
    return max(stepper.grid.size * len(stepper.analysis.parts), stepper.kept_values / _KEPT_PER_POINT)


def check_first_pass(stepper: Stepper) -> float:
    """Refuse one that is beyond the budget or the memory. Gives its modelled core-seconds, with those of its trials."""
    check_reach(stepper)
    settings, size, d = stepper.settings, stepper.grid.size, len(stepper.grid.box)
    unknowns = len(stepper.analysis.parts)
    check_memory(size, d, unknowns=unknowns, levels=stepper.kept_values)
    parts = stepper.with_trials(Outcome()).values() if has_tolerance(settings) else stepper.parts
    if (seconds := sum(part.seconds() for part in parts)) > pass_limit(settings):
        given = {"steps": settings.steps, "grid.points": settings.grid.points, "grid.level": settings.grid.level}
        fixed = {axis.fixed_by for axis in stepper.axes.values()} | {name for name in given if given[name]}
        mends = [
            f"raise solver.budget to {significant(_ROUNDING_UP * seconds, 2):g} or more",
            *(f"loosen or remove solver.{name}" for name in sorted(filter(None, fixed))),
        ]
        mends += ["use fewer dates"] * (4 * len(stepper.analysis.timeline.breaks) >= stepper.mesh.steps)
        mends += ["use 'bsde estimate', which needs no grid"] * better_without_grid(
            stepper.analysis.problem, _COARSE_DIMENSION
        )
        raise InputError(
            f"solver.budget: the first pass, with {size:,} points and {stepper.mesh.steps:,} stored steps, is "
            f"forecast at {seconds:,.0f} core-seconds, and the budget is {settings.budget or DEFAULT_BUDGET:g}. "
            f"To go on, {'; or '.join(mends)}."
        )
    return seconds


def _refutes(finer: Report, best: Report) -> bool:
    """Whether a later pass that has a bar lies well beyond an earlier one's, whose levels then agreed by chance."""
    x = best.stepper.watched
    gaps = np.abs(finer.solved.start(x) - best.solved.start(x)).max(axis=1)
    return math.isfinite(finer.error) and any(
        gap > _WELL_BEYOND * own.error for gap, own in zip(gaps, best.unknowns, strict=True)
    )


class Search:
    def __init__(self, first: Stepper) -> None:
        self._budget, self._first_limit = first.settings.budget or DEFAULT_BUDGET, pass_limit(first.settings)
        self._work: dict[str, float] = {}
        """Modelled core-seconds of each pass so far."""
        self._best: Report | None = None
        self._stalls = self._failures = 0

    @property
    def _left(self) -> float:
        return self._budget - sum(self._work.values())

    @property
    def allowance(self) -> float:
        """The modelled core-seconds that the next main pass may take. The first result may cost more than the rest."""
        return self._left if self._best is not None else self._first_limit - sum(self._work.values())

    def charge(self, stepper: Stepper, outcome: Outcome | None) -> None:
        """For a pass that took its own steps. One that failed has no outcome."""
        self._work[stepper.key] = stepper.seconds(outcome.mean_effort if outcome else None)

    def affords(self, stepper: Stepper, effort: float) -> bool:
        return stepper.seconds(effort) <= self._left

    def restart(self) -> None:
        """Forget the passes so far, which a new analysis has shown to be blind. Their work still counts."""
        self._best, self._stalls = None, 0

    def out_of_budget(self) -> Report:
        if self._best is None:
            raise OverBudgetError(
                f"The first pass has taken {self._first_limit:,.0f} core-seconds, far more than was forecast, and is "
                f"not done. The budget is {self._budget:g}. Raise solver.budget."
            )
        return replace(self._best, stopped="budget")

    def after_failure(self, stepper: Stepper, error: NonFiniteError) -> Stepper | Report:
        """A coarse mesh can overflow where the solution is sound. No failure replaces a result that has a meaning."""
        self._failures += 2 if isinstance(error, BlowUpError) else 1  # A blow-up that is seen twice is real.
        mesh = stepper.retried() if self._failures < _RETRIES else None
        if mesh is not None and _RETRY_RESERVE * stepper.on(mesh).seconds() < self._left:
            return stepper.on(mesh)
        if self._best is not None and (self._best.has_meaning or not isinstance(error, BlowUpError)):
            return replace(self._best, stopped="overflow")
        if isinstance(error, BlowUpError):
            return Report(Solved(stepper, Outcome()), blow_up=str(error))
        if stepper.analysis.system.steep and better_without_grid(stepper.analysis.problem, _COARSE_DIMENSION):
            raise NonFiniteError(f"{error} With z, a coarse grid can swing at a front: 'bsde estimate' needs no grid.")
        raise error

    def after(self, report: Report, trials: Trials) -> Stepper | Report:
        """The next main pass, or the last word."""
        best = self._best
        best = None if best is not None and _refutes(report, best) else best
        self._stalls = 0 if best is None or report.error < _PROGRESS * best.error else self._stalls + 1
        self._best = best = report if best is None or report.met or report.error <= best.error else best
        if report.met:
            return best
        following = "stalled" if self._stalls >= _STALLS else self._refined(report, trials)
        return replace(best, stopped=following) if isinstance(following, str) else following

    def _refined(self, report: Report, trials: Trials) -> Stepper | str:
        """A finer pass, or the reason why there is none."""
        stepper, outcome, tolerance = report.stepper, report.solved.outcome, report.tolerance
        axes = stepper.axes
        free: dict[str, Measured] = {axis: found for axis, found in report.sources.items() if not axes[axis].fixed_by}
        held = total({axis: found for axis, found in report.sources.items() if axis not in free})
        aim = _AIM * (tolerance - held) if held < _HOPELESS * tolerance else _BESIDE_FIXED * held
        if total(free) <= aim:
            return "fixed"
        growth = max(self._left, 0) / stepper.seconds(outcome.mean_effort)
        if growth < 1 or out_of_reach(stepper, report.sources, tolerance, growth):
            return "budget"
        finite = total({axis: found for axis, found in free.items() if math.isfinite(found.error)})
        costs, hoped = {axis: axes[axis].cost for axis in free}, {axis: axes[axis].hoped_order for axis in free}
        # Adapting trades one axis against another, and a pass that gained nothing shows that trade to be false.
        shaped = stepper if self._stalls else stepper.adapted(outcome, trials)
        aims = [aim]
        while _EASING * aims[-1] <= _WORTHWHILE * finite:
            aims.append(_EASING * aims[-1])

        @cache
        def attempt(aim: float) -> Stepper | str:
            candidate = stepper.on(shaped.refined(factors(free, costs, hoped, aim), outcome))
            if _load(candidate) > max(_LARGEST_GRID, _load(stepper)):
                return "points"
            if candidate.key == stepper.key:
                return "stalled"
            return candidate if self._forecast(candidate, report) <= self._left else "budget"

        def fits(aim: float) -> bool:
            return attempt(aim) not in ("points", "budget")

        return attempt(aim if fits(aim) else aims[bisect_left(aims, True, hi=len(aims) - 1, key=fits)])

    def _forecast(self, stepper: Stepper, last: Report) -> float:
        """The work of a main pass and its trials, less what has been done."""
        effort = stepper.forecast_effort(last.stepper, last.solved.outcome.mean_effort)
        return sum(
            part.seconds(effort)
            for key, part in stepper.with_trials(last.solved.outcome).items()
            if key not in self._work
        )
