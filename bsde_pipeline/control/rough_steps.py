"""The means that start from a kink or a jump: how well each point must take them, and what that leaves at time 0."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bsde_pipeline.accuracy.bar import NOISE_MARGIN, THREE_DIGITS
from bsde_pipeline.analysis.probing import Analysis
from bsde_pipeline.analysis.region import probes
from bsde_pipeline.arrays import Array, fixed_generator, significant
from bsde_pipeline.control.plan import Plan
from bsde_pipeline.grids import together
from bsde_pipeline.grids.protocol import tensor_points
from bsde_pipeline.problem.settings import Settings
from bsde_pipeline.steppers.branching.mesh import noise_target
from bsde_pipeline.steppers.branching.sampling import Targets

_NOISE_SHARE = 0.3
"""Of what trees may leave. The noise is cheap to cut here, and would blur the trials' orders."""
_BISECTION_SHARE = 1e-4
"""Of the tolerance, for each panel. That error is a bias, which no trial sees, and each further digit is cheap."""
_SPLINE_DECAY = 0.3
"""A cubic spline feels each further knot this much less."""
_NOISE_DRAWS, _NOISE_PROBES, _UNDERSTATED, _UNDERSTATED_AT_JUMP = 24, 512, 1.2, 2.0
"""A point stops sampling when a few shifts agree, which favours standard errors that are too low by about that.
Across a jump the shifts' errors have heavy tails, and a few of them understate more."""
_NUMBERING_BASE = 108
"""Neighbours along each of five axes then take shifts that are at least four apart."""
_FIRST_SAMPLES, _SHARED_SAMPLES, _MOST_SAMPLES = 128, 512, 2**19


def first_targets(analysis: Analysis, settings: Settings, aim: float, local_grid: bool) -> Targets:
    given, stderr = settings.sampling, _NOISE_SHARE * noise_target(aim, max(len(analysis.rough_times), 1))
    if local_grid or analysis.problem.dimension == 1:
        return Targets(given.stderr or significant(stderr), _FIRST_SAMPLES, given.max_samples or _MOST_SAMPLES)
    return Targets(given.stderr, _SHARED_SAMPLES, given.max_samples or _MOST_SAMPLES)


@dataclass(frozen=True)
class RoughStepPlan(Plan):
    """A pass whose only noise is that of such steps, with errors that are independent between points."""

    @cached_property
    def point_numbers(self) -> Array:
        """What picks each point's shifts. Counted from the domain's corner, they stay when the box is cut, so that
        noise cancels between a pass and its trial of the edge."""
        if self.grid.knots is None:
            return np.arange(self.grid.size)
        pairs = zip(self.grid.knots, self.analysis.domain[:, 0], strict=True)
        offsets = tensor_points(tuple(np.arange(len(knots)) - np.searchsorted(knots, low) for knots, low in pairs))
        return np.einsum("a,ap->p", _NUMBERING_BASE ** np.arange(len(offsets)), offsets.astype(np.int64))

    def influence(self, t: float) -> Array:
        """About the largest weight that the value at each point and time t has in u(0, x) on the domain."""
        return self.cell_chances(t).prod(axis=0) * self.relevance**2 if t else self.spline_weights**2

    @cached_property
    def spline_weights(self) -> Array:
        """How much each point's value counts in the interpolant on the domain."""
        if not self.discretisation.grid.local:
            return np.ones(self.grid.size)
        beyond = [
            np.maximum(np.cumsum(knots >= high) + np.cumsum(knots[::-1] <= low)[::-1] - 1, 0)
            for knots, (low, high) in zip(self.grid.knots or (), self.analysis.domain, strict=True)
        ]
        return np.maximum(_SPLINE_DECAY ** tensor_points(tuple(beyond)).sum(axis=0), 1e-100)

    def noise_targets(self, t: float) -> Array:
        """For a rough step to time t. Neighbours' errors are independent, so a point with less influence may err
        more."""
        target = self.discretisation.stderr or np.inf
        if self.paths.method.width == 1:
            return self._panel_target / self.relevance**2
        if self.settings.sampling.stderr is not None:
            return self.targets
        eased = self.eased_targets(t, target)
        return np.minimum(eased, max(eased.min(), THREE_DIGITS * self.analysis.size) / self.relevance**2)

    @property
    def _panel_target(self) -> float:
        aim = min(self.settings.tolerance or np.inf, THREE_DIGITS * self.analysis.size)
        return min(self.discretisation.stderr or np.inf, _BISECTION_SHARE * aim)

    @property
    def unseen_error(self) -> float:
        return self._panel_target * len(self.analysis.rough_times) if self.paths.method.width == 1 else 0.0

    def eased_targets(self, t: float, target: float) -> Array:
        return target / np.sqrt(self.influence(t))

    @cached_property
    def targets(self) -> Array:
        return np.full(self.grid.size, self.settings.sampling.stderr or np.inf)

    def noise_at_start(self, t: float, stderr: Array) -> float:
        if not stderr.any():
            return 0.0
        if t == 0 and self.discretisation.grid.local and not self.discretisation.trial:
            return (self._largest_noise(stderr) / NOISE_MARGIN) ** 2
        weighted = self.influence(t) * stderr**2
        return float(min(weighted.max(), (self.influence(t) * weighted).sum()))

    def _largest_noise(self, stderr: Array) -> float:
        """A bound on the interpolant of independent errors. Among many points, one passes three deviations."""
        x = np.hstack([self.grid.points[:, self.in_domain], probes(self.analysis.domain, _NOISE_PROBES)])
        understated = _UNDERSTATED_AT_JUMP if self.analysis.jumpy_data else _UNDERSTATED
        draws = understated * stderr * fixed_generator().standard_normal((_NOISE_DRAWS, len(stderr)))
        peaks = np.abs(together([*map(self.grid.fit, draws)])(x)).max(axis=1)
        return float(peaks.mean() + NOISE_MARGIN * peaks.std(ddof=1))
