"""What one step and one whole pass yield."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from bsde_pipeline.accuracy.bar import NOISE_MARGIN
from bsde_pipeline.arrays import Array, root_mean_square
from bsde_pipeline.control.plan import Plan
from bsde_pipeline.control.quadrature_plan import QuadraturePlan
from bsde_pipeline.errors import NonFiniteError
from bsde_pipeline.grids import together
from bsde_pipeline.grids.full import measured_knots
from bsde_pipeline.grids.refinement import significant_surpluses
from bsde_pipeline.grids.roughness import roughness
from bsde_pipeline.steppers.branching.mesh import controlled

_CAP_MATTERS = 2
"""In standard deviations. Further out, a point that misses the solver's own target does no harm."""
_ROUNDING = 1e-13
_SETTLED = 1e-8
"""As a share of the size: a change between sweeps that no longer counts, where there is no noise to hide it."""


class Slice(NamedTuple):
    """The solution at one time. Arrays run over the grid points."""

    u: Array
    stderr: Array
    """The Monte Carlo error of this step alone."""
    samples: Array
    capped: Array
    """1 where sampling stopped at the cap, short of its target."""
    truncated: Array
    """How much the truncation at M took off."""
    effort: Array
    """Particles simulated."""
    replicates: Array
    """Shape (k, points): draws of the Monte Carlo error built up since time T. k is 0 if it is not tracked."""
    continuation: Array
    """The value just after any event at this time."""
    chains: Array
    """Shape (k, points): what each chain of a pass by quadrature goes on from. k is 0 for trees."""


@dataclass
class Outcome:
    """A pass's values at time 0 and its running totals."""

    u: Array = field(default_factory=lambda: np.empty(0))
    continuation: Array = field(default_factory=lambda: np.empty(0))
    replicates: Array = field(default_factory=lambda: np.empty(0))
    surpluses: Array = field(default_factory=lambda: np.empty(0))
    """On an adaptive grid, each point's largest surplus over time that noise cannot explain."""
    roughness: Array = field(default_factory=lambda: np.zeros(1))
    """On a full grid, for each knot of each axis in turn, about its share in the error of interpolation."""
    steps: int = 0
    effort: float = 0.0
    """Summed over steps, of the mean over points."""
    variance: float = 0.0
    """Of the noise in u(0, ·) that no error replicates hold."""
    extremes: Array = field(default_factory=lambda: np.empty((0, 2)))
    """The grid point and the value, at each step, of the least and of the greatest u where paths are likely to go."""
    profile: Array = field(default_factory=lambda: np.empty(0))
    """A row for each stored time before the horizon, from 0 on: the time, and u just after it at the watched points."""
    chains: Array = field(default_factory=lambda: np.empty(0))
    chain_profiles: Array = field(default_factory=lambda: np.empty(0))
    """If the pass lends its chains: each one's continuation value, and its profile as (times, chains, points)."""
    capped: int = 0
    worst_stderr: float = 0.0
    """Among the capped points, which count only where paths are likely to go."""
    truncated: int = 0
    truncation: float = 0.0
    """Summed over steps, of the largest amount taken off, weighted by the chance to get there."""
    changes: list[float] = field(default_factory=list)
    """For each sweep after the first, its largest change from the one before."""
    noises: list[float] = field(default_factory=list)
    """For the same sweeps, the largest change that Monte Carlo noise explains."""

    @property
    def mean_effort(self) -> float:
        return self.effort / max(self.steps, 1)

    @property
    def settled(self) -> bool:
        return bool(self.changes) and self.changes[-1] <= self.noises[-1]

    def noise(self, replicates: Sequence[Array]) -> Array:
        """The standard deviation of the Monte Carlo error, given the error replicates at some points."""
        return root_mean_square(np.array(replicates)) if len(replicates) else np.sqrt([self.variance])

    def begin_sweep(self, sweep: int) -> None:
        self.capped, self.worst_stderr, self.truncated, self.truncation = 0, 0.0, 0, 0.0
        self.surpluses, self.variance, self.profile = np.empty(0), 0.0, np.empty(0)
        if sweep:
            self.changes.append(0.0)
            self.noises.append(0.0)

    def add(self, plan: Plan, t: float, new: Slice, earlier_sweep: Slice | None) -> None:
        self.u, self.continuation, self.replicates = new.u, new.continuation, new.replicates
        self.variance += plan.noise_at_start(t, new.stderr)
        self.steps += 1
        if controlled(plan.settings):
            row = np.append(t, plan.analysis.conditions.after(t, plan.grid.fit(new.continuation), plan.watched))
            self.profile = np.append(row, self.profile).reshape(-1, len(row))
        if isinstance(plan, QuadraturePlan) and plan.lends_chains and not plan.discretisation.trial:
            self._add_chains(plan, t, new.chains)
        self.effort += float(new.effort.sum()) / len(new.effort)
        if not plan.discretisation.trial:
            likely = np.flatnonzero(plan.out_to(_CAP_MATTERS))
            reached = likely[[new.u[likely].argmin(), new.u[likely].argmax()]]
            self.extremes = np.concatenate([self.extremes, np.transpose([reached, new.u[reached]])])
        if new.capped.any():
            capped = (new.capped > 0) & (plan.out_to(_CAP_MATTERS) | (plan.settings.sampling.stderr is not None))
            self.capped += int(capped.sum())
            self.worst_stderr = max(self.worst_stderr, float(new.stderr[capped].max(initial=0)))
        if plan.settings.bound is not None:
            self.truncated += int(np.count_nonzero(new.truncated))
            self.truncation += float((new.truncated * plan.relevance**2).max())
        if earlier_sweep is not None:
            near = plan.out_to(0)
            noise = (
                NOISE_MARGIN * math.sqrt(2) * self.noise(list(new.replicates[:, near])).max()
                + _ROUNDING * np.abs(new.u[near]).max()
                + (0 if plan.tracks_noise else plan.discretisation.stderr or _SETTLED * plan.analysis.size)
            )
            self.changes[-1] = max(self.changes[-1], float(np.abs(new.u - earlier_sweep.u)[near].max()))
            self.noises[-1] = max(self.noises[-1], float(noise))
        if not plan.discretisation.trial and plan.grid.knots is not None:
            self.roughness = self.roughness + roughness(
                measured_knots(plan.grid), new.continuation, plan.interpolation_weights(t)
            )
        if plan.settings.grid.refine and not plan.discretisation.trial:
            sizes = (
                significant_surpluses(
                    plan.sparse_grid, new.u, new.replicates if plan.tracks_noise else new.stderr[None]
                )
                * plan.relevance
            )
            self.surpluses = np.maximum(self.surpluses, sizes) if len(self.surpluses) else sizes

    def _add_chains(self, plan: Plan, t: float, chains: Array) -> None:
        conditions = plan.analysis.conditions
        self.chains = np.array(
            [conditions.constrained(conditions.side(t, 1), plan.grid.points, each) for each in chains]
        )
        rows = together([*map(plan.grid.fit, self.chains)])(plan.watched)
        self.chain_profiles = np.append(rows, self.chain_profiles).reshape(-1, *rows.shape)


Result = Outcome | NonFiniteError
