"""How well to take the sampled mean at each grid point, and the noise that this leaves in u(0, ·)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bsde_pipeline.accuracy.bar import NOISE_MARGIN, THREE_DIGITS
from bsde_pipeline.analysis.probing import Analysis
from bsde_pipeline.analysis.region import probes
from bsde_pipeline.arrays import Array, fixed_generator, significant
from bsde_pipeline.grids import fit_rows
from bsde_pipeline.grids.protocol import tensor_points
from bsde_pipeline.steppers.branching.mesh import noise_target
from bsde_pipeline.steppers.branching.path_stepper import PathStepper

EASING = 8
"""Of the noise's target at a stored time from which no step goes on."""

_NOISE_SHARE = 0.3
"""Of what trees may leave. The noise is cheap to cut here, and would blur the trials' orders."""
_SPLINE_DECAY = 0.3
"""A cubic spline feels each further knot this much less."""
_NOISE_DRAWS, _NOISE_PROBES, _UNDERSTATED, _UNDERSTATED_IF_DISCONTINUOUS = 24, 512, 1.2, 2.0
"""A point stops sampling when a few shifts agree, which favours standard errors that are too low by about that.
Across a discontinuity the shifts' errors have heavy tails, and a few of them understate more."""
_NUMBERING_BASE = 108
"""Neighbours along each of five axes then take shifts that are at least four apart."""


def first_target(analysis: Analysis, aim: float) -> float:
    """The standard error of a mean that has full influence on u(0, ·)."""
    return significant(_NOISE_SHARE * noise_target(aim, len(analysis.rough_times)))


@dataclass(frozen=True, eq=False)
class PointNoise:
    """Of a pass on a full grid whose errors are independent between points, and whose steps run to a stretch's end."""

    stepper: PathStepper

    def feeds_start(self, t: float) -> bool:
        """Whether u(0, ·) depends on the values at this stored time."""
        return t in self.stepper.mesh.time.ends

    @cached_property
    def point_numbers(self) -> Array:
        """What picks each point's shifts. Counted from the domain's corner, they stay when the box is cut, so that
        noise cancels between a pass and its trial of the edge."""
        grid = self.stepper.grid
        pairs = zip(grid.knots or (), self.stepper.analysis.domain[:, 0], strict=True)
        offsets = tensor_points(tuple(np.arange(len(knots)) - np.searchsorted(knots, low) for knots, low in pairs))
        return np.einsum("a,ap->p", _NUMBERING_BASE ** np.arange(len(offsets)), offsets.astype(np.int64))

    def _influence(self, t: float) -> Array:
        """About the largest weight that the value at each point and time t has in u(0, x) on the domain."""
        stepper = self.stepper
        return stepper.cell_chances(t).prod(axis=0) * stepper.relevance**2 if t else self._spline_weights**2

    @cached_property
    def _spline_weights(self) -> Array:
        """How much each point's value counts in the interpolant on the domain."""
        stepper = self.stepper
        beyond = [
            np.maximum(np.cumsum(knots >= high) + np.cumsum(knots[::-1] <= low)[::-1] - 1, 0)
            for knots, (low, high) in zip(stepper.grid.knots or (), stepper.analysis.domain, strict=True)
        ]
        return np.maximum(_SPLINE_DECAY ** tensor_points(tuple(beyond)).sum(axis=0), 1e-100)

    def targets(self, t: float) -> Array:
        """For a step to time t. A point with less influence may err more."""
        stepper, target = self.stepper, self.stepper.mesh.stderr or np.inf
        if self.feeds_start(t):
            own = self._influence(0) * (t in stepper.analysis.barred_times)
            eased = target / np.sqrt(np.maximum(self._influence(t), own))
        else:
            eased = EASING * target / np.sqrt(self._influence(0))
        return np.minimum(eased, max(eased.min(), THREE_DIGITS * stepper.analysis.size) / stepper.relevance**2)

    def variance_at_start(self, t: float, stderr: Array) -> float:
        """What a step to time t adds to the variance of u(0, ·)."""
        mesh = self.stepper.mesh
        if not stderr.any() or not self.feeds_start(t):
            return 0.0
        if t == 0 and not mesh.trial:
            return (self._largest_noise(stderr) / NOISE_MARGIN) ** 2
        weighted = self._influence(t) * stderr**2
        return float(min(weighted.max(), (self._influence(t) * weighted).sum()))

    def _largest_noise(self, stderr: Array) -> float:
        """A bound on the interpolant of independent errors. Among many points, one passes three deviations."""
        grid, analysis = self.stepper.grid, self.stepper.analysis
        x = np.hstack([grid.points[:, self.stepper.in_domain], probes(analysis.domain, _NOISE_PROBES)])
        understated = _UNDERSTATED_IF_DISCONTINUOUS if analysis.discontinuous_data else _UNDERSTATED
        draws = understated * stderr * fixed_generator().standard_normal((_NOISE_DRAWS, len(stderr)))
        peaks = np.abs(fit_rows(grid, draws)(x)).max(axis=1)
        return float(peaks.mean() + NOISE_MARGIN * peaks.std(ddof=1))
