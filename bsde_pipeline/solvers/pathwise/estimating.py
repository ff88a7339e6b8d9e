"""Estimates at points: one tree where that will do, and the regression method where not."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bsde_pipeline.accuracy.bar import DEFAULT_BUDGET
from bsde_pipeline.analysis.probing import check_finite
from bsde_pipeline.arrays import Array
from bsde_pipeline.errors import InputError, NonFiniteError, place
from bsde_pipeline.model.barriers import Barriers
from bsde_pipeline.model.conditions import Conditions
from bsde_pipeline.model.driver import Driver
from bsde_pipeline.problem import Problem, without_exact
from bsde_pipeline.problem.settings import Settings
from bsde_pipeline.protocols.archive import Shelf
from bsde_pipeline.protocols.progress import Observer
from bsde_pipeline.protocols.runner import Runner
from bsde_pipeline.solvers.pathwise.advice import bubble_reason, require_dirichlet_faces
from bsde_pipeline.solvers.pathwise.given import given_value
from bsde_pipeline.solvers.pathwise.limits import affordable, require_budget, require_memory
from bsde_pipeline.solvers.pathwise.rare.search import find_tail
from bsde_pipeline.solvers.pathwise.regression.loop import Regression, can_start, require_room, rough_surrogate
from bsde_pipeline.solvers.pathwise.regression.pilot import Pilot, explore
from bsde_pipeline.solvers.pathwise.result import REGRESSION, TREE, PointEstimate, no_estimate, reconciled
from bsde_pipeline.solvers.pathwise.sampling.rounds import Rounds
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


@dataclass(frozen=True, eq=False)
class Point:
    """A point to estimate, with all that is known before any sampling. Bad input has been refused by then."""

    problem: Problem
    settings: Settings
    time: float
    x: Array
    known: PointEstimate | None = None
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
    require_dirichlet_faces(problem)
    barriers = Barriers.of(Conditions(problem))
    if barriers is not None and (outside := barriers.distances(x[:, None])[:, 0] < 0).any():
        face = problem.boundary[outside.argmax()]
        raise InputError(
            f"x: {place(None, x)} lies beyond the face {face.name}, at {face.position:g}, where paths have stopped. "
            "Choose a point in the domain."
        )
    if (known := given_value(problem, settings, time, x)) is not None:
        return Point(problem, settings, time, x, known)
    require_memory(_PILOT_VALUES * len(x), f"{len(x):,} coordinates", "take fewer")
    require_budget(_SECONDS_PER_AXIS * len(x), settings, f"{len(x):,} coordinates", "take fewer")
    check_finite(problem, x[:, None], "Make it finite there, or choose another point.", time)
    if (reason := bubble_reason(problem, x, problem.horizon - time)) is not None:
        return Point(problem, settings, time, x, no_estimate(REGRESSION, settings.tolerance, reason))
    plan = None
    if not (problem.has_conditions or Driver(problem).uses_gradient):
        plan = plan_point(problem, settings, time, x)
    if plan is not None and plan.blows_up:
        reason = "The driver makes the solution blow up. Shorten the horizon, or give a time nearer the terminal value."
        return Point(problem, settings, time, x, no_estimate(TREE, settings.tolerance, reason))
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
) -> Iterator[PointEstimate]:
    """An independent estimate at each point. With a shelf the rounds resume, and each estimate has a surrogate."""
    if any(point.known is None for point in points):
        runner.prepare()
    for index, point in enumerate(points):
        streams, budget = Streams(point.settings.seed, (index,)), point.settings.budget or DEFAULT_BUDGET
        rounds = Rounds(runner, observer, shelf, streams, budget)
        with np.errstate(all="ignore"):
            found = point.known or _estimated(point, rounds)
            if shelf is not None and point.known is None and not found.surrogate and math.isfinite(found.error):
                found = found._replace(surrogate=rough_surrogate(point.explored(), rounds))
        yield found


def _estimated(point: Point, rounds: Rounds) -> PointEstimate:
    tail = find_tail(
        point.explored().model.motion if point.plan is None else point.plan.motion, point.time, point.x, rounds
    )
    if point.plan is None:
        return Regression(point.explored(), point.settings, rounds, tail).run()
    tree = OneTree(point.plan, point.settings, rounds, tail)
    if _wants_tree(point.settings):
        return tree.run(math.inf)
    first = tree.run(_PATIENCE)
    if first.doubt is None or tree.capped:
        return first
    if rounds.left <= 0.1 * rounds.budget or not can_start(pilot := point.explored(), rounds.budget):
        return first
    regression = Regression(pilot, point.settings, rounds, tail)
    if _TREE_HANDICAP * tree.seconds_needed < regression.seconds_needed and tree.seconds_needed < 10 * rounds.left:
        return tree.run(math.inf)
    return reconciled(first, regression.run())
