"""Find where a function of one variable has a kink or a jump."""

from collections.abc import Callable

import numpy as np

from bsde_pipeline.arrays import Array

_MOST = 32


def find_kinks(function: Callable[[Array], Array], nodes: Array) -> Array:
    """The kinks and jumps of `function` among evenly spaced nodes, each placed to a tiny part of their spacing.

    A fourth difference that dwarfs those a few nodes away marks a candidate. On a finer and finer mesh it stays
    isolated if it is a kink, while a smooth feature spreads out.
    """
    values = function(nodes)
    spikes = _spikes(values)
    peaks = np.flatnonzero((spikes > 0) & (spikes >= np.roll(spikes, 1)) & (spikes > np.roll(spikes, -1)))
    centre, spacing = nodes[peaks[np.argsort(-spikes[peaks])][:_MOST]], nodes[1] - nodes[0]
    for zoom in range(7):
        if not len(centre):
            break
        spacing /= 8
        mesh = centre[:, None] + spacing * np.arange(-24, 25)
        spikes = _spikes(function(mesh.ravel()).reshape(mesh.shape))
        found = spikes.any(axis=1)
        centre = np.where(found, mesh[np.arange(len(mesh)), spikes.argmax(axis=1)], centre)
        centre = centre if zoom else centre[found]
    centre = np.sort(centre)
    return centre[np.diff(centre, prepend=-np.inf) > (nodes[1] - nodes[0]) / 4]


def _spikes(values: Array) -> Array:
    """The size of each isolated fourth difference along the last axis, and 0 elsewhere."""
    pad = [(0, 0)] * (values.ndim - 1)
    fourth = np.abs(np.diff(values, 4))
    around = np.maximum(fourth[..., :-10], fourth[..., 10:])
    scale = np.nanmax(np.abs(np.where(np.isfinite(values), values, 0.0)), axis=-1, keepdims=True)
    middle = fourth[..., 5:-5]
    return np.pad(np.where((middle > 20 * around + 1e-13 * scale) & (middle < np.inf), middle, 0.0), [*pad, (7, 7)])
