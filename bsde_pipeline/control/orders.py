"""The order in time that a problem allows a pass by quadrature."""

from bsde_pipeline.control.quadrature_plan import QuadraturePlan
from bsde_pipeline.problem.conditions import PERIODIC

_EXTRAPOLATED_ORDERS = {0.5: 0.8, 1: 1.5, 2: 3.0}
"""By a chain's order. The error of exercise at dates alone has a term in h^1.5."""
_ORDER_AT_KINKS, _ORDER_IN_LAYERS = 2, 1.5
"""Extrapolation removes the error of order 2 inside, but not all of it at a driver's kink or in the layer at a face.
Beside rough data at a face, or under a stiff driver, it falls more slowly than the first passes show."""
JUMP_ORDER = 0.5
"""Of any scheme, where the drift or σ jumps in space, or a driver meets the gradient of a jump."""
_ORDER_AT_ROOT_IN_Z = 0.8
"""At a square-root boundary z is a root too, which neither the rules nor the splines follow."""


def extrapolated_order(plan: QuadraturePlan) -> float:
    """The most that its trials are believed to show."""
    analysis, chosen = plan.analysis, plan.discretisation
    faced, rooted = any(face.kind != PERIODIC for face in analysis.faces), bool(analysis.dynamics.root_boundaries)
    # The driver meets a spike that no step follows.
    spiked = analysis.nonlinearity and analysis.narrowest**2 * plan.total_steps < analysis.problem.horizon
    limits = (
        (JUMP_ORDER, analysis.jumpy_paths or spiked or (analysis.driver.uses_gradient and analysis.jumpy_data)),
        (_ORDER_AT_ROOT_IN_Z, rooted and "z" in analysis.driver.uses),
        (1, analysis.jumpy_driver),
        (_ORDER_IN_LAYERS, analysis.forgetful or (faced and (analysis.rough_driver or analysis.rough_times))),
        (_ORDER_AT_KINKS, faced or rooted or analysis.rough_driver),
    )
    return min([_EXTRAPOLATED_ORDERS[plan.order] + chosen.chains - 2, *(order for order, holds in limits if holds)])
