"""The node of a call to a function or a table."""

from collections.abc import Sequence
from functools import partial, reduce

import numpy as np

from bsde_pipeline.problem.formulas.expression import Node, apply, common_shape, constant, elementwise
from bsde_pipeline.problem.formulas.lookup import pack
from bsde_pipeline.problem.formulas.operations import FUNCTIONS, REDUCTIONS
from bsde_pipeline.problem.formulas.tokens import FormulaError

BUILT_IN = (*FUNCTIONS, *REDUCTIONS, "interp")
_COMMAS = "A decimal comma counts as a separator: use a point."


def built_in(name: str, arguments: list[Node], one_dimension: bool) -> Node:
    if name in ("min", "max") and len(arguments) == 2:
        name += "imum"
    if name == "heaviside" and len(arguments) == 1:
        arguments = [*arguments, constant(0.5)]
    wanted = FUNCTIONS[name][1] if name in FUNCTIONS else 3 if name == "interp" else 1
    if len(arguments) != wanted:
        counts = "1 or 2" if name in ("min", "max", "heaviside") else wanted
        raise FormulaError(f"{name} takes {counts} argument(s), not {len(arguments)}. {_COMMAS}")
    if name == "interp":
        return _interp(*arguments)
    if name in FUNCTIONS:
        return elementwise(name, *arguments)
    (vector,) = arguments
    if vector.shape:
        return apply(name, arguments, vector.shape[1:])
    if name == "mean" or (name in ("sum", "prod") and one_dimension):
        return vector
    raise FormulaError(f"{name} with one argument runs over a vector, as in {name}(x), but this is a number.")


def looked_up(packed: Node, arguments: Sequence[Node]) -> Node:
    """A table applies to each entry of a vector, like any elementwise function."""
    arguments, shape = common_shape(arguments)
    return apply("lookup", [packed, *arguments], shape)


def _interp(argument: Node, knots: Node, values: Node) -> Node:
    if len(knots.shape) != 1 or knots.shape != values.shape:
        raise FormulaError(f"interp needs as many values as knots, as in interp(t, [0, 1], [0.02, 0.03]). {_COMMAS}")
    if knots.value is None or (np.diff(knots.value) <= 0).any():
        raise FormulaError("The knots of interp must be constants that increase. For a jump, add a heaviside.")
    if values.value is not None:
        return looked_up(constant(pack([knots.value], values.value)), [argument])
    terms = []
    for index in range(len(knots.value)):  # Each value that varies is weighted by its knot's hat function.
        near = knots.value[max(index - 1, 0) : index + 2]
        hat = looked_up(constant(pack([near], near == knots.value[index])), [argument])
        terms.append(elementwise("*", hat, apply("index", [values, constant(index)], ())))
    return reduce(partial(elementwise, "+"), terms)
