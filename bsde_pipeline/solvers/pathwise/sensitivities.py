"""∂u/∂p at a point, whichever method has estimated u: by regression along paths, for problems on both sides of p."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from bsde_pipeline.accuracy.bar import DEFAULT_BUDGET
from bsde_pipeline.arrays import Array
from bsde_pipeline.errors import InputError, NonFiniteError
from bsde_pipeline.problem import Problem, lasting, without_exact
from bsde_pipeline.problem.bumps import FIELD, Bump
from bsde_pipeline.problem.settings import Settings
from bsde_pipeline.protocols.archive import Shelf
from bsde_pipeline.protocols.progress import Observer, Progress, ignore
from bsde_pipeline.protocols.runner import Runner
from bsde_pipeline.solvers.pathwise.given import given_values
from bsde_pipeline.solvers.pathwise.regression.pilot import Pilot
from bsde_pipeline.solvers.pathwise.regression.quotients import Side, quotient, trained_like
from bsde_pipeline.solvers.pathwise.regression.system_pilot import explore, for_unknown
from bsde_pipeline.solvers.pathwise.regression.training import Training
from bsde_pipeline.solvers.pathwise.regression.unfitted import Unfitted, can_go_unfitted
from bsde_pipeline.solvers.pathwise.result import HORIZON, RARE, PointEstimate
from bsde_pipeline.solvers.pathwise.sampling.guide import Guide
from bsde_pipeline.solvers.pathwise.sampling.rounds import Rounds
from bsde_pipeline.solvers.pathwise.tangent.stations import StationMesh
from bsde_pipeline.streams import Streams

_SHIFT, _NONLINEAR_SHIFT = 0.01, 0.04
"""As shares of an input. A remainder's noise does not cancel between two sides, so they must lie further apart."""
_STENCILS = ((1, -1), (1, 0), (0, -1))
"""The two ends of a difference, in shifts. The first that the input's range allows is taken."""
_WORK_SHARE = 1 / 12
"""Of the budget: the most that one number's samples take."""
_LEAST_SECONDS = 1.0
"""About what one number takes, however small its share of the budget."""
_LEAST_AIM = 0.1
"""Of the tolerance, over the size of the input."""
_STREAM = 2**31
"""Keeps these random numbers apart from those of u."""


class Estimated(NamedTuple):
    """Where u has been estimated."""

    problem: Problem
    settings: Settings
    time: float
    """The solver's, in the unshifted problem."""
    x: Array
    number: int
    found: Sequence[PointEstimate]


def require_work(bumps: Sequence[Bump], settings: Settings) -> None:
    if (seconds := _LEAST_SECONDS * len(bumps)) > max(settings.budget or 0, DEFAULT_BUDGET):
        raise InputError(
            f"{FIELD}: these are {len(bumps):,} numbers, each of which takes an estimate or more. Use fewer knots, or "
            f"raise solver.budget to {seconds:g}."
        )


def with_sensitivities(
    site: Estimated, bumps: Sequence[Bump], runner: Runner, observer: Observer, shelf: Shelf | None
) -> list[PointEstimate]:
    """The estimate of each unknown. One whose sensitivity has no bound is not trusted."""
    rows, reason = [], ""
    for number, bump in enumerate(bumps):
        observer(Progress(f"point {site.number + 1}, sensitivities", number, len(bumps)))
        name = f"sensitivity-{site.number}-{number}-{site.settings.budget}"
        if (saved := None if shelf is None else shelf.get(name)) is None:
            saved = _measured(site, bump, len(bumps), runner)
            if shelf is not None:
                shelf.put(name, saved)
        rows.append(saved["rows"])
        if not np.isfinite(rows[-1]).all():
            reason = reason or f"The sensitivity to {bump.label} has no bound. {saved['failure']}".strip()
    pairs = zip(site.found, np.moveaxis(np.array(rows), 0, -1), strict=True)
    return [estimate._replace(sensitivities=own, doubt=estimate.doubt or reason or None) for estimate, own in pairs]


def _measured(site: Estimated, bump: Bump, count: int, runner: Runner) -> dict[str, Array]:
    """`rows` holds each unknown's value and bar."""
    failure = ""
    if all(math.isfinite(estimate.error) for estimate in site.found):
        try:
            with np.errstate(all="ignore"):
                given = site.found[0].method == "given"
                rows = _of_data(site, bump) if given else _sampled(site, bump, count, runner)
            return {"rows": np.array(rows), "failure": np.array("")}
        except (InputError, NonFiniteError) as error:
            failure = str(error)
    return {"rows": np.tile([np.nan, np.inf], (len(site.found), 1)), "failure": np.array(failure)}


def _shifted(site: Estimated, bump: Bump, share: float) -> tuple[Problem, float]:
    """With the solver's time for the same time of the user's, or for the horizon's if that was asked for."""
    frame, problem = site.problem.frame, without_exact(bump.applied(site.problem, share))
    problem = lasting(problem, site.found[-1].facts.get("horizon", 1.0)) if frame.steady else problem
    return problem, site.time and float(problem.frame.solver_times(frame.shown(site.time), "time"))


