"""Find where a function of one variable has a kink or a discontinuity."""

from collections.abc import Sequence

import numpy as np

from bsde_pipeline.arrays import Array, Function

_MOST = 1024
ROW = 128


def blended(values: Array, count: int) -> Array:
    """One row of `count` values that shows a kink in any entry of a number, vector or matrix."""
    rows = (values + np.zeros(count)).reshape(-1, count)
    return np.einsum("it,i->t", rows, np.linspace(1, 2, len(rows)))


def find_kinks(function: Function, nodes: Array, values: Array | None = None, wanted: Function | None = None) -> Array:
    """The kinks and discontinuities of `function` among even nodes, placed to a tiny part of their spacing.

    A fourth difference that dwarfs most of those around it marks a candidate. On finer and finer meshes a kink stays
    like that and two close ones part, while a smooth feature spreads out. The count of nodes is a multiple of ROW.
    `values` are the function's at the nodes, if they are at hand. `wanted` says which candidates to pursue.
    """
    values, spacing = function(nodes) if values is None else values, nodes[1] - nodes[0]
    scale = np.abs(values[np.isfinite(values)]).max(initial=0)
    centres = nodes[_peaks(np.pad(np.diff(values, 4), 2).reshape(-1, ROW), scale).ravel()]
    centres = (centres if wanted is None else centres[wanted(centres)])[:_MOST]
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
    kinks = np.sort(np.concatenate([*(places[np.diff(places, prepend=-np.inf) > gap] for places in found), []]))
    groups = np.split(kinks, np.flatnonzero(np.diff(kinks) > gap) + 1) if len(kinks) else []
    shared = [float(np.median(group)) for group in groups if len(group) >= least]
    return shared, len(shared) < len(groups)
