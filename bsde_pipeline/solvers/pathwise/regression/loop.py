"""The regression method's loop: train a surrogate, measure, and then refine the mesh, retrain, or sample on."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bsde_pipeline.accuracy.bar import SAMPLING, THREE_DIGITS, error_bar
from bsde_pipeline.arrays import Array, significant
from bsde_pipeline.errors import NonFiniteError
from bsde_pipeline.problem.settings import Settings
from bsde_pipeline.solvers.pathwise.advice import grid_advice
from bsde_pipeline.solvers.pathwise.limits import require_budget, require_memory
from bsde_pipeline.solvers.pathwise.regression.allocation import Allocation, least_seconds
from bsde_pipeline.solvers.pathwise.regression.changes import (
    MOST_STEPS,
    RICHER,
    Change,
    best_change,
    merit,
    training_seconds,
)
from bsde_pipeline.solvers.pathwise.regression.forecast import Forecast
from bsde_pipeline.solvers.pathwise.regression.pilot import Pilot
from bsde_pipeline.solvers.pathwise.regression.serialisation import to_arrays
from bsde_pipeline.solvers.pathwise.regression.training import Training
from bsde_pipeline.solvers.pathwise.regression.unfitted import Unfitted, can_go_unfitted
from bsde_pipeline.solvers.pathwise.result import (
    HORIZON,
    RARE,
    RARE_ADVICE,
    REGRESSION,
    PointEstimate,
    no_estimate,
    shortfall,
)
from bsde_pipeline.solvers.pathwise.sampling.rounds import Rounds
from bsde_pipeline.solvers.pathwise.sampling.tail import Tail

_AIM = 0.96
"""The share of the tolerance that sampling aims at, so that the last round seldom falls just short."""
_BREAK_ERROR = 1e-6
"""The relative error of u that is allowed for breaks in time, which are located only to ten digits."""
_RETRIES = ((1, 0.01), (1, 0.5), (4, 0.5), (16, 0.5))
"""First attempts while a value is not finite: the factor on the steps, and `Training.trimmed`. The driver may blow up
along single paths where u does not, so later attempts start from its flow at the median."""
_GROWTH = 6
"""A round costs at most so many times what its surrogate's samples have cost, so that a bias shows in time."""
_ROUND_STRIDE, _LAST_SHARE = 0.5, 0.15
"""A round takes this share of the samples that seem needed, since noise inflates the biases that call for them; or all,
if they cost less than the second share of the work so far."""
_ROUND_SHARE = 1 / 8
"""The largest round, as a share of the budget. It bounds what a kill can lose."""
_LOOK_AHEAD = Change(halvings=3, grades=2, networks=1, depths=2)
"""The most of each change that is weighed at once."""
_SLOPE_SHARE, _SLOPE_PAIRS, _FEWEST_PAIRS = 0.05, 1024, 64
_TRAINING_SHARE, _SURROGATE_SECONDS = 0.4, 1.0
"""A first surrogate is fitted on fewer paths if it would take more than this share of the budget, and these seconds."""


class Attempt(NamedTuple):
    """One trained surrogate, with its samples."""

    training: Training
    sampling: Allocation

    @property
    def sources(self) -> dict[str, float]:
        accounts, timeline = self.sampling.accounts, self.training.pilot.timeline
        sources = accounts.sources(accounts.counts)
        steps = self.training.mesh.steps * self.training.pilot.model.horizon / accounts.duration
        if timeline.paths.blurred_by(steps) or timeline.driver.blurred_by(steps):
            sources["time"] = math.inf
        sources["time"] += _BREAK_ERROR * abs(accounts.value) * bool(timeline.breaks)
        return {name: size if math.isfinite(size + accounts.value) else math.inf for name, size in sources.items()}

    @property
    def bar(self) -> float:
        return error_bar(self.sources)


def rough_surrogate(pilot: Pilot, rounds: Rounds) -> dict[str, Array]:
    """A surrogate for `simulate`, at a point whose estimate has none."""
    rounds.reallot(max(rounds.budget, _SURROGATE_SECONDS))
    training = Training(pilot, pilot.mesh, learns=pilot.learns).within(_TRAINING_SHARE * rounds.left)
    try:
        if training.least_seconds > rounds.left:
            return {}
        training = training.trained(rounds)
        richer = training.richer()
        return to_arrays((richer.trained(rounds) if richer.seconds < rounds.left else training).schemes[0])
    except NonFiniteError:
        return {}


