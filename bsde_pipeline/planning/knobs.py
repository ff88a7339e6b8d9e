"""The quantities that trade work for accuracy, and their first values."""

import math
from dataclasses import dataclass, replace

from bsde_pipeline.arrays import significant
from bsde_pipeline.branching.dynamics import Dynamics
from bsde_pipeline.branching.published import TreeLaw
from bsde_pipeline.branching.reduced import LEAST_SAMPLES
from bsde_pipeline.errors import InputError
from bsde_pipeline.planning.first_grid import first_recipe
from bsde_pipeline.planning.gridding import GridRecipe
from bsde_pipeline.planning.survey import Survey
from bsde_pipeline.settings import Settings

THREE_DIGITS = 1e-3
NOISE_MARGIN = 3
"""Standard deviations of Monte Carlo error that an error bar covers."""
NOISE_SHARE = 0.55
"""The part of a tolerance that is left to Monte Carlo error, which adds to the biases in quadrature."""

_MOST_PATH_STEPS = 100_000
_LARGEST_TREE = 10_000


@dataclass(frozen=True)
class Knobs:
    grid: GridRecipe
    steps: int
    sweeps: int
    pieces: int
    path_scheme: str
    path_steps: int
    """Sub-steps of a path in one step."""
    stderr: float | None
    """None if every point takes the same samples."""
    min_samples: int
    max_samples: int
    threshold: float | None
    """The surplus above which an adaptive grid refines."""
    trial: bool = False
    """Whether the pass serves only to measure another's error."""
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
    scheme = path_scheme(survey.dynamics, settings)
    grid = first_recipe(survey, settings.grid, aim / 4, generous=not searching)
    large = d > 2 and grid.local
    # Noise falls fast with the step, so a high precision is cheaper with more steps than with more samples.
    needs = [0.7 * (survey.size / aim) ** (1 / 3) * (0.5 if large else 1), min(2 * horizon * survey.nonlinearity, 64)]
    needs.append(0 if scheme == "exact" else min(3 * horizon * survey.pull, 64))
    needs.append(min(max(survey.timeline.paths.steps, survey.timeline.driver.steps), 96))
    steps = settings.steps or 4 * math.ceil(max(4 if large else 8, 4 * len(survey.timeline.breaks) + 4, *needs) / 4)
    if settings.estimator == "published":
        stderr, cap = (noise_target(aim, steps) if searching else 20 * aim), 200_000
    else:
        stderr = noise_target(aim, steps) if searching else aim / math.sqrt(steps)
        cap = (256 if d < 3 else 64) * (1 if searching else 16)
        cap = 2**20 if settings.sampling.stderr and not searching else cap
    # On small grids a larger first sample costs less than a second one.
    least = 64 if d == 1 or (d == 2 and survey.rough_driver) else LEAST_SAMPLES
    # Where neighbours differ in their samples the noise is not smooth, and a global interpolant amplifies it.
    uniform = searching and not grid.local and settings.estimator == "reduced" and settings.sampling.stderr is None
    knobs = Knobs(
        grid=grid,
        steps=steps,
        sweeps=settings.sweeps or (12 if settings.method == "picard" else 1),
        pieces=settings.polynomials.pieces or (32 if settings.estimator == "reduced" and not searching else 16),
        path_scheme=scheme,
        path_steps=1,
        stderr=None if uniform else settings.sampling.stderr or significant(stderr),
        min_samples=least,
        max_samples=settings.sampling.max_samples or cap,
        threshold=settings.grid.threshold
        or (significant(aim * (0.25 if searching else 1)) if settings.grid.refine else None),
    )
    return with_steps(survey, settings, knobs, steps, 0 if searching else math.ceil(10 * survey.pull * horizon))


def noise_target(aim: float, steps: int) -> float:
    return significant(NOISE_SHARE * aim / NOISE_MARGIN / math.sqrt(steps))


def noise_scaled(knobs: Knobs, factor: float) -> Knobs:
    return knobs if knobs.stderr is None else replace(knobs, stderr=significant(knobs.stderr * factor))


def path_scheme(dynamics: Dynamics, settings: Settings) -> str:
    asked = settings.paths.scheme
    if asked == "exact" and dynamics.affine is None:
        raise InputError(
            'solver.paths.scheme: "exact" needs Brownian, Ornstein–Uhlenbeck or lognormal coordinates with constant '
            'parameters. Use "weak2".'
        )
    return asked or ("exact" if dynamics.affine is not None and settings.paths.step is None else "weak2")


def tree_law(settings: Settings, degree: int, duration: float) -> TreeLaw | None:
    """The law of the published estimator's trees, or None for the reduced one."""
    if settings.estimator != "published":
        return None
    counts, given = degree + 1, settings.trees
    law = TreeLaw(given.lifetime_rate or 0.4, given.offspring or (1 / counts,) * counts)
    if len(law.offspring) != counts:
        raise InputError(f"solver.trees.offspring: give {counts} probabilities, for 0 to {degree} children.")
    if law.expected_size(duration) > _LARGEST_TREE:
        raise InputError(f"solver.trees.lifetime_rate: trees would pass {_LARGEST_TREE:,} particles. Lower it.")
    return law


def with_steps(survey: Survey, settings: Settings, knobs: Knobs, steps: int, path_total: float) -> Knobs:
    """Set the steps, and paths of `path_total` or more sub-steps over the horizon if the user left that open."""
    horizon, steps = survey.problem.horizon, max(steps, len(survey.timeline.breaks) + 1)
    if settings.paths.step is not None:
        path_total = horizon / settings.paths.step
    elif knobs.path_scheme == "exact":
        path_total = 1
    else:
        stable = 2 * survey.pull * horizon  # Explicit schemes are unstable on longer steps.
        path_total = max(path_total, stable, survey.timeline.paths.affordable_steps)
    if path_total / steps > _MOST_PATH_STEPS:
        raise InputError(f"solver.paths.step: paths would take over {_MOST_PATH_STEPS:,} sub-steps a step. Raise it.")
    return replace(knobs, steps=steps, path_steps=max(1, math.ceil(path_total / steps - 1e-9)))
