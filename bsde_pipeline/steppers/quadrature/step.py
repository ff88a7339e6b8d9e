"""One stored step by quadrature: its inner steps on each chain, and the extrapolation between chains."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array, Function
from bsde_pipeline.control.quadrature_plan import QuadraturePlan
from bsde_pipeline.grids import together
from bsde_pipeline.model.conditions import INSTANT, Conditions
from bsde_pipeline.model.paths import Paths
from bsde_pipeline.protocols.runner import Runner, Serial
from bsde_pipeline.steppers.quadrature.differences import Differences
from bsde_pipeline.steppers.quadrature.formula import Gradient, Quadrature, Roots
from bsde_pipeline.steppers.quadrature.images import Images
from bsde_pipeline.steppers.quadrature.layers import impose
from bsde_pipeline.steppers.quadrature.linear_steps import linear_steps, steps_at_once
from bsde_pipeline.streams import Streams

_NEGLIGIBLE = 1e-11


class Stepped(NamedTuple):
    chains: Array
    """Shape (chains, points): each chain's continuation value, before any condition."""
    stderr: Array
    samples: Array
    effort: Array


def quadrature_step(
    plan: QuadraturePlan,
    positions: tuple[int, int],
    later: Sequence[Function],
    guess: Function | None,
    runner: Runner,
    key: tuple[int, ...],
) -> Stepped:
    """Between two stored times, from each chain's continuation value at the later one.

    `guess` is the method's localiser at the earlier one, if that is not simply the value one inner step later.
    """
    if len(plan.workload.chunks) > 1 or not runner.remote:
        return _chains(plan, positions, later, guess, runner, key)
    # A graph for each inner step would cost far more than the step.
    seconds = plan.seconds(steps=positions[1] - positions[0] if plan.substeps == 1 else 1)
    return runner.map("sample", key, partial(_chains, plan, positions, later, guess, Serial(), key), [()], seconds)[0]


