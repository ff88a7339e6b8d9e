"""Past an explosion a step can still return plausible numbers, so look for one before it."""

import numpy as np

from bsde_pipeline.arrays import clipped, fixed_generator
from bsde_pipeline.errors import BlowUpError, place
from bsde_pipeline.model.driver import time_to_explode
from bsde_pipeline.model.paths import Paths
from bsde_pipeline.problem import payoff
from bsde_pipeline.steppers.branching.path_stepper import PathStepper
from bsde_pipeline.steppers.slices import Fitted

_PATHS = 256
_GRACE = 2
"""The mean over paths gets this many times as long to explode as the peak itself needs."""


def check_growth(stepper: PathStepper, start: float, end: float, later: Fitted, own: int, paths: Paths) -> None:
    """A peak that the driver alone would blow up may be flattened first, so the mean around it must explode too.

    For a convex driver that proves it, by Jensen's inequality. The driver of unknown `own` reads no other.
    """
    analysis, middle, values = stepper.analysis.parts[own], (start + end) / 2, later.values.u[own]
    if analysis.scales.plain_rate and not analysis.rough_driver:
        return
    extremes = np.array([values.argmin(), values.argmax()])
    x = stepper.grid.points[:, extremes]
    times = time_to_explode(analysis.driver.broadcast, middle, x, values[extremes])
    for peak in np.flatnonzero(times <= end - start):
        duration = min(_GRACE * times[peak], end)
        ends = paths.advance(end - duration, duration, x[:, [peak]], paths.normals(fixed_generator(), (_PATHS,)))
        ends = clipped(ends, stepper.grid.box)
        at_end = end == analysis.problem.horizon
        around = (payoff(analysis.problem, ends) if at_end else stepper.grid.fit(values)(ends)).mean()
        limit = np.sign(analysis.driver.broadcast(middle, x, values[extremes]))[[peak]] * np.inf
        if np.isfinite(analysis.conditions.between_obstacles(middle, x[:, [peak]], limit)).all():
            continue
        if np.median(time_to_explode(analysis.driver.broadcast, middle, ends, np.full(_PATHS, around))) <= duration:
            raise BlowUpError(
                f"The solution blows up near {place(end - times[peak], x[:, peak])}: it is "
                f"{values[extremes[peak]]:.3g} at t = {end:.6g}, and the driver takes it to infinity within a step, so "
                "it is not finite beyond that time. Shorten the horizon or check the driver. If the solution does "
                f"exist, raise solver.steps.{stepper.overflow_advice}"
            )
