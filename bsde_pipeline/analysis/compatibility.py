"""Whether g meets the boundary conditions at the horizon. Where it does not, the solution starts from a corner."""

import numpy as np

from bsde_pipeline.analysis.region import probes
from bsde_pipeline.arrays import Array
from bsde_pipeline.problem import Problem, payoff
from bsde_pipeline.problem.conditions import DIRICHLET, NEUMANN, PERIODIC, Face

_PROBES = 1024
_SPAN = 1e-5
"""Of the domain, for a one-sided difference of order 2."""
_SAME_VALUE, _SAME_SLOPE = 1e-10, 1e-6
"""Of the solution's size, and of that over the domain's width: a little above rounding, and the difference's error."""


def meets_faces(problem: Problem, faces: tuple[Face, ...], box: Array, size: float) -> bool:
    """Over their parts within a box. A face at a singular edge is never met: the solution stays rough along it."""
    return all(_meets(problem, face, probes(box, _PROBES), size) for face in faces)


def _meets(problem: Problem, face: Face, x: Array, size: float) -> bool:
    assert problem.domain is not None
    if face.kind not in (DIRICHLET, NEUMANN, PERIODIC):
        return False
    width = float(np.ptp(problem.domain[face.axis]))

    def on_side(side: int) -> tuple[Array, Array, Array]:
        """Points of the face on that side, and g and its outward derivative there."""
        assert problem.domain is not None
        layers = np.stack([x] * 3, axis=1)
        layers[face.axis] = problem.domain[face.axis, side] + (1 - 2 * side) * _SPAN * width * np.arange(3)[:, None]
        on, near, far = payoff(problem, layers)
        return layers[:, 0], on, (3 * on - 4 * near + far) / (2 * _SPAN * width)

    points, value, slope = on_side(face.side)
    wanted_value, wanted_slope = value, slope
    if face.function is None:
        _, wanted_value, opposite = on_side(1 - face.side)
        wanted_slope = -opposite
    elif face.kind == DIRICHLET:
        wanted_value = face.function(problem.horizon, points)
    else:
        wanted_slope = face.function(problem.horizon, points, value)
    return bool(
        np.abs(value - wanted_value).max() <= _SAME_VALUE * size
        and np.abs(slope - wanted_slope).max() <= _SAME_SLOPE * size / width
    )
