"""A steady state, as the value over a horizon so long that what it leaves out is a small part of the bar."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bsde_pipeline.accuracy.bar import THREE_DIGITS
from bsde_pipeline.analysis.region import stiffness
from bsde_pipeline.arrays import Array, significant
from bsde_pipeline.errors import InputError, NonFiniteError
from bsde_pipeline.model.dynamics import Dynamics
from bsde_pipeline.model.system import System
from bsde_pipeline.problem import Problem, lasting
from bsde_pipeline.problem.settings import Settings, of_each_unknown
from bsde_pipeline.solvers.pathwise.advice import grid_advice
from bsde_pipeline.solvers.pathwise.coupled.scheme import scheme_of
from bsde_pipeline.solvers.pathwise.regression.leaving import survival_of
from bsde_pipeline.solvers.pathwise.regression.loop import require_room
from bsde_pipeline.solvers.pathwise.regression.pilot import Pilot, motion_of
from bsde_pipeline.solvers.pathwise.regression.serialisation import from_arrays
from bsde_pipeline.solvers.pathwise.regression.system_pilot import explore, for_unknown
from bsde_pipeline.solvers.pathwise.regression.training import Training
from bsde_pipeline.solvers.pathwise.result import HORIZON, REGRESSION, PointEstimate, no_estimate, shortfall
from bsde_pipeline.solvers.pathwise.sampling.rounds import Rounds
from bsde_pipeline.solvers.pathwise.steady.truncation import PATHS, PERIODS, Continuation, Truncation
from bsde_pipeline.solvers.pathwise.tangent.scheme import TangentScheme
from bsde_pipeline.solvers.pathwise.tangent.workload import path_seconds, sweep_seconds

_AIM, _RESERVED = 0.015, 0.1
"""The share of the tolerance that a horizon is chosen to leave out, and the share that is kept for it while a better
surrogate may still show more."""
_ROUGH_PATHS, _TRIES = 1024, 7
_STRETCH = 6.0
"""The factor on a horizon over which the weight has not been seen to fade."""
_TRUSTED = (0.5, 2.5)
"""A trial over one horizon is trusted to choose another within these factors of it."""
_LONGEST_PROBE, _FALLBACK = 1.0, 8.0
"""The dynamics are probed over the drift's time scale, or this time if it is less. If the weight is not seen to fade,
the first horizon is so many such times."""
_QUARTERS = 4
_NOT_FINITE = (
    "No steady state was found, since the values ran away to infinity or left the range in which a coefficient is "
    "defined. If there are several, give another start as initial."
)


def require_ending(problem: Problem) -> None:
    """Refuse equations in which nothing could end a path or lessen its weight."""
    for equation in problem.equations:
        if equation.inside or equation.boundary or any(jump.value for jump in equation.jumps):
            return
    if all(equation.driver.uses <= {"x", "z", "grad"} for equation in problem.equations):
        raise InputError(
            "horizon: 'estimate' finds a steady state where paths leave or are discounted, and here they do neither, "
            "which can leave a constant free. Add a region (inside), a face that gives a value, or a discount in the "
            "driver, as in -0.05*y."
        )


def first_horizon(problem: Problem, settings: Settings, x: Array) -> float:
    """About the time by which the first unknown's paths have lost nearly all their weight, or as far as they could be
    followed."""
    near = np.column_stack([x, x + 1e-3 * (np.abs(x) + 1e-3)])
    rate = max(stiffness(Dynamics(problem.equations[0]), near)[0], 1 / _LONGEST_PROBE)
    system = System(lasting(problem, significant(1 / rate, 2)))
    motion = motion_of(system.alone(0), settings, 0.0, x)[0]
    found = survival_of(system, 0, motion, 0.0, x, math.inf)
    return significant(found.times[-1] if found.has_faded else _FALLBACK / rate, 2)


class _Trial(NamedTuple):
    """What a rough surrogate shows of one horizon, for each unknown."""

    truncations: list[Truncation]
    tolerances: list[float]


def steady_state(
    pilot: Pilot,
    problem: Problem,
    settings: Settings,
    rounds: Rounds,
    estimated: Callable[..., Sequence[PointEstimate]],
) -> list[PointEstimate]:
    """The estimate of each unknown. `estimated` gives those for a finite `problem`, its `settings` and its `pilot`."""
    x, reason, growths, best = pilot.model.x, _NOT_FINITE, 0, list[PointEstimate]()
    for _ in range(_TRIES):
        try:
            truncations, tolerances = _trial(pilot, settings, rounds)
        except NonFiniteError:
            break
        unseen = max([pilot.unseen, *(one.unseen(found.u) for one, found in zip(truncations, best, strict=False))])
        periods = max(one.periods_for(_AIM * aim, unseen) for one, aim in zip(truncations, tolerances, strict=True))
        periods = max(periods, 1.5 * _QUARTERS * bool(best))
        reason, factor = _unsettled(problem, truncations), min(periods / _QUARTERS, _STRETCH)
        # A longer horizon can end a growth only by changing the tangent, as where u leaves an unstable start.
        growths += math.isinf(periods) and not any(one.is_slow for one in truncations)
        if growths > (not pilot.model.is_linear):
            break
        try:
            problem = lasting(problem, significant(factor * problem.horizon, 6))
            pilot = explore(problem, settings, 0.0, x)
            require_room(pilot, settings.model_copy(update={"budget": max(rounds.left, 1e-3)}))
        except (InputError, NonFiniteError):
            break
        if _TRUSTED[0] <= factor <= _TRUSTED[1]:
            reserves = [_RESERVED * aim * (not pilot.model.is_linear) for aim in tolerances]
            errors = (max(one.beyond(int(periods)), least) for one, least in zip(truncations, reserves, strict=True))
            pilot = replace(pilot, truncations=tuple(errors))
            given = dict(zip(problem.unknowns, tolerances, strict=False)) or tolerances[0]
            found = estimated(problem=problem, settings=settings.model_copy(update={"tolerance": given}), pilot=pilot)
            pairs = zip(truncations, found, strict=True)
            floors = [one.holding(one.unseen(own.u)).beyond(int(periods)) for one, own in pairs]
            best = _checked(found, floors, pilot, rounds)
            if not any(one.doubt and one.sources.get(HORIZON, 0) > _RESERVED * one.tolerance for one in best):
                break
    aims = of_each_unknown(settings, problem.unknowns)
    return best or [no_estimate(REGRESSION, own.tolerance, reason) for own in aims]


def _trial(pilot: Pilot, settings: Settings, rounds: Rounds) -> _Trial:
    pilot = replace(pilot, order=None)
    training = Training(pilot, pilot.mesh.scaled(0.5), learns=pilot.learns, first_paths=_ROUGH_PATHS)
    try:
        training = training.trained(rounds)
    except NonFiniteError:  # The driver may blow up along single paths where u does not.
        training = replace(training, mesh=pilot.mesh.scaled(2), trimmed=0.5).trained(rounds)
    trial = _Trial([], [])
    for own, aim in enumerate(of_each_unknown(settings, pilot.model.conditions.problem.frame.unknowns)):
        scheme = replace(training, pilot=for_unknown(pilot, own)).schemes[0]
        size = max(abs(scheme.guess()[0]), 0.1 * scheme.model.size)
        trial.truncations.append(_truncation(scheme, rounds))
        trial.tolerances.append(aim.tolerance or significant(THREE_DIGITS * size, 2))
    return trial


def _truncation(scheme: TangentScheme, rounds: Rounds) -> Truncation:
    def merged(results: list[Truncation]) -> Mapping[str, Array]:
        return results[0]._asdict()

    quarter = (PATHS * path_seconds(scheme) + sweep_seconds(scheme)) / _QUARTERS
    found = Truncation(**rounds.run("beyond the horizon", Continuation(scheme), [()], merged, PERIODS * quarter / 4))
    rounds.spent += len(found.weights) * quarter
    if not np.isfinite(found).all():
        raise NonFiniteError("The weights are not finite.")
    return found


def _checked(found: Sequence[PointEstimate], floors: list[float], pilot: Pilot, rounds: Rounds) -> list[PointEstimate]:
    """With the truncation measured again, if the tangent depends on the surrogate, which has got better.

    `floors` are the truncations that the values themselves imply.
    """
    checked = []
    for own, (estimate, floor) in enumerate(zip(found, floors, strict=True)):
        model = for_unknown(pilot, own).model
        if not math.isfinite(estimate.u):
            checked.append(estimate._replace(doubt=_NOT_FINITE))
            continue
        error = estimate.sources[HORIZON]
        if estimate.surrogate and not model.is_linear:
            try:
                error = _truncation(_coarser(from_arrays(model, estimate.surrogate)), rounds).beyond(_QUARTERS)
            except NonFiniteError:
                error = math.inf
        estimate = estimate._replace(facts={**estimate.facts, "horizon": model.horizon})
        checked.append(_truncated(estimate, max(error, floor)))
    return checked


def _truncated(estimate: PointEstimate, error: float) -> PointEstimate:
    """With this error of the horizon in place of the one that was reserved."""
    more, reserved = max(error - estimate.sources[HORIZON], 0), estimate.error
    sources = {**estimate.sources, HORIZON: error}
    estimate = estimate._replace(sources=sources, lower=estimate.lower - more, upper=estimate.upper + more)
    if estimate.error <= estimate.tolerance < reserved:
        return estimate._replace(doubt=None)
    if more and estimate.error > max(estimate.tolerance, 2 * reserved * bool(estimate.doubt)):
        advice = "The value had not settled by the horizon that was chosen. There may be no steady state."
        return estimate._replace(doubt=shortfall(estimate.tolerance, estimate.error, advice))
    return estimate


def _coarser(scheme: TangentScheme) -> TangentScheme:
    assert scheme.surrogate is not None
    mesh = scheme.mesh.scaled(0.5)
    return scheme_of(scheme.model, mesh, scheme.surrogate.at(mesh.times, mesh.closing))


def _unsettled(problem: Problem, truncations: list[Truncation]) -> str:
    worst = max(truncations, key=lambda truncation: truncation.ratio)
    time, weights = len(worst.weights) * problem.horizon / _QUARTERS, worst.weights
    if worst.has_grown:
        cause = "The driver makes the value grow faster than paths leave, so there is no stable steady state."
    elif worst.is_slow:
        left = significant(100 * min(weights[-1], 1), 2)
        cause = (
            f"After a time of {time:.3g}, paths still have {left:g} % of their weight, so they leave or "
            "are discounted too slowly to follow. If some never leave, add a far wall that gives u its value there."
        )
    else:
        cause = "Payments grow about as fast as their weight fades, or faster, so the value may be infinite."
    return f"No steady state was found. {cause} {grid_advice(problem)}".strip()
