"""A random rule for a mean over normals, which is unbiased for any integrand and exact for a cubic.

It takes the origin and ±ρ along each axis of a random frame, with ρ² from the χ² law of d + 2 degrees of freedom, and
the weights 1 - d/ρ² and 1/(2ρ²). A plain antithetic pair leaves the noise of the quadratic part, which a child passes
on to its parent in proportion to their coupling.
"""

import numpy as np

from bsde_pipeline.arrays import Array


def spherical_rule(normals: Array, d: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Turn the normals of some paths, of shape (substeps, width, samples), into those of 2d + 1 paths for each.

    The rule acts on a path's whole increment. Its nodes have shape (substeps, width, 2d + 1, samples), and its weights
    (2d + 1, samples).
    """
    root, count = np.sqrt(len(normals)), normals.shape[-1]
    increment = normals[:, :d].sum(axis=0) / root
    squares = (increment**2).sum(axis=0) + rng.chisquare(2, count)
    frame: list[Array] = []
    for vector in (increment, *rng.standard_normal((d - 1, d, count))):
        vector = vector - sum(axis * (axis * vector).sum(axis=0) for axis in frame)
        frame.append(vector / np.sqrt((vector**2).sum(axis=0)))
    nodes = np.repeat(normals[:, :, None], d + 1, axis=2)
    nodes[:, :d] += (np.stack([0 * increment, *frame], axis=1) * np.sqrt(squares) - increment[:, None]) / root
    return np.concatenate([nodes, -nodes[:, :, 1:]], axis=2), np.stack([1 - d / squares, *[0.5 / squares] * (2 * d)])
