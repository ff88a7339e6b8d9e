"""Means over the normals of one step, and the Gauss rule that takes them where the integrand is smooth."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.steppers.branching.interval import BATCH
from bsde_pipeline.steppers.quadrature.cubature import Cubature

Integrand = Callable[[Array | slice, Array], Array]
"""For some of the n points and normals of shape (width, nodes, those points or 1): shape (rows, nodes, those points).

Accuracy is judged on the first row."""


class Means(NamedTuple):
    rows: Array  # (rows, n)
    stderr: Array
    samples: Array


class Integrator(Protocol):
    def __call__(self, integrand: Integrand, index: Array, target: Array) -> Means:
        """`index` numbers the n points among the grid's, and `target` is the error to reach at each."""


@dataclass(frozen=True)
class Gauss:
    rule: Cubature

    def __call__(self, integrand: Integrand, index: Array, target: Array) -> Means:
        count, nodes = len(index), len(self.rule.weights)
        width, normals = max(BATCH // nodes, 1), self.rule.normals[:, :, None]
        parts = (integrand(slice(first, first + width), normals) for first in range(0, count, width))
        rows = np.hstack([np.einsum("k,rkp->rp", self.rule.weights, part) for part in parts])
        return Means(rows, np.zeros(count), np.full(count, nodes))
