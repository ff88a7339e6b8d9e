"""What the bar would cost with the present surrogate and mesh, and what after a change of them.

A change is weighed as samples are: by how much it lowers the bar for its cost. Forecasts only steer the work. The bar
itself is always measured.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from bsde_pipeline.accuracy.bar import NOISE_MARGIN
from bsde_pipeline.solvers.pathwise.regression.allocation import Allocation

_BIAS_NOISE = 1.8
"""The standard errors by which the bound on a bias exceeds that bias, on average."""
_LEAST_MISFIT = 0.3
"""The surrogate's share of a path's variance is measured as the part that a finer mesh leaves. That misses the fit's
own noise, which falls with the step, and so at least this share is assumed."""
_INNER_SHARE = 0.6
"""Of the inner runs' part of the remainder's deviation, four times their paths take this share away."""
_DEEPER_COST, _DEEPER_BIAS = 3.0, 0.4
"""The factors on the remainder's cost and inner bias, if points whose noise matters take four times the paths."""
_LEAST_GAIN = 0.8
"""However little the last richer surrogate brought, the next is expected to leave at most this share of the bias."""


class Gain(NamedTuple):
    """What a better surrogate leaves."""

    bias: float
    """Of the surrogate's squared error, and so of the remainder."""
    variance: float = 0.0
    """Of a path's variance, at least."""


class SampleKind(NamedTuple):
    """One kind of sample. The deviations are those of one sample."""

    deviation: float
    bias_deviation: float
    """Of the bounds on the biases that it measures."""
    seconds: float
    samples: float

    def scaled(self, deviation: float, bias_deviation: float, seconds: float = 1.0) -> "SampleKind":
        """The same kind of sample after a change, which leaves none of those that were taken."""
        return SampleKind(self.deviation * deviation, self.bias_deviation * bias_deviation, self.seconds * seconds, 0)


