"""The rough solution (û, ∇û) at which the driver's tangent is taken: one fit for each station of a mesh."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.model.elementary import dot
from bsde_pipeline.solvers.pathwise.surrogate.basis import Basis
from bsde_pipeline.solvers.pathwise.surrogate.features import Feature
from bsde_pipeline.solvers.pathwise.surrogate.index import Chart
from bsde_pipeline.solvers.pathwise.surrogate.network import Network, averaged
from bsde_pipeline.solvers.pathwise.surrogate.pullback import Products, Pullback

_TRUSTED = 10.0
"""The gradient is damped beyond this many standard deviations of the features."""


class FeatureSource(Protocol):
    """What defines a surrogate's inputs: the features from the formulas, and the coordinates of the learnt index."""

    @property
    def features(self) -> tuple[Feature, ...]: ...

    @property
    def chart(self) -> Chart: ...


class SurrogateValues(NamedTuple):
    """The surrogate at n points."""

    value: Array
    gradient: Array
    bend: Array
    """Two rows. With δ = ∇û·step, û changes along a step by about δ + bend₀·δ²/2 + bend₁·δ³/6."""
    link: Array
    """∂û/∂p₀, where p₀ is the leading feature."""
    curvature: Array
    """What the features' own second derivatives add along each coordinate. It has no rows if they add nothing."""
    products: Products | None = None

    @classmethod
    def zero(cls, x: Array) -> "SurrogateValues":
        zero = np.zeros(x.shape[1])
        return cls(zero, np.zeros(x.shape), np.zeros((2, len(zero))), zero + 1, x[:0])

    def take(self, on: Array) -> "SurrogateValues":
        products = self.products and self.products._replace(factor=self.products.factor.take(on))
        return SurrogateValues._make([*(array.take(on, axis=-1) for array in self[:-1]), products])

    def updated(self, on: Array, new: "SurrogateValues") -> "SurrogateValues":
        """A copy with other values at the points `on`. It keeps the `products`, which only hedge."""
        copies = [*map(np.array, self[:-1])]
        for array, part in zip(copies, new[:-1], strict=True):
            array[..., on] = part
        return SurrogateValues._make([*copies, self.products])


class Features(NamedTuple):
    """The features at n points."""

    values: Array
    pullbacks: list[tuple[int, Pullback]]
    """For all but the network, each with its number of rows."""
    of_network: Callable[[], tuple[Array, Array]] | None = None
    """The last feature's derivatives by x and by the other features, if it is a network."""


