"""Impose the boundary conditions on a step's values, through the layer next to each face.

Images miss a term κδ² at a Dirichlet face and κδ³ at a Neumann one, where δ is a path's overshoot. The step has taken
the mean of that power at each point, by the same rule. So κ is whatever makes the condition hold, and the step keeps
order 2.
"""

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.grids import Grid
from bsde_pipeline.model.conditions import Conditions
from bsde_pipeline.problem.conditions import DIRICHLET, PERIODIC, Face
from bsde_pipeline.problem.finite import Checked
from bsde_pipeline.steppers.quadrature.images import layered

_STENCIL = 5
"""Knots for the derivative at a face, which then has the spline's order."""
_ROBIN_STEPS = 4
_NUDGE = 1e-6


def impose(
    conditions: Conditions, faces: tuple[Face, ...], grid: Grid, t: float, values: Array, powers: Array, rough: bool
) -> Array:
    """`powers` has a row for each layered face. A step from `rough` data is too noisy to differentiate."""
    assert grid.knots is not None
    shape = tuple(map(len, grid.knots))
    table, points = values.reshape(shape).copy(), grid.points.reshape(-1, *shape)
    for face, power in sorted(zip(layered(faces), powers, strict=True), key=lambda each: each[0].kind == DIRICHLET):
        lines, profile = (_from_face(face, each) for each in (table, power.reshape(shape)))
        x = np.stack([_from_face(face, row)[0] for row in points])
        # Where no path leaves, the condition holds on the face alone.
        profile = np.where(profile[0] > 0, np.minimum(profile / profile[0], 1), 0.0)
        profile[0] = 1
        if face.kind == DIRICHLET:
            lines += (conditions.constrained(t, x[:, None], lines[:1]) - lines[:1]) * profile
        elif not rough:
            weights = _outward_derivative(np.abs(grid.knots[face.axis] - face.position)[:: -face.outward][:_STENCIL])
            lines += _flux_defect(face, t, x, lines, profile, weights) * profile
    for face in faces:
        if face.kind == PERIODIC and not face.side:
            lines = _from_face(face, table)
            lines[0] = lines[-1] = (lines[0] + lines[-1]) / 2
    return conditions.on_faces(t, grid.points, table.ravel())


def _from_face(face: Face, table: Array) -> Array:
    """A view whose first axis runs inwards from the face."""
    return np.moveaxis(table, face.axis, 0)[:: -face.outward]


def _outward_derivative(depths: Array) -> Array:
    """Lagrange's weights at the first of some knots, whose depth is 0."""
    inner = depths[1:]
    ratios = np.where(np.eye(len(inner), dtype=bool), 1.0, inner / (inner - inner[:, None] + np.eye(len(inner))))
    weights = -ratios.prod(axis=1) / inner
    return np.append(-weights.sum(), weights)


def _flux_defect(face: Face, t: float, x: Array, lines: Array, profile: Array, weights: Array) -> Array:
    """How much of the profile each line needs for its derivative to be the face's, by Newton's method."""
    assert face.function is not None
    derivative = Checked(f"boundary.{face.name}.derivative", face.function)
    slope, gain = (np.einsum("k,k...->...", weights, each[: len(weights)]) for each in (lines, profile))
    gain, amount = np.where(gain > 0, gain, np.inf), np.zeros(slope.shape)
    if "y" not in face.function.uses:
        return (derivative(t, x) - slope) / gain
    nudge = _NUDGE * (np.abs(lines).max() + 1e-200)
    for _ in range(_ROBIN_STEPS):
        wanted = derivative(t, x, lines[0] + amount)
        response = (derivative(t, x, lines[0] + amount + nudge) - wanted) / nudge
        amount += np.nan_to_num((wanted - slope - gain * amount) / (gain - np.minimum(response, gain / 2)))
    return amount
