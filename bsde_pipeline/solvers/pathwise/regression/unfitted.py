"""The regression method with no fit, for a problem that is its own tangent."""

from dataclasses import dataclass, replace

import numpy as np

from bsde_pipeline.model.elementary import normals
from bsde_pipeline.solvers.pathwise.coupled.model import SystemModel
from bsde_pipeline.solvers.pathwise.regression.pilot import Pilot
from bsde_pipeline.solvers.pathwise.regression.training import Training
from bsde_pipeline.solvers.pathwise.sampling.guide import WIDENINGS
from bsde_pipeline.solvers.pathwise.sampling.rounds import Rounds
from bsde_pipeline.solvers.pathwise.tangent.linear import LinearScheme
from bsde_pipeline.solvers.pathwise.tangent.scheme import TangentScheme

_TRIAL_PATHS, _NEXT_TO_NOTHING = 512, 0.01
_UNREACHED_MARGIN = 4.0
"""On the rough value of an aim's narrowest law."""


def can_go_unfitted(pilot: Pilot) -> bool:
    return not (pilot.model.needs_surrogate or isinstance(pilot.model, SystemModel))


@dataclass(frozen=True, eq=False)
class Unfitted(Training):
    """A ladder of meshes with no surrogate. It costs nothing, and can be made finer but not richer."""

    @classmethod
    def of(cls, pilot: Pilot) -> "Unfitted":
        """Where steps are exact, one leads from each date to the next."""
        mesh = pilot.mesh
        return cls(pilot, mesh if pilot.order else replace(mesh, cells=(1,) * len(mesh.cells)))

    @property
    def schemes(self) -> tuple[TangentScheme, ...]:
        return tuple(LinearScheme(self.pilot.model, mesh, None) for mesh in self.meshes)

    @property
    def latest(self) -> TangentScheme:
        return self.schemes[0]

    @property
    def seconds(self) -> float:
        return 0.0

    least_seconds = seconds

    @property
    def values(self) -> int:
        return 0

    def trained(self, rounds: Rounds, afresh: bool = False) -> Training:
        return self

    def unreached(self, rng: np.random.Generator) -> float:
        """The value at those of a guide's aims whose paths are paid next to nothing here.

        The guide was learnt on rough paths, which put each event on a near time of their own.
        """
        if (guide := self.pilot.model.guide) is None or not can_go_unfitted(self.pilot):
            return 0.0
        scheme, missed = self.latest, 0.0
        for law in range(1, len(guide.shares), len(WIDENINGS)):
            keys = guide.shares[:law].sum() + guide.shares[law] * rng.random(_TRIAL_PATHS)
            walk = scheme.walk(0, scheme.model.starts(_TRIAL_PATHS), True, keys)
            paid = walk.finish(lambda lanes: normals(rng, scheme.model.width, len(lanes)))[0]
            missed += (
                guide.shares[law] * guide.yields[law] * (np.abs(paid).mean() < _NEXT_TO_NOTHING * guide.yields[law])
            )
        return _UNREACHED_MARGIN * float(missed)
