"""The equation, its formulas and its coefficients."""

from bsde_pipeline.problem.equation import (
    Problem,
    backward,
    box_of,
    definition,
    field_of,
    holds_function,
    on_dates,
    payoff,
    plain,
    without_exact,
)
from bsde_pipeline.problem.reader import Coefficient

__all__ = [
    "Coefficient",
    "Problem",
    "backward",
    "box_of",
    "definition",
    "field_of",
    "holds_function",
    "on_dates",
    "payoff",
    "plain",
    "without_exact",
]
