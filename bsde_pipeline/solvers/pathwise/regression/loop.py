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
from bsde_pipeline.solvers.pathwise.regression.pilot import Pilot
from bsde_pipeline.solvers.pathwise.regression.serialisation import to_arrays
from bsde_pipeline.solvers.pathwise.regression.training import Training
from bsde_pipeline.solvers.pathwise.regression.unfitted import Unfitted, can_go_unfitted
from bsde_pipeline.solvers.pathwise.result import RARE, RARE_ADVICE, REGRESSION, PointEstimate, no_estimate, shortfall
from bsde_pipeline.solvers.pathwise.sampling.rounds import Rounds
from bsde_pipeline.solvers.pathwise.sampling.tail import Tail

_AIM = 0.96
"""The share of the tolerance that sampling aims at, so that the last round seldom falls just short."""
_BIAS_SHARE = 0.7
"""Biases that are known to take more than this share of the tolerance are lessened before sampling goes on."""
_NOTABLE_BIAS_SHARE = 0.25
"""Above this share of the tolerance, the cost of lessening a bias is weighed against the samples that it would save."""
_INNER_NOISE_SHARE = 0.2
"""The share of the tolerance that the bias from inner noise may take. It is small, since that is cheap to lessen."""
_MOST_STEPS = 2**13
_BREAK_ERROR = 1e-6
"""The relative error of u that is allowed for breaks in time, which are located only to ten digits."""
_RETRIES = ((1, 0.01), (1, 0.5), (4, 0.5), (16, 0.5))
"""First attempts while a value is not finite: the factor on the steps, and `Training.trimmed`. The driver may blow up
along single paths where u does not, so later attempts start from its flow at the median."""
_GROWTH = 6
"""A round costs at most so many times what its surrogate's samples have cost, so that a bias shows in time."""
_ROUND_SHARE = 1 / 8
"""The largest round, as a share of the budget. It bounds what a kill can lose."""
_WORTH_RETRAINING = 5
"""If the samples that are still needed cost so many times a better surrogate, that is tried first."""
_RUN_ROOM, _REMAINDER_ROOM = 0.8, 0.6
"""The shares of the tolerance for the tangent run and the remainder, when the cost of sampling is forecast."""
_HALVING_GAIN = 1.6
"""The step is halved if that divides a sample's deviation by this. Twice the steps pay for themselves from √2 on."""
_RETRAINING_GAIN, _MOST_SETBACKS = 0.7, 2
"""Retraining that leaves more than this share of the forecast cost is a setback, and counts twice if the feedback is
below 1. After `_MOST_SETBACKS`, the surrogate is no longer made richer to save samples."""
_WEAK_FEEDBACK = 0.5
"""With less `Accounts.feedback` than this, more inner samples are tried before a richer surrogate."""
_SLOPE_SHARE, _SLOPE_PAIRS, _FEWEST_PAIRS = 0.05, 1024, 64
_TRAINING_SHARE, _SURROGATE_SECONDS = 0.4, 1.0
"""A first surrogate is fitted on fewer paths if it would take more than this share of the budget, and these seconds."""
_MOST_VALUES = 2**28
"""No later surrogate may hold more numbers at once, which is 2 GB. The machine has no say, or it would change bits."""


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
    """A surrogate for `simulate`, at a point that one tree has estimated."""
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
        """`trained` is a training that has served another unknown of the same system."""
        pilot = replace(pilot, tail=tail)
        self.pilot, self.settings, self.rounds = pilot, settings, rounds
        self._attempts: list[Attempt] = []
        self._failure, self._setbacks = "", 0
        if trained is not None and self._try(replace(trained, pilot=pilot), train=False):
            return
        for retry, (factor, trimmed) in enumerate(_RETRIES[: 2 if settings.paths.step or not pilot.order else None]):
            training = Training(pilot, pilot.mesh.scaled(factor), learns=pilot.learns, trimmed=trimmed)
            if retry and _least_seconds(training) > rounds.left:
                break
            if self._try(training.within(max(_TRAINING_SHARE * rounds.left, _SURROGATE_SECONDS))):
                break

    def _try(self, training: Training, train: bool = True) -> bool:
        try:
            training = training.trained(self.rounds) if train else training
            guess = training.schemes[0].guess()[0]
            depth = min(self._now.sampling.depth, 1) if self._attempts else 0
            sampling = Allocation(self.rounds, self.pilot, training.schemes, self._tolerance(guess), depth)
        except NonFiniteError as error:
            self._failure = str(error)
            return False
        self._attempts = [*([self._best] if self._attempts else []), Attempt(training, sampling)]
        return True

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
        sampling, tolerance = self._now.sampling, self.tolerance
        return sampling.noise_seconds(_RUN_ROOM * tolerance) + sampling.remainder_seconds(_REMAINDER_ROOM * tolerance)

    def run(self) -> PointEstimate:
        try:
            while self._attempts and not self._met() and (self._change() or self._sample()):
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

    def _change(self) -> bool:
        """Start again with a finer mesh, a richer surrogate or more inner samples, if that is called for."""
        (training, sampling), tolerance, needed = self._now, self.tolerance, self.seconds_needed
        accounts, biases = sampling.accounts, sampling.accounts.firm_biases
        if accounts.missed(accounts.counts) > max(tolerance, self._now.bar / 2):  # Only more paths can help.
            return False
        if math.isinf(self._now.bar):
            return self._lessen("time", 1)
        finer, worth = training.finer(2), needed / _WORTH_RETRAINING
        richer = training.richer() if training.can_improve else training
        quieter = accounts.halving_gain > _HALVING_GAIN
        # More steps only add to the noise of an obstacle's gap.
        saved = sampling.noise_seconds(_RUN_ROOM * tolerance) if self.pilot.model.has_obstacle else needed
        if (
            quieter
            and saved / _WORTH_RETRAINING > finer.path_seconds + 2 * sampling.first_seconds
            and self._lessen("time", 1)
        ):
            return True
        noisy = accounts.remainder(True, noise=1, magnitude=-1).mean > 0
        noisy &= sampling.remainder_seconds(_REMAINDER_ROOM * tolerance) > 2 * sampling.deepening_seconds
        if noisy and accounts.feedback < _WEAK_FEEDBACK and sampling.deepen():
            return True
        # With a strong feedback the remainder's size counts several times over, which a first sample seldom shows.
        worth = needed if accounts.feedback > 1 else worth
        promising = self._setbacks < _MOST_SETBACKS and worth > richer.path_seconds + sampling.first_seconds
        if promising and self._lessen("surrogate", 1):
            self._setbacks += 1 + (accounts.feedback < 1) if self.seconds_needed > _RETRAINING_GAIN * needed else 0
            return True
        if sum(biases.values()) > _BIAS_SHARE * tolerance:
            large = [name for name, size in biases.items() if 3 * size >= max(biases.values())]
            return any(
                self._lessen(name, biases[name] / tolerance) for name in sorted(large, key=biases.__getitem__)[::-1]
            )
        # A bias that takes a part of the tolerance leaves less to the noise, whose cost grows with the inverse square.
        for bias, other in (("time", finer), ("surrogate", richer)):
            anew = other.path_seconds + 2 * sampling.first_seconds + needed
            if (
                biases[bias] > _NOTABLE_BIAS_SHARE * tolerance
                and self._remaining_seconds() > anew
                and self._lessen(bias, 1)
            ):
                return True
        blurred = biases["inner"] > _INNER_NOISE_SHARE * tolerance and needed > sampling.first_seconds
        return (blurred or noisy) and sampling.deepen()

    def _remaining_seconds(self) -> float:
        sampling = self._now.sampling
        return sampling.cost(sampling.cheapest(_AIM * self.tolerance, self.rounds.left, math.inf))

    def _lessen(self, bias: str, excess: float) -> bool:
        training = self._now.training
        if bias == "inner":
            return self._now.sampling.deepen()
        if bias == "surrogate":
            return training.can_improve and self._restart(training.richer(), 1)
        factors = (4, 2) if excess > (4 if self.pilot.order == 1 else 8) else (2,)
        return (
            self.pilot.order is not None
            and not self.settings.paths.step
            and any(
                self._restart(training.finer(factor), factor)
                for factor in factors
                if training.mesh.steps * factor <= _MOST_STEPS
            )
        )

    def _restart(self, training: Training, factor: int) -> bool:
        affordable = training.seconds + factor**1.5 * self._now.sampling.first_charge <= self.rounds.left / 2
        return affordable and training.values <= _MOST_VALUES and self._try(training)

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
        most = min(_GROWTH * sampling.spent, max(_ROUND_SHARE * self.rounds.budget, 1), left)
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
            {name: getattr(training, name) for name in ("mesh", "grade", "learns", "first_paths", "trimmed")},
            training.schemes[0].surrogate is not None,
            self.pilot.model.guide,
        )

    def _advice(self, attempt: Attempt) -> str:
        sources, settings, training = attempt.sources, self.settings, self._now.training
        largest = max(sources, key=lambda name: sources[name])
        accounts = attempt.sampling.accounts
        if largest == RARE:
            return f"{RARE_ADVICE} {grid_advice(self.pilot.model.motion.dynamics.problem)}"
        if settings.sampling.max_samples and 1.1 * sum(accounts.counts.values()) > settings.sampling.max_samples:
            return "Sampling ended at its cap. Raise solver.sampling.max_samples or solver.tolerance."
        if largest == "time" and settings.paths.step:
            return "Its largest source is the step in time. Lower solver.paths.step, or remove it."
        spent = {
            "time": 2 * training.mesh.steps > _MOST_STEPS,
            "remainder": not training.can_improve and accounts.firm_biases["surrogate"] > self.tolerance / 2,
            SAMPLING: False,
        }[largest]
        cause = {"time": "the step in time", "remainder": "what the surrogate misses", SAMPLING: "sampling"}[largest]
        mend = "solver.tolerance: a larger budget would not help" if spent else "solver.budget or solver.tolerance"
        grid = grid_advice(self.pilot.model.motion.dynamics.problem).replace("Use", "Or use").replace("Give", "Or give")
        return f"Its largest source is {cause}. Raise {mend}. {grid}"
