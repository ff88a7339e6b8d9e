"""The one rule that turns sources of error into an error bar, for both solvers."""

import math
from collections.abc import Mapping

SAMPLING = "sampling"

THREE_DIGITS = 1e-3
"""The tolerance if none is given, as a share of the solution's size."""
DEFAULT_BUDGET = 120.0
"""In modelled core-seconds."""

NOISE_MARGIN = 3
"""Standard deviations of Monte Carlo error that a bar covers; on a grid, at the point where they are largest. A normal
error passes it once in 370 runs, which is about half of what the bar may miss."""
NOISE_SHARE = 0.55
"""The part of a tolerance that is left to Monte Carlo error, which adds to the biases as a root sum of squares."""
ROUNDING = 1e-15
"""What one step loses to rounding, as a share of the solution."""


def error_bar(sources: Mapping[str, float]) -> float:
    """Biases may all point one way, so they add. The sampling error is independent of them."""
    return math.hypot(sum(size for name, size in sources.items() if name != SAMPLING), sources.get(SAMPLING, 0.0))


def room_beside(spent: float, tolerance: float) -> float:
    """What a tolerance leaves to the sampling error beside the biases, or to the biases beside it."""
    return math.sqrt(max(tolerance**2 - spent**2, 0.0))
