"""Passes of the regression until the surrogate settles, and the ladder of meshes that it then serves."""

import math
from dataclasses import dataclass, replace

import numpy as np

from bsde_pipeline.solvers.pathwise.coupled.scheme import scheme_of
from bsde_pipeline.solvers.pathwise.regression.fitting import fit, seconds_to_fit, values_to_fit
from bsde_pipeline.solvers.pathwise.regression.pilot import Pilot
from bsde_pipeline.solvers.pathwise.sampling.rounds import Rounds
from bsde_pipeline.solvers.pathwise.surrogate.basis import Basis
from bsde_pipeline.solvers.pathwise.surrogate.extremes import Extreme
from bsde_pipeline.solvers.pathwise.surrogate.function import Surrogate
from bsde_pipeline.solvers.pathwise.surrogate.index import POWERS
from bsde_pipeline.solvers.pathwise.tangent.scheme import TangentScheme
from bsde_pipeline.solvers.pathwise.tangent.stations import StationMesh
from bsde_pipeline.solvers.pathwise.tangent.workload import fit_seconds

_BASES = ((20, 3, 2), (30, 4, 2), (40, 6, 3), (56, 8, 4), (72, 12, 4))
"""For each grade: the cells of the fine and of the coarse splines, and the degree in the other features."""
_FIRST_PATHS, _MORE_PATHS = 4096, 3
_FEWEST_PATHS = 256
_USUAL_PASSES, _PASSES_ON_EACH_MESH = 3, 5
"""In passes on the finest mesh."""
_MOST_PASSES = 12
_KEPT_FOR_SAMPLES = (0.5, 0.1)
"""No pass is begun that would leave less of the budget: where the surrogate only hedges, and where it decides too."""
_SURE_SECONDS = 1.5
"""Passes go on under any budget until this much is spent."""
_SETTLED = 0.85
"""The passes have settled once the loss stays within this ratio of the one before."""
_MANY_CHOICES = 64
"""From this many steps on, an obstacle needs the second grade: the value of waiting one step is less than the first
grade's noise."""
_DIVERGED = 30.0
_WORTH_LEARNING = 0.3
"""The learnt index is left out if less than this share of its first fit is signal."""
_FEW_COORDINATES = 4


