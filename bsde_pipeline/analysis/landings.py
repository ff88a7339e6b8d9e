"""How far jumps carry paths.

A path that makes N jumps, each with marks s deviations out, is about as rare as a normal at √(2·I(N) + N·s²), where I
is the rate function of Poisson's law. What is left of a box's rarity goes to the noise between the jumps.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from bsde_pipeline.analysis.degenerate import DegenerateBoundaries
from bsde_pipeline.arrays import Array, fixed_generator
from bsde_pipeline.model.conditions import Conditions
from bsde_pipeline.problem import Problem
from bsde_pipeline.problem.jumps import Jump

_CORNERS = 8
_NOISE_SHARES = np.array([0.0, 0.5, 0.8])
"""Of a box's deviations: how far out the noise has taken a path."""
_COUNTS = 12
_MOST_JUMPS = 256
"""That are followed one by one. Each of those stands for several if there are more."""
_SIGNS = 4
_LIFETIMES = 4
"""Under an infinite horizon, jumps are counted over so many times 1/decay."""


def with_jumps(problems: Sequence[Problem], boxes: Array) -> Array:
    """Boxes of shape (levels, d, 2) that hold the paths of the diffusion, widened for any jumps of the problems."""
    for problem in problems:
        for jump in (jump for jump in problem.jumps if jump.state):
            landed = _landed(problem, jump, boxes)
            boxes = np.stack([np.fmin(boxes[..., 0], landed[0]), np.fmax(boxes[..., 1], landed[1])], axis=-1)
    return np.stack([np.minimum.accumulate(boxes[..., 0]), np.maximum.accumulate(boxes[..., 1])], axis=-1)


def _landed(problem: Problem, jump: Jump, boxes: Array) -> tuple[Array, Array]:
    """The least and the greatest, each of shape (levels, d). Batches are (level, share, count, sign, corner)."""
    levels, d = np.arange(len(boxes)), boxes.shape[1]
    corners = _corners(d, _CORNERS)
    inner = boxes[np.outer(levels, _NOISE_SHARES).astype(int)].transpose(3, 2, 0, 1)[..., None, None, None]
    x = inner[0] + corners[:, None, None, None, None] * (inner[1] - inner[0])
    t = problem.horizon * (np.arange(corners.shape[1]) + 0.5) / corners.shape[1]
    rates = np.nan_to_num(np.broadcast_to(jump.rate(t, x), x.shape[1:]), nan=0.0, posinf=0.0)
    lasts = _LIFETIMES / problem.decay if problem.decay else problem.horizon
    mean = lasts * rates.max(axis=-1, keepdims=True).clip(1e-300)
    most = float(mean.max())
    counts = np.unique(np.geomspace(1, most + levels[-1] * (math.sqrt(most) + 2), _COUNTS).round())
    counts = np.union1d(counts, [max(round(most), 1)])[:, None, None]
    action = np.where(counts > mean, counts * np.log(counts / mean) - counts + mean, 0)
    room = np.outer(levels**2, 1 - _NOISE_SHARES**2)[..., None, None, None] - 2 * action
    # However rare a jump, the outer boxes hold one of them: its value may be large.
    room = np.where((counts == 1) & (levels > 1)[:, None, None, None, None], np.maximum(room, 1), room)
    signs = 2 * _corners(max(len(jump.laws), 1), _SIGNS)[: len(jump.laws), None, None, None, :, None] - 1
    marks = jump.marks(signs * np.sqrt(room.clip(0) / counts / max(len(jump.laws), 1)))
    x, conditions = np.broadcast_to(x, (d, *np.broadcast_shapes(x.shape[1:], marks.shape[1:]))), Conditions(problem)
    low, high, each = x, x, np.ceil(counts / _MOST_JUMPS)
    for done in range(min(int(counts.max()), _MOST_JUMPS)):
        if not (going := (room >= 0) & (done * each < counts)).any():
            break
        moved = x + each * (jump.landing(t, x, marks) - x)
        x = conditions.wrapped(np.where(going & np.isfinite(moved), moved, x))
        low, high = np.minimum(low, x), np.maximum(high, x)
    return low.min(axis=(2, 3, 4, 5)).T, high.max(axis=(2, 3, 4, 5)).T


def _corners(dimension: int, most: int) -> Array:
    """Of the unit cube, with shape (dimension, count): all of them, or the diagonal's ends and some others."""
    if 2**dimension <= most:
        return np.array([*itertools.product((0.0, 1.0), repeat=dimension)]).T
    return np.hstack([np.tile([0.0, 1.0], (dimension, 1)), fixed_generator().integers(2, size=(dimension, most - 2))])


def crossed(problem: Problem, boundaries: DegenerateBoundaries, x: Array) -> Array:
    """Shape (d, 2): the boundaries across which a jump or an event moves some of the points x, of shape (d, n)."""
    landings = [
        event.state(event.time, x) + 0 * x for event in {e.name: e for e in problem.events}.values() if event.state
    ]
    for jump in problem.jumps:
        marks = jump.marks(np.tile([-5.0, 0.0, 5.0], (len(jump.laws), 1)))[..., None]
        landings.append(jump.landing(problem.horizon / 2, x[:, None], marks).reshape(len(x), -1))
    moved = np.nan_to_num(np.hstack([x, *landings]))
    extremes = np.column_stack([moved.min(axis=1), moved.max(axis=1)])
    return np.array([-1, 1]) * (extremes - boundaries.position) > 1e-9 * np.ptp(x, axis=1, keepdims=True)
