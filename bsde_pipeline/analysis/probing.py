"""What methods that follow paths need to know beyond the survey: the paths' structure, and what limits their steps."""

import math
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from bsde_pipeline.analysis.checks import check_conditions, check_finite, grid_probes
from bsde_pipeline.analysis.coupling import coupling_rate, feeds, gradient_slopes, wave_speeds
from bsde_pipeline.analysis.region import LIKELY, Region, closed_boundaries, confined, explore, probes, stiffness
from bsde_pipeline.analysis.roughness import (
    Roughness,
    roughest,
    roughness,
    with_knots,
)
from bsde_pipeline.analysis.steering import steered, steps_for_steering
from bsde_pipeline.analysis.structure import recognise
from bsde_pipeline.analysis.survey import IN_DOMAIN, Survey
from bsde_pipeline.analysis.systems import SystemSurvey
from bsde_pipeline.arrays import Array, fixed_generator
from bsde_pipeline.errors import InputError
from bsde_pipeline.model.dynamics import Dynamics
from bsde_pipeline.model.system import System
from bsde_pipeline.problem import Problem, payoff
from bsde_pipeline.problem.settings import Settings

_LEAST_REACH = 4
"""In standard deviations. A coefficient must exist at least this far out."""
_STIFF = 8
"""For a rate in y times the horizon. Beyond it, the first steps could not follow that rate."""
_NEAR_SPAN = 0.75
"""A kink within this many spans of their middle may be met, since the span is only a guess."""
_WAVE_MARGIN = 0.25
"""Per standard deviation, as a share of the way that a wave travels, whose speed is only a guess."""


def analyse(subject: Problem | Survey, settings: Settings) -> "Analysis":
    """A coefficient that does not exist where paths go is refused here."""
    if isinstance(subject, Analysis):
        return subject
    problem = subject if isinstance(subject, Problem) else subject.problem
    analysis = (SystemAnalysis if problem.unknowns else Analysis)(problem, settings)
    for part in analysis.parts:
        check_conditions(part.problem, analysis.region.box(_LEAST_REACH))
    return analysis


def is_stiff(survey: Survey) -> bool:
    """Whether ∂f/∂y varies by much more than one over the horizon, or pulls u to a balance as fast."""
    scales = survey.scales
    return max(scales.nonlinearity, 0 if scales.discounts_only else scales.decay) * survey.problem.horizon > _STIFF


