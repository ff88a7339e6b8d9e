"""What closed faces do to a simulated path during one step."""

from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.problem.conditions import DIRICHLET, PERIODIC, Face

ABSORBING, REFLECTING = "absorbing", "reflecting"
"""Kinds of face at a singular edge. A coordinate that is absorbed stays there, while the others go on."""


class FaceContact(NamedTuple):
    """The ends of steps after the faces have acted on them."""

    x: Array
    stopped: Array
    """Whether the path met a Dirichlet face, on which it then ends."""
    pushes: list[tuple[Face, Array]]
    """How far each reflecting face pushed it back: its local time there, by which a derivative is paid."""


def meet_faces(
    faces: tuple[Face, ...], before: Array, after: Array, variance: Array, rng: np.random.Generator
) -> FaceContact:
    """Apply the faces to steps between points of shape (d, n). `after` is changed in place.

    `variance` is each coordinate's over the step. A path that is checked only at its ends misses crossings, so its
    furthest excursion is drawn from the Brownian bridge.
    """
    closed = [face for face in faces if face.kind != PERIODIC]
    stopped, pushes = np.zeros(before.shape[1], bool), []
    for face in closed:
        start, end = (face.outward * (x[face.axis] - face.position) for x in (before, after))
        swing = np.sqrt((end - start) ** 2 + 2 * variance[face.axis] * rng.exponential(size=len(start)))
        beyond = np.where(stopped, 0, np.maximum((start + end + swing) / 2, 0))
        if face.kind in (DIRICHLET, ABSORBING):
            met = (beyond > 0) | (start >= 0)
            after[face.axis, met] = face.position
            stopped |= met & (face.kind == DIRICHLET)
        else:
            after[face.axis] -= face.outward * beyond
            pushes.append((face, beyond))
    for face in closed:  # A push from one face can cross its opposite.
        after[face.axis] = (np.minimum if face.side else np.maximum)(after[face.axis], face.position)
    return FaceContact(after, stopped, pushes)
