"""Laws of a jump's mark. Each is a transform of a standard normal, which serves for sampling and for quadrature."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.errors import InputError, shorten, suggest

_MOST_VALUES = 4096
_SUM_TO_ONE = 1e-6
_RAREST = 1e-13
"""The chance in each tail at which a discrete law of SciPy is cut off."""
_FORMS = {
    "normal": "[mean, deviation], with a deviation of 0 or more",
    "uniform": "[low, high], with low below high",
    "exponential": "its mean, above 0",
    "double_exponential": "[chance of up, rate up, rate down], with a chance from 0 to 1 and rates above 0",
}

Rule = tuple[Array, Array]
"""Nodes, and weights that sum to 1."""


class Law(Protocol):
    def at(self, normal: Array) -> Array:
        """The quantile at which a standard normal has these values."""

    def rule(self, spacing: float, reach: float) -> Rule:
        """The midpoint rule over that normal, out to ±reach. It converges faster than any power if the integrand is
        smooth, and at order 2 across a kink."""


class _Continuous(Law):
    def rule(self, spacing: float, reach: float) -> Rule:
        count = math.ceil(reach / spacing)
        normal = spacing * (np.arange(-count, count) + 0.5)
        weights = np.exp(-(normal**2) / 2)
        return self.at(normal), weights / weights.sum()


@dataclass(frozen=True)
class Normal(_Continuous):
    mean: float
    deviation: float

    def at(self, normal: Array) -> Array:
        return self.mean + self.deviation * normal


@dataclass(frozen=True)
class Uniform(_Continuous):
    low: float
    high: float

    def at(self, normal: Array) -> Array:
        return self.low + (self.high - self.low) * _chance_below(normal)


@dataclass(frozen=True)
class Exponential(_Continuous):
    mean: float

    def at(self, normal: Array) -> Array:
        return -self.mean * np.log(_chance_below(-normal))


@dataclass(frozen=True)
class DoubleExponential:
    """Kou's law."""

    chance_up: float
    rate_up: float
    rate_down: float

    def at(self, normal: Array) -> Array:
        with np.errstate(divide="ignore"):
            down, up = (
                np.log(_chance_below(normal) / (1 - self.chance_up)),
                np.log(_chance_below(-normal) / self.chance_up),
            )
        return np.minimum(down, 0) / self.rate_down - np.minimum(up, 0) / self.rate_up

    def rule(self, spacing: float, reach: float) -> Rule:
        """One for each side, since the density is discontinuous at 0."""
        sizes, weights = Exponential(1.0).rule(spacing, reach)
        nodes = np.append(-sizes[::-1] / self.rate_down, sizes / self.rate_up)
        weights = np.append((1 - self.chance_up) * weights[::-1], self.chance_up * weights)
        return nodes[weights > 0], weights[weights > 0]


@dataclass(frozen=True, eq=False)
class Discrete:
    values: Array
    """In increasing order."""
    weights: Array

    def at(self, normal: Array) -> Array:
        return self.values[np.searchsorted(np.cumsum(self.weights)[:-1], _chance_below(normal))]

    def rule(self, spacing: float, reach: float) -> Rule:
        return self.values, self.weights


@dataclass(frozen=True, eq=False)
class FromScipy(_Continuous):
    frozen: Any

    def at(self, normal: Array) -> Array:
        tail = _chance_below(-np.abs(normal))
        return np.where(normal < 0, self.frozen.ppf(tail), self.frozen.isf(tail))


def _chance_below(normal: Array) -> Array:
    from scipy.special import ndtr

    return np.asarray(ndtr(normal))


def is_distribution(value: Any) -> bool:
    """Whether it is one of `scipy.stats`."""
    return hasattr(value, "ppf") and hasattr(value, "isf")


def read_law(field: str, given: Any, constant: Callable[[str, Any], Array]) -> Law:
    """`constant` reads a number or a list, which may be written as formulas."""
    if is_distribution(given):
        return _from_scipy(field, given)
    known = [*_FORMS, "values", "weights"]
    if not isinstance(given, Mapping) or not given:
        raise InputError(f"{field}: {shorten(repr(given))} is not a law. Write one as in {{ normal = [-0.1, 0.2] }}.")
    keys = {str(key).strip().lower(): value for key, value in given.items()}
    for key in sorted(keys.keys() - set(known)):
        raise InputError(f"{field}: unknown law '{shorten(key)}'. {suggest(key, known)}")
    numbers = {key: np.atleast_1d(constant(f"{field}.{key}", value)) for key, value in keys.items()}
    if "values" in keys and keys.keys() <= {"values", "weights"}:
        return _discrete(field, numbers["values"], numbers.get("weights"))
    if len(keys) > 1 or "weights" in keys:
        raise InputError(
            f"{field}: give one law, or values with their weights. For several marks, give a list of laws."
        )
    ((kind, row),) = numbers.items()
    match kind, row.tolist() if row.ndim == 1 else None:
        case "normal", [mean, deviation] if deviation >= 0:
            return Normal(mean, deviation) if deviation else Discrete(np.array([mean]), np.ones(1))
        case "uniform", [low, high] if low < high:
            return Uniform(low, high)
        case "exponential", [mean] if mean > 0:
            return Exponential(mean)
        case "double_exponential", [chance, up, down] if 0 <= chance <= 1 and min(up, down) > 0:
            return DoubleExponential(chance, up, down)
    raise InputError(f"{field}.{kind}: give {_FORMS[kind]}.")


def _discrete(field: str, values: Array, weights: Array | None) -> Discrete:
    if values.ndim != 1 or len(values) > _MOST_VALUES:
        raise InputError(f"{field}.values: give a list of up to {_MOST_VALUES:,} numbers.")
    weights = np.full(len(values), 1 / len(values)) if weights is None else weights
    if weights.shape != values.shape or (weights < 0).any():
        raise InputError(f"{field}.weights: give a chance of 0 or more for each of the {len(values)} value(s).")
    if abs(weights.sum() - 1) > _SUM_TO_ONE:
        raise InputError(f"{field}.weights: they are chances, so they must sum to 1, not to {weights.sum():.7g}.")
    order = [index for index in np.argsort(values, kind="stable") if weights[index]]
    return Discrete(values[order], weights[order] / weights.sum())


def _from_scipy(field: str, frozen: Any) -> Law:
    try:
        low, high = np.asarray(frozen.ppf(_RAREST), float), np.asarray(frozen.isf(_RAREST), float)
    except TypeError:
        low = high = np.array(np.nan)
    if low.ndim or not low <= high:
        raise InputError(
            f"{field}: freeze the distribution with one valid set of parameters, as in stats.norm(0, 0.2)."
        )
    if not hasattr(frozen, "pmf"):
        return FromScipy(frozen)
    if not high - low < _MOST_VALUES:
        raise InputError(f"{field}: a discrete law may have up to {_MOST_VALUES:,} likely values.")
    values = getattr(getattr(frozen, "dist", frozen), "xk", np.arange(float(low), float(high) + 1))
    return _discrete(field, np.asarray(values, float), frozen.pmf(values))
