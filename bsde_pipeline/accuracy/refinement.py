"""From the errors along each axis to the factor by which each must be refined. Nothing here enters a bar."""

import math
from collections.abc import Mapping

from bsde_pipeline.accuracy.bar import NOISE_SHARE, SAMPLING, room_beside
from bsde_pipeline.accuracy.ladder import Measured

LEAST_HOPED_ORDER = 1.5
"""Gaps on coarse meshes often fall more slowly than later ones will."""

_RESERVE = 1.2
"""An axis within its allowance keeps this multiple of its error, which may grow when the others are refined."""
_OVERSHOOT = 1.3
"""A refinement aims this far below the allowance, since a further pass costs more than a finer one."""
_LEAST_FACTOR, _BLIND_FACTOR = 1.2, 2.0
"""A smaller change would be lost in the scatter of the gaps. The second is for an error that has no bound."""
_HIGHEST_ORDER, _UNSEEN_ORDER = 4.0, 2.0
"""The most that a forecast assumes, and what it assumes if no order showed."""


def allowances(found: Mapping[str, Measured], costs: Mapping[str, float], aim: float) -> dict[str, float]:
    """Share `aim` among the axes, by the power `costs` of its resolution at which each one's work grows.

    What one axis does not need goes to the others.
    """
    allowed = {SAMPLING: NOISE_SHARE * aim}
    noise = min(allowed[SAMPLING], _RESERVE * found[SAMPLING].error) if SAMPLING in found else 0.0
    left = room_beside(noise, aim)
    biases = sorted(found.keys() - {SAMPLING}, key=lambda name: (found[name].error / costs[name], name))
    for index, name in enumerate(biases):
        allowed[name] = left * costs[name] / sum(costs[later] for later in biases[index:])
        left -= min(allowed[name], _RESERVE * found[name].error)
    return allowed


def factors(
    found: Mapping[str, Measured], costs: Mapping[str, float], hoped: Mapping[str, float], aim: float
) -> dict[str, float]:
    """For each axis whose error is above its allowance, how much finer it must get. For the noise, how much lower.

    Each axis is taken to converge at its `hoped` order or faster.
    """
    allowed, wanted = allowances(found, costs, aim), {}
    for name, (error, order) in found.items():
        if math.isinf(error):
            wanted[name] = _BLIND_FACTOR
        elif error > allowed[name]:
            order = 1.0 if name == SAMPLING else max(min(order or _UNSEEN_ORDER, _HIGHEST_ORDER), hoped[name])
            wanted[name] = max((_OVERSHOOT * error / allowed[name]) ** (1 / order), _LEAST_FACTOR)
    return wanted