@dataclass(frozen=True, eq=False)
class Training:
    """A mesh and a grade of basis, with the surrogates fitted for them so far."""

    pilot: Pilot
    mesh: StationMesh
    grade: int = 0
    learns: bool = False
    """Whether the learnt index is among the features."""
    surrogates: tuple[Surrogate, ...] = ()
    """The mesh's surrogate; and with an obstacle, those for a half and a quarter of its steps, which have their own
    policies."""
    loss: float = math.inf
    first_paths: int = _FIRST_PATHS
    """The paths of a pass in the first grade."""
    trimmed: float = 0.01
    """The share of the paths, at either end, whose values the very first pass does not take to the driver."""

    @property
    def meshes(self) -> list[StationMesh]:
        return [self.mesh.scaled(0.5**level) for level in range(3 if self.pilot.order else 1)]

    @property
    def schemes(self) -> tuple[TangentScheme, ...]:
        own = [self.surrogates[min(level, len(self.surrogates) - 1)] for level in range(3)]
        return tuple(self._scheme(mesh, surrogate) for mesh, surrogate in zip(self.meshes, own, strict=False))

    @property
    def can_improve(self) -> bool:
        return self.grade + 1 < len(_BASES)

    @property
    def seconds(self) -> float:
        """The modelled core-seconds that `trained` takes."""
        return self._passes * seconds_to_fit(self.latest, self._basis(self.learns), self._paths)

    @property
    def path_seconds(self) -> float:
        """The part of that which goes to the fits' paths, to weigh against other paths."""
        return self._passes * self._paths * fit_seconds(self.latest, self._basis(self.learns))

    @property
    def _passes(self) -> int:
        return _PASSES_ON_EACH_MESH if self.pilot.model.fits_each_mesh else _USUAL_PASSES

    @property
    def least_seconds(self) -> float:
        """The same if the budget is spent, and so ends the passes on each mesh after one."""
        cheapest = seconds_to_fit(self.latest, self._basis(self.learns), _FEWEST_PATHS * self.pilot.model.clouds)
        return 2 * cheapest if self.pilot.model.fits_each_mesh else cheapest

    @property
    def values(self) -> int:
        """About the most numbers that `trained` holds at once."""
        return values_to_fit(self.latest, self._basis(self.learns))

    @property
    def latest(self) -> TangentScheme:
        """The finest mesh, with the surrogate so far if there is one."""
        return self._scheme(self.mesh, self.surrogates[0] if self.surrogates else None)

    def within(self, seconds: float) -> "Training":
        """This training, with fewer paths if it would take longer."""
        training = self
        while training.seconds > seconds and training.first_paths > _FEWEST_PATHS:
            training = replace(training, first_paths=training.first_paths // 2)
        return training

    def finer(self, factor: int) -> "Training":
        mesh = self.mesh.scaled(factor)
        sharp = self.pilot.model.has_obstacle and mesh.steps >= _MANY_CHOICES
        return replace(self, mesh=mesh, grade=max(self.grade, int(sharp)))

    def richer(self) -> "Training":
        model = self.pilot.model
        additive = len(model.x) > _FEW_COORDINATES and not any(
            isinstance(feature, Extreme) for feature in model.features
        )
        learns = self.learns or (additive and model.clouds == 1)
        return replace(self, grade=self.grade + 1, learns=learns)

    def trained(self, rounds: Rounds) -> "Training":
        if not self.pilot.model.fits_each_mesh:
            surrogate, loss, learns = self._settle(rounds, self.mesh, next(iter(self.surrogates), None), self.learns)
            return replace(self, surrogates=(surrogate,), loss=loss, learns=learns)
        found: list[Surrogate] = []
        learns, loss = self.learns, math.inf
        for mesh in reversed(self.meshes):
            known = [fitted for fitted in self.surrogates if fitted.stations == len(mesh.stations)]
            if known and known[0].basis[1:] == _BASES[self.grade]:  # It served the last, coarser ladder.
                found.insert(0, known[0])
                continue
            surrogate, loss, learns = self._settle(rounds, mesh, next(iter([*known, *found]), None), learns)
            found.insert(0, surrogate)
        return replace(self, surrogates=tuple(found), loss=loss, learns=learns)

    @property
    def _paths(self) -> int:
        return self.first_paths * _MORE_PATHS**self.grade * self.pilot.model.clouds

    def _basis(self, indexed: bool) -> Basis:
        return Basis(sum(feature.count for feature in self.pilot.model.features) + indexed, *_BASES[self.grade])

    def _scheme(self, mesh: StationMesh, surrogate: Surrogate | None) -> TangentScheme:
        return scheme_of(self.pilot.model, mesh, None if surrogate is None else surrogate.at(mesh.times, mesh.closing))

    def _settle(
        self, rounds: Rounds, mesh: StationMesh, surrogate: Surrogate | None, learns: bool
    ) -> tuple[Surrogate, float, bool]:
        """Fit until the loss settles. Returns the surrogate, its loss, and whether the learnt index is worth its
        cost."""
        model, scheme = self.pilot.model, self._scheme(mesh, surrogate)
        weights = np.zeros((len(mesh.stations) * model.unknowns, 0, len(model.x)))
        if learns and scheme.surrogate is not None:
            weights = scheme.surrogate.weights
        if not model.features and not weights.size:
            weights = np.zeros((len(weights), POWERS, len(model.x)))
        on_trial = learns and not weights.size and not self.pilot.learns
        least = (3 if surrogate is None else 2) + (on_trial or (learns and surrogate is None))
        least += surrogate is None and (model.has_obstacle or bool(model.events))
        # The loss hardly shows the errors of ẑ, which count if the driver uses z.
        bearable = 1 / _SETTLED if model.reaction.uses_gradient else _SETTLED
        kept = _KEPT_FOR_SAMPLES[model.decides or not model.is_linear] * rounds.budget
        losses: list[float] = []
        fits: list[Surrogate | None] = [scheme.surrogate]
        while len(losses) < _MOST_PASSES:
            before = rounds.spent
            found = fit(rounds, scheme, self._basis(weights.size > 0), self._paths, weights, learns, self.trimmed)
            spent = rounds.left - (rounds.spent - before) < kept and rounds.spent > _SURE_SECONDS
            losses.append(found.loss)
            # A pass tells the loss of the surrogate that it followed, which is the one before its own.
            if len(losses) > 1 and not found.loss <= _DIVERGED * min(losses[1:] if fits[0] is None else losses):
                break
            fits.append(found.surrogate)
            scheme = scheme_of(model, mesh, found.surrogate)
            if on_trial and len(losses) == 1 and found.learnt < _WORTH_LEARNING and not spent:
                learns, on_trial, least = False, False, least - 1
                continue
            if on_trial and len(losses) == 3 and losses[2] > losses[1] * bearable:
                return fits[1] or found.surrogate, losses[1], False
            weights = found.weights if found.weights.size and learns else weights
            settled = _SETTLED * losses[-2] <= found.loss <= losses[-2] / _SETTLED if len(losses) > 1 else False
            if (len(losses) >= least and settled) or found.loss <= 1e-24 * model.size**2 or spent:
                return found.surrogate, found.loss, learns
            if len(losses) > least + 1 and min(losses[-2:]) > _SETTLED * min(losses[1:-2]):  # It only wavers.
                break
        best = min(
            (k for k in range(len(losses)) if fits[k] is not None), key=lambda k: np.nan_to_num(losses[k], nan=math.inf)
        )
        return fits[best] or found.surrogate, losses[best], learns
