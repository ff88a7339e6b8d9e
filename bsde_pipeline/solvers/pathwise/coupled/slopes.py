"""Terms v·∇uⱼ in the tangent of unknowns that share their paths, as weights on a step's noise.

One path cannot follow a different velocity for each unknown, and none moves it by another unknown's gradient. But by
Gaussian integration by parts, h·v·∇u(x) is the mean of u at the step's end times (σ⁻¹v)·ΔW, to order 1.
"""

from dataclasses import dataclass

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.model.motion import Motion, PathMove

_WORST_CONDITION = 1e6


@dataclass(frozen=True, eq=False)
class NoiseWeights:
    precision: Array | float
    """The inverse of the noises' correlation matrix, or the correlation that all pairs share."""

    @classmethod
    def of(cls, motion: Motion, t: float, x: Array, only_z: bool) -> "NoiseWeights | None":
        """None unless each step is driven by its normals alone, through a σ that can be inverted at the points x.

        A term in z has no velocity along an axis with no noise, so such axes are allowed with `only_z`.
        """
        dynamics, rho = motion.dynamics, motion.shared_correlation
        problem = dynamics.problem
        if (
            len(problem.diffusion.shape) == 2
            or problem.boundary
            or problem.inside
            or dynamics.root_boundaries
            or motion.edges
        ):
            return None
        if not (only_z or dynamics.spread(t, x).all()):
            return None
        if rho is not None:
            return cls(rho) if min(1 - rho, 1 + (len(x) - 1) * rho) > 1 / _WORST_CONDITION else None
        matrix = problem.correlation.value
        return cls(np.linalg.inv(matrix).round(9)) if np.linalg.cond(matrix) < _WORST_CONDITION else None

    def duals(self, move: PathMove) -> Array:
        """The vector q of each path for which (v·q)·(p·σ·noise) has the mean v·p."""
        noise, rho = move.noise, self.precision
        if isinstance(rho, np.ndarray):
            noise = np.einsum("ij,jn->in", rho, noise)
        elif rho:
            noise = (noise - noise.sum(axis=0) * (rho / (1 + (len(noise) - 1) * rho))) / (1 - rho)
        return np.asarray(noise / np.where(move.sigma != 0, move.sigma, np.inf))
