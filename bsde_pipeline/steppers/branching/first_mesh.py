"""The mesh that a method which follows paths starts with."""

import math

from bsde_pipeline.accuracy.bar import THREE_DIGITS
from bsde_pipeline.analysis.probing import Analysis
from bsde_pipeline.arrays import significant
from bsde_pipeline.grids.times import even_mesh
from bsde_pipeline.model.paths import path_scheme
from bsde_pipeline.problem.settings import Settings, has_tolerance, of_each_unknown
from bsde_pipeline.steppers.branching.first_grid import GRID_SHARE, first_recipe
from bsde_pipeline.steppers.branching.mesh import STEP_MULTIPLE, PathMesh, whole_steps
from bsde_pipeline.steppers.branching.sampling import sampling_for

STEPS_PER_NONLINEARITY, STEPS_PER_DRIFT_RATE = 2, 3
"""Per unit of each rate times the horizon: enough for a pass to be in the range where its order shows."""
MOST_FOR_RATES, MOST_FOR_SEASONS = 64, 96
"""Beyond these, the first pass would be costly on a guess. Its measured errors decide."""

_FIRST_PRECISION = 1e-4
"""No first pass aims below this share of the solution's size. A tighter tolerance is approached in stages."""
_STEPS_PER_ROOT = 0.7
"""Times the cube root of size/aim. Noise falls fast with the step, so steps buy precision cheaper than samples do."""
_SINGLE_PASS_PATH_STEPS = 10
"""Per unit of the drift's rate times the horizon, since a single pass does not measure the paths' error."""
_SUBSTEPS = {"A": 1, "B": 4, "picard": 2}
_PICARD_SWEEPS = 12


def first_aim(analysis: Analysis, settings: Settings) -> float:
    """The error that the first pass is sized for, in the survey's units."""
    least = _FIRST_PRECISION * analysis.size
    if not has_tolerance(settings):
        return least
    each = zip(of_each_unknown(settings, analysis.problem.unknowns), analysis.units[:, 0].tolist(), strict=True)
    return max(
        min(one.tolerance / unit if one.tolerance else THREE_DIGITS * analysis.size for one, unit in each), least
    )


def first_mesh(analysis: Analysis, settings: Settings) -> PathMesh:
    searching, aim, problem = has_tolerance(settings), first_aim(analysis, settings), analysis.problem
    schemes, sampling = (
        {path_scheme(part.dynamics, settings) for part in analysis.parts},
        sampling_for(analysis, settings),
    )
    scheme = schemes.pop() if len(schemes) == 1 else "weak2"
    recipe = first_recipe(analysis, settings.grid, aim * GRID_SHARE, generous=not searching)
    steps = settings.steps or _first_steps(analysis, aim, scheme, large=problem.dimension > 2 and recipe.local)
    threshold = significant(aim * (GRID_SHARE if searching else 1)) if settings.grid.refine else None
    mesh = PathMesh(
        grid=recipe.build(analysis),
        time=even_mesh(problem.horizon, steps, ()),
        substeps=settings.substeps or _SUBSTEPS[settings.method],
        sweeps=settings.sweeps or (_PICARD_SWEEPS if settings.method == "picard" else 1),
        recipe=recipe,
        pieces=settings.polynomials.pieces or sampling.pieces,
        path_scheme=scheme,
        threshold=settings.grid.threshold or threshold,
        **sampling.first_targets(aim, steps, recipe.local)._asdict(),
    )
    path_total = 0 if searching else math.ceil(_SINGLE_PASS_PATH_STEPS * analysis.drift_rate * problem.horizon)
    return mesh.with_steps(analysis, settings, steps, path_total)


def _first_steps(analysis: Analysis, aim: float, scheme: str, large: bool) -> int:
    """A `large` grid starts with half as many, since each step is costly."""
    horizon, timeline, share = analysis.problem.horizon, analysis.timeline, 0.5 if large else 1
    needs = (
        2 * STEP_MULTIPLE * share,
        STEP_MULTIPLE * (len(timeline.breaks) + 1),
        2 * analysis.least_steps,  # Half of them must serve for a trial.
        _STEPS_PER_ROOT * (analysis.size / aim) ** (1 / 3) * share,
        min(STEPS_PER_NONLINEARITY * horizon * analysis.nonlinearity, MOST_FOR_RATES),
        STEPS_PER_NONLINEARITY * horizon * analysis.coupling_rate,
        0 if scheme == "exact" else min(STEPS_PER_DRIFT_RATE * horizon * analysis.drift_rate, MOST_FOR_RATES),
        min(max(timeline.paths.steps, timeline.driver.steps), MOST_FOR_SEASONS),
    )
    return whole_steps(max(needs))
