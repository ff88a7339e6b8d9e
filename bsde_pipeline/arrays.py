"""Array types and small helpers that every floor shares."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

Time = Array | float

Function = Callable[[Array], Array]
"""A function of space: x of shape (d, ...) gives values of shape (...)."""


def column(values: Array, ndim: int) -> Array:
    """Append axes of length one until `values` has `ndim` axes, so that it broadcasts over a batch."""
    return values.reshape(values.shape + (1,) * (ndim - values.ndim))


def clipped(x: Array, box: Array) -> Array:
    """The nearest points of a box of shape (d, 2), for x of shape (d, *batch)."""
    return x.clip(column(box[:, 0], x.ndim), column(box[:, 1], x.ndim))


def within(box: Array, x: Array) -> Array:
    """Which points x, of shape (d, n), lie in a box of shape (d, 2), up to rounding."""
    slack = 1e-9 * np.diff(box)
    return np.asarray(((x >= box[:, :1] - slack) & (x <= box[:, 1:] + slack)).all(axis=0))


def root_mean_square(draws: Array) -> Array:
    return np.sqrt(np.mean(np.square(draws), axis=0))


def significant(value: float, digits: int = 3) -> float:
    """Round a measured figure, so that choices built on it do not hang on a CPU's last bits."""
    return float(f"{value:.{digits}g}")


def fixed_generator() -> np.random.Generator:
    """Random numbers for probes and pilots, which must not change with the user's seed."""
    return np.random.default_rng(1612)


def wrap(row: Array, low: float, high: float) -> None:
    """Move values into a period, in place. Both of its ends stay."""
    row -= (high - low) * np.floor((row - low) / (high - low)) * ((row < low) | (row > high))
