"""Names for the coordinates, which must serve in formulas, in boundary keys, and as arrays of a store."""

import re
from collections.abc import Collection
from typing import Any

from bsde_pipeline.errors import InputError, printable, shorten
from bsde_pipeline.names import ARRAYS, AXIS_NAME, DIMENSIONS

IN_FORMULAS = {
    "t": "time",
    "T": "the horizon",
    "d": "the dimension",
    "y": "the solution",
    "z": "σᵀ∇u",
    "grad": "∇u",
    "pi": "π",
}
_COLUMNS = re.compile(r"(z|gradient|hessian)[\d_]*|time_derivative|all|.*_(low|high|error)")
"""Columns of a CSV file, and keys of a boundary."""


def read_coordinates(
    given: Any, taken: Collection[str], system: bool, field: str = "coordinates", arrays: Collection[str] = ()
) -> tuple[str, ...]:
    """`taken` holds the names that formulas have already, and `arrays` further ones that the dataset has."""
    listed = given.split(",") if isinstance(given, str) else given
    if not isinstance(listed, list | tuple) or not listed or not all(isinstance(name, str) for name in listed):
        raise InputError('coordinates: give a list of names, as in coordinates = ["S", "v"].')
    names, seen = tuple(name.strip() for name in listed), set(map(str.lower, arrays))
    for name in names:
        shown, folded = printable(shorten(name)), name.lower()  # Many file systems do not tell S from s.
        if not AXIS_NAME.fullmatch(name):
            reason = "must start with a letter, and have up to 64 of a to z, A to Z, digits and '_'"
        elif name in IN_FORMULAS:
            reason = f"means {IN_FORMULAS[name]} in formulas"
        elif folded in (*ARRAYS, *DIMENSIONS) or _COLUMNS.fullmatch(folded) or (system and folded == "unknown"):
            reason = "is a name that results or boundary keys use already"
        elif name in taken:
            reason = "is also a parameter or a table" + ", or has another meaning" * bool(arrays)
        elif folded in seen:
            reason = "stands twice, if case is ignored"
        else:
            seen.add(folded)
            continue
        others = "a or rate" if arrays else "x1, x2, or X and Y"
        raise InputError(f"{field}: '{shown}' {reason}. Choose another name, such as {others}.")
    return names
