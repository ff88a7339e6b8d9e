"""The mean and the covariance of vector samples, in a form that merges across tasks."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bsde_pipeline.arrays import Array


@dataclass(frozen=True, eq=False)
class Moments:
    """Sample moments of a vector. Any leading axes run over strata, which all have the same count."""

    count: int
    mean: Array
    squares: Array
    """Sums of products of deviations from the mean."""

    @classmethod
    def of(cls, samples: Array) -> "Moments":
        """`samples` has shape (..., entries, n)."""
        mean = samples.mean(axis=-1)
        centred = samples - mean[..., None]
        return cls(samples.shape[-1], mean, np.einsum("...in,...jn->...ij", centred, centred))

    @classmethod
    def read(cls, arrays: Mapping[str, Array]) -> "Moments":
        return cls(int(arrays["count"]), arrays["mean"], arrays["squares"])

    def arrays(self) -> dict[str, Array]:
        return {"count": np.array(self.count), "mean": self.mean, "squares": self.squares}

    def __add__(self, other: "Moments") -> "Moments":
        count, gap = self.count + other.count, other.mean - self.mean
        between = gap[..., :, None] * gap[..., None, :] * (self.count * other.count / count)
        return Moments(count, self.mean + gap * (other.count / count), self.squares + other.squares + between)

    @property
    def covariance(self) -> Array:
        return self.squares / (self.count - 1)
