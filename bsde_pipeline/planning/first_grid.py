"""Choose the grid to start with."""

from dataclasses import replace

import numpy as np

from bsde_pipeline.errors import InputError
from bsde_pipeline.grids import SPARSE_GRIDS, Grid, chebyshev, hierarchy
from bsde_pipeline.planning.gridding import GridRecipe, build
from bsde_pipeline.planning.region import probes
from bsde_pipeline.planning.survey import Survey
from bsde_pipeline.problem import payoff
from bsde_pipeline.settings import GridSettings

_MOST_FULL_DIMENSIONS = 5
"""Above this, the solver never chooses a full grid by itself."""


def first_recipe(survey: Survey, wanted: GridSettings, accuracy: float, generous: bool) -> GridRecipe:
    """The user's choices, and for the rest the coarsest grid that interpolates g to `accuracy`.

    `generous` is for a single pass, which gets no second chance.
    """
    d, smooth = survey.problem.dimension, not survey.rough_terminal
    stretch = wanted.stretch
    if stretch is None:
        laid_out = wanted.box is not None and (wanted.points is not None or wanted.level is not None)
        stretch = not laid_out and not survey.closed
    reach = min(5.0 if d < 3 else 4.0, len(survey.region.boxes) - 1)

    def recipe(kind: str, interpolation: str) -> GridRecipe:
        return GridRecipe(kind, wanted.interpolation or interpolation, stretch, reach)

    full, sparse = recipe("full", "cubic"), recipe("sparse", "chebyshev" if smooth or d > 6 else "quadratic")
    if wanted.points is not None:
        return replace(full, points=_given_points(wanted.points, d, full.interpolation))
    if wanted.level is not None or wanted.refine is not None:
        return _given_sparse(recipe("sparse", "quadratic"), wanted, d)
    if wanted.kind == "full" or wanted.interpolation == "cubic" or (wanted.kind is None and d < 3):
        return _sized(survey, full, accuracy, generous)
    sparse = _sized(survey, sparse, accuracy, generous)
    if wanted.kind == "sparse" or d > _MOST_FULL_DIMENSIONS or wanted.interpolation == "chebyshev":
        return sparse
    # Sparse grids resolve neither kinks nor the layers at a padded box's edge, and are poor in its corners.
    suited = smooth and (d > 4 or (survey.closed and not survey.rough_driver))
    if suited and misfit(survey, build(survey, sparse)) <= (10 if d < 5 else 300) * accuracy:
        return sparse
    return _sized(survey, full, accuracy, generous)


def _given_sparse(recipe: GridRecipe, wanted: GridSettings, d: int) -> GridRecipe:
    deepest = SPARSE_GRIDS[recipe.interpolation].deepest
    if (wanted.level or 0) > deepest:
        raise InputError(f"solver.grid.level: the limit for this grid is {deepest}.")
    if wanted.level is None and (wanted.refine == "dimension" or d > 4):
        return replace(recipe, nodes=hierarchy.regular_nodes(d, 2, 0))  # Not all 3^d points of level 1.
    return replace(recipe, level=wanted.level or 3)


def _given_points(points: int | tuple[int, ...], d: int, interpolation: str) -> tuple[int, ...]:
    counts = (points,) * d if isinstance(points, int) else points
    if len(counts) != d:
        raise InputError(f"solver.grid.points: give one number, or one for each of the {d} axes.")
    if interpolation == "cubic" and min(counts) < 4:
        raise InputError("solver.grid.points: a cubic spline needs 4 or more per axis.")
    if interpolation == "chebyshev" and max(counts) > chebyshev.MAX_POINTS:
        raise InputError(f"solver.grid.points: Chebyshev interpolation takes up to {chebyshev.MAX_POINTS} per axis.")
    return counts


def _sized(survey: Survey, recipe: GridRecipe, accuracy: float, generous: bool) -> GridRecipe:
    d, smooth = survey.problem.dimension, not survey.rough_terminal
    most = 3000 if recipe.interpolation == "chebyshev" else {1: 2000, 2: 10_000, 3: 30_000}.get(d, 20_000)
    if recipe.kind == "sparse":
        recipe = replace(recipe, level=(2 if d > 10 else 3) + (generous and d < 5))
    elif recipe.interpolation == "chebyshev":
        recipe = replace(recipe, points=({1: 33, 2: 17, 3: 9}.get(d, 5),) * d)
    else:
        recipe = replace(recipe, points=({1: 65, 2: 25, 3: 13, 4: 9, 5: 7}.get(d, 5),) * d)
        recipe = recipe.scaled((2 if d == 1 else 1.5) ** ((generous and d < 4) + (not smooth and d < 3)))
    while (
        smooth
        and recipe.finer() != recipe
        and recipe.finer().size(d) <= most
        and misfit(survey, build(survey, recipe)) > accuracy
    ):
        recipe = recipe.finer()
    return recipe


def misfit(survey: Survey, grid: Grid) -> float:
    """How far g's interpolant is from g, on the domain and where the drift carries it."""
    problem = survey.problem
    swept = np.clip(survey.region.box(0), grid.box[:, :1], grid.box[:, 1:])
    x = np.hstack([probes(survey.domain, 512), probes(swept, 512)])
    return float(np.abs(grid.fit(payoff(problem, grid.points))(x) - payoff(problem, x)).max())
