"""Turn a NumPy function into a formula by calling it on symbols, so that it can be differentiated like one.

Only a part of NumPy is followed. The caller must compare the formula with the function before it relies on it.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from operator import mul
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from bsde_pipeline.problem.formulas.expression import Formula, Node, apply, constant, elementwise, stack, variable
from bsde_pipeline.problem.formulas.operations import FUNCTIONS

_UFUNCS = {
    **{name: name for name in FUNCTIONS},
    "add": "+",
    "subtract": "-",
    "multiply": "*",
    "divide": "/",
    "negative": "negative",
    "absolute": "abs",
    "less": "<",
    "less_equal": "<=",
    "greater": ">",
    "greater_equal": ">=",
    "equal": "==",
    "not_equal": "!=",
    "bitwise_and": "&",
    "logical_and": "&",
    "bitwise_or": "|",
    "logical_or": "|",
    "ndtr": "normcdf",
}
_REDUCTIONS = {"sum": "sum", "mean": "mean", "prod": "prod", "max": "max", "amax": "max", "min": "min", "amin": "min"}


def traced(function: Callable[[dict[str, Any]], Any], variables: Sequence[str], dimension: int) -> Formula | None:
    """The formula of a function that takes these variables by name, or None if it does what formulas cannot."""
    symbols = {name: _Symbol(variable(name, () if name in ("t", "y") else (dimension,))) for name in variables}
    try:
        with np.errstate(all="ignore"):
            return Formula(_node(function(symbols)))
    except Exception:  # A user's function may fail in any way on what is not an array.
        return None


def _node(value: Any) -> Node:
    if isinstance(value, _Symbol):
        return value.node
    if isinstance(value, list | tuple):
        return stack([_node(entry) for entry in value])
    array = np.asarray(value, dtype=float)
    return constant(array.reshape(array.shape[:-1]))  # A constant's last axis, of length one, stands for the batch.


def _reduced(name: str, value: Any, axis: int | None = None) -> "_Symbol":
    node = _node(value)
    if axis != 0 or not node.shape:
        raise TypeError("only the coordinates can be reduced")
    return _Symbol(apply(name, [node], node.shape[1:]))


def _product(left: Any, right: Any) -> "_Symbol":
    weights, vector = constant(np.asarray(left, dtype=float)), _node(right)
    if len(weights.shape) == 2:
        return _Symbol(apply("@", [weights, vector], weights.shape[:1]))
    return _reduced("sum", _Symbol(elementwise("*", weights, vector)), 0)


def _contracted(subscripts: str, *operands: Any) -> "_Symbol":
    """`einsum` for A·x, a·x, x·y and x·A·y, where x and y are batches of vectors."""
    inputs, output = subscripts.replace(" ", "").replace("...", "*").split("->")
    terms = list(zip(inputs.split(","), operands, strict=True))
    vectors: list[tuple[str, Any]] = [(axes, value) for axes, value in terms if isinstance(value, _Symbol)]
    if {axes[1:] for axes, _ in vectors} != {output[-1]}:
        raise TypeError("the batch must be the last axis")
    for axes, value in terms:
        if len(axes) == 2 and not isinstance(value, _Symbol):
            label, vector = vectors.pop()
            inner = label[0]
            vectors.append(
                (axes.replace(inner, ""), _product(value if axes[1] == inner else np.transpose(value), vector))
            )
        elif not isinstance(value, _Symbol):
            vectors.insert(0, (axes, np.asarray(value)[:, None]))
    if len({axes[0] for axes, _ in vectors}) != 1:
        raise TypeError("only one axis can be left to sum over")
    whole = reduce(mul, (value for _, value in vectors))
    return whole if len(output) == 2 else _reduced("sum", whole, 0)


def _tensordot(left: Any, right: Any, axes: Any) -> "_Symbol":
    if axes not in (1, (np.ndim(left) - 1, 0), (-1, 0)):
        raise TypeError("only a matrix product can be followed")
    return _product(left, right)


def _method(name: str) -> Callable[..., "_Symbol"]:
    return lambda self, axis=None: _reduced(name, self, axis)


class _Symbol(NDArrayOperatorsMixin):
    """Stands for an array whose last axis is the batch."""

    sum, mean, prod, max, min = map(_method, ("sum", "mean", "prod", "max", "min"))

    def __init__(self, node: Node) -> None:
        self.node, self.shape, self.ndim = node, (*node.shape, 1), len(node.shape) + 1

    def __len__(self) -> int:
        return self.node.shape[0]

    def __bool__(self) -> bool:
        raise TypeError("a symbol has no truth value")

    def __iter__(self) -> Iterator["_Symbol"]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: Any) -> "_Symbol":
        if isinstance(index, tuple) and index[1:] == (slice(None),):
            index = index[0]
        chosen = np.arange(len(self))[index]
        if chosen.ndim:
            return _Symbol(_node([self[index] for index in chosen]))
        return _Symbol(apply("index", [self.node, constant(chosen)], self.node.shape[1:]))

    def clip(self: Any, low: Any = None, high: Any = None) -> Any:
        above = self if low is None else np.maximum(self, low)
        return above if high is None else np.minimum(above, high)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> "_Symbol":
        if method != "__call__" or set(options) - {"out"}:
            return NotImplemented
        if ufunc.__name__ == "matmul":
            return _product(*inputs)
        return _Symbol(elementwise(_UFUNCS[ufunc.__name__], *map(_node, inputs)))

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        name = function.__name__
        if name in _REDUCTIONS:
            return _reduced(_REDUCTIONS[name], *arguments, **options)
        if name == "norm" and len(arguments) == 1:
            return np.sqrt(_reduced("sum", np.square(self), **options))
        if name in ("zeros_like", "ones_like"):
            return 0 * self + (name == "ones_like")
        handlers: dict[str, Callable[..., Any]] = {
            "clip": _Symbol.clip,
            "dot": _product,
            "tensordot": _tensordot,
            "einsum": _contracted,
            "where": lambda *parts: _Symbol(elementwise("where", *map(_node, parts))),
            "stack": lambda parts: _Symbol(_node(parts)),
        }
        return handlers[name](*arguments, **options)