@dataclass(frozen=True, eq=False)
class Surrogate:
    """û and ∇û, as one fit for each station. The first axis of each array but `shape` and `networks` runs
    over the stations.

    A fit is of the continuation value at its station: after the step condition, and before the driver acts. A system
    has all stations of its first unknown, then those of its second, and so on.
    """

    shape: Array
    """The fields of the fits' `Basis`."""
    times: Array
    closing: Array
    """Whether a station ends a stretch, so that its fit is of u just before that time."""
    left: Array
    """The time left to the horizon, as the features take it."""
    weights: Array
    """The weights of the learnt index. The second axis is empty if there is no such index."""
    centre: Array
    frame: Array
    """p = frame·(features - centre)."""
    span: Array
    coefficients: Array
    bounds: Array
    """The least and the greatest value that û may take."""
    clocks: Array = field(default_factory=lambda: np.empty(0))
    """The inputs by which a network tells the stations apart."""
    networks: Array = field(default_factory=lambda: np.empty(0))
    """The rows of each unknown's networks, of shape (unknowns, members, row). It is empty if there are none."""

    @property
    def basis(self) -> Basis:
        return Basis(*map(int, self.shape))

    @cached_property
    def stations(self) -> int:
        """The number of each unknown's fits. The time falls back to the start where those of the next begin."""
        return len(self.times) // (1 + int(np.sum(np.diff(self.times) < -np.ptp(self.times) / 2)))

    def arrays(self) -> dict[str, Array]:
        return {part.name: getattr(self, part.name) for part in fields(self)}

    @property
    def leads_by_learning(self) -> bool:
        """Whether the last feature is a learnt one."""
        return bool(self.networks.size or self.weights.any())

    def features(self, source: FeatureSource, station: int, x: Array) -> Features:
        plain = self._plain_features(source, station, x)
        if not self.networks.size:
            return plain
        inputs, stretch = self._inputs(source, station, x, plain.values)
        rows, d = self.networks[station // self.stations], len(x)
        value, gradient = averaged([Network(row, d, len(inputs)) for row in rows], inputs)

        def derivatives() -> tuple[Array, Array]:
            by_input = gradient()
            return by_input[:d] / stretch, by_input[d : d + len(plain.values)]

        return Features(np.vstack([plain.values, _finite(value)]), plain.pullbacks, derivatives)

    def network_inputs(self, source: FeatureSource, station: int, x: Array) -> Array:
        return self._inputs(source, station, x, self._plain_features(source, station, x).values)[0]

    def _inputs(self, source: FeatureSource, station: int, x: Array, features: Array) -> tuple[Array, Array]:
        (xi, stretch), clock = source.chart.coordinates(x), self.clocks[station, :, None]
        return np.concatenate([xi, features, clock.repeat(x.shape[1], axis=1)]), stretch

    def _plain_features(self, source: FeatureSource, station: int, x: Array) -> Features:
        parts = [feature(self.times[station], self.left[station], x) for feature in source.features]
        if self.weights.shape[1]:
            parts.append(source.chart.feature(self.weights[station], x))
        values = np.concatenate([values for values, _ in parts])
        return Features(_finite(values), [(len(values), pullback) for values, pullback in parts])

    def whitened(self, station: int, features: Array) -> Array:
        return np.einsum("ij,jn->in", self.frame[station], features - self.centre[station][:, None], order="C")

    def _shared(self, source: FeatureSource, fits: Sequence[int], x: Array) -> list[Features]:
        """The features for several fits of one time. Only learnt ones differ between them."""
        if self.weights.shape[1] or self.networks.size:
            return [self.features(source, fit, x) for fit in fits]
        return [self.features(source, fits[0], x)] * len(fits)

    def values(self, source: FeatureSource, fits: Sequence[int], x: Array) -> Array:
        """û alone, with a row for each of several fits of one time."""
        rows = (
            self.basis.evaluate(self.whitened(fit, features), self.span[fit], self.coefficients[fit])[0]
            for fit, (features, *_) in zip(fits, self._shared(source, fits, x), strict=True)
        )
        return np.array([row.clip(*self.bounds[fit]) for fit, row in zip(fits, rows, strict=True)])

    def views(self, source: FeatureSource, fits: Sequence[int], x: Array) -> list[SurrogateValues]:
        return [self._view(fit, x, own) for fit, own in zip(fits, self._shared(source, fits, x), strict=True)]

    def view(self, source: FeatureSource, station: int, x: Array) -> SurrogateValues:
        return self._view(station, x, self.features(source, station, x))

    def _view(self, station: int, x: Array, features: Features) -> SurrogateValues:
        p = self.whitened(station, features.values)
        value, slopes, bend = self.basis.evaluate(p, self.span[station], self.coefficients[station])
        # Far outside the cloud a wrong slope would drive paths ever further out.
        slopes *= np.minimum(_TRUSTED / (np.abs(p).max(axis=0) + 1e-100), 1) ** 2
        by_feature, first = np.einsum("ij,in->jn", self.frame[station], slopes), 0
        gradient: Array | None = None
        if features.of_network is not None:
            gradient, through = (part * by_feature[-1] for part in features.of_network())
            by_feature[:-1] += through
        curvature, products = np.zeros((0, x.shape[1])), None
        for count, pullback in features.pullbacks:
            part, curved, products = pullback(by_feature[first : first + count])
            if curved is not None:
                curvature = curvature + curved if len(curvature) else curved
            gradient, first = part if gradient is None else gradient + part, first + count
        along = slopes[0] / (dot(slopes, slopes) + 1e-90)
        bend *= along * along
        bend[1] *= along
        assert gradient is not None
        value, gradient = value.clip(*self.bounds[station]), np.broadcast_to(_finite(gradient), x.shape)
        return SurrogateValues(value, gradient, bend, slopes[0], _finite(curvature), products)

    def at(self, times: Array, closing: Array) -> "Surrogate":
        """The surrogate for another mesh's stations. Each takes the nearest fit that lies in its own stretch."""
        own = self.times[: self.stations]
        nudged = times + np.where(closing, -1e-9, 1e-9) * (own[-1] - own[0])
        lasts = np.flatnonzero(self.closing[: self.stations])
        stretch = np.searchsorted(own[lasts], nudged).clip(max=len(lasts) - 1)
        first, last = np.append(0, lasts + 1)[stretch], lasts[stretch]
        later = np.searchsorted(own, nudged).clip(first + 1, last)
        nearest = later - (nudged - own[later - 1] <= own[later] - nudged)
        nearest = np.add.outer(np.arange(0, len(self.times), self.stations), nearest).ravel()
        own_arrays = {name: values for name, values in self.arrays().items() if name not in ("shape", "networks")}
        return replace(self, **{name: values[nearest] for name, values in own_arrays.items() if len(values)})


def _finite(values: Array) -> Array:
    return values if np.isfinite(values.sum()) else np.nan_to_num(values, nan=0, posinf=0, neginf=0)
