"""Parse formulas, and the parameters that they name, into expression graphs. No text is ever run as code."""

import datetime
import math
import numbers
from collections.abc import Mapping
from functools import reduce

import numpy as np

from bsde_pipeline.errors import InputError, printable, shorten, suggest
from bsde_pipeline.problem.dates.spelling import read_tenor
from bsde_pipeline.problem.formulas.calls import BUILT_IN, built_in
from bsde_pipeline.problem.formulas.expression import (
    Node,
    apply,
    constant,
    describe,
    elementwise,
    single,
    stack,
    variable,
)
from bsde_pipeline.problem.formulas.instants import blind_to_rounding
from bsde_pipeline.problem.formulas.interpolation import interpolated
from bsde_pipeline.problem.formulas.lookup import pack
from bsde_pipeline.problem.formulas.operations import ALIASES, COMPARISONS
from bsde_pipeline.problem.formulas.tokens import DATES_STAND_ALONE, FormulaError, Token, normal_name, tokenize
from bsde_pipeline.problem.frame import Frame
from bsde_pipeline.problem.tables.table import Table
from bsde_pipeline.problem.unknowns import kind_of, variables_by_name

MAX_DEPTH = 100

_RESERVED = ("t", "T", "d", "x", "y", "z", "pi")
_BINDING = {"|": 1, "&": 2, **dict.fromkeys(COMPARISONS, 3), "+": 4, "-": 4, "*": 5, "/": 5, "@": 5, "**": 7}
_SIGN_BINDING = 6


