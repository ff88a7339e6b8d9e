"""The unknowns of a system: their names, the tables that give each its own coefficient, and how one reads another.

A coefficient of one unknown gets the others as keyword arguments, each with one leading axis: `y_2` of length 1 for the
value of unknown 2, and `z_2` and `grad_2` of length d.
"""

import re
from collections.abc import Collection, Mapping
from functools import cache
from typing import Any

from bsde_pipeline.errors import InputError, printable, shorten, suggest
from bsde_pipeline.names import AXIS_NAME
from bsde_pipeline.problem.coordinates import IN_FORMULAS

MAX_UNKNOWNS = 64
"""A stiff coupling costs the cube of their number at each point."""
KINDS = ("y", "z", "grad")

_KEY = re.compile(r"(y|z|grad)_(\d+)")
_MEANINGS = {**IN_FORMULAS, "x": "the state"}


def read_unknowns(given: Any, taken: Collection[str]) -> tuple[str, ...]:
    """`taken` holds the names of the coordinates, the parameters and the tables."""
    listed = given.split(",") if isinstance(given, str) else given
    if not isinstance(listed, list | tuple) or not listed or not all(isinstance(name, str) for name in listed):
        raise InputError('unknowns: give a list of names, as in unknowns = ["S", "I"].')
    if len(listed) > MAX_UNKNOWNS:
        raise InputError(f"unknowns: there are {len(listed):,}, and the limit is {MAX_UNKNOWNS}.")
    names = tuple(name.strip() for name in listed)
    for number, name in enumerate(names):
        if not AXIS_NAME.fullmatch(name):
            reason = "must start with a letter, and have up to 64 of a to z, A to Z, digits and '_'"
        elif name in _MEANINGS:
            reason = f"means {_MEANINGS[name]} in formulas"
        elif name in taken:
            reason = "is also a coordinate, a parameter or a table"
        elif name.lower() in map(str.lower, names[:number]):
            reason = "stands twice, if case is ignored"
        elif name.lower() == "function" or any(name in (f"z_{other}", f"grad_{other}") for other in names):
            reason = "has another meaning already"
        else:
            continue
        raise InputError(f"unknowns: '{printable(shorten(name))}' {reason}. Choose another name.")
    return names


def entries(field: str, table: Mapping[Any, Any], unknowns: tuple[str, ...]) -> list[Any]:
    """What a table gives each unknown, or None. Its keys may be in any case."""
    if not unknowns:
        raise InputError(
            f'{field}: a table gives each unknown of a system its own. Name them, as in unknowns = ["a", "b"].'
        )
    places, found = {name.lower(): number for number, name in enumerate(unknowns)}, dict[int, Any]()
    for name, value in table.items():
        if (number := places.get(str(name).strip().lower())) is None:
            mend = suggest(str(name), unknowns)
            raise InputError(f"{field}: '{printable(shorten(str(name)))}' is not an unknown. {mend}")
        if found.setdefault(number, value) is not value:
            raise InputError(f"{field}: '{unknowns[number]}' stands twice, in two spellings. Keep one.")
    return [found.get(number) for number in range(len(unknowns))]


def variables_by_name(unknowns: tuple[str, ...], own: int) -> dict[str, str]:
    """For the coefficients of one unknown: the variable behind each name that a user may write, such as z_S."""
    return {
        name if kind == "y" else f"{kind}_{name}": kind if number == own else f"{kind}_{number}"
        for number, name in enumerate(unknowns)
        for kind in KINDS
    }


def kind_of(variable: str) -> str:
    """z for z_2. Any other variable is its own kind."""
    return variable.partition("_")[0]


@cache
def others_read(uses: frozenset[str]) -> dict[str, tuple[str, int]]:
    """The kind and the unknown of each variable that belongs to another unknown."""
    found = (match for variable in sorted(uses) if (match := _KEY.fullmatch(variable)))
    return {match[0]: (match[1], int(match[2])) for match in found}
