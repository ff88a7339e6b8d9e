"""The estimate at one point, from either method."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from bsde_pipeline.accuracy.bar import error_bar
from bsde_pipeline.arrays import Array

TREE, REGRESSION = "one tree", "regression"
RARE, HORIZON = "rare", "horizon"
RARE_ADVICE = (
    "Much of the value lies on paths that are too rare for the samples to meet, as for a density, a narrow source or a "
    "small seed that grows. So u itself may be far off."
)


class PointEstimate(NamedTuple):
    u: float
    stderr: float
    samples: int
    sources: Mapping[str, float]
    tolerance: float
    method: str
    doubt: str | None = None
    """Why the estimate is not to be trusted to the tolerance, or None if it is."""
    z: Array | float = math.nan
    z_stderr: Array | float = math.nan
    lower: float = -math.inf
    upper: float = math.inf
    """`lower` and `upper` bound u from the remainder's sign alone, and are then tightened to the error bar."""
    facts: Mapping[str, Any] = {}
    """What the summary tells: the choices that were made, and `notes`."""
    surrogate: Mapping[str, Array] = {}
    recipe: Mapping[str, Any] = {}
    """The mesh and the basis that the regression ended on, as fields of its training."""
    fitted: bool = True
    """Whether a regression's paths had a surrogate."""
    guide: Any = None
    """The guide that they followed, if any."""
    sensitivities: Array | None = None
    """Shape (2, inputs): the values, and their bars."""

    @property
    def error(self) -> float:
        return error_bar(self.sources)


def no_estimate(method: str, tolerance: float | None, doubt: str) -> PointEstimate:
    return PointEstimate(math.nan, math.inf, 0, {"sampling": math.inf}, tolerance or 0.0, method, doubt)


def shortfall(tolerance: float, error: float, advice: str) -> str:
    size = f"may be {error:.2g}" if math.isfinite(error) else "cannot be bounded"
    return f"The tolerance of {tolerance:.2g} was not met: the error {size}. {advice}".strip()


def reconciled(first: PointEstimate, second: PointEstimate) -> PointEstimate:
    """Of two methods' estimates at one point, the one with the smaller bar.

    If their intervals do not overlap, one bar is wrong and nothing tells which. The result is then not trusted, and its
    bar covers both intervals.
    """
    best, other = (first, second) if first.error < second.error else (second, first)
    gap = abs(best.u - other.u)
    if not gap > best.error + other.error:
        return best
    doubt = (
        f"The two methods disagree: {best.method} gives {best.u:.6g} ± {best.error:.2g}, and {other.method} gives "
        f"{other.u:.6g} ± {other.error:.2g}. The bar covers both. Raise solver.budget, or try another solver.seed."
    )
    sources = {**best.sources, "disagreement": gap + other.error}
    return best._replace(sources=sources, doubt=doubt, lower=-math.inf, upper=math.inf)