class Scope:
    """The names that a problem's formulas may use."""

    def __init__(self, parameters: Mapping[str, object], tables: Mapping[str, Table] | None = None) -> None:
        self.names: dict[str, Node] = {"t": variable("t"), "y": variable("y"), "pi": constant(math.pi)}
        self.parameters: dict[str, object] = {}
        self.coordinates: tuple[str, ...] = ()
        self.depth = 0
        self.used: set[str] = set()
        self.guessed: dict[str, str] = {}
        """Names that nobody defined, with the name in another case that each was read as."""
        self.doubts: list[str] = []
        self._open: list[str] = []
        for key, value in parameters.items():
            name = normal_name(str(key))
            if name in _RESERVED:
                raise InputError(f"parameters.{name}: the name '{name}' is reserved. Choose another.")
            if not name.isidentifier() or name in self.parameters:
                raise InputError(f"parameters: '{shorten(name)}' needs a name of its own, in letters, digits and '_'.")
            self.parameters[name] = value
        if "e" not in self.parameters:
            self.names["e"] = constant(math.e)
        self.tables = tables or {}
        self.table_calls: list[tuple[str, list[Node]]] = []
        self._packed = {name: constant(pack(table.axes, table.values)) for name, table in self.tables.items()}
        for name in self.tables:
            if name in (*_RESERVED, *self.parameters, *BUILT_IN, *ALIASES):
                raise InputError(f"tables.{name}: a parameter or a built-in has the name '{name}'. Choose another.")

    def call_table(self, name: str, arguments: list[Node]) -> Node:
        if len(arguments) != (count := len(self.tables[name].axes)):
            raise FormulaError(
                f"The table '{name}' takes {count} argument(s), not {len(arguments)}. Its file has a column for each "
                "and then the value, or is a matrix of two with an empty corner cell."
            )
        self.table_calls.append((name, arguments))
        return interpolated(self.tables[name], self._packed[name], arguments)

    def define_space(self, dimension: int, frame: Frame) -> None:
        self.names |= {"d": constant(dimension)} | ({} if frame.steady else {"T": constant(frame.horizon)})
        # A parameter hides a newer built-in name, in any case, since old files may spell it either way.
        hidden = "grad" in map(str.lower, self.parameters)
        self.names |= {name: variable(name, (dimension,)) for name in ("x", "z", *(() if hidden else ("grad",)))}
        self.names |= {name: _index(self.names["x"], constant(axis)) for axis, name in enumerate(frame.names)}
        self.coordinates = frame.names

    def define_unknowns(self, unknowns: tuple[str, ...], own: int) -> None:
        """For the formulas of one of a system's."""
        for name, key in variables_by_name(unknowns, own).items():
            if key == "y":
                self.names[name] = self.names["y"]
            elif kind_of(key) == "y":
                self.names[name] = single(variable(key, (1,)))
            elif name not in (*self.parameters, *self.coordinates):
                self.names[name] = variable(key, self.names["z"].shape)

    def define_marks(self, count: int, listed: bool) -> None:
        """J is a vector if its laws were `listed`."""
        if count and "J" not in (*self.parameters, *self.names):
            self.names["J"] = variable("J", (count,)) if listed else single(variable("J", (1,)))

    def define_controls(self, keys: Mapping[str, str]) -> None:
        self.names |= {name: single(variable(key, (1,))) for name, key in keys.items()}

    def settled(self, node: Node) -> Node:
        """With any break in time blind to rounding."""
        return blind_to_rounding(node, float(np.asarray(self.names["T"].value))) if "T" in self.names else node

    def reverse_time(self, frame: Frame) -> None:
        """From now on t is the horizon less the time that a formula is called with, or the date nearest to that."""
        t = elementwise("-", constant(frame.horizon), variable("t"))
        self.names["t"] = apply("nearest", [t, constant(np.array(frame.dates))], ()) if frame.dates else t

    def parse(self, field: str, value: object) -> Node:
        """The graph of a number, a formula or a list of them."""
        try:
            return self._parse(field, value)
        except FormulaError as error:
            where = _point_at(value, error.position) if isinstance(value, str) else ""
            raise InputError(f"{field}: {error}{where}") from None

    def _parse(self, field: str, value: object) -> Node:
        if isinstance(value, str):
            return _Parser(self, value).whole()
        if isinstance(value, np.ndarray) and value.dtype.kind in "fiu":
            return constant(value)
        if isinstance(value, numbers.Real) and not isinstance(value, bool):
            return constant(math.inf if isinstance(value, int) and abs(value) > 1e308 else float(value))
        if isinstance(value, datetime.date | np.datetime64):
            raise FormulaError(DATES_STAND_ALONE)
        if not isinstance(value, list | tuple):
            raise FormulaError(f"Expected a number, a formula or a list of them, not {shorten(repr(value))}.")
        self.descend()
        node = stack([self.parse(f"{field}[{index}]", entry) for index, entry in enumerate(value)])
        self.depth -= 1
        return node

    def descend(self) -> None:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise FormulaError(f"Brackets and parameters are nested too deep: the limit is {MAX_DEPTH} levels.")

    def look_up(self, name: str) -> Node:
        self.used.add(name)
        if name in self.names:
            return self.names[name]
        if name in self._open:
            circle = " -> ".join([*self._open[self._open.index(name) :], name])
            raise FormulaError(f"These parameters are defined in a circle: {circle}. Give one of them a value.")
        if name in self.parameters:
            self._open.append(name)
            self.names[name] = self.parse(f"parameters.{name}", self.parameters[name])
            self._open.pop()
            return self.names[name]
        if name == "T" and "x" in self.names:
            raise FormulaError("'T' is the horizon, which is infinite. Remove it, or give a finite horizon.")
        if name in _RESERVED:
            raise FormulaError(f"'{name}' is not known yet at this point. Use a constant.")
        if name in self.tables:
            raise FormulaError(f"'{name}' is a table. Call it with its argument(s), as in {name}(t).")
        known = {*self.names, *self.parameters}
        other_case = [word for word in known if word.lower() == name.lower()]
        if len(other_case) == 1 and other_case[0] not in self._open:
            self.guessed[name] = other_case[0]
            return self.look_up(other_case[0])
        if name == "J":
            raise FormulaError("Unknown name 'J'. It is the mark in the state and the value of jumps that have a law.")
        if name == "amount":
            raise FormulaError("Unknown name 'amount'. An event has it if it lists amounts, one for each date.")
        if name == "u":
            raise FormulaError("Unknown name 'u'. In the driver, the solution u is written y.")
        if name in BUILT_IN:
            raise FormulaError(f"'{name}' is a function. Write {name}(...).")
        if name[0] == "x" and name[1:].lstrip("_").isdigit() and not self.coordinates:
            raise FormulaError(f"Unknown name '{name}'. Coordinates are written x[0], x[1], ..., counting from 0.")
        mend = "" if self.coordinates else f', or name the axes, as in coordinates = ["{shorten(name, 20)}"]'
        raise FormulaError(
            f"Unknown name '{shorten(name)}'. {suggest(name, known)} Define others under [parameters]{mend}."
        )


def _point_at(text: str, position: int) -> str:
    start = max(0, position - 50)
    shown = printable(text[start : position + 25])
    return f"\n  at column {position + 1}:\n    {shown}\n    {' ' * (position - start)}^"


