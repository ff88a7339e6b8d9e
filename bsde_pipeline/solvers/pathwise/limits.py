"""Refuse a run that could not end near its budget, or within the machine's memory, before it starts."""

from bsde_pipeline.accuracy.bar import DEFAULT_BUDGET
from bsde_pipeline.arrays import significant
from bsde_pipeline.errors import InputError
from bsde_pipeline.problem.settings import Settings
from bsde_pipeline.steppers.memory import as_bytes, memory_limit

_OVERRUN = 2.0
"""The smallest run may cost this many budgets. A rough value is more use than none."""
_START_UP_SECONDS = 2.0
"""Work that is allowed under any budget, since starting the program takes as long."""


def affordable(seconds: float, settings: Settings) -> bool:
    """Whether a method may start, if its smallest run takes these core-seconds."""
    return seconds <= _OVERRUN * (settings.budget or DEFAULT_BUDGET) + _START_UP_SECONDS


def require_budget(seconds: float, settings: Settings, cause: str, mend: str) -> None:
    if not affordable(seconds, settings):
        raise InputError(
            f"solver.budget: with {cause}, even the roughest estimate takes about {significant(seconds, 2):,g} "
            f"core-seconds, and the budget is {settings.budget or DEFAULT_BUDGET:g}. Raise solver.budget to "
            f"{significant(2 * seconds, 1):g} or more, or {mend}."
        )


def require_memory(values: float, cause: str, mend: str) -> None:
    """`values` is how many numbers are held at once."""
    need, limit = int(8 * values), memory_limit()
    if need > limit:
        raise InputError(
            f"problem: with {cause}, 'estimate' needs about {as_bytes(need)} of memory, and this machine has "
            f"{as_bytes(limit)}. Use a larger machine, or {mend}."
        )
