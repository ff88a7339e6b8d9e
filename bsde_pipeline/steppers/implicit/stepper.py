"""The implicit stepper. It has order 2 in space and in time, is stable for any step, and costs points times steps.

Under a tolerance it runs a ladder of four levels, and Richardson's rule joins each with the one before.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, Self

import numpy as np

from bsde_pipeline.accuracy.richardson import richardson_weights
from bsde_pipeline.analysis.reach import under_policy
from bsde_pipeline.analysis.survey import Survey
from bsde_pipeline.arrays import Array, Function, Time, within
from bsde_pipeline.grids.stencils import nodal_gradient
from bsde_pipeline.model.conditions import INSTANT
from bsde_pipeline.model.search import Controls
from bsde_pipeline.model.system import part_way
from bsde_pipeline.problem.controls import Control
from bsde_pipeline.problem.formulas.lookup import lookup, pack
from bsde_pipeline.problem.settings import Settings
from bsde_pipeline.protocols.runner import Runner
from bsde_pipeline.steppers.implicit import planning
from bsde_pipeline.steppers.implicit.averaging import averaged
from bsde_pipeline.steppers.implicit.boxes import on_wider_box
from bsde_pipeline.steppers.implicit.contact import contact_error
from bsde_pipeline.steppers.implicit.coupling import Equations
from bsde_pipeline.steppers.implicit.marching import March
from bsde_pipeline.steppers.implicit.mesh import ImplicitMesh
from bsde_pipeline.steppers.implicit.workload import LevelCost, too_dear_to_average
from bsde_pipeline.steppers.interface import ErrorAxis, Fetch, Refusal, SideTask, Stepper, Trials
from bsde_pipeline.steppers.mesh import BOX_EDGE, GRID, Ladder, Level
from bsde_pipeline.steppers.outcome import Outcome
from bsde_pipeline.steppers.schedule import Step
from bsde_pipeline.steppers.slices import Fitted, Slice, with_conditions

CONTROLS = "controls"

_ORDER = 2
_DENSER, _DENSEST = 6, 256
"""The scan over the controls of a trial, beside its pass's; and the most that a pass gets."""
_HOPED_ORDERS = {False: 3.5, True: 2.5}
"""Of an extrapolated result, by whether the mesh has adapted. The first adaptation gains as much as an order."""
_CELLS_FOR_EDGE = 40
"""A level with so many on an axis no longer smears the box's edge inwards, and so may stand for the finer ones."""
_EDGE_RATIO = 10
"""A trial's wider box is left by fewer paths, by at least this factor."""
_SLIGHT_ITERATION, _SLIGHT_AVERAGE = 0.02, 0.001
"""Shares of the tolerance: what iterations may leave over the whole horizon, and what a cut cell's mean may miss."""
_POLICY_TIMES, _LIKELY_ENOUGH, _WELL_USED = 8, 6, 0.75
"""A box is kept if the policy, as so many times show it, brings this share of its points within so many deviations."""
_RETRY_FACTOR = 2.0


