"""Points and interpolants behind one small protocol."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.grids.axes import Axis
from bsde_pipeline.grids.chebyshev import ChebyshevGrid
from bsde_pipeline.grids.full import FullGrid, fit_rows, together
from bsde_pipeline.grids.protocol import Grid, gradient
from bsde_pipeline.grids.sparse import SPARSE_GRIDS, SparseGrid

__all__ = [
    "SPARSE_GRIDS",
    "Axis",
    "ChebyshevGrid",
    "FullGrid",
    "Grid",
    "SparseGrid",
    "fit_rows",
    "gradient",
    "restore",
    "together",
]


def restore(description: Mapping[str, Any], coordinates: Sequence[Array]) -> Grid:
    """The grid that gave this description. `coordinates` holds its knots if it is full, else its points."""
    axes = tuple(Axis(**axis) for axis in description.get("axes", ()))
    if description["kind"] == "sparse":
        return SPARSE_GRIDS[description["interpolation"]].through(axes, np.stack(coordinates))
    if description["interpolation"] == "chebyshev":
        return ChebyshevGrid(axes, tuple(map(len, coordinates)))
    return FullGrid(tuple(coordinates), description["interpolation"], tuple(description.get("origins", ())))