def _stencil(shifted: Callable[[int], object]) -> tuple[int, int]:
    failures = []
    for ends in _STENCILS:
        try:
            for end in (*ends, *(2 * end for end in ends)):
                shifted(end)
        except (InputError, NonFiniteError) as error:
            failures.append(error)
        else:
            return ends
    raise failures[0]


def _of_data(site: Estimated, bump: Bump) -> list[tuple[float, float]]:
    """On a face or at the horizon, where no paths are needed."""

    @cache
    def values(end: int) -> Array:
        problem, time = _shifted(site, bump, end * _SHIFT**3)
        if not (given := given_values(problem, site.settings, time, site.x)):
            raise InputError("It moves the face or the time at which u is given. Choose a point inside.")
        return np.array([estimate.u for estimate in given])

    up, down = _stencil(values)
    step = (up - down) * _SHIFT**3 * bump.scale
    narrow, wide = ((values(width * up) - values(width * down)) / (width * step) for width in (1, 2))
    return [*zip(narrow, 2 * np.abs(wide - narrow) + 1e-15 * np.abs(values(0)) / step, strict=True)]


def _stretched_like(found: Pilot, base: Pilot) -> StationMesh:
    """The base's stretches, which follow how fast its paths leave, moved with the dates and the breaks in time."""
    marks = ([one.model.start, *one.timeline.breaks, one.model.horizon] for one in (base, found))
    old, new = (np.unique(np.maximum(times, times[0])) for times in marks)
    if len(old) != len(new):
        return found.mesh
    return replace(base.mesh, ends=tuple(np.interp(base.mesh.ends, old, new).tolist()))


def _guided(pilot: Pilot, guide: Guide, rounds: Rounds) -> Pilot:
    pilot = pilot.guided(guide)
    if Unfitted.of(pilot).unreached(rounds.generator()):
        raise InputError("It moves the value away from the rare paths that were sampled.")
    return pilot


def _sampled(site: Estimated, bump: Bump, count: int, runner: Runner) -> list[tuple[float, float]]:
    settings, budget = site.settings, site.settings.budget or DEFAULT_BUDGET

    def rounds(*key: int) -> Rounds:
        return Rounds(runner, ignore, None, Streams(settings.seed, (site.number, _STREAM, *key)), budget / count)

    horizon = site.found[-1].facts.get("horizon")
    base = explore(lasting(site.problem, horizon) if horizon else site.problem, settings, site.time, site.x)
    shift = _SHIFT if base.model.is_linear and not base.model.decides else _NONLINEAR_SHIFT

    @cache
    def pilot(end: int) -> Pilot:
        problem, time = _shifted(site, bump, end * shift)
        found = explore(problem, settings, time, site.x) if end else base
        barriers = found.model.barriers
        if barriers is not None and barriers.beyond(time, site.x[:, None]).any():
            raise InputError("It moves a face or a wall past the point.")
        if (barriers is not None and barriers.draws_exits) or horizon:
            found = replace(found, mesh=_stretched_like(found, base))
        if len(found.model.events) != len(base.model.events) or len(found.mesh.cells) != len(base.mesh.cells):
            raise InputError("It changes the number of dates, or of breaks in time.")
        return found if (guide := site.found[-1].guide) is None else _guided(found, guide, rounds())

    up, down = ends = _stencil(pilot)
    # A drawn exit is discontinuous in the input. Common noise then cancels little, and hedges always repay their fit.
    hedged = base.model.barriers is not None and base.model.barriers.draws_exits and site.found[-1].guide is None
    unfitted = not (site.found[-1].fitted or hedged) and all(can_go_unfitted(pilot(end)) for end in ends)
    model = (Unfitted if unfitted else Training)(base, base.mesh, learns=base.learns)
    model = replace(model, **site.found[-1].recipe)
    order = min(filter(None, (pilot(end).order for end in ends)), default=None)
    if order and not base.order:  # The shift gives an error in time to a problem that had none.
        model = replace(model, mesh=next(pilot(end).mesh for end in ends if pilot(end).order))
    trained = cache(lambda end: trained_like(pilot(end), model, order, rounds()))
    rows = []
    for own, estimate in enumerate(site.found):

        def sides(width: int, own: int = own) -> list[Side]:
            weight = 1 / (width * (up - down) * shift * bump.scale)
            each = (trained(width * end) for end in ends)
            seen = (replace(training, pilot=for_unknown(training.pilot, own)) for training in each)
            return [*map(Side, (weight, -weight), seen)]

        def aim(value: float, estimate: PointEstimate = estimate) -> float:
            """As many digits as u has."""
            size = max(abs(estimate.u), estimate.tolerance)
            return estimate.tolerance * max(abs(value) / size, _LEAST_AIM / bump.scale)

        seconds = budget * min(_WORK_SHARE, 1 / count) / len(site.found)
        value, error = quotient(rounds, sides(1), sides(2), up - down, estimate.tolerance, aim, seconds)
        missed = sum(estimate.sources.get(source, 0) for source in (RARE, HORIZON)) * sides(1)[0].weight
        rows.append((value, error + missed))
    return rows