def require_room(pilot: Pilot, settings: Settings) -> None:
    """Refuse a problem whose smallest attempt would overrun the budget or the memory."""
    training, model = _cheapest(pilot), pilot.model
    dates = len(pilot.mesh.ends) - 2
    cause = f"{len(model.x):,} coordinate{'s' * (len(model.x) > 1)} and {pilot.mesh.steps:,} steps"
    mend = "take fewer dates" if 8 * dates > pilot.mesh.steps else "shorten the horizon, or take fewer coordinates"
    mend = "take fewer unknowns" if model.unknowns > 2 else mend
    cause = f"{model.unknowns} unknowns, {cause}" if model.unknowns > 1 else cause
    mend = "raise solver.paths.step" if settings.paths.step else mend
    require_budget(_least_seconds(training), settings, cause, mend)
    require_memory(training.values, cause, mend)


def can_start(pilot: Pilot, seconds: float) -> bool:
    """Whether the smallest attempt takes no more than these core-seconds."""
    return _least_seconds(_cheapest(pilot)) <= seconds


def _cheapest(pilot: Pilot) -> Training:
    return Unfitted.of(pilot) if can_go_unfitted(pilot) else Training(pilot, pilot.mesh, learns=pilot.learns)


def _least_seconds(training: Training) -> float:
    return training.least_seconds + training.pilot.model.unknowns * least_seconds(training.pilot, training.latest)


