"""The regression method with no fit, for a problem that is its own tangent."""

from dataclasses import dataclass

from bsde_pipeline.solvers.pathwise.coupled.model import SystemModel
from bsde_pipeline.solvers.pathwise.regression.pilot import Pilot
from bsde_pipeline.solvers.pathwise.regression.training import Training
from bsde_pipeline.solvers.pathwise.sampling.rounds import Rounds
from bsde_pipeline.solvers.pathwise.tangent.linear import LinearScheme
from bsde_pipeline.solvers.pathwise.tangent.scheme import TangentScheme


def can_go_unfitted(pilot: Pilot) -> bool:
    return not (pilot.model.needs_surrogate or isinstance(pilot.model, SystemModel))


@dataclass(frozen=True, eq=False)
class Unfitted(Training):
    """A ladder of meshes with no surrogate. It costs nothing, and can be made finer but not richer."""

    @property
    def schemes(self) -> tuple[TangentScheme, ...]:
        return tuple(LinearScheme(self.pilot.model, mesh, None) for mesh in self.meshes)

    @property
    def latest(self) -> TangentScheme:
        return self.schemes[0]

    @property
    def can_improve(self) -> bool:
        return False

    @property
    def seconds(self) -> float:
        return 0.0

    path_seconds = least_seconds = seconds

    @property
    def values(self) -> int:
        return 0

    def trained(self, rounds: Rounds) -> Training:
        return self
