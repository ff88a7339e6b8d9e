"""What every method on a grid needs to know of a problem. Each fact is probed when it is first asked for."""

import copy
import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from bsde_pipeline.analysis.checks import check_conditions, check_diffusivity, check_finite, grid_probes
from bsde_pipeline.analysis.compatibility import meets_faces
from bsde_pipeline.analysis.degenerate import cross_section
from bsde_pipeline.analysis.densities import region_of
from bsde_pipeline.analysis.region import LIKELY, Region, probes
from bsde_pipeline.analysis.roughness import (
    DriverKinks,
    Roughness,
    driver_kinks,
    event_functions,
    kinks_in_gradient,
    may_be_rough,
    roughest,
    roughness_over_decades,
    with_knots,
)
from bsde_pipeline.analysis.scales import Scales, scales
from bsde_pipeline.analysis.steadiness import as_solved
from bsde_pipeline.analysis.timeline import SAME_BREAK, Timeline, Trace, scan
from bsde_pipeline.analysis.walls import crossings, require_occupied
from bsde_pipeline.arrays import Array, Function, column, fixed_generator, significant
from bsde_pipeline.errors import InputError
from bsde_pipeline.model.conditions import Conditions
from bsde_pipeline.model.driver import Driver
from bsde_pipeline.model.dynamics import Dynamics
from bsde_pipeline.model.faces import ABSORBING, REFLECTING
from bsde_pipeline.model.system import System
from bsde_pipeline.problem import Coefficient, Problem, box_of, payoff
from bsde_pipeline.problem.conditions import Face
from bsde_pipeline.problem.formulas.derivatives import Graph
from bsde_pipeline.problem.formulas.expression import Formula
from bsde_pipeline.problem.frame import nearest
from bsde_pipeline.problem.functions import UserFunction
from bsde_pipeline.problem.settings import Settings
from bsde_pipeline.problem.times import inner_times

MAX_GRID_DIMENSION = 20
IN_DOMAIN = 256
"""Of the points at which the solution's scales are probed, the first lie in the domain and the rest where paths end."""
_TIMES = (0.13, 0.52, 0.91)
"""Shares of the horizon at which a coefficient that changes in time is probed in space."""
_FEW_BREAKS = 8
_FEW_STEPS = 8
_SCANNED = 6
"""Points at which the driver is followed through time."""
_CARRIED = 10
"""Standard deviations. Beyond so many, a fixed grid spends most of its work on moving the solution along."""