class Analysis(Survey):
    @property
    def parts(self) -> tuple["Analysis", ...]:
        return cast("tuple[Analysis, ...]", super().parts)

    @cached_property
    def region(self) -> Region:
        """From pilot paths."""
        problem = self.problem
        region = explore(Dynamics(problem), self.domain)
        for twin in steered(problem, self.domain) if self.driver.uses_gradient else ():
            region = region.joined(explore(Dynamics(twin), self.domain))
        return self._where_finite(region)

    def _where_finite(self, region: Region) -> Region:
        """Less the far boxes in which a coefficient does not exist."""
        mend = "Paths from the domain go there. Make it finite there, or keep them out with solver.grid.box."
        for level in reversed(range(len(region.boxes))):
            try:
                for part in self.parts:
                    check_finite(part.problem, grid_probes(region.boxes[level]), mend)
            except InputError:
                if self.fixed_box is None and level <= _LEAST_REACH:
                    raise
            else:
                return replace(region, boxes=region.boxes[: level + 1])
        assert self.fixed_box is not None
        return replace(region, boxes=self.fixed_box[None])

    @cached_property
    def dynamics(self) -> Dynamics:
        """Held within the region but free to overshoot a face, and with the structure that its coefficients show."""
        problem, region = self.problem, self.region
        dynamics = confined(Dynamics(problem, edges=region.edges), region.boundaries, region.boxes[-1])
        assert dynamics.limits is not None
        limits, roots = dynamics.limits.copy(), dynamics.root_boundaries
        if self.fixed_box is not None:
            limits = np.sort(np.hstack([limits, self.fixed_box]), axis=1)[:, [0, -1]]
            roots = tuple(root for root in roots if limits[root] == dynamics.limits[root])
        support = np.tile([-np.inf, np.inf], (problem.dimension, 1))
        for face in problem.boundary:
            support[face.axis, face.side] = face.position
        for face in self.faces:
            if (face.axis, face.side) not in roots:
                limits[face.axis, face.side] = face.outward * np.inf
        held = replace(dynamics, limits=limits, root_boundaries=roots, support=support if problem.boundary else None)
        x = np.hstack([probes(box, 1024) for box in (self.domain, region.box(2), region.box(5))])
        return recognise(held, problem.horizon * fixed_generator().random(x.shape[1:]), x, self.timeline.paths)

    @cached_property
    def source(self) -> Roughness:
        """Of the driver, as a function of x."""
        level = np.median(self.scales.levels[0], keepdims=True)
        found = self.roughness(lambda x: self.driver(self.problem.horizon / 2, x, level))
        return with_knots(roughest([found, *self.rough_sources]), self.problem.driver, self.region.box(LIKELY))

    @cached_property
    def features(self) -> tuple[tuple[float, ...], ...]:
        """For each axis, where kinks, discontinuities and layers lie across it."""
        scanned = (self.source, *self.payoffs)
        places = [{x for found in scanned for x in found.places[axis]} for axis in range(len(self.domain))]
        for axis, side in self.dynamics.root_boundaries if "z" in self.driver.uses else ():
            places[axis].add(float(self.region.boundaries.position[axis, side]))
        return tuple(tuple(sorted(own)) for own in places)

    @cached_property
    def narrowest(self) -> float:
        """The narrowest spike of g or of an event, as the root of the time that the noise takes to cross it."""
        return float(np.min([found.narrowest / self.typical_volatility for found in self.payoffs]))

    @cached_property
    def rough_driver(self) -> bool:
        """Whether f has a kink or a discontinuity that the solution may meet."""
        middle, span = np.mean(self.scales.span), np.ptp(self.scales.span)
        met = any(abs(kink - middle) <= _NEAR_SPAN * span for kink in self.kinks.fixed)
        return met or self.kinks.moving or self.source.rough

    @property
    def discontinuous_data(self) -> bool:
        """Whether g, an obstacle, an event or the driver is discontinuous in x."""
        return any(found.discontinuous for part in self.parts for found in (part.source, *part.payoffs))

    @cached_property
    def discontinuous_coefficients(self) -> bool:
        """Whether the drift or σ is discontinuous in x, or the driver in x or y."""
        problem, box = self.problem, self.region.box(LIKELY)
        inner = box + np.diff(box) * [1e-3, -1e-3] * self.region.boundaries.singular
        varying = [] if self.dynamics.affine else [one for one in (problem.drift, problem.diffusion) if "x" in one.uses]
        of_paths = any(roughness(snapshot, inner).discontinuous for one in varying for snapshot in self.snapshots(one))
        return of_paths or self.kinks.discontinuous or self.source.discontinuous

    @cached_property
    def drift_rate(self) -> float:
        """The drift's largest rate of change in the box, which limits a path's step."""
        return stiffness(self.dynamics, self.region.box(5))[0]

    @property
    def nonlinearity(self) -> float:
        """How much a driver's slope in its own unknown varies."""
        return max(part.scales.nonlinearity for part in self.parts)

    @property
    def coupled(self) -> bool:
        """Whether it is a system or has jumps."""
        return bool(self.problem.unknowns or self.problem.jumps)

    @cached_property
    def coupling_rate(self) -> float:
        """At which the unknowns feed each other and jumps come, over the values that they may take."""
        if not self.coupled:
            return 0.0
        levels = np.array([part.scales.levels for part in self.parts])
        t = self.problem.horizon * np.linspace(1, 0, 2 * levels.shape[1] + 1)[1::2, None]
        return coupling_rate(feeds(self.system, t, self.parts[0].likely[:, None], levels, self.sizes))

    @cached_property
    def least_steps(self) -> int:
        """Over the horizon, for a step not to span the domain between two faces nor to outrun the drift that z adds."""
        faces, volatility = self.faces, self.volatilities.max(axis=(1, 2))
        between = [face.axis for face in faces if face.side and any(other[:2] == (face.axis, 0) for other in faces)]
        crossings: Array = self.problem.horizon * (2 * volatility / np.diff(self.domain)[:, 0])[between] ** 2
        steering = steps_for_steering(self.problem, self.likely) if self.driver.uses_gradient else 0
        return max(math.ceil(crossings.max(initial=0)), steering)


class SystemAnalysis(SystemSurvey, Analysis):
    """What a grid and its steps must allow for in any of the equations. `dynamics` are those of the first."""

    @property
    def parts(self) -> tuple[Analysis, ...]:
        return cast("tuple[Analysis, ...]", self._parts)

    def _part(self, problem: Problem, settings: Settings) -> Survey:
        return Analysis(problem, settings)

    def _joint_region(self) -> Region:
        """Widened by the way that waves travel, since no path follows those."""
        region, system, horizon = super()._joint_region(), System(self.problem), self.problem.horizon
        x, widths = probes(self.domain, IN_DOMAIN), np.diff(self.domain)
        y = np.array([payoff(equation, x) for equation in system.equations])
        sizes = [float(np.abs(row).max()) or 1.0 for row in y]
        secants = {number: (0 * x, sizes[number] / widths) for number in system.steep}
        slopes = gradient_slopes(system, horizon / 2, x, y, sizes, secants)
        ways = np.outer(wave_speeds(slopes, len(y), len(x)) * horizon, [-1, 1])
        boxes = region.boxes + ways * (1 + _WAVE_MARGIN * np.arange(len(region.boxes)))[:, None, None]
        limits = region.boundaries.position
        return self._where_finite(replace(region, boxes=np.clip(boxes, limits[:, :1], limits[:, 1:])))

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        parts, shared = self.parts, self.region.boundaries
        for part in parts:  # One unknown's σ may vanish like a square root where another's does not.
            root = shared.root & closed_boundaries(Dynamics(part.problem), self.domain).root
            part.region = replace(self.region, boundaries=shared._replace(root=root))
        self.dynamics = parts[0].dynamics
        by_axis = zip(*(part.features for part in parts), strict=True)
        self.features = tuple(tuple(sorted({place for own in places for place in own})) for places in by_axis)
        self.narrowest, self.rough_driver = min(p.narrowest for p in parts), any(p.rough_driver for p in parts)
        self.drift_rate, self.least_steps = max(p.drift_rate for p in parts), max(p.least_steps for p in parts)
