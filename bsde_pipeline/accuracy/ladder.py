"""The one estimator of error: from results at ever finer resolution to a bound on the error of the finest.

It serves every stepper, axis and quantity, and reads the order of convergence from the results alone. Let the
resolution grow by a ratio r from rung to rung, let e be the largest gap between the last two results and e' the one
before it. Gaps that fall by q = e'/e leave the error e/(q - 1), and the bound is

    SAFETY · max(e, e'/r³) / (q - 1),   with q clipped to [r^0.4, r].

If the gaps at the very point of e fall more slowly, that is q. If they grow by more than r³, the bound grows by
the rest.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array

SAFETY = 1.25
"""The sum of a geometric series is the error only in the limit. This is Roache's factor for a study on three grids."""
SLOWEST_ORDER = 0.4
"""Below every order that a discontinuity leaves, the least of which is ½. It is assumed where no order shows."""
FASTEST_ORDER = 1.0
"""A faster fall is not believed to go on, since an error of low order may hide beneath one of high order."""
CANCELLING_ORDER = 3.0
"""A gap that has fallen faster than this may be small by cancellation, so the one before it counts too."""
_MOST_GROWTH = 100.0
"""Of the bound. A gap that has grown by still more came after one that was small by chance."""
USUAL_NOISE = 2.0
"""Standard deviations: the gap that other random numbers leave by themselves, and which the bar counts elsewhere."""


class Measured(NamedTuple):
    error: float
    order: float | None = None
    """At which the gaps were seen to fall. It steers refinement, and is None if no order showed."""


def measure(results: Sequence[Array | None], ratio: float, noise: Array | float = 0.0, size: float = 0.0) -> Measured:
    """The error of the last of two or more results, each `ratio` times finer than the one before.

    A result holds one quantity at the same points, or is None if its pass failed. `noise` is the standard deviation of
    the last, if the others have random numbers of their own. Results that are not finite, or that move apart by more
    than `size` and their own magnitude, have no bound.
    """
    *earlier, gap = (_gap(coarse, fine, noise) for coarse, fine in pairwise(results[-3:]))
    if math.isinf(gap):
        return Measured(math.inf)
    if not earlier or math.isinf(before := earlier[0]):
        return Measured(SAFETY * gap / (ratio**SLOWEST_ORDER - 1))
    if gap > max(before, size, float(np.abs(np.asarray(results[-2])).max())):
        return Measured(math.inf)
    fall = before / gap if gap else math.inf
    believed = min(max(min(fall, _local_fall(results[-3:])), ratio**SLOWEST_ORDER), ratio**FASTEST_ORDER)
    error = SAFETY * max(gap, before / ratio**CANCELLING_ORDER) / (believed - 1)
    if not np.any(noise) and fall < ratio**-CANCELLING_ORDER:
        error *= min(ratio**-CANCELLING_ORDER / (fall + 1e-300), _MOST_GROWTH)
    return Measured(error, math.log(fall, ratio) if 0 < fall < math.inf else None)


def _local_fall(results: Sequence[Array | None]) -> float:
    """That of the gaps where the last is largest, if the results move one way there and slow down; or else infinite.

    An error of low order, as at a kink that nothing smooths, shows there while a faster one still makes the gap before.
    """
    before, gap = np.diff(np.array(np.broadcast_arrays(*map(np.asarray, results))).reshape(3, -1), axis=0)
    worst = np.abs(gap).argmax()
    return float(before[worst] / gap[worst]) if before[worst] * gap[worst] > gap[worst] ** 2 else math.inf


def measure_against(result: Array | None, finer: Array | None, ratio: float, noise: Array | float = 0.0) -> Measured:
    """The error of a result, given a finer one: their gap, and the error of that one."""
    return Measured(_gap(result, finer, noise) + measure([result, finer], ratio, noise).error)


def _gap(one: Array | None, other: Array | None, noise: Array | float) -> float:
    if one is None or other is None:
        return math.inf
    gap = float(np.max(np.abs(one - other) - USUAL_NOISE * noise, initial=0.0))
    return gap if math.isfinite(gap) else math.inf
