"""The paper's bounds on the step and on the solution, within which its trees are integrable."""

from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.steppers.branching.polynomials import LocalDriver


class SafeStep(NamedTuple):
    """The paper's guarantee: on a step up to h∘, trees are integrable and v stays within M_h∘ = η(h∘)."""

    coefficient_bound: float
    step: float
    bound: float


def safe_step(bound: float, degree: int, coefficient_bound: float) -> SafeStep:
    """h∘ from the paper's formula, and η(h∘) for η' = 2C(1 + η + ... + η^degree) with η(0) = M.

    The ODE is integrated because the paper's closed form for M_h∘ is misprinted.
    """
    from scipy.integrate import solve_ivp

    degree = max(degree, 2)
    scaled = ((degree - 1) * max(1 - bound, 0) + max(1, bound) ** (1 - degree)) / ((degree + 1) * (degree - 1))
    # For a large M, η comes close to its explosion by h∘, so the variable is 1/η.
    path = solve_ivp(
        lambda _, w: -sum(w ** (2 - power) for power in range(degree + 1)),
        (0, scaled),
        [1 / bound],
        rtol=1e-10,
        atol=1e-14 / bound,
    )
    step = scaled / (2 * coefficient_bound) if coefficient_bound else np.inf
    return SafeStep(coefficient_bound, step, float(1 / path.y[0, -1]) if path.success else np.inf)


def coefficient_bound(polynomials: LocalDriver, t: Array, x: Array, levels: Array) -> float:
    """C: the largest coefficient of a power of y, over some probes."""
    return float(np.abs(polynomials.expand(t, x, levels, np.zeros_like(levels))).max())
