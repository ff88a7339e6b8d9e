"""The inputs that a sweep runs over, and the problem and the settings of each of its members."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from pydantic import BaseModel

from bsde_pipeline.arrays import Array
from bsde_pipeline.errors import InputError, printable, shorten, suggest
from bsde_pipeline.names import SWEEP_ARRAYS, SWEPT_NAME
from bsde_pipeline.problem import Problem
from bsde_pipeline.problem.bumps import is_used, parameter_names, varied
from bsde_pipeline.problem.dates.spelling import as_text
from bsde_pipeline.problem.formulas.tokens import normal_name
from bsde_pipeline.problem.settings import Settings

PARAMETERS, SOLVER, PROBLEM = "parameters", "solver", "problem"
MOST_MEMBERS = 10_000_000
_PROBLEM_KEYS = ("horizon", "correlation", "dimension")
_NOT_SWEPT = ("times", "sensitivities", "chosen")


class Swept(NamedTuple):
    """One dimension of a sweep."""

    name: str
    """As the user wrote it."""
    table: str
    key: str
    values: tuple[Any, ...]

    @property
    def coordinate(self) -> Array:
        """Numbers if all are, and else text."""
        numeric = all(isinstance(value, int | float) for value in self.values)
        return np.array(self.values, dtype=float) if numeric else np.array([*map(str, self.values)])


def axes_of(over: Any, problem: Problem) -> list[Swept]:
    if not isinstance(over, Mapping) or not over:
        raise InputError('over: give the values of one name or more, as in over={"K": [90, 100]} or --over K=90,100.')
    axes = [_axis(str(name).strip(), values, problem) for name, values in over.items()]
    for number, axis in enumerate(axes):
        if any(other[1:3] == axis[1:3] for other in axes[:number]):
            raise InputError(f"over: '{axis.name}' stands twice. Give all its values at once.")
    if (count := math.prod(len(axis.values) for axis in axes)) > MOST_MEMBERS:
        raise InputError(f"over: these are {count:,} combinations, and the limit is {MOST_MEMBERS:,}. Split the sweep.")
    return axes


def _axis(name: str, given: Any, problem: Problem) -> Swept:
    table, key = _meaning(name, problem)
    if not SWEPT_NAME.fullmatch(name) or name in (*SWEEP_ARRAYS, "point", "component", "other_component"):
        raise InputError(printable(f"over: '{shorten(name)}' cannot name a dimension. Write it as {table}.{key}."))
    given = as_text(given)
    listed = list(given) if isinstance(given, Iterable) and not isinstance(given, str | Mapping) else [given]
    values = tuple(np.asarray(value).tolist() if hasattr(value, "dtype") else value for value in listed)
    axis = Swept(name, table, key, values)
    if not values or not all(map(_is_plain, values)):
        raise InputError(f"over: give '{name}' a list of finite numbers, dates, words or formulas.")
    if len(np.unique(axis.coordinate)) < len(values):
        raise InputError(f"over: a value of '{name}' stands twice. Remove one.")
    return axis


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return isinstance(value, str) or (isinstance(value, int | float) and abs(value) < 1e300)


def _meaning(name: str, problem: Problem) -> tuple[str, str]:
    """The table and the key. A parameter hides a setting of its name."""
    known = {
        PARAMETERS: parameter_names(problem),
        SOLVER: {key: key for key in _setting_keys()},
        PROBLEM: {key: key for key in _PROBLEM_KEYS},
    }
    named = re.fullmatch(rf"({'|'.join(known)})\.(.*)", name)
    tables, key = ([named[1]], named[2]) if named else ([*known], name)
    for table in tables:
        if (found := known[table].get(normal_name(key) if table == PARAMETERS else key.lower())) is not None:
            return table, found
    mend = suggest(key, [one for table in tables for one in known[table]])
    raise InputError(printable(f"over: '{shorten(name)}' is neither a parameter nor a setting. {mend}"))


def _setting_keys() -> list[str]:
    keys = []
    for name, value in Settings():
        keys += [f"{name}.{key}" for key, _ in value] if isinstance(value, BaseModel) else [name]
    return [key for key in keys if key not in _NOT_SWEPT]


def require_effect(axes: Sequence[Swept], problem: Problem) -> None:
    """Refuse a parameter that the equation does not use, since all its members would agree."""
    for axis in axes:
        if axis.table == PARAMETERS and not is_used(problem, axis.key):
            raise InputError(
                f"over: no formula of the equation uses '{axis.key}'. A Python function sees no parameters, so write "
                "that coefficient as a formula."
            )


def values_of(axes: Sequence[Swept], number: int) -> list[Any]:
    """Members are counted with the last name changing fastest."""
    index = np.unravel_index(number, [len(axis.values) for axis in axes])
    return [axis.values[at] for axis, at in zip(axes, index, strict=True)]


def member(axes: Sequence[Swept], number: int, problem: Problem, settings: Settings) -> tuple[Problem, Settings]:
    changes: dict[str, dict[str, Any]] = {PARAMETERS: {}, SOLVER: {}, PROBLEM: {}}
    for axis, value in zip(axes, values_of(axes, number), strict=True):
        section, dot, key = axis.key.partition(".")
        if dot:
            changes[axis.table].setdefault(section, {})[key] = value
        else:
            changes[axis.table][axis.key] = value
    if changes[PARAMETERS] or changes[PROBLEM]:
        problem = varied(problem, parameters=changes[PARAMETERS], **changes[PROBLEM])
    return problem, settings.replace(**changes[SOLVER]) if changes[SOLVER] else settings
