"""The errors of a main pass, from its ladders of trials.

Trials share the main pass's seed, so that little noise enters their differences from it.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from bsde_pipeline.accuracy.bar import NOISE_MARGIN, ROUNDING, SAMPLING
from bsde_pipeline.accuracy.ladder import Measured, measure, measure_against
from bsde_pipeline.analysis.region import probes
from bsde_pipeline.arrays import Array
from bsde_pipeline.solvers.grid.solved import Solved
from bsde_pipeline.steppers.mesh import TRUNCATION, Ladder, Mesh

_PROBES, _MOST_POINTS = 1024, 50_000
"""Points of the domain at which passes are compared: spread evenly, and the main pass's own."""


@dataclass(frozen=True)
class Comparison:
    main: Solved
    ladders: Mapping[str, Ladder]
    trials: Mapping[Mesh, Solved]
    """The ladders' passes, less those that failed."""
    unknown: int = 0
    """The one whose errors are meant."""

    def errors(self, quantity: Callable[[Solved], Array], noise: Array) -> dict[str, Measured]:
        """By axis, for a quantity at fixed points. `noise` is its standard deviation in the main pass."""
        values = {mesh: quantity(solved) for mesh, solved in self.trials.items()}
        own = values[self.main.stepper.mesh] = quantity(self.main)
        size, found = self.main.stepper.analysis.parts[self.unknown].size, {}
        found[SAMPLING] = Measured(NOISE_MARGIN * noise.max() + ROUNDING * self.main.outcome.steps * np.abs(own).max())
        for axis, (meshes, ratio, upwards, noisy) in self.ladders.items():
            results = [values.get(mesh) for mesh in meshes]
            blur = noise if noisy else 0.0
            found[axis] = (
                measure_against(results[0], results[1], ratio, blur) if upwards else measure(results, ratio, blur, size)
            )
        return {
            axis: Measured(float(np.nan_to_num(error, nan=math.inf, posinf=math.inf)), order)
            for axis, (error, order) in found.items()
        }

    @cached_property
    def points(self) -> Array:
        """Cells may be narrower than the probes' spacing, so the grid's own points and those between count too."""
        stepper = self.main.stepper
        inside = stepper.grid.points[:, stepper.in_domain]
        stride = 1 + inside.shape[1] // _MOST_POINTS
        between = (inside[:, 1:] + inside[:, :-1])[:, ::stride] / 2
        return np.hstack([probes(stepper.analysis.domain, _PROBES), inside[:, ::stride], between])

    @cached_property
    def noise(self) -> Array:
        """The standard deviation of u(0, ·)."""
        outcome, grid = self.main.outcome, self.main.stepper.grid
        return outcome.noise([grid.fit(draw[self.unknown])(self.points) for draw in outcome.replicates])

    def _u(self, number: int, solved: Solved) -> Array:
        return solved.barred[number][self.unknown](self.points)

    def of_u(self) -> dict[str, Measured]:
        """Those of u on the domain, which make the bar: along each axis, the worst of any barred time."""
        outcome, own = self.main.outcome, self.unknown
        noises = [self.noise, *(np.hypot(later[own], np.sqrt([outcome.variance])) for later in outcome.barred_noise)]
        each = [self.errors(partial(self._u, number), noise) for number, noise in enumerate(noises)]
        found = {axis: max((one[axis] for one in each), key=lambda measured: measured.error) for axis in each[0]}
        truncation = {TRUNCATION: outcome.truncation} if outcome.truncation else {}
        for axis, error in {**self.main.stepper.known_errors(outcome), **truncation}.items():
            seen = found.get(axis, Measured(0.0))
            found[axis] = seen._replace(error=seen.error + float(np.broadcast_to(error, len(outcome.u))[self.unknown]))
        return found
