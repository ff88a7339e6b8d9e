"""What an implicit pass costs, by a model. No clock is read, so a run makes the same choices on any machine."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bsde_pipeline.analysis.survey import Survey
from bsde_pipeline.arrays import fixed_generator
from bsde_pipeline.model.dynamics import Dynamics
from bsde_pipeline.model.search import scan_size
from bsde_pipeline.problem.conditions import Event
from bsde_pipeline.problem.controls import Decision
from bsde_pipeline.steppers.implicit.jumps import rule_for
from bsde_pipeline.steppers.implicit.mesh import ImplicitMesh
from bsde_pipeline.steppers.implicit.terms import discretised, has_fluxes, is_linear, is_mixed, is_steady

_SWEEP_NANOSECONDS, _FORMULA_NANOSECONDS = 6, 15
"""Measured costs at one node: of a sweep along one axis, and of one coefficient's value."""
_MIXED_NANOSECONDS, _UPWIND_NANOSECONDS = 5, 20
"""The same for a mixed derivative, and for upwinding along one axis."""
_PROBES = 128
_BLOCK_NANOSECONDS, _TAP_NANOSECONDS = 1.0, 6
"""The same for each of the m³ operations of a coupling, and for reading u where one mark of a jump lands."""
_AVERAGING_VALUES = 10
"""Of rough data, for each node and axis."""
_SEARCH_VALUES = 10
"""What choosing the controls costs beyond its scan, in values of a coefficient."""
_FLUX_VALUES, _WALL_VALUES = 8, 4
"""The same for the fluxes along one axis, and for extending u beyond a wall."""
_CYCLE_SWEEPS, _USUAL_CYCLES, _SETTLING_SECONDS = 25, 40, 0.05
"""For a steady state: what one iteration of multigrid costs in sweeps, their number, and the march that comes first."""
_CALL_SECONDS = 2e-5
"""What such a value costs however few the nodes."""
_STORING_SECONDS = 3e-4
_USUAL_SWEEPS = 4


def too_dear_to_average(events: Sequence[Event], dimension: int) -> bool:
    """So are the values before these events in several dimensions, if each takes a search."""
    decisions = (event.decision for event in events if event.decision)
    return dimension > 1 and any(one.is_free for decision in decisions for one in decision.controls)


@dataclass(frozen=True, eq=False)
class LevelCost:
    analysis: Survey
    mesh: ImplicitMesh

    @cached_property
    def _evaluations(self) -> int:
        """About how many coefficients a step evaluates."""
        total, system, d = 0, self.analysis.system, self.analysis.problem.dimension
        for own, problem in enumerate(map(discretised, system.equations)):
            per_tangent = 2 + max(len(system.reads[own]), 1) + 4 * d * (own in system.steep)
            conditions = [problem.obstacle, problem.upper_obstacle, *(face.function for face in problem.boundary)]
            linear = is_linear(problem.driver) and not (system.problem.unknowns or problem.jumps or problem.feedback)
            if has_fluxes(problem) and (terms := problem.transport):
                linear &= not (terms.obstruction or terms.is_skewed)
            per_tangent += 2 * len(problem.jumps) + _FLUX_VALUES * d * has_fluxes(problem)
            per_tangent += _SEARCH_VALUES * bool(problem.feedback)
            total += 3 * per_tangent if not linear else 0 if is_steady(problem.driver) else per_tangent
            total += 3 * d * (not is_steady(problem.drift, problem.diffusion)) + 2 * (not is_steady(*conditions))
            total += _WALL_VALUES * (bool(problem.inside) + 3 * (not is_steady(problem.inside)))
        return 2 * total

    @cached_property
    def marks(self) -> int:
        """The landings of all jumps from one node."""
        jumps = (jump for equation in self.analysis.system.equations for jump in equation.jumps)
        return sum(len(rule_for(jump, self.mesh.cells)[1]) for jump in jumps)

    @cached_property
    def _extra_nanoseconds(self) -> float:
        """What mixed derivatives and upwinding add to a sweep of the first unknown, at an average node."""
        problem, knots, family = self.analysis.parts[0].problem, self.mesh.grid.knots, self.mesh.family
        rng, t = fixed_generator(), problem.horizon / 2
        cells = [row[rng.integers(len(row) - 1, size=_PROBES) + np.arange(2)[:, None]] for row in knots]
        x, widths = np.mean(cells, axis=1), np.ptp(cells, axis=1) * self.mesh.scale / family.scales[0]
        upwinded = np.abs(problem.drift(t, x)) * widths > Dynamics(problem).volatility(problem.diffusion(t, x), 1) ** 2
        return (
            math.comb(len(x), 2) * is_mixed(problem) * _MIXED_NANOSECONDS
            + upwinded.sum() / _PROBES * _UPWIND_NANOSECONDS
        )

    def _scanned(self, decision: Decision | None) -> int:
        return math.prod(scan_size(decision, self.mesh.family.density)) if decision else 0

    def step_seconds(self, effort: float | None) -> float:
        """Of one stored step, if each of its inner steps takes `effort` sweeps."""
        analysis, grid = self.analysis, self.mesh.grid
        effort = (effort or _USUAL_CYCLES) * _CYCLE_SWEEPS if analysis.problem.frame.steady else effort or _USUAL_SWEEPS
        m, d, equations = len(analysis.parts), len(grid.box), analysis.system.equations
        per_sweep = d * (m * _SWEEP_NANOSECONDS + (m > 1) * m**3 * _BLOCK_NANOSECONDS) + self.marks * _TAP_NANOSECONDS
        per_sweep += m * self._extra_nanoseconds
        per_sweep += sum(self._scanned(equation.decision) for equation in equations) * _FORMULA_NANOSECONDS / min(d, 2)
        if analysis.problem.frame.steady:
            return 1e-9 * grid.size * effort * (m * d * _SWEEP_NANOSECONDS + per_sweep / 5) + _SETTLING_SECONDS
        # Sweeps beyond the usual mean more iterations, and each of those evaluates the drivers.
        evaluations = self._evaluations * max(effort / _USUAL_SWEEPS / min(d, 2), 1)
        per_node = 1e-9 * (effort * per_sweep + evaluations * _FORMULA_NANOSECONDS)
        rough = m * len(analysis.rough_times) / self.mesh.steps
        reading = _FORMULA_NANOSECONDS + grid.terms * grid.term_nanoseconds * (len(analysis.rough_times) > 1)
        reading *= (
            max((_SEARCH_VALUES * self._scanned(event.decision) for event in equations[0].events), default=0) or 1
        )
        reading /= _AVERAGING_VALUES * d if too_dear_to_average(equations[0].events, d) else 1
        averaging = rough * (_AVERAGING_VALUES * d * (1e-9 * grid.size * reading + _AVERAGING_VALUES * _CALL_SECONDS))
        return self.mesh.inner * (grid.size * per_node + evaluations * _CALL_SECONDS) + averaging + _STORING_SECONDS
