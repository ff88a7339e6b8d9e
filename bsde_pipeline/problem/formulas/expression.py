"""Formulas as graphs of allowed operations: shapes are checked, constants folded and shared parts computed once."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bsde_pipeline.arrays import Array, Time, column
from bsde_pipeline.problem.formulas.knots import knots_of
from bsde_pipeline.problem.formulas.operations import OPERATIONS
from bsde_pipeline.problem.formulas.tokens import FormulaError

MAX_EXPANSION = 1_000_000
MAX_ENTRIES = 4_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    """One operation on earlier nodes, a variable (such as t, x, y or z) or a constant."""

    operation: str
    arguments: tuple["Node", ...]
    shape: tuple[int, ...]
    uses: frozenset[str]
    digest: str
    expansion: int = 1
    value: Array | None = None


def describe(shape: tuple[int, ...]) -> str:
    if len(shape) == 2:
        return f"a {shape[0]} by {shape[1]} matrix"
    return f"a vector of {shape[0]}" if shape else "a number"


def _digest(*parts: object) -> str:
    return hashlib.blake2b(repr(parts).encode(), digest_size=12).hexdigest()


def constant(value: Array | float) -> Node:
    array = np.asarray(value, dtype=float)
    if not np.isfinite(array).all():
        raise FormulaError("This gives NaN or a number too large to hold. Use finite numbers below 1e308.")
    digest = _digest(array.shape, hashlib.blake2b(array.tobytes()).hexdigest())
    return Node("constant", (), array.shape, frozenset(), digest, value=array)


def variable(name: str, shape: tuple[int, ...] = ()) -> Node:
    return Node(name, (), shape, frozenset({name}), _digest(name, shape))


def apply(operation: str, arguments: Sequence[Node], shape: tuple[int, ...]) -> Node:
    """The node of an operation whose result has a known shape."""
    if len(shape) > 2 or np.prod(shape) > MAX_ENTRIES:
        raise FormulaError(f"Lists nest two deep at most, and hold up to {MAX_ENTRIES:,} entries.")
    if all(node.value is not None for node in arguments):
        with np.errstate(all="ignore"):
            return constant(_compute(operation, [np.asarray(node.value) for node in arguments], len(shape)))
    expansion = 1 + sum(node.expansion for node in arguments)
    if expansion > MAX_EXPANSION:
        raise FormulaError(f"With its parameters written out, this passes the limit of {MAX_EXPANSION:,} operations.")
    uses = frozenset().union(*(node.uses for node in arguments))
    digest = _digest(operation, *(node.digest for node in arguments))
    return Node(operation, tuple(arguments), shape, uses, digest, expansion)


def common_shape(arguments: Sequence[Node]) -> tuple[Sequence[Node], tuple[int, ...]]:
    """The arguments of an elementwise operation, and the shape of its result."""
    if len({node.shape for node in arguments} - {()}) > 1:
        arguments = tuple(map(single, arguments))
    shapes = sorted({node.shape for node in arguments} - {()})
    if len(shapes) > 1:
        raise FormulaError(f"Cannot combine {describe(shapes[0])} with {describe(shapes[1])}. Give them one size.")
    return arguments, shapes[0] if shapes else ()


def elementwise(operation: str, *given: Node) -> Node:
    arguments, shape = common_shape(given)
    exponent = arguments[-1].value
    if operation == "power" and exponent is not None and exponent.ndim == 0 and exponent in (2, 3, 4):
        # Products are several times faster than NumPy's general power.
        square = elementwise("square", arguments[0])
        return square if exponent == 2 else elementwise("*", square, arguments[0] if exponent == 3 else square)
    return apply(operation, arguments, shape)


def single(node: Node) -> Node:
    """A vector of one entry as a number, so that x stands for x[0] in one dimension."""
    while node.shape and set(node.shape) == {1}:
        node = apply("index", [node, constant(0)], node.shape[1:])
    return node


def stack(entries: Sequence[Node]) -> Node:
    entries = [single(entry) for entry in entries]
    if len({entry.shape for entry in entries}) != 1:
        raise FormulaError("A list needs one or more entries of the same size: all numbers, or rows of equal length.")
    return apply("stack", entries, (len(entries), *entries[0].shape))


def aligned(t: Time, y: Array | None, vectors: Mapping[str, Array]) -> dict[str, Any]:
    """The variables by name, each with all the batch's axes, so that none of those can meet a vector's own axis."""
    if y is None and len(vectors) == 1 and getattr(t, "ndim", 0) in (0, vectors["x"].ndim - 1):
        return {"t": t, "y": y, **vectors}
    numbers = {"t": t, "y": y}
    ranks = {name: getattr(number, "ndim", 0) for name, number in numbers.items()}
    batch = max(*ranks.values(), vectors["x"].ndim - 1)
    found: dict[str, Any] = {**numbers, **vectors}
    for name, rank in ranks.items():
        if 0 < rank < batch:
            found[name] = found[name][(None,) * (batch - rank)]
    for name, vector in vectors.items():
        if vector is not None and vector.ndim <= batch:
            found[name] = vector[(slice(None), *(None,) * (batch + 1 - vector.ndim))]
    return found


def _compute(operation: str, values: list[Array], ndim: int) -> Array:
    if operation == "stack":
        alike = len({np.shape(value) for value in values}) == 1
        return column(np.array(values if alike else np.broadcast_arrays(*values)), ndim)
    return OPERATIONS[operation](*values)


def _holds_result(array: Any, first: Any, last: Any) -> bool:
    """Whether one of a ufunc's arguments has the shape and the type of its result."""
    if type(array) is not np.ndarray or array.dtype != float:
        return False
    return getattr(last if array is first else first, "shape", ()) in ((), array.shape)