class Survey:
    narrowed = False
    """Whether its region is that of a policy, and not of all controls."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        """A problem that no grid can hold, or whose coefficients do not exist on its domain, is refused here."""
        self._whole = System(as_solved(problem))
        self.problem = problem = self._whole.alone(0)
        """With any controls, and any y of its dynamics, frozen at a guess. A solver must go by `system`."""
        if problem.domain is None or problem.dimension > MAX_GRID_DIMENSION:
            reason = (
                "domain: a solution on a grid needs one. Add it, as in domain = [-1, 1]"
                if problem.dimension <= MAX_GRID_DIMENSION
                else f"dimension: {problem.dimension} is too high for any grid. The limit is {MAX_GRID_DIMENSION}"
            )
            raise InputError(
                f"{reason}. For the value at single points, with no grid, use 'bsde estimate' (bp.estimate)."
            )
        self.domain, self.driver = problem.domain, Driver(problem)
        box = None if settings.grid.box is None else box_of(problem, "solver.grid.box", settings.grid.box)
        if box is not None and (np.array([-1, 1]) * (box - self.domain) < -1e-12 * np.abs(self.domain)).any():
            raise InputError("solver.grid.box: it must contain the whole domain. Widen it, or remove it.")
        self.fixed_box, self._tolerance = box, settings.tolerance or 0.0
        self._times = inner_times(problem, settings)
        self._bumps_tables = not problem.tables.keys().isdisjoint(settings.sensitivities or ())
        if problem.inside:
            require_occupied(problem, self.domain)
        check_diffusivity(problem, grid_probes(self.within_faces(self.domain)))
        self.check(self.domain, "Make it finite on the whole domain, or change the domain.")
        if box is not None:
            for face in problem.boundary:
                box[face.axis, face.side] = face.position
            self.check(box, "Make it finite there, or narrow solver.grid.box.")

    @property
    def parts(self) -> tuple["Survey", ...]:
        """One for each unknown."""
        return (self,)

    def check(self, box: Array, mend: str) -> None:
        """Refuse a coefficient that is not finite somewhere in a box."""
        for part in self.parts:
            check_finite(part.problem, grid_probes(self.within_faces(box)), mend)

    def check_conditions(self, box: Array) -> None:
        for part in self.parts:
            check_conditions(part.problem, self.within_faces(box))

    def within_faces(self, box: Array) -> Array:
        box = box.copy()
        for face in self.parts[0].problem.boundary:
            box[face.axis, face.side] = face.just_within(self.domain)
        return box

    @cached_property
    def extremes(self) -> list[Problem]:
        return self._whole.extremes(0, probes(self.domain, IN_DOMAIN))

    @cached_property
    def region(self) -> Region:
        return region_of(self._whole, self.extremes, self.domain)

    @property
    def closed(self) -> bool:
        """Whether paths never leave the domain."""
        return bool((self.region.boxes[-1] == self.domain).all())

    @cached_property
    def faces(self) -> tuple[Face, ...]:
        """The problem's closed faces, and one at each singular edge that paths reach."""
        closed = {(face.axis, face.side) for face in self.problem.boundary}
        return self.problem.boundary + tuple(
            Face(edge.axis, edge.side, edge.position, REFLECTING if edge.repels else ABSORBING, None)
            for edge in self.region.edges
            if (edge.axis, edge.side) not in closed
        )

    @cached_property
    def likely(self) -> Array:
        """Shape (d, n): points of the domain, and points where paths end."""
        return np.hstack([probes(self.domain, IN_DOMAIN), self.region.ends])

    @cached_property
    def scales(self) -> Scales:
        return scales(self._whole, self.likely, IN_DOMAIN)[0]

    @cached_property
    def size(self) -> float:
        """A rough size of the solution on the domain."""
        return self.scales.size

    @property
    def sizes(self) -> list[float]:
        return [part.size for part in self.parts]

    @property
    def units(self) -> Array:
        """Shape (unknowns, 1): each one's size over the first's. Errors of all unknowns compare in these units."""
        return np.array(self.sizes)[:, None] / self.parts[0].size

    @cached_property
    def timeline(self) -> Timeline:
        problem = self.problem
        steady = not any("t" in coefficient.uses for coefficient in problem.coefficients.values())
        levels = np.zeros((1, self.likely.shape[1])) if steady else self.scales.levels
        found = scan(
            problem, *_scanned(self.driver, self.likely, levels), precision=self.precision, wall=self._crossings
        )
        # A step that spanned a knot of a table could miss all that its value does.
        knots = problem.knots.get("t", np.empty(0)) if self._bumps_tables else np.empty(0)
        return found.stopping_at(
            [*self._times, *knots[(knots > 0) & (knots < problem.horizon)].tolist()], problem.horizon
        )

    @cached_property
    def _crossings(self) -> tuple[list[float], int]:
        return crossings(self.problem, self.region.box(LIKELY))

    @cached_property
    def barred_times(self) -> tuple[float, ...]:
        """At which the tolerance holds: 0, and the break at each of `solver.times`."""
        asked = self.parts[0]._times
        return (0.0, *np.unique(nearest(np.array(asked), np.array(self.timeline.breaks))).tolist()) if asked else (0.0,)

    @property
    def precision(self) -> float:
        """The tolerance over the size, or 0 if none is given."""
        return self._tolerance / self.size

    @cached_property
    def conditions(self) -> Conditions:
        return Conditions(self.problem, self.timeline.driver.breaks)

    @cached_property
    def system(self) -> System:
        return replace(self._whole, breaks=self.timeline.driver.breaks)

    def within(self, region: Region) -> Self:
        """With paths known to stay within a narrower region."""
        other = copy.copy(self)
        other.region, other.narrowed = region, True
        return other

    def searching(self, density: float) -> Self:
        """With a denser scan over the controls."""
        if density == self.system.density:
            return self
        other = copy.copy(self)
        other.system = replace(self.system, density=density)
        return other

    @cached_property
    def volatilities(self) -> Array:
        """Shape (d, positions, probes): of each coordinate, across the domain."""
        across = probes(self.domain + np.diff(self.domain) * [0.01, -0.01], 9)
        return np.max([cross_section(Dynamics(one), self.domain, across)[0] for one in self.extremes], axis=0)

    @cached_property
    def steered_speeds(self) -> Array:
        """Shape (d,): the greatest drift along each axis that has no noise, in an equation with controls; or else 0."""
        speeds, across = np.zeros(len(self.domain)), probes(self.domain, 9)
        for part, equation in zip(self.parts, self._whole.equations, strict=True):
            if equation.decision:
                drifts = np.abs([cross_section(Dynamics(one), self.domain, across)[1] for one in part.extremes])
                speeds = np.fmax(speeds, drifts.max(axis=(0, 2, 3)) * ~part.volatilities.any(axis=(1, 2)))
        return speeds

    @cached_property
    def vanishes_at_zero(self) -> bool:
        """Whether u = 0 solves the equation, whatever the controls: the driver is a multiple of y."""
        driver = self._whole.equations[0].driver
        if self._whole.problem.unknowns or not isinstance(driver, Formula) or self.driver.uses_gradient:
            return False
        t, x = self.problem.horizon * np.linspace(0, 1, self.likely.shape[1]), self.likely
        frozen = [*self.extremes, self.problem]
        return Graph.of(driver).is_linear({"y"}) and not any(np.any(one.driver(t, x, 0 * t)) for one in frozen)

    @cached_property
    def typical_volatility(self) -> Array:
        return np.median(self.volatilities.max(axis=2), axis=1)

    @cached_property
    def transports(self) -> bool:
        """Whether the drift carries all paths one way along some axis, far beyond their spread."""
        sweeps = np.abs(self.region.boxes[0] - self.domain)
        spreads = self.volatilities.max(axis=(1, 2)) * np.sqrt(self.problem.horizon)
        carried = (sweeps.max(axis=1) > _CARRIED * spreads) & (sweeps.min(axis=1) <= spreads)
        return bool(carried.any()) and not any(event.state for event in self.problem.events)

    def roughness(self, function: Function) -> Roughness:
        """Of a function of x, where paths are likely to go."""
        boundaries, spreads = self.region.boundaries, self.typical_volatility * np.sqrt(self.problem.horizon)
        origins = np.where(boundaries.lognormal, boundaries.position[:, 0], -np.inf)
        return roughness_over_decades(function, self.region.box(LIKELY), spreads, origins, self.domain.mean(axis=1))

    def snapshots(self, coefficient: Coefficient) -> list[Function]:
        """It as a function of x, at times in each stretch between breaks if those are few."""
        horizon, breaks = self.problem.horizon, self.timeline.breaks
        if "t" not in coefficient.uses:
            return [partial(coefficient, horizon / 2)]
        ends = [0, *breaks, horizon] if len(breaks) <= _FEW_BREAKS else [0, horizon]
        shares = _TIMES if len(ends) == 2 else _TIMES[1:2]
        times = (start + share * (end - start) for start, end in itertools.pairwise(ends) for share in shares)
        return [partial(coefficient, t) for t in times]

    def sources(self) -> Iterator[Function]:
        """The driver times the horizon as functions of x, at the least and the greatest value that u may take."""
        levels = np.unique(self.scales.span) if "y" in self.driver.uses else np.zeros(1)
        for snapshot in self.snapshots(self.problem.driver) if "x" in self.driver.uses else ():
            yield from (partial(self._source, snapshot, level) for level in levels.tolist())

    def _source(self, snapshot: Callable[..., Array], level: float, x: Array) -> Array:
        flat, y = column(np.zeros(len(x)), x.ndim), np.full(x.shape[1:], level)
        return self.problem.horizon * np.broadcast_to(snapshot(x, y, z=flat, grad=flat), y.shape)

    @property
    def obstacles(self) -> list[Coefficient]:
        return [*filter(None, (self.problem.obstacle, self.problem.upper_obstacle))]

    @cached_property
    def payoffs(self) -> list[Roughness]:
        """That of g; then of each obstacle, and of the parts of each table of events."""
        problem, near = self.problem, self.region.box(LIKELY)
        found = [with_knots(self.roughness(partial(payoff, problem)), problem.terminal, near)]
        for obstacle in self.obstacles:
            earlier = self.snapshots(obstacle) if {"t", "x"} <= obstacle.uses else []
            found.append(roughest([self.roughness(partial(obstacle, problem.horizon)), *map(self.roughness, earlier)]))
        return [*found, *map(self.roughness, event_functions(problem, near))]

    @cached_property
    def rough_sources(self) -> list[Roughness]:
        """Of the driver and of the jumps' rates, wherever their form allows any."""
        rates = [jump.rate for jump in self.problem.jumps if may_be_rough(jump.rate)]
        sources = self.sources() if may_be_rough(self.problem.driver) else ()
        return [*map(self.roughness, itertools.chain(sources, *map(self.snapshots, rates)))]

    @cached_property
    def interfaces(self) -> list[Roughness]:
        """Of each term in conservation form that is discontinuous."""
        transport, x = self.problem.transport, self.likely
        terms = [transport.terms[name] for name in transport.discontinuous] if transport else []
        level = np.full(1, payoff(self.problem, x).mean())
        return [
            self.roughness(partial(term, share * self.problem.horizon, y=level))
            for term in terms
            for share in _TIMES[: 3 if "t" in term.uses else 1]
        ]

    @cached_property
    def walls(self) -> list[Roughness]:
        """Of the region's condition at some times, with the places where its wall stays for a while."""
        inside, box = self.problem.inside, self.region.box(LIKELY)
        found = [self.roughness(at) for at in self.snapshots(inside)] if inside and "x" in inside.uses else []
        return found if not self._crossings[1] else [one._replace(places=((),) * len(box)) for one in found]

    @cached_property
    def kinks(self) -> DriverKinks:
        found = driver_kinks(self.driver, self.likely, self.scales.span)
        steep = kinks_in_gradient(self.driver, self.likely, self.scales.levels[0], self.size / np.diff(self.domain))
        return found._replace(moving=found.moving or steep)

    @property
    def rough_terminal(self) -> bool:
        return self.payoffs[0].rough

    @property
    def discontinuous_obstacle(self) -> bool:
        return any(found.discontinuous for found in self.payoffs[1 : 1 + len(self.obstacles)])

    @cached_property
    def rough_times(self) -> frozenset[float]:
        """Just before these, the solution may have a kink or a discontinuity."""
        problem = self.problem
        times = {event.time for event in problem.events}
        times |= set(self.timeline.driver.breaks) if problem.has_conditions or self.faces else set()
        held = problem.obstacle or problem.upper_obstacle or problem.events or problem.inside
        if held or self.rough_terminal or not meets_faces(problem, self.faces, self.region.box(LIKELY), self.size):
            times.add(problem.horizon)
        return frozenset(times)

    def rescanned(self, x: Array, y: Array) -> Self:
        """With the breaks and pulses in time that show at points and values which a pass has reached, if any do."""
        gradient = fixed_generator().standard_normal(x.shape) * self.size / np.diff(self.domain)
        known, seen = (
            self.timeline,
            scan(self.problem, x, y, gradient, only_driver=True, precision=self.precision).driver,
        )
        gap = SAME_BREAK * self.problem.horizon
        new = [time for time in seen.breaks if not (np.abs(np.array(known.breaks) - time) <= 2 * gap).any()]
        if not new and seen.steps <= 2 * max(known.driver.steps, _FEW_STEPS):
            return self
        trace = Trace(tuple(sorted({*known.driver.breaks, *new})), max(known.driver.steps, seen.steps), True)
        other = copy.copy(self)
        other.timeline = known._replace(driver=trace, breaks=tuple(sorted({*known.breaks, *new})))
        for outdated in ("conditions", "system", "rough_times"):
            vars(other).pop(outdated, None)
        return other

    def notes(self) -> list[str]:
        """What the solver makes of coefficients that leave the problem open."""
        said = []
        for face in (face for face in self.faces if face.kind == ABSORBING):
            at = significant(face.position + face.outward * 1e-11 * float(np.ptp(self.domain[face.axis])), 8)
            said.append(
                f"The drift or the diffusion is singular or undefined at x[{face.axis}] = {round(at, 12) + 0.0:g}, "
                "which paths reach. They are stopped there: that coordinate stays at the edge from then on."
            )
        if self.region.far_rates is not None:
            said.append(
                "The volatility grows faster than x, so the far field matters and the equation may have several "
                "solutions. This is the one that is an expectation over paths."
            )
        walled = (part for part in self.parts if isinstance(part.problem.inside, UserFunction))
        if any(part.obstacles or not part.typical_volatility.all() for part in walled):
            said.append(
                "The region is a Python function, which a dataset cannot hold. If u is discontinuous at its wall, then "
                "values that are read within two cells beyond it may be those of the inside."
            )
        return said


def _scanned(driver: Driver, x: Array, levels: Array) -> tuple[Array, Array, Array]:
    """Points, values and gradients at which to follow the driver: the extremes that it may meet, and some between."""
    rng, count = fixed_generator(), 3 if driver.uses <= {"t", "x"} else _SCANNED
    points, steps = 100 + np.arange(count), np.linspace(0, len(levels) - 1, count).astype(int)
    if count > 3:
        for place, flat in zip((-1, -2), (levels.argmax(), levels.argmin()), strict=True):
            steps[place], points[place] = np.unravel_index(flat, levels.shape)
    return x[:, points], levels[steps, points], rng.standard_normal((len(x), count)) * driver.uses_gradient
