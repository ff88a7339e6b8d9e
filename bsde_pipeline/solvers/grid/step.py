"""One backward step: fit the interpolants once, then sample chunks of grid points as pure tasks."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array, Function, Time
from bsde_pipeline.control.localisation import NARROWEST
from bsde_pipeline.control.outcome import Slice
from bsde_pipeline.control.plan import Plan
from bsde_pipeline.drivers.growth import time_to_explode
from bsde_pipeline.drivers.polynomials import LocalDriver
from bsde_pipeline.errors import BlowUpError, NonFiniteError, place
from bsde_pipeline.estimators.interval import Interval, Localiser
from bsde_pipeline.estimators.sampler import ChunkSampler
from bsde_pipeline.problem.finite import Checked, all_finite
from bsde_pipeline.protocols.runner import Runner
from bsde_pipeline.solvers.grid.schemes import Slot, Step, TimeInterpolant
from bsde_pipeline.streams import Streams


@dataclass(frozen=True)
class Fitted:
    """A finished time, with the interpolant that later steps call."""

    values: Slice
    function: Function


def terminal_slice(plan: Plan) -> Fitted:
    """At time T, steps call g itself and not its interpolant."""
    problem = plan.analysis.problem
    function = partial(Checked("terminal", problem.terminal).spread, problem.horizon)
    zeros = np.zeros(plan.grid.size)
    values = Slice(
        np.array(function(plan.grid.points)), zeros, zeros, zeros, zeros, zeros, np.empty((0, plan.grid.size))
    )
    return Fitted(values, function)


class SideTask(NamedTuple):
    """A function of the grid's points that a step's tasks compute on the side, and who gets each chunk's values."""

    function: Function
    deliver: Callable[[list[Array]], None]


def take_step(
    plan: Plan, step: Step, fetch: Callable[[Slot], Fitted], runner: Runner, side_task: SideTask | None
) -> Slice:
    start, end = plan.times[step.slot.time], plan.times[step.terminal.time]
    terminal, points = fetch(step.terminal), plan.grid.points
    localiser, levels = _localiser(plan, step, fetch)
    _check_growth(plan, start, end, terminal.values.u)
    interval = Interval(start, end, plan.paths, _polynomials(plan, start, end, levels), terminal.function, localiser)
    replicates = tuple(map(plan.grid.fit, terminal.values.replicates)) if plan.tracks_noise else None
    streams = Streams(plan.settings.seed, step.slot)
    from_rough = plan.analysis.rough_terminal and step.terminal.time == len(plan.times) - 1
    estimator = plan.sampling.estimator(plan.discretisation, plan.localisation.degree, end - start, from_rough)
    sampler = ChunkSampler(interval, replicates, estimator, streams)

    load, task = plan.workload, partial(_sample, sampler, side_task.function if side_task else None)
    chunks = [(index, points[:, chunk], plan.targets[chunk]) for index, chunk in enumerate(load.chunks)]
    parts, extras = zip(*runner.map("sample", step.slot, task, chunks, load.chunk_seconds), strict=True)
    if side_task:
        side_task.deliver(list(extras))
    rows = load.joined(parts)
    if not all_finite(rows):
        where = place(start, points[:, np.flatnonzero(~np.isfinite(rows).all(axis=0))[0]])
        raise NonFiniteError(
            f"The solution is not finite at {where}: the trees overflowed. It may blow up there, "
            f"or the steps are too long for this driver, in which case raise solver.steps.{_grid_doubt(plan)}"
        )
    value, stderr, samples, effort = rows[:4]
    bound = plan.localisation.safe_step.bound if step.inner and plan.settings.bound else plan.settings.bound
    u = value if bound is None else np.clip(value, -bound, bound)
    return Slice(u, stderr, samples, (stderr > plan.targets).astype(float), np.abs(value - u), effort, rows[4:])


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


def _check_growth(plan: Plan, start: float, end: float, values: Array) -> None:
    """Past an explosion, trees can still return plausible numbers, so look for one before the step."""
    extremes = np.array([values.argmin(), values.argmax()])
    x = plan.grid.points[:, extremes]
    times = time_to_explode(plan.analysis.driver, (start + end) / 2, x, values[extremes])
    if times.min() <= end - start:
        worst = times.argmin()
        raise BlowUpError(
            f"The solution blows up near {place(end - times[worst], x[:, worst])}: it is {values[extremes][worst]:.3g} "
            f"at t = {end:.6g}, and the driver takes it to infinity within a step, so it is not finite before that "
            "time. Shorten the horizon or check the driver. If the solution does exist, raise solver.steps."
            + _grid_doubt(plan)
        )


def _grid_doubt(plan: Plan) -> str:
    swings = " This kind of grid can also swing wildly if it is too coarse: refine it, or try 'bsde estimate'."
    return "" if plan.discretisation.grid.local else swings
