"""The allow-list: everything that a formula can do, as NumPy calls.

A value's own axes (none for a number, one for a vector, two for a matrix) come first and the batch's axes last.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.problem.formulas.lookup import lookup, step
from bsde_pipeline.problem.frame import nearest

Operation = Callable[..., Any]

_FEW_COLUMNS = 8
"""Up to this many, a matrix is applied column by column, and no kernel has to be loaded."""


def _special(name: str) -> Operation:
    def call(value: Array) -> Array:
        from scipy import special

        return getattr(special, name)(value)

    return call


def _as_number(test: Operation) -> Operation:
    # NumPy adds booleans as a logical "or" and refuses to negate them.
    return lambda a, b: test(a, b).astype(float)


def _over_coordinates(reduction: Operation) -> Operation:
    return lambda value: reduction(value, axis=0)


def matrix_times(matrix: Array, vector: Array) -> Array:
    """For shapes (m, d, *batch) and (d, *batch), whose batches broadcast."""
    if len(vector) <= _FEW_COLUMNS:
        return sum((matrix[:, j] * vector[j] for j in range(1, len(vector))), matrix[:, 0] * vector[0])
    if matrix.size > len(matrix) * len(vector) or matrix.ndim != vector.ndim + 1:
        return np.einsum("ij...,j...->i...", matrix, vector)
    from bsde_pipeline.matrices import product

    return product(matrix.reshape(matrix.shape[:2]), vector)


_NUMPY = "exp expm1 log log1p log2 log10 sqrt cbrt sin cos tan sinh cosh tanh abs sign floor ceil square"
_INVERSES = "arcsin arccos arctan arcsinh arccosh arctanh"

FUNCTIONS: dict[str, tuple[Operation, int]] = {
    **{name: (getattr(np, name), 1) for name in f"{_NUMPY} {_INVERSES}".split()},
    "erf": (_special("erf"), 1),
    "erfc": (_special("erfc"), 1),
    "normcdf": (_special("ndtr"), 1),
    "normpdf": (lambda a: np.exp(-0.5 * a * a) / np.sqrt(2 * np.pi), 1),
    "arctan2": (np.arctan2, 2),
    "heaviside": (np.heaviside, 2),
    "hypot": (np.hypot, 2),
    "mod": (np.mod, 2),
    "power": (np.power, 2),
    "minimum": (np.minimum, 2),
    "maximum": (np.maximum, 2),
    "clip": (lambda a, low, high: np.minimum(np.maximum(a, low), high), 3),
    "where": (lambda test, a, b: np.where(test != 0, a, b), 3),
}
"""Elementwise functions, with the number of arguments that each takes."""

ALIASES = {
    "ln": "log",
    "pow": "power",
    "fabs": "abs",
    "ndtr": "normcdf",
    "atan2": "arctan2",
    **{name.replace("arc", "a"): name for name in _INVERSES.split()},
}

REDUCTIONS: dict[str, Operation] = {
    "sum": _over_coordinates(np.add.reduce),
    "prod": _over_coordinates(np.multiply.reduce),
    "min": _over_coordinates(np.minimum.reduce),
    "max": _over_coordinates(np.maximum.reduce),
    "mean": lambda value: np.add.reduce(value, axis=0) / len(value),
}

COMPARISONS: dict[str, Operation] = {
    "<": _as_number(np.less),
    "<=": _as_number(np.less_equal),
    ">": _as_number(np.greater),
    ">=": _as_number(np.greater_equal),
    "==": _as_number(np.equal),
    "!=": _as_number(np.not_equal),
}

OPERATIONS: dict[str, Operation] = {
    **{name: function for name, (function, _) in FUNCTIONS.items()},
    **REDUCTIONS,
    **COMPARISONS,
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "&": _as_number(np.logical_and),
    "|": _as_number(np.logical_or),
    "@": matrix_times,
    "lookup": lookup,
    "step": step,
    "nearest": nearest,
    "rint": np.rint,
    "snap": lambda value, target, slack: np.where(np.abs(value - target) <= slack, target, value),
    "negative": np.negative,
    "index": lambda value, position: value[int(position)],
}
