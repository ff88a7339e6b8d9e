"""The next pass's grid, for a method that follows paths."""

from dataclasses import replace

import numpy as np

from bsde_pipeline.analysis.probing import Analysis
from bsde_pipeline.analysis.region import FARTHEST
from bsde_pipeline.arrays import Array
from bsde_pipeline.grids import FullGrid
from bsde_pipeline.problem.settings import GridSettings
from bsde_pipeline.steppers.branching.mesh import PathMesh
from bsde_pipeline.steppers.branching.recipes import FullRecipe, GridRecipe

_MOST_GROWTH = 12.0
"""Of the points in one refinement. An order that was seen on coarse grids carries no further."""
_AXIS_MARGIN = 1.2
"""An axis that is nearly as rough as the roughest is refined as much."""
_FAR_OFF = 5
"""From this factor on the edge's resolution, one more standard deviation would not do."""


def finer_recipe(
    analysis: Analysis, wanted: GridSettings, mesh: PathMesh, roughness: Array, factor: float
) -> GridRecipe:
    """`roughness` has the fourth differences at each knot of each axis in turn, which say where points are needed."""
    recipe, grid = mesh.recipe, mesh.grid
    if not isinstance(recipe, FullRecipe):
        return recipe.finer()
    knots = grid.knots or ()
    factor = min(factor, _MOST_GROWTH ** (1 / len(knots)))
    shares = np.minimum(_AXIS_MARGIN * np.nan_to_num(roughness / roughness.max(), nan=1.0) ** 0.25, 1)
    by_axis = np.split(shares, np.cumsum([*map(len, knots)])[:-1])
    # Roughness is only a guide, so no axis and no knot gets less than the root of its factor.
    overall = np.maximum(factor * np.array([share.max() for share in by_axis]), np.sqrt(factor))
    if not isinstance(grid, FullGrid) or wanted.stretch is False:
        return recipe.scaled(overall)
    return recipe.denser(
        grid, [np.maximum(factor * own, np.sqrt(most)) for own, most in zip(by_axis, overall, strict=True)]
    )


def wider_recipe(analysis: Analysis, recipe: GridRecipe, factor: float) -> GridRecipe:
    more = FARTHEST if analysis.region.far_rates is not None else 1 + (factor > _FAR_OFF)
    return replace(recipe, reach=min(recipe.reach + more, len(analysis.region.boxes) - 1))
