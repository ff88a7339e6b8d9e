"""The local polynomials that a pass takes for the driver, and the paper's bounds for them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bsde_pipeline.analysis.region import probes
from bsde_pipeline.analysis.survey import Survey
from bsde_pipeline.arrays import Array, fixed_generator
from bsde_pipeline.problem import field_of
from bsde_pipeline.problem.finite import Checked
from bsde_pipeline.problem.settings import Settings
from bsde_pipeline.steppers.branching.growth import SafeStep, coefficient_bound, safe_step
from bsde_pipeline.steppers.branching.pieces import Partition, partition
from bsde_pipeline.steppers.branching.polynomials import (
    FittedPolynomials,
    LocalDriver,
    SidedPolynomials,
    WrittenPolynomials,
)
from bsde_pipeline.steppers.branching.sampling import SAMPLINGS

NARROWEST = 1e-3
"""The least range of y to fit on, as a share of the solution's size. On less, high coefficients would be rounding."""


@dataclass(frozen=True)
class Localisation:
    analysis: Survey
    settings: Settings
    pieces: int
    fitted: bool
    """Whether to pass over pieces that the user wrote out."""

    @property
    def breakpoints(self) -> tuple[float, ...]:
        given = self.settings.polynomials.breakpoints
        return self.analysis.kinks.fixed if given is None else given

    @cached_property
    def written(self) -> WrittenPolynomials | None:
        pieces, cuts = self.settings.polynomials.coefficients, self.settings.polynomials.breakpoints or (0.0,)
        if pieces is None or self.fitted:
            return None
        name, problem = "solver.polynomials.coefficients", self.analysis.problem
        rows = tuple(tuple(Checked(name, field_of(problem, name, entry)) for entry in row) for row in pieces)
        margin = (cuts[-1] - cuts[0]) or NARROWEST * self.analysis.size
        edges = np.array([cuts[0] - margin, *cuts[: len(rows) - 1], cuts[-1] + margin])
        return WrittenPolynomials(rows, Partition(edges))

    @property
    def degree(self) -> int:
        return (
            self.written.degree
            if self.written
            else self.settings.polynomials.degree or SAMPLINGS[self.settings.estimator].degree
        )

    def polynomials(self, core: tuple[float, float], whole: tuple[float, float]) -> LocalDriver:
        """For a localiser whose likely values are `core` and whose range is `whole`."""
        if self.written is not None:
            return self.written
        given, pieces = self.settings.polynomials, partition(core, whole, self.pieces, self.breakpoints)
        free = (
            SAMPLINGS[self.settings.estimator].takes_sided_polynomials
            and given.pieces is None
            and given.breakpoints is None
        )
        kind = SidedPolynomials if free and self.analysis.kinks.moving else FittedPolynomials
        return kind(self.analysis.driver, pieces, self.degree, self.analysis.problem.dimension)

    def following(self, levels: Array, likely: Array, x: Array, start: float, end: float) -> LocalDriver:
        """For a step whose localiser has these `levels`, of shape (times, points), at the points x.

        The pieces span its range where paths are `likely` to go, so they follow the solution.
        """
        analysis, low, high = self.analysis, levels[:, likely].min(), levels[:, likely].max()
        # A flat solution has no range. Its pieces cover the way that it moves in a step.
        highest = levels[-1].argmax()
        push = analysis.driver((start + end) / 2, x[:, [highest]], levels[-1, [highest]])
        size = max(abs(low), abs(high))
        least = max(min(float(np.nan_to_num(np.abs(push).max())) * (end - start), size or np.inf), NARROWEST * size)
        least = max(
            least if high - low < 0.1 * size or not size else 0.0, NARROWEST * min(np.ptp(levels), analysis.size)
        )
        margin = max((least or NARROWEST * analysis.size) - (high - low), 0.0) / 2
        core = (low - margin, high + margin)
        return self.polynomials(core, (min(levels.min(), core[0]), max(levels.max(), core[1])))

    def probes(self) -> tuple[LocalDriver, Array, Array, Array]:
        """Typical polynomials, and times, points and levels to try them on."""
        analysis, (low, high) = self.analysis, self.analysis.scales.span
        margin = max(0.0, NARROWEST * analysis.size - (high - low))
        span, rng, x = (low - margin, high + margin), fixed_generator(), probes(analysis.domain, 4096)
        t = analysis.problem.horizon * rng.random(x.shape[1:])
        levels = rng.permutation(np.linspace(span[0], span[1], x.shape[1]))
        exists = np.isfinite(analysis.driver.broadcast(t, x, levels))
        return self.polynomials(span, span), t[exists], x[:, exists], levels[exists]

    @property
    def assumed_bound(self) -> float:
        return self.settings.bound or max(1.0, *map(abs, self.analysis.scales.span))

    @cached_property
    def safe_step(self) -> SafeStep:
        return safe_step(self.assumed_bound, self.degree, coefficient_bound(*self.probes()))

    def in_force(self) -> dict[str, Any]:
        fitted = {"degree": self.degree, "pieces": self.pieces, "breakpoints": list(self.breakpoints)}
        return {} if self.written else fitted | {"coefficients": None}
