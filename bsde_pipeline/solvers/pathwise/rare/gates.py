"""Branches of a formula that plain paths never take, each with a score that rises towards it.

A payment that is flat, or that has a spike beside an ordinary term, does not lead to its own rare value. Its formula
does: by the two sides of a comparison or of a maximum, or by the argument of an exponential.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.model.barriers import Barriers
from bsde_pipeline.problem.formulas.derivatives import Graph

_SIGNS = {">": 1.0, ">=": 1.0, "<": -1.0, "<=": -1.0}
_SELDOM = 8
"""A branch that fewer plain paths take counts as not taken."""


class Gate(NamedTuple):
    score: Callable[[Array], Array]
    """A function of paths of shape (times, d, n). The branch is taken where it is positive."""
    exponent: bool = False
    """Whether the score is instead the argument of an exponential."""


def shut_gates(graph: Graph, times: Array, tracks: Array, stations: Sequence[int], kinks: bool) -> list[Gate]:
    """The gates that these plain paths hardly open at any of the `stations`, which index `times`.

    Maxima and minima count only with `kinks`. Beside a payment that varies, they lead away from it by degrees.
    """
    gates = []
    for slot, sign in _candidates(graph, kinks):
        part = graph.up_to(slot)

        def score(tracks: Array, part: Graph = part, sign: float = sign) -> Array:
            margins = (_margin(part, part.forward({"t": times[k], "x": tracks[k]}), -1) for k in stations)
            return np.max([np.atleast_2d(sign * margin + 0 * tracks[0, 0]).max(axis=0) for margin in margins], axis=0)

        scores, exponent = score(tracks), part.steps[-1].operation == "exp"
        # A spike's exponent is far below 0 on plain paths. One that is not leads to its value by degrees.
        taken = scores > (scores.max() - 1 if exponent else 0)
        taken |= exponent and scores.max() > 0
        if np.isfinite(scores).all() and np.ptp(scores) > 0 and np.count_nonzero(taken) < _SELDOM:
            gates.append((0.0 if exponent else -scores.mean() / scores.std(), Gate(score, exponent)))
    return [gate for _, gate in sorted(gates, key=lambda pair: pair[0])]


def face_gate(barriers: Barriers, tracks: Array) -> list[Gate]:
    """A gate that opens within one interval's move of any face, if these plain paths hardly get that near."""
    moves = np.diff(tracks, axis=0).std(axis=(0, 2))[barriers.axis, None]

    def score(tracks: Array) -> Array:
        return np.asarray(1 - np.min([barriers.distances(x) / moves for x in tracks[1:]], axis=(0, 1)))

    return [Gate(score)] * int(np.count_nonzero(score(tracks) > 0) < _SELDOM)


def _candidates(graph: Graph, kinks: bool) -> Iterator[tuple[int, float]]:
    """The steps that depend on (t, x) and have a margin, each with the signs of it that open a branch.

    A vector's branch is taken if any entry takes it.
    """
    for slot, (step, uses) in enumerate(zip(graph.steps, graph.uses, strict=True)):
        if step.rank <= 1 and "x" in uses and uses <= {"t", "x"}:
            if step.operation == "exp":
                yield slot, 1.0
            elif _is_test(graph, slot) or (kinks and step.operation in ("maximum", "minimum", "clip")):
                yield from ((slot, 1.0), (slot, -1.0))


def _is_test(graph: Graph, slot: int) -> bool:
    name, _, _, inputs = graph.steps[slot]
    joins = name in ("&", "*", "prod", "min", "|", "max") and all(_is_test(graph, operand) for operand in inputs)
    return name in _SIGNS or joins


def _margin(graph: Graph, values: list[Any], slot: int) -> Array:
    name, _, _, inputs = graph.steps[slot]
    first, *others = (values[operand] for operand in inputs)
    if name == "exp":
        return np.asarray(first)
    if name == "clip":
        return np.asarray(np.minimum(first - others[0], others[1] - first))
    if name in (*_SIGNS, "maximum", "minimum"):
        return np.asarray(_SIGNS.get(name, 1.0) * (first - others[0]))
    margins = [_margin(graph, values, operand) for operand in inputs]
    joined = np.maximum if name in ("|", "max") else np.minimum
    return np.asarray(joined(*margins) if others else joined.reduce(margins[0], axis=0))
