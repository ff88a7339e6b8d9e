"""Choose the grid to start with."""

import math
from dataclasses import replace
from typing import TypeVar

import numpy as np

from bsde_pipeline.analysis.probing import Analysis
from bsde_pipeline.analysis.region import probes
from bsde_pipeline.analysis.survey import Survey
from bsde_pipeline.arrays import Array
from bsde_pipeline.errors import InputError
from bsde_pipeline.grids import Grid, fit_rows, hierarchy
from bsde_pipeline.problem import payoff
from bsde_pipeline.problem.settings import GridSettings
from bsde_pipeline.steppers.branching.recipes import FullRecipe, GridRecipe, SparseRecipe, full_recipe

GRID_SHARE = 0.25
"""Of the aim: how well the first grid must interpolate g."""

_FADED_SHARE = 0.3
"""Of g's misfit: about what diffusion leaves of it at time 0."""
_MOST_FULL_DIMENSIONS = 5
"""Above this, the solver never chooses a full grid by itself."""
_MOST_QUADRATIC_DIMENSIONS = 6
"""Above this, the 3^d boundary points of the quadratic sparse grid cost too much, even for a kinked g."""
_REACH_LOW, _REACH_HIGH = 5.0, 4.0
"""The padding in standard deviations, up to two dimensions and above, where each further one costs more."""
_SPLINE_POINTS, _CHEBYSHEV_POINTS, _FEWEST_POINTS = {1: 65, 2: 25, 3: 13, 4: 9, 5: 7}, {1: 33, 2: 17, 3: 9}, 5
"""Per axis and by dimension: about the fewest whose two coarser trials still show an order."""
_LARGEST_SPLINE, _LARGEST_ABOVE, _LARGEST_CHEBYSHEV = {1: 2000, 2: 10_000, 3: 30_000}, 20_000, 3000
"""The most points that g alone may ask for. A first pass on these takes a few seconds."""
_SPARSE_SLACK_LOW, _SPARSE_SLACK_HIGH = 10, 300
"""How far a sparse grid may miss the accuracy and still beat a full one, below five dimensions and in five."""

Recipe = TypeVar("Recipe", bound=GridRecipe)


def sized_by_user(wanted: GridSettings) -> bool:
    return bool(wanted.points or wanted.level or wanted.refine)


def first_recipe(analysis: Analysis, wanted: GridSettings, accuracy: float, generous: bool) -> GridRecipe:
    """The user's choices, and for the rest the coarsest grid that interpolates g to `accuracy`.

    `generous` is for a single pass, which gets no second chance.
    """
    d, smooth = analysis.problem.dimension, not analysis.rough_times
    stretch = wanted.stretch
    if stretch is None:
        laid_out = wanted.box is not None and (wanted.points is not None or wanted.level is not None)
        stretch = not laid_out and (not analysis.closed or any(analysis.features))
    # Next to a payoff that keeps growing, the edge's error is about the chance to get there times the size.
    reach = max(_REACH_LOW, math.ceil(math.sqrt(2 * math.log(max(analysis.size / accuracy, 1))) + 0.5)) if d == 1 else 0
    reach = min(reach or (_REACH_LOW if d < 3 else _REACH_HIGH), len(analysis.region.boxes) - 1)

    full = full_recipe(wanted.interpolation or "cubic", stretch, reach)
    if wanted.points is not None:
        return _given_full(full, wanted.points, d)
    if wanted.level is not None or wanted.refine is not None:
        return _given_sparse(SparseRecipe(wanted.interpolation or "quadratic", stretch, reach), wanted, d)
    if wanted.kind == "full" or wanted.interpolation == "cubic" or (wanted.kind is None and d < 3):
        return _fitted(analysis, _smallest_full(full, d, generous, smooth), accuracy)
    interpolation = wanted.interpolation or ("chebyshev" if smooth or d > _MOST_QUADRATIC_DIMENSIONS else "quadratic")
    level = (2 if d > 10 else 3) + (generous and d < 5)
    sparse = _fitted(analysis, SparseRecipe(interpolation, stretch, reach, level=level), accuracy)
    # Where g is rough it sizes no grid. In a few dimensions, about as many points as a full grid's are then cheap.
    while not smooth and d < 3 and sparse.finer().size(d) <= _smallest_full(full, d, generous, smooth).size(d):
        sparse = sparse.finer()
    if wanted.kind == "sparse" or d > _MOST_FULL_DIMENSIONS or wanted.interpolation == "chebyshev":
        return sparse
    # Sparse grids resolve neither kinks nor the layers at a padded box's edge, and are poor in its corners.
    suited = smooth and (d > 4 or (analysis.closed and not analysis.rough_driver))
    slack = _SPARSE_SLACK_LOW if d < 5 else _SPARSE_SLACK_HIGH
    if suited and misfit(analysis, sparse.build(analysis)) <= slack * accuracy:
        return sparse
    return _fitted(analysis, _smallest_full(full, d, generous, smooth), accuracy)


