"""Parts of a region's wall that paths may miss: one so thin that steps pass through it, or one that pays where plain
paths seldom leave. Both are found from the formulas, by Newton's method on the two sides of each comparison."""

import math
from collections.abc import Iterator

import numpy as np

from bsde_pipeline.arrays import Array, fixed_generator, significant
from bsde_pipeline.model.barriers import Barriers
from bsde_pipeline.model.conditions import Conditions
from bsde_pipeline.model.elementary import dot, normals
from bsde_pipeline.model.motion import Motion
from bsde_pipeline.problem import Coefficient
from bsde_pipeline.problem.formulas.derivatives import Graph
from bsde_pipeline.solvers.pathwise.tangent.coefficients import graph_of

_ORDERINGS = ("<", "<=", ">", ">=")
_POINTS, _NEWTON_STEPS, _MOST_COMPARISONS = 16, 30, 32
_REACH = 8.0
"""In deviations of the paths along its normal: a wall that is further from them does not count."""
_DEPTHS = np.geomspace(1e-7, 2, 50)
"""In the same units: where a wall is probed along its normal."""
_STEPS_ACROSS = 2.0
"""For each coordinate: the steps that paths must take to diffuse over a wall's thickness."""
_WIDENINGS, _DWARFS, _MET = (1, 3, 9), 20.0, 8
"""Steps with these multiples of the paths' spread look for payments. One counts if it is so many times the payment of
this rank among those of the first."""


def steps_for_thin_walls(motion: Motion, times: Array, tracks: Array) -> int:
    """Equal steps over the horizon that do not pass through the region's walls unnoticed, or 0 if any will do.

    `tracks` has shape (times, d, paths).
    """
    problem, rates = motion.dynamics.problem, [0.0]
    conditions, scale = Conditions(problem), _scale(tracks)
    for k in range(1, len(times), 3) if problem.inside and "t" in problem.inside.uses else [len(times) // 2]:
        for wall, normal in _thresholds(problem.inside, times[k], tracks[k][:, :_POINTS], scale):
            rays = wall[:, None, None] + normal[:, None, None] * np.array([_DEPTHS, -_DEPTHS])[..., None]
            ahead, behind = conditions.inside(times[k], rays)
            beyond = np.where(ahead[0], behind, ahead)
            if (is_wall := ahead[0] != behind[0]).any():
                thickness = np.where(beyond.any(axis=0), _DEPTHS[beyond.argmax(axis=0)], np.inf)
                exposure = motion.dynamics.times_transposed(motion.sigma(times[k], wall), normal / scale**2)
                rates.append(float(np.median((motion.variance(exposure) / thickness**2)[is_wall])))
    return math.ceil(significant(min(_STEPS_ACROSS * len(scale) * max(rates) * problem.horizon, 1e12), 2))


def unseen_payment(motion: Motion, barriers: Barriers, t: float, tracks: Array) -> float:
    """The size of a payment on a wall or a face, if it dwarfs those where plain paths leave."""
    problem, rng, scale = motion.dynamics.problem, fixed_generator(), _scale(tracks)
    x, sizes = tracks[len(tracks) // 2], []
    for widening in _WIDENINGS:
        noise = normals(rng, *x.shape)
        moved = motion.displace(x, widening * scale * noise)
        sizes.append(np.abs(barriers.payments(barriers.exits(motion.dynamics, t, 1e-9, x, moved, noise), len(x[0]))))
    met = np.sort(sizes[0])[-_MET]
    for value in {
        id(one): one for one in (problem.outside, *(face.function for face in barriers.faces)) if one
    }.values():
        for threshold, normal in _thresholds(value, t, x[:, :_POINTS], scale):
            sides = (value(t, threshold + way * _DEPTHS[0] * normal) for way in (1, -1))
            sizes.append(np.abs(np.subtract(*sides)).ravel())
    largest = float(np.nan_to_num(np.concatenate(sizes), posinf=0).max())
    return largest if largest > _DWARFS * met else 0.0


def _scale(tracks: Array) -> Array:
    spread = tracks.std(axis=(0, 2))[:, None]
    return np.where(spread > 0, spread, 1e-9)


def _thresholds(coefficient: Coefficient | None, t: float, x: Array, scale: Array) -> Iterator[tuple[Array, Array]]:
    """For each comparison: points near x where its sides are equal, and its normals there, of length 1 in `scale`."""
    graph = None if coefficient is None else graph_of(coefficient, {"t": t, "x": x}, coefficient(t, x))
    if graph is None:
        return
    slots = (slot for slot, step in enumerate(graph.steps) if step.operation in _ORDERINGS and "x" in graph.uses[slot])
    for slot in [slot for slot in slots if not graph.steps[slot].rank][:_MOST_COMPARISONS]:
        *steps, last = graph.up_to(slot).steps
        margin, at = Graph((*steps, last._replace(operation="-"))), x
        for _ in range(_NEWTON_STEPS):
            values = margin.forward({"t": t, "x": at})
            slope = margin.backward(values, np.ones(x.shape[1]), "x").get("x", 0.0) * scale + 0 * x
            length = np.sqrt(dot(slope, slope))
            distance = values[-1] / length
            at = at - distance.clip(-1, 1) * scale * slope / length
            if not (np.abs(distance) > _DEPTHS[0] / 10).any():
                break
        found = (np.abs(distance) <= _DEPTHS[0] / 10) & (np.abs(dot(at - x, slope / scale)) < _REACH * length)
        if found.any():
            yield at[:, found], (scale * slope / length)[:, found]
