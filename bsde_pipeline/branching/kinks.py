"""Find where a function of one variable has a kink or a jump."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.problem import Coefficient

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


def breaks_in_time(coefficients: Iterable[Coefficient], horizon: float, x: Array, y: Array) -> tuple[float, ...]:
    """The times at which a coefficient jumps or bends, at two or more of the points x of shape (d, n) with levels y."""
    found = []
    for coefficient in (each for each in coefficients if "t" in each.uses):
        for point, level in zip(x.T, y, strict=True):

            def along(
                t: Array, coefficient: Coefficient = coefficient, point: Array = point, level: float = level
            ) -> Array:
                values = coefficient(t, point[:, None], np.full(len(t), level)) + 0 * t
                return np.sum(values.reshape(-1, len(t)) * np.linspace(1, 2, values.size // len(t))[:, None], axis=0)

            found.append(find_kinks(along, np.linspace(0, horizon, 2048 if len(x) < 30 else 256)))
    return tuple(float(f"{each:.9g}") for each in shared_kinks(found, 1e-5 * horizon, 2)[0])


def shared_kinks(found: Sequence[Array], gap: float, least: int) -> tuple[list[float], bool]:
    """The places that `least` or more of the searches found, and whether there are others."""
    kinks = np.sort(np.concatenate([*found, []]))
    groups = np.split(kinks, np.flatnonzero(np.diff(kinks) > gap) + 1) if len(kinks) else []
    shared = [float(np.median(group)) for group in groups if len(group) >= least]
    return shared, len(shared) < len(groups)
