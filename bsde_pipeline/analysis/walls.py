"""What probing a region finds: whether it holds any of the domain, how far it lets paths go, and when it changes."""

from collections.abc import Sequence

import numpy as np

from bsde_pipeline.analysis.region import probes
from bsde_pipeline.arrays import Array, fixed_generator
from bsde_pipeline.errors import InputError
from bsde_pipeline.model.conditions import Conditions
from bsde_pipeline.problem import Problem

_PROBES, _MOST_PROBES, _TIMES = 512, 2**17, 17
_NODES, _BISECTIONS, _SAME = 2048, 30, 1e-9
"""Points are followed over so many times, and where they cross the wall is narrowed down to a share of the horizon."""


def _times(problem: Problem) -> Array:
    """Shape (times, 1)."""
    return np.linspace(0, problem.horizon, _TIMES if problem.inside and "t" in problem.inside.uses else 1)[:, None]


def require_occupied(problem: Problem, domain: Array) -> None:
    conditions, t = Conditions(problem), _times(problem)
    if not any(conditions.inside(t, probes(domain, count)[:, None]).any() for count in (_PROBES, _MOST_PROBES)):
        raise InputError(
            "inside: the region is empty on the domain, where the condition fails at every point that was tried. Check "
            "the condition, or bring the domain closer around the region."
        )


def enclosed(problems: Sequence[Problem], boxes: Array, domain: Array) -> Array:
    """Boxes of shape (levels, d, 2), cut back on each side to where all that lies further out is outside."""
    if not all(problem.inside for problem in problems):
        return boxes
    boxes, levels = boxes.copy(), np.concatenate([domain[None], boxes])
    others = np.hstack([probes(box, _PROBES // 4) for box in levels])
    for axis, side in np.ndindex(domain.shape):
        face, outward = domain[axis, side], 2 * side - 1
        distances = np.unique(np.abs(levels[:, axis, side] - face)[:, None] * np.geomspace(1e-2, 1, 8))
        x = np.repeat(others[:, None, None], len(distances), axis=2)
        x[axis] = face + outward * distances[:, None]
        met = np.any([Conditions(one).inside(_times(one)[..., None], x).any(axis=(0, 2)) for one in problems], axis=0)
        if not met[-1]:
            farthest = distances[np.flatnonzero(met).max(initial=-1) + 1]
            boxes[:, axis, side] = face + outward * np.minimum(np.abs(boxes[:, axis, side] - face), farthest)
    return boxes


def crossings(problem: Problem, box: Array) -> tuple[list[float], int]:
    """The times at which the wall leaps, so that several points of a box cross it at once; and otherwise the most
    crossings of any one point."""
    return _crossings(problem, fixed_generator().uniform(box[:, :1], box[:, 1:], (len(box), _PROBES)))


def crossings_along(problem: Problem, tracks: Array) -> tuple[list[float], int]:
    """The same for points around paths of shape (d, times, paths), which in many dimensions fill little of a box."""
    rng, x = fixed_generator(), tracks[:, 1:].reshape(len(tracks), -1)
    count = min(max(_MOST_PROBES // 32 // len(x), _PROBES // 8), _PROBES)
    first, second = x[:, rng.integers(x.shape[1], size=(2, count))].swapaxes(0, 1)
    return _crossings(problem, first + (second - first) * rng.uniform(-1, 1, count))


def _crossings(problem: Problem, x: Array) -> tuple[list[float], int]:
    if problem.inside is None or "t" not in problem.inside.uses:
        return [], 0
    conditions, horizon = Conditions(problem), problem.horizon
    knots = problem.inside.knots.get("t", np.empty(0))
    t = np.union1d(np.linspace(0, horizon, _NODES), np.clip((knots[1:] + knots[:-1]) / 2, 0, horizon))
    inside = conditions.inside(t[:, None], x[:, None])
    steps, points = np.nonzero(inside[1:] != inside[:-1])
    low, high, state = t[steps], t[steps + 1], inside[steps, points]
    for _ in range(_BISECTIONS * bool(len(steps))):
        middle = (low + high) / 2
        same = conditions.inside(middle, x[:, points]) == state
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    order = np.argsort(high, kind="stable")
    twins = np.diff(high[order]) < _SAME * horizon
    leaping = np.append(twins, False) | np.append(False, twins) if len(order) else twins
    leaps = high[order][leaping]
    leaps = leaps[np.diff(leaps, prepend=-np.inf) > _SAME * horizon]
    return leaps.tolist(), int(np.bincount(points[order][~leaping]).max(initial=0))
