"""Search for value on rare paths, guide samples to it, and search again for what they would still miss."""

import math
from dataclasses import replace
from itertools import islice

from bsde_pipeline.accuracy.bar import NOISE_MARGIN, THREE_DIGITS
from bsde_pipeline.arrays import Array
from bsde_pipeline.errors import NonFiniteError
from bsde_pipeline.model.motion import Motion
from bsde_pipeline.problem.formulas.derivatives import Graph
from bsde_pipeline.solvers.pathwise.rare.climbs import Found, PlainSample
from bsde_pipeline.solvers.pathwise.rare.gates import Gate
from bsde_pipeline.solvers.pathwise.rare.learning import MOST_GAINS, Learner, outsize
from bsde_pipeline.solvers.pathwise.rare.payments import Payments
from bsde_pipeline.solvers.pathwise.sampling.guide import Guide
from bsde_pipeline.solvers.pathwise.sampling.rounds import Rounds
from bsde_pipeline.solvers.pathwise.sampling.tail import Tail

_FIRST_GATES, _LATER_GATES = 3, 8
"""The gates that are tried until one leads to value, and the further ones that are followed for a guide."""
_BUDGET_SHARE, _IDLE_SHARE = 0.5, 0.004
"""The shares of the budget for a search that plain paths call for, and for all gates beside an ordinary payment."""
_LEAST_SECONDS = 0.25
_NEGLIGIBLE = 0.1
"""The share of the tolerance that rare paths may hold without a guide to them."""


class RarePaths:
    """A search for rare paths from x, if a plain sample or a formula gives a sign of them. The budget pays for it."""

    def __init__(self, motion: Motion, start: float, x: Array, rounds: Rounds, driver: Graph | None = None) -> None:
        """`driver` is the formula behind a driver that only stands in for one."""
        self._rounds, self._found, self.tail = rounds, list[Found](), Tail()
        """`tail` tells what plain samples miss."""
        try:
            self._sample = sample = PlainSample(Payments.of(motion, start, x), rounds)
        except NonFiniteError:  # The method itself meets that, and says where.
            return
        values = tuple(sample.payments.levels[:, 0].tolist())
        self.tail, self._gates = Tail((), values, curvature=abs(sample.payments.curvature)), sample.gates(driver)
        until = self._until(_BUDGET_SHARE if sample.concentrated else _IDLE_SHARE)
        if sample.concentrated and sample.sizes.any():
            self._climb(None, until)
        for _ in range(_FIRST_GATES):
            if not self._found and (gate := next(self._gates, None)) is not None:
                self._climb(gate, until)
        if not self._found and (gate := sample.last_resort()) is not None:
            self._climb(gate, self._until(_BUDGET_SHARE))

    def _until(self, share: float) -> float:
        return self._rounds.spent + max(share * self._rounds.left, _LEAST_SECONDS)

    def _climb(self, gate: Gate | None, until: float) -> None:
        if (found := self._sample.climb(gate, until)) is not None:
            self.tail = replace(self.tail, searches=(*self.tail.searches, found.whole))
            self._found.append(found)

    @property
    def _mean(self) -> float:
        return max(search.mean for search in self.tail.searches)

    def _tolerance(self, given: float | None) -> float:
        return given or THREE_DIGITS * max(self._mean, abs(self._sample.usual[0, 0]))

    def plain_samples(self, tolerance: float | None) -> float:
        """About how many plain samples the rare paths call for. It is 0 if they hold no value that matters."""
        if not self._found:
            return 0.0
        searches, tolerance = self.tail.searches, self._tolerance(tolerance)
        if not any(outsize(search, self._mean).sum() * search.margin > _NEGLIGIBLE * tolerance for search in searches):
            return 0.0
        ratios = [NOISE_MARGIN * search.sizes[0] / tolerance for search in searches]
        return max(float(search.chance * ratio @ ratio) for search, ratio in zip(searches, ratios, strict=True))

    def guided(self, tolerance: float | None) -> tuple[Guide, Tail] | None:
        """A guide to the value that was found, and what its samples still miss. None if no guide helps.

        Guided samples look certain whatever else there is. So every sign is followed first, and again once the guide
        covers its value, since one search seldom keeps all the places to which a sign leads.
        """
        sample, until = self._sample, self._until(_BUDGET_SHARE)
        # A driver that is quadratic in z steers the paths itself.
        if sample.payments.curvature or sample.payments.steps * len(sample.payments.x) ** 2 > MOST_GAINS:
            return None
        if sample.payments.problem.frame.steady:  # Its horizon was chosen from plain paths, which miss this value.
            return None
        for gate in islice(self._gates, _LATER_GATES):
            if self._rounds.spent < until:
                self._climb(gate, until)
        if any(math.isinf(search.margin) for search in self.tail.searches):
            return None
        learner, found, negligible = Learner(sample), self._found, _NEGLIGIBLE * self._tolerance(tolerance)
        while learner.cover(found, negligible, until):
            further = (sample.climb_beside(learner.guide, first, self._until(_BUDGET_SHARE)) for first in self._found)
            if not (found := list(filter(None, further))):
                break
        if not learner.guide.aims:
            return None
        return learner.finished(), self.tail if sample.unfinished else replace(self.tail, searches=tuple(learner.seen))
