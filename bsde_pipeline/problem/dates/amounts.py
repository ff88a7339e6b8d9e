"""An event's `amount`, as a function of time: that of the nearest of its dates. So one coefficient serves them all."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.problem.formulas.expression import Node, apply, constant
from bsde_pipeline.problem.formulas.lookup import step
from bsde_pipeline.problem.frame import nearest

NAME = "amount"


class Amounts(NamedTuple):
    times: Array
    """Increasing, in the user's time."""
    values: Array

    def node(self, t: Node) -> Node:
        times = constant(self.times)
        return apply("step", [apply("nearest", [t, times], ()), times, constant(self.values)], ())

    def bound(self, definition: Any) -> Any:
        """A definition whose Python functions get their parameter `amount` from their first, the time."""
        if isinstance(definition, dict):
            return {name: self.bound(entry) for name, entry in definition.items()}
        return _WithAmount(definition, self) if takes_amount(definition) else definition


def takes_amount(definition: Any) -> bool:
    """Whether it is a Python function with that parameter, or a table of unknowns that holds one."""
    if isinstance(definition, dict):
        return any(map(takes_amount, definition.values()))
    try:
        return NAME in inspect.signature(definition).parameters
    except (TypeError, ValueError):
        return False


class _WithAmount:
    def __init__(self, function: Callable[..., Any], amounts: Amounts) -> None:
        self._function, self._amounts, self._whole = function, amounts, inspect.signature(function)
        self.__signature__ = self._whole.replace(
            parameters=[parameter for name, parameter in self._whole.parameters.items() if name != NAME]
        )

    def __call__(self, *positional: Any, **keywords: Any) -> Any:
        (times, values), given = self._amounts, self.__signature__.bind(*positional, **keywords)
        given.apply_defaults()
        call = self._whole.bind_partial()
        call.arguments.update(given.arguments, amount=step(nearest(np.asarray(positional[0]), times), times, values))
        return self._function(*call.args, **call.kwargs)
