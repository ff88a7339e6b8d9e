"""Subset simulation (Au and Beck, 2001): normals conditioned on ever higher levels of a score, with their chances.

Each level keeps the best quarter of its particles, and spreads them again by Crank–Nicolson moves that stay above the
level. Those moves keep the normal law in any dimension, and need no derivative.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.model.elementary import normals

PARTICLES = 256
MOVES = 8
_KEPT = 0.25
_ACCEPTED = 0.35
"""The share of the moves that their length is steered to have accepted."""
_LEVEL_VARIANCE = 12 / PARTICLES
"""The variance that a level adds to the logarithm of a chance: 3/n for independent particles, and four times that
since they have common ancestors."""
_DEVIATIONS = 3


class Subset(NamedTuple):
    """Particles above a level of the score."""

    chance: float
    """The probability that each particle stands for."""
    facts: Array
    """Shape (rows, particles). The first row is the score."""
    left: Array
    """Which particles lie below the next level."""
    noise: Array


def levels(observe: Callable[[Array], Array], noise: Array, facts: Array, rng: np.random.Generator) -> Iterator[Subset]:
    """Climb from a plain sample: `noise` of shape (normals, n), for which `observe` gave `facts`.

    It ends where the score no longer rises.
    """
    chance, length = 1 / noise.shape[1], 0.6
    while True:
        floor = np.sort(facts[0])[-min(round(_KEPT * PARTICLES), len(facts[0]) // 2) - 1]
        above = facts[0] > floor
        yield Subset(chance, facts, ~above, noise)
        if not above.any():
            return
        chance *= np.count_nonzero(above) / PARTICLES
        parents = np.resize(rng.permutation(np.flatnonzero(above)), PARTICLES)
        noise, facts = noise[:, parents], facts[:, parents]
        for _ in range(MOVES):
            trial = math.sqrt(1 - length**2) * noise + length * normals(rng, *noise.shape)
            found = observe(trial)
            accepted = (found[0] > floor) & np.isfinite(found).all(axis=0)
            noise, facts = np.where(accepted, trial, noise), np.where(accepted, found, facts)
            length = min(length * math.exp(accepted.mean() - _ACCEPTED), 1.0)


def margin(depth: int) -> float:
    """The factor by which chances that were found after so many levels may be too small."""
    return math.exp(_DEVIATIONS * math.sqrt(depth * _LEVEL_VARIANCE))
