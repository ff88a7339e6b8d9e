"""The coordinator's loop: one pass backwards in time, for any method, from wherever an earlier run stopped."""

import numpy as np

from bsde_pipeline.control.outcome import Outcome
from bsde_pipeline.control.plan import Plan
from bsde_pipeline.errors import OverBudgetError, RunError
from bsde_pipeline.protocols.progress import Notice, Observer, Progress
from bsde_pipeline.protocols.runner import Runner
from bsde_pipeline.solvers.grid.checkpoints import Checkpoints
from bsde_pipeline.solvers.grid.recording import Recorder
from bsde_pipeline.solvers.grid.schemes import Slot, scheme_of
from bsde_pipeline.solvers.grid.step import Fitted, take_step, terminal_slice


def backward_induction(
    plan: Plan, runner: Runner, checkpoints: Checkpoints, observer: Observer, label: str, allowance: float
) -> Outcome:
    """`allowance` limits the pass's modelled core-seconds."""
    scheme, outcome, terminal = scheme_of(plan), Outcome(), terminal_slice(plan)
    recent: dict[Slot, Fitted] = {}

    def fetch(slot: Slot) -> Fitted:
        if slot.time == scheme.last:
            return terminal
        if slot not in recent:
            values = recorder.recall(slot)
            if values is None:
                raise RunError(f"The step at t = {plan.times[slot.time]:.6g} has gone from the store. Run again.")
            recent[slot] = Fitted(plan, slot.time, values)
        return recent[slot]

    with Recorder(plan, runner, checkpoints) as recorder, np.errstate(all="ignore"):
        recorder.add(Slot(0, scheme.last), terminal, False)
        for sweep in range(scheme.sweeps):
            outcome.begin_sweep(sweep)
            name = ", ".join(filter(None, [label, f"sweep {sweep + 1}" if scheme.sweeps > 1 else ""])) or "steps"
            observer(Progress(name, 0, scheme.last))
            for step in scheme.sweep(sweep):
                recalled = checkpoints.recall(step.slot)
                if recalled and not outcome.steps:
                    observer(Notice(f"{name}: resuming from the steps in the store"))
                values = recalled or take_step(plan, step, fetch, runner, recorder.side_task)
                recent[step.slot] = fitted = Fitted(plan, step.slot.time, values)
                outcome.add(
                    plan,
                    plan.times[step.slot.time],
                    values,
                    fetch(Slot(sweep - 1, step.slot.time)).values if sweep else None,
                )
                recorder.add(step.slot, fitted, recalled is not None)
                for slot in [slot for slot in recent if not 0 <= slot.time - step.slot.time < scheme.substeps]:
                    del recent[slot]
                if plan.seconds(outcome.mean_effort, outcome.steps) > allowance:
                    raise OverBudgetError
                observer(Progress(name, scheme.last - step.slot.time, scheme.last))
            if sweep:
                observer(Notice(f"{name}: changed u by {outcome.changes[-1]:.2e} (noise {outcome.noises[-1]:.2e})"))
            if outcome.settled:
                break
    return outcome
