"""The coordinator's loop: one pass backwards in time, for any method, from wherever an earlier run stopped."""

import math

import numpy as np

from bsde_pipeline.accuracy.bar import NOISE_MARGIN
from bsde_pipeline.arrays import root_mean_square
from bsde_pipeline.errors import NonFiniteError, OverBudgetError, RunError, place
from bsde_pipeline.grids import fit_rows
from bsde_pipeline.problem.finite import all_finite
from bsde_pipeline.problem.settings import has_tolerance
from bsde_pipeline.protocols.progress import Notice, Observer, Progress
from bsde_pipeline.protocols.runner import Runner
from bsde_pipeline.solvers.grid.checkpoints import Checkpoints
from bsde_pipeline.solvers.grid.recording import Recorder
from bsde_pipeline.steppers.interface import Stepper
from bsde_pipeline.steppers.outcome import Outcome
from bsde_pipeline.steppers.schedule import Scheme, Slot, Step
from bsde_pipeline.steppers.slices import Fitted, Slice, terminal_slice

_LIKELY = 2
"""In standard deviations: where the solution's extremes are noted."""
_ROUNDING = 1e-13
_SETTLED = 1e-8
"""As a share of the size: a change between sweeps that no longer counts, where there is no noise to hide it."""


def backward_induction(
    stepper: Stepper, runner: Runner, checkpoints: Checkpoints, observer: Observer, label: str, allowance: float
) -> Outcome:
    """`allowance` limits the pass's modelled core-seconds."""
    mesh, analysis, times = stepper.mesh, stepper.analysis, stepper.times.tolist()
    scheme = Scheme(stepper.method, mesh.steps, mesh.substeps, mesh.sweeps)
    outcome, terminal = Outcome(), terminal_slice(analysis, mesh.grid)
    recent: dict[Slot, Fitted] = {}

    def fetch(slot: Slot) -> Fitted:
        if slot.time == scheme.last:
            return terminal
        if slot not in recent:
            values = recorder.recall(slot)
            if values is None:
                raise RunError(f"The step at t = {times[slot.time]:.6g} has gone from the store. Run again.")
            recent[slot] = Fitted(analysis, mesh.grid, times[slot.time], values)
        return recent[slot]

    with Recorder(stepper, runner, checkpoints) as recorder, np.errstate(all="ignore"):
        recorder.add(Slot(0, scheme.last), terminal, False)
        for sweep in range(scheme.sweeps):
            outcome.begin_sweep(sweep)
            name = ", ".join(filter(None, [label, f"sweep {sweep + 1}" if scheme.sweeps > 1 else ""])) or "steps"
            observer(Progress(name, 0, scheme.last))
            for step in scheme.sweep(sweep):
                recalled, t = checkpoints.recall(step.slot), times[step.slot.time]
                if recalled and not outcome.steps:
                    observer(Notice(f"{name}: resuming from the steps in the store"))
                values = recalled or _accepted(stepper, step, stepper.step(step, fetch, runner, recorder.side_task))
                recent[step.slot] = fitted = Fitted(analysis, mesh.grid, t, values)
                _add(stepper, outcome, t, values)
                if sweep:
                    _add_change(stepper, outcome, values, fetch(Slot(sweep - 1, step.slot.time)).values)
                recorder.add(step.slot, fitted, recalled is not None)
                for slot in [slot for slot in recent if not 0 <= slot.time - step.slot.time < scheme.substeps]:
                    del recent[slot]
                if allowance < math.inf and stepper.step_seconds(outcome.mean_effort) * outcome.steps > allowance:
                    raise OverBudgetError
                observer(Progress(name, scheme.last - step.slot.time, scheme.last))
            if sweep:
                observer(Notice(f"{name}: changed u by {outcome.changes[-1]:.2e} (noise {outcome.noises[-1]:.2e})"))
            if outcome.settled:
                break
    return outcome


def _accepted(stepper: Stepper, step: Step, values: Slice) -> Slice:
    """A new step's values, which must be finite, within the bound."""
    if not all_finite(values.u):
        point = stepper.grid.points[:, np.argwhere(~np.isfinite(values.u))[0, -1]]
        raise NonFiniteError(
            f"The solution is not finite at {place(stepper.times[step.slot.time], point)}: the step overflowed. It may "
            "blow up there, or the steps are too long for this driver, in which case raise "
            f"solver.steps.{stepper.overflow_advice}"
        )
    if (bound := stepper.bound(step)) is None:
        return values
    u = np.clip(values.u, -bound, bound)
    return values._replace(
        u=u, continuation=np.clip(values.continuation, -bound, bound), truncated=np.abs(values.u - u)
    )


def _add(stepper: Stepper, outcome: Outcome, t: float, values: Slice) -> None:
    analysis = stepper.analysis
    outcome.u, outcome.continuation, outcome.replicates = values.u, values.continuation, values.replicates
    outcome.steps += 1
    outcome.effort += float(values.effort.sum()) / values.effort.size
    if stepper.mesh.level:
        outcome.history.insert(0, values._replace(u=np.zeros((1, 1))))  # It follows from the continuation value.
    elif has_tolerance(stepper.settings):
        continuation = fit_rows(stepper.grid, values.continuation)
        outcome.profile.insert(0, analysis.system.after(t, continuation, stepper.watched))
    if t in analysis.barred_times[1:]:
        noise = root_mean_square(values.replicates) if len(values.replicates) else values.stderr
        outcome.barred_noise.insert(0, np.broadcast_to(noise, values.u.shape)[:, stepper.out_to(0)].max(axis=1))
        if not stepper.mesh.level:
            outcome.barred.insert(0, values.continuation)
    if not (analysis.problem.unknowns or stepper.mesh.trial) and analysis.driver.uses > {"t"}:
        likely = np.flatnonzero(stepper.out_to(_LIKELY))
        for row in values.u:
            reached = likely[[row[likely].argmin(), row[likely].argmax()]]
            outcome.extremes = np.concatenate([outcome.extremes, np.transpose([reached, row[reached]])])
    if stepper.settings.bound is not None:
        outcome.truncated += int(np.count_nonzero(values.truncated))
        outcome.truncation += float((values.truncated * stepper.relevance**2).max())
    stepper.tally(outcome, t, values)


def _add_change(stepper: Stepper, outcome: Outcome, values: Slice, earlier_sweep: Slice) -> None:
    near, units = stepper.out_to(0), stepper.analysis.units
    noise = NOISE_MARGIN * math.sqrt(2) * outcome.noise([draw[:, near] / units for draw in values.replicates]).max()
    noise += _ROUNDING * np.abs(values.u[:, near] / units).max()
    noise += 0 if stepper.tracks_noise else max(values.stderr.max(), _SETTLED * stepper.analysis.parts[0].size)
    outcome.changes[-1] = max(outcome.changes[-1], float(np.abs((values.u - earlier_sweep.u) / units)[:, near].max()))
    outcome.noises[-1] = max(outcome.noises[-1], float(noise))
