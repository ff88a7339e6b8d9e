"""Find where a function of one variable has a kink or a jump."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.problem import Coefficient

_MOST = 1024
_ROW = 128
_TIME_NODES = 2**17
"""Enough to see a window of a few hours in thirty years."""


def find_kinks(function: Callable[[Array], Array], nodes: Array) -> Array:
    """The kinks and jumps of `function` among evenly spaced nodes, each placed to a tiny part of their spacing.

    A fourth difference that dwarfs most of those around it marks a candidate. On finer and finer meshes a kink stays
    like that and two close ones part, while a smooth feature spreads out. The count of nodes is a multiple of 128.
    """
    values, spacing = function(nodes), nodes[1] - nodes[0]
    scale = np.abs(values[np.isfinite(values)]).max(initial=0)
    centres = nodes[_peaks(np.pad(np.diff(values, 4), 2).reshape(-1, _ROW), scale).ravel()][:_MOST]
    for zoom in range(7):
        if not len(centres):
            break
        spacing /= 8
        mesh = np.clip(centres[:, None] + spacing * np.arange(-50, 51), nodes[0], nodes[-1])
        inside = (mesh[:, :-4] > nodes[0]) & (mesh[:, 4:] < nodes[-1])
        peaks = _peaks(np.diff(function(mesh.ravel()).reshape(mesh.shape), 4) * inside, scale)
        # From the third mesh on, a faint kink may sink into rounding, and then keeps its last place.
        centres = np.sort([*mesh[:, 2:-2][peaks], *(centres[~peaks.any(axis=1)] if zoom > 1 else ())])[:_MOST]
        centres = centres[np.diff(centres, prepend=-np.inf) > 4 * spacing]
    return centres


def _peaks(fourth: Array, scale: float) -> Array:
    """Which fourth differences are the largest nearby, and stand far above the median of their row."""
    sizes = np.nan_to_num(np.abs(fourth), nan=0, posinf=0)
    peaks = sizes > 1e-13 * scale + 200 * np.partition(sizes, sizes.shape[1] // 2)[:, [sizes.shape[1] // 2]]
    if peaks.any():
        for shift in (1, 2, 3):
            peaks[:, shift:] &= sizes[:, shift:] > sizes[:, :-shift]
            peaks[:, :-shift] &= sizes[:, :-shift] >= sizes[:, shift:]
    return peaks


def shared_kinks(found: Sequence[Array], gap: float, least: int) -> tuple[list[float], bool]:
    """The places that `least` or more of the searches found, and whether there are others."""
    kinks = np.sort(np.concatenate([*(each[np.diff(each, prepend=-np.inf) > gap] for each in found), []]))
    groups = np.split(kinks, np.flatnonzero(np.diff(kinks) > gap) + 1) if len(kinks) else []
    shared = [float(np.median(group)) for group in groups if len(group) >= least]
    return shared, len(shared) < len(groups)


def breaks_in_time(coefficients: Iterable[Coefficient], horizon: float, x: Array, y: Array) -> tuple[float, ...]:
    """The times at which a coefficient jumps or bends, at two or more of the points x of shape (d, n) with levels y."""

    def along(coefficient: Coefficient, point: Array, level: float, t: Array) -> Array:
        values = (coefficient(t, point[:, None], np.array([level])) + 0 * t).reshape(-1, len(t))
        return np.einsum("it,i->t", values, np.linspace(1, 2, len(values)))

    found = []
    for coefficient in (each for each in coefficients if "t" in each.uses):
        entries = len(x) ** max(len(coefficient.shape), 1)
        nodes = np.linspace(0, horizon, _ROW * min(max(2**21 // entries // _ROW, 1), _TIME_NODES // _ROW))
        found += [find_kinks(partial(along, coefficient, *each), nodes) for each in zip(x.T, y, strict=True)]
    return tuple(float(f"{each:.10g}") for each in shared_kinks(found, 1e-7 * horizon, 2)[0])