def _chains(
    plan: QuadraturePlan,
    positions: tuple[int, int],
    later: Sequence[Function],
    guess: Function | None,
    runner: Runner,
    key: tuple[int, ...],
) -> Stepped:
    finest, analysis, nodes = plan.chains[-1][0], plan.analysis, len(plan.rule.weights)
    all_times = plan.inner_times[positions[0] * finest : positions[1] * finest + 1]
    smooth_end = all_times[-1] not in analysis.rough_times and all_times[-1] not in analysis.conditions.breaks
    chains: list[Array] = []
    variance = effort = np.zeros(plan.grid.size)
    span = positions[1] - positions[0] if plan.substeps == 1 else 1
    for (each, weight), continuation in zip(plan.chains, later, strict=True):
        count = span * each
        times, nodal = all_times[:: (len(all_times) - 1) // count], None
        linear = count - (not smooth_end) if steps_at_once(plan) else 0
        for inner in reversed(range(linear, count)):
            streams = Streams(plan.settings.seed, (positions[0] + inner // each, len(chains), inner % each))
            step = _InnerStep(plan, float(times[inner]), float(times[inner + 1]), continuation, nodal, streams)
            values, stderr, samples = step.take(None if inner else guess, runner, (*key, len(chains), inner))
            continuation, nodal = plan.fit(values, step.start) if inner else continuation, values
            share = plan.first_leaf_share if step.end == analysis.problem.horizon else 1
            variance, effort = variance + (weight * stderr) ** 2, effort + nodes + share * (samples - nodes)
        if linear:
            values, samples = linear_steps(plan, times[: linear + 1], continuation), np.full(len(effort), float(nodes))
            effort = effort + linear * nodes
        chains.append(values)
    return Stepped(np.array(chains), np.sqrt(variance), samples, effort / (span * plan.workload.inner_steps))


@dataclass(frozen=True)
class _InnerStep:
    plan: QuadraturePlan
    start: float
    end: float
    continuation: Function
    nodal: Array | None
    """Its values at the grid's points, if they are at hand."""
    streams: Streams

    def take(self, guess: Function | None, runner: Runner, key: tuple[int, ...]) -> tuple[Array, Array, Array]:
        plan, analysis, duration = self.plan, self.plan.analysis, self.end - self.start
        conditions, x, rough = analysis.conditions, plan.grid.points, self.end in analysis.rough_times
        instant = min(INSTANT * analysis.problem.horizon, duration / 4)
        paths = plan.paths.for_step(duration)
        later = conditions.before(self.end, self.continuation)
        level = gradient = fields = None
        if not analysis.discounts_only:
            level = later(x) if self.nodal is None else conditions.between_obstacles(self.end, x, self.nodal)
            gradient = self._gradient(later, level, paths)
            fields = self._fields(later, level, gradient and gradient.central, self.end - instant, rough)
            if guess is not None:
                level = guess(x)
                gradient = self._gradient(guess, level, paths)
        integrator = plan.integrator(paths, self.start, self.end, self.streams)
        step = Quadrature(
            self.start,
            duration,
            self.start + instant,
            paths,
            analysis.driver,
            self._images(fields or partial(_alone, later)),
            analysis.plain_rate,
            fields is None,
            analysis.faces,
            integrator,
            analysis.size,
            analysis.stiff,
            analysis.penalised,
        )
        targets = plan.noise_targets(self.start) if rough else plan.targets
        central, spread = gradient or (None, None)
        roots, load = Roots(plan.point_numbers, x, level, central, spread, targets), plan.workload
        if len(load.chunks) == 1:
            rows = step(roots)
        else:
            parts = runner.map("sample", key, step, [(roots.only(chunk),) for chunk in load.chunks], load.chunk_seconds)
            rows = load.joined(parts)
        if analysis.faces:
            rows[0] = impose(
                conditions, analysis.faces, plan.grid, conditions.side(self.start, 1), rows[0], rows[3:], rough
            )
        return rows[0], rows[1], rows[2]

    def _images(self, fields: Callable[[Array], Array]) -> Images:
        analysis = self.plan.analysis
        return Images(
            analysis.conditions, analysis.faces, self.plan.grid.box, analysis.conditions.side(self.end, -1), fields
        )

    def _gradient(self, function: Function, level: Array, paths: Paths) -> Gradient | None:
        """At the grid's points, where the function has that level, if the driver needs it."""
        analysis, grid, duration = self.plan.analysis, self.plan.grid, self.end - self.start
        if not analysis.driver.uses_gradient:
            return None
        images = self._images(partial(_alone, function))
        volatility = paths.dynamics.spread(self.start + duration / 2, grid.points)
        return Differences(analysis, grid, self.start, duration, volatility)(lambda x: images(x)[0], level)

    def _fields(self, later: Function, level: Array, gradient: Array | None, t: float, rough: bool) -> Function | None:
        """The rows that `Quadrature` takes at its leaves, or None if the step is plain.

        The driver's values are interpolated, which keeps a stiff one from amplifying the error of φ's interpolant.
        """
        analysis, grid = self.plan.analysis, self.plan.grid
        source = analysis.driver.finite(t, grid.points, level, gradient) - analysis.plain_rate * level
        steady = gradient is None and "t" not in analysis.driver.uses
        if (
            steady
            and not analysis.nonlinearity
            and np.abs(source).max() <= _NEGLIGIBLE * abs(analysis.plain_rate) * analysis.size
        ):
            return None
        fit = partial(self.plan.fit, t=self.end)
        slopes = () if gradient is None else tuple(map(fit, gradient))
        if rough:
            direct = partial(_direct_source, analysis.driver.finite, analysis.plain_rate, t, grid.box)
            return partial(_rough_fields, together((later, *slopes)), direct)
        if self.end in analysis.conditions.breaks:
            return together((later, fit(source), *slopes))
        fields = together((self.continuation, fit(source), *slopes))
        return partial(_constrained_fields, fields, analysis.conditions, self.end)


def _alone(function: Function, x: Array) -> Array:
    values = function(x)[None]
    return values if values.flags.writeable else values.copy()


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
    """No interpolant could follow the driver across a jump of φ."""
    low, high = box.T.reshape(2, -1, *(1,) * (x.ndim - 1))
    return driver(t, np.clip(x, low, high), y, gradient) - rate * y
