"""Where a formula is known to be rough: at the knots of tables and interp, heaviside's step, and comparisons of t.

A knot counts if its argument can be solved for one variable, as T - t and log(x[0]/100) can.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.problem.formulas.lookup import axes_of

if TYPE_CHECKING:
    from bsde_pipeline.problem.formulas.expression import Node

Knots = dict[str, Array]
"""Increasing values by variable: "t", "y", "x0", "x1", ... A variable that has none is left out."""

_INVERSES: dict[tuple[str, int], Callable[..., Array]] = {
    ("+", 0): np.subtract,
    ("+", 1): np.subtract,
    ("-", 0): np.add,
    ("-", 1): lambda k, c: c - k,
    ("*", 0): np.divide,
    ("*", 1): np.divide,
    ("/", 0): np.multiply,
    ("/", 1): lambda k, c: c / k,
    ("snap", 0): lambda k, target, slack: k,
    ("negative", 0): np.negative,
    ("log", 0): np.exp,
    ("log10", 0): lambda k: 10**k,
    ("exp", 0): np.log,
    ("sqrt", 0): lambda k: k[k >= 0] ** 2,
    ("square", 0): lambda k: np.append(np.sqrt(k), -np.sqrt(k)),
    ("abs", 0): lambda k: np.append(k[k >= 0], -k[k >= 0]),
}
"""By operation and the position of its argument that varies: that argument, from the result k and a constant c."""


def merged(found: Iterable[Mapping[str, Array]]) -> Knots:
    parts: dict[str, list[Array]] = {}
    for by_name in found:
        for name, knots in by_name.items():
            parts.setdefault(name, []).append(knots)
    return {name: np.unique(np.concatenate(rows)) for name, rows in parts.items()}


def knots_of(nodes: Iterable["Node"]) -> Knots:
    return merged(found for node in nodes for argument, knots in _breaks(node) for found in solved(argument, knots))


def _breaks(node: "Node") -> Iterator[tuple["Node", Array]]:
    if node.operation == "heaviside":
        yield node.arguments[0], np.zeros(1)
    elif node.operation == "snap":
        for varying, fixed in (node.arguments[:2], node.arguments[1::-1]):
            if fixed.value is not None:
                yield varying, fixed.value.ravel()
    elif node.operation == "step":
        yield node.arguments[0], np.asarray(node.arguments[1].value)[1:]
    elif node.operation == "lookup":
        packed, *arguments = node.arguments
        yield from zip(arguments, axes_of(np.asarray(packed.value), len(arguments)), strict=True)


def solved(argument: "Node", knots: Array) -> Iterator[Knots]:
    """For each entry of the argument that depends on one variable alone, where that puts the argument on a knot."""
    for entry in np.ndindex(argument.shape):
        with np.errstate(all="ignore"):
            name, found = _solve(argument, entry, knots)
        if name and np.isfinite(found).any():
            yield {name: found[np.isfinite(found)] + 0.0}


def _solve(node: "Node", entry: tuple[int, ...], knots: Array) -> tuple[str, Array]:
    while node.arguments:
        if node.operation == "index":
            node, entry = node.arguments[0], (int(np.asarray(node.arguments[1].value)), *entry)
        elif node.operation == "stack":
            node, entry = node.arguments[entry[0]], entry[1:]
        else:
            varying = [position for position, argument in enumerate(node.arguments) if argument.value is None]
            if len(varying) > 1 or (node.operation, varying[0]) not in _INVERSES:
                return "", knots
            constants = [
                other.value[entry if other.shape else ()] for other in node.arguments if other.value is not None
            ]
            knots, node = _INVERSES[node.operation, varying[0]](knots, *constants), node.arguments[varying[0]]
            entry = entry if node.shape else ()
    return f"x{entry[0]}" if node.operation == "x" else node.operation if node.operation in ("t", "y") else "", knots