@dataclass(frozen=True, eq=False)
class Implicit(Stepper):
    mesh: ImplicitMesh

    name = "implicit"

    @classmethod
    def first(cls, survey: Survey, settings: Settings) -> "Implicit":
        grid = settings.grid
        if grid.kind == "sparse" or grid.level or grid.refine or grid.interpolation == "chebyshev":
            raise Refusal("a Chebyshev grid" if grid.interpolation == "chebyshev" else "a sparse grid")
        if settings.estimator == "published" or settings.polynomials.coefficients is not None:
            raise Refusal("the published estimator" if settings.estimator == "published" else "written polynomials")
        return cls(survey, settings, planning.top(planning.first_family(survey, settings), settings))

    @property
    def method(self) -> str:
        return "A"

    @cached_property
    def levels(self) -> tuple[Level, ...]:
        mesh = self.mesh
        if not mesh.coarser:
            return ()
        scales = mesh.coarser, mesh.scale
        weights = richardson_weights([1 / scale for scale in scales], self._order)
        return tuple(Level(mesh.family.level(scale), weight) for scale, weight in zip(scales, weights, strict=True))

    @property
    def _order(self) -> int:
        """Where a control drives an axis with no noise against an end, as in a store, u is singular along that end."""
        ends = (self.mesh.family.box == self.analysis.domain).any(axis=1)
        return 1 if (self.analysis.steered_speeds * ends).any() else _ORDER

    @cached_property
    def _tolerances(self) -> Array:
        return planning.aims(self.analysis, self.settings)

    @cached_property
    def _inner_times(self) -> Array:
        return self.mesh.time.at(np.arange(self.mesh.steps * self.mesh.inner + 1) / self.mesh.inner)

    @cached_property
    def _equations(self) -> Equations:
        return self._on_knots(self.mesh.grid.knots)

    def _on_knots(self, knots: tuple[Array, ...]) -> Equations:
        family, analysis = self.mesh.family, self.analysis.searching(self.mesh.family.density)
        chances = [family.chances(axis, row) for axis, row in enumerate(knots)]
        slight = _SLIGHT_ITERATION * self._tolerances / analysis.problem.horizon
        cells = min(self.mesh.cells, max(map(len, knots)) - 1)
        return Equations(analysis, knots, chances, self.mesh.scale / family.scales[0], cells, slight)

    @property
    def _steady(self) -> bool:
        return self.analysis.problem.frame.steady

    def _marched(self, index: int, later: Fitted) -> tuple[Array, float]:
        """u at the nodes at one stored time, and the sweeps of each inner step."""
        analysis, equations, inner = self.analysis, self._equations, self.mesh.inner
        horizon, times = analysis.problem.horizon, self._inner_times[index * inner :][inner::-1]
        start, fresh = float(times[-1]), later.time in analysis.rough_times
        u = (
            self._averaged(later, equations)
            if fresh
            else np.array([*map(equations.parts[0].from_grid, later.values.continuation)])
        )
        floor = (
            start + min(INSTANT * horizon, (times[-2] - start) / 4)
            if start in analysis.timeline.breaks
            else analysis.system.side(start, 1)
        )
        march = March(equations, u, floor)
        origin = min(time for time in (horizon, *analysis.timeline.breaks) if time > start)
        march.through(times, origin, fresh or (later.time == horizon and self.mesh.family.graded))
        return march.u, march.sweeps / inner

    def step(self, step: Step, fetch: Fetch, runner: Runner, side_task: SideTask | None) -> Slice:
        analysis, equations, later = self.analysis, self._equations, fetch(step.terminal)
        start, first = float(self._inner_times[step.slot.time * self.mesh.inner]), equations.parts[0]
        if self._steady:
            from bsde_pipeline.steppers.implicit.settling import coarsenings, steady_state

            meshes = [*map(self._on_knots, coarsenings(self.mesh.grid.knots)), equations]
            u, effort = steady_state(meshes, partial(self._averaged, later))
        else:
            u, effort = self._marched(step.slot.time, later)
        for part in equations.parts:
            if part.fluxes:
                part.fluxes.check(start, u, (part.solver.relevance == 1) & (part.wall.inside if part.wall else True))
        values = np.array([*map(first.to_grid, u)])
        found = Slice(values, values, effort=np.full((1, 1), effort))
        if any(part.obstacles for part in analysis.parts):
            found = found._replace(push=np.array([first.to_grid(part.solver.push) for part in equations.parts]))
        if start in analysis.rough_times or equations.walled:
            found = found._replace(u=with_conditions(analysis, self.grid, start, values))
        if not start:  # Its arrays are large, and a finished pass is kept until the run ends.
            del vars(self)["_equations"]
        return found

    def _averaged(self, later: Fitted, equations: Equations) -> Array:
        """At the nodes. Along an axis with no noise a discontinuity stays sharp, and averaging would only smear it,
        unless its mass is to be right."""
        later = replace(later, analysis=equations.survey) if self.mesh.family.density > 1 else later
        searched, found = too_dear_to_average(self.analysis.system.dates.get(later.time, []), len(self.grid.box)), []
        for part, function, tolerance in zip(equations.parts, later.functions, self._tolerances, strict=True):
            axes = (part.survey.volatilities.any(axis=(1, 2)) | bool(part.fluxes)) & (not searched)
            found.append(
                averaged(function, part.grid_knots, np.flatnonzero(axes).tolist(), _SLIGHT_AVERAGE * tolerance)
            )
        return np.array([*map(equations.parts[0].from_grid, found)])

    def policy(self, fitted: Fitted) -> list[Controls]:
        equations, horizon = self._equations, self.analysis.problem.horizon
        t = self.analysis.system.side(fitted.time, 1 if fitted.time < horizon else -1)
        first = equations.parts[0]
        u = np.array([*map(first.from_grid, fitted.values.continuation)])
        if equations.walled:
            equations.read_conditions(t, u)
        found = equations.drivers_at(t, u)
        best = [at.feedback.best if at.feedback else None for at in found]
        return [{key: first.to_grid(row[0])[None] for key, row in one.controls.items()} if one else {} for one in best]

    def slopes(self, fitted: Fitted) -> Function:
        return partial(_nodal_slopes, fitted.values.continuation, self.mesh.grid.knots)

    @cached_property
    def _workload(self) -> LevelCost:
        return LevelCost(self.analysis, self.mesh)

    def step_seconds(self, effort: float | None = None) -> float:
        return self._workload.step_seconds(effort)

    @property
    def kept_values(self) -> int:
        """A landing takes the memory of several."""
        return super().kept_values + 2 * self._workload.marks * self.grid.size

    @property
    def axes(self) -> Mapping[str, ErrorAxis]:
        """Cells and steps shrink together, so they are one axis."""
        given, hoped = self.settings.grid, _HOPED_ORDERS[self.mesh.family.adapted]
        return {
            **super().axes,
            GRID: ErrorAxis(
                len(self.grid.box) + (not self._steady),
                {"grid.points": given.points if self._only_space_errs else None},
                hoped,
            ),
            BOX_EDGE: ErrorAxis(0.2, {"grid.box": given.box}),
            CONTROLS: ErrorAxis(1, {"budget": None}),
        }

    @property
    def _only_space_errs(self) -> bool:
        """Whether the steps have been refined as far as is of use on a fixed grid."""
        return self._steady or self.mesh.steps * self.mesh.inner >= planning.most_useful_steps(self.mesh)

    def ladders(self, outcome: Outcome) -> Mapping[str, Ladder]:
        return self._ladders

    @cached_property
    def _ladders(self) -> dict[str, Ladder]:
        family, scales = self.mesh.family, self.mesh.family.scales
        # What is left of an error of order 1 may fall like the root of the cells (Crandall and Lions, 1984).
        ratio = (scales[-1] / scales[-3]) ** (0.5 * self._order / _ORDER)
        usable = [pair for pair in pairwise(scales[:-1]) if family.nests(pair[0])]
        found = {GRID: Ladder((*(family.level(fine, coarse) for coarse, fine in usable), self.mesh), ratio)}
        if not usable:
            found[GRID] = Ladder((self.mesh, family.level(2 * scales[-1], scales[-1])), 2, upwards=True)
        twin = family.level(next(filter(self._shows_edge, scales[1:-2]), scales[-2]))
        if (wider := on_wider_box(self.analysis, twin)) is not None:
            found[BOX_EDGE] = Ladder((twin, wider), _EDGE_RATIO, upwards=True)
        if any(control.is_free for decision in self.analysis.system.problem.decisions for control in decision.controls):
            denser = replace(twin, family=replace(family, density=_DENSER * family.density))
            found[CONTROLS] = Ladder((twin, denser), _DENSER, upwards=True)
        return found

    def _shows_edge(self, scale: int) -> bool:
        return math.prod(self.mesh.family.cells(scale)) >= _CELLS_FOR_EDGE ** len(self.grid.box)

    def known_errors(self, outcome: Outcome) -> Mapping[str, float]:
        if not self.mesh.family.resolves_data or self._blurs_time:
            return {GRID: math.inf}
        if not self._steady:
            return {}
        from bsde_pipeline.steppers.implicit.settling import PRECISION, SETTLED

        sizes = np.abs(outcome.u[:, self.in_domain]).max(axis=1, initial=0)
        slight = SETTLED * _SLIGHT_ITERATION * self._tolerances
        unsettled = np.minimum(slight, PRECISION * sizes) + PRECISION * slight
        finest = zip(self.analysis.parts, outcome.history[0].continuation, strict=True)
        return {GRID: unsettled + np.array([contact_error(self.mesh.grid, part, u) for part, u in finest])}

    @property
    def _blurs_time(self) -> bool:
        timeline, steps = self.analysis.timeline, self.mesh.steps * self.mesh.inner
        return timeline.paths.blurred_by(steps) or timeline.driver.blurred_by(steps)

    def narrowed(self, outcome: Outcome) -> "Implicit | None":
        """The first box holds the paths of all controls, and the worst of those may go absurdly far."""
        analysis, finest, system = self.analysis, self.parts[-1], self.analysis.system
        if (
            analysis.narrowed
            or self._steady
            or self.mesh.family.adapted
            or analysis.fixed_box is not None
            or not any(one.decision for one in system.equations)
        ):
            return None
        chosen = np.unique(np.linspace(0, len(outcome.history) - 1, _POLICY_TIMES).astype(int))
        times, knots = finest.times[chosen], finest.mesh.grid.knots
        fitted = (Fitted(analysis, finest.grid, float(finest.times[index]), outcome.history[index]) for index in chosen)
        followed = []
        for own, policy in enumerate(zip(*map(finest.policy, fitted), strict=True)):
            tables = {
                key: np.reshape([best[key] for best in policy], (len(times), *map(len, knots))) for key in policy[0]
            }
            packed = {key: pack([times, *knots], table) for key, table in tables.items()}
            followed.append(system.alone(own, policy=partial(_tabled, packed)))
        extremes = [one for part in analysis.parts for one in part.extremes]
        region = under_policy(analysis.region, analysis.domain, followed, extremes)
        if within(region.box(_LIKELY_ENOUGH), finest.grid.points).mean() > _WELL_USED:
            return None
        return self.first(analysis.within(region), self.settings)

    def adapted(self, outcome: Outcome, trials: Trials) -> Self:
        history = [values.continuation for values in outcome.history]
        family = planning.adapted(self.analysis, self.settings, self.mesh.family, self.parts[-1].times, history, trials)
        return self.on(planning.top(family, self.settings))

    def refined(self, factors: Mapping[str, float], outcome: Outcome) -> ImplicitMesh:
        # What a coarse first pass lays at the edge is mostly its own smearing, which finer cells will end.
        smeared = GRID in factors and not (self.mesh.family.widens or self._shows_edge(self.mesh.family.scales[-2]))
        family = planning.refined(
            self.analysis,
            self.settings,
            self.mesh.family,
            factors.get(GRID, 1.0),
            0.0 if smeared else factors.get(BOX_EDGE, 0.0),
            self.seconds(outcome.mean_effort),
        )
        density = min(family.density * _DENSER, _DENSEST) if CONTROLS in factors else family.density
        return planning.top(replace(family, density=density, widens=True), self.settings)

    def retried(self) -> ImplicitMesh | None:
        if self.settings.grid.points and self.settings.steps:
            return None
        return self.refined({GRID: _RETRY_FACTOR}, Outcome())

    def describe(self) -> dict[str, Any]:
        mesh = self.mesh
        return {
            "rule": "implicit",
            **({"steady": True} if self._steady else {}),
            "inner_steps": [mesh.inner * scale // mesh.scale for scale in (mesh.coarser, mesh.scale) if scale],
        }

    def choices(self) -> dict[str, Any]:
        counts, grid = [len(row) for row in self.mesh.grid.knots], self.settings.grid
        points = counts[0] if len(set(counts)) == 1 else counts
        step = self.settings.paths.step or self.analysis.problem.horizon / self.mesh.steps / self.mesh.inner
        return {
            "grid": {
                "kind": "full",
                "points": points,
                "interpolation": self.mesh.grid.interpolation,
                "stretch": planning.stretches(grid),
            },
            "paths": {"step": step},
            "substeps": self.settings.substeps or 1,
            "sweeps": self.settings.sweeps or 1,
        }

    def distinctions(self) -> list[Any]:
        return [self.mesh.inner, self.mesh.coarser and self.mesh.scale / self.mesh.coarser, self.mesh.family.density]

    def advice(self, axis: str, outcome: Outcome) -> str | None:
        if axis == CONTROLS:
            return "A denser search keeps finding better controls. Narrow their ranges, or raise solver.budget."
        if axis == BOX_EDGE and self._steady and self.analysis.fixed_box is None:
            return (
                "The answer keeps changing as the box widens, so there may be no finite steady state. Check that the "
                "discount outweighs the growth of what is paid, or give a value on a far face."
            )
        return super().advice(axis, outcome)

    def warnings(self, outcome: Outcome, has_bar: bool) -> list[str]:
        said = []
        if not has_bar and not self.mesh.family.resolves_data:
            said.append("The grid is too coarse: it misses a feature of the data. Refine it, or set solver.tolerance.")
        if not has_bar and self._blurs_time:
            said.append("A coefficient changes faster than the steps. Raise solver.steps, or set solver.tolerance.")
        return said


def _tabled(packed: Mapping[str, Array], control: Control, t: Time, x: Array) -> Array:
    return lookup(packed[control.key], np.asarray(t), *x) if control.key in packed else part_way(0.5, control, t, x)


def _nodal_slopes(values: Array, knots: tuple[Array, ...], x: Array) -> Array:
    """The one chunk x holds every point of the grid."""
    return np.concatenate([nodal_gradient(row, knots) for row in values])
