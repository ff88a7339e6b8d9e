"""The survey of a system: one for each equation, which share where paths go and when coefficients break."""

from functools import cached_property
from typing import Self

import numpy as np

from bsde_pipeline.analysis.densities import region_of
from bsde_pipeline.analysis.region import Region, probes
from bsde_pipeline.analysis.scales import scales
from bsde_pipeline.analysis.steadiness import as_solved
from bsde_pipeline.analysis.survey import IN_DOMAIN, Survey
from bsde_pipeline.analysis.timeline import joined
from bsde_pipeline.arrays import Array
from bsde_pipeline.model.system import System
from bsde_pipeline.problem import Problem
from bsde_pipeline.problem.conditions import Face
from bsde_pipeline.problem.settings import Settings, of_each_unknown


def survey_of(problem: Problem, settings: Settings) -> Survey:
    return SystemSurvey(problem, settings) if problem.unknowns else Survey(problem, settings)


class SystemSurvey(Survey):
    """What concerns one driver, one g or one size must be asked of its `parts`.

    Their problems take the other unknowns as frozen, so a solver must evaluate coefficients through `system`.
    """

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem = as_solved(problem)
        self._whole = system = System(self.problem)
        each = of_each_unknown(settings, problem.unknowns)
        self._parts = tuple(self._part(system.alone(own), one) for own, one in enumerate(each))
        first = self._parts[0]
        self.domain, self.fixed_box = first.domain, first.fixed_box
        for own, part in enumerate(self._parts):
            part.extremes = system.extremes(own, probes(self.domain, IN_DOMAIN))
        region = self._joint_region()
        for part in self._parts:
            part.region = region
        for part, found in zip(self._parts, scales(system, first.likely, IN_DOMAIN), strict=True):
            part.scales = found
        self.region, self.timeline = region, joined([part.timeline for part in self._parts], problem.horizon)
        for part in self._parts:
            part.timeline = self.timeline

    def _part(self, problem: Problem, settings: Settings) -> Survey:
        return Survey(problem, settings)

    def _joint_region(self) -> Region:
        return region_of(self._whole, [one for part in self._parts for one in part.extremes], self.domain)

    @property
    def parts(self) -> tuple[Survey, ...]:
        return self._parts

    @property
    def size(self) -> float:
        """The first unknown's, which the `units` refer to."""
        return self._parts[0].size

    @cached_property
    def faces(self) -> tuple[Face, ...]:
        """The first unknown's. The others have theirs in the same places."""
        return self._parts[0].faces

    @cached_property
    def volatilities(self) -> Array:
        return np.max([part.volatilities for part in self._parts], axis=0)

    @cached_property
    def rough_times(self) -> frozenset[float]:
        return frozenset().union(*(part.rough_times for part in self._parts))

    @property
    def rough_terminal(self) -> bool:
        return any(part.rough_terminal for part in self._parts)

    def within(self, region: Region) -> Self:
        other = super().within(region)
        other._parts = tuple(part.within(region) for part in self._parts)
        return other

    @property
    def discontinuous_obstacle(self) -> bool:
        return any(part.discontinuous_obstacle for part in self._parts)

    def rescanned(self, x: Array, y: Array) -> Self:
        return self
