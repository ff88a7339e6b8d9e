"""One backward step: fit the interpolants once, then sample chunks of grid points as pure tasks."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bsde_pipeline.arrays import Array, Function
from bsde_pipeline.branching import published, reduced
from bsde_pipeline.branching.finite import Checked, all_finite
from bsde_pipeline.branching.growth import time_to_explode
from bsde_pipeline.branching.interval import BATCH, ECHOES, Interval, Localiser, Streams
from bsde_pipeline.branching.polynomials import LocalDriver
from bsde_pipeline.branching.steppers import Time
from bsde_pipeline.branching.trees import Thinning
from bsde_pipeline.errors import BlowUpError, NonFiniteError, place
from bsde_pipeline.grids import gradient
from bsde_pipeline.pipeline.runners import InProcess, Runner, run_task
from bsde_pipeline.planning.outcome import Slice
from bsde_pipeline.planning.plan import Plan
from bsde_pipeline.schemes import Slot, Step, TimeInterpolant
from bsde_pipeline.storage.journals import Slopes

_GRADIENT_SECONDS = 0.05


@dataclass(frozen=True)
class Fitted:
    """A finished time, with the interpolant that later steps call."""

    values: Slice
    function: Function


def terminal_slice(plan: Plan) -> Fitted:
    """At time T, steps call g itself and not its interpolant."""
    problem = plan.survey.problem
    function = partial(Checked("terminal", problem.terminal).spread, problem.horizon)
    zeros = np.zeros(plan.grid.size)
    values = Slice(
        np.array(function(plan.grid.points)), zeros, zeros, zeros, zeros, zeros, np.empty((0, plan.grid.size))
    )
    return Fitted(values, function)


@dataclass(frozen=True)
class Sampler:
    """All that a step's tasks share."""

    interval: Interval
    later_echoes: tuple[Function, ...] | None
    """None if the pass does not track its noise."""
    leaves: reduced.Samples
    driver: reduced.Samples
    thinning: Thinning
    law: published.TreeLaw | None
    streams: Streams

    def __call__(self, chunk: int, x: Array, target: Array) -> Array:
        """Rows of the value, its standard error, the samples, the effort and any echoes, at x of shape (d, n)."""
        parts = []
        for first in range(0, len(target), BATCH):
            at, aim = np.ascontiguousarray(x[:, first : first + BATCH]), target[first : first + BATCH]
            if self.law is None:
                result = reduced.estimate(self.interval, at, aim, self.leaves, self.driver, self.thinning, self.streams)
            else:
                rng = self.streams.under(chunk, first).generator()
                result = published.estimate(self.interval, at, aim, self.driver.cap, self.law, rng)
            echoes: Any = [] if self.later_echoes is None else result.echoes + self._carried(at)
            parts.append([*result[:4], *echoes])
        return np.hstack(parts)

    def _carried(self, x: Array) -> Array | float:
        """The echoes of later times, moved as an error is: averaged over the paths, and grown at the rate ∂f/∂y."""
        if not self.later_echoes:
            return 0.0
        interval, d = self.interval, len(x)
        weight = 1 / max(d, 3)  # In one and two dimensions, this and a path with no noise make a Gauss rule.
        normals = interval.paths.cubature()[..., None] / np.sqrt(d * weight)
        normals = np.concatenate([normals, -normals, 0 * normals[:, :, :1]], axis=2)
        weights = np.append(np.full(2 * d, weight / 2), 1 - d * weight)[:, None]
        duration = interval.end - interval.start
        ends = interval.paths.advance(interval.start, duration, x[:, None], normals)
        level = interval.terminal(ends)
        rate = interval.polynomials.expand(interval.end - duration / 2, ends, level, level)[1]
        weights = weights * np.exp(np.minimum(rate * duration, 50))
        return np.array([(weights * echo(ends)).sum(axis=0) for echo in self.later_echoes])


