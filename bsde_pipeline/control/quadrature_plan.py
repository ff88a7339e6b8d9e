"""A pass whose steps are taken by quadrature: when that is chosen, and its inner steps, chains and rules."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from bsde_pipeline.analysis.probing import Analysis
from bsde_pipeline.arrays import Array, Function
from bsde_pipeline.control.plan import Plan
from bsde_pipeline.control.rough_steps import RoughStepPlan
from bsde_pipeline.errors import InputError
from bsde_pipeline.grids import FullGrid
from bsde_pipeline.grids.times import even_mesh
from bsde_pipeline.model.paths import Paths
from bsde_pipeline.problem.settings import Settings
from bsde_pipeline.steppers.branching.mesh import STEP_MULTIPLE, Discretisation, controlled
from bsde_pipeline.steppers.branching.workload import Workload, particle_seconds
from bsde_pipeline.steppers.quadrature.cubature import Cubature, cubature
from bsde_pipeline.steppers.quadrature.images import layered
from bsde_pipeline.steppers.quadrature.lines import LINE_SAMPLES
from bsde_pipeline.steppers.quadrature.means import Bisection, Gauss, Integrator
from bsde_pipeline.steppers.quadrature.nets import ShiftedNets
from bsde_pipeline.streams import Streams

_MOST_DIMENSIONS = 5
"""Above this, trees serve where they can: a Gauss rule then has as many nodes as they need samples."""
_MOST_STEPS_FOR_PULSES = 512
"""A driver that needs more to resolve its pulses is cheaper with trees, which meet them at random times."""
_MOST_STORED = 64
"""Beyond this many steps, further ones are inner steps, which are not stored."""
TIME_STENCIL, _TIMES_COMPARED = 4, 8
"""The first stored times, which give ∂u/∂t; and the fewest at which a trial stops in all."""
_EVEN_SHARES = 8
"""Among many dates, no stored step is longer than the horizon over this."""
_STEP_SECONDS = 3e-4
"""What an inner step costs however few its points; and as much again for z, for faces and for a stiff driver."""
_LEAF_SHARE = 0.5
"""Of a tree's particle, as measured: leaves share their normals and their cells. Images at faces take that back."""
_NARROWEST_FOR_LINES = 0.01
"""In standard deviations over the horizon. Each line would need hundreds of panels to be sure of a narrower spike."""


def takes_quadrature(analysis: Analysis, settings: Settings) -> bool:
    """Always where trees cannot serve. Otherwise, if the solver is free to choose and the integrands are tame."""
    needs = {
        "a driver that depends on z or grad": analysis.driver.uses_gradient,
        "obstacles, events or boundary conditions": analysis.problem.has_conditions,
        "coefficients that paths can follow to a singularity or to infinity": analysis.outruns_trees,
    }
    for reason in (reason for reason, needed in needs.items() if needed):
        if settings.estimator == "published":
            raise InputError(
                f"solver.estimator: the published estimator is a product of polynomials in y along free paths, so it "
                f'cannot take {reason}. Use "reduced", the default.'
            )
        if settings.polynomials.coefficients is not None:
            raise InputError(f"solver.polynomials.coefficients: written pieces do not go with {reason}. Remove them.")
        return True
    tame = (
        not (analysis.jumpy_paths or analysis.jumpy_driver) and analysis.timeline.driver.steps <= _MOST_STEPS_FOR_PULSES
    )
    return free_to_choose(settings) and tame and analysis.problem.dimension <= _MOST_DIMENSIONS


def free_to_choose(settings: Settings) -> bool:
    """Whether the user has left open how a step is taken."""
    plain = Settings(tolerance=settings.tolerance, budget=settings.budget, seed=settings.seed, grid=settings.grid)
    return settings == plain and not settings.grid.refine