@dataclass(frozen=True)
class Forecast:
    """The bar as a function of the work: the biases that samples would leave, and the noise that they would lessen."""

    terms: Mapping[str, SampleKind]
    biases: Mapping[str, float]
    unseen: float
    """The sum, over terms, of the size of a rare event times a sample's cost."""
    halving_gain: float
    """By how much halving the step divides a path's deviation."""
    time_gain: float
    """And the bias in time."""
    misfit: float
    """The share of a path's variance that is due to the surrogate, and not to the step."""
    inner_noise: float
    """The share of the remainder's deviation that is due to its inner runs."""
    steers: bool
    """Whether quieter paths make for a smaller remainder. More steps only add to the noise of an obstacle's gap."""

    @classmethod
    def of(cls, sampling: Allocation) -> "Forecast":
        accounts = sampling.accounts
        noises = {
            "ladder": accounts.time_error[0].deviation,
            "remainder": sum(bias.deviation for bias in accounts.surrogate_error),
        }
        terms = {
            name: SampleKind(part.deviation, _BIAS_NOISE * noises.get(name, 0.0), sampling.seconds[name], part.samples)
            for name, part in accounts.parts.items()
        }
        gain = min(max(accounts.halving_gain, 1), 2)
        noise, magnitude = (max(accounts.remainder(True, **{name: 1}).mean, 0) for name in ("noise", "magnitude"))
        return cls(
            terms,
            accounts.firm_biases,
            sum(size * sampling.seconds[name] for name, size in accounts.unseen.items()),
            gain,
            4 if accounts.order == 2 and not accounts.stops else 2,
            max((2 - gain**2) * bool(accounts.order), _LEAST_MISFIT),
            noise / (noise + magnitude + 1e-300),
            not sampling.pilot.model.has_obstacle,
        )

    def _efforts(self) -> tuple[dict[str, float], float, float]:
        """Each term's share of the work; and the sampling error and the noise of the biases after one second of it."""
        efforts = {
            name: math.hypot(NOISE_MARGIN * term.deviation, term.bias_deviation) * math.sqrt(term.seconds) + 1e-150
            for name, term in self.terms.items()
        }
        shares = {name: effort / sum(efforts.values()) + 1e-12 for name, effort in efforts.items()}
        scaled = [(term, math.sqrt(term.seconds / shares[name])) for name, term in self.terms.items()]
        sampling = NOISE_MARGIN * math.hypot(*(term.deviation * root for term, root in scaled))
        return shares, sampling, sum(term.bias_deviation * root for term, root in scaled)

    def seconds(self, aim: float) -> float:
        """The core-seconds of the further samples that bring the bar down to `aim`."""
        (shares, sampling, blur), bias = self._efforts(), sum(self.biases.values())
        if not bias < aim or not math.isfinite(sampling + blur):
            return math.inf
        # (bias + blur/root)² + (sampling/root)² = aim², where root is that of the seconds.
        room = 1 - (bias / aim) ** 2
        root = (bias * blur / aim + math.hypot(blur, sampling * math.sqrt(room))) / room / aim
        whole = min(root, 1e100) ** 2 + NOISE_MARGIN * self.unseen / aim
        return sum(max(whole * shares[name] - term.samples * term.seconds, 0) for name, term in self.terms.items())

    def bar(self, seconds: float) -> float:
        """The bar after so many core-seconds of further samples."""
        _, sampling, blur = self._efforts()
        whole = max(seconds, 0) + sum(term.samples * term.seconds for term in self.terms.values()) + 1e-9
        noise = math.hypot(sampling / math.sqrt(whole), NOISE_MARGIN * self.unseen / whole)
        return math.hypot(sum(self.biases.values()) + blur / math.sqrt(whole), noise)

    def finer(self) -> "Forecast":
        """With half the step. The meshes' differences lose at least half of their variance."""
        quieter, closer = 1 / self.halving_gain, 1 / max(self.halving_gain, math.sqrt(2))
        fitted = quieter**2 if self.steers else 1.0
        factors = {
            "ladder": (closer if "run" in self.terms else quieter, closer, 2),
            "run": (quieter, 1, 2),
            "remainder": (fitted, fitted, 2),
        }
        return replace(self._changed(factors, time=1 / self.time_gain), unseen=2 * self.unseen)

    def improved(self, gain: Gain) -> "Forecast":
        """With a better surrogate."""
        variance = max(1 - self.misfit * (1 - gain.bias), gain.variance)
        run = math.sqrt(variance), math.sqrt(variance)
        factors = {"ladder": run, "run": run, "remainder": (gain.bias, gain.bias)}
        changed = self._changed(factors, surrogate=gain.bias, inner=variance)
        return replace(changed, misfit=max(1 - (1 - self.misfit) / variance, 0))

    def deeper(self) -> "Forecast":
        """With more inner samples."""
        if "remainder" not in self.terms:
            return self
        left = 1 - _INNER_SHARE * self.inner_noise
        terms = {**self.terms, "remainder": self.terms["remainder"].scaled(left, left, _DEEPER_COST)}
        biases = {**self.biases, "inner": _DEEPER_BIAS * self.biases["inner"]}
        return replace(self, terms=terms, biases=biases, inner_noise=self.inner_noise * (1 - _INNER_SHARE) / left)

    def _changed(self, factors: Mapping[str, tuple[float, ...]], **biases: float) -> "Forecast":
        terms = {name: term.scaled(*factors.get(name, (1, 1))) for name, term in self.terms.items()}
        return replace(
            self, terms=terms, biases={name: size * biases.get(name, 1) for name, size in self.biases.items()}
        )

    def gain_over(self, unimproved: "Forecast", hoped: Gain) -> Gain:
        """What to expect of the next better surrogate, now that this one has been measured."""

        def sizes(forecast: Forecast) -> tuple[float, float]:
            terms, own = forecast.terms, self.terms.get("remainder")
            bias = terms["remainder"].bias_deviation / math.sqrt(own.samples) if own and "remainder" in terms else 0.0
            effort = sum(
                term.deviation * math.sqrt(term.seconds) for name, term in terms.items() if name != "remainder"
            )
            return forecast.biases["surrogate"] + bias + 1e-300, effort + 1e-300

        bias, effort = (after / before for after, before in zip(sizes(self), sizes(unimproved), strict=True))
        return Gain(min(math.sqrt(hoped.bias * max(bias, hoped.bias)), _LEAST_GAIN), min(effort, 1) ** 2)
