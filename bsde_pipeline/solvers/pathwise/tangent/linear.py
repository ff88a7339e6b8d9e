"""Paths of a problem that is its own tangent: the driver and the events are linear in y, so no surrogate is needed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.model.elementary import normals
from bsde_pipeline.model.motion import PathMove
from bsde_pipeline.solvers.pathwise.surrogate.function import SurrogateValues
from bsde_pipeline.solvers.pathwise.tangent.scheme import Arrival, TangentScheme
from bsde_pipeline.solvers.pathwise.tangent.stations import Station

_LARGER_BLOCKS = 4
_NOTHING = SurrogateValues(*np.zeros((len(SurrogateValues._fields), 1, 0)))


@dataclass(frozen=True, eq=False)
class LinearScheme(TangentScheme):
    """The discrete problem on one mesh, with no hedges. What is the same on all paths stays a single number."""

    def guess(self) -> tuple[float, Array]:
        return 0.0, np.zeros((len(self.model.x), 1))

    def arrive(self, index: int, x: Array, conditioned: bool = True) -> Arrival:
        condition, size = self.conditions[index] if conditioned else None, self.model.size
        states = [x] if condition is None else condition.states(x)
        if condition is None or not (self.model.barriers or any(event.value for event in condition.events)):
            return Arrival(states, _NOTHING, 1.0, 0.0)
        paid, more = condition.before(states, np.repeat([[0.0], [size]], x.shape[1], axis=1))
        return Arrival(states, _NOTHING, (more - paid) / size, paid)

    @cached_property
    def _shared_flows(self) -> dict[tuple[float, float], tuple[float, float]]:
        return {}

    def flow_at(self, station: Station, x: Array, view: SurrogateValues) -> tuple[Array, Array | float, Array | float]:
        uses = self.model.reaction.uses
        if not uses <= {"t", "y"}:
            return self.react(station, x, np.zeros(x.shape[1]), np.zeros(x.shape))
        if (key := (station.moment * ("t" in uses), station.weight)) not in self._shared_flows:
            _, growth, paid = self.react(station, x[:, :1], np.zeros(1), np.zeros((len(x), 1)))
            self._shared_flows[key] = growth.item(), paid.item()
        return x, *self._shared_flows[key]

    @property
    def block(self) -> int:
        """With so little to do at a station, Python's cost per call counts for more than the cache."""
        return self.model.block * (_LARGER_BLOCKS if self.steering is None else 1)

    def alone(self, rng: np.random.Generator, count: int) -> Array:
        walk = self.walk(0, self.model.starts(count), True, self.keys(rng, count))
        reads_noise = self.steering or (self.model.barriers and self.model.barriers.draws_exits)
        rows = self.model.width if reads_noise else self.model.motion.fewest_normals
        return walk.finish(lambda lanes: normals(rng, rows, len(lanes)))

    def moved(self, station: Station, x: Array, normals: Array) -> PathMove:
        if len(normals) == self.model.width:
            return super().moved(station, x, normals)
        return self.model.motion.step_noisy(station.step, x, normals)

    @property
    def is_hedged(self) -> bool:
        return False
