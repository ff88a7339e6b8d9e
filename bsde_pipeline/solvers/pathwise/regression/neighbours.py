"""Surrogates that earlier points lend to later ones. Any surrogate gives a bar that holds, so only time is at stake."""

import contextlib
import math
from collections import deque
from dataclasses import replace

import numpy as np

from bsde_pipeline.errors import NonFiniteError
from bsde_pipeline.problem.settings import Settings
from bsde_pipeline.solvers.pathwise.regression.loop import Regression
from bsde_pipeline.solvers.pathwise.regression.pilot import Pilot
from bsde_pipeline.solvers.pathwise.regression.training import Training
from bsde_pipeline.solvers.pathwise.result import PointEstimate
from bsde_pipeline.solvers.pathwise.sampling.rounds import Rounds
from bsde_pipeline.solvers.pathwise.sampling.tail import Tail

_KEPT = 16
"""Only the latest so many lenders are held in memory."""
_AS_IT_IS, _AS_A_START = 0.5, 1.5
"""How far a surrogate serves, in deviations of the paths at the horizon."""
_FIRST_SPREAD = 0.25
"""The deviation of the scattered starts of a fit's paths, in those units."""


class Neighbours:
    def __init__(self) -> None:
        self._lenders: deque[Training] = deque(maxlen=_KEPT)

    def regression(self, pilot: Pilot, settings: Settings, rounds: Rounds, tail: Tail) -> Regression:
        pilot, trained = self.borrow(pilot, rounds)
        return Regression(pilot, settings, rounds, tail, trained)

    def run(self, regression: Regression) -> PointEstimate:
        found = regression.run()
        self.add(regression.training)
        return found

    def add(self, training: Training | None) -> None:
        """Keep a point's surrogate, unless it was only borrowed, or holds only along guided paths."""
        if training is None or not training.surrogates or training.pilot.model.guide is not None:
            return
        if all(training.surrogates[0] is not lender.surrogates[0] for lender in self._lenders):
            self._lenders.append(training)

    def borrow(self, pilot: Pilot, rounds: Rounds) -> tuple[Pilot, Training | None]:
        """A pilot with the nearest lender's features, and that one's surrogate: fitted again, unless it is close."""
        distances = {lender: _distance(lender, pilot) for lender in self._lenders if _is_alike(lender.pilot, pilot)}
        lender = min(distances, key=distances.__getitem__, default=None)
        if lender is None or not distances[lender] <= _AS_A_START:
            return pilot, None
        own = lender.pilot.model
        adapted = replace(pilot, model=replace(pilot.model, features=own.features, chart=own.chart))
        training = replace(lender, pilot=adapted, stake=math.inf)
        rounds.depend_on([surrogate.coefficients.tobytes() for surrogate in lender.surrogates])
        if distances[lender] <= _AS_IT_IS:
            return adapted, training
        with contextlib.suppress(NonFiniteError):
            if training.seconds <= rounds.left / 2:
                return adapted, training.trained(rounds, afresh=True)
        return pilot, None


def _is_alike(one: Pilot, other: Pilot) -> bool:
    """Whether they found the same structure, so that the mesh and the features of the one suit the other."""

    def structure(pilot: Pilot) -> tuple[object, ...]:
        model = pilot.model
        kinds = [type(feature) for feature in model.features]
        return pilot.mesh, pilot.order, pilot.learns, kinds, model.clouds, model.penalty is None, model.guide is None

    return structure(one) == structure(other)


def _distance(lender: Training, pilot: Pilot) -> float:
    """The greatest of any coordinate and any feature. A mean of many coordinates has a smaller deviation than they."""
    scheme, x = lender.schemes[0], pilot.model.starts(1)
    surrogate, model, condition = scheme.surrogate, scheme.model, scheme.conditions[0]
    assert surrogate is not None
    features = surrogate.features(model, 0, x if condition is None else condition.states(x)[-1]).values
    moves = [*(pilot.model.x - model.x) / model.spread, *_FIRST_SPREAD * surrogate.whitened(0, features)[:, 0]]
    return float(np.abs(moves).max())
