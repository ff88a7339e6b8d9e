"""What closed faces do to a simulated path during one step."""

from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.problem.conditions import DIRICHLET, PERIODIC, Face

ABSORBING, REFLECTING = "absorbing", "reflecting"
"""Kinds of face at a singular edge. A coordinate that is absorbed stays there, while the others go on."""


class FaceContact(NamedTuple):
    x: Array
    stopped: Array
    """Whether the path met a Dirichlet face, on which it then ends."""
    pushes: list[tuple[Face, Array]]
    """How far each reflecting face pushed it back: its local time there, by which a derivative is paid."""


def meet_faces(
    faces: tuple[Face, ...], before: Array, after: Array, variance: Array, rng: np.random.Generator
) -> FaceContact:
    """For steps between points of shape (d, n), with each coordinate's `variance`. `after` is changed in place.

    A path that is checked only at its ends misses crossings. So its furthest reach is drawn from the Brownian bridge.
    """
    stopped, pushes = np.zeros(before.shape[1], bool), []
    for face in (each for each in faces if each.kind != PERIODIC):
        start, end = (face.outward * (each[face.axis] - face.position) for each in (before, after))
        swing = np.sqrt((end - start) ** 2 + 2 * variance[face.axis] * rng.exponential(size=len(start)))
        beyond = np.where(stopped, 0, np.maximum((start + end + swing) / 2, 0))
        if face.kind in (DIRICHLET, ABSORBING):
            met = (beyond > 0) | (start >= 0)
            after[face.axis, met] = face.position
            stopped |= met & (face.kind == DIRICHLET)
        else:
            after[face.axis] -= face.outward * beyond
            pushes.append((face, beyond))
    for face in (each for each in faces if each.kind != PERIODIC):  # A push from one face can cross its opposite.
        after[face.axis] = (np.minimum if face.side else np.maximum)(after[face.axis], face.position)
    return FaceContact(after, stopped, pushes)
