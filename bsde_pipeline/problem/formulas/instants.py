"""Make the operations that break at an instant blind to how it was rounded, so that 5*(1/12) >= 5/12 holds.

An argument that depends on t alone is moved onto the place of the break if it would get there within `SAME_TIME`.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bsde_pipeline.problem.formulas.expression import Formula, Node, apply, constant, elementwise
from bsde_pipeline.problem.formulas.operations import COMPARISONS
from bsde_pipeline.problem.frame import SAME_TIME

_BREAKING = {*COMPARISONS, "heaviside", "sign", "floor", "ceil", "mod"}
_SHARES, _STEP = np.array([0.137, 0.391, 0.523, 0.709, 0.887]), 1e-7
"""Of the horizon: where an argument's slope is probed, and over what."""


def blind_to_rounding(node: Node, horizon: float) -> Node:
    """It keeps the node's digest, by which stores know their problem."""
    if node.uses != {"t"} or node.operation not in _BREAKING:
        return node
    first, *rest = node.arguments
    compared = node.operation in COMPARISONS
    slack = constant(SAME_TIME * horizon * _slope(elementwise("-", first, *rest) if compared else first, horizon))
    if node.operation == "mod":
        moved = elementwise("-", elementwise("mod", elementwise("+", first, slack), *rest), slack)
        return replace(_snapped(moved, constant(0), slack), digest=node.digest)
    target = rest[0] if compared else elementwise("rint", first) if node.operation in ("floor", "ceil") else constant(0)
    arguments: Sequence[Node] = [_snapped(first, target, slack), *rest]
    return replace(apply(node.operation, arguments, node.shape), digest=node.digest)


def _snapped(value: Node, target: Node, slack: Node) -> Node:
    return elementwise("snap", value, target, slack)


def _unrounded(node: Node, done: dict[str, Node]) -> Node:
    """Without moving t to the nearest date, as the events of a forward problem do."""
    if node.digest not in done:
        arguments = [_unrounded(argument, done) for argument in node.arguments]
        done[node.digest] = arguments[0] if node.operation == "nearest" else replace(node, arguments=tuple(arguments))
    return done[node.digest]


def _slope(node: Node, horizon: float) -> float:
    formula, x = Formula(_unrounded(node, {})), np.zeros((1, len(_SHARES)))
    with np.errstate(all="ignore"):
        change = np.abs(formula((_SHARES + _STEP) * horizon, x) - formula(_SHARES * horizon, x))
    return float(np.median(np.nan_to_num(change, nan=0.0, posinf=0.0))) / (_STEP * horizon)
