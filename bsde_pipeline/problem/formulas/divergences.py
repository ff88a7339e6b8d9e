"""The derivatives in x that a divergence needs, as formulas that cost about as much as the one they come from."""

from collections.abc import Callable
from functools import cache, partial, reduce

import numpy as np

from bsde_pipeline.problem.formulas.expression import Node, apply, constant, elementwise

_times, _plus, _over = (partial(elementwise, name) for name in "*+/")
_ONE = constant(1)

# Each rule takes the result and the arguments, and gives the slope in one argument.
_SLOPES: dict[str, tuple[Callable[..., Node], ...]] = {
    "+": (lambda r, a, b: _ONE, lambda r, a, b: _ONE),
    "-": (lambda r, a, b: _ONE, lambda r, a, b: constant(-1)),
    "*": (lambda r, a, b: b, lambda r, a, b: a),
    "/": (lambda r, a, b: _over(_ONE, b), lambda r, a, b: elementwise("negative", _over(r, b))),
    "power": (lambda r, a, b: _times(b, elementwise("power", a, _plus(b, constant(-1)))),),
    "negative": (lambda r, a: constant(-1),),
    "square": (lambda r, a: _times(constant(2), a),),
    "exp": (lambda r, a: r,),
    "log": (lambda r, a: _over(_ONE, a),),
    "sqrt": (lambda r, a: _over(constant(0.5), elementwise("maximum", r, constant(1e-150))),),
    "sin": (lambda r, a: elementwise("cos", a),),
    "cos": (lambda r, a: elementwise("negative", elementwise("sin", a)),),
    "tanh": (lambda r, a: elementwise("-", _ONE, elementwise("square", r)),),
}


class _NoRuleError(Exception):
    pass


def own_slopes(root: Node, dimension: int) -> Node | None:
    """The gradient of a number, or each entry's derivative by its own coordinate. None if no rule gives it.

    The result is a number where all its entries are the same.
    """
    unit = np.eye(dimension)

    @cache
    def is_separable(node: Node) -> bool:
        """Whether each entry depends on its own coordinate alone."""
        entrywise = node.shape == (dimension,) and node.operation in ("x", *_SLOPES)
        return "x" not in node.uses or (entrywise and all(map(is_separable, node.arguments)))

    def along(axis: int, slopes: Node) -> Node:
        return _product(constant(unit[axis]), slopes)

    @cache
    def slopes(node: Node) -> Node:
        name, arguments = node.operation, node.arguments
        varying = [(position, one) for position, one in enumerate(arguments) if "x" in one.uses]
        if name == "x":
            return _ONE
        if node.shape not in ((), (dimension,)):
            raise _NoRuleError
        if name == "stack":
            return reduce(_plus, (along(axis, slopes(entry)) for axis, entry in varying))
        if name in ("sum", "mean") and is_separable(arguments[0]):
            return _product(constant(1 if name == "sum" else 1 / dimension), slopes(arguments[0]))
        if name == "index" and is_separable(arguments[0]) and arguments[1].value is not None:
            return along(int(arguments[1].value), slopes(arguments[0]))
        if name == "@" and arguments[0].value is not None and is_separable(arguments[1]):
            return _product(constant(np.diag(arguments[0].value)), slopes(arguments[1]))
        if varying[-1][0] >= len(rules := _SLOPES.get(name, ())):
            raise _NoRuleError
        return reduce(_plus, (_product(rules[position](node, *arguments), slopes(one)) for position, one in varying))

    try:
        return slopes(root) if "x" in root.uses else constant(0)
    except (_NoRuleError, RecursionError):
        return None


def total(entries: Node, dimension: int) -> Node:
    """The sum over the coordinates of a vector, or of a number that stands for each."""
    return apply("sum", [entries], ()) if entries.shape else _product(constant(dimension), entries)


def _product(left: Node, right: Node) -> Node:
    return right if left.digest == _ONE.digest else left if right.digest == _ONE.digest else _times(left, right)
