"""The gradients that a step hands to the drivers of a system, and the drift that each driver's own gradient adds."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bsde_pipeline.analysis.coupling import gradient_slopes, wave_speeds
from bsde_pipeline.analysis.probing import Analysis
from bsde_pipeline.arrays import Array
from bsde_pipeline.steppers.branching.differences import SILENT_SPAN, Gradient, differences
from bsde_pipeline.steppers.slices import Fitted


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
    slopes = gradient_slopes(system, start + duration / 2, x, later.values.u, analysis.sizes, rows)
    waves = wave_speeds(slopes, len(analysis.parts), len(x)) * math.sqrt(duration * analysis.problem.horizon) / 2
    for number in rows:
        silent = ~analysis.parts[number].dynamics.spread(start + duration / 2, x).any(axis=1)
        speeds = np.abs(slopes[number, number]).max(axis=1) if (number, number) in slopes else 0.0
        least = np.maximum(waves, SILENT_SPAN * duration * speeds * silent)
        if least.any():
            rows[number] = found(number, least[:, None])
    drifts = {own: slope for (own, other), slope in slopes.items() if own == other}
    return Gradients({number: row.central for number, row in rows.items()}, drifts)
