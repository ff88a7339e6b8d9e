"""Passes of the regression until the surrogate settles, and the ladder of meshes that it then serves."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.solvers.pathwise.coupled.scheme import scheme_of
from bsde_pipeline.solvers.pathwise.regression.fitting import basis_of, fit, seconds_to_fit, values_to_fit
from bsde_pipeline.solvers.pathwise.regression.learning import seconds_to_learn
from bsde_pipeline.solvers.pathwise.regression.pilot import Pilot
from bsde_pipeline.solvers.pathwise.sampling.rounds import Rounds
from bsde_pipeline.solvers.pathwise.surrogate.basis import Basis
from bsde_pipeline.solvers.pathwise.surrogate.extremes import Extreme
from bsde_pipeline.solvers.pathwise.surrogate.function import Surrogate
from bsde_pipeline.solvers.pathwise.surrogate.index import POWERS, WORTH_LEARNING
from bsde_pipeline.solvers.pathwise.tangent.scheme import TangentScheme
from bsde_pipeline.solvers.pathwise.tangent.stations import StationMesh

_BASES = ((20, 3, 2), (30, 4, 2), (40, 6, 3), (56, 8, 4), (72, 12, 4))
"""For each grade: the cells of the fine and of the coarse splines, and the degree in the other features."""
_FIRST_PATHS, MORE_PATHS = 4096, 3
_FEWEST_PATHS = 256
_USUAL_PASSES, _PASSES_ON_EACH_MESH = 3, 5
"""In passes on the finest mesh."""
_MOST_PASSES = 12
_KEPT_FOR_SAMPLES = (0.5, 0.1)
"""No pass is begun that would leave less of the budget: where the surrogate only hedges, and where it decides too."""
_SURE_SECONDS = 1.5
"""Passes go on under any budget until this much is spent."""
_SETTLED = 0.85
"""A pass that leaves more than this share of the loss has brought nothing."""
_MOST_SAVED = 0.5
"""The share of the samples' cost that a further pass is ever expected to save, unless a feature is being learnt."""
_MANY_CHOICES = 64
"""From this many steps on, an obstacle needs the second grade: the value of waiting one step is less than the first
grade's noise."""
_DIVERGED = 30.0
_FEW_COORDINATES = 4


