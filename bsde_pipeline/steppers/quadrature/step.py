"""One stored step by quadrature: its inner steps, one after another."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from bsde_pipeline.arrays import Array, Function
from bsde_pipeline.grids import together
from bsde_pipeline.model.conditions import INSTANT, Conditions
from bsde_pipeline.protocols.runner import Runner, Serial
from bsde_pipeline.steppers.branching.differences import Gradient, differences
from bsde_pipeline.steppers.quadrature.formula import FirstGeneration, Roots
from bsde_pipeline.steppers.quadrature.means import Gauss
from bsde_pipeline.steppers.schedule import Step
from bsde_pipeline.steppers.slices import Slice, with_conditions
from bsde_pipeline.streams import Streams

if TYPE_CHECKING:
    from bsde_pipeline.steppers.quadrature.stepper import Quadrature

_NEGLIGIBLE = 1e-11
"""A driver that differs from a discount by less than this share is one but for rounding."""


def stored_step(stepper: "Quadrature", step: Step, later: Function, guess: Function | None, runner: Runner) -> Slice:
    """From the continuation value at the step's end.

    `guess` is the method's localiser at its start, if that is not simply the value one inner step later.
    """
    if len(stepper.chunks) > 1 or not runner.remote:
        return _inner_steps(stepper, step, later, guess, runner)
    # A graph for each inner step would cost far more than the step.
    task = partial(_inner_steps, stepper, step, later, guess, Serial())
    return runner.map("sample", step.slot, task, [()], stepper.step_seconds())[0]


def _inner_steps(stepper: "Quadrature", step: Step, later: Function, guess: Function | None, runner: Runner) -> Slice:
    analysis, count, nodes = stepper.analysis, stepper.mesh.path_steps, len(stepper.rule.weights)
    times = stepper.inner_times[step.slot.time * count : step.terminal.time * count + 1]
    times, values = times[:: (len(times) - 1) // count], None
    variance = effort = np.zeros(stepper.grid.size)
    for inner in reversed(range(count)):
        streams = Streams(stepper.settings.seed, (step.slot.time, 0, inner))
        one = _InnerStep(stepper, float(times[inner]), float(times[inner + 1]), later, values, streams)
        values, stderr, samples = one.take(None if inner else guess, runner, (*step.slot, inner))
        later = stepper.fit(values, one.start) if inner else later
        share = stepper.first_leaf_share if one.end == analysis.problem.horizon else 1
        variance, effort = variance + stderr**2, effort + nodes + share * (samples - nodes)
    assert values is not None
    start, conditions, stderr = float(times[0]), analysis.conditions, np.sqrt(variance)
    held = conditions.between_obstacles(conditions.side(start, 1), stepper.grid.points, values)
    return Slice.single(
        u=with_conditions(analysis, stepper.grid, start, values[None])[0],
        continuation=values,
        stderr=stderr,
        samples=samples,
        capped=(stderr > stepper.rough_steps.given_targets).astype(float),
        effort=effort / count,
        push=(held - values) / (times[1] - start),
    )


@dataclass(frozen=True)
class _InnerStep:
    stepper: "Quadrature"
    start: float
    end: float
    continuation: Function
    nodal: Array | None
    """Its values at the grid's points, if they are at hand."""
    streams: Streams

    def take(self, guess: Function | None, runner: Runner, key: tuple[int, ...]) -> tuple[Array, Array, Array]:
        stepper, analysis, duration = self.stepper, self.stepper.analysis, self.end - self.start
        conditions, x, rough = analysis.conditions, stepper.grid.points, self.end in analysis.rough_times
        instant = min(INSTANT * analysis.problem.horizon, duration / 4)
        later = conditions.before(self.end, self.continuation)
        level = gradient = fields = None
        if not analysis.scales.discounts_only:
            level = later(x) if self.nodal is None else conditions.between_obstacles(self.end, x, self.nodal)
            gradient = self._gradient(later, level)
            fields = self._fields(later, level, gradient and gradient.central, self.end - instant, rough)
            if guess is not None:
                level = guess(x)
                gradient = self._gradient(guess, level)
        noise = stepper.rough_steps
        integrator = noise.integrator(self.start, self.streams) if rough else Gauss(stepper.rule)
        step = FirstGeneration(
            self.start,
            duration,
            self.start + instant,
            stepper.paths,
            analysis.driver,
            fields or partial(_alone, later),
            analysis.scales.plain_rate,
            fields is None,
            integrator,
            analysis.size,
        )
        targets = noise.targets(self.start) if rough else noise.given_targets
        central, spread = gradient or (None, None)
        roots, load = Roots(noise.point_numbers, x, level, central, spread, targets), stepper.workload
        if len(load.chunks) == 1:
            rows = step(roots)
        else:
            parts = runner.map("sample", key, step, [(roots.only(chunk),) for chunk in load.chunks], load.chunk_seconds)
            rows = stepper.joined(parts)
        return rows[0], rows[1], rows[2]

    def _gradient(self, function: Function, level: Array) -> Gradient | None:
        """At the grid's points, where the function has that level, if the driver needs it."""
        analysis, grid, duration = self.stepper.analysis, self.stepper.grid, self.end - self.start
        if not analysis.driver.uses_gradient:
            return None
        return differences(analysis, grid, self.start, duration, function, level)

    def _fields(self, later: Function, level: Array, gradient: Array | None, t: float, rough: bool) -> Function | None:
        """The rows that `FirstGeneration` takes at its leaves, or None if the step is plain.

        The driver's values are interpolated, which keeps it from amplifying the error of φ's interpolant.
        """
        analysis, grid = self.stepper.analysis, self.stepper.grid
        source = analysis.driver.finite(t, grid.points, level, gradient) - analysis.scales.plain_rate * level
        steady = gradient is None and "t" not in analysis.driver.uses
        if (
            steady
            and not analysis.scales.nonlinearity
            and np.abs(source).max() <= _NEGLIGIBLE * abs(analysis.scales.plain_rate) * analysis.size
        ):
            return None
        fit = partial(self.stepper.fit, t=self.end)
        slopes = () if gradient is None else tuple(map(fit, gradient))
        if rough:
            direct = partial(_direct_source, analysis.driver.finite, analysis.scales.plain_rate, t, grid.box)
            return partial(_rough_fields, together((later, *slopes)), direct)
        if self.end in analysis.conditions.breaks:
            return together((later, fit(source), *slopes))
        fields = together((self.continuation, fit(source), *slopes))
        return partial(_constrained_fields, fields, analysis.conditions, self.end)


def _alone(function: Function, x: Array) -> Array:
    return function(x)[None]


def _constrained_fields(fields: Function, conditions: Conditions, t: float, x: Array) -> Array:
    rows = fields(x)
    if conditions.problem.has_conditions:
        rows[0] = conditions.constrained(t, x, rows[0])
    return rows


def _rough_fields(fields: Function, source: Callable[[Array, Array, Array | None], Array], x: Array) -> Array:
    rows = fields(x)
    return np.insert(rows, 1, source(x, rows[0], rows[1:] if len(rows) > 1 else None), axis=0)


def _direct_source(
    driver: Callable[..., Array], rate: float, t: float, box: Array, x: Array, y: Array, gradient: Array | None
) -> Array:
    """No interpolant could follow the driver across a discontinuity of φ."""
    low, high = box.T.reshape(2, -1, *(1,) * (x.ndim - 1))
    return driver(t, np.clip(x, low, high), y, gradient) - rate * y
