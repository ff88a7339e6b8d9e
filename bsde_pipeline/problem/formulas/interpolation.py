"""A table's step, log-linear and cubic interpolation, as graphs of multilinear lookups and steps."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from bsde_pipeline.arrays import Array, column
from bsde_pipeline.problem.formulas.calls import looked_up
from bsde_pipeline.problem.formulas.expression import Node, apply, constant, elementwise
from bsde_pipeline.problem.formulas.lookup import pack
from bsde_pipeline.problem.tables.table import CUBIC, LOG_LINEAR, STEP, Table


def interpolated(table: Table, packed: Node, arguments: Sequence[Node]) -> Node:
    """`packed` holds the table's knots and values."""
    kinds = table.interpolation or ("",) * len(arguments)
    arguments = [
        _step(argument, knots, knots) if kind == STEP else argument
        for argument, knots, kind in zip(arguments, table.axes, kinds, strict=True)
    ]
    if LOG_LINEAR in kinds:
        # A logarithm's last bits vary with the CPU, and stores know a problem by its digests.
        logarithms = replace(constant(pack(table.axes, np.log(table.values))), digest=f"log {packed.digest}")
        return elementwise("exp", looked_up(logarithms, arguments))
    cubic = [axis for axis, kind in enumerate(kinds) if kind == CUBIC and len(table.axes[axis]) > 2]
    subsets = (axes for count in range(len(cubic)) for axes in itertools.combinations(cubic, count + 1))
    bends = (_bend(table, arguments, axes) for axes in subsets)
    return reduce(partial(elementwise, "+"), bends, looked_up(packed, arguments))


def _step(argument: Node, knots: Array, values: Array) -> Node:
    return apply("step", [argument, constant(knots), constant(values)], argument.shape)


def _bend(table: Table, arguments: Sequence[Node], axes: Sequence[int]) -> Node:
    """One term of a tensor product of natural splines.

    Between knots l and r, a spline is its chord plus (a − l)(a − r)/2 times its second derivative at (l + r + a)/3,
    and that derivative is piecewise linear.
    """
    values, places, factors = table.values, list(arguments), []
    for axis in axes:
        knots = table.axes[axis]
        values = np.moveaxis(second_derivatives(knots, np.moveaxis(values, axis, 0)), 0, axis) / 2
        a = elementwise("clip", arguments[axis], constant(knots[0]), constant(knots[-1]))
        left, right = _step(a, knots[:-1], knots[:-1]), _step(a, knots[:-1], knots[1:])
        places[axis] = elementwise("/", elementwise("+", elementwise("+", left, right), a), constant(3))
        factors += [elementwise("-", a, left), elementwise("-", a, right)]
    return reduce(partial(elementwise, "*"), factors, looked_up(constant(pack(table.axes, values)), places))


def second_derivatives(knots: Array, values: Array) -> Array:
    """Of the natural spline along the first axis, at its knots. It calls no LAPACK, so workers get the same bits."""
    gaps, found = np.diff(knots), np.zeros(values.shape)
    found[1:-1] = 6 * np.diff(np.diff(values, axis=0) / column(gaps, values.ndim), axis=0)
    diagonal = np.concatenate([[np.inf], 2 * (gaps[:-1] + gaps[1:])])
    for row in range(1, len(gaps)):
        factor = gaps[row - 1] / diagonal[row - 1]
        diagonal[row] -= factor * gaps[row - 1]
        found[row] -= factor * found[row - 1]
    for row in range(len(gaps) - 1, 0, -1):
        found[row] = (found[row] - gaps[row] * found[row + 1]) / diagonal[row]
    return found