class Formula:
    """A node's graph in running order. It holds plain data only, so it pickles."""

    def __init__(self, root: Node) -> None:
        self.shape, self.uses, self.digest = root.shape, root.uses, root.digest
        slots: dict[str, int] = {}
        order: list[Node] = []
        pending = [root]
        while pending:
            node = pending[-1]
            missing = [argument for argument in node.arguments if argument.digest not in slots]
            if missing:
                pending += missing
            elif pending.pop().digest not in slots:
                slots[node.digest] = len(order)
                order.append(node)
        self.knots = knots_of(order)
        self.breaks_in_time = any(node.operation == "snap" for node in order)
        self._shapes = [node.shape for node in order]
        inputs = [[slots[argument.digest] for argument in node.arguments] for node in order]
        last_use = {slot: index for index, used in enumerate(inputs) for slot in used}
        self._program = [
            (node.operation, node.value, len(node.shape), used, [slot for slot in used if last_use[slot] == index])
            for index, (node, used) in enumerate(zip(order, inputs, strict=True))
        ]
        # A ufunc's result is a new array, which its last reader may overwrite if only ufuncs have seen it.
        ufuncs = {index for index, node in enumerate(order) if isinstance(OPERATIONS.get(node.operation), np.ufunc)}
        private = ufuncs - {slot for index, used in enumerate(inputs) if index not in ufuncs for slot in used}
        self._scratch = [next((slot for slot in step[-1] if slot in private), None) for step in self._program]

    def root(self) -> Node:
        """Its graph again, to build another formula from."""
        nodes: list[Node] = []
        for (operation, value, _, used, _), shape in zip(self._program, self._shapes, strict=True):
            if used:
                nodes.append(apply(operation, [nodes[slot] for slot in used], shape))
            else:
                nodes.append(variable(operation, shape) if value is None else constant(value))
        return nodes[-1]

    def __call__(self, t: Time, x: Array, y: Array | None = None, **vectors: Array) -> Array:
        """Evaluate on x of shape (d, *batch); t and y broadcast against the batch, and so does the result.

        A driver's `vectors`, z and grad, have as many axes as x.
        """
        variables = aligned(t, y, {"x": x, **vectors})
        batch = variables["x"].ndim - 1
        values: list = []
        for (operation, value, rank, used, spent), scratch in zip(self._program, self._scratch, strict=True):
            if value is not None:
                values.append(column(value, rank + batch) if rank else value)
            elif not used:
                values.append(variables[operation])
            elif scratch is not None and _holds_result(values[scratch], values[used[0]], values[used[-1]]):
                values.append(OPERATIONS[operation](*[values[slot] for slot in used], out=values[scratch]))
            else:
                values.append(_compute(operation, [values[slot] for slot in used], rank + batch))
            for slot in spent:
                values[slot] = None
        return np.asarray(values[-1])
