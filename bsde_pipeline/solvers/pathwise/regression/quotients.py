"""The difference quotient of u between shifted problems, whose tangent runs share their mesh and their noise.

A quotient of samples is a sample like any other, so the accounts that give u its bar give the quotient's.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bsde_pipeline.accuracy.bar import NOISE_MARGIN, SAMPLING, error_bar
from bsde_pipeline.accuracy.ladder import SAFETY
from bsde_pipeline.arrays import Array
from bsde_pipeline.solvers.pathwise.regression.accounts import Accounts, SampleMean
from bsde_pipeline.solvers.pathwise.regression.allocation import Allocation
from bsde_pipeline.solvers.pathwise.regression.pilot import Pilot
from bsde_pipeline.solvers.pathwise.regression.training import Training
from bsde_pipeline.solvers.pathwise.sampling.rounds import Rounds
from bsde_pipeline.solvers.pathwise.sampling.tail import Tail
from bsde_pipeline.solvers.pathwise.tangent.runs import Runs

_ROUNDS, _GROWTH = 4, 8
"""Of further samples, each at most so many times what there are."""
_BESIDE_BIAS = 1.25
"""No samples are spent on bringing a bar below this multiple of its biases."""
_SHIFT_SHARE = 0.15
"""Of the work, for the samples that measure the error of the shift."""


class Side(NamedTuple):
    """One end of a difference."""

    weight: float
    training: Training


@dataclass(frozen=True, eq=False)
class WeightedRuns(Runs):
    """Samples of a weighted sum of the runs of several problems, each drawn from the same random numbers."""

    sides: tuple[tuple[float, Runs], ...]

    def _plain(self, rng: np.random.Generator, count: int) -> Array:
        return self._summed(lambda runs, own: runs._plain(own, count), rng)

    def _coupled(self, levels: tuple[int, ...], rng: np.random.Generator, count: int) -> Array:
        return self._summed(lambda runs, own: runs._coupled(levels, own, count), rng)

    def _summed(self, draw: Callable[[Runs, np.random.Generator], Array], rng: np.random.Generator) -> Array:
        seed = rng.integers(2**63)
        return np.sum([weight * draw(runs, np.random.default_rng(seed)) for weight, runs in self.sides], axis=0)


class _WeightedSamples(Allocation):
    """Of the tangent runs alone."""

    def __init__(self, rounds: Rounds, sides: Sequence[Side]) -> None:
        first, most = sides[0].training, max(abs(side.weight) for side in sides)
        self._sides = tuple((side.weight, Runs(side.training.schemes)) for side in sides)
        super().__init__(
            rounds, replace(first.pilot, unseen=most * first.pilot.unseen, tail=Tail()), first.schemes, 1, 0
        )

    @property
    def sampler(self) -> Runs:
        return WeightedRuns(self.schemes, self._sides)

    @property
    def accounts(self) -> Accounts:
        return replace(super().accounts, obstacles=(-math.inf, math.inf))

    def extended(self, aim: float, seconds: float) -> Accounts:
        """With samples that bring the bar down to `aim`, or as far as so many modelled seconds can."""
        for _ in range(_ROUNDS):
            accounts, left = self.accounts, seconds / len(self._sides) - self.spent
            counts = self.cheapest(max(aim, _BESIDE_BIAS * sum(accounts.firm_biases.values())), left, math.inf)
            self.extend({term: min(counts[term] - had, _GROWTH * had) for term, had in accounts.counts.items()})
        return self.accounts


class Quotient(NamedTuple):
    value: float
    error: float


def quotient(
    rounds: Callable[[int], Rounds],
    narrow: Sequence[Side],
    wide: Sequence[Side],
    order: int,
    tolerance: float,
    aim: Callable[[float], float],
    seconds: float,
) -> Quotient:
    """From the sides of a difference of this order, and of one twice as wide.

    `rounds` gives the same random numbers for the same key. `tolerance` is that of u, and `aim` gives the bar to aim at
    for a first value.
    """
    runs = _WeightedSamples(rounds(0), narrow)
    target = aim(runs.accounts.value)
    own = [
        Allocation(rounds(1), side.training.pilot, side.training.schemes, tolerance, 0).complete() for side in narrow
    ]
    remainder, biases = _remainders(narrow, own, target, seconds / 2)
    accounts = runs.extended(max(target, biases) / 2, seconds)
    sources = accounts.sources(accounts.counts)
    sources |= {SAMPLING: math.hypot(sources[SAMPLING], NOISE_MARGIN * remainder.stderr()), "remainder": biases}
    gaps = _WeightedSamples(rounds(2), [*wide, *(side._replace(weight=-side.weight) for side in narrow)])
    gap = gaps.extended(error_bar(sources), _SHIFT_SHARE * seconds)
    sources["shift"] = SAFETY * (abs(gap.value) + gap.stderr(gap.counts)) / (2**order - 1)
    return _beside_obstacles(Quotient(accounts.value + remainder.mean, error_bar(sources)), narrow, own)


def _remainders(sides: Sequence[Side], own: list[Allocation], aim: float, seconds: float) -> tuple[SampleMean, float]:
    """The quotient of what the tangents leave out, and a bound on that of its biases. Their noises do not cancel."""
    if not all("remainder" in samples.moments for samples in own):
        left = [abs(side.weight) * _whole_remainder(one.accounts) for side, one in zip(sides, own, strict=True)]
        return SampleMean(0.0, 0.0, 1), sum(left)
    for side, samples in zip(sides, own, strict=True):
        needed = min(samples.remainder_seconds(aim / abs(side.weight) / 2), seconds / len(sides))
        samples.extend({"remainder": needed / samples.seconds["remainder"] - samples.moments["remainder"].count})

    def summed(parts: Sequence[SampleMean]) -> SampleMean:
        pairs = [(side.weight, part) for side, part in zip(sides, parts, strict=True)]
        noise = math.hypot(*(weight * part.stderr() for weight, part in pairs))
        return SampleMean(sum(weight * part.mean for weight, part in pairs), noise, 1)

    each = [samples.accounts for samples in own]
    biases = map(summed, zip(*(accounts.surrogate_error for accounts in each), strict=True))
    return summed([accounts.parts["remainder"] for accounts in each]), sum(bias.bound(1) for bias in biases)


def _whole_remainder(accounts: Accounts) -> float:
    """A bound on it, for a side whose opposite has none."""
    if (part := accounts.parts.get("remainder")) is None:
        return 0.0
    return abs(part.mean) + NOISE_MARGIN * part.stderr() + accounts.sources(accounts.counts)["remainder"]


def _beside_obstacles(waiting: Quotient, sides: Sequence[Side], own: list[Allocation]) -> Quotient:
    """The runs leave out the choice to stop at once. Where that is or may be best, an obstacle's quotient counts."""
    each = [samples.accounts for samples in own]
    for face, way in enumerate((1, -1)):
        margins = [way * (accounts.obstacles[face] - accounts.value) for accounts in each]
        bars = [error_bar(accounts.sources(accounts.counts)) for accounts in each]
        if all(margin < -bar for margin, bar in zip(margins, bars, strict=True)) or math.isinf(margins[0]):
            continue
        stopping = sum(side.weight * accounts.obstacles[face] for side, accounts in zip(sides, each, strict=True))
        doubt = abs(stopping - waiting.value) + waiting.error
        return Quotient(stopping if sum(margins) > 0 else waiting.value, doubt)
    return waiting


def trained_like(pilot: Pilot, model: Training, order: int | None, rounds: Rounds) -> Training:
    """A surrogate for a shifted problem, on the steps and the basis of another's."""
    mesh = replace(model.mesh, ends=pilot.mesh.ends)
    draft = replace(model, pilot=replace(pilot, order=order), mesh=mesh, surrogates=())
    return draft.trained(rounds)
