"""What the form of an equation's terms says about how to discretise them."""

from bsde_pipeline.problem import Coefficient, Problem, as_written
from bsde_pipeline.problem.conditions import DIRICHLET
from bsde_pipeline.problem.formulas.derivatives import Graph
from bsde_pipeline.problem.formulas.expression import Formula
from bsde_pipeline.problem.unknowns import kind_of


def is_linear(coefficient: Coefficient | None) -> bool:
    """Whether it is sure to be linear in the unknowns and their gradients."""
    if coefficient is None or not (unknowns := coefficient.uses - {"t", "x"}):
        return True
    return isinstance(coefficient, Formula) and Graph.of(coefficient).is_linear(unknowns)


def is_linear_in_y(equation: Problem) -> bool:
    """Whether its driver is sure to be so for any controls and gradient, and no other unknown or term reads y."""
    others = (equation.driver.uses - {"y"}) | equation.drift.uses | equation.diffusion.uses
    driver = equation.driver
    return "y" not in map(kind_of, others) and isinstance(driver, Formula) and Graph.of(driver).is_linear({"y"})


def has_fluxes(equation: Problem) -> bool:
    """Whether its terms in conservation form are taken by finite volumes, and not as expanded.

    The fluxes of a full matrix D need an iteration, which is worth its cost only where a mass must be kept.
    """
    if (terms := equation.transport) is None or terms.is_uniform:
        return False
    keeps_mass = equation.frame.steady or any(face.kind != DIRICHLET for face in equation.boundary)
    return keeps_mass or bool(terms.obstruction) or not terms.is_skewed


def discretised(equation: Problem) -> Problem:
    """With the coefficients that act beside any fluxes."""
    return as_written(equation) if has_fluxes(equation) else equation


def is_mixed(equation: Problem) -> bool:
    """Whether it may have mixed derivatives."""
    return len(equation.diffusion.shape) == 2 or not equation.correlation.independent


def is_steady(*coefficients: Coefficient | None) -> bool:
    return all(coefficient is None or "t" not in coefficient.uses for coefficient in coefficients)
