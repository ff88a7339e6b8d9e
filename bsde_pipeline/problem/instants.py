"""Find a coefficient that takes a value for an instant only. No time step meets that, and it is meant as an event."""

from collections.abc import Collection

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.problem.formulas.expression import Formula
from bsde_pipeline.problem.reader import Coefficient
from bsde_pipeline.problem.unknowns import others_read

_INSTANT = 1e-5
"""As a share of the horizon. The scans in time find what lasts longer."""
_PER_UNIT = (100, 12, 52, 252, 360, 365)
"""Users' dates are mostly whole multiples of one over these."""
_MOST_VALUES = 2**18
_LEVELS = np.array([0.01, 0.1, 1, 10, 50, 100, 1000, -1])


def lone_instant(
    coefficient: Coefficient, ways: Collection[int], horizon: float, dates: Collection[float], x: Array
) -> float | None:
    """A time at which it stands above (way 1) or below (-1) its values on both sides, at some of the points x."""
    if "t" not in coefficient.uses or (isinstance(coefficient, Formula) and not coefficient.breaks_in_time):
        return None
    x = np.hstack([x, np.ones((len(x), 1)) * _LEVELS])
    most, offsets = max(_MOST_VALUES // x.size // len(_PER_UNIT), 16), _INSTANT * horizon * np.arange(-2, 3)
    knots = coefficient.knots.get("t", np.empty(0))[:most]
    usual = [np.arange(min(horizon * count, most)) / count for count in _PER_UNIT]
    t = np.unique(np.concatenate([knots, (knots[1:] + knots[:-1]) / 2, list(dates)[:most], *usual]))
    t = t[(t + offsets[0] > 0) & (t + offsets[-1] < horizon)]
    y, slopes = np.ones((1, 1, 1)), np.ones((len(x), 1, 1, 1))
    others = {name: y[None] if kind == "y" else slopes for name, (kind, _) in others_read(coefficient.uses).items()}
    with np.errstate(all="ignore"):
        values = coefficient(t[:, None] + offsets[:, None, None], x[:, None, None], y, z=slopes, grad=slopes, **others)
        for way in ways:
            far_before, before, own, after, far_after = way * np.broadcast_to(values, (5, len(t), x.shape[1]))
            near, far = own - np.maximum(before, after), own - np.maximum(far_before, far_after)
            # At a kink or a smooth peak the gap would double with the distance, or more.
            for index in np.flatnonzero(((near > 1e-9 * np.abs(own)) & (near >= 0.9 * far) & (far > 0)).any(axis=1)):
                return float(t[index])
    return None
