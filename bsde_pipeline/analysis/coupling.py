"""How fast the unknowns of a system feed each other, and how often jumps come."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array, Time, column, significant
from bsde_pipeline.model.system import Rows, System
from bsde_pipeline.problem.finite import finite_or_zero

_NUDGE = 1e-4
"""The step of a difference, relative to its argument."""
_LEAST_SECANT = 1e-6
"""The same for a gradient."""
_SQUARINGS = 6


class Feed(NamedTuple):
    """One way in which an unknown's rate of change depends on the value of an unknown."""

    jump: int | None
    """The number of the jump at whose landing that value is read, or None for the driver."""
    source: int
    strength: float
    """The largest slope, per unit of time. For a driver's own unknown, how much the slope varies."""


def slope(function: Callable[[Rows], Array], y: Rows, number: int, size: float) -> Array:
    """∂function/∂y for one unknown of about this size: the gentler of the slopes ahead and behind, so that a
    discontinuity adds none. It is 0 where either does not exist. `function` gets rows with a further first axis."""
    nudge = _NUDGE * (np.abs(y[number]) + 1e-3 * size)
    rows = [row[None] for row in y]
    rows[number] = y[number] + column(np.array([-1.0, 0.0, 1.0]), nudge.ndim + 1) * nudge
    behind, ahead = finite_or_zero(np.diff(np.broadcast_to(function(rows), rows[number].shape), axis=0) / nudge)
    return np.where(np.abs(behind) < np.abs(ahead), behind, ahead)


def feeds(
    system: System, t: Time, x: Array, y: Array, sizes: Sequence[float], gradients: Mapping[int, Array] | None = None
) -> list[list[Feed]]:
    """For each unknown, at points x of shape (d, *batch) where the unknowns have the values y."""
    found, at = [], x[:, None]
    steep = {number: rows[:, None] for number, rows in (gradients or {}).items()}
    for own, equation in enumerate(system.equations):
        driver = partial(system.driver, own, t, at, gradients=steep)
        rates, row = [finite_or_zero(jump.rate(t, x)) for jump in equation.jumps], []
        if own in system.reads[own] or any(jump.rate.uses for jump in equation.jumps):
            row.append(Feed(None, own, significant(np.ptp(slope(driver, y, own, sizes[own]) - sum(rates)))))
        others = (other for other in system.reads[own] if other != own)
        row += [Feed(None, other, _largest(slope(driver, y, other, sizes[other]))) for other in others]
        for number, (jump, rate) in enumerate(zip(equation.jumps, rates, strict=True)):
            marks = jump.marks(column(np.zeros(len(jump.laws)), at.ndim))
            value = partial(system.jump_value, own, jump, t, at, marks)
            for other in system.reads_at_landing(own, jump):
                row.append(Feed(number, other, _largest(rate * slope(value, y, other, sizes[other]))))
        found.append(row)
    return found


def _largest(slopes: Array) -> float:
    return significant(np.abs(slopes).max())


def coupling_rate(found: Sequence[Sequence[Feed]]) -> float:
    """The rate at which a change can go round through other unknowns or jumps, whatever the unknowns' units."""
    matrix = np.zeros((len(found), len(found)))
    for own, row in enumerate(found):
        for jump, source, strength in row:
            matrix[own, source] += strength * (jump is not None or source != own)
    return spectral_radius(matrix)


def gradient_slopes(
    system: System, t: float, x: Array, y: Array, sizes: Sequence[float], gradients: Mapping[int, tuple[Array, Array]]
) -> dict[tuple[int, int], Array]:
    """∂f_i/∂∇u_j, in the shape (d, n) of x, for each driver i and each gradient j that it reads.

    `gradients` holds each one's value, and the half-width of the secant that is taken about it.
    """
    assert system.problem.domain is not None
    widths, found = np.diff(system.problem.domain), {}
    fixed = {number: value[:, None, None] for number, (value, _) in gradients.items()}
    for own, read in enumerate(system.reads_gradients):
        for other in read:
            value, spread = gradients[other]
            scale = np.abs(value * widths).max(axis=0) + 1e-3 * sizes[other]
            nudge = np.maximum(_LEAST_SECANT * scale / widths, spread)
            moved = fixed[other] + np.eye(len(x))[:, None, :, None] * np.stack([nudge, -nudge])
            both = system.driver(own, t, x[:, None, None], y[:, None, None], fixed | {other: moved})
            ahead, behind = np.broadcast_to(both, moved.shape[1:])
            found[own, other] = finite_or_zero((ahead - behind) / (2 * nudge))
    return found


def wave_speeds(slopes: Mapping[tuple[int, int], Array], unknowns: int, dimension: int) -> Array:
    """Along each axis, how fast unknowns that drive each other through their gradients can carry a change."""
    speeds = np.zeros((dimension, unknowns, unknowns))
    for (own, other), rows in slopes.items():
        speeds[:, own, other] = np.abs(rows).max(axis=1) * (own != other)
    return np.array([*map(spectral_radius, speeds)])


def spectral_radius(matrix: Array) -> float:
    """Of a matrix with no negative entry, to a few percent, from the growth of a high power. It calls no LAPACK."""
    logarithm = 0.0
    for done in range(_SQUARINGS + 1):
        if not (largest := float(matrix.max())):
            return 0.0
        logarithm += math.log(largest) / 2**done
        matrix = np.einsum("ij,jk->ik", matrix / largest, matrix / largest)
    return significant(math.exp(logarithm), 2)
