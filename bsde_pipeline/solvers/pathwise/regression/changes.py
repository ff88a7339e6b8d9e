"""The choice between sampling on and starting again with a finer mesh, a better surrogate or more inner samples.

There is one rule. Of all the ways to go on, take the one that is forecast to meet the tolerance soonest; or, if none
does so within the budget, the one that leaves the smallest bar.
"""

import itertools
import math
from dataclasses import replace
from typing import NamedTuple

from bsde_pipeline.solvers.pathwise.regression.allocation import Allocation
from bsde_pipeline.solvers.pathwise.regression.forecast import Forecast, Gain
from bsde_pipeline.solvers.pathwise.regression.training import MORE_PATHS, Training

MOST_STEPS = 2**13
RICHER = Gain(1 / MORE_PATHS)
"""What is hoped of the next grade, before any has been tried: a fit's squared error falls with its paths."""
_NETWORK = Gain(0.25)
_RISK = 1.25
"""The factor on a change's cost, and its root that on its bar, since the present state alone has been measured."""
_MOST_VALUES = 2**28
"""No later surrogate may hold more numbers at once, which is 2 GB. The machine has no say, or it would change bits."""
_MOST_HALVINGS_AT_ONCE = 2


class Change(NamedTuple):
    """How often to halve the step, to raise the grade, to add a network and to deepen the inner runs."""

    halvings: int = 0
    grades: int = 0
    networks: int = 0
    depths: int = 0

    @property
    def retrains(self) -> bool:
        return any(self[:3])

    @property
    def first_part(self) -> "Change":
        """What is done before the next measurement. The surrogate comes first, while its paths are still cheap."""
        if self.networks or self.grades:
            return Change(networks=1) if self.networks else Change(grades=1)
        return (
            Change(min(self.halvings, _MOST_HALVINGS_AT_ONCE)) if self.halvings else Change(depths=min(self.depths, 1))
        )

    def applied(self, training: Training) -> Training:
        for _ in range(self.grades):
            training = training.richer()
        training = training.finer(2**self.halvings) if self.halvings else training
        return training.with_network() if self.networks else training

    def forecast(self, present: Forecast, richer: Gain) -> Forecast:
        for _ in range(self.halvings):
            present = present.finer()
        for gain in [_NETWORK] * self.networks + [richer] * self.grades:
            present = present.improved(gain)
        for _ in range(self.depths):
            present = present.deeper()
        return present


def training_seconds(change: Change, training: Training, sampling: Allocation, left: float) -> float:
    """What a change costs before any sample is taken. It is infinite if there is no room to measure its result."""
    if not change.retrains:
        return 0.0 if 2 * _first_seconds(change, sampling) <= left or not change.depths else math.inf
    changed, factor = replace(change.applied(training), mesh=training.mesh), 2**change.halvings
    fits = factor * training.mesh.steps <= MOST_STEPS and factor * changed.values <= _MOST_VALUES
    seconds = factor * changed.seconds
    return seconds if fits and seconds + _first_seconds(change, sampling) <= left / 2 else math.inf


def _first_seconds(change: Change, sampling: Allocation) -> float:
    deepening = sampling.deepening_seconds * 2.0 ** (change.depths - 1) if change.depths else 0.0
    return (sampling.first_charge * change.retrains + deepening) * 2**change.halvings


def merit(forecast: Forecast, aim: float, left: float) -> tuple[float, float]:
    """0 and the seconds to reach the aim; or, if those are not left, 1 and the bar that is reached. Less is better."""
    seconds = forecast.seconds(aim)
    return (0.0, seconds) if seconds <= left else (1.0, forecast.bar(left))


def best_change(training: Training, sampling: Allocation, most: Change, richer: Gain, aim: float) -> Change:
    """The best of the changes up to `most`. It is no change at all if sampling on is best."""
    present, left = Forecast.of(sampling), sampling.rounds.left

    def weighed(change: Change) -> tuple[float, float]:
        if math.isinf(setting_up := training_seconds(change, training, sampling, left)):
            return math.inf, math.inf
        unmet, size = merit(change.forecast(present, richer), aim, left - setting_up)
        risk = _RISK if any(change) else 1.0
        return unmet, math.sqrt(risk) * size if unmet else risk * (
            setting_up + max(size, _first_seconds(change, sampling))
        )

    if not present.seconds(aim) > min(sampling.first_charge, sampling.deepening_seconds or math.inf, left):
        return Change()  # No change could repay its first samples.
    return min(map(Change._make, itertools.product(*(range(count + 1) for count in most))), key=weighed)
