"""Faces and walls on which paths stop and pay.

Between faces alone, each step carries the Brownian bridge's chance of not having touched one. Where there is a region,
or no horizon, the touch is drawn, with its time and its place.
"""

from dataclasses import dataclass

import numpy as np

from bsde_pipeline.arrays import Array, Time, fixed_generator
from bsde_pipeline.model.conditions import Conditions
from bsde_pipeline.model.dynamics import Dynamics
from bsde_pipeline.model.elementary import exp, log
from bsde_pipeline.model.exits import Bridges, Exits
from bsde_pipeline.model.motion import Motion
from bsde_pipeline.problem.conditions import DIRICHLET, Face

_NEGLIGIBLE = 1e-12
_DIAGONALS, _HALVINGS = 6, 4
"""The room within a region is found along so many diagonals, among 2 to this power lengths that each halve the last."""


@dataclass(frozen=True, eq=False)
class Barriers:
    """A problem's Dirichlet faces, vectorised, and its region. Each array has one entry for each face."""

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
        """None if the problem has no Dirichlet face and no region."""
        faces = tuple(face for face in conditions.problem.boundary if face.kind == DIRICHLET)
        if not faces and conditions.problem.inside is None:
            return None
        payers: dict[int, int] = {}
        rows = [
            (face.axis, face.position, -face.outward, payers.setdefault(id(face.function), number))
            for number, face in enumerate(faces)
        ]
        axis, position, inward, payer = np.reshape(rows, (-1, 4)).T
        return cls(conditions, faces, axis.astype(int), position, inward, payer.astype(int))

    @property
    def draws_exits(self) -> bool:
        problem = self.conditions.problem
        return problem.inside is not None or problem.frame.steady

    def beyond(self, t: Time, x: Array) -> Array:
        """Which points of shape (d, n) lie on or beyond a face, or outside the region."""
        inside, beyond = self.conditions.problem.inside, np.zeros(x.shape[1], bool)
        if inside is not None:
            beyond |= inside(t, x) == 0
        return beyond | (self.distances(x) <= 0).any(axis=0) if self.faces else beyond

    def exits(self, dynamics: Dynamics, t: float, h: float, x: Array, moved: Array, noise: Array) -> Exits:
        """Which steps of length h from x to `moved` meet a face or a wall, and where."""
        found = Bridges(dynamics, t, h, x, moved, noise).exits(self.beyond)
        return found._replace(x=self._within_faces(found.x))

    def payments(self, exits: Exits, count: int) -> Array:
        """What each of so many steps is paid. An obstacle outranks a wall, as it does a face."""
        conditions, paid, t, x = self.conditions, np.zeros(count), exits.t, exits.x
        if len(t):
            value = conditions.in_region(t, x, conditions.on_faces(t, x, np.zeros(len(t))))
            paid[exits.lanes] = conditions.between_obstacles(t, x, value)
        return paid

    def distances(self, x: Array) -> Array:
        """The signed distance of each point from each face, of shape (faces, n). It is negative outside."""
        return (x[self.axis] - self.position[:, None]) * self.inward[:, None]

    def room(self, t: float, x: Array, reach: Array) -> Array:
        """How far each coordinate may move: to its nearest face, and within the region by a share of its `reach`."""
        room = np.full(x.shape, np.inf)
        np.minimum.at(room, self.axis, self.distances(x))
        if self.conditions.problem.inside is None:
            return room
        moves = fixed_generator().choice([-1.0, 1.0], (len(x), _DIAGONALS, 1)) * reach[:, None, None]
        moves, halvings = np.hstack([moves, -moves]), np.zeros(x.shape[1])
        for more in 2 ** np.arange(_HALVINGS)[::-1]:
            ends = x[:, None] + moves * 0.5 ** (halvings + more - 1)
            halvings += more * ~self.conditions.inside(t, ends).all(axis=0)
        return np.minimum(room, reach[:, None] * 0.5**halvings)

    def crossing(self, motion: Motion, t: float, h: float, x: Array, moved: Array) -> tuple[Array, Array]:
        """For steps of length h from x to `moved`: the chance of touching no face, and the expected payment.

        A Brownian bridge with the variance v, between the distances a and b, touches a face with the chance
        exp(-2ab/v).
        """
        if self.draws_exits:
            exits = self.exits(motion.dynamics, t, h, x, moved, moved - x)
            return survivors(exits, x.shape[1]), self.payments(exits, x.shape[1])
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
        x = self._within_faces(x)
        x[self.axis[faces], np.arange(len(faces))] = self.position[faces]
        return x

    def _within_faces(self, x: Array) -> Array:
        x = x.copy()
        for inward, hold in ((1, np.maximum), (-1, np.minimum)):
            side = self.inward == inward
            x[self.axis[side]] = hold(x[self.axis[side]], self.position[side, None])
        return x

    def value(self, t: float, x: Array, faces: Array) -> Array:
        """u at each point's projection onto its face: the face's value, clipped to the obstacles."""
        x, paid = self.onto(x, faces), np.zeros(len(faces))
        for payer in np.unique(self.payer[faces]):
            chosen = self.payer[faces] == payer
            paid[chosen] = self.conditions.face_value(self.faces[payer], t, x[:, chosen])
        return self.conditions.between_obstacles(t, x, paid) if len(faces) else paid


def survivors(exits: Exits, count: int) -> Array:
    """1 for each of so many steps that does not leave, and else 0."""
    survival = np.ones(count)
    survival[exits.lanes] = 0
    return survival


def revived(survival: Array, x: Array, moved: Array) -> Array:
    """The steps' ends, where one that has left takes that of the next that has not. If all have, they stay at x.

    Paths that have no weight left then still show where the others go, as Fleming and Viot's particles do.
    """
    alive = np.flatnonzero(survival)
    if not len(alive):
        return x
    return moved.take(alive[np.searchsorted(alive, np.arange(len(survival))) % len(alive)], axis=1)
