"""How formulas call each table, from their text, since a table's layout is settled before they are parsed."""

import re
from collections.abc import Container, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from bsde_pipeline.problem.formulas.tokens import normal_name

_TOKEN = re.compile(r"(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)|(?P<name>\w+)|\*\*|\S")
_DEEPEST = 200
"""Levels of brackets and lists. The parser refuses fewer."""


@dataclass
class Call:
    name: str
    arguments: int = 1
    factors: set[float] = field(default_factory=set)
    """The numbers below 1 that multiply its result: 0.01 in (r(t) - q)*x/100."""


@dataclass
class _Bracket:
    call: Call | None = None
    earlier: list[Call] = field(default_factory=list)
    in_term: list[Call] = field(default_factory=list)
    factors: set[float] = field(default_factory=set)

    def end_term(self) -> None:
        for call in self.in_term:
            call.factors |= self.factors
        self.earlier += self.in_term
        self.in_term, self.factors = [], set()


def calls_in(written: Any, names: Container[str], depth: int = 0) -> Iterator[Call]:
    """In a formula, or anywhere in lists and mappings of them."""
    if isinstance(written, str):
        yield from _calls(written, names)
    elif isinstance(written, Mapping | list | tuple) and depth < _DEEPEST:
        for part in written.values() if isinstance(written, Mapping) else written:
            yield from calls_in(part, names, depth + 1)


def _calls(formula: str, names: Container[str]) -> list[Call]:
    brackets, previous = [_Bracket()], ""
    for token in _TOKEN.finditer(formula):
        text, inner = token[0], brackets[-1]
        if text in ("(", "["):
            if len(brackets) > _DEEPEST:
                return []
            brackets.append(_Bracket(Call(previous) if text == "(" and previous in names else None))
        elif text in (")", "]") and len(brackets) > 1:
            brackets.pop().end_term()
            brackets[-1].in_term += [*inner.earlier, *([inner.call] if inner.call else [])]
        elif text in ("+", "-", ",") and previous not in ("*", "/"):
            inner.end_term()
            if text == "," and inner.call:
                inner.call.arguments += 1
        elif token["number"] and previous not in ("**", "^") and (number := float(text)):
            factor = 1 / number if previous == "/" else number
            inner.factors |= {factor} if factor < 1 and len(inner.factors) < _DEEPEST else set()
        previous = normal_name(text) if token["name"] else text
    brackets[0].end_term()
    return brackets[0].earlier
