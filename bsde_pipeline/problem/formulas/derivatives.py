"""Reverse-mode derivatives of a formula's graph: a whole gradient costs about as much as one more evaluation."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array, column
from bsde_pipeline.problem.formulas.expression import Formula
from bsde_pipeline.problem.formulas.operations import COMPARISONS, OPERATIONS, REDUCTIONS, matrix_times

_FLAT = {*COMPARISONS, "&", "|", "sign", "floor", "ceil", "heaviside", "step"}
_ROUGH = {*_FLAT, "max", "min", "maximum", "minimum", "clip", "abs", "where", "lookup", "mod"}
_LINEAR = {"+", "-", "negative", "sum", "mean", "index", "stack"}
_NUDGE = 1e-6

# Each rule takes the result's adjoint, the result and the arguments, and gives the adjoint of one argument.
_RULES: dict[str, tuple[Callable[..., Any], ...]] = {
    "+": (lambda w, r, a, b: w, lambda w, r, a, b: w),
    "-": (lambda w, r, a, b: w, lambda w, r, a, b: -w),
    "*": (lambda w, r, a, b: w * b, lambda w, r, a, b: w * a),
    "/": (lambda w, r, a, b: w / b, lambda w, r, a, b: -w * r / b),
    "power": (lambda w, r, a, b: w * b * a ** (b - 1), lambda w, r, a, b: w * r * np.log(a)),
    "maximum": (lambda w, r, a, b: w * (a >= b), lambda w, r, a, b: w * (a < b)),
    "minimum": (lambda w, r, a, b: w * (a <= b), lambda w, r, a, b: w * (a > b)),
    "clip": (
        lambda w, r, a, low, high: w * (r == a),
        lambda w, r, a, low, high: w * (a < low),
        lambda w, r, a, low, high: w * (a > high),
    ),
    "where": (
        lambda w, r, test, a, b: 0 * w,
        lambda w, r, test, a, b: w * (test != 0),
        lambda w, r, test, a, b: w * (test == 0),
    ),
    "negative": (lambda w, r, a: -w,),
    "square": (lambda w, r, a: 2 * w * a,),
    "abs": (lambda w, r, a: w * np.sign(a),),
    "exp": (lambda w, r, a: w * r,),
    "log": (lambda w, r, a: w / a,),
    "sqrt": (lambda w, r, a: w / (2 * r),),
    "sin": (lambda w, r, a: w * np.cos(a),),
    "cos": (lambda w, r, a: -w * np.sin(a),),
    "tanh": (lambda w, r, a: w * (1 - r * r),),
    "sum": (lambda w, r, a: w,),
    "mean": (lambda w, r, a: w / len(a),),
    "prod": (lambda w, r, a: w * r / a,),
    "max": (lambda w, r, a: _shared(w, a == r),),
    "min": (lambda w, r, a: _shared(w, a == r),),
}


def _shared(adjoint: Array, tied: Array) -> Array:
    return tied * (adjoint / tied.sum(axis=0))


class Instruction(NamedTuple):
    """One operation on earlier steps, a variable or a constant."""

    operation: str
    constant: Array | None
    rank: int
    inputs: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Graph:
    """A formula's steps in running order, for a flat batch: numbers have shape (n,), and vectors (d, n)."""

    steps: tuple[Instruction, ...]

    @classmethod
    def of(cls, formula: Formula) -> "Graph":
        return cls(
            tuple(Instruction(name, value, rank, tuple(used)) for name, value, rank, used, _ in formula._program)
        )

    @cached_property
    def uses(self) -> list[frozenset[str]]:
        """The variables that each step depends on."""
        found: list[frozenset[str]] = []
        for step in self.steps:
            own = {step.operation} if step.constant is None and not step.inputs else set()
            found.append(frozenset(own.union(*(found[slot] for slot in step.inputs))))
        return found

    @property
    def is_smooth(self) -> bool:
        """Whether it has no operation that can make a kink or a discontinuity."""
        return _ROUGH.isdisjoint(step.operation for step in self.steps)

    def is_linear(self, variables: Collection[str]) -> bool:
        """Whether the formula is, by its form, a linear function of these variables plus a term without them."""
        for name, _, _, inputs in self.steps:
            varying = [position for position, slot in enumerate(inputs) if not self.uses[slot].isdisjoint(variables)]
            allowed = name in _LINEAR or (name in ("*", "@") and len(varying) == 1) or (name == "/" and varying == [0])
            if varying and not allowed and not (name == "where" and 0 not in varying):
                return False
        return True

    def up_to(self, root: int) -> "Graph":
        """The part that one step needs."""
        needed = {root}
        for slot in range(root, -1, -1):
            needed.update(self.steps[slot].inputs if slot in needed else ())
        place = {slot: index for index, slot in enumerate(sorted(needed))}
        steps = (self.steps[slot] for slot in place)
        return Graph(tuple(step._replace(inputs=tuple(place[slot] for slot in step.inputs)) for step in steps))

    def forward(
        self, variables: Mapping[str, Any], operations: Mapping[str, Any] = OPERATIONS, known: Sequence[Any] = ()
    ) -> list[Any]:
        """The value of every step. The last is the formula's. `known` holds None for each step that must be done."""
        values: list[Any] = []
        for slot, (name, constant, rank, inputs) in enumerate(self.steps):
            if known and known[slot] is not None:
                values.append(known[slot])
            elif constant is not None:
                values.append(column(constant, rank + 1) if rank else constant)
            elif name == "stack":
                values.append(column(np.stack(np.broadcast_arrays(*(values[slot] for slot in inputs))), rank + 1))
            else:
                values.append(operations[name](*(values[slot] for slot in inputs)) if inputs else variables[name])
        return values

    def backward(self, values: list[Any], seed: Any, wanted: Collection[str]) -> dict[str, Array]:
        """The derivatives of seed·formula by those of the wanted variables that it depends on.

        They broadcast to their variables' shapes. At a kink they are those of one side.
        """
        adjoints, found = {len(values) - 1: seed}, {}
        for slot in reversed(range(len(values))):
            if slot not in adjoints:
                continue
            step, adjoint = self.steps[slot], adjoints.pop(slot)
            if not step.inputs and step.operation in wanted:
                found[step.operation] = adjoint
            arguments = [values[slot] for slot in step.inputs]
            for position, source in enumerate(step.inputs):
                if step.operation in _FLAT or self.uses[source].isdisjoint(wanted):
                    continue
                part = _pull_back(step, position, adjoint, values[slot], arguments)
                if step.rank > self.steps[source].rank and step.operation != "stack":
                    whole = np.broadcast_to(part, np.broadcast_shapes(np.shape(part), values[slot].shape))
                    part = whole.sum(axis=tuple(range(step.rank - self.steps[source].rank)))
                adjoints[source] = adjoints[source] + part if source in adjoints else part
        return found


def _pull_back(step: Instruction, position: int, adjoint: Any, result: Any, arguments: list[Any]) -> Any:
    name = step.operation
    if name in _RULES:
        return _RULES[name][position](adjoint, result, *arguments)
    if name in ("stack", "index", "@"):
        adjoint = np.broadcast_to(adjoint, np.broadcast_shapes(np.shape(adjoint), np.shape(result)))
    if name == "stack":
        return adjoint[position]
    if name == "index":
        whole = np.zeros((len(arguments[0]), *adjoint.shape))
        whole[int(arguments[1])] = adjoint
        return whole
    if name == "@":
        matrix, vector = arguments
        return matrix_times(matrix.swapaxes(0, 1), adjoint) if position else adjoint[:, None] * vector
    assert name not in REDUCTIONS
    # What is left acts entry by entry, so one difference serves all entries.
    nudge = _NUDGE * (np.abs(arguments[position]) + _NUDGE)
    up, down = (
        OPERATIONS[name](*arguments[:position], arguments[position] + way * nudge, *arguments[position + 1 :])
        for way in (1, -1)
    )
    return adjoint * (up - down) / (2 * nudge)
