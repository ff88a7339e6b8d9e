"""The masses that a steady problem keeps on one mesh.

Its matrix is singular but for the step's length. So a long step magnifies into the mass both rounding and whatever an
iteration leaves, and the mass is put right after each.
"""

from collections.abc import Callable

import numpy as np

from bsde_pipeline.analysis.densities import keeps_mass
from bsde_pipeline.arrays import Array, fixed_generator
from bsde_pipeline.errors import NonFiniteError
from bsde_pipeline.steppers.implicit.coupling import Equations
from bsde_pipeline.steppers.implicit.lattice import volumes

_ROUNDING = 1e-12
"""Of all that flows between the nodes."""


class Masses:
    def __init__(self, equations: Equations, start: Array) -> None:
        self._volumes, self._start = volumes(equations.parts[0].lattice), start
        self._groups = (
            self._closed_groups(equations) if keeps_mass(equations.survey.system, equations.parts[0].x) else []
        )

    def _closed_groups(self, equations: Equations) -> list[Array]:
        """Each unknown whose mass stays from a random state, and the others together if the sum of theirs does."""
        low, high = self._start.min(axis=1, keepdims=True), self._start.max(axis=1, keepdims=True)
        span = high - low + np.array(equations.survey.sizes)[:, None]
        u = (low + high + span * fixed_generator().random(self._start.shape)) / 2
        try:
            equations.linearise(0.0, equations.drivers_at(0.0, u), k := equations.survey.problem.horizon)
        except NonFiniteError:
            return []
        equations.residuals(u, k, equations.slight, u)
        gains = np.array([part.solver.work[0] for part in equations.parts])
        # Jumps keep the mass only to within the mesh's error, which would in the end empty the box or flood it.
        gains -= [k * sum(jump(0.0, u)[0] for jump in part.jumps) + 0 * u[0] for part in equations.parts]
        gains *= self._volumes

        def stays(group: Array) -> bool:
            return bool(group.any() and abs(gains[group].sum()) <= _ROUNDING * np.abs(gains[group]).sum())

        alone = [own for own in np.eye(len(u), dtype=bool) if stays(own)]
        return [*alone, *filter(stays, [~np.any([np.zeros(len(u), bool), *alone], axis=0)])]

    def lacking(self, u: Array, spread: Callable[[Array], Array]) -> Array:
        """What gives u the masses of the start. `spread` tells where a little more mass would settle."""
        found = np.zeros(u.shape)
        for group in self._groups:
            shape = spread(np.abs(u) * group[:, None])
            if mass := (shape[group] * self._volumes).sum():
                found += shape * (((self._start - u)[group] * self._volumes).sum() / mass)
        return found