def _given_sparse(recipe: SparseRecipe, wanted: GridSettings, d: int) -> SparseRecipe:
    if (wanted.level or 0) > recipe.deepest:
        raise InputError(f"solver.grid.level: the limit for this grid is {recipe.deepest}.")
    if wanted.level is None and (wanted.refine == "dimension" or d > 4):
        return replace(recipe, nodes=hierarchy.regular_nodes(d, 2, 0))  # Not all 3^d points of level 1.
    return replace(recipe, level=wanted.level or 3)


def _given_full(recipe: FullRecipe, points: int | tuple[int, ...], d: int) -> FullRecipe:
    counts = (points,) * d if isinstance(points, int) else points
    if len(counts) != d:
        raise InputError(f"solver.grid.points: give one number, or one for each of the {d} axes.")
    if recipe.interpolation == "cubic" and min(counts) < 4:
        raise InputError("solver.grid.points: a cubic spline needs 4 or more per axis.")
    if not recipe.local and max(counts) > recipe.most_points:
        raise InputError(f"solver.grid.points: Chebyshev interpolation takes up to {recipe.most_points} per axis.")
    return replace(recipe, points=counts)


def _smallest_full(recipe: FullRecipe, d: int, generous: bool, smooth: bool) -> FullRecipe:
    if not recipe.local:
        return replace(recipe, points=(_CHEBYSHEV_POINTS.get(d, _FEWEST_POINTS),) * d)
    sizes_up = (generous and d < 4) + (not smooth and d < 3)
    return replace(recipe, points=(_SPLINE_POINTS.get(d, _FEWEST_POINTS),) * d).scaled(
        (2 if d == 1 else 1.5) ** sizes_up
    )


def _fitted(analysis: Analysis, recipe: Recipe, accuracy: float) -> Recipe:
    """Refined until it interpolates g, if that is smooth."""
    d = analysis.problem.dimension
    most = _LARGEST_CHEBYSHEV if recipe.interpolation == "chebyshev" else _LARGEST_SPLINE.get(d, _LARGEST_ABOVE)
    while (
        not analysis.rough_terminal
        and recipe.finer() != recipe
        and recipe.finer().size(d) <= most
        and misfit(analysis, recipe.build(analysis)) > accuracy
    ):
        recipe = recipe.finer()
    return recipe


def misfit(analysis: Survey, grid: Grid) -> float:
    """How far g's interpolant is from g, on the domain and where the drift carries it, in the survey's units."""
    swept = np.clip(analysis.region.box(0), grid.box[:, :1], grid.box[:, 1:])
    x = np.hstack([probes(analysis.domain, 512), probes(swept, 512)])
    gaps = [grid.fit(payoff(part.problem, grid.points))(x) - payoff(part.problem, x) for part in analysis.parts]
    return float(np.abs(gaps / analysis.units).max())


def data_error(analysis: Analysis, grid: Grid, u: Array) -> Array:
    """For each unknown, about what a sparse grid loses of g and of the driver's values at u, between its points.

    Such a grid meets a product of many coordinates only at a high level, so its first levels can seem to converge.
    Those products are largest in the box's corners, so levels do show them if the domain is the box and f is smooth.
    """
    if analysis.closed and not analysis.rough_driver:
        return np.zeros(len(u))
    x, system, missed = probes(analysis.domain, 1024), analysis.system, np.empty(len(u))
    between = fit_rows(grid, u)(x)
    for own, row in enumerate(u):
        on_grid = np.broadcast_to(system.driver(own, 0.0, grid.points, u), row.shape)
        missed[own] = np.abs(fit_rows(grid, on_grid[None])(x) - system.driver(own, 0.0, x, between)).max()
    faded = _FADED_SHARE * misfit(analysis, grid) * analysis.units[:, 0]
    return np.nan_to_num(faded + analysis.problem.horizon * missed, nan=math.inf)