class _Scored(NamedTuple):
    """A surrogate, with the loss of the pass that followed it."""

    loss: float
    surrogate: Surrogate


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
    first_paths: int = _FIRST_PATHS
    """The paths of a pass in the first grade."""
    trimmed: float = 0.01
    """The share of the paths, at either end, whose values the very first pass does not take to the driver."""
    networked: bool = False
    """Whether a network is among the features."""
    stake: float = math.inf
    """The core-seconds of the samples that will follow. A pass must save more of those than it costs."""

    @property
    def meshes(self) -> list[StationMesh]:
        return [self.mesh.scaled(0.5**level) for level in range(3 if self.pilot.order else 1)]

    @property
    def schemes(self) -> tuple[TangentScheme, ...]:
        own = [self.surrogates[min(level, len(self.surrogates) - 1)] for level in range(3)]
        return tuple(self._scheme(mesh, surrogate) for mesh, surrogate in zip(self.meshes, own, strict=False))

    @property
    def grades_left(self) -> int:
        return len(_BASES) - 1 - self.grade if self.surrogates else 0

    @property
    def may_need_network(self) -> bool:
        """A spline is the better function of one number, and the cheaper index has its trial first."""
        several = any(self.pilot.learns or fitted.basis.features > 1 for fitted in self.surrogates)
        return several and not self.awaits_index and len(self.pilot.model.x) > 1 and not self.networked

    @property
    def awaits_index(self) -> bool:
        """Whether the learnt index suits the problem, and has not been tried."""
        return self._suits_index and not (self.grade or self.learns)

    @property
    def _suits_index(self) -> bool:
        model = self.pilot.model
        extreme = any(isinstance(feature, Extreme) for feature in model.features)
        return self.pilot.learns or (len(model.x) > _FEW_COORDINATES and not extreme and model.clouds == 1)

    @property
    def seconds(self) -> float:
        """The modelled core-seconds that `trained` takes."""
        learning = seconds_to_learn(self.latest, self._paths) if self.networked else 0.0
        return self._passes * (seconds_to_fit(self.latest, self._basis, self._paths) + learning)

    @property
    def _passes(self) -> int:
        return _PASSES_ON_EACH_MESH if self.pilot.model.fits_each_mesh else _USUAL_PASSES

    @property
    def least_seconds(self) -> float:
        """The same if the budget is spent, and so ends the passes on each mesh after one."""
        cheapest = seconds_to_fit(self.latest, self._basis, _FEWEST_PATHS * self.pilot.model.clouds)
        return 2 * cheapest if self.pilot.model.fits_each_mesh else cheapest

    @property
    def values(self) -> int:
        """About the most numbers that `trained` holds at once."""
        return values_to_fit(self.latest, self._basis, self._paths)

    @cached_property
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
        return replace(self, grade=self.grade + 1, learns=self.learns or (self._suits_index and not self.networked))

    def with_network(self) -> "Training":
        return replace(self, networked=True)

    def trained(self, rounds: Rounds, afresh: bool = False) -> "Training":
        """Unless `afresh`, a fit that served the last, coarser ladder is kept."""
        if self.networked and not self.surrogates:  # A network needs hedged targets.
            return replace(replace(self, networked=False).trained(rounds), networked=True).trained(rounds)
        training, found = self, list[Surrogate]()
        for mesh in reversed(self.meshes) if self.pilot.model.fits_each_mesh else [self.mesh]:
            known = [fitted for fitted in self.surrogates if fitted.stations == len(mesh.stations)]
            if mesh != self.mesh and known and training._is_like(known[0]) and not afresh:
                found.insert(0, known[0])
                continue
            found.insert(0, training._settled(rounds, mesh, next(iter([*known, *found, *self.surrogates]), None)))
            learns, networked = self.pilot.learns or bool(found[0].weights.any()), found[0].networks.size > 0
            training = replace(self, learns=learns, networked=networked)
        return replace(training, surrogates=tuple(found))

    def _is_like(self, surrogate: Surrogate) -> bool:
        return surrogate.basis[1:] == _BASES[self.grade] and (surrogate.networks.size > 0) == self.networked

    @property
    def _paths(self) -> int:
        return self.first_paths * MORE_PATHS**self.grade * self.pilot.model.clouds

    @property
    def _basis(self) -> Basis:
        return basis_of(self.pilot.model, _BASES[self.grade], self.learns + self.networked)

    def _scheme(self, mesh: StationMesh, surrogate: Surrogate | None) -> TangentScheme:
        return scheme_of(self.pilot.model, mesh, None if surrogate is None else surrogate.at(mesh.times, mesh.closing))

    def _first_weights(self, scheme: TangentScheme) -> Array:
        """Of the learnt index. Without any other feature it is there from the start, though it is 0."""
        model = self.pilot.model
        if self.learns and scheme.surrogate is not None:
            return scheme.surrogate.weights
        return np.zeros((len(scheme.mesh.stations) * model.unknowns, 0 if model.features else POWERS, len(model.x)))

    def _settled(self, rounds: Rounds, mesh: StationMesh, surrogate: Surrogate | None) -> Surrogate:
        """Fit for as long as that repays itself. A pass tells the loss of the surrogate before its own."""
        model, scheme = self.pilot.model, self._scheme(mesh, surrogate)
        weights, learns = self._first_weights(scheme), self.learns and not self.networked
        # The first pass has no hedges, the second takes the first decisions, and an index shows two passes late.
        least = 2 + (surrogate is None) * (1 + (model.has_obstacle or bool(model.events)))
        kept = _KEPT_FOR_SAMPLES[model.decides or not model.is_linear] * rounds.budget
        measured: list[_Scored] = []
        for number in range(1, _MOST_PASSES + 1):
            before = rounds.spent
            found = fit(rounds, scheme, _BASES[self.grade], self._paths, self.trimmed, weights, learns, self.networked)
            if measured and not found.loss <= _DIVERGED * min(one.loss for one in measured):
                return min(measured, key=lambda one: one.loss).surrogate
            if scheme.surrogate is not None:
                measured.append(_Scored(found.loss, scheme.surrogate))
            if learns and found.weights.size:
                learns = weights.size > 0 or self.pilot.learns or found.learnt >= WORTH_LEARNING
                least += 2 * (learns and not weights.any())
                weights = found.weights if learns else weights
            spent = rounds.left - (rounds.spent - before) < kept and rounds.spent > _SURE_SECONDS
            if spent or found.loss <= 1e-24 * model.size**2:
                break
            # The next pass is expected to lower the loss by the root of the last factor.
            needed = (rounds.spent - before) / (self.stake + 1e-9)
            ratio = min((1 - min(needed, _MOST_SAVED)) ** 2, _SETTLED)
            if needed > _MOST_SAVED and measured and not (learns or self.networked):
                break
            if number >= least and _has_settled([one.loss for one in measured], ratio, 1 + learns):
                break
            scheme = scheme_of(model, mesh, found.surrogate)
        return self._chosen(found.surrogate, measured)

    def _chosen(self, last: Surrogate, measured: list[_Scored]) -> Surrogate:
        """The last fit, unless the passes were getting worse or a new learnt feature has brought nothing."""
        alike = [one for one in measured if one.surrogate.basis.features == last.basis.features]
        plainer = [one for one in measured if one.surrogate.basis.features < last.basis.features]
        if not alike:
            return last
        best = min(alike, key=lambda one: one.loss)
        # The loss hardly shows the errors of ẑ, which count if the driver uses z.
        bearable = 1 / _SETTLED if self.pilot.model.reaction.uses_gradient else 1.0
        if plainer and (self.networked or not self.pilot.learns) and best.loss > bearable * plainer[-1].loss:
            return plainer[-1].surrogate
        return last if _SETTLED * alike[-1].loss <= best.loss else best.surrogate


def _has_settled(losses: list[float], ratio: float, lag: int) -> bool:
    """Whether the last `lag` passes failed to lower the loss by this ratio. One that raised it gets another try."""
    lag += losses[-1] * ratio > min(losses)
    return len(losses) > lag and min(losses[-lag:]) > ratio * min(losses[:-lag])
