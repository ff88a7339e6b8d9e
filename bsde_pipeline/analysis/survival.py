"""How fast paths from one point lose their weight, by leaving or by a discount."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array, fixed_generator, significant
from bsde_pipeline.model.barriers import Barriers, revived
from bsde_pipeline.model.conditions import Conditions
from bsde_pipeline.model.elementary import normals
from bsde_pipeline.model.motion import Motion

_PATHS, _MOST_STEPS = 256, 200
_LOSS = 0.25
"""A step that loses more than this share of the weight is shortened, and the one after a third of it is lengthened."""
_SHORTEST = 1 / 16, 1e-12
"""No step is shorter than these shares of the time so far and of the longest step, since a wall may leap."""
_FADED = 4.0
"""Paths are followed until the logarithm of their weight has fallen by this over the later half of their time."""


class Survival(NamedTuple):
    times: Array
    """Since the start."""
    losses: Array
    """Minus the logarithm of the weight that is left then."""
    paid: float
    """The size of what the paths were paid, on faces and walls or by the driver."""

    @property
    def has_faded(self) -> bool:
        return _has_faded(self.times, self.losses)

    def loss(self, duration: float) -> float:
        """Beyond the last time, the latest rate goes on."""
        end = self.times[-1]
        rate = (self.losses[-1] - np.interp(end / 2, self.times, self.losses)) / (end / 2)
        return significant(float(np.interp(duration, self.times, self.losses) + rate * max(duration - end, 0)))


def survival(
    motion: Motion,
    start: float,
    x: Array,
    duration: float,
    longest_step: float,
    reaction: Callable[[float, Array], tuple[Array, Array]],
) -> Survival:
    """Follow a population from x of shape (d,), in which those that leave are replaced.

    `reaction` gives the rate of the discount at points, and that of the payments. The duration may be infinite.
    """
    barriers, rng = Barriers.of(Conditions(motion.dynamics.problem)), fixed_generator()
    at, h = np.repeat(x[:, None], _PATHS, axis=1), min(longest_step, motion.dynamics.problem.horizon)
    times, losses, paid, shortest = [0.0], [0.0], 0.0, _SHORTEST[1] * h
    for _ in range(_MOST_STEPS):
        t, h = start + times[-1], min(h, longest_step, duration - times[-1])
        moved = motion.step(t, h, at, normals(rng, motion.width, _PATHS)).x
        kept, rebate = (np.ones(_PATHS), 0.0) if barriers is None else barriers.crossing(motion, t, h, at, moved)
        discount, source = reaction(t + h / 2, at)
        left = float(np.mean(kept * np.exp(-discount * h)))
        if left < 1 - _LOSS and h > max(_SHORTEST[0] * times[-1], shortest):
            h /= 4
            continue
        paid += math.exp(-losses[-1]) * float(np.mean(np.abs(rebate) + np.abs(source) * h))
        times.append(times[-1] + h)
        losses.append(losses[-1] - math.log(max(left, 1 / _PATHS)))
        at, h = revived(kept > rng.random(_PATHS), at, moved), h * (1 + (left > 1 - _LOSS / 3))
        if times[-1] >= duration * (1 - 1e-9) or _has_faded(times, losses):
            break
    return Survival(np.array(times), np.array(losses), paid)


def _has_faded(times: Array | list[float], losses: Array | list[float]) -> bool:
    return bool(losses[-1] - np.interp(times[-1] / 2, times, losses) >= _FADED)
