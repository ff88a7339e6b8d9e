"""The chain rule from derivatives in the features to derivatives in x."""

from collections.abc import Callable
from typing import NamedTuple

from bsde_pipeline.arrays import Array


class Products(NamedTuple):
    """The mixed second derivatives factor·form of a function."""

    form: Array  # (d, d), with no diagonal
    factor: Array  # (n,)


class Slopes(NamedTuple):
    """The derivatives in x of a function of some features."""

    gradient: Array
    curvature: Array | None = None
    """The second derivative along each coordinate's own noise, where that is cheap to know. It only serves to hedge."""
    products: Products | None = None


Pullback = Callable[[Array], Slopes]
"""Maps a function's derivatives in the features, of shape (features, n), to its derivatives in x."""
