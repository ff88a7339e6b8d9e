"""The gradients that a step hands to the drivers of a system, and the drift that each driver's own gradient adds."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bsde_pipeline.analysis.coupling import spectral_radius
from bsde_pipeline.analysis.probing import Analysis
from bsde_pipeline.arrays import Array
from bsde_pipeline.problem.finite import finite_or_zero
from bsde_pipeline.steppers.branching.differences import SILENT_SPAN, Gradient, differences
from bsde_pipeline.steppers.slices import Fitted

_NUDGE = 1e-6
"""The least half-width of a secant, relative to the gradient."""


class Gradients(NamedTuple):
    """At the grid's points, each of shape (d, points), by unknown."""

    values: Mapping[int, Array]
    drifts: Mapping[int, Array]


def gradients_at(analysis: Analysis, start: float, later: Fitted) -> Gradients:
    """Unknowns that drive each other through their gradients carry waves, at some speed a. A step of length h reads
    them explicitly, which amplifies ripples by 1 + (a·h/span)²/2. Spans of a·√(hT)/2 keep all steps' product to e²."""
    system, duration, x = analysis.system, later.time - start, later.grid.points

    def found(number: int, least: Array | float = 0.0) -> Gradient:
        part, function, level = analysis.parts[number], later.functions[number], later.values.u[number]
        return differences(part, later.grid, start, duration, function, level, least)

    rows = {number: found(number) for number in sorted(system.steep)}
    slopes, speeds = _slopes(analysis, start, later, rows), np.zeros((len(x), len(analysis.parts), len(analysis.parts)))
    for (own, other), slope in slopes.items():
        speeds[:, own, other] = np.abs(slope).max(axis=1)
    waves = np.array([spectral_radius(matrix * (1 - np.eye(len(matrix)))) for matrix in speeds])
    for number in rows:
        silent = ~analysis.parts[number].dynamics.spread(start + duration / 2, x).any(axis=1)
        least = np.maximum(
            waves * math.sqrt(duration * analysis.problem.horizon) / 2,
            SILENT_SPAN * duration * speeds[:, number, number] * silent,
        )
        if least.any():
            rows[number] = found(number, least[:, None])
    drifts = {own: slope for (own, other), slope in slopes.items() if own == other}
    return Gradients({number: row.central for number, row in rows.items()}, drifts)


def _slopes(
    analysis: Analysis, start: float, later: Fitted, rows: Mapping[int, Gradient]
) -> dict[tuple[int, int], Array]:
    """∂f_i/∂∇u_j for each driver i and each gradient j that it reads, as secants over the gradient's spread."""
    system, x, widths = analysis.system, later.grid.points[:, None, None], np.diff(analysis.domain)
    t, y, found = (start + later.time) / 2, later.values.u[:, None, None], {}
    fixed = {number: row.central[:, None, None] for number, row in rows.items()}
    for own, read in enumerate(system.reads_gradients):
        for other in read:
            central, spread = rows[other]
            scale = np.abs(central * widths).max(axis=0) + 1e-3 * analysis.parts[other].size
            nudge = np.maximum(_NUDGE * scale / widths, spread)
            moved = fixed[other] + np.eye(len(x))[:, None, :, None] * np.stack([nudge, -nudge])
            ahead, behind = np.broadcast_to(system.driver(own, t, x, y, fixed | {other: moved}), moved.shape[1:])
            found[own, other] = finite_or_zero((ahead - behind) / (2 * nudge))
    return found
