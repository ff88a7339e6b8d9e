"""Jumps at random times, as users write them. Each kind adds rate·E[value - u(t, x)] to the equation."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from bsde_pipeline.arrays import Array, Time, column
from bsde_pipeline.errors import InputError, place
from bsde_pipeline.problem.conditions import read_keys
from bsde_pipeline.problem.formulas.knots import merged
from bsde_pipeline.problem.laws import Law, Rule, read_law
from bsde_pipeline.problem.reader import Coefficient, Reader

MAX_MARKS = 100

_LEAST_REACH, _MOST_REACH = 6.5, 36.0
"""Of the normal behind a mark. Beyond the first lies a chance of 1e-10, and at the second its density underflows."""
_NEGLIGIBLE = 1e-10
_MOST_NODES = 2**14
"""Of the rule for a compensator."""
_BATCH = 2**18
_FORM = "Give a rate, and a state or a value."


@dataclass(frozen=True, eq=False)
class Jump:
    """At the given rate X moves to state(t, x, J), and u takes value(t, x, J, u there). None changes nothing.

    Marks J have shape (len(laws), *batch), and are passed by keyword.
    """

    name: str
    rate: Coefficient
    laws: tuple[Law, ...]
    state: Coefficient | None
    value: Coefficient | None
    compensated: bool
    reaches: tuple[float, ...] = ()
    """For each law, how far out its normal must be followed for the mean move to be complete."""

    def rate_at(self, t: Time, x: Array) -> Array:
        """In the shape of the batch. It is refused if it is negative or not finite."""
        rate = np.broadcast_to(self.rate(t, x), np.broadcast_shapes(np.shape(t), x.shape[1:]))
        if not 0 <= rate.min(initial=0) <= rate.max(initial=0) < math.inf:
            index = tuple(np.argwhere(~((rate >= 0) & (rate < math.inf)))[0])
            where = place(np.broadcast_to(t, rate.shape)[index], (np.broadcast_to(row, rate.shape)[index] for row in x))
            raise InputError(
                f"{self.name}.rate: it is {rate[index]:.6g} at {where}. A rate must be finite and not negative "
                "wherever paths go, as max(..., 0) ensures."
            )
        return rate

    def landing(self, t: Time, x: Array, marks: Array) -> Array:
        """Of shape (d, *batch), where x and the marks have equally many axes and broadcast."""
        batch = np.broadcast_shapes(np.shape(t), x.shape[1:], marks.shape[1:])
        return np.broadcast_to(x if self.state is None else self.state(t, x, J=marks), (len(x), *batch))

    def marks(self, normals: Array) -> Array:
        """From independent standard normals of the same shape."""
        return np.array([law.at(row) for law, row in zip(self.laws, normals, strict=True)]).reshape(normals.shape)

    def rule(self, spacing: float) -> Rule:
        """Marks of shape (len(laws), nodes) and their weights: the product of each law's rule, less its far corners."""
        marks, weights, least = np.empty((0, 1)), np.ones(1), math.exp(-(max(self.reaches, default=0) ** 2) / 2 - 10)
        for law, reach in zip(self.laws, self.reaches, strict=True):
            nodes, own = law.rule(spacing, reach)
            if len(weights) * len(own) > 16 * _BATCH:
                raise InputError(
                    f"{self.name}.law: {len(self.laws)} marks are too many for a mean by quadrature. Use fewer; or "
                    "write any compensator into the drift, and use 'bsde estimate' or stepper = \"branching\"."
                )
            marks = np.vstack([np.repeat(marks, len(own), axis=1), np.tile(nodes, len(weights))])
            weights = np.outer(weights, own).ravel()
            marks, weights = marks[:, weights > least], weights[weights > least]
        return marks, weights / weights.sum()

    def mean_move(self, t: Time, x: Array, rule: Rule) -> Array:
        """E[state - x], of shape (d, *batch)."""
        marks, weights = rule
        x = np.expand_dims(x, tuple(range(1, np.ndim(t) - x.ndim + 2)))
        stride, total = max(_BATCH // np.broadcast(t, x).size, 1), np.zeros(())
        for first in range(0, len(weights), stride):
            moves = self.landing(t, x[:, None], column(marks[:, first : first + stride], x.ndim + 1)) - x[:, None]
            total = total + np.einsum("q,dq...->d...", weights[first : first + stride], moves)
        return total


class CompensatedDrift:
    """The drift as written, less rate·E[state - x] for some kinds of jump. It stands in for the problem's drift."""

    def __init__(self, written: Coefficient, jumps: Sequence[tuple[Jump, Rule]], dimension: int) -> None:
        self.written, self._jumps, self.shape = written, jumps, (dimension,)
        parts = [written, *(part for jump, _ in jumps for part in (jump.rate, jump.state) if part is not None)]
        self.uses = reduce(frozenset.union, (part.uses for part in parts), frozenset("x")) - {"J"}
        self.knots = merged(part.knots for part in parts)

    def __call__(self, t: Time, x: Array, y: Array | None = None, **vectors: Array) -> Array:
        return self.written(t, x, y, **vectors) - sum(
            jump.rate(t, x) * jump.mean_move(t, x, rule) for jump, rule in self._jumps
        )


def read_jumps(reader: Reader, given: Any, drift: Coefficient) -> tuple[tuple[Jump, ...], Coefficient]:
    """The jumps, and the drift between them."""
    tables = [given] if isinstance(given, Mapping) else given
    if isinstance(tables, str) or not isinstance(tables, Sequence):
        raise InputError("jumps: give a list of tables, each with a rate, and a state or a value.")
    t, x = reader.probes()
    with np.errstate(all="ignore"):
        read = (_jump(reader, f"jumps[{index}]", table) for index, table in enumerate(tables))
        jumps = tuple(_with_reaches(jump, t, x) for jump in read if jump is not None)
        rules = [(jump, _converged_rule(jump, t, x)) for jump in jumps if jump.compensated and jump.state]
    for jump in jumps if reader.domain is not None else ():
        jump.rate_at(t, x)
    return jumps, CompensatedDrift(drift, rules, reader.dimension) if rules else drift


def _jump(reader: Reader, name: str, table: Any) -> Jump | None:
    """None for an unknown that a table of rates leaves out."""
    keys = read_keys(name, table, ("rate", "law", "state", "value", "compensated"), _FORM)
    if "rate" not in keys:
        raise InputError(f"{name}.rate: this is missing. Add the jumps per unit of time, as in rate = 0.1.")
    if not keys.keys() & {"state", "value"}:
        raise InputError(f'{name}: it changes nothing. Add a state or a value, as in state = "x*exp(J)".')
    if not isinstance(compensated := keys.get("compensated", False), bool | np.bool_):
        raise InputError(f"{name}.compensated: write true or false.")
    law = keys.get("law")
    if (
        isinstance(law, Mapping)
        and {str(key).lower() for key in law} <= set(map(str.lower, reader.frame.unknowns)) != set()
    ):
        law = reader.own(f"{name}.law", law)
    listed = [] if law is None else law if isinstance(law, list | tuple) else [law]
    if len(listed) > MAX_MARKS:
        raise InputError(f"{name}.law: there are {len(listed):,} marks, and the limit is {MAX_MARKS}.")
    laws = tuple(read_law(f"{name}.law", entry, reader.constant) for entry in listed)
    if (rate := reader.optional(f"{name}.rate", keys["rate"], ("t", "x"))) is None:
        return None
    if not rate.uses and (constant := float(rate(0.0, np.zeros((reader.dimension, 1))).min())) < 0:
        raise InputError(f"{name}.rate: it is {constant:g}, and a rate cannot be negative.")
    marked = reader.with_marks(len(laws), isinstance(law, list | tuple))
    state = marked.optional(f"{name}.state", keys.get("state"), ("t", "x", "J"), rank=1)
    value = marked.optional(f"{name}.value", keys.get("value"), ("t", "x", "y", "J"))
    if not any(part and "J" in part.uses for part in (state, value)):
        if laws and not reader.frame.unknowns:
            reader.warn(f"{name}.law: neither the state nor the value uses its mark. Use J, and name nothing else J.")
        laws = ()
    return Jump(name, rate, laws, state, value, bool(compensated))


def _with_reaches(jump: Jump, t: Array, x: Array) -> Jump:
    """Each mark is followed outwards, while the others rest at their medians."""
    normal, reaches = np.arange(-_MOST_REACH, _MOST_REACH + 0.5, 0.5), []
    for number in range(len(jump.laws)):
        marks = jump.marks(np.outer(np.arange(len(jump.laws)) == number, normal))
        moves = np.abs(jump.landing(t, x[:, None], marks[..., None]) - x[:, None]).max(axis=(0, 2))
        terms = np.where(np.isnan(moves), 0, moves) * np.exp(-(normal**2) / 2)
        needed = np.abs(normal[terms > _NEGLIGIBLE * terms[np.abs(normal) < _LEAST_REACH].max()]).max(initial=0) + 0.5
        if needed > _MOST_REACH or np.isinf(terms[np.abs(normal) <= needed]).any():
            if jump.compensated:
                raise InputError(
                    f"{jump.name}.compensated: the compensator is infinite, since the law's tail is too heavy for "
                    "state - x to have a mean. For x*exp(J), the rate of upward jumps must be well above 1."
                )
            needed = _LEAST_REACH
        reaches.append(max(float(needed), _LEAST_REACH))
    return replace(jump, reaches=tuple(reaches))


def _converged_rule(jump: Jump, t: Array, x: Array) -> Rule:
    """The coarsest whose mean move a finer one confirms."""
    spacing, rule = 1.0, jump.rule(1.0)
    while True:
        finer = jump.rule(spacing := spacing / 2)
        means = np.array([jump.mean_move(t, x, one) for one in (rule, finer)])
        if np.isinf(means).any():
            raise InputError(f"{jump.name}.compensated: the compensator is infinite. Give state - x a finite mean.")
        size = np.abs(means[1]) + np.abs(x)
        if len(finer[1]) > _MOST_NODES or not (np.abs(means[0] - means[1]) > _NEGLIGIBLE * size).any():
            return rule
        rule = finer
