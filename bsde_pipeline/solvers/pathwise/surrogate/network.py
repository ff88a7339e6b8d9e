"""A learnt feature for several directions that interact: a small neural network of time, x and the other features.

Its first layer is linear and narrow, so that it picks a few directions out of x. Two hidden layers combine those with
the other inputs. It is fitted by Adam to the targets of all stations at once.

One row of numbers holds a network: the inputs' centres and scales, the output's scale, and the four layers' matrices.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import accumulate
from operator import add

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.jit import kernel
from bsde_pipeline.matrices import product

MEMBERS = 2
"""Networks that are trained apart and averaged. Their errors partly cancel, and two workers can share the work."""
BATCH = 256
_DIRECTIONS, _WIDTH = 12, 32
_RATE, _WARM_RATE = 0.02, 0.01
"""Adam's greatest step, from random weights and from trained ones."""
_RAMP = 0.03
"""The share of the steps over which that rises. It then falls linearly to 0."""
_DECAY, _DIRECTIONS_DECAY = 0.03, 0.4
"""Weights shrink by this times the step. Those of the first layer shrink faster, which rids them of directions that
only noise supports."""
_MEMORY = (0.9, 0.99)
"""Of Adam's means of the gradient and of its square."""


def _shapes(d: int, inputs: int) -> list[tuple[int, int]]:
    """The last input of each layer after the first is the constant 1."""
    directions = min(d, _DIRECTIONS)
    return [(directions, d), (_WIDTH, directions + inputs - d + 1), (_WIDTH, _WIDTH), (1, _WIDTH)]


def _matrices(weights: Array, d: int, inputs: int) -> list[Array]:
    shapes = _shapes(d, inputs)
    ends = accumulate(map(math.prod, shapes))
    return [weights[end - math.prod(shape) : end].reshape(shape) for shape, end in zip(shapes, ends, strict=True)]


class Network:
    """A function of inputs of shape (inputs, n), whose first d rows are coordinates."""

    def __init__(self, row: Array, d: int, inputs: int) -> None:
        self._centre, self._scale = row[: 2 * inputs].reshape(2, inputs, 1)
        self._size, self._weights = float(row[2 * inputs]), row[2 * inputs + 1 :].astype(np.float32)
        self._d, self._layers = d, _matrices(self._weights, d, inputs)

    @classmethod
    def drawn(cls, rng: np.random.Generator, d: int, inputs: Array, targets: Array) -> "Network":
        """Random weights, with the scales of these data."""
        centre, scale = inputs.mean(axis=1, dtype=float), inputs.std(axis=1, dtype=float)
        layers = [rng.standard_normal(math.prod(shape)) / math.sqrt(shape[1]) for shape in _shapes(d, len(inputs))]
        scale = np.where(scale > 1e-6 * np.abs(centre), scale, np.abs(centre) + 1)
        return cls(np.concatenate([centre, scale, [targets.std() or 1], *layers[:-1], 0 * layers[-1]]), d, len(inputs))

    @property
    def row(self) -> Array:
        return np.concatenate([self._centre[:, 0], self._scale[:, 0], [self._size], self._weights])

    def standard(self, inputs: Array) -> Array:
        """The inputs in standard units and single precision, over a row of ones."""
        standard = np.ones((len(inputs) + 1, inputs.shape[1]), np.float32)
        _standardise(inputs, self._centre[:, 0], 1 / self._scale[:, 0], standard)
        return standard

    def _forward(self, standard: Array) -> tuple[list[Array], list[Array]]:
        """What enters each layer and leaves the last, and the slopes of the two activations."""
        x = standard[: self._d]
        signals, slopes = [x, np.concatenate([product(self._layers[0], x), standard[self._d :]])], []
        for layer in self._layers[1:3]:
            signals.append(product(layer, signals[-1]))
            slopes.append(_activate(signals[-1]))
        return [*signals, product(self._layers[3], signals[-1])], slopes

    def _backward(self, seed: Array, slopes: list[Array]) -> list[Array]:
        """The derivatives of seed·output by what leaves each layer. Those by the other inputs follow the first."""
        adjoints = [seed]
        for layer, slope in zip(self._layers[:1:-1], slopes[::-1], strict=True):
            adjoints.insert(0, product(layer.T, adjoints[0]))
            adjoints[0] *= slope
        return [product(self._layers[1].T, adjoints[0]), *adjoints]

    def __call__(self, inputs: Array) -> tuple[Array, list[Array]]:
        """The values, and what `gradient` needs."""
        signals, slopes = self._forward(self.standard(inputs))
        return signals[-1][0].astype(float) * self._size, slopes

    def gradient(self, slopes: list[Array]) -> Array:
        first = self._backward(np.ones((1, slopes[0].shape[1]), np.float32), slopes)[0]
        directions = len(self._layers[0])
        by_input = np.concatenate([product(self._layers[0].T, first[:directions]), first[directions:-1]])
        return np.asarray(by_input * (self._size / self._scale))

    def train(self, rng: np.random.Generator, table: Array, targets: Array, steps: int) -> None:
        """Lessen the mean square by which it misses the targets. `table` holds their `standard` inputs as rows."""
        targets = (targets / self._size).astype(np.float32)
        rate, means = _WARM_RATE if self._layers[-1].any() else _RATE, np.zeros((2, len(self._weights)), np.float32)
        for step in range(steps):
            batch = rng.integers(len(table), size=BATCH)
            signals, slopes = self._forward(table.take(batch, axis=0).T.copy())
            adjoints = self._backward(signals.pop() - targets[batch], slopes)
            adjoints[0] = adjoints[0][: len(self._layers[0])]
            gradient = [product(adjoint, signal.T).ravel() for adjoint, signal in zip(adjoints, signals, strict=True)]
            share = (step + 1) / steps
            size = rate * min(share / _RAMP, 1 - share)
            self._layers[0] *= 1 - size * _DIRECTIONS_DECAY
            _adam(self._weights, np.concatenate(gradient), means, size)


