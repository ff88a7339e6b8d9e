"""The equation, its formulas and its coefficients."""

from bsde_pipeline.problem.equation import (
    Problem,
    as_written,
    backward,
    box_of,
    definition,
    field_of,
    holds_function,
    lasting,
    on_dates,
    payoff,
    plain,
    without_exact,
)
from bsde_pipeline.problem.reader import Coefficient

__all__ = [
    "Coefficient",
    "Problem",
    "as_written",
    "backward",
    "box_of",
    "definition",
    "field_of",
    "holds_function",
    "lasting",
    "on_dates",
    "payoff",
    "plain",
    "without_exact",
]
