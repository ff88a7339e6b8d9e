"""The rough solution (û, ∇û) at which the driver's tangent is taken: one fit for each station of a mesh."""

from dataclasses import dataclass, fields, replace
from typing import NamedTuple, Protocol

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.model.elementary import dot
from bsde_pipeline.solvers.pathwise.surrogate.basis import Basis
from bsde_pipeline.solvers.pathwise.surrogate.features import Feature
from bsde_pipeline.solvers.pathwise.surrogate.index import Chart
from bsde_pipeline.solvers.pathwise.surrogate.pullback import Pullback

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
    """û's second-order change along a step is about bend·(∇û·step)²/2."""
    link: Array
    """∂û/∂p₀, where p₀ is the leading feature."""
    curvature: Array
    """What the features' own second derivatives add along each coordinate. It has no rows if they add nothing."""


@dataclass(frozen=True, eq=False)
class Surrogate:
    """û and ∇û, as one fit for each station. The first axis of each array runs over the stations.

    A fit is of the continuation value at its station: after the step condition, and before the driver acts.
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

    @property
    def basis(self) -> Basis:
        return Basis(*map(int, self.shape))

    def arrays(self) -> dict[str, Array]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def features(self, source: FeatureSource, station: int, x: Array) -> tuple[Array, list[tuple[int, Pullback]]]:
        parts = [feature(self.times[station], self.left[station], x) for feature in source.features]
        if self.weights.shape[1]:
            parts.append(source.chart.feature(self.weights[station], x))
        values = np.concatenate([values for values, _ in parts])
        return _finite(values), [(len(values), pullback) for values, pullback in parts]

    def whitened(self, station: int, features: Array) -> Array:
        return np.einsum("ij,jn->in", self.frame[station], features - self.centre[station][:, None], order="C")

    def view(self, source: FeatureSource, station: int, x: Array) -> SurrogateValues:
        features, pullbacks = self.features(source, station, x)
        p = self.whitened(station, features)
        value, slopes, second = self.basis.evaluate(p, self.span[station], self.coefficients[station])
        # Far outside the cloud a wrong slope would drive paths ever further out.
        slopes *= np.minimum(_TRUSTED / (np.abs(p).max(axis=0) + 1e-100), 1) ** 2
        by_feature, first = np.einsum("ij,in->jn", self.frame[station], slopes), 0
        gradient: Array = np.zeros(())
        curvature = np.zeros((0, x.shape[1]))
        for count, pullback in pullbacks:
            part, curved = pullback(by_feature[first : first + count])
            if curved is not None:
                curvature = curvature + curved if len(curvature) else curved
            gradient, first = gradient + part if first else part, first + count
        steepness = dot(slopes, slopes)
        bend = second * slopes[0] ** 2 / (steepness * steepness + 1e-280)
        gradient = np.broadcast_to(_finite(gradient), x.shape)
        return SurrogateValues(value.clip(*self.bounds[station]), gradient, bend, slopes[0], _finite(curvature))

    def at(self, times: Array, closing: Array) -> "Surrogate":
        """The surrogate for another mesh's stations. Each takes the nearest fit that lies in its own stretch."""
        nudged = times + np.where(closing, -1e-9, 1e-9) * (self.times[-1] - self.times[0])
        stretch = np.searchsorted(self.times[self.closing], nudged).clip(max=self.closing.sum() - 1)
        lasts = np.flatnonzero(self.closing)
        first, last = np.append(0, lasts + 1)[stretch], lasts[stretch]
        later = np.searchsorted(self.times, nudged).clip(first + 1, last)
        nearest = later - (nudged - self.times[later - 1] <= self.times[later] - nudged)
        taken = {name: values[nearest] for name, values in self.arrays().items() if name != "shape"}
        return replace(self, **taken)


def _finite(values: Array) -> Array:
    return values if np.isfinite(values.sum()) else np.nan_to_num(values, nan=0, posinf=0, neginf=0)
