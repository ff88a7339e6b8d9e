"""Estimates at points: one tree where that will do, and the regression method where not."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bsde_pipeline.accuracy.bar import DEFAULT_BUDGET
from bsde_pipeline.analysis.probing import check_finite
from bsde_pipeline.arrays import Array
from bsde_pipeline.errors import InputError, NonFiniteError, place
from bsde_pipeline.model.barriers import Barriers
from bsde_pipeline.model.conditions import Conditions
from bsde_pipeline.model.driver import Driver
from bsde_pipeline.model.system import System
from bsde_pipeline.problem import Problem, lasting, without_exact
from bsde_pipeline.problem.settings import Settings, of_each_unknown
from bsde_pipeline.protocols.archive import Shelf
from bsde_pipeline.protocols.progress import Observer
from bsde_pipeline.protocols.runner import Runner
from bsde_pipeline.solvers.pathwise.advice import bubble_reason, require_dirichlet_faces, require_expansion
from bsde_pipeline.solvers.pathwise.coupled.groups import refusal, require_shared_region
from bsde_pipeline.solvers.pathwise.coupled.model import SystemModel
from bsde_pipeline.solvers.pathwise.given import given_values
from bsde_pipeline.solvers.pathwise.limits import affordable, require_budget, require_memory
from bsde_pipeline.solvers.pathwise.rare.search import RarePaths
from bsde_pipeline.solvers.pathwise.rare.systems import find_tails
from bsde_pipeline.solvers.pathwise.regression.choice import regression_for
from bsde_pipeline.solvers.pathwise.regression.loop import Regression, can_start, require_room, rough_surrogate
from bsde_pipeline.solvers.pathwise.regression.neighbours import Neighbours
from bsde_pipeline.solvers.pathwise.regression.pilot import Pilot
from bsde_pipeline.solvers.pathwise.regression.system_pilot import explore, for_unknown
from bsde_pipeline.solvers.pathwise.result import REGRESSION, TREE, PointEstimate, no_estimate, reconciled
from bsde_pipeline.solvers.pathwise.sampling.rounds import Rounds
from bsde_pipeline.solvers.pathwise.steady.horizon import first_horizon, require_ending, steady_state
from bsde_pipeline.solvers.pathwise.tree.loop import OneTree
from bsde_pipeline.solvers.pathwise.tree.plan import PointPlan, plan_point
from bsde_pipeline.streams import Streams

_PILOT_VALUES, _SECONDS_PER_AXIS = 10_000, 1e-3
"""For each coordinate: about the numbers that pilot paths hold at once, and the cost of the smallest run."""
_PATIENCE = 10.0
"""If one tree needs more core-seconds than this, the regression method is tried, which takes a few."""
_TREE_HANDICAP = 2.0
"""The factor on a tree's forecast cost when it is compared with the regression's. The tree's is final, while the
regression's falls as its surrogate and its mesh get better."""
_UNGUIDED_SAMPLES = (1e5, 1e7)
"""Paths are guided if rare ones call for more plain samples: where no surrogate is needed, and where one hedges."""


@dataclass(frozen=True, eq=False)
class Point:
    """A point to estimate, with all that is known before any sampling. Bad input has been refused by then."""

    problem: Problem
    settings: Settings
    time: float
    x: Array
    known: tuple[PointEstimate, ...] = ()
    """The estimate of each unknown, if no paths are needed or none could give it."""
    plan: PointPlan | None = None
    """The plan for one tree, if that method may serve."""
    pilot: Pilot | None = None

    def explored(self) -> Pilot:
        return self.pilot or _explored(self.problem, self.settings, self.time, self.x)


def prepare_points(problem: Problem, settings: Settings, time: float, points: Array) -> list[Point]:
    """Check and probe the problem at points of shape (d, n), and choose a method for each."""
    problem = without_exact(problem)
    with np.errstate(all="ignore"):
        return [_prepared(problem, settings, time, x) for x in points.T]


def _prepared(problem: Problem, settings: Settings, time: float, x: Array) -> Point:
    system, first = System(problem), problem.equations[0]
    for equation in problem.equations:
        require_dirichlet_faces(equation)
    require_shared_region(problem)
    barriers, is_inside = Barriers.of(Conditions(first)), Conditions(first).inside(time, x[:, None])[0]
    if barriers is not None and (outside := barriers.distances(x[:, None])[:, 0] < 0).any() and is_inside:
        face = first.boundary[outside.argmax()]
        raise InputError(
            f"x: {place(None, x)} lies beyond the face {face.name}, at {face.position:g}, where paths have stopped. "
            "Choose a point in the domain."
        )
    if known := given_values(problem, settings, time, x):
        return Point(problem, settings, time, x, known)

    def hopeless(method: str, reason: str) -> Point:
        tolerances = (own.tolerance for own in of_each_unknown(settings, problem.unknowns))
        return Point(problem, settings, time, x, tuple(no_estimate(method, aim, reason) for aim in tolerances))

    require_memory(_PILOT_VALUES * len(x), f"{len(x):,} coordinates", "take fewer")
    require_budget(_SECONDS_PER_AXIS * len(x), settings, f"{len(x):,} coordinates", "take fewer")
    for own, equation in enumerate(problem.equations):
        require_expansion(equation, x, problem.horizon - time)
        check_finite(system.alone(own), x[:, None], "Make it finite there, or choose another point.", time)
        if (reason := bubble_reason(equation, x, problem.horizon - time)) is not None:
            return hopeless(REGRESSION, reason)
    plan = None
    if problem.frame.steady:
        require_ending(problem)
        problem = lasting(problem, first_horizon(problem, settings, x))
    if problem.unknowns or problem.jumps:
        if _wants_tree(settings):
            field = "solver.estimator" if settings.estimator == "published" else "solver.polynomials.degree"
            raise refusal(field, "a system or jumps by one tree, which this setting asks for")
    elif not (problem.has_conditions or problem.frame.steady or Driver(problem).uses_gradient):
        plan = plan_point(problem, settings, time, x)
    if plan is not None and plan.blows_up:
        reason = "The driver makes the solution blow up. Shorten the horizon, or give a time nearer the terminal value."
        return hopeless(TREE, reason)
    if plan is not None and (_wants_tree(settings) or (plan.promising and affordable(plan.least_seconds, settings))):
        steps = plan.sampler.interval.paths.substeps
        require_budget(plan.least_seconds, settings, f"one tree of {steps:,} steps", "let 'estimate' choose its method")
        return Point(problem, settings, time, x, plan=plan)
    pilot = _explored(problem, settings, time, x)
    require_room(pilot, settings)
    return Point(problem, settings, time, x, pilot=pilot)


