"""The equation, its formulas and its coefficients."""

from bsde_pipeline.problem.equation import (
    Coefficient,
    Problem,
    box_of,
    definition,
    field_of,
    payoff,
    plain,
    without_exact,
)

__all__ = ["Coefficient", "Problem", "box_of", "definition", "field_of", "payoff", "plain", "without_exact"]
