"""The quantities that trade work for accuracy, and their first values."""

import math
from dataclasses import dataclass, replace

from bsde_pipeline.arrays import significant
from bsde_pipeline.branching.dynamics import Dynamics
from bsde_pipeline.errors import InputError
from bsde_pipeline.planning.gridding import GridRecipe, first_recipe
from bsde_pipeline.planning.survey import Survey
from bsde_pipeline.settings import Settings

THREE_DIGITS = 1e-3
NOISE_MARGIN = 3
"""Standard deviations of Monte Carlo error that an error bar covers."""
NOISE_SHARE = 0.25
"""The part of a tolerance that is left to Monte Carlo error."""

_MOST_PATH_STEPS = 100_000


@dataclass(frozen=True)
class Knobs:
    grid: GridRecipe
    steps: int
    sweeps: int
    pieces: int
    path_scheme: str
    path_steps: int
    """Sub-steps of a path in one step."""
    stderr: float
    max_samples: int
    threshold: float | None
    """The surplus above which an adaptive grid refines."""
    fitted: bool = False
    """Whether to fit the driver though the user wrote its pieces out, in order to measure their error."""


def controlled(settings: Settings) -> bool:
    """Whether the solver aims at a tolerance, or makes one pass."""
    return settings.tolerance is not None or settings.steps is None


def first_aim(survey: Survey, settings: Settings) -> float:
    """The accuracy that the first pass is sized for. A far tighter tolerance is approached in stages."""
    floor = 1e-4 * survey.size
    return max(settings.tolerance or THREE_DIGITS * survey.size, floor) if controlled(settings) else floor


def first_knobs(survey: Survey, settings: Settings) -> Knobs:
    d, horizon = survey.problem.dimension, survey.problem.horizon
    aim, searching = first_aim(survey, settings), controlled(settings)
    steps = settings.steps or 4 * min(max(2, math.ceil(horizon * survey.nonlinearity * 0.6)), 64)
    if settings.estimator == "published":
        stderr, cap = (noise_target(aim, steps) if searching else 20 * aim), 200_000
    else:
        stderr = noise_target(aim, steps) if searching else aim / math.sqrt(steps)
        cap = {1: 4096, 2: 1024}.get(d, 256) * (1 if searching else 4)
        cap = 2**20 if settings.sampling.stderr and not searching else cap
    knobs = Knobs(
        grid=first_recipe(survey, settings.grid, aim / 4, generous=not searching),
        steps=steps,
        sweeps=settings.sweeps or (12 if settings.method == "picard" else 1),
        pieces=settings.polynomials.pieces or (32 if settings.estimator == "reduced" and not searching else 16),
        path_scheme=path_scheme(survey.dynamics, settings),
        path_steps=1,
        stderr=settings.sampling.stderr or significant(stderr),
        max_samples=settings.sampling.max_samples or cap,
        threshold=settings.grid.threshold or (significant(aim * (0.25 if searching else 1)) if settings.grid.refine else None),
    )
    return with_steps(survey, settings, knobs, steps, 0 if searching else math.ceil(10 * survey.pull * horizon))


def noise_target(aim: float, steps: int) -> float:
    return significant(NOISE_SHARE * aim / NOISE_MARGIN / math.sqrt(steps))


def noise_scaled(knobs: Knobs, factor: float) -> Knobs:
    return replace(knobs, stderr=significant(knobs.stderr * factor))


def path_scheme(dynamics: Dynamics, settings: Settings) -> str:
    asked = settings.paths.scheme
    if asked == "exact" and dynamics.affine is None:
        raise InputError(
            'solver.paths.scheme: "exact" needs Brownian, Ornstein–Uhlenbeck or lognormal coordinates with constant '
            'parameters. Use "weak2".'
        )
    return asked or ("exact" if dynamics.affine is not None and settings.paths.step is None else "weak2")


def with_steps(survey: Survey, settings: Settings, knobs: Knobs, steps: int, path_total: float) -> Knobs:
    """Set the steps, with paths that take `path_total` or more sub-steps over the horizon if the user left that open."""
    horizon = survey.problem.horizon
    if settings.paths.step is not None:
        path_total = horizon / settings.paths.step
    elif knobs.path_scheme == "exact":
        path_total = 1
    else:
        path_total = max(path_total, 2 * survey.pull * horizon)  # Explicit schemes are unstable on longer steps.
    if path_total / steps > _MOST_PATH_STEPS:
        raise InputError(f"solver.paths.step: paths would take over {_MOST_PATH_STEPS:,} sub-steps a step. Raise it.")
    return replace(knobs, steps=steps, path_steps=max(1, math.ceil(path_total / steps - 1e-9)))