def _explored(problem: Problem, settings: Settings, time: float, x: Array) -> Pilot:
    try:
        return explore(problem, settings, time, x)
    except NonFiniteError as error:
        raise InputError(f"{error} Paths go there, so define it for such points too.") from None


def _wants_tree(settings: Settings) -> bool:
    return settings.estimator == "published" or settings.polynomials.degree is not None


def estimate_points(
    points: list[Point], runner: Runner, observer: Observer, shelf: Shelf | None
) -> Iterator[Sequence[PointEstimate]]:
    """Estimates at each point, with one for each unknown. They have samples of their own, and may share surrogates.

    With a shelf the rounds resume, and a point that one tree has estimated gets a surrogate too.
    """
    if not all(point.known for point in points):
        runner.prepare()
    neighbours = Neighbours()
    for index, point in enumerate(points):
        streams, budget = Streams(point.settings.seed, (index,)), point.settings.budget or DEFAULT_BUDGET
        rounds = Rounds(runner, observer, shelf, streams, budget)
        with np.errstate(all="ignore"):
            sampled = partial(_sampled, point, rounds, neighbours, shelf is not None)
            if point.known or not point.problem.frame.steady:
                found = point.known or sampled()
            else:
                found = steady_state(point.explored(), point.problem, point.settings, rounds, sampled)
        yield found


def _sampled(
    point: Point, rounds: Rounds, neighbours: Neighbours, keeps_surrogate: bool, **changes: Any
) -> Sequence[PointEstimate]:
    point = replace(point, **changes)
    if point.pilot is not None and isinstance(point.pilot.model, SystemModel):
        return list(_each_unknown(point, point.pilot.model, rounds, neighbours))
    found = _estimated(point, rounds, neighbours)
    if keeps_surrogate and found.method == TREE and math.isfinite(found.error):
        found = found._replace(surrogate=rough_surrogate(point.explored(), rounds))
    return [found]


def _each_unknown(point: Point, model: SystemModel, rounds: Rounds, neighbours: Neighbours) -> Iterator[PointEstimate]:
    """They are sampled in turn, and each starts from the last one's surrogate. The first has two shares of the budget,
    since it pays for that."""
    tails, (pilot, trained) = find_tails(model, rounds), neighbours.borrow(point.explored(), rounds)
    left = rounds.left
    for own, settings in enumerate(of_each_unknown(point.settings, point.problem.unknowns)):
        rounds.reallot(left * (1 + (own == 0)) / (model.unknowns - own + (own == 0)))
        regression = Regression(for_unknown(pilot, own), settings, rounds, tails[own], trained)
        found = regression.run()
        left -= rounds.spent
        if (trained := regression.training) is None:  # No surrogate could be fitted, and that serves them all.
            yield from [found] * (model.unknowns - own)
            return
        yield found
    neighbours.add(trained)


def _estimated(point: Point, rounds: Rounds, neighbours: Neighbours) -> PointEstimate:
    motion = point.explored().model.motion if point.plan is None else point.plan.motion
    rare = RarePaths(motion, point.time, point.x, rounds)

    def regression_on(pilot: Pilot) -> Regression:
        wanted = rare.plain_samples(point.settings.tolerance) > _UNGUIDED_SAMPLES[pilot.model.needs_surrogate]
        guide, tail = (wanted and rare.guided(point.settings.tolerance)) or (None, rare.tail)
        return regression_for(pilot if guide is None else pilot.guided(guide), point.settings, rounds, tail, neighbours)

    if point.plan is None:
        return neighbours.run(regression_on(point.explored()))
    is_rare = rare.plain_samples(point.settings.tolerance) > min(_UNGUIDED_SAMPLES)
    # A guide to a source in the driver is dear, since it has a law for each time, so there the tree has its turn first.
    if is_rare and "x" not in point.problem.driver.uses and not _wants_tree(point.settings):
        pilot = point.explored()
        if not pilot.model.needs_surrogate and can_start(pilot, rounds.budget):
            return neighbours.run(regression_on(pilot))
    tree = OneTree(point.plan, point.settings, rounds, rare.tail)
    if _wants_tree(point.settings):
        return tree.run(math.inf)
    first = tree.run(_PATIENCE)
    if first.doubt is None or tree.capped:
        return first
    if rounds.left <= 0.1 * rounds.budget or not can_start(pilot := point.explored(), rounds.budget):
        return first
    regression = regression_on(pilot)
    if _TREE_HANDICAP * tree.seconds_needed < regression.seconds_needed and tree.seconds_needed < 10 * rounds.left:
        return tree.run(math.inf)
    return reconciled(first, neighbours.run(regression))