def take_step(plan: Plan, step: Step, fetch: Callable[[Slot], Fitted], runner: Runner) -> Slice:
    start, end = plan.times[step.slot.time], plan.times[step.terminal.time]
    terminal, points = fetch(step.terminal), plan.grid.points
    localiser, levels = _localiser(plan, step, fetch)
    _check_growth(plan, start, end, terminal.values.u)
    interval = Interval(start, end, plan.paths, _polynomials(plan, start, end, levels), terminal.function, localiser)
    echoes = tuple(map(plan.grid.fit, terminal.values.echoes)) if plan.tracks_noise else None
    streams = Streams(plan.settings.seed, step.slot)
    thinning = Thinning.suited_to((end - start) * plan.survey.nonlinearity)
    sampler = Sampler(interval, echoes, *plan.sampling(step), thinning, plan.law, streams)

    # Every chunk takes points from all over the grid, so that the costly ones are shared out.
    chunks = [slice(first, None, plan.chunks) for first in range(plan.chunks)]
    tasks = [(index, points[:, chunk], plan.targets[chunk]) for index, chunk in enumerate(chunks)]
    rows = np.empty((4 + ECHOES * plan.tracks_noise, plan.grid.size))
    for chunk, part in zip(chunks, runner.map("sample", step.slot, sampler, tasks, plan.chunk_seconds), strict=True):
        rows[:, chunk] = part
    if not all_finite(rows):
        where = place(start, points[:, np.flatnonzero(~np.isfinite(rows).all(axis=0))[0]])
        raise NonFiniteError(
            f"The solution is not finite at {where}: the trees overflowed. It may blow up there, "
            "or the steps are too long for this driver, in which case raise solver.steps."
        )
    value, stderr, samples, effort = rows[:4]
    bound = plan.bound(step)
    u = value if bound is None else np.clip(value, -bound, bound)
    return Slice(u, stderr, samples, (stderr > plan.targets).astype(float), np.abs(value - u), effort, rows[4:])


def slopes_of(plan: Plan, slot: Slot, function: Function, runner: Runner) -> Slopes:
    """∇u on the grid. Where that is much work the cluster does it now; else it is left to whoever asks."""
    points, work = plan.grid.points, plan.gradient_seconds
    count = min(plan.chunks, math.ceil(work / _GRADIENT_SECONDS))
    task, parts = partial(gradient, function), [(x, plan.grid.box) for x in np.array_split(points, count, axis=1)]
    if count == 1 or plan.knobs.trial or isinstance(runner, InProcess):
        return lambda: np.hstack([run_task(task, each) for each in parts])
    slopes = np.hstack(runner.map("gradient", slot, task, parts, work / count))
    return lambda: slopes


def _localiser(plan: Plan, step: Step, fetch: Callable[[Slot], Fitted]) -> tuple[Localiser, Array]:
    """The localiser, and its values on the grid at a few times, of shape (times, points)."""
    if step.localiser:
        parts = [fetch(slot) for slot in step.localiser]
        times = plan.times[[slot.time for slot in step.localiser]]
        localiser = TimeInterpolant(times, [part.function for part in parts], step.linear)
        return localiser, np.stack([part.values.u for part in parts])
    prior = partial(Checked("solver.prior", plan.prior).spread, bound=plan.settings.bound)
    if plan.settings.prior is None:
        return partial(_at_time, prior, plan.times[-1]), prior(plan.times[-1], plan.grid.points)[None]
    return prior, np.stack([prior(plan.times[slot.time], plan.grid.points) for slot in (step.slot, step.terminal)])


def _at_time(function: Localiser, fixed: float, t: Time, x: Array) -> Array:
    return function(fixed, x)


def _polynomials(plan: Plan, start: float, end: float, levels: Array) -> LocalDriver:
    """Pieces over the localiser's range, so that they follow the solution wherever it goes."""
    likely = levels[:, plan.distance <= max(1, plan.distance.min())]
    low, high = likely.min(), likely.max()
    # A flat solution has no range. Its pieces cover the way that it moves in a step.
    highest = levels[-1].argmax()
    push = plan.survey.problem.driver((start + end) / 2, plan.grid.points[:, [highest]], levels[-1, [highest]])
    size = max(abs(low), abs(high))
    least = max(min(float(np.nan_to_num(np.abs(push).max())) * (end - start), size or np.inf), 1e-3 * size)
    least = max(least if high - low < 0.1 * size or not size else 0.0, 1e-3 * min(np.ptp(levels), plan.survey.size))
    margin = max((least or 1e-3 * plan.survey.size) - (high - low), 0.0) / 2
    core = (low - margin, high + margin)
    return plan.polynomials(core, (min(levels.min(), core[0]), max(levels.max(), core[1])))


def _check_growth(plan: Plan, start: float, end: float, values: Array) -> None:
    """Past an explosion, trees can still return plausible numbers, so look for one before the step."""
    extremes = np.array([values.argmin(), values.argmax()])
    x = plan.grid.points[:, extremes]
    times = time_to_explode(plan.survey.problem.driver, (start + end) / 2, x, values[extremes])
    if times.min() <= end - start:
        worst = times.argmin()
        raise BlowUpError(
            f"The solution blows up near {place(end - times[worst], x[:, worst])}: it is {values[extremes][worst]:.3g} "
            f"at t = {end:.6g}, and the driver takes it to infinity within a step, so it is not finite before that "
            "time. Shorten the horizon or check the driver. If the solution does exist, raise solver.steps."
        )