def averaged(networks: Sequence[Network], inputs: Array) -> tuple[Array, Callable[[], Array]]:
    """The mean of these networks, and a function that gives its derivatives by the inputs."""
    values, slopes = zip(*(network(inputs) for network in networks), strict=True)
    return np.mean(values, axis=0), lambda: reduce(add, map(Network.gradient, networks, slopes)) / len(networks)


@kernel
def _standardise(inputs: Array, centre: Array, factor: Array, out: Array) -> None:
    for i in range(inputs.shape[0]):
        middle, scale = centre[i], factor[i]
        for n in range(inputs.shape[1]):
            out[i, n] = (inputs[i, n] - middle) * scale


@kernel
def _activate(values: Array) -> Array:
    """Replace v by v·(1 + v/√(1 + v²))/2, a smooth ramp, and the last row by 1. Returns the slopes."""
    slopes, one, half = np.empty_like(values), np.float32(1), np.float32(0.5)
    for i in range(values.shape[0] - 1):
        row, slope = values[i], slopes[i]
        for n in range(len(row)):
            v = row[n]
            inverse = one / np.sqrt(one + v * v)
            gate = half + half * v * inverse
            row[n], slope[n] = v * gate, gate + half * v * inverse * inverse * inverse
    values[-1], slopes[-1] = 1, 0
    return slopes


@kernel
def _adam(weights: Array, gradient: Array, means: Array, rate: float) -> None:
    first, second, step = means[0], means[1], np.float32(rate)
    quick, slow, decay, tiny = (
        np.float32(1 - _MEMORY[0]),
        np.float32(1 - _MEMORY[1]),
        np.float32(_DECAY),
        np.float32(1e-12),
    )
    for i in range(len(weights)):
        slope = gradient[i] + tiny  # Subnormal numbers are slow.
        first[i] += quick * (slope - first[i])
        second[i] += slow * (slope * slope - second[i])
        weights[i] -= step * (first[i] / np.sqrt(second[i] + tiny) + decay * weights[i])