class Regression:
    """The regression method at one point. Making it trains a first surrogate, so that its cost can be forecast."""

    def __init__(
        self, pilot: Pilot, settings: Settings, rounds: Rounds, tail: Tail, trained: Training | None = None
    ) -> None:
        """`trained` is a training that has served a point nearby, or another unknown of the same system."""
        pilot = replace(pilot, tail=tail)
        self.pilot, self.settings, self.rounds = pilot, settings, rounds
        self._attempts: list[Attempt] = []
        self._failure, self._richer, self._network_tried = "", RICHER, False
        if trained is not None and self._try(replace(trained, pilot=pilot), train=False):
            return
        for retry, (factor, trimmed) in enumerate(_RETRIES[: 2 if settings.paths.step or not pilot.order else None]):
            training = Training(pilot, pilot.mesh.scaled(factor), learns=pilot.learns, trimmed=trimmed)
            if retry and _least_seconds(training) > rounds.left:
                break
            if self._try(training.within(max(_TRAINING_SHARE * rounds.left, _SURROGATE_SECONDS))):
                break

    def _try(self, training: Training, train: bool = True) -> bool:
        """Train and measure. The remainder is dear, so it waits while the runs alone call for a finer mesh."""
        try:
            training = training.trained(self.rounds) if train else training
            if self._attempts and not self._is_new(training):
                return True
            tolerance = self._tolerance(training.schemes[0].guess()[0])
            depth = min(self._now.sampling.depth, 1) if self._attempts else 0
            attempt = Attempt(training, Allocation(self.rounds, self.pilot, training.schemes, tolerance, depth))
            change = self._best_change(attempt, Change(halvings=_LOOK_AHEAD.halvings))
            # A surrogate that steers badly makes an error in time of its own, which only the remainder tells apart.
            may_mislead = training.awaits_index and self.pilot.model.is_steered
            if change.halvings and not may_mislead and self._try(self._changed(attempt, change)):
                return True
            attempt.sampling.complete()
        except NonFiniteError as error:
            self._failure = str(error)
            return False
        self._attempts = [*([self._best] if self._attempts else []), attempt]
        return True

    def _is_new(self, training: Training) -> bool:
        """It is not if all that was asked for was a network, and that brought nothing."""
        present = self._now.training
        return (training.mesh, training.grade, training.networked) != (present.mesh, present.grade, present.networked)

    @property
    def _now(self) -> Attempt:
        return self._attempts[-1]

    @property
    def _best(self) -> Attempt:
        return min(reversed(self._attempts), key=lambda attempt: attempt.bar)

    @property
    def training(self) -> Training | None:
        """That of the best attempt, if any has a finite value."""
        return self._best.training if self._attempts else None

    @property
    def tolerance(self) -> float:
        return self._tolerance(self._best.sampling.accounts.value)

    def _tolerance(self, value: float) -> float:
        size = max(abs(value), 0.1 * self.pilot.model.size) if math.isfinite(value) else self.pilot.model.size
        return self.settings.tolerance or significant(THREE_DIGITS * size, 2)

    @property
    def seconds_needed(self) -> float:
        """The core-seconds that bring the noise within the tolerance, with the surrogate and the mesh as they are."""
        if not self._attempts:
            return math.inf
        return replace(Forecast.of(self._now.sampling), biases={}).seconds(self.tolerance)

    def run(self) -> PointEstimate:
        try:
            while self._attempts and not self._met() and (self._change() or self._sample()):
                pass
            self._attempts += [self._best] if self._attempts else []  # The last change may have been for the worse.
            while self._attempts and not self._met() and self._sample():
                pass
            if self._attempts and math.isfinite(self._best.sampling.accounts.value):
                return self._estimate(self._best)
        except NonFiniteError as error:
            self._failure = str(error)
        reason = (
            f"{self._failure or 'The values ran away to infinity.'} Either the solution blows up within this horizon, "
            "or it leaves the range in which a coefficient is defined. Shorten the horizon, or define it there."
        )
        return no_estimate(REGRESSION, self.settings.tolerance, reason)

    def _met(self) -> bool:
        accounts = self._best.sampling.accounts
        quiet = accounts.stderr(accounts.counts) <= (self.settings.sampling.stderr or math.inf)
        return quiet and self._best.bar <= self.tolerance

    def _best_change(self, attempt: Attempt, most: Change) -> Change:
        (training, sampling), accounts = attempt, attempt.sampling.accounts
        refinable, tolerance = self.pilot.order and not self.settings.paths.step, self._tolerance(accounts.value)
        if math.isinf(attempt.bar):  # The steps do not resolve a coefficient, or the paths have run away.
            finer = Change(halvings=1)
            return finer if refinable and training_seconds(finer, *attempt, self.rounds.left) < math.inf else Change()
        if accounts.missed(accounts.counts) > max(tolerance, attempt.bar / 2):  # Only more paths can help.
            return Change()
        networks = training.may_need_network and not self._network_tried
        possible = MOST_STEPS * bool(refinable), training.grades_left, int(networks), sampling.depths_left
        most = Change(*map(min, most, possible))
        return best_change(training, sampling, most, self._richer, _AIM * tolerance).first_part

    def _changed(self, attempt: Attempt, change: Change) -> Training:
        forecast = change.forecast(Forecast.of(attempt.sampling), self._richer)
        stake = forecast.seconds(_AIM * self._tolerance(attempt.sampling.accounts.value))
        return replace(change.applied(attempt.training), stake=stake)

    def _change(self) -> bool:
        """Start again with a finer mesh, a better surrogate or more inner samples, if that beats sampling on."""
        before, change = self._now, self._best_change(self._now, _LOOK_AHEAD)
        if change.depths:
            before.sampling.deepen()
            return True
        self._network_tried |= change.networks > 0
        if not change.retrains or not self._try(self._changed(before, change)):
            return False
        after = self._now
        if change.grades and math.isfinite(after.bar):
            halvings = round(math.log2(after.training.mesh.steps / before.training.mesh.steps))
            unimproved = Change(halvings).forecast(Forecast.of(before.sampling), RICHER)
            self._richer = Forecast.of(after.sampling).gain_over(unimproved, RICHER)
        if after.training.mesh == before.training.mesh and self._merit(before) < self._merit(after):
            self._attempts = [
                self._best,
                before._replace(training=replace(before.training, grade=after.training.grade)),
            ]
        elif change.networks and after.training.networked:
            self._richer = RICHER
        return True

    def _merit(self, attempt: Attempt) -> tuple[float, float]:
        return merit(Forecast.of(attempt.sampling), _AIM * self.tolerance, self.rounds.left)

    def _sample(self) -> bool:
        """Take one more round, unless what is left of the budget could hardly lower the bar."""
        sampling, tolerance = self._now.sampling, self.tolerance
        if math.isinf(self._now.bar):
            return False
        accounts, left = sampling.accounts, (1 - _SLOPE_SHARE) * self.rounds.budget - self.rounds.spent
        counts = sampling.cheapest(_AIM * tolerance, left, self.settings.sampling.stderr or math.inf)
        reached = error_bar(accounts.sources(counts))
        if reached > tolerance:  # It is out of reach, so only what gains much is worth doing.
            if reached > 0.8 * self._best.bar:
                return False
            counts = sampling.cheapest(1.15 * reached, left, math.inf)
        stride = max(_ROUND_STRIDE * sampling.cost(counts), _LAST_SHARE * self.rounds.spent)
        most = min(stride, _GROWTH * sampling.spent, max(_ROUND_SHARE * self.rounds.budget, 1), left)
        more = {term: count - accounts.counts[term] for term, count in counts.items()}
        allowed = (self.settings.sampling.max_samples or math.inf) - sum(accounts.counts.values())
        cut = min(most / max(sampling.cost(counts), 1e-9), allowed / max(sum(more.values()), 1), 1)
        if all(cut * count < max(0.02 * accounts.counts[term], 1) for term, count in more.items()):
            return False
        sampling.extend({term: cut * count for term, count in more.items()})
        return True

    def _estimate(self, attempt: Attempt) -> PointEstimate:
        (training, sampling), sources, tolerance = attempt, attempt.sources, self.tolerance
        pairs = sampling.affordable("slope", _SLOPE_PAIRS, _FEWEST_PAIRS)
        sampling.extend({"slope": max(_SLOPE_SHARE * self.rounds.spent / sampling.seconds["slope"], pairs)})
        accounts, z, error = sampling.accounts, sampling.moments["slope"], attempt.bar
        lower, upper = accounts.bounds() if math.isfinite(error) else (-math.inf, math.inf)
        facts = {
            "steps": training.mesh.steps,
            "features": training.schemes[0].surrogate.basis.features if training.schemes[0].surrogate else 0,
            "tangent_run": accounts.tangent_run,
            "remainder": accounts.value - accounts.tangent_run,
            "notes": self.pilot.notes,
        }
        value, lower, upper = (accounts.chosen(waiting) for waiting in (accounts.value, lower, upper))
        return PointEstimate(
            value,
            accounts.stderr(accounts.counts),
            sum(part.samples for term, part in accounts.parts.items() if term != "remainder"),
            sources,
            tolerance,
            REGRESSION,
            None if error <= tolerance else shortfall(tolerance, error, self._advice(attempt)),
            z.mean[:, 0],
            np.sqrt(z.covariance[:, 0, 0] / z.count),
            max(lower, value - error) if math.isfinite(lower) else lower,
            min(upper, value + error) if math.isfinite(upper) else upper,
            facts,
            to_arrays(training.schemes[0]),
            {
                name: getattr(training, name)
                for name in ("mesh", "grade", "learns", "first_paths", "trimmed", "networked")
            },
            training.schemes[0].surrogate is not None,
            self.pilot.model.guide,
        )

    def _advice(self, attempt: Attempt) -> str:
        sources, settings = attempt.sources, self.settings
        training = max((training for training, _ in self._attempts), key=lambda one: (one.grade, one.mesh.steps))
        largest = max(sources, key=lambda name: sources[name])
        accounts = attempt.sampling.accounts
        if largest == RARE:
            return f"{RARE_ADVICE} {grid_advice(self.pilot.model.motion.dynamics.problem)}"
        if largest == HORIZON:
            return "Its largest source is the finite horizon: paths leave or are discounted too slowly to follow."
        if settings.sampling.max_samples and 1.1 * sum(accounts.counts.values()) > settings.sampling.max_samples:
            return "Sampling ended at its cap. Raise solver.sampling.max_samples or solver.tolerance."
        if largest == "time" and settings.paths.step:
            return "Its largest source is the step in time. Lower solver.paths.step, or remove it."
        spent = {
            "time": 2 * training.mesh.steps > MOST_STEPS,
            "remainder": not training.grades_left and accounts.firm_biases["surrogate"] > self.tolerance / 2,
            SAMPLING: False,
        }[largest]
        cause = {"time": "the step in time", "remainder": "what the surrogate misses", SAMPLING: "sampling"}[largest]
        mend = "solver.tolerance: a larger budget would not help" if spent else "solver.budget or solver.tolerance"
        grid = grid_advice(self.pilot.model.motion.dynamics.problem).replace("Use", "Or use").replace("Give", "Or give")
        return f"Its largest source is {cause}. Raise {mend}. {grid}"