@dataclass(frozen=True)
class QuadraturePlan(RoughStepPlan):
    """A stored step holds `path_steps` inner ones. With extrapolation, each further chain takes twice as many."""

    @property
    def order(self) -> float:
        """Of one chain. Exercise at the inner steps' ends alone misses a value of order h, and so does a penalty."""
        problem = self.analysis.problem
        if self.analysis.jumpy_obstacle:  # It is a barrier, which paths cross and leave again between those ends.
            return 0.5
        return 1 if problem.obstacle or problem.upper_obstacle or self.analysis.penalised else 2

    @cached_property
    def chains(self) -> tuple[tuple[int, float], ...]:
        """For each: its inner steps in a stored one, and its weight in Richardson's extrapolation."""
        weights, extrapolates = np.ones(1), self.order <= 1 or controlled(self.settings)
        for removed in range((self.discretisation.chains - 1) * extrapolates):
            gain = 2 ** (self.order + removed)
            weights = np.convolve(weights, [-1 / (gain - 1), gain / (gain - 1)])
        return tuple((self.discretisation.path_steps * 2**k, each) for k, each in enumerate(weights.tolist()))

    @property
    def chain_weights(self) -> Array:
        return np.array([weight for _, weight in self.chains])

    @property
    def lends_chains(self) -> bool:
        """Whether its chains go their own ways, so that a trial with longer steps would repeat all but one."""
        return len(self.chains) > 1 and self._only_steps_back

    @property
    def _only_steps_back(self) -> bool:
        return self.substeps == 1 and self.settings.method == "A" and self.settings.bound is None

    def extrapolated(self, t: float, chains: Array) -> tuple[Array, Array]:
        """u and the continuation value at a stored time, from each chain's.

        Each chain is constrained first, so that the extrapolation meets the obstacle exactly where all do.
        """
        conditions, points = self.analysis.conditions, self.grid.points
        after = partial(conditions.constrained, conditions.side(t, 1), points)
        continuation = after(np.einsum("c,cp->p", self.chain_weights, [*map(after, chains)]))
        rough = t in self.analysis.rough_times
        return conditions.before(t, self.grid.fit(continuation))(points) if rough else continuation, continuation

    @property
    def total_steps(self) -> int:
        """Of the coarsest chain, over the horizon."""
        return self.discretisation.steps * self.discretisation.path_steps

    @cached_property
    def inner_times(self) -> Array:
        """Those of the finest chain, as many to a stored step as it has inner steps."""
        count = self.substeps * self.chains[-1][0]
        return self.mesh.at(np.arange(self.discretisation.steps * count + 1) / count)

    @property
    def skipped_times(self) -> frozenset[int]:
        """A trial is read at every break, at the times that give ∂u/∂t, and at a few between."""
        chosen = self.discretisation
        if not (chosen.trial and self._only_steps_back):
            return frozenset()
        stride = 2 ** max((chosen.steps // _TIMES_COMPARED).bit_length() - 1, 0)
        skipped = {index for index in range(TIME_STENCIL, chosen.steps) if index % stride}
        return frozenset(skipped - set(itertools.accumulate(self.mesh.counts)))

    @cached_property
    def paths(self) -> Paths:
        return Paths(replace(self.analysis.dynamics, polynomial_draws=True), self.discretisation.path_scheme, 1)

    @cached_property
    def rule(self) -> Cubature:
        """A draw next to a square-root boundary has a variance of degree 8."""
        _, width, areas = self.paths.method
        return cubature(width - areas, areas, bool(self.analysis.dynamics.root_boundaries) and width - areas == 3)

    @cached_property
    def unbiased(self) -> bool:
        """Whether steps read splines whose error does not build up. A plain one's depends on where the rule's nodes
        fall in its cells, which no coarser grid foretells. Beside a kink that each step renews there is no gain."""
        cubic = isinstance(self.grid, FullGrid) and self.grid.interpolation == "cubic"
        return cubic and self.order == 2

    def fit(self, values: Array, t: float) -> Function:
        """The interpolant that a step reads at its end t."""
        if not self.unbiased or t in self.analysis.rough_times:
            return self.grid.fit(values)
        assert isinstance(self.grid, FullGrid)
        return self.grid.fit_unbiased(values)

    def integrator(self, paths: Paths, start: float, end: float, streams: Streams) -> Integrator:
        analysis, chosen = self.analysis, self.discretisation
        if end not in analysis.rough_times:
            return Gauss(self.rule)
        bisection = Bisection(analysis.narrowest / math.sqrt(end - start))
        if paths.method.width == 1:
            return bisection
        first = min(chosen.min_samples, chosen.max_samples)
        shared, last = not chosen.grid.local, start == 0
        return ShiftedNets(
            paths,
            streams,
            first,
            chosen.max_samples,
            shared,
            last,
            analysis.size,
            analysis.jumpy_data,
            bisection if self.takes_lines else None,
        )

    @property
    def takes_lines(self) -> bool:
        """A cap on the samples that the user has set holds for nets alone."""
        broad = self.analysis.narrowest > _NARROWEST_FOR_LINES * math.sqrt(self.analysis.problem.horizon)
        return self.paths.method.width == 2 and self.settings.sampling.max_samples is None and broad

    @property
    def tracks_noise(self) -> bool:
        return False

    @property
    def resumes_from_dataset(self) -> bool:
        return False

    @property
    def takes_polynomials(self) -> bool:
        return False

    @property
    def blurs_time(self) -> bool:
        timeline, steps = self.analysis.timeline, self.discretisation.steps * self.chains[-1][0]
        return timeline.paths.blurred_by(steps) or timeline.driver.blurred_by(steps)

    @property
    def step_parts(self) -> int:
        """How many things a step does whose cost is mostly that of their calls."""
        return 1 + self.analysis.driver.uses_gradient + bool(self.analysis.faces) + self.analysis.stiff

    @cached_property
    def workload(self) -> Workload:
        analysis = self.analysis
        fields = 1 + (not analysis.plain_rate) + analysis.problem.dimension * analysis.driver.uses_gradient
        fields *= self.meets_edge or self.analysis.closed
        fixed = _STEP_SECONDS * self.step_parts
        inner, share = sum(count for count, _ in self.chains), 1 if analysis.faces else _LEAF_SHARE
        return Workload(self.grid, self.paths, len(self.rule.weights), inner, fields, fixed, share)

    @cached_property
    def first_leaf_share(self) -> float:
        """What a leaf at the horizon costs beside a later one, since it reads g and no interpolant."""
        load = self.workload
        if self.analysis.driver.uses_gradient or self.analysis.faces:
            return 1.0
        later = load.particle_share * particle_seconds(self.grid, self.paths, load.interpolants)
        return min(particle_seconds(None, self.paths) / later, 1.0)

    def forecast_effort(self, last: Plan, effort: float) -> float:
        """The Gauss rule's nodes, and the rough steps' further samples, which grow as their target falls."""
        before, after = last.discretisation, self.discretisation
        demand = (
            before.stderr / after.stderr if before.stderr and after.stderr else after.min_samples / before.min_samples
        )
        assert isinstance(last, QuadraturePlan)
        rough = last.rough_samples(effort) * demand
        rough = min(rough, LINE_SAMPLES * len(self.analysis.rough_times)) if last.lines_served(effort) else rough
        return self.workload.effort + rough / self.total_steps

    def rough_samples(self, effort: float) -> float:
        """Those of a point in all the rough steps, given its mean effort in a step."""
        return max(effort - self.workload.effort, 0) * self.total_steps

    def lines_served(self, effort: float) -> bool:
        """Whether no costly nets were needed, in which case a lower target costs hardly more."""
        return self.takes_lines and self.rough_samples(effort) < LINE_SAMPLES * len(self.analysis.rough_times)

    def finer_in_time(self, draft: Discretisation, more_steps: float, more_path_steps: float) -> Discretisation:
        return self.with_total(draft, self.total_steps * more_steps)

    def with_total(self, draft: Discretisation, total: float) -> Discretisation:
        """With at least so many inner steps over the horizon, on a mesh that is graded to suit the draft's grid."""
        analysis, given = self.analysis, self.settings
        horizon, breaks = analysis.problem.horizon, analysis.timeline.breaks
        total = max(total, horizon / given.paths.step if given.paths.step else _stable_steps(analysis, draft))
        if given.steps:
            steps, unit = max(given.steps, len(breaks) + 1), 1
            inner = math.ceil(total / steps - 1e-9)
        else:
            steps, inner, unit = _divided(total, np.diff([0, *breaks, horizon]) / horizon)
        draft = replace(draft, steps=steps, path_steps=inner, mesh=even_mesh(horizon, steps, breaks, unit))
        even = replace(self, discretisation=draft)
        # The last steps leave a narrow error wherever the equation is not smooth, and nothing spreads it out.
        at_start = self.order <= 1 or analysis.rough_driver or analysis.forgetful or bool(layered(analysis.faces))
        # What one long step leaves of a penalty's first gap can stay for good, so short ones must close it.
        kinks, shortest = (even.mesh.ends, 0.0) if analysis.penalised else (analysis.rough_times, even.shortest_step)
        mesh = even.mesh.graded(kinks, shortest, even.chains[-1][0], at_start)
        return replace(draft, mesh=mesh)

    @property
    def shortest_step(self) -> float:
        """After a shorter step, a kink would still be narrower than a cell, and the grid would alias it."""
        if not self.analysis.rough_times:
            return math.inf
        points, times, kinked = self.grid.points, self.cell_times, []
        for axis, places in enumerate(self.analysis.features):
            for place in places:
                gaps = (
                    np.where(self.out_to(0) | (len(points) == 1), 0, self.distance) + np.abs(points[axis] - place) * 1e9
                )
                kinked.append(np.median(times[axis, gaps <= gaps.min() * (1 + 1e-12)]))
        finite = [each for each in kinked if math.isfinite(each)]
        return float(max(finite) if finite else np.median(times[:, self.out_to(0)], axis=1).min())

    def with_longer_steps(self, factor: int) -> Discretisation | None:
        """A trial on every second or fourth of the same inner times, if the mesh allows it."""
        chosen, shared = self.discretisation, math.gcd(self.discretisation.path_steps, factor)
        stride = factor // shared
        if any(count % stride for count in self.mesh.counts):
            return None
        mesh = self.mesh.coarsened(stride)
        return replace(chosen, steps=chosen.steps // stride, path_steps=chosen.path_steps // shared, mesh=mesh)

    def describe(self) -> dict[str, Any]:
        inner = [count for count, _ in self.chains]
        return {"rule": "gauss", "nodes": len(self.rule.weights), "inner_steps": inner}


def _stable_steps(analysis: Analysis, draft: Discretisation) -> float:
    """What the paths and the driver need over the horizon, however loose the tolerance."""
    timeline, horizon = analysis.timeline, analysis.problem.horizon
    explicit = 0 if draft.path_scheme == "exact" else 2 * analysis.drift_rate * horizon
    far = analysis.region.far_steps(draft.grid.reach, horizon)
    return max(explicit, far, analysis.least_steps, timeline.paths.affordable_steps, timeline.driver.affordable_steps)


def _divided(total: float, lengths: Array) -> tuple[int, int, int]:
    """Stored steps, inner steps in each, and the multiple of stored steps in each stretch that lets trials quarter
    them."""
    least = len(lengths) if len(lengths) <= STEP_MULTIPLE else int(np.ceil(_EVEN_SHARES * lengths - 1e-9).sum())
    for inner in (1, 2):
        unit = STEP_MULTIPLE // inner
        if (steps := unit * max(math.ceil(total / STEP_MULTIPLE - 1e-9), least)) <= _MOST_STORED:
            return steps, inner, unit
    inner = STEP_MULTIPLE * math.ceil(total / (STEP_MULTIPLE * max(_MOST_STORED, least)) - 1e-9)
    return max(math.ceil(total / inner - 1e-9), least), inner, 1
