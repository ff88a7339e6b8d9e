"""The method of images: values for paths that end beyond a closed face.

A path that overshoots a face by δ is reflected. On a Dirichlet face it gets the weight -1 and pays twice the face's
value; on a Neumann face it keeps its weight and pays 2δ times the derivative. That is exact for Brownian motion, and
for any diffusion it is Taylor's formula up to a term in δ² or δ³. `layers` removes that term.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.model.conditions import Conditions
from bsde_pipeline.model.dynamics import Extended
from bsde_pipeline.model.faces import REFLECTING
from bsde_pipeline.problem.conditions import NEUMANN, PERIODIC, Face

_MOST_CROSSINGS = 4
"""Widths of the domain. Steps are kept so short that no path with any weight overshoots by more."""


@dataclass(frozen=True)
class Images:
    """Extends fields beyond the faces. They give u in their first row, and smooth functions in any others."""

    conditions: Conditions
    faces: tuple[Face, ...]
    box: Array
    t: float
    fields: Callable[[Array], Array]

    def __call__(self, x: Array) -> Array:
        """Shape (rows, *batch), for x of shape (d, *batch)."""
        if not self.faces:
            return self.fields(x)
        values = self._extended(self.conditions.wrapped(x.reshape(len(x), -1).copy()))
        return values.reshape(len(values), *x.shape[1:])

    def _extended(self, x: Array) -> Array:
        """Reflects x in place, one face at a time, so that corners and second crossings need nothing more."""
        for face in (each for each in self.faces if each.kind != PERIODIC):
            if len(beyond := np.flatnonzero((np.greater if face.side else np.less)(x[face.axis], face.position))):
                break
        else:
            return self.fields(x)
        count, feet = x.shape[1], x[:, beyond]
        overshoot = np.minimum(np.abs(feet[face.axis] - face.position), _MOST_CROSSINGS * np.ptp(self.box[face.axis]))
        feet[face.axis], x[face.axis, beyond] = face.position, face.position - face.outward * overshoot
        deeper = feet[:, : len(beyond) * (face.kind == NEUMANN)].copy()
        deeper[face.axis] -= 2 * face.outward * overshoot[: deeper.shape[1]]
        deeper[face.axis] = np.clip(deeper[face.axis], *self.box[face.axis])
        values, on_face, far = np.split(self._extended(np.hstack([x, feet, deeper])), [count, count + len(beyond)], 1)
        mirrored = values[:, beyond]
        values[:, beyond] = mirrored if face.kind == REFLECTING else 2 * on_face - mirrored
        if face.kind == NEUMANN:
            assert face.function is not None
            # Such a face absorbs no error, so the smooth fields need a parabola to keep order 2.
            values[1:, beyond] = 3 * (on_face[1:] - mirrored[1:]) + far[1:]
            derivative = Extended(f"boundary.{face.name}.derivative", face.function, self.box)
            values[0, beyond] = mirrored[0] + 2 * overshoot * derivative(self.t, feet, on_face[0])
        return values


def layered(faces: tuple[Face, ...]) -> tuple[Face, ...]:
    """The faces whose images leave a term to remove."""
    return tuple(face for face in faces if face.function is not None)


def overshoot_power(face: Face, x: Array) -> Array:
    """δ² or δ³ for paths that end at x: the shape of what their images miss."""
    overshoot = np.maximum(face.outward * (x[face.axis] - face.position), 0)
    return overshoot * overshoot * (overshoot if face.kind == NEUMANN else 1)
