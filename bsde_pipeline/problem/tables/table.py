"""Values on a full grid of knots."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.errors import InputError

MAX_VALUES = 100_000
"""In all of a problem's tables. Every task carries them, and a store rewrites them with every step."""
MAX_ARGUMENTS = 4


class Table(NamedTuple):
    axes: tuple[Array, ...]
    """The increasing knots of each argument."""
    values: Array


def too_large(where: str) -> InputError:
    return InputError(
        f"{where}: this is too large. A problem's tables may hold {MAX_VALUES:,} values. Use fewer knots."
    )


def checked_table(where: str, axes: Sequence[Any], values: Any) -> Table:
    """From knots in any order."""
    if isinstance(values, np.ndarray) and values.size > MAX_VALUES:
        raise too_large(where)
    *knots, table = (_numbers(where, row) for row in (*axes, values))
    if not 1 <= len(knots) <= MAX_ARGUMENTS:
        raise InputError(f"{where}: a table takes from 1 to {MAX_ARGUMENTS} arguments, not {len(knots)}.")
    if [row.shape for row in knots] != [(size,) for size in table.shape] or not table.size:
        raise InputError(f"{where}: give a list of knots for each argument, and one value for each combination.")
    for number, row in enumerate(knots, 1):
        if not np.isfinite(row).all() or len(np.unique(row)) < len(row):
            raise InputError(f"{where}: argument {number} has a knot that is missing or stands twice. Remove it.")
    for gap in np.argwhere(~np.isfinite(table)):
        at = ", ".join(f"{row[index]:g}" for row, index in zip(knots, gap, strict=True))
        raise InputError(f"{where}: there is a gap at ({at}). Fill it, or drop one of those knots.")
    # Adding 0 turns -0 into 0, so that equal tables have equal bytes.
    return Table(tuple(np.sort(row) + 0.0 for row in knots), table[np.ix_(*map(np.argsort, knots))] + 0.0)


def _numbers(where: str, given: Any) -> Array:
    try:
        if (array := np.asarray(given)).dtype.kind in "fiu":
            return array.astype(float)
    except ValueError:  # Its rows differ in length.
        pass
    raise InputError(f"{where}: knots and values must be arrays of real numbers. Give dates in the horizon's unit.")
