"""Faces on which paths stop and pay. Each step carries the Brownian bridge's chance of not having touched one."""

from dataclasses import dataclass

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.model.conditions import Conditions
from bsde_pipeline.model.elementary import exp, log
from bsde_pipeline.model.motion import Motion
from bsde_pipeline.problem.conditions import DIRICHLET, Face

_NEGLIGIBLE = 1e-12


@dataclass(frozen=True, eq=False)
class Barriers:
    """A problem's Dirichlet faces, vectorised. Each array has one entry for each face."""

    conditions: Conditions
    faces: tuple[Face, ...]
    axis: Array
    position: Array
    inward: Array
    """1 for a lower face, and -1 for an upper one."""
    payer: Array
    """The first face with the same value function. One call of it serves all the faces that share it."""

    @classmethod
    def of(cls, conditions: Conditions) -> "Barriers | None":
        """None if the problem has no Dirichlet face."""
        faces = tuple(face for face in conditions.problem.boundary if face.kind == DIRICHLET)
        if not faces:
            return None
        payers: dict[int, int] = {}
        rows = [
            (face.axis, face.position, -face.outward, payers.setdefault(id(face.function), number))
            for number, face in enumerate(faces)
        ]
        return cls(conditions, faces, *map(np.array, zip(*rows, strict=True)))

    def distances(self, x: Array) -> Array:
        """The signed distance of each point from each face, of shape (faces, n). It is negative outside."""
        return (x[self.axis] - self.position[:, None]) * self.inward[:, None]

    def room(self, x: Array) -> Array:
        """Each coordinate's distance from its nearest face."""
        room = np.full(x.shape, np.inf)
        np.minimum.at(room, self.axis, self.distances(x))
        return room

    def crossing(self, motion: Motion, t: float, h: float, x: Array, moved: Array) -> tuple[Array, Array]:
        """For steps of length h from x to `moved`: the chance of touching no face, and the expected payment.

        A Brownian bridge with the variance v, between the distances a and b, touches a face with the chance
        exp(-2ab/v).
        """
        before, after = self.distances(x), self.distances(moved)
        variance = motion.dynamics.spread(t + h / 2, x)[self.axis] ** 2 * h
        inside = (before > 0) & (after > 0)
        if motion.lognormal[self.axis].any():  # The bridge is exact in the logarithm.
            start, position = x[self.axis], self.position[:, None]
            logged = motion.lognormal[self.axis, None] & (position * start > 0)
            product = log(np.abs(start / position)) * log(np.abs(moved[self.axis] / position)) * start**2
            product = np.where(logged, product, np.where(motion.lognormal[self.axis, None], np.inf, before * after))
        else:
            product = before * after
        touched = np.where(inside, exp(-np.clip(2 * product / (variance + 1e-300), 0, 600)), 1.0)
        survival, paid = (1 - touched).prod(axis=0), np.zeros(x.shape[1])
        paths = np.flatnonzero(survival < 1 - _NEGLIGIBLE)
        # Along the face, the step's end has the mean of the point that was hit. Its middle would not.
        faces = (touched + (before <= 0))[:, paths].argmax(axis=0)
        paid[paths] = (1 - survival[paths]) * self.value(t + h / 2, moved[:, paths], faces)
        return survival, paid

    def nearest(self, x: Array, moved: Array) -> Array:
        """The face that each step most likely touched, if all coordinates have about the same variance."""
        return np.asarray((self.distances(x) * self.distances(moved)).argmin(axis=0))

    def onto(self, x: Array, faces: Array) -> Array:
        """Each point, projected onto the face that `faces` gives for it, and held within the others."""
        x = x.copy()
        for inward in np.unique(self.inward):
            side = self.inward == inward
            x[self.axis[side]] += np.maximum(-self.distances(x)[side], 0) * inward
        x[self.axis[faces], np.arange(len(faces))] = self.position[faces]
        return x

    def value(self, t: float, x: Array, faces: Array) -> Array:
        """u at each point's projection onto its face: the face's value, clipped to the obstacles."""
        x, paid = self.onto(x, faces), np.zeros(len(faces))
        for payer in np.unique(self.payer[faces]):
            chosen = self.payer[faces] == payer
            paid[chosen] = self.conditions.face_value(self.faces[payer], t, x[:, chosen])
        return self.conditions.between_obstacles(t, x, paid) if len(faces) else paid
