"""The order in time that a problem allows a pass by quadrature."""

from bsde_pipeline.control.quadrature_plan import QuadraturePlan
from bsde_pipeline.problem.conditions import PERIODIC

_EXTRAPOLATED_ORDERS = {0.5: 0.8, 1: 1.5, 2: 3.0}
"""By a chain's order. The error of exercise at dates alone has a term in h^1.5."""
_ORDER_AT_KINKS, _ORDER_AT_FACES = 2, 1.5
"""Extrapolation removes the error of order 2 inside, but not all of it at a driver's kink, in the layer at a face, or
under a stiff driver. There it then falls more slowly than the first passes show."""
JUMP_ORDER = 0.5
"""Of any scheme, where the drift or σ jumps in space, or a driver meets the gradient of a jump."""
_ORDER_AT_ROOT_IN_Z = 0.8
"""At a square-root boundary z is a root too, which neither the rules nor the splines follow."""


def extrapolated_order(plan: QuadraturePlan) -> float:
    """The most that its trials are believed to show."""
    analysis, order = plan.analysis, _EXTRAPOLATED_ORDERS[plan.order] + plan.discretisation.chains - 2
    if analysis.jumpy_paths or analysis.jumpy_driver:
        return JUMP_ORDER if analysis.jumpy_paths else 1
    if analysis.driver.uses_gradient and analysis.jumpy_data:
        return JUMP_ORDER
    step = analysis.problem.horizon / (plan.discretisation.steps * plan.discretisation.path_steps)
    if analysis.nonlinearity and analysis.narrowest**2 < step:  # The driver meets a spike that no step follows.
        return JUMP_ORDER
    if "z" in analysis.driver.uses and analysis.dynamics.root_boundaries:
        return _ORDER_AT_ROOT_IN_Z
    if analysis.forgetful or any(face.kind != PERIODIC for face in analysis.faces):
        return min(order, _ORDER_AT_FACES)
    return min(order, _ORDER_AT_KINKS) if analysis.dynamics.root_boundaries or analysis.rough_driver else order
