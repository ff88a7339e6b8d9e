"""One backward step: fit the interpolants once, then sample chunks of grid points as pure tasks."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array, Function, Time
from bsde_pipeline.control.outcome import Slice
from bsde_pipeline.control.plan import Plan
from bsde_pipeline.control.quadrature_plan import QuadraturePlan
from bsde_pipeline.errors import NonFiniteError, place
from bsde_pipeline.problem.finite import Checked, all_finite
from bsde_pipeline.protocols.runner import Runner
from bsde_pipeline.solvers.grid.blow_up import check_growth, grid_doubt
from bsde_pipeline.solvers.grid.schemes import Slot, Step, TimeInterpolant
from bsde_pipeline.steppers.branching.interval import Interval, Localiser
from bsde_pipeline.steppers.branching.localisation import NARROWEST
from bsde_pipeline.steppers.branching.polynomials import LocalDriver
from bsde_pipeline.steppers.branching.sampler import ChunkSampler
from bsde_pipeline.steppers.quadrature.step import quadrature_step
from bsde_pipeline.streams import Streams


@dataclass(frozen=True)
class Fitted:
    """A finished time, with the functions that later steps call."""

    plan: Plan
    index: int
    values: Slice

    @cached_property
    def continuation(self) -> Function:
        """At time T, steps call g itself and not its interpolant."""
        last = self.index == len(self.plan.times) - 1
        return _terminal(self.plan) if last else self.plan.grid.fit(self.values.continuation)

    @property
    def function(self) -> Function:
        return self.plan.analysis.conditions.before(float(self.plan.times[self.index]), self.continuation)


def _terminal(plan: Plan) -> Function:
    problem = plan.analysis.problem
    return partial(Checked("terminal", problem.terminal).spread, problem.horizon)


def terminal_slice(plan: Plan) -> Fitted:
    conditions, horizon, points = plan.analysis.conditions, plan.analysis.problem.horizon, plan.grid.points
    u, after = conditions.before(horizon, _terminal(plan))(points), conditions.after(horizon, _terminal(plan), points)
    zeros, nothing = np.zeros(plan.grid.size), np.empty((0, plan.grid.size))
    values = Slice(np.array(u), zeros, zeros, zeros, zeros, zeros, nothing, np.array(after), nothing)
    return Fitted(plan, len(plan.times) - 1, values)


class SideTask(NamedTuple):
    """A function of the grid's points that a step's tasks compute on the side, and who gets each chunk's values."""

    function: Function
    deliver: Callable[[list[Array]], None]


def take_step(
    plan: Plan, step: Step, fetch: Callable[[Slot], Fitted], runner: Runner, side_task: SideTask | None
) -> Slice:
    start, end = plan.times[step.slot.time], plan.times[step.terminal.time]
    check_growth(plan, start, end, fetch(step.terminal).values.u)
    if isinstance(plan, QuadraturePlan):
        values = _by_quadrature(plan, step, fetch, runner)
    else:
        values = _by_trees(plan, step, fetch, runner, side_task)
    if not all_finite(values.u):
        where = place(start, plan.grid.points[:, np.flatnonzero(~np.isfinite(values.u))[0]])
        raise NonFiniteError(
            f"The solution is not finite at {where}: the step overflowed. It may blow up there, "
            f"or the steps are too long for this driver, in which case raise solver.steps.{grid_doubt(plan)}"
        )
    bound = plan.localisation.safe_step.bound if step.inner and plan.settings.bound else plan.settings.bound
    if bound is None:
        return values
    u, continuation, chains = (np.clip(each, -bound, bound) for each in (values.u, values.continuation, values.chains))
    return values._replace(u=u, continuation=continuation, chains=chains, truncated=np.abs(values.u - u))


def _by_quadrature(plan: QuadraturePlan, step: Step, fetch: Callable[[Slot], Fitted], runner: Runner) -> Slice:
    start = float(plan.times[step.slot.time])
    later = [plan.fit(each, float(plan.times[step.terminal.time])) for each in fetch(step.terminal).values.chains]
    later = later or [_terminal(plan)] * len(plan.chains)
    guess = None if step.localiser == (step.terminal,) else partial(_localiser(plan, step, fetch)[0], start)
    stepped = quadrature_step(plan, (step.slot.time, step.terminal.time), later, guess, runner, step.slot)
    u, continuation = plan.extrapolated(start, stepped.chains)
    capped, nothing = (stepped.stderr > plan.targets).astype(float), np.empty((0, len(u)))
    return Slice(
        u,
        stepped.stderr,
        stepped.samples,
        capped,
        np.zeros(len(u)),
        stepped.effort,
        nothing,
        continuation,
        stepped.chains,
    )


def _by_trees(
    plan: Plan, step: Step, fetch: Callable[[Slot], Fitted], runner: Runner, side_task: SideTask | None
) -> Slice:
    start, end = plan.times[step.slot.time], plan.times[step.terminal.time]
    terminal, points = fetch(step.terminal), plan.grid.points
    localiser, levels = _localiser(plan, step, fetch)
    interval = Interval(start, end, plan.paths, _polynomials(plan, start, end, levels), terminal.function, localiser)
    replicates = tuple(map(plan.grid.fit, terminal.values.replicates)) if plan.tracks_noise else None
    from_rough = plan.analysis.rough_terminal and step.terminal.time == len(plan.times) - 1
    estimator = plan.sampling.estimator(plan.discretisation, plan.localisation.degree, end - start, from_rough)
    sampler = ChunkSampler(interval, replicates, estimator, Streams(plan.settings.seed, step.slot))

    load, task = plan.workload, partial(_sample, sampler, side_task.function if side_task else None)
    chunks = [(index, points[:, chunk], plan.targets[chunk]) for index, chunk in enumerate(load.chunks)]
    parts, extras = zip(*runner.map("sample", step.slot, task, chunks, load.chunk_seconds), strict=True)
    if side_task:
        side_task.deliver(list(extras))
    rows = load.joined(parts)
    u, stderr, samples, effort = np.where(np.isfinite(rows).all(axis=0), rows[:4], np.nan)
    capped = (stderr > plan.targets).astype(float)
    return Slice(u, stderr, samples, capped, np.zeros(len(u)), effort, rows[4:], u, rows[:0])


def _sample(
    sampler: ChunkSampler, extra: Function | None, chunk: int, x: Array, target: Array
) -> tuple[Array, Array | None]:
    return sampler(chunk, x, target), None if extra is None else extra(x)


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
    likely = levels[:, plan.out_to(1)]
    low, high = likely.min(), likely.max()
    # A flat solution has no range. Its pieces cover the way that it moves in a step.
    highest = levels[-1].argmax()
    push = plan.analysis.driver((start + end) / 2, plan.grid.points[:, [highest]], levels[-1, [highest]])
    size = max(abs(low), abs(high))
    least = max(min(float(np.nan_to_num(np.abs(push).max())) * (end - start), size or np.inf), NARROWEST * size)
    least = max(
        least if high - low < 0.1 * size or not size else 0.0, NARROWEST * min(np.ptp(levels), plan.analysis.size)
    )
    margin = max((least or NARROWEST * plan.analysis.size) - (high - low), 0.0) / 2
    core = (low - margin, high + margin)
    return plan.localisation.polynomials(core, (min(levels.min(), core[0]), max(levels.max(), core[1])))