class _Parser:
    """Precedence climbing over one formula's tokens, with Python's precedence."""

    def __init__(self, scope: Scope, text: str) -> None:
        self.scope = scope
        self.tokens = tokenize(text)
        self.next = 0
        self.blame = self.tokens[0]

    def whole(self) -> Node:
        try:
            node = self.expression()
            self.expect("")
        except FormulaError as error:
            raise FormulaError(str(error), self.blame.position) from None
        return node

    def peek(self) -> str:
        return self.tokens[self.next].text

    def take(self) -> Token:
        self.blame = self.tokens[self.next]
        self.next += 1
        return self.blame

    def expect(self, closing: str) -> None:
        before, token = self.tokens[self.next - 1], self.take()
        if token.text == closing:
            return
        after = self.tokens[min(self.next, len(self.tokens) - 1)]
        if token.text == "," and before.kind == after.kind == "number":
            raise FormulaError(f"A decimal comma? Use a point, {before.text}.{after.text}, and no thousands separator.")
        if token.text in ("if", "else", "for"):
            raise FormulaError(f"'{token.text}' is not allowed. Choose with where(condition, a, b).")
        if token.kind in ("name", "number") or token.text == "(":
            mend = " A tenor must stand alone, as a time or a parameter." * bool(read_tenor(before.text + token.text))
            raise FormulaError(f"An operator is missing. For a product, write {before.text}*{token.text}.{mend}")
        if token.kind == "end":
            raise FormulaError(f"A bracket is left open. Add '{closing}'.")
        raise FormulaError(f"Unexpected '{token.text}'. Check the brackets and commas.")

    def expression(self, weakest: int = 1) -> Node:
        self.scope.descend()
        left = self.operand()
        compared: Node | None = None
        while _BINDING.get(self.peek(), 0) >= weakest:
            token = self.take()
            sign = token.text
            right = self.expression(_SIGN_BINDING if sign == "**" else _BINDING[sign] + 1)
            self.blame = token
            if sign in COMPARISONS and compared is not None:  # a < b < c
                left = elementwise("&", left, self.scope.settled(elementwise(sign, compared, right)))
            elif sign == "@":
                left = _product(left, right)
            else:
                left = self.scope.settled(elementwise("power" if sign == "**" else sign, left, right))
            compared = right if sign in COMPARISONS else None
        self.scope.depth -= 1
        return left

    def operand(self) -> Node:
        token = self.take()
        if token.text in ("-", "+"):
            node = self.expression(_SIGN_BINDING)
            return elementwise("negative", node) if token.text == "-" else node
        if token.kind == "number":
            node = constant(float(token.text))
        elif token.kind == "name":
            node = self.call(token) if self.peek() == "(" else self.scope.look_up(token.text)
        elif token.text == "(":
            node = self.expression()
            self.expect(")")
        elif token.text == "[":
            node = stack(self.listed("]"))
        else:
            found = f"'{token.text}'" if token.text else "the end"
            raise FormulaError(f"Expected a number, a name or a bracket, but found {found}.")
        while self.peek() == "[":
            bracket = self.take()
            positions = self.listed("]")
            self.blame = bracket
            if node is self.scope.names["y"]:
                raise FormulaError("'y' has no components. Systems name their unknowns, as in unknowns = ['a', 'b'].")
            node = reduce(_index, positions, node)
        return node

    def listed(self, closing: str) -> list[Node]:
        entries = [self.expression()]
        while self.peek() == ",":
            self.take()
            entries.append(self.expression())
        self.expect(closing)
        return entries

    def call(self, token: Token) -> Node:
        scope, text = self.scope, token.text
        name = ALIASES.get(text.lower(), text.lower())
        if name not in BUILT_IN and text not in scope.tables:
            if text in scope.names or text in scope.parameters:
                raise FormulaError(f"'{text}' is not a function. For a product, write {text}*(...).")
            raise FormulaError(f"Unknown function '{shorten(text)}'. {suggest(text, [*BUILT_IN, *scope.tables])}")
        self.take()
        arguments = self.listed(")")
        self.blame = token
        if text in scope.tables:
            return scope.call_table(text, arguments)
        node = built_in(name, arguments, "d" in scope.names and scope.names["d"].value == 1)
        if node is arguments[0] and "y" in map(kind_of, node.uses) and not node.uses & {"z", "grad"}:
            scope.doubts.append(
                f"{name}(...) runs over the coordinates of a vector, not over space. Here it is given a number that "
                "depends on the solution, and returns that unchanged. Integrals of the solution over space are not "
                f"supported; otherwise remove {name}."
            )
        return scope.settled(node)


def _index(vector: Node, position: Node) -> Node:
    if not vector.shape:
        raise FormulaError("Only a vector can be indexed. To group, use round brackets.")
    index, size = single(position).value, vector.shape[0]
    if index is None or index.ndim or index != round(float(index)):
        raise FormulaError("An index must be a constant whole number, as in x[0].")
    if not -size <= index < size:
        raise FormulaError(
            f"Index {float(index):g} is out of range for {describe(vector.shape)}. "
            f"Counting starts at 0, so the last is [{size - 1}]; for x, that is x[d-1]."
        )
    return apply("index", [vector, constant(index % size)], vector.shape[1:])


def _product(left: Node, right: Node) -> Node:
    if len(right.shape) != 1 or left.shape[-1:] != right.shape:
        raise FormulaError(f"'@' cannot multiply {describe(left.shape)} by {describe(right.shape)}. Write A @ x.")
    if len(left.shape) == 1:
        return apply("sum", [elementwise("*", left, right)], ())
    return apply("@", [left, right], left.shape[:1])
